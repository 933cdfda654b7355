"""Priors, against SciPy's."""

import json

import jax
import numpy as np
import pytest
from scipy.stats import kstest, truncnorm

import emberline as el
from emberline.atmosphere.gravity import RADIUS
from emberline.parameters.matching import Parameters
from emberline.parameters.priors import Prior

INF = float("inf")


@pytest.mark.parametrize(
    "bounds", [(1, 2), (0.7, INF), (-INF, 0.1), (0.4, 0.55), (-9, -8), (30, INF), (-INF, INF)]
)
def test_a_truncated_normal_is_scipys_however_far_out_its_bounds_lie(bounds):
    ours = Prior(normal=(0.5, 0.05), bounds=bounds).distribution()
    theirs = truncnorm(*(np.array(bounds) - 0.5) / 0.05, 0.5, 0.05)
    shares = np.array([1e-4, 0.05, 0.5, 0.95, 0.9999])
    points = theirs.ppf(shares)

    @jax.jit
    def evaluate(ours):
        return (
            ours.log_prob(points),
            ours.cdf(points),
            ours.icdf(shares),
            ours.sample(jax.random.key(0), (2000,)),
        )

    density, below, quantiles, draws = evaluate(ours)
    np.testing.assert_allclose(density, theirs.logpdf(points), atol=1e-6)
    np.testing.assert_allclose(below, shares, atol=1e-6)
    np.testing.assert_allclose(quantiles, points, atol=1e-5 * np.ptp(points))
    assert kstest(draws, theirs.cdf).pvalue > 1e-3


def test_an_open_bound_ends_where_physics_does_and_is_valid_json():
    prior = Prior(normal=(1, 1), bounds=(-INF, 3))
    assert Parameters({"radius": prior}).take(RADIUS).support == (0, 3)
    assert Prior(**json.loads(json.dumps(prior.model_dump(mode="json"), allow_nan=False))) == prior
    with pytest.raises(el.EmberlineError, match="reversed or empty"):
        Prior.checked(normal=(1, 1), bounds=(float("nan"), 3))
