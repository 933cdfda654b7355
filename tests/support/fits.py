"""A small simulated fit on the built-in data, and the real Luhman 16 A one."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.fit.simulate import with_noise, write_orders
from emberline.fit.stage import Stage

EXAMPLES = Path(__file__).parents[2] / "examples"

SMALL = """
[data]
path = "small.csv"
unit = "um"
medium = "vacuum"
[instrument]
resolving_power = 50_000
[flux]
scale = "absolute"
unit_flux = 3.5e-12
at_wavelength_um = 2.29
distance_pc = 10
[atmosphere]
pressure_bar = [1e-4, 1e2]
layers = 20
cia = ["builtin:H2-H2"]
[absorbers.CO]
source = "builtin:CO"
cutoff = 3
[parameters]
mass = { normal = [35, 1] }
radius = { uniform = [0.5, 1.5] }
rv = { uniform = [15, 25] }
vsini = { uniform = [5, 15] }
T0 = { uniform = [1100, 1500] }
alpha = { uniform = [0.07, 0.13] }
mmr_CO = { uniform = [0, 0.02] }
jitter = { exponential = 100 }
"""
SMALL_TRUTH = {"mass": 35, "radius": 1.0, "rv": 20, "vsini": 10, "T0": 1300, "alpha": 0.1, "mmr_CO": 0.005}
EASY = ["parameters.radius=1.0", "parameters.alpha=0.1"]  # free, these make a long curved degeneracy

# The parameters of the reference spectrum.
REFERENCE = {
    **{"mass": 33.2, "radius": 0.88, "rv": 28.1, "vsini": 16.2, "q1": 0.8, "q2": 0.3},
    **{"T0": 1295, "alpha": 0.099, "mmr_CO": 0.0057, "mmr_H2O": 0.0023},
}


def fixing(values):
    return [f"parameters.{name}={value}" for name, value in values.items()]


def flags(overrides):
    return [word for override in overrides for word in ("--set", override)]


def build(config, *overrides, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", el.EmberlineWarning)
        retrieval = Retrieval(
            load_config(config, ["sampler.coarse=false", *overrides]), el.connect(), **options
        )
        assert retrieval.first
    return retrieval


def model(retrieval):
    """For NumPyro."""
    return Stage(retrieval).model


def atmosphere(retrieval, values):
    (strip,) = retrieval.exact
    return retrieval.column.atmosphere(values, strip.opacities, strip.layers)


def write_small(folder):
    """The config's path. Its spectrum is simulated at SMALL_TRUTH with 2 % noise."""
    config = folder / "small.toml"
    config.write_text(SMALL)
    wavelength = np.geomspace(2.2930, 2.2952, 120)
    np.savetxt(folder / "small.csv", np.c_[wavelength, [1] * 120, [0.02] * 120], delimiter=",")
    orders = build(config, *fixing(SMALL_TRUTH), "atmosphere.opacity=lpf").model_orders()
    (noisy,) = with_noise(list(orders.values()), 0, None, observed=False)
    noisy = replace(noisy, flux_unit="F_nu")
    write_orders(folder / "small.csv", {"": noisy}, errors=True, comment="SIMULATED.")
    return config


def local_sources(shared):
    """Overrides that point a config of examples/luhman16a at the files on this machine."""
    data = shared / "data"
    return [
        f"data.path={data}/spectra/luhman16a_detector1.csv",
        f"absorbers.CO.source={data}/exomol/CO/12C-16O/Li2015",
        f"absorbers.H2O={{source='{data}/hitran/H2O.data', broadening={{air=1}}}}",
        f"atmosphere.cia=['{data}/cia/H2-H2_4000-4700.cia', '{data}/cia/H2-He_4000-4700.cia']",
    ]


def varying(summary):
    """A value derived from fixed parameters has no diagnostics."""
    return [row for row in summary["parameters"].values() if row["q95"] > row["q05"]]


def assert_converged(summary, ess=400, r_hat=1.02):
    assert summary["converged"]
    assert summary["divergences"] < 0.01 * summary["chains"] * summary["draws"]
    for row in varying(summary):
        assert row["ess_bulk"] >= ess
        assert row["r_hat"] < r_hat
