"""A run that goes on from its checkpoint."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import emberline as el
from emberline.inference.run import Run
from support.posteriors import as_format_1, correlated, two_modes

pytestmark = pytest.mark.filterwarnings("ignore:The fit has NOT converged")


def normal():
    numpyro.sample("x", dist.Normal(3, 1))


def assert_same(one, other):
    for group in ("samples", "sample_stats", "optimum"):
        np.testing.assert_equal(getattr(one, group), getattr(other, group))
    assert one.problems == other.problems


def test_more_draws_after_a_round_that_was_cut_short(tmp_path):
    options = {"chains": 1, "warmup": 25, "ess": 1e6, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(el.EmberlineWarning, match="NOT converged.*effective sample size"):
        short = el.sample(normal, max_draws=30, **options)
    long = el.sample(normal, max_draws=500, **options)
    assert {each.shape for each in (*long.samples.values(), *long.sample_stats.values())} == {(1, 500)}
    np.testing.assert_array_equal(long.samples["x"][:, :30], short.samples["x"])
    np.testing.assert_allclose(long.sample_stats["lp"], dist.Normal(3, 1).log_prob(long.samples["x"]))
    with pytest.raises(el.EmberlineError, match="other sampler settings: seed = 0, chains = 1\\."):
        el.sample(normal, **options | {"seed": 1, "chains": 2})


@pytest.mark.validation
@pytest.mark.parametrize(("first", "then"), [(30, 2500), (137, 2500), (50, 63), (110, 37)])
def test_any_change_of_max_draws_gives_the_undisturbed_draws(tmp_path, first, then):
    el.sample(normal, max_draws=first, checkpoint=tmp_path / "run.npz")
    resumed = el.sample(normal, max_draws=then, checkpoint=tmp_path / "run.npz")
    assert_same(resumed, el.sample(normal, max_draws=then))


@pytest.mark.validation
def test_a_run_that_ended_as_its_draws_diverged_goes_back_to_warm_up(tmp_path):
    def walled():
        numpyro.factor("wall", jnp.where(numpyro.sample("x", dist.Normal()) < 0.5, 0.0, -jnp.inf))

    el.sample(walled, max_draws=25, checkpoint=tmp_path / "run.npz")
    resumed = el.sample(walled, max_draws=100, checkpoint=tmp_path / "run.npz")
    assert Run.load(tmp_path / "run.npz").acceptance > 0.9
    assert_same(resumed, el.sample(walled, max_draws=100))


@pytest.mark.validation
def test_a_checkpoint_of_format_1_is_searched_again_and_allowed_a_small_drift(tmp_path):
    def moved(by):
        return lambda: (two_modes()(), numpyro.factor("drift", by))

    options = {"chains": 2, "ess": 50, "checkpoint": tmp_path / "run.npz"}
    short = el.sample(two_modes(), max_draws=25, **options)
    as_format_1(tmp_path / "run.npz")
    with pytest.raises(el.EmberlineError, match="another model"):
        el.sample(moved(3.0), **options)
    resumed = el.sample(moved(0.5), **options)
    np.testing.assert_array_equal(resumed.samples["x"][:, :25], short.samples["x"])
    assert "second solution" in resumed.problems[-1]


@pytest.mark.validation
def test_a_stopped_run_resumes_to_the_same_draws(tmp_path):
    def interrupt(description, done, total):
        if description == "Warming up" and done == 75:
            raise KeyboardInterrupt

    posterior = el.sample(correlated, seed=1)
    checkpoint = tmp_path / "run.npz"
    with pytest.raises(KeyboardInterrupt):
        el.sample(correlated, seed=1, checkpoint=checkpoint, progress=interrupt)
    seen = []
    resumed = el.sample(
        correlated, seed=1, checkpoint=checkpoint, progress=lambda *report: seen.append(report)
    )
    assert seen[1] == ("Warming up", 75, 125)
    np.testing.assert_array_equal(resumed.samples["x"], posterior.samples["x"])
    assert resumed.gradient_evaluations == posterior.gradient_evaluations

    def other():
        correlated()
        numpyro.factor("more", 1.0)

    with pytest.raises(el.EmberlineError, match="another model"):
        el.sample(other, seed=1, checkpoint=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:500])
    with pytest.raises(el.EmberlineError, match="damaged"):
        el.sample(correlated, seed=1, checkpoint=checkpoint)
