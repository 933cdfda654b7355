"""The frame is an exact change of variable, and the one that is learned makes a posterior Gaussian."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

from emberline.inference.adaptation import fit_frame, scout
from emberline.inference.frame import KNOTS, Frame
from emberline.inference.marginal import first_frame
from emberline.inference.peak import Peak


def stand_in(size, energy=None):
    """What these parts ask of a Target."""
    return SimpleNamespace(
        dtype=np.float64,
        is_bounded=np.zeros(size, bool),
        block_of=lambda _: np.ones(size, bool),
        around=lambda *_: energy,
    )


@pytest.fixture(scope="module")
def banana():
    """A frame for a skewed parameter and a thin ridge, and draws that it has not seen."""
    unit = np.random.default_rng(0).normal(size=(3, 1200))
    skewed, along = stats.gumbel_l.ppf(stats.norm.cdf(unit[0])), unit[1]
    positions = np.column_stack([skewed, along, along + 0.2 * along**2 + 0.01 * unit[2]])
    across = unit[2] / 0.01
    gradients = np.column_stack([np.exp(skewed) - 1, along - across * (1 + 0.4 * along), across])
    first = Frame.linear(np.zeros(3), np.eye(3))
    first.quantiles[0] = stats.gumbel_l.ppf(stats.norm.cdf(KNOTS))
    frame, width = fit_frame(first, positions[:200], gradients[:200], np.array([1, 1, 9]), stand_in(3))
    return frame, width, positions[200:]


def test_a_curved_ridge_and_a_skewed_parameter_become_a_unit_gaussian(banana):
    frame, width, unseen = banana
    white = frame.whiten(unseen)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=0.15)
    assert min(stats.kstest(each, "norm").pvalue for each in white.T) > 0.001
    assert width < 1.2


def test_placing_undoes_whitening_and_gives_its_own_jacobian(banana):
    frame = jax.device_put(banana[0])
    white = np.array([[0.3, -1, 2], [-2.51, 0.2, 0], [5, 2, -1], [-7, 0, 1]])  # some beyond the knots
    place = jax.jit(jax.vmap(lambda each: (frame.place(each), jax.jacfwd(frame.place)(each)[0])))
    (positions, log_jacobians), jacobians = place(white)
    np.testing.assert_allclose(banana[0].whiten(np.array(positions)), white, atol=1e-6)
    constant = np.linalg.slogdet(frame.scale)[1]
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_jacobians + constant, atol=1e-8)


def test_placing_on_the_host_gives_the_same_points_and_their_density(banana):
    frame, white = banana[0], np.random.default_rng(2).normal(size=(5, 3))
    positions, density = frame.placed(white)
    expected, log_jacobians = jax.vmap(jax.device_put(frame).place)(white)
    np.testing.assert_allclose(positions, expected, atol=1e-8)
    constant = np.linalg.slogdet(frame.scale)[1]
    np.testing.assert_allclose(density, stats.norm.logpdf(white).sum(axis=1) - log_jacobians - constant)


def test_a_straight_frame_learns_a_curved_ridge_from_its_own_draws():
    class Ridge(SimpleNamespace):
        def __call__(self, position):
            along, across = position[0], (position[1] - 0.1 * position[0] ** 2) / 0.01
            return (along**2 + across**2) / 2, np.array([along - 20 * along * across, 100 * across])

    first = Frame.linear(np.zeros(2), np.diag([1, 0.01]))
    frame = scout(first, Ridge(**vars(stand_in(2)), size=2), np.array([1, 9]), 0, map)
    along, across = np.random.default_rng(3).normal(size=(2, 2000))
    truth = np.column_stack([along, 0.1 * along**2 + 0.01 * across])
    assert first.whiten(truth)[:, 1].std() > 10
    np.testing.assert_allclose(frame.whiten(truth).std(axis=0), 1, atol=0.2)


def test_gradients_give_a_gaussian_from_few_draws():
    random = np.random.default_rng(1)
    scale = np.tril(random.normal(size=(30, 30)), -1) / 5 + np.eye(30)
    unit = random.normal(size=(100, 30))
    first = Frame.linear(np.zeros(30), np.eye(30))
    frame, _ = fit_frame(first, 5 + unit @ scale.T, unit @ np.linalg.inv(scale), np.ones(30), stand_in(30))
    white = frame.whiten(5 + np.vstack([np.zeros(30), scale.T]))
    assert np.abs(white[0]).max() < 0.05
    # The draws' own covariance would be off by factors of 0.45 to 1.55.
    np.testing.assert_allclose(np.linalg.svd(white[1:] - white[0])[1], 1, atol=0.1)


def test_draws_mend_a_rough_map_and_give_one_to_a_parameter_at_its_bound():
    random = np.random.default_rng(0)
    plain, leaning = random.normal(size=400), random.gumbel(size=400)
    states = np.c_[plain, leaning], np.c_[plain, 1 - np.exp(-leaning)]
    rough = Frame.linear(np.zeros(2), np.eye(2))
    rough.quantiles[0] = 2 * np.tanh(KNOTS / 2) + 0.02 * np.sin(8 * KNOTS) / np.cosh(KNOTS / 2) ** 2
    frame, width = fit_frame(rough, *states, np.ones(2), stand_in(2), are_draws=True)
    levels = np.array([0.002, 0.1, 0.5, 0.9, 0.998])
    white = frame.whiten(np.c_[stats.norm.ppf(levels), stats.gumbel_r.ppf(levels)])
    np.testing.assert_allclose(white.T, [stats.norm.ppf(levels)] * 2, atol=0.25)
    assert (frame.is_stretched.tolist(), width) == ([False, True], pytest.approx(1, abs=0.05))


def test_a_frame_whose_maps_were_chosen_again_is_still_a_change_of_variable():
    random = np.random.default_rng(1)
    first, off = random.gumbel(size=400), random.gumbel(size=400)
    pull = (1 - np.exp(-off)) / 0.4
    states = np.c_[0.4 * off + first, first], np.c_[pull, 1 - np.exp(-first) - pull]
    for prior_spread in ([1, 9], [9, 1]):
        old = Frame.linear(np.zeros(2), np.eye(2))
        frame, _ = fit_frame(old, *states, np.array(prior_spread), stand_in(2), are_draws=True)
        assert not np.triu(np.abs(frame.slopes).sum(axis=0)[np.ix_(frame.order, frame.order)]).any()
        np.testing.assert_allclose(frame.placed(frame.whiten(states[0]))[0], states[0], atol=1e-8)


@pytest.mark.parametrize("detection", [0, 2, 3.5])
def test_the_first_frame_follows_a_plateau_with_a_wall(detection):
    def energy(position):
        """Of a gas with a prior over 11 dex, in its logit."""
        share = 1 / (1 + np.exp(-position[0]))
        signal = 10 ** (11 * share - 7)
        slope = (signal - detection) * signal * np.log(10) * 11 * share * (1 - share) + 2 * share - 1
        return (signal - detection) ** 2 / 2 - np.log(share * (1 - share)), np.array([slope])

    grid = np.linspace(-15, 3, 20_000)
    energies = energy(grid[None])[0]
    best = energies.argmin()
    width = np.gradient(np.gradient(energies, grid), grid)[best] ** -0.5
    peak = Peak(grid[best, None], np.array([[width]]), energies[best])
    frame = first_frame(stand_in(1, energy), peak, map)
    levels = np.array([0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999])
    quantiles = np.interp(levels, np.cumsum(np.exp(-energies)) / np.exp(-energies).sum(), grid)
    np.testing.assert_allclose(frame.whiten(quantiles[:, None])[:, 0], stats.norm.ppf(levels), atol=0.1)
