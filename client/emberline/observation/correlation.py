"""A planet's spectrum against filtered frames, on the host: its correlation, and the map of kp and vsys."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter, spline_filter1d

from emberline.observation.filtering import Filtered
from emberline.observation.orbit import Orbit
from emberline.observation.trail import TAPS, to_pixels
from emberline.parameters.priors import Interval
from emberline_core.grid import Floats

TRIALS = 2000

_BATCH = 100  # trials
_SAMPLE = 2000  # points of a map, that give its spread
_MOST_POINTS = 500  # along each side of a map
_FINER = 8  # than the nodes, for straight lines to join a correlation's points


def in_frames(spectrum: Floats, place: Floats, shift: Floats, weight: Floats) -> Floats:
    """(frame, pixel): the spectrum at these places among its nodes, summed over (frame, instant) shifts."""
    curve = make_interp_spline(np.arange(len(spectrum)), spectrum, k=TAPS - 1)
    return np.array([own @ curve(place + at[:, None]) for at, own in zip(shift, weight, strict=True)])


class Correlator:
    """One order's residuals, taken back through the filter to the nodes.

    A template's product with these is that of the filtered template with the residuals.
    """

    def __init__(self, order: Filtered, place: Floats) -> None:
        self._start = math.floor(place[0]) - TAPS
        self._back = order.frame_weight[:, None] * order.residual @ to_pixels(order, place - self._start)

    def __call__(self, spectrum: Floats, shifts: range) -> Floats:
        """(frame, shift), with the spectrum redshifted by whole nodes."""
        terms = spline_filter1d(spectrum - spectrum.mean(), TAPS - 1)
        shifted = sliding_window_view(terms, self._back.shape[1])[self._start + np.array(shifts)]
        return self._back @ shifted.T


class Correlation(NamedTuple):
    """One night's, as (frame, velocity). `velocity` is the planet's as observed, km/s."""

    orbit: Orbit
    velocity: Floats
    values: Floats

    def along(self, kp: Floats, vsys: Floats, offset: float) -> Floats:
        """(frame, ...): each frame's part of the correlation along these orbits."""
        orbit, (kp, vsys) = self.orbit.middle, np.broadcast_arrays(kp, vsys)
        fine = np.linspace(self.velocity[0], self.velocity[-1], _FINER * len(self.velocity))
        rows = make_interp_spline(self.velocity, self.values * orbit.weight, k=TAPS - 1, axis=1)(fine)
        frames = zip(rows, orbit.star_velocity, np.sin(2 * np.pi * (orbit.phase[:, 0] + offset)), strict=True)
        return np.array([np.interp(vsys + star + kp * sine, fine, row) for row, star, sine in frames], "f4")


class Plane(NamedTuple):
    """The points of a map. Peaks count only where `is_searched`, and the rest adds to its spread."""

    kp: Floats
    vsys: Floats
    is_searched: np.ndarray

    @classmethod
    def of(cls, kp: Interval, vsys: Interval, around: Sequence[Interval], steps: Sequence[float]) -> "Plane":
        """Its axes span the intervals `around` the two that are searched."""
        axes, inside = [], []
        for (low, high), ends, step in zip((kp, vsys), around, steps, strict=True):
            axis = np.linspace(*ends, min(math.ceil(np.ptp(ends) / step), _MOST_POINTS) | 1)
            axes.append(axis)
            inside.append(np.abs(axis - axis.clip(low, high)) <= (axis[1] - axis[0]) / 2)
        return cls(axes[0], axes[1], np.outer(*inside))


class Peak(NamedTuple):
    kp: float
    vsys: float
    signal_to_noise: float


class VelocityMap:
    """The correlation summed along each orbit of a plane.

    Attributes:
        signal_to_noise: (kp, vsys). The sum over the map's own spread, which the median of its size gives.
    """

    def __init__(self, nights: Sequence[Correlation], plane: Plane, offset: float) -> None:
        self.plane, self._nights, self._offset = plane, nights, offset
        self._frames = np.concatenate([x.along(plane.kp[:, None], plane.vsys, offset) for x in nights])
        total = self._frames.sum(axis=0, dtype=float)
        self._sample = np.random.default_rng(0).permutation(total.size)[:_SAMPLE]
        self._spread = _spread(total.ravel()[self._sample])
        self.signal_to_noise = total / self._spread

    def at(self, kp: float, vsys: float) -> float:
        parts = [each.along(np.array(kp), np.array(vsys), self._offset) for each in self._nights]
        return float(np.concatenate(parts).sum() / self._spread)

    def scatter(self, kp: float) -> float:
        """The sum's root mean square, over the half of the map that is nearest to this kp."""
        apart = np.abs(self.plane.kp - kp)
        return float(self._spread * np.mean(self.signal_to_noise[apart <= np.median(apart)] ** 2) ** 0.5)

    def peaks(self) -> list[Peak]:
        """Those within the search, highest first. One that lies on a higher one's ridge is left out."""
        plane, values = self.plane, np.where(self.plane.is_searched, self.signal_to_noise, -np.inf)
        rows, columns = np.nonzero((values == maximum_filter(values, 3)) & plane.is_searched)
        kept: list[tuple[int, int]] = []
        for index in np.argsort(-values[rows, columns], kind="stable")[:50]:
            at = rows[index], columns[index]
            ways = (np.linspace(at, each, _MOST_POINTS).round().astype(int).T for each in kept)
            if not kept or (values[at] > 0 and all(values[*way].min() < values[at] / 2 for way in ways)):
                kept.append(at)
        return [Peak(float(plane.kp[i]), float(plane.vsys[j]), float(values[i, j])) for i, j in kept]

    def false_alarm(self) -> float:
        """How often noise alone gives as high a peak anywhere in the search.

        In each trial the frames take random signs. That breaks up a trail, and keeps each frame's noise.
        """
        frames, is_searched = self._frames.reshape(len(self._frames), -1), self.plane.is_searched
        searched, sample = frames[:, is_searched.ravel()], frames[:, self._sample]
        signs = np.random.default_rng(1).choice(
            np.array([-1, 1], "f4"), (TRIALS // _BATCH, _BATCH, len(frames))
        )
        highest = np.concatenate([(each @ searched).max(axis=1) / _spread(each @ sample) for each in signs])
        own = self.signal_to_noise[is_searched].max()
        return float((1 + np.sum(highest >= own - 1e-4 * abs(own))) / (1 + TRIALS))


def _spread(values: Floats) -> Floats:
    return np.maximum(1.4826 * np.median(np.abs(values), axis=-1), 1e-30)
