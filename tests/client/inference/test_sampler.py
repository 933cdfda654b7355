"""The sampler, on models whose posteriors are known."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray
from scipy import stats

import emberline as el
from emberline.inference.peak import Peak
from emberline.inference.sampler import threads
from emberline.inference.search import Search
from emberline.inference.target import Target
from support.posteriors import MEAN, SCALE, two_modes
from support.posteriors import correlated as model


@pytest.fixture(scope="module")
def posterior():
    return el.sample(model, seed=1)


def test_recovers_a_known_posterior(posterior):
    assert posterior.converged
    summary = posterior.summary()
    known = {f"x[{i}]": stats.norm(MEAN[i], np.linalg.norm(SCALE[i])) for i in range(3)}
    for name, truth in (known | {"p": stats.beta(2, 8), "twice": stats.beta(2, 8, scale=2)}).items():
        row = summary[name]
        np.testing.assert_allclose(
            truth.cdf([row["q05"], row["median"], row["q95"]]), [0.05, 0.5, 0.95], atol=0.06
        )
        assert row["ess_bulk"] >= 400
        assert row["r_hat"] < 1.01
    assert summary["constant"] == {"median": 3, "q05": 3, "q95": 3, "ess_bulk": None, "r_hat": None}
    assert posterior.sample_stats["n_steps"].mean() < 10  # whitening works
    assert posterior.gradient_evaluations > 1.5 * posterior.sample_stats["n_steps"].sum()  # warm-up counts


def test_the_saved_file_has_arviz_groups(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    with xarray.open_datatree(tmp_path / "posterior.nc") as tree:
        assert tree["posterior"]["x"].dims == ("chain", "draw", "x_dim_0")
        np.testing.assert_array_equal(tree["posterior"]["p"], posterior.samples["p"])
        assert tree["sample_stats"]["diverging"].dtype == bool
        assert tree.attrs["format_version"] == 1


def test_a_mode_that_is_left_out_is_named_with_its_weight():
    with pytest.warns(el.EmberlineWarning, match="NOT converged.*second solution"):
        result = el.sample(two_modes(), chains=2, ess=50)
    assert result.converged is False
    heavy, light = re.findall(r"x\[0\] = (\S+),.*?about (\d+)%", result.problems[-1])
    assert np.array([heavy, light], float) == pytest.approx(np.array([[5, 80], [-5, 20]]), rel=0.16)
    assert result.samples["x"].min() > 0  # the heavier one, although the other is higher
    assert result.optimum["x"] == pytest.approx(5, abs=0.2)


@pytest.mark.parametrize("dimensions", [1, pytest.param(30, marks=pytest.mark.validation)])
def test_the_optimum_follows_chains_that_escape_to_a_better_place(monkeypatch, dimensions):
    def ledge():
        x = numpyro.sample("x", dist.Normal(0, 10))
        numpyro.sample("others", dist.Normal().expand([dimensions]).to_event(1))
        numpyro.factor(
            "data", jnp.logaddexp(dist.Normal(0, 1).log_prob(x) - 9, dist.Normal(6, 0.9).log_prob(x))
        )

    def only_the_ledge(*_):
        position = np.zeros(dimensions + 1)
        return [Peak(position, np.eye(dimensions + 1), Target(ledge)(position)[0])]

    monkeypatch.setattr(Search, "everywhere", only_the_ledge)
    result = el.sample(ledge, ess=100, chains=2)
    assert result.converged
    assert result.optimum["x"] == pytest.approx(5.95, abs=0.05)
    assert result.summary()["x"]["median"] == pytest.approx(5.95, abs=0.3)


@pytest.mark.parametrize("x64", [True, False])
def test_threads_work_in_the_precision_of_their_caller(x64):
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", not x64)
    try:
        with jax.enable_x64(x64), threads(2) as side_by_side:
            assert set(side_by_side(lambda _: jnp.ones(1).itemsize, range(4))) == {8 if x64 else 4}
    finally:
        jax.config.update("jax_enable_x64", before)


@pytest.mark.validation
@pytest.mark.parametrize("method", [el.sample, el.laplace])
def test_64_bit_mode_as_a_context_reaches_the_whole_fit(method):
    def fine():  # float32 has no number within 100 deviations of this mean
        numpyro.sample("seen", dist.Normal(numpyro.sample("x", dist.Normal(1000, 1)), 1e-7), obs=1000.00003)

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            result = method(fine)
    finally:
        jax.config.update("jax_enable_x64", True)
    white = (result.samples["x"] - 1000.00003) / 1e-7
    assert (white.mean(), white.std()) == pytest.approx((0, 1), abs=0.15)
    assert result.problems == []


def test_a_wall_is_respected_and_its_divergences_are_reported():
    def walled():
        numpyro.factor("wall", jnp.where(numpyro.sample("x", dist.Normal()) < 0.5, 0.0, -jnp.inf))

    with pytest.warns(el.EmberlineWarning, match="diverged"):
        result = el.sample(walled, max_draws=200)
    assert 0.4 < result.samples["x"].max() < 0.5


def test_models_that_cannot_be_sampled():
    with pytest.raises(el.EmberlineError, match="no free parameter"):
        el.sample(lambda: None)
    with pytest.raises(el.EmberlineError, match="finite likelihood"):
        el.laplace(lambda: numpyro.factor("never", numpyro.sample("x", dist.Normal()) - jnp.inf))
    with pytest.raises(el.EmberlineError, match="Did you mean chains"):
        el.sample(model, chain=2)
