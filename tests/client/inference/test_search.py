"""The search for modes: narrow ones in wide priors, and light ones beside heavy ones."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import softmax

from emberline.inference.search import Search
from emberline.inference.target import Target
from emberline_core.progress import silent
from support.posteriors import correlated, two_modes

PIXELS = np.arange(-600.0, 600, 2)  # km/s
SEEDS = [1, pytest.param(12, marks=pytest.mark.validation)]
long = pytest.mark.validation


def searches(model, seeds, tried_widely=False):
    """Each seed's peaks, as (share, sites). Unless `tried_widely`, the model counts as costly as a fit's."""
    target = Target(model)
    if not tried_widely:
        target.work = np.inf
    for seed in range(seeds):
        peaks = Search(target, seed, map).everywhere(4, silent)
        shares = softmax([peak.log_mass for peak in peaks])
        yield [(share, target.parameters(peak.position)) for share, peak in zip(shares, peaks, strict=True)]


def observe(name, depth, rv, truth, seed):
    """Simulated lines, 2 km/s wide, that unit noise leaves at 8 sigma together when `depth` is 1."""
    random = np.random.default_rng(seed)
    centres = random.uniform(-250, 250, (10, 1))

    def lines(rv):
        return jnp.exp(-0.5 * ((PIXELS - centres - rv) / 2) ** 2).sum(axis=0)

    signal, noise = np.exp(-0.5 * ((PIXELS - centres - truth) / 2) ** 2).sum(axis=0), random.normal(size=600)
    noise -= signal * (noise @ signal) / (signal @ signal)
    strength = 8 / np.linalg.norm(signal)
    numpyro.sample(name, dist.Normal(depth * strength * lines(rv)), obs=strength * signal + noise)


def test_seeds_share_no_starting_point():
    target = Target(correlated)
    first, second = (target.prior_draws(seed, 100) for seed in (0, 1))
    assert len(np.unique([first, second])) == 2 * first.size


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_velocity_is_found_although_most_of_the_prior_shows_no_line(seeds):
    def model():
        depth = 10 ** numpyro.sample("log_depth", dist.Uniform(-9, 2))
        observe("flux", depth, numpyro.sample("rv", dist.Uniform(-300, 300)), 20, 0)

    for ((_, best),) in searches(model, seeds):
        assert best["rv"] == pytest.approx(20, abs=0.5)


@long
@pytest.mark.parametrize("as_offsets", [False, True])
def test_each_observation_finds_its_own_velocity(as_offsets):
    truths = [20, -45, 70, 3]

    def model():
        depth = numpyro.sample("depth", dist.Uniform(0, 3))
        rv = numpyro.sample("rv", dist.Uniform(-150, 150).expand([4]).to_event(1))
        rv = numpyro.deterministic("own", rv.at[1:].add(as_offsets * rv[0]))
        for index, truth in enumerate(truths):
            observe(f"flux{index}", depth, rv[index], truth, index)

    for ((_, best),) in searches(model, 6):
        assert best["own"] == pytest.approx(truths, abs=0.5)


@long
def test_a_well_in_a_plateau_is_found_beside_a_shallower_one():
    def model():
        x = numpyro.sample("x", dist.Uniform(-100, 100))
        wells = 10 * jnp.exp(-0.5 * ((x + 62) / 0.5) ** 2) + 25 * jnp.exp(-0.5 * ((x - 20) / 0.3) ** 2)
        numpyro.factor("data", wells + dist.Normal(0, 0.01).log_prob(numpyro.sample("y", dist.Normal())))

    for ((_, best),) in searches(model, 12, tried_widely=True):
        assert best["x"] == pytest.approx(20, abs=0.1)


@long
@pytest.mark.parametrize(
    ("options", "tried_widely"),
    [
        ({}, False),
        ({"share": 0.8}, False),
        ({"prior": dist.Normal(0, 10)}, False),
        ({"narrow": -5 * np.eye(6)[0], "wide": 5 * np.eye(6)[0]}, False),
        ({"prior": dist.Uniform(-8, 15)}, True),
    ],
)
def test_two_modes_are_weighed_by_mass_and_not_by_height(options, tried_widely):
    for peaks in searches(two_modes(**options), 12, tried_widely):
        assert [share for share, _ in peaks] == pytest.approx([0.8, 0.2], abs=0.04)
        assert peaks[0][1]["x"][0] == pytest.approx(-5 if "share" in options else 5, abs=0.2)
