"""Bridge sampling gives evidences that are known otherwise, to within the error that it quotes."""

import math
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import signal, stats
from scipy.special import logsumexp

from emberline.inference.evidence import Drawn, bridge, log_evidence
from emberline.inference.frame import Frame
from emberline.inference.nuts import Draw
from emberline.inference.sampler import sample_staged

long = pytest.mark.validation


@dataclass
class Known:
    """A staged problem whose likelihood is a product of parts, each of which can be integrated.

    The pixels are linear in `size` correlated parameters, once the second is bent around the first. Each of
    the `orders` has a jitter that is consistent with zero, and a curved pair like a kernel's variance and
    length. A gas is absent. The coarse model errs by `fault` in a way that no anchor removes.
    """

    size: int = 2
    orders: int = 1
    curve: float = 0.0
    fault: float = 0.0
    step: float = 2.0
    noise_sites = frozenset({"jitter", "variance", "length"})

    def __post_init__(self):
        random, count = np.random.default_rng(0), self.size + 2
        self.is_exact = not self.fault or self.step < 0.1
        self.patterns = np.linalg.qr(random.normal(size=(3 * count, count)))[0].T
        turn = np.linalg.qr(random.normal(size=(self.size, self.size)))[0]
        self.mixing = np.geomspace(1, 30, self.size)[:, None] * turn

    def sample(self):
        priors = {"x": (-20, 20, self.size), "gas": (-10, -1, 1)}
        priors |= {"variance": (-6, 0, self.orders), "length": (-2, 0, self.orders)}
        values = {
            name: numpyro.sample(name, dist.Uniform(a, b).expand([n])) for name, (a, b, n) in priors.items()
        }
        return values | {"jitter": numpyro.sample("jitter", dist.Exponential(1.0).expand([self.orders]))}

    def _pixels(self, values, fault, xp):
        x = values["x"]
        straight = xp.dot(self.mixing, x - self.curve * x[0] ** 2 * (np.arange(self.size) == 1))
        wrong = 1 + 8 * fault * xp.tanh(straight[0] ** 2 / 8)
        return 1 + 0.01 * xp.dot(xp.hstack([straight, 10 ** (values["gas"] + 4), wrong]), self.patterns)

    def pixels(self, values):
        return self._pixels(values, 0 if self.is_exact else self.fault * self.step / 2, jnp)

    def exact(self, draws):
        return np.array([self._pixels(each, 0, np) for each in draws])

    @staticmethod
    def _kernel(variance, length):
        return -0.5 * (((variance + 3 + 0.5 * length**2) / 0.2) ** 2 + ((length + 1) / 0.3) ** 2)

    def score(self, pixels, values):
        noise = self._kernel(values["variance"], values["length"]) - 0.5 * (values["jitter"] / 0.05) ** 2
        return noise.sum() - 0.5 * jnp.sum(((pixels - 1) / 0.01) ** 2)

    def features(self, values):
        return values["x"]

    def finer(self):
        return replace(self, step=self.step / 2)

    @property
    def log_evidence(self):
        u = (np.arange(1000) + 0.5) / 1000
        gaussian = self.size * math.log(math.sqrt(2 * math.pi) / 40) - np.linalg.slogdet(self.mixing)[1]
        gas = logsumexp(-0.5 * 10 ** (2 * (9 * u - 6)), b=1 / 1000)
        jitter = logsumexp(-u - 0.5 * (u / 0.05) ** 2, b=1 / 1000)
        kernel = logsumexp(self._kernel(-6 * u[:, None], -2 * u), b=1e-6)
        return gaussian + gas - 0.5 + self.orders * (jitter + kernel)


def estimated(problem, seed=0):
    kept = []
    posterior = sample_staged(problem, seed=seed, keep=kept.append)
    assert posterior.problems == []
    return posterior, kept[0], log_evidence(kept[0], 0.1 * posterior.gradient_evaluations, seed, map)


def test_the_bridges_error_is_its_scatter_although_the_draws_are_correlated():
    """The target is e^5 times a unit Gaussian in 4 dimensions, and the proposal is wider and off centre."""
    random, proposal, scores = np.random.default_rng(0), stats.norm(0.4, 1.3), []

    def ratios(x):
        return 5 + np.sum(stats.norm.logpdf(x) - proposal.logpdf(x), axis=-1)

    for _ in range(150):
        chains = signal.lfilter([0.6], [1, -0.8], random.normal(size=(4, 250, 4)), axis=1)[:, 50:]
        (value, error), _ = bridge(ratios(chains), ratios(proposal.rvs((1000, 4), random)))
        scores.append((value - 5) / error)
    assert abs(np.mean(scores)) < 0.25
    assert 0.8 < np.std(scores) < 1.2


def test_ends_that_share_nothing_are_noticed_and_walls_do_no_harm():
    random = np.random.default_rng(0)
    assert bridge(random.normal(72, 12, (4, 200)), random.normal(-72, 12, 1000))[1] < 5
    (value, error), _ = bridge(np.zeros((4, 200)), np.where(np.arange(1000) % 4, -np.inf, 0))
    assert value == pytest.approx(math.log(0.25), abs=1e-6)
    assert error == pytest.approx(math.sqrt(3 / 1000))


def test_the_evidence_of_a_gaussian_counts_its_frame_and_its_weights():
    """The weights turn exp(-x^2 / 18) into exp(-x^2 / 8)."""

    def target(x):
        return np.sum(x**2, axis=-1) / 18, None

    target.size, target.evaluations = 1, 0
    x = np.random.default_rng(0).normal(0, 3, (4, 500, 1))
    draws, weights = Draw(x, target(x)[0], *[None] * 6), x[..., 0] ** 2 * (1 / 18 - 1 / 8)
    drawn = Drawn(target, Frame.linear(np.array([0.5]), np.array([[3.5]])), draws, weights, x)
    value, error = log_evidence(drawn, 400, 0, map).estimate
    assert abs(value - math.log(2 * math.sqrt(2 * math.pi))) < 3 * error < 0.06


@long
@pytest.mark.parametrize(
    "problem",
    [Known(), Known(curve=0.5), Known(fault=0.2), Known(size=16, orders=21, curve=0.3)],
    ids=["plain", "curved", "coarse", "80"],
)
def test_known_evidences(problem):
    posterior, drawn, found = estimated(problem)
    miss, error = found.estimate.value - problem.log_evidence, found.estimate.error
    share = found.evaluations / posterior.gradient_evaluations
    print(
        f"\n{drawn.target.size} parameters: off by {miss:.3f} +- {error:.3f}, for {share:.0%} more gradients"
    )
    assert found.is_bridged
    assert abs(miss) < min(0.2, 2 * error)
    if problem.fault:
        assert posterior._correction["is_reweighted"], posterior._correction
