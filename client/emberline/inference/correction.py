"""Hold a coarse model to the exact one: anchor it, choose its step, and weigh its draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from emberline.inference.anchor import Anchor
from emberline.inference.frame import Frame
from emberline.inference.marginal import first_frame
from emberline.inference.modes import LEAST_SHARE
from emberline.inference.newton import gauss_newton, gauss_newton_peak
from emberline.inference.peak import Map, Peak
from emberline.inference.staged import Look, StagedTarget
from emberline.inference.weights import effective_share, predicted
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.progress import Progress

# Standard deviations of the log-weights. Left unweighted, no mean is off by more sigmas than this.
NEGLIGIBLE = 0.1
POOR = 0.35  # measured on so few draws, this keeps the true spread under 0.5
_HOPELESS = 5.0  # at a Gaussian's draws, which overstate it; under this the posterior's own decide
_ROUGH = 0.5  # mean square of the error with no anchor, in units of the noise
LEAST_EFFECTIVE = 0.5  # share of the draws
_GLANCE = 32  # draws, which suffice if they show half of what is negligible
_PROBE = 96
_BATCH = 64  # exact spectra at once, at least
_BATCH_PIXELS = 5e6  # of them all; a wide band reads its tables anew for each batch
_FEWEST_KNOWN, _MOST_KNOWN = 180, 1000  # weights, from which the others are predicted
_MOST_REFINEMENTS = 6
_MOST_PASSES = 5
_MOST_RIVALS = 3


class Correction:
    """Changes the target's anchor and step.

    Attributes:
        spectra: How many exact ones it has asked for.
        spread: The standard deviation of the log-weights, as last measured. NaN after any change.
    """

    def __init__(self, target: StagedTarget, seed: int, side_by_side: Map, report: Progress) -> None:
        self.target, self._seed, self._side_by_side, self._report = target, seed, side_by_side, report
        self.spectra, self.spread, self._refinements = 0, np.nan, 0

    @property
    def is_needed(self) -> bool:
        return not self.target.problem.is_exact

    @property
    def probe_size(self) -> int:
        """How many draws `review` should have."""
        return max(_PROBE, 3 * (len(self.target.anchor.gain) + 1))

    def is_rough(self, peak: Peak) -> bool:
        """Whether the model that a search found this peak with errs by about as much as the data do.

        Such a search prefers weak lines, which are sampled better, and no anchor leads back from there.
        """
        if not self.is_needed or self._refinements >= _MOST_REFINEMENTS:
            return False
        self._report("Comparing with the exact model", 0, None)
        looks = self._look(np.array([peak.position, *self._around(peak)]))
        coarse, exact = looks[0].anchored, self._exact(looks)[0]
        before, after = (self.target.given(each, peak.position)[2] for each in (coarse, exact))
        return bool(np.mean((after - before) * (exact - coarse)) > _ROUGH)

    def _around(self, peak: Peak) -> Floats:
        """Positions that tell the exact model at once how far its tables must reach."""
        white = 2 * np.random.default_rng([self._seed, 7]).standard_normal((4, self.target.size))
        return self._allowed(peak.position + np.r_[white, -white] @ peak.scale.T, peak)

    def settle(
        self, peaks: list[Peak], prior_spread: Floats, most: float = _HOPELESS
    ) -> tuple[list[Peak], Frame]:
        """The exact model's peaks, from the coarse one's, and a frame. It anchors at the heaviest.

        The step is halved while the spread at a Gaussian's draws is over `most`.
        """
        self._report("Anchoring the coarse model", 0, None)
        peaks = self._weigh_rivals(peaks, prior_spread)
        peak, random = peaks[0], np.random.default_rng([self._seed, 3])
        for _ in range(_MOST_PASSES):
            frame = first_frame(self.target, peak, self._side_by_side)
            if not self.is_needed:
                break
            # Opposite pairs keep curvature out of the slopes, and strata reach each parameter's tails.
            pairs = max(int(np.count_nonzero(self.target.blocks[0])), len(self.target.anchor.gain)) + 4
            levels = stats.qmc.LatinHypercube(self.target.size, scramble=False, seed=random).random(pairs)
            white = stats.halfnorm.ppf(levels) * random.choice([-1, 1], levels.shape)
            design = frame.stretch(frame.centre + np.concatenate([white, -white]) @ frame.scale.T)[0]
            design = self._allowed(design, peak)
            looks = self._look(design)
            self._anchor(design, looks, self._exact(looks), at=peak.position, most=most)
            old, peak = peak, self.follow(peak, prior_spread)
            if old.distance(peak.position) < 3:
                moved = np.where(frame.is_stretched, 0, peak.position - old.position)
                frame = frame._replace(centre=frame.centre + moved)
                break
        return [peak, *peaks[1:]], frame

    def _weigh_rivals(self, peaks: list[Peak], prior_spread: Floats) -> list[Peak]:
        """Each peak that may matter, under an anchor of its own. The heaviest's stays."""
        found = [self._centre(peaks[0], prior_spread)]
        doubt = 2 * abs(found[0][0].log_mass - peaks[0].log_mass) + 3 - np.log(LEAST_SHARE)
        for rival in peaks[1 : 1 + _MOST_RIVALS]:
            if rival.log_mass > peaks[0].log_mass - doubt:
                new = self._centre(rival, prior_spread)
                if all(peak.distance(new[0].position) > 1 for peak, _ in found):
                    found.append(new)
        found.sort(key=lambda each: -each[0].log_mass)
        self.target.anchor_to(found[0][1])
        least, lowest = found[0][0].log_mass + np.log(LEAST_SHARE), min(peak.energy for peak, _ in found)
        return [peak for peak, _ in found if peak.log_mass >= least or peak.energy == lowest]

    def _centre(self, peak: Peak, prior_spread: Floats) -> tuple[Peak, Anchor]:
        """Anchor in value alone, and follow the peak until it stays."""
        for _ in range(_MOST_PASSES):
            looks = self._look(peak.position[None])
            ratios = self._ratios(looks, self._exact(looks))
            self.target.anchor_to(Anchor.constant(ratios[0], len(looks[0].features)))
            old, peak = peak, self.follow(peak, prior_spread)
            if old.distance(peak.position) < 3:
                break
        return peak, self.target.anchor

    def follow(self, peak: Peak, prior_spread: Floats) -> Peak:
        energy, position = gauss_newton(self.target, peak.position, prior_spread)
        if peak.distance(position) < 3:
            return Peak(position, peak.scale, energy)
        return gauss_newton_peak(self.target, energy, position, prior_spread)

    def _allowed(self, positions: Floats, peak: Peak) -> Floats:
        """Each position, drawn in towards the peak until its energy is finite."""

        def inside(position: Floats) -> Floats:
            for _ in range(30):
                if np.isfinite(self.target(position)[0]):
                    return position
                position = (position + peak.position) / 2
            return peak.position

        return np.array(list(self._side_by_side(inside, positions)))

    def typical(self, positions: Floats, peak: Peak) -> Floats:
        """Draws for `review` from those of a Gaussian, without the ones that fall far off a curved ridge."""
        positions = positions[: 3 * self.probe_size]
        rises = np.array([energy for energy, _ in self._side_by_side(self.target, positions)]) - peak.energy
        highest = max(2 * self.target.size + 5, np.sort(rises)[self.probe_size - 1])
        return positions[np.isfinite(rises) & (rises <= highest)][: self.probe_size]

    def review(self, positions: Floats, tolerated: float) -> Floats | None:
        """Measure the spread at these draws of the posterior, and if it is not `tolerated` try to do better.

        It gives their log-weights, with NaN for those that were spared; or None if the target has changed.
        """
        self._report("Comparing with the exact model", 0, None)
        order = np.random.default_rng([self._seed, 4]).permutation(len(positions))
        log_weights = np.full(len(positions), np.nan)
        looks: list[Look] = []
        exact: list[Floats] = []
        for part, enough in ((order[:_GLANCE], NEGLIGIBLE / 2), (order[_GLANCE:], NEGLIGIBLE)):
            if len(part):
                new = self._look(positions[part])
                spectra = self._exact(new)
                log_weights[part] = self._gains([each.anchored for each in new], spectra, positions[part])
                looks, exact = looks + new, [*exact, *spectra]
            self.spread = float(np.nanstd(log_weights))
            if self.spread < enough:
                return log_weights
        if self.spread > tolerated and self._anchor(
            positions[order], looks, np.array(exact), to_beat=0.8 * self.spread
        ):
            return None
        return log_weights

    def _anchor(
        self,
        positions: Floats,
        looks: list[Look],
        exact: Floats,
        at: Floats | None = None,
        to_beat: float = np.inf,
        most: float = POOR,
    ) -> bool:
        """Anchor in slope too, halving the step while the spread at unseen draws is poor.

        Positions that may lie off a curved ridge are judged by their errors `at` its peak.
        """
        while True:
            ratios = self._ratios(looks, exact)
            anchor, errors = Anchor.fit(np.array([each.features for each in looks]), ratios)
            truths, places = exact, positions
            if at is not None:
                truths = np.broadcast_to(self.target.look(at).anchored, exact.shape)
                places = np.broadcast_to(at, positions.shape)
            spread = np.std(self._gains(truths * (1 - errors / (1 + ratios)), truths, places))
            is_poor = self.spread > POOR and spread > to_beat
            if (spread <= most and not is_poor) or self._refinements >= _MOST_REFINEMENTS:
                break
            self.refine()
            if not self.is_needed:
                return True
            looks, to_beat = self._look(positions), np.inf
        if spread < to_beat:
            self.target.anchor_to(anchor)
            self.spread = np.nan
        return bool(spread < to_beat)

    def refine(self) -> None:
        self._report("Refining the coarse model", 0, None)
        self.target.refine()
        self.target.compile_the_rest()
        self.spread, self._refinements = np.nan, self._refinements + 1

    def weigh(self, positions: Floats, log_weights: Floats, keep: Callable[[Floats], None]) -> Floats:
        """The log-weight of every draw, given those that are not NaN.

        More are measured, and all so far handed to `keep`, until they predict the rest well enough.
        """
        distinct, which = np.unique(positions, axis=0, return_inverse=True)
        found = np.full(len(distinct), np.nan)
        np.fmax.at(found, which, log_weights)
        order = np.random.default_rng([self._seed, 8]).permutation(len(distinct))
        most = max(_BATCH, int(_BATCH_PIXELS / len(self.target.anchor.offset)))
        while len(left := order[np.isnan(found[order])]):
            known = len(found) - len(left)
            if _FEWEST_KNOWN <= known <= _MOST_KNOWN:
                guess, error = predicted(distinct[:, self.target.blocks[0]], found)
                if error < NEGLIGIBLE:
                    return guess[which]
            self._report("Weighing the draws by the exact model", known, len(found))
            part = left[: min(max(known, _BATCH), most)]
            looks = self._look(distinct[part])
            found[part] = self._gains([each.anchored for each in looks], self._exact(looks), distinct[part])
            keep(found[which])
        return found[which]

    def record(self, log_weights: Floats, is_reweighted: bool) -> dict[str, Any]:
        """For `Posterior._correction`."""
        known = log_weights[~np.isnan(log_weights)] if self.is_needed else np.zeros(1)
        return {
            "step": float(self.target.problem.step),
            "spread": float(known.std()),
            "effective_share": effective_share(known),
            "exact_spectra": self.spectra,
            "is_reweighted": is_reweighted,
        }

    def problems(self, log_weights: Floats) -> list[str]:
        record = self.record(log_weights, is_reweighted=False)
        if record["effective_share"] >= LEAST_EFFECTIVE:
            return []
        return [
            f"The coarse model is too far from the exact one even at a step of {record['step']:.3g} km/s: "
            f"only {record['effective_share']:.0%} of the draws count. Set sampler.coarse = false."
        ]

    def _look(self, positions: Floats) -> list[Look]:
        return list(self._side_by_side(self.target.look, positions))

    def _exact(self, looks: list[Look]) -> Floats:
        self.spectra += len(looks)
        spectra = np.asarray(self.target.problem.exact([each.values for each in looks]), np.float64)
        if not np.isfinite(spectra).all():
            raise EmberlineError(
                "The exact model is not finite at a point where the coarse one is. "
                "Set sampler.coarse = false to sample the exact model itself."
            )
        return spectra

    @staticmethod
    def _ratios(looks: list[Look], exact: Floats) -> Floats:
        coarse = np.array([each.pixels for each in looks])
        return np.divide(exact - coarse, coarse, out=np.zeros_like(coarse), where=coarse != 0)

    def _gains(self, pixels: Any, exact: Floats, positions: Floats) -> Floats:
        rows = zip(pixels, exact, positions, strict=True)
        return np.array(list(self._side_by_side(lambda row: self.target.gain(*row), rows)))
