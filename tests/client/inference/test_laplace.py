"""The Laplace approximation is right, or names the parameters for which it is not."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import emberline as el
from support.posteriors import MEAN, SCALE, correlated, two_modes


def levels(result, name, cdf):
    row = result.summary()[name]
    return cdf([row["q05"], row["median"], row["q95"]])


def test_a_gaussian_and_a_skewed_parameter_without_64_bit_mode():
    with jax.enable_x64(False):
        quick = el.laplace(correlated)
    assert quick.problems == []
    np.testing.assert_allclose((quick.optimum["x"] - MEAN) / np.linalg.norm(SCALE, axis=1), 0, atol=0.05)
    white = np.linalg.solve(SCALE, (quick.samples["x"][0] - MEAN).T)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.15)
    assert levels(quick, "p", stats.beta(2, 8).cdf) == pytest.approx([0.05, 0.5, 0.95], abs=0.05)


@pytest.mark.parametrize("others", [0, pytest.param(20, marks=pytest.mark.validation)])
def test_an_upper_limit(others):
    def undetected():
        numpyro.factor("data", -0.5 * (10 ** (numpyro.sample("x", dist.Uniform(-12, -1)) + 5)) ** 2)
        for index in range(others):
            numpyro.sample(f"y{index}", dist.Normal(index, 2))

    quick = el.laplace(undetected)
    assert quick.problems == []
    assert quick.summary()["x"]["q95"] == pytest.approx(-5.30, abs=0.15)
    assert levels(quick, "x", stats.uniform(-12, 7.025).cdf)[:2] == pytest.approx([0.05, 0.5], abs=0.05)


@pytest.mark.validation
def test_a_gaussian_of_50_parameters_raises_no_problem():
    scale = np.tril(np.random.default_rng(0).normal(size=(50, 50)), -1) / 5 + np.eye(50)

    def gaussian():
        x = numpyro.sample("x", dist.Normal(0, 1000).expand([50]).to_event(1))
        numpyro.factor("data", dist.MultivariateNormal(np.zeros(50), scale_tril=scale).log_prob(x))

    quick = el.laplace(gaussian)
    assert quick.problems == []
    np.testing.assert_allclose(quick.samples["x"][0].std(axis=0), np.linalg.norm(scale, axis=1), rtol=0.12)


def test_a_curved_ridge_is_named_and_a_bystander_is_not():
    def banana():
        x, y = numpyro.sample("along", dist.Normal()), numpyro.sample("across", dist.Normal(0, 100))
        numpyro.factor("data", dist.Normal(x**2, 0.01).log_prob(y))
        numpyro.sample("noise", dist.HalfNormal())

    quick = el.laplace(banana)
    (problem,) = quick.problems
    assert "far from Gaussian in along, so" in problem
    assert levels(quick, "noise", stats.halfnorm.cdf) == pytest.approx([0.05, 0.5, 0.95], abs=0.05)


@pytest.mark.validation
def test_a_funnel_is_named():
    def funnel():
        width = jnp.exp(numpyro.sample("v", dist.Normal(0, 1.5)) / 2)
        numpyro.sample("x", dist.Normal(0, width).expand([5]).to_event(1))

    assert "far from Gaussian in v" in el.laplace(funnel).problems[0]


@pytest.mark.validation
def test_another_mode_is_named():
    (problem,) = el.laplace(two_modes()).problems
    assert "x[0] = -4.9" in problem
