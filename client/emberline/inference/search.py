"""Find the posterior's modes, and weigh them."""

from collections.abc import Iterable, Sequence

import numpy as np

from emberline.inference.modes import LEAST_SHARE
from emberline.inference.newton import gauss_newton, gauss_newton_peak
from emberline.inference.peak import WIDEST, Map, Peak, descend, measure
from emberline.inference.scan import scan
from emberline.inference.staged import StagedTarget
from emberline.inference.target import Target
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.progress import Progress

_PRIOR_DRAWS = 4000  # these cost no likelihood
_TRIED = 75  # of them for each start, at least
_WORK = 1e8  # for each start: a model so cheap that this pays for more is tried at more
_ODDEST = 8  # of those, whose way to the peak is searched for a ridge
_PASSES = 8
_RIDGE = 0.2  # the least energy that parts two peaks


class Search:
    """Each method gives peaks with the heaviest first. No search can promise to find them all.

    Attributes:
        doubt: How wrong the energies may be. A peak is kept if it would matter with that much more weight.
    """

    def __init__(self, target: Target, seed: int, side_by_side: Map) -> None:
        self._target, self._side_by_side = target, side_by_side
        self.doubt = 0.0
        self._prior = target.prior_draws(seed, _PRIOR_DRAWS)
        self.spread: Floats = np.subtract(*np.quantile(self._prior, [0.84, 0.16], axis=0)) / 2

    def everywhere(
        self, starts: int, progress: Progress, known: Sequence[Peak] = (), near: Sequence[Floats] = ()
    ) -> list[Peak]:
        """Descend from the best few prior draws, then from wherever another peak shows, until none wins.

        Positions `near` a peak stand in for all of those draws but the best.
        """
        draws = self._prior[: starts * max(_TRIED, int(_WORK / self._target.work))]
        first = self._target(draws[0])  # alone, so that only one thread compiles
        progress("Optimising", 0, None)
        states = [first, *self._side_by_side(self._target, draws[1:])]
        energies, gradients = map(np.array, zip(*states, strict=True))
        finite = np.argsort(energies)[: np.isfinite(energies).sum()]
        if not len(finite):
            raise EmberlineError(
                f"None of {len(draws)} draws from the prior has a finite likelihood. Check the data for NaN "
                "and for errors of zero. Then narrow the priors to what the opacities and the grid cover; "
                "calling the model outside `jit` shows which is left."
            )
        if isinstance(self._target, StagedTarget):
            near = [*near, *self._target.leads(draws[np.sort(finite)])]
        if near := [each for each in near if np.isfinite(self._target(each)[0])]:
            known = self.onward(near, known)
        peaks = self.onward(draws[finite[: 1 if near else starts]], known)
        for _ in range(_PASSES):
            top = peaks[0]
            leads = scan(self._target, top, self._prior, self.spread, len(draws) // 2, self._side_by_side)
            peaks = self.onward(leads[:starts], peaks)
            if peaks[0] is top:
                leads = self._beyond_ridges(peaks, draws[finite], energies[finite], gradients[finite])
                peaks = self.onward(leads[: -(-starts // 2)], peaks)
            if peaks[0] is top:
                break
        return peaks

    def onward(self, starts: Iterable[Floats], known: Sequence[Peak]) -> list[Peak]:
        """The known peaks, and those below `starts`, without any that is too light to matter."""

        def is_known(energy: float, position: Floats) -> bool:
            return any(energy > each.energy - 0.1 and each.distance(position) < 1 for each in known)

        def down(start: Floats) -> tuple[float, Floats]:
            if isinstance(self._target, StagedTarget):
                return gauss_newton(self._target, start, self.spread, is_known)
            return descend(self._target, start, np.diag(self.spread), is_known)

        ends, lightest = self._side_by_side(down, starts), np.log(LEAST_SHARE) - self.doubt
        peaks = list(known)
        for energy, position in sorted(ends, key=lambda end: end[0]):
            least = max((each.log_mass for each in peaks), default=-np.inf) + lightest
            if np.log(WIDEST * self.spread).sum() - energy < least:
                break
            same = [each for each in peaks if self._are_joined(each, energy, position)]
            if any(energy > each.energy - 0.5 for each in same):
                continue
            peaks = [each for each in peaks if not any(each is other for other in same)]
            if isinstance(self._target, StagedTarget):
                peak = gauss_newton_peak(self._target, energy, position, self.spread)
            else:
                peak = measure(self._target, energy, position, self.spread, self._side_by_side)
            highest = min([peak, *peaks], key=lambda each: each.energy)
            if highest is not peak and np.linalg.norm(self._target(position)[1] @ peak.scale) > 2:
                peak = peak._replace(scale=highest.scale)  # stopped by a wall, where curvature says nothing
            peaks.append(peak)
        peaks.sort(key=lambda each: -each.log_mass)
        least, lowest = peaks[0].log_mass + lightest, min(each.energy for each in peaks)
        return [each for each in peaks if each.log_mass >= least or each.energy == lowest]

    def _are_joined(self, peak: Peak, energy: float, position: Floats) -> bool:
        if peak.distance(position) < 1 and abs(energy - peak.energy) < 1:
            return True
        way = np.linspace(peak.position, position, 9)[1:-1]
        highest = max(each for each, _ in self._side_by_side(self._target, way))
        return highest < max(energy, peak.energy) + _RIDGE

    def _beyond_ridges(
        self, peaks: list[Peak], draws: Floats, energies: Floats, gradients: Floats
    ) -> list[Floats]:
        """Positions that a ridge parts from every known peak, lowest first.

        Within one basin the energy grows as much the same power of the distance: 2, for a Gaussian. So the
        ways tried lead to the draws with the oddest power, and to the peak's mirror image in the prior.
        """
        flat, slope = self._flatten(draws)
        energies = energies + np.log(slope).sum(axis=1)  # less the Jacobian, which is steep at a bound
        gradients = (gradients - flat * self._target.is_bounded) / slope
        oddness = []
        for peak in peaks:
            centre, slope = self._flatten(peak.position)
            rise = energies - peak.energy - np.log(slope).sum()
            power = np.sum((flat - centre) * gradients, axis=1) / np.maximum(rise, 1)
            oddness.append(np.abs(power - np.median(power)))
        ranks = np.mean(self._prior < peaks[0].position, axis=0).clip(0.01, 0.99)
        mirror = [np.quantile(each, 1 - rank) for each, rank in zip(self._prior.T, ranks, strict=True)]
        ends = [np.array(mirror), *draws[np.argsort(-np.min(oddness, axis=0))[:_ODDEST]]]

        def beyond(end: Floats) -> tuple[float, Floats]:
            for peak in reversed(peaks):
                flat = np.linspace(self._flatten(peak.position)[0], self._flatten(end)[0], 7)[1:]
                way = self._unflatten(flat)
                heights, slopes = map(np.array, zip(*map(self._target, way), strict=True))
                falls = (slopes / self._flatten(way)[1]) @ (flat[1] - flat[0]) < -_RIDGE
                falls[1:] |= heights[1:] < heights[:-1] - _RIDGE
                heights[~np.logical_or.accumulate(falls)] = np.inf
                if np.isinf(heights.min()):
                    break
            return heights.min(), way[heights.argmin()]

        leads = sorted(self._side_by_side(beyond, ends), key=lambda lead: lead[0])
        return [position for energy, position in leads if np.isfinite(energy)]

    def _flatten(self, positions: Floats) -> tuple[Floats, Floats]:
        """Coordinates that are linear in a bounded parameter itself, and their derivatives."""
        bounded, squashed = self._target.is_bounded, np.tanh(positions.clip(-25, 25) / 2)
        return np.where(bounded, squashed, positions), np.where(bounded, (1 - squashed**2) / 2, 1)

    def _unflatten(self, flat: Floats) -> Floats:
        return np.where(self._target.is_bounded, 2 * np.arctanh(flat * self._target.is_bounded), flat)
