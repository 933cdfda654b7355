"""The plane of kp and vsys for all of a fit's sequences: its map, and the peaks that a search starts from."""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from emberline.fit.sequence import Cleaned, FrameSequence
from emberline.inference.staged import Look
from emberline.observation.correlation import Correlation, Correlator, Plane, VelocityMap
from emberline.observation.trail import TAPS
from emberline.parameters.matching import Values
from emberline_core.grid import Floats

_TEMPLATES = 16  # draws from the prior
_LEADS = 2  # of those; and as many rivals of the best one's peak
_INSIDE = 0.002  # of a prior's reach: a start keeps this far from its ends


class Velocities:
    """`cleaned` holds all their nights, in place of those that are fitted."""

    def __init__(self, sequences: list[FrameSequence], cleaned: list[list[Cleaned]] | None = None) -> None:
        self._planet = planet = sequences[0].planet
        orbits = [(each, orbit) for each in sequences for orbit in each.orbits]
        nights = cleaned or [night for each in sequences for night in each.cleaned]
        self._nights = [
            (sequence, orbit, [(Correlator(each.filtered, each.place), each.nodes) for each in orders])
            for (sequence, orbit), orders in zip(orbits, nights, strict=True)
        ]
        step = min(each.step for each in sequences)
        sine = max(np.abs(np.sin(2 * np.pi * orbit.phase)).max() for _, orbit, _ in self._nights)
        self.plane = Plane.of(
            planet.kp.reach, planet.vsys.reach, planet.mapped, (step / max(sine, 0.25), step)
        )

    def correlations(self, pixels: Floats) -> list[Correlation]:
        """For each night, with the fit's pixels as the template."""
        found = []
        for sequence, orbit, orders in self._nights:
            low, high = np.divide(sequence.velocities, sequence.step)
            shifts = range(math.floor(low) - TAPS, math.ceil(high) + TAPS + 1)
            values = np.sum([correlate(pixels[nodes], shifts) for correlate, nodes in orders], axis=0)
            found.append(Correlation(orbit, np.array(shifts) * sequence.step, values))
        return found

    def map(self, pixels: Floats, values: Values) -> VelocityMap:
        return VelocityMap(self.correlations(pixels), self.plane, float(self._planet.phase_offset(values)))

    def leads(self, looks: Iterable[Look]) -> list[Values]:
        """The draws whose maps have the highest peaks, moved there; and the best one, moved to its rivals."""
        found = [
            (self.map(each.pixels, each.values).peaks(), each.values) for each in islice(looks, _TEMPLATES)
        ]
        found.sort(key=lambda each: -each[0][0].signal_to_noise)
        pairs = [(peaks[0], values) for peaks, values in found[:_LEADS]]
        pairs += [(peak, found[0][1]) for peak in found[0][0][1 : 1 + _LEADS]]
        leads = [dict(values) for _, values in pairs]
        for axis, parameter in enumerate((self._planet.kp, self._planet.vsys)):
            low, high = np.array(parameter.reach) + np.ptp(parameter.reach) * np.array([_INSIDE, -_INSIDE])
            for lead, (peak, _) in zip(leads, pairs, strict=True):
                lead |= {parameter.site: np.clip(peak[axis], low, high)} if parameter.is_free else {}
        return [*leads]
