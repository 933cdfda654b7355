"""Corrected draws of a coarse model follow the exact model's posterior. The data are SIMULATED."""

import jax
import numpy as np
import pytest
from scipy.stats import binomtest

import emberline as el
from emberline.cli.startup import configure_jax

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning"),
]

SHARED = {"T0": {"uniform": [1100, 1500]}, "log10_mmr_CO": {"uniform": [-3, -2]}}
DWARF = SHARED | {"logg": 5.0, "alpha": 0.1, "rv": {"uniform": [15, 25]}}
# The pixels in um, their error, and the config's own tables.
KINDS = {
    "high resolution": (
        np.geomspace(2.293, 2.308, 800),
        0.02,
        {"instrument": {"resolving_power": 100_000}, "parameters": DWARF | {"vsini": {"uniform": [12, 20]}}},
    ),
    "unresolved lines": (
        np.geomspace(2.285, 2.335, 120),
        0.005,
        {"instrument": {"resolving_power": 2700}, "parameters": DWARF | {"vsini": 0}},
    ),
    "transit in bands": (
        np.geomspace(2.28, 2.33, 14),
        20,
        {
            "instrument": {"band_width": "contiguous"},
            "flux": {"scale": "depth-ppm"},
            "atmosphere": {"transfer": "transit", "pressure_bar": [1e-7, 10], "reference_pressure_bar": 0.1},
            "parameters": SHARED
            | {"mass": 0.7, "radius": {"uniform": [1.3, 1.4]}, "star_radius": 1.15, "alpha": 0},
        },
    ),
}
EXACT = {"sampler.coarse": False}


def observations(kind, folder):
    """Without end: a config, and the truth from its priors at which the exact model made its data."""
    configure_jax()  # its cache of compiled code serves all the fits
    (wavelength, error, tables), path = KINDS[kind], folder / "data.csv"
    config = {
        **tables,
        "data": {"path": str(path), "unit": "um", "medium": "vacuum"},
        "atmosphere": {"pressure_bar": [1e-4, 30], "cia": ["builtin:H2-H2"], **tables.get("atmosphere", {})},
        "absorbers": {"CO": {"source": "builtin:CO"}},
        "check": {"draws": 0},
    }

    def write(flux):
        np.savetxt(path, np.column_stack(np.broadcast_arrays(wavelength, flux, error)), delimiter=",")

    write(1000 * error)
    fit, random = el.Fit(config, EXACT), np.random.default_rng(len(wavelength))
    spectrum = jax.jit(fit.spectrum)
    while True:
        truth = {name: float(prior.icdf(random.random())) for name, prior in fit.parameters.items()}
        write(random.normal(spectrum(truth), error))
        yield config, truth


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_is_the_exact_models(kind, tmp_path):
    config, truth = next(observations(kind, tmp_path))
    coarse, exact = (el.retrieve(config, overrides={"sampler.ess": 1500} | each) for each in ({}, EXACT))
    print(f"\n{kind}: {coarse.posterior._correction}")
    assert coarse.posterior._correction["step"] > 1  # km/s: twice the exact model's, or more
    assert not exact.posterior._correction
    for name in truth:
        ours, theirs = (each.summary["parameters"][name] for each in (coarse, exact))
        width = theirs["q95"] - theirs["q05"]
        shift = (ours["median"] - theirs["median"]) / exact.posterior.samples[name].std()
        stretch = (ours["q95"] - ours["q05"]) / width - 1
        print(f"  {name}: the median moves by {shift:+.3f} sd, and the width by {stretch:+.1%}")
        # Three standard errors of each, for a Gaussian, come on top.
        assert min(ours["ess_bulk"], theirs["ess_bulk"]) > 1000
        noise = 3 * np.sqrt(1 / ours["ess_bulk"] + 1 / theirs["ess_bulk"])
        assert abs(shift) < 0.1 + 1.25 * noise, name
        assert abs(stretch) < 0.1 + 0.9 * noise, name


def test_intervals_cover_truths_drawn_from_the_prior(tmp_path):
    covered = {kind: [] for kind in KINDS}
    for kind, found in covered.items():
        for seed, (config, truth) in zip(range(12), observations(kind, tmp_path), strict=False):
            result = el.retrieve(config, overrides={"sampler": {"seed": seed, "chains": 2, "ess": 100}})
            assert result.posterior._correction
            rows = result.summary["parameters"]
            found += [rows[name]["q05"] < value < rows[name]["q95"] for name, value in truth.items()]
        print(f"\n{kind}: {sum(found)} of {len(found)}")
    for found in [*covered.values(), [each for own in covered.values() for each in own]]:
        assert binomtest(sum(found), len(found), 0.9).pvalue > 0.002
