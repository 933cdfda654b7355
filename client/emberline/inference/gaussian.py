"""Draws from the Gaussian at a peak, held against the real density."""

from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import PchipInterpolator
from scipy.special import softmax

from emberline.inference.peak import Map, Peak, descend
from emberline.inference.target import Target
from emberline_core.grid import Floats

_DRAWS = 1000
_BATCH = 256
_BATCHES = 4
_LEAST_SHARE = 0.25  # of the proposals that must count for weighting to go on
_LARGEST_WEIGHT = 0.02
_FREEDOM = 6  # degrees, beside one for each parameter: the proposal's tails are heavier than the Gaussian's
_END = 1.645  # standard deviations to the 5 and 95 % points
# The standard deviations that the real density may put those points at:
_GAUSSIAN = (1.45, 1.85)  # for a parameter to need no profile
_SOUND = (1.0, 2.4)  # for the Gaussian's interval to stand
_MENDABLE = (0.9, 3.5)  # for the profile's to stand in for it
_LONE = 0.8  # of a parameter's width must be left when the others are held, for its profile to stand in
_LARGEST_SHIFT = 1.0  # standard deviations of the real mean from the peak
_DEEP = 8.0  # the rise in energy at which a profile ends


def draws_near(target: Target, peak: Peak, seed: int, side_by_side: Map) -> tuple[Floats, list[str]]:
    """(draw, size) positions, and the problem with them if there is one.

    They are the posterior's own where importance weights can make them so. On a thin, curved ridge no
    weights can, although each parameter's interval may be right; there the intervals are checked one by one.
    """
    random = np.random.default_rng([seed, 1])
    rises = side_by_side(lambda i: [_rise(target, peak, i, end) for end in (-_END, _END)], range(target.size))
    ends = np.sqrt(2 * np.maximum(list(rises), 0))

    def outside(limits: tuple[float, float]) -> Any:
        return ((ends < limits[0]) | (ends > limits[1])).any(axis=1)

    is_lone = peak.width > _LONE * peak.deviation
    skewed = sorted(np.flatnonzero(outside(_GAUSSIAN)).tolist(), key=lambda index: not is_lone[index])
    profiles = dict(zip(skewed, side_by_side(partial(_profile, target, peak), skewed), strict=True))
    draws = _resample(target, _Proposal(peak, profiles, _FREEDOM + target.size, random), random, side_by_side)
    wrong = np.zeros(target.size, bool)
    if draws is None:
        lone = {index: profile for index, profile in profiles.items() if is_lone[index]}
        draws = random.permutation(_Proposal(peak, lone, np.inf, random).draw(_BATCHES * _BATCH)[0])[:_DRAWS]
        wrong = np.where(is_lone, outside(_MENDABLE), outside(_SOUND))
        wrong |= np.abs(_shift(target, peak, side_by_side)) > _LARGEST_SHIFT
    if not wrong.any():
        return draws, []
    names = [target.names[index] for index in np.flatnonzero(wrong)]
    them = "them" if names[1:] else "it"
    return draws, [
        f"The posterior is far from Gaussian in {', '.join(names)}, so the Laplace approximation cannot be "
        f"trusted for {them}, or for what depends on {them}. "
        "Sample the posterior: leave out --quick, or use `sample`."
    ]


class _Proposal:
    """Some elements follow their profiles. The rest follow those linearly, and spread as Student's t."""

    def __init__(
        self, peak: Peak, profiles: dict[int, Any], freedom: float, random: np.random.Generator
    ) -> None:
        order = [*profiles, *(index for index in range(len(peak.position)) if index not in profiles)]
        triangle = np.linalg.qr(peak.scale[order].T).R.T
        self._scale = (triangle * np.sign(np.diag(triangle)))[np.argsort(order)]
        self._centre = peak.position
        self._parts = [profiles.get(index) or stats.t(freedom) for index in order]
        self._points = stats.qmc.Sobol(len(order), seed=random)  # these leave less noise than random ones

    def draw(self, count: int) -> tuple[Floats, Floats]:
        """Positions, and their log-densities but for a constant."""
        levels = self._points.random(count).T.clip(1e-9, 1 - 1e-9)
        white = [part.ppf(each) for part, each in zip(self._parts, levels, strict=True)]
        density = np.sum([part.logpdf(each) for part, each in zip(self._parts, white, strict=True)], axis=0)
        return self._centre + np.column_stack(white) @ self._scale.T, density


def _resample(
    target: Target, proposal: _Proposal, random: np.random.Generator, side_by_side: Map
) -> Floats | None:
    """Importance resampling. None if a few draws would carry the weight."""
    positions, log_weights = np.empty((0, target.size)), np.empty(0)
    for _ in range(_BATCHES):
        new, density = proposal.draw(_BATCH)
        energies = np.array([energy for energy, _ in side_by_side(target, new)])
        positions = np.concatenate([positions, new])
        log_weights = np.concatenate([log_weights, -energies - density])
        if not np.isfinite(log_weights).any():
            return None
        weights = softmax(log_weights)
        if 1 / np.sum(weights**2) < _LEAST_SHARE * len(weights):
            return None
    if weights.max() > _LARGEST_WEIGHT:
        return None
    evenly = (np.arange(_DRAWS) + random.random()) / _DRAWS
    return random.permutation(positions[np.searchsorted(np.cumsum(weights)[:-1], evenly, "right")])


def _rise(target: Target, peak: Peak, index: int, offset: float) -> float:
    """The least energy above the peak's, with one element held `offset` standard deviations from it."""
    scale = peak.scale[:, peak.scale[target.block_of(index)].any(axis=0)]
    along, energy = scale[index] / peak.deviation[index], target.around(peak.position, index)
    start = peak.position + offset * scale @ along
    if len(along) == 1:
        return min(energy(start)[0] - peak.energy, 1e30)
    return descend(energy, start, scale @ np.linalg.svd(along[None])[2][1:].T)[0] - peak.energy


def _profile(target: Target, peak: Peak, index: int) -> Any:
    """The distribution of an element's offset that `_rise` implies."""
    rises = {0.0: 0.0}
    for step in (-1.0, 1.0):
        last = 0.0
        for _ in range(12):
            offset = last + step
            if offset not in rises:
                rises[offset] = min(_rise(target, peak, index, offset), 3 * _DEEP)
            gain = rises[offset] - rises[last]
            if gain > 3 + 2 * rises[last]:
                step /= 2
            elif rises[offset] > _DEEP:
                break
            else:
                last, step = offset, step * (2 if gain < 1 else 1)
    offsets = sorted(rises)
    edges = np.interp(np.arange(0, len(offsets) - 0.99, 0.05), np.arange(len(offsets)), offsets)
    rise = PchipInterpolator(offsets, [rises[each] for each in offsets])((edges[1:] + edges[:-1]) / 2)
    return stats.rv_histogram((np.exp(rise.min() - rise), edges), density=True)


def _shift(target: Target, peak: Peak, side_by_side: Map) -> Floats:
    """The mean less the peak, in standard deviations, to first order in the third derivatives.

    A profile is blind to a posterior that widens to one side, as a funnel does. This is not.
    """
    step = 0.2
    centre = target(peak.position)[1]

    def bend(direction: Floats) -> Floats:
        (ahead, rising), (behind, falling) = (target(peak.position + s * direction) for s in (step, -step))
        return (rising + falling - 2 * centre) / step**2 * np.isfinite(ahead + behind)

    return -peak.scale @ (sum(side_by_side(bend, peak.scale.T)) @ peak.scale) / 2 / peak.deviation
