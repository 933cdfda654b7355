"""The evidence from a finished run's draws, by bridge sampling (Meng & Wong 1996).

The other end of the bridge is the unit Gaussian of the chains' frame. It was fitted before the draws were
made, so all of them can be used, and none is seen twice.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from emberline.inference.frame import Frame
from emberline.inference.nuts import Draw
from emberline.inference.peak import Map
from emberline.inference.target import Target
from emberline_core.grid import Floats
from emberline_core.progress import Progress, silent

_ENOUGH = 0.03  # an error in ln Z that is not worth more evaluations
_BATCH = 200
_FEWEST, _MOST = 400, 6000  # proposals
_SHARED = 25  # draws on each side that must carry the bridge, for its error to be believed
_PRIOR_DRAWS, _MOST_PRIOR_BATCHES = 4000, 50


class Drawn(NamedTuple):
    """What a finished run leaves."""

    target: Target
    frame: Frame
    draws: Draw  # (chain, draw, ...) of the target, which may be an anchored model
    log_weights: Floats | None  # of the exact model over that one, with NaN where they were spared
    kept: Floats  # (chain, draw, size) positions of the posterior's draws, after any resampling


class Estimate(NamedTuple):
    """A natural logarithm, and its standard error."""

    value: float
    error: float

    def times(self, other: "Estimate", power: int = 1) -> "Estimate":
        return Estimate(self.value + power * other.value, math.hypot(self.error, other.error))


class Evidence(NamedTuple):
    estimate: Estimate
    evaluations: int
    is_bridged: bool  # False if the two ends have too little in common


def log_evidence(
    drawn: Drawn, budget: float, seed: int, side_by_side: Map, report: Progress = silent
) -> Evidence:
    """That of the exact model, from about `budget` evaluations of the target at most."""
    target, random = drawn.target, np.random.default_rng([seed, 6])
    count, most = target.evaluations, int(np.clip(budget, _FEWEST, _MOST))

    def energies(positions: Floats) -> Floats:
        return np.array([energy for energy, _ in side_by_side(target, positions)])

    draws = drawn.draws
    if not np.allclose(energies(draws.position[:, 0]), draws.potential_energy[:, 0], rtol=1e-9, atol=0.02):
        # A checkpoint of an earlier release holds energies by its own numerics.
        draws = draws._replace(potential_energy=np.array(list(map(energies, draws.position))))
    own, proposed = _log_ratios(drawn.frame, draws), np.empty(0)
    while True:
        report("Estimating the evidence", len(proposed), most)
        positions, density = drawn.frame.placed(random.standard_normal((_BATCH, target.size)))
        proposed = np.append(proposed, -energies(positions) - density)
        estimate, shared = bridge(own, proposed)
        if len(proposed) + _BATCH > most or (len(proposed) >= _FEWEST and estimate.error < _ENOUGH):
            break
    if drawn.log_weights is not None:
        estimate = estimate.times(_log_mean(drawn.log_weights))
    return Evidence(estimate, target.evaluations - count, bool(shared >= _SHARED))


def _log_ratios(frame: Frame, draws: Draw) -> Floats:
    """ln(target / the frame's Gaussian) at (chain, draw) draws."""
    white = frame.whiten(draws.position.reshape(-1, len(frame.scale)).astype(float))
    return -draws.potential_energy - frame.placed(white)[1].reshape(draws.potential_energy.shape)


def _effective(values: Floats) -> float:
    """How many independent draws the mean of these (chain, draw) values is worth; never more than all."""
    from arviz_stats.base import array_stats

    return float(np.fmin(array_stats.ess(values, method="mean"), values.size))


def bridge(own: Floats, proposed: Floats) -> tuple[Estimate, float]:
    """ln Z from ln(target / proposal) at the target's (chain, draw) draws and at the proposal's.

    The error is Fruehwirth-Schnatter's (2004). The last number is Kish's count of the draws that carry the
    estimate, on the side that has fewer.
    """
    worth = _effective(own)
    odds = math.log(worth / len(proposed))

    def terms(value: float) -> tuple[Floats, Floats]:
        return expit(value - own - odds), expit(proposed - value + odds)

    def excess(value: float) -> float:
        first, second = terms(value)
        return float(worth * first.mean() - second.sum())

    ends = np.append(own, proposed[np.isfinite(proposed)])
    value = brentq(excess, ends.min() - 50, ends.max() + 50, maxiter=2000)
    first, second = (each / each.mean() for each in terms(value))
    worth = _effective(first)
    error = math.sqrt(first.var() / worth + second.var() / len(second))
    return Estimate(value, error), min(worth / np.mean(first**2), len(second) / np.mean(second**2))


def _log_mean(log_weights: Floats) -> Estimate:
    """The exact model's evidence over the anchored one's is the mean of these (chain, draw) weights."""
    known = log_weights[~np.isnan(log_weights)]
    value = float(logsumexp(known) - math.log(len(known)))
    worth = _effective(log_weights) if len(known) == log_weights.size else len(known)
    return Estimate(value, float(np.exp(known - value).std() / math.sqrt(worth)))


def prior_share(target: Target, is_allowed: Callable[[dict[str, Any]], Any], seed: int) -> Estimate:
    """The share of the prior that a truncation leaves, by counting draws. They cost no likelihood."""
    allowed = tried = 0
    for batch in range(_MOST_PRIOR_BATCHES):
        found = np.asarray(is_allowed(target.parameters(target.prior_draws(seed + batch, _PRIOR_DRAWS))))
        allowed, tried = allowed + int(found.sum()), tried + len(found)
        if (error := math.sqrt(1 / max(allowed, 1) - 1 / tried)) < _ENOUGH:
            break
    return Estimate(math.log(max(allowed, 1) / tried), error)
