"""Case I of Kawahara et al. (2022), written as an ordinary NumPyro model.

    python examples/fetch.py luhman16a
    python examples/own_model.py examples/luhman16a/luhman16a_detector1.csv

Each source may also be a local path: see --help.
"""

import argparse

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import emberline as el

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("spectrum")
parser.add_argument("--co", default="exomol:CO")
parser.add_argument("--water", default="exomol:H2O")
parser.add_argument("--water-broadening", default="H2")
parser.add_argument("--cia", nargs="+", default=["cia:H2-H2", "cia:H2-He"])
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

(data,) = el.read_spectrum(
    arguments.spectrum, unit="um", medium="vacuum", range=(2.2876, 2.3010), exclude=[(2.28985, 2.28995)]
)
grid = el.Grid((2.2871, 2.3015), "um", 4500)
layers = el.Layers((1e-8, 1e2), 100, "bottom")
instrument = el.Instrument(grid, data.wavenumber, resolving_power=100_000)
scale = el.AbsoluteFlux(unit_flux=2.889e-12, at_wavelength_um=2.29, distance_pc=10)

# Tables for the temperatures that the priors reach in each layer.
corners = [el.PowerLaw(t0, alpha)(layers.pressure) for t0 in (1000, 1700) for alpha in (0.05, 0.15)]
reach = np.column_stack([np.min(corners, axis=0), np.max(corners, axis=0)])
service = el.connect()
co, water = (
    service.table(
        source,
        grid,
        pressures=layers.pressure,
        temperature_range=reach,
        max_mmr_per_gravity=1e-6,
        broadening={gas: 1},
    )
    for source, gas in [(arguments.co, "H2"), (arguments.water, arguments.water_broadening)]
)
continuum = [el.Collisions(service.cia(source, grid), {"H2": 0.74, "He": 0.25}) for source in arguments.cia]


def model() -> None:
    def uniform(name: str, low: float, high: float) -> jax.Array:
        return numpyro.sample(name, dist.Uniform(low, high))

    mass, radius = numpyro.sample("mass", dist.Normal(33.5, 0.3)), uniform("radius", 0.5, 1.5)
    atmosphere = el.Atmosphere(
        layers,
        el.PowerLaw(uniform("T0", 1000, 1700), uniform("alpha", 0.05, 0.15)),
        el.surface_gravity(mass, radius),
        [
            el.Absorber(co, uniform("mmr_CO", 0, 0.01)),
            el.Absorber(water, uniform("mmr_H2O", 0, 0.005)),
            *continuum,
        ],
        dtype=np.float32,
    )
    rotation = el.Rotation(grid, uniform("vsini", 10, 20), uniform("q1", 0, 1), uniform("q2", 0, 1))
    flux = scale(instrument(rotation(el.TwoStream()(atmosphere)), uniform("rv", 26, 30)), radius)
    noise = el.JitterNoise(data.error, numpyro.sample("jitter", dist.Exponential(10)))
    numpyro.factor("likelihood", noise.log_likelihood(data.flux - flux))
    numpyro.deterministic("c_to_o", atmosphere.c_to_o)


for name, row in el.sample(model, seed=0).summary().items():
    print(f"{name:8} {row['median']:.5g}  ({row['q05']:.5g} to {row['q95']:.5g})")
