"""The first frame: the Laplace approximation, with each skewed parameter's own distribution in it."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicHermiteSpline
from scipy.special import ndtr

from emberline.inference.frame import KNOTS, Frame
from emberline.inference.peak import Map, Peak
from emberline.inference.target import Target
from emberline_core.grid import Floats

_LONE = 0.45  # of a parameter's width must be left when the others are held; the shear serves the rest
_GAUSSIAN = 0.25  # how far from 2 the rise in energy may be, two standard deviations out
_DEEP = 13.0  # the rise at which a profile ends
_MOST_POINTS = 40


def first_frame(target: Target, peak: Peak, side_by_side: Map) -> Frame:
    lone = np.flatnonzero(peak.width > _LONE * peak.deviation).tolist()
    turn, widths, _ = np.linalg.svd(peak.scale / peak.deviation[:, None])
    # With the symmetric root, each white coordinate is as near as it can be to its own parameter.
    frame = Frame.linear(peak.position.copy(), peak.deviation[:, None] * (turn * widths) @ turn.T)
    for index, quantiles in zip(lone, side_by_side(partial(_quantiles, target, peak), lone), strict=True):
        if quantiles is not None and np.all(np.diff(quantiles.astype(target.dtype)) > 0):
            frame.quantiles[index], frame.centre[index] = quantiles, 0
            frame.scale[index] /= peak.deviation[index]
    return frame


def _quantiles(target: Target, peak: Peak, index: int) -> Floats | None:
    """Those of an element's profile at the knots. None if it is Gaussian, or ends at a cliff."""
    profile = _Profile(target, peak, index)
    if all(abs(profile.visit(end) - 2) < _GAUSSIAN for end in (-2.0, 2.0)):
        return None
    while len(profile.points) < _MOST_POINTS and (offset := profile.wanted()) is not None:
        profile.visit(offset)
    offsets = [each for each in profile.span() if np.isfinite(profile.points[each][0])]
    rises, slopes = np.array([profile.points[each][:2] for each in offsets]).T
    if min(rises[0], rises[-1]) < rises.min() + _DEEP / 2:
        return None
    fine = np.interp(np.arange(0, len(offsets) - 0.999, 0.01), np.arange(len(offsets)), offsets)
    density = np.exp(-np.maximum(CubicHermiteSpline(offsets, rises, slopes)(fine) - rises.min(), -2))
    below = cumulative_trapezoid(density, fine, initial=0)
    return peak.position[index] + peak.deviation[index] * np.interp(ndtr(KNOTS), below / below[-1], fine)


class _Profile:
    """The least energy while one element is held, at one gradient a point.

    The others follow by a Newton step with the peak's Hessian, from where they were at the nearest point.

    Attributes:
        points: The rise, its slope and the position, by the offset in standard deviations.
    """

    def __init__(self, target: Target, peak: Peak, index: int) -> None:
        self._energy, self._peak, self._index = target.around(peak.position, index), peak, index
        scale = peak.scale * target.block_of(index)[:, None]
        self._along = scale @ scale[index] / peak.deviation[index]
        self._others = scale @ scale.T - np.outer(self._along, self._along)
        self.points: dict[float, tuple[float, float, Floats]] = {0.0: (0.0, 0.0, peak.position)}

    def visit(self, offset: float) -> float:
        known = sorted(each for each, point in self.points.items() if point[0] < _DEEP)
        position = np.array([np.interp(offset, known, row) for row in self._positions(known).T])
        if len(known) == 1:
            position = position + self._along * offset / 2
        step = self._peak.deviation[self._index]
        position[self._index] = self._peak.position[self._index] + offset * step
        energy, gradient = self._energy(position)
        move, rise = -self._others @ gradient, energy - self._peak.energy
        gain = min(-gradient @ move / 2, max(rise, 0) / 2 + 0.5)
        self.points[offset] = (rise - gain, gradient[self._index] * step, position + move)
        return rise - gain

    def _positions(self, offsets: list[float]) -> Floats:
        return np.array([self.points[each][2] for each in offsets])

    def span(self) -> list[float]:
        """The offsets, out to the first on each side that is deep."""
        deep = [each for each, point in self.points.items() if point[0] > _DEEP]
        low = max((each for each in deep if each < 0), default=-np.inf)
        high = min((each for each in deep if each > 0), default=np.inf)
        return sorted(each for each in self.points if low <= each <= high)

    def wanted(self) -> float | None:
        """The next offset: further out, or else where a cubic between two points is least to be trusted."""
        span = self.span()
        for end in (-2.0, 2.0):
            if end not in self.points:
                return end
        for end in (span[0], span[-1]):
            if self.points[end][0] <= _DEEP:
                return 2 * end

        def doubt(low: float, high: float) -> float:
            (first, first_slope, _), (last, last_slope, _) = self.points[low], self.points[high]
            miss = abs(last - first - (first_slope + last_slope) / 2 * (high - low))
            sag = abs(last_slope - first_slope) * (high - low) / 16
            return max(miss, sag) / (0.3 + 0.5 * max(min(first, last), 0))

        low, high = max(pairwise(span), key=lambda ends: doubt(*ends))
        return (low + high) / 2 if doubt(low, high) > 1 else None
