"""A weak SIMULATED CO signal under a wide prior on its velocity, as `make validate` runs it."""

import jax
import numpy as np
import pytest

import emberline as el
from emberline.inference.search import Search
from emberline.inference.target import Target
from emberline_core.progress import silent
from support.fits import SMALL, SMALL_TRUTH, build, fixing, model

pytestmark = pytest.mark.validation

WAVELENGTH = np.geomspace(2.2960, 2.3010, 400)
TRUTH = SMALL_TRUTH | {"mmr_CO": 3e-4, "vsini": 1}
WIDE = ["parameters.rv={uniform=[-100,100]}", *fixing({"alpha": 0.1, "jitter": 0, "vsini": 1})]
LOGARITHMIC = "parameters.log10_mmr_CO={uniform=[-12,-1.7]}"


@pytest.fixture(scope="module")
def weak(tmp_path_factory):
    """The config of a spectrum whose lines stand 7 sigma above its noise together, at rv = +20."""
    config = tmp_path_factory.mktemp("weak") / "small.toml"
    config.write_text(SMALL.replace("50_000", "100_000"))

    def write(flux, error):
        np.savetxt(config.with_suffix(".csv"), np.c_[WAVELENGTH, flux, error + 0 * flux], delimiter=",")

    write(np.ones(len(WAVELENGTH)), 0.02)
    (order,) = build(config, *fixing(TRUTH)).model_orders().values()
    flux = order.flux[np.argsort(-order.wavenumber)]
    lines, noise = flux - flux.mean(), np.random.default_rng(0).normal(size=len(flux))
    noise -= lines * (noise @ lines) / (lines @ lines)
    error = np.linalg.norm(lines) / 7
    write(flux + error * noise, error)
    return config


@pytest.mark.parametrize("abundance", [[], [LOGARITHMIC]], ids=["uniform", "logarithmic"])
def test_every_seed_finds_the_velocity(weak, abundance):
    with jax.enable_x64(False):
        target = Target(model(build(weak, *WIDE, *abundance)))
        peaks = [Search(target, seed, map).everywhere(4, silent) for seed in range(13)]
        found = [[float(target.parameters(peak.position)["rv"]) for peak in each] for each in peaks]
    print(f"\n{target.evaluations // 13} gradients a search; rv:", found)
    assert found == [pytest.approx([20], abs=2)] * 13


def test_a_whole_fit_from_one_start(weak):
    posterior = el.sample(model(build(weak, *WIDE, LOGARITHMIC)), starts=1, chains=2, ess=100, seed=3)
    assert posterior.problems == []
    assert posterior.optimum["rv"] == pytest.approx(20, abs=2)
    assert 15 < posterior.summary()["rv"]["q05"] < 20 < posterior.summary()["rv"]["q95"] < 25
