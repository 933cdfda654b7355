"""The gradient of a spectrum under a scattering cloud, by whichever release of Emberline is on the path."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from side import serve

import emberline as el
from emberline.cli.startup import configure_jax

RANGE, BAND = (1e-5, 1e2), (4330, 4380)  # bar, and cm-1
POINT = np.array([1400.0, 0.1, 0.005, 1.0, 3.0, 2.0, 0.9, 0.5])


def atmosphere(layers, opacity, cia, values, dtype=jnp.float32):
    kelvin, slope, mmr, base, depth, settling, albedo, asymmetry = values
    cloud = el.Cloud(base, depth, settling, albedo=albedo, asymmetry=asymmetry)
    parts = [el.Absorber(opacity, mmr), el.Collisions(cia, {"H2": 0.74}), cloud]
    return el.Atmosphere(layers, el.PowerLaw(kelvin, slope), 1e5, parts, dtype=dtype)


def gradient(points, count):
    """On this many layers; or with None, as a fit does by default."""
    layers, transfer = (
        (el.Layers(RANGE, count), el.Scattering()) if count else (el.Levels(RANGE), el.Quadrature())
    )
    service, grid = el.connect(), el.Grid(BAND, "cm-1", points)
    reach = np.outer(layers.pressure ** POINT[1], [1300, 1500])
    options = {"pressures": layers.pressure, "temperature_range": reach, "max_mmr_per_gravity": 1e-7}
    tables = service.table("builtin:CO", grid, **options), service.cia("builtin:H2-H2", grid)

    def score(values, tables):
        flux = transfer(atmosphere(layers, *tables, values))
        return jnp.sum(jnp.log(flux)), flux

    slope = jax.jit(jax.grad(score, has_aux=True))
    return lambda: jax.block_until_ready(slope(POINT, tables)), lambda: slope(POINT, tables)[1]


if __name__ == "__main__":
    configure_jax()
    warnings.simplefilter("ignore")
    serve(gradient)
