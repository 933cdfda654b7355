"""A coarse model, anchored and corrected, gives the exact model's posterior."""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import emberline as el
from emberline.inference import correction, nuts
from emberline.inference.anchor import Anchor
from emberline.inference.frame import Frame
from emberline.inference.run import Run
from emberline.inference.sampler import laplace_staged, sample_staged
from emberline.inference.staged import StagedTarget
from emberline.inference.weights import predicted, resample
from support.posteriors import Lines, as_format_1

long = pytest.mark.validation
PATTERNS = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 3)))[0].T
ERROR, MEAN = 0.01, np.array([3.0, -2.0])
DATA = 1 + ERROR * (np.array([*MEAN, 1.0]) @ PATTERNS)


@dataclass
class Linear:
    """Exactly, x is a unit Gaussian about MEAN. The coarse model errs in value, in slope and by a `bend`.

    With a step of 2, that would move x[0] by `shift` sigma. No linear anchor removes the bend.
    """

    step: float = 2.0
    bend: float = 0.0
    shift: float = 3.0
    noise_sites = frozenset({"unused"})

    @property
    def is_exact(self):
        return self.step < 0.1

    def sample(self):
        x = numpyro.sample("x", dist.Normal(0, 100).expand([2]))
        return {"x": x, "unused": numpyro.sample("unused", dist.Exponential())}

    def pixels(self, values):
        x, wrong = values["x"], 0 if self.is_exact else self.step / 2
        bent = self.bend * wrong * jnp.tanh((x[0] - MEAN[0]) ** 2 / 8) * 8
        return 1 + ERROR * jnp.dot(
            jnp.array([x[0] + self.shift * wrong, x[1] * (1 + wrong / 4), bent]),
            PATTERNS,
            precision="highest",
        )

    def score(self, pixels, values):
        return -0.5 * jnp.sum(((pixels - DATA) / ERROR) ** 2)

    def features(self, values):
        return values["x"]

    def exact(self, draws):
        return np.array([1 + ERROR * each["x"] @ PATTERNS[:2] for each in draws])

    def finer(self):
        return replace(self, step=self.step / 2)


def assert_exact(posterior, within=0.1):
    assert posterior.problems == []
    x = posterior.samples["x"].reshape(-1, 2)
    np.testing.assert_allclose(x.mean(axis=0), MEAN, atol=within)
    np.testing.assert_allclose(x.std(axis=0), 1, atol=within / 2)
    np.testing.assert_allclose(np.median(posterior.samples["unused"]), np.log(2), atol=within)


def test_weights_mend_what_the_anchor_leaves(tmp_path):
    posterior = sample_staged(Linear(bend=0.12), ess=2500, checkpoint=tmp_path / "run.npz")
    assert_exact(posterior)
    record = posterior._correction
    assert (record["step"], record["is_reweighted"]) == (2, True)
    assert 0.1 < record["spread"] < 0.5
    assert record["exact_spectra"] < posterior.samples["unused"].size / 4
    assert min(row["ess_bulk"] for row in posterior.summary().values()) >= 2500
    assert posterior.sample_stats["n_steps"].mean() < 4
    run = Run.load(tmp_path / "run.npz")
    assert run.since(run.warmup).position[..., 1].std() > 1.07  # as the chains had it


@pytest.mark.parametrize("rough", [0.02, 0.3])
def test_predicted_weights_know_their_own_error(rough):
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 8))
    true = 5 + 0.2 * x[:, 0] + 0.15 * x[:, 1] * x[:, 2] + rough * random.normal(size=2000)
    guess, error = predicted(np.exp(x), np.where(np.arange(2000) < 300, true, np.nan))
    np.testing.assert_equal(guess[:300], true[:300])
    assert error == pytest.approx(np.sqrt(np.mean((guess - true)[300:] ** 2)), rel=0.2)
    assert error < 1.1 * rough + 0.01


@long
def test_an_anchor_that_leaves_nothing_spares_the_exact_model():
    posterior = sample_staged(Linear(), ess=2000)
    assert_exact(posterior)
    assert posterior._correction["spread"] < 0.05
    assert posterior._correction["exact_spectra"] < 60


@long
@pytest.mark.parametrize("method", [sample_staged, laplace_staged])
def test_a_step_that_is_too_coarse_is_refined(method):
    posterior = method(Linear(bend=1.0), ess=2000)
    assert posterior._correction["step"] < 2
    assert posterior._correction["spread"] <= 0.5
    assert_exact(posterior, 0.1 if method is sample_staged else 0.5)


def test_a_model_that_errs_as_much_as_the_data_is_refined_before_its_peak_is_believed():
    """An error of 12 deviations among 40 pixels has a mean square of 3.6, and then of 0.9 and 0.2."""
    posterior = laplace_staged(Linear(shift=12))
    assert posterior._correction["step"] == 0.5
    assert_exact(posterior, 0.2)


@long
def test_a_model_that_no_step_mends_is_a_problem():
    class Stubborn(Linear):
        def finer(self):
            return self

        def exact(self, draws):
            rough = np.array([3 * np.sin(50 * each["x"][0]) for each in draws])
            return super().exact(draws) + ERROR * rough[:, None] * PATTERNS[2]

    with pytest.warns(el.EmberlineWarning, match="too far from the exact one.*sampler.coarse = false"):
        assert sample_staged(Stubborn(), max_draws=100).converged is False


@long
def test_the_exact_model_chooses_between_modes():
    class Mirrored(Linear):
        """Exactly, x[0] > 0 is better by 8 in energy. The coarse model prefers the other side by 18."""

        def _pixels(self, x, liked, xp):
            return 1 + ERROR * xp.array([x[0] ** 2 / 10 - 37, x[1], 1 + liked(xp.tanh(x[0]))]) @ PATTERNS

        def pixels(self, values):
            return self._pixels(values["x"], lambda side: 3 + 3 * side, jnp)

        def exact(self, draws):
            return np.array([self._pixels(each["x"], lambda side: 2 - 2 * side, np) for each in draws])

    quick = laplace_staged(Mirrored())
    assert quick.problems == []
    assert quick.samples["x"][..., 0].mean() == pytest.approx(20, abs=0.1)


@long
def test_a_stopped_run_resumes_with_its_step_anchor_and_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(correction, "_FEWEST_KNOWN", 300)  # so that the weights take several batches

    def interrupt(description, done, total):
        if description.startswith("Weighing") and done > 150:
            raise KeyboardInterrupt

    whole = sample_staged(Linear(bend=0.6))
    assert whole._correction["step"] < 2
    with pytest.raises(KeyboardInterrupt):
        sample_staged(Linear(bend=0.6), checkpoint=tmp_path / "run.npz", progress=interrupt)
    resumed = sample_staged(Linear(bend=0.6), checkpoint=tmp_path / "run.npz")
    np.testing.assert_equal(resumed.samples, whole.samples)
    assert resumed._correction == whole._correction
    with pytest.raises(el.EmberlineError, match="another model"):
        sample_staged(Linear(step=0.0), checkpoint=tmp_path / "run.npz")


@long
def test_a_checkpoint_of_format_1_lends_its_warm_up_to_a_coarse_model(tmp_path):
    def release():
        exact = Linear(step=0.0)
        values = exact.sample()
        numpyro.factor("likelihood", exact.score(exact.pixels(values), values) + 7)

    el.sample(release, checkpoint=tmp_path / "run.npz")
    last = Run.load(tmp_path / "run.npz").history.position[:, -1]
    as_format_1(tmp_path / "run.npz")
    assert_exact(sample_staged(Linear(), ess=2000, checkpoint=tmp_path / "run.npz"))
    np.testing.assert_array_equal(Run.load(tmp_path / "run.npz").history.position[:, 0], last)


@long
def test_simulated_lines_have_the_posterior_of_exact_sampling():
    problem = Lines(step=8)
    coarse, exact = sample_staged(problem, ess=2000), el.sample(problem.model, ess=2000, seed=1)
    assert coarse._correction["step"] > 1
    assert coarse.problems == exact.problems == []
    for name, row in exact.summary().items():
        found, width = coarse.summary()[name], row["q95"] - row["q05"]
        assert found["median"] == pytest.approx(row["median"], abs=0.2 * width / 3.3)
        assert found["q95"] - found["q05"] == pytest.approx(width, rel=0.12)


def test_gauss_newton_gives_a_linear_models_hessian():
    spread = np.array([1.0, 2, 3])
    hessian = StagedTarget(Linear(step=0.0)).curvature(np.array([0.0, 1, 1]), spread)
    np.testing.assert_allclose(hessian / np.outer(spread, spread), np.diag([1, 1.0001, 1.0001]), atol=3e-3)


def test_an_anchors_unseen_errors_are_those_of_refitting():
    random = np.random.default_rng(0)
    features = np.column_stack([random.normal(size=(30, 2)) * [1e-8, 100], np.ones(30)])
    ratios = (
        0.1 + features[:, :2] / [1e-8, 100] @ random.normal(size=(2, 50)) + 0.1 * random.normal(size=(30, 50))
    )
    anchor, errors = Anchor.fit(features, ratios)
    refitted = Anchor.fit(features[1:], ratios[1:])[0](np.ones(50), features[0]) - 1
    np.testing.assert_allclose(errors[0], ratios[0] - refitted, atol=0.01)
    far = [anchor(np.ones(50), np.array([each, 0, 1])) for each in (1e-5, 1e-2)]
    np.testing.assert_allclose(*far, rtol=1e-3)  # a gas far above its limit does not run away


def test_resampling_follows_the_weights_and_keeps_the_order():
    x = stats.norm.ppf(np.random.default_rng(0).permutation(np.arange(0.5, 8000) / 8000)).reshape(2, -1)
    picks = resample(0.4 * x, 0)
    assert np.take_along_axis(x, picks, 1).mean() == pytest.approx(0.4, abs=0.02)
    assert np.all(np.diff(picks) >= 0)


@long
@pytest.mark.parametrize("width", [0.0, 1.0], ids=["nuts", "set"])
def test_chains_in_one_batch_take_the_same_draws(width):
    chains, pace = nuts.Nuts(StagedTarget(Linear(step=0.0)), 0), nuts.Pace(0.4, width, 0.8)
    arguments = (
        np.tile([0, *MEAN], (3, 1)),
        Frame.linear(np.array([0, *MEAN]), np.eye(3)),
        pace,
        range(25),
        map,
    )
    apart = chains.advance(*arguments)
    chains.is_vectorised = True
    np.testing.assert_allclose(chains.advance(*arguments).position, apart.position, atol=1e-8)
    assert len(np.unique(apart.position[:, -1, 1])) == 3


def test_a_round_of_batched_chains_lowers_for_cuda_and_never_calls_the_host():
    with jax.enable_x64(False):
        frame = jax.device_put(Frame.linear(np.zeros(3), np.eye(3)))
        arguments = np.ones(3, np.float32), np.ones((4, 2, 3), np.float32), np.ones((4, 4), np.uint32)
        potential = StagedTarget(Linear()).potential
        exported = jax.export.export(jax.jit(partial(nuts._rounds, potential, frame)), platforms=["cuda"])
        text = exported(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert products
    assert all(line.count("HIGHEST") == 2 for line in products)
    assert "callback" not in text
    assert "lapack" not in text
