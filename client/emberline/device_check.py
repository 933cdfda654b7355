"""Every kernel on a small made-up problem: in float32 on the user's device, against float64 on the CPU."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.atmosphere import Atmosphere
from emberline.atmosphere.clouds import Cloud, Haze
from emberline.atmosphere.continua import Rayleigh
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.levels import Levels
from emberline.atmosphere.temperature.power_law import PowerLaw
from emberline.observation.instrument import Instrument
from emberline.observation.noise import GpNoise, JitterNoise
from emberline.observation.rotation import Rotation
from emberline.transfer.emission import NStream, Transfer, TwoStream
from emberline.transfer.patchy import Known
from emberline.transfer.quadrature import Quadrature
from emberline.transfer.scattering import Scattering
from emberline.transfer.transit import Transit
from emberline_core import spline
from emberline_core.grid import Floats, Grid
from emberline_core.lines import Isotopologue, Lines
from emberline_core.opacity.base import Opacity
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.modit import Modit
from emberline_core.opacity.table import Table
from emberline_core.product import Product, Variable

# Relative to the largest value. Sound float32 stays well below it; a product with 10-bit mantissas does not.
TOLERANCE = 5e-5

Kernel = Callable[[Array], Array]  # of one number near 1, in whose precision it computes

_GRID = Grid((4300, 4306), "cm-1", 1000)
_PIXELS = np.linspace(4301.5, 4304.5, 256)
_PRESSURES = np.array([0.01, 1.0])


def _lines() -> Lines:
    count, random = 40, np.random.default_rng(0)
    temperature = np.geomspace(100, 4000, 30)
    return Lines(
        "CO",
        (Isotopologue("12C-16O", 28.0, 1.0, temperature, temperature / 2.8),),
        wavenumber=np.sort(random.uniform(*_GRID.bounds, count)),
        log_strength=random.uniform(-52, -48, count),
        lower_energy=random.uniform(0, 3000, count),
        einstein_a=np.ones(count),
        shift=np.full(count, -0.005),
        isotopologue=np.zeros(count, np.int8),
        width=random.uniform(0.04, 0.08, (1, count)),
        width_exponent=np.full((1, count), 0.6),
        cutoff=5.0,
        window=_GRID.bounds,
    )


def _table() -> Table:
    rows = spline.fit(np.sin(np.outer(spline.sample_positions(4), np.linspace(0, 1, _GRID.points))))
    arrays = {
        "wavenumber": _GRID.wavenumber,
        "pressure": _PRESSURES,
        "temperature_range": np.array([[500.0, 2000.0]] * 2),
        "intervals": np.array([4, 4]),
        "coefficients": np.concatenate([rows, rows - 1]).astype(np.float32),
    }
    attributes = {"molecule": "CO", "mass": 28.0, "measured_error": 0.0}
    return Table.from_product(
        Product({name: Variable((), each) for name, each in arrays.items()}, attributes)
    )


def kernels() -> dict[str, Kernel]:
    """Their arrays go to JAX's default device."""
    spectrum = 1 - 0.8 * np.sin(7 * _GRID.wavenumber) ** 40
    slope = np.geomspace(1, 1e3, _GRID.points)  # or else a shift would barely change the sum of squares
    depth = np.geomspace(1e-4, 30, 20)[:, None] * (1.01 - spectrum)
    residual, basis = 0.1 * np.cos(9 * _PIXELS), np.vander(_PIXELS - _PIXELS.mean(), 2)

    def like(x: Array, values: Floats) -> Array:
        return jnp.asarray(values, x.dtype)

    def opacity(method: Opacity) -> Kernel:
        return lambda x: method.scaled_cross_section(x * like(x, np.array([900, 1300])), _PRESSURES)

    def transfer(method: Transfer, levels: int) -> Kernel:
        source = np.linspace(1, 3, levels)[:, None] * np.ones(_GRID.points)
        return lambda x: method.solve(x * like(x, depth), like(x, source))

    def hazy(method: Callable[[Atmosphere], Array]) -> Kernel:
        def kernel(x: Array) -> Array:
            parts = [Rayleigh(_GRID, {"H2": 0.74}), Haze(0.1 * x, albedo=x / 2, asymmetry=0.3)]
            return method(Atmosphere(Layers((1e-4, 10), 8), PowerLaw(1300 * x, 0.1), 3e3, parts))

        return kernel

    def on_levels(method: Callable[[Atmosphere], Array], *, is_cloudy: bool) -> Kernel:
        def kernel(x: Array) -> Array:
            levels = Levels((1e-3, 10))
            gas = Known(_GRID, x * like(x, np.outer(levels.thickness, 1.01 - spectrum)))
            clouds = [Cloud(x, 2 * x, 3.0, albedo=0.5, asymmetry=0.3)] * is_cloudy
            return method(Atmosphere(levels, PowerLaw(1300 * x, 0.1), 3e3, [gas, *clouds]))

        return kernel

    instrument = Instrument(_GRID, _PIXELS, 70_000)
    return {
        "LPF": opacity(Lpf(_lines(), _GRID)),
        "MODIT": opacity(Modit(_lines(), _GRID, min_temperature=500)),
        "table": opacity(_table()),
        "two-stream": transfer(TwoStream(), len(depth)),
        "n-stream": transfer(NStream(), len(depth) + 1),
        "scattering": hazy(Scattering()),
        "transit": hazy(Transit(1.2, 1.0)),
        "quadrature": on_levels(Quadrature(), is_cloudy=True),
        "transit on levels": on_levels(Transit(1.2, 1.0), is_cloudy=False),
        "rotation": lambda x: Rotation(_GRID, 15 * x, x / 2, x / 3)(like(x, spectrum))[100:-100],
        "instrument": lambda x: instrument(like(x, spectrum * slope), 20 * x),
        "jitter noise": lambda x: JitterNoise(0.05 * x, 0.02 * x).log_likelihood(
            like(x, residual), like(x, basis)
        ),
        "GP noise": lambda x: GpNoise(_PIXELS, 0.05 * x, 0.002 * x, 0.03 * x, max_length=0.04).log_likelihood(
            like(x, residual), like(x, basis)
        ),
    }


def with_gradient(kernel: Kernel) -> Callable[[Array], tuple[Array, Array]]:
    """The value, and the reverse-mode gradient of its sum of squares."""

    def both(x: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(kernel, x)
        return value, pull_back(value)[0]

    return both


def _results(device: jax.Device, x64: bool) -> Iterator[tuple[str, list[Floats]]]:
    with jax.default_device(device), jax.enable_x64(x64):
        named, one = kernels(), jnp.ones(())
    for name, kernel in named.items():
        with jax.default_device(device), jax.enable_x64(x64):
            pair = jax.jit(with_gradient(kernel))(one)
        yield name, [np.asarray(each, np.float64) for each in pair]


def errors() -> Iterator[tuple[str, float]]:
    """Each kernel's larger error, of value and gradient. It is NaN where either is not finite."""
    exact = _results(jax.devices("cpu")[0], x64=True)
    for (name, own), (_, right) in zip(_results(jax.devices()[0], x64=False), exact, strict=True):
        yield (
            name,
            float(np.max([np.abs(a - b).max() / np.abs(b).max() for a, b in zip(own, right, strict=True)])),
        )
