"""All that comes before the first draw: compile, search, anchor, and place the chains or resume them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from emberline.inference.adaptation import scout
from emberline.inference.correction import Correction
from emberline.inference.marginal import first_frame
from emberline.inference.nuts import ROUND, Draw, Nuts, stack
from emberline.inference.options import SamplerOptions
from emberline.inference.peak import Map, Peak
from emberline.inference.run import Run
from emberline.inference.search import Search
from emberline.inference.staged import StagedTarget, Values
from emberline.inference.target import Target
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.progress import Progress

_DRIFT = 1.0  # in energy: a checkpoint of format 1 is from a release whose numerics differed a little
_COARSE_DOUBT = 100.0  # in energy, between two modes of a model that is not anchored yet


class Start:
    """The parts of a run, compiled.

    Attributes:
        correction: None unless the model is a coarse one.
    """

    def __init__(
        self,
        target: Target,
        settings: SamplerOptions,
        side_by_side: Map,
        report: Progress,
        with_chains: bool = True,
        near: Sequence[Values] = (),
    ) -> None:
        self.target, self.settings, self.side_by_side, self.report = target, settings, side_by_side, report
        self.correction = None
        if isinstance(target, StagedTarget) and not target.problem.is_exact:
            self.correction = Correction(target, settings.seed, side_by_side, report)
        if with_chains:
            self.nuts = Nuts(target, settings.seed)
            target.evaluate = self.nuts.evaluate
        # NumPyro's handlers are not for two threads, but the gradient is traced already.
        gradient = side_by_side(target, [np.zeros(target.size)])
        self.search = Search(target, settings.seed, side_by_side)
        target.compile_the_rest()
        self._near = [target.vector(each) for each in near]
        list(gradient)

    @property
    def is_coarse(self) -> bool:
        return self.correction is not None and self.correction.is_needed

    def peaks(self, known: Sequence[Peak] = ()) -> list[Peak]:
        """While the model is too rough to search with, its step is halved and the search starts again."""
        while True:
            self.search.doubt = _COARSE_DOUBT * self.is_coarse
            peaks = self.search.everywhere(self.settings.starts, self.report, known, self._near)
            self.search.doubt = 0.0
            if not (self.correction and self.correction.is_rough(peaks[0])):
                return peaks
            self.correction.refine()
            known = ()

    def begin(self, peaks: list[Peak]) -> Run:
        """Start each chain at its own draw from the first frame, drawn in if that is far too poor."""
        target, settings = self.target, self.settings
        if self.correction and self.is_coarse:
            peaks, frame = self.correction.settle(peaks, self.search.spread)
        else:
            frame = first_frame(target, peaks[0], self.side_by_side)
        frame = scout(frame, target, self.search.spread, settings.seed, self.side_by_side)
        random, starts = np.random.default_rng([settings.seed, 2]), []
        for _ in range(settings.chains):
            position = frame.placed(random.standard_normal((1, target.size)))[0][0]
            while not self._is_plausible((state := target(position))[0], peaks[0]):
                position = peaks[0].position + (position - peaks[0].position) / 2
            starts.append(Draw(position, *state, 0.0, 0, 0.0, False, 0.0))
        return Run(
            settings=settings.model_dump_json(exclude={"ess", "max_draws"}),
            peaks=peaks,
            prior_spread=self.search.spread,
            optimiser_gradients=0,
            frame=frame,
            step_size=0.6 * target.size**-0.25,
            acceptance=settings.acceptance,
            warmup=-(-settings.warmup // ROUND) * ROUND,
            history=Draw(*(field[:, None] for field in stack(starts))),
            log_weights=np.full((settings.chains, 1), np.nan),
        )

    def _is_plausible(self, energy: float, peak: Peak) -> bool:
        return energy <= peak.energy + 2 * self.target.size + 5

    def reconsider(self, run: Run, search: Callable[[list[Peak]], list[Peak]]) -> Run:
        """The run with the peaks that `search` adds to its own. If one is heavier, it starts afresh."""
        peaks = search(run.peaks)
        if run.peaks[0].distance(peaks[0].position) <= 1:
            return replace(run, peaks=peaks, is_searched=True)
        self.target.count(int(run.history.n_steps.sum()))
        return replace(self.begin(peaks), escapes=run.escapes)

    def resume(self, checkpoint: Path) -> Run:
        run, target = Run.load(checkpoint), self.target
        changed = [
            f"{name} = {value}"
            for name, value in json.loads(run.settings).items()
            if getattr(self.settings, name) != value
        ]
        if changed:
            raise EmberlineError(
                f"The checkpoint {checkpoint} was made with other sampler settings: {', '.join(changed)}. "
                "Only ess and max_draws can change on resuming. Restore the rest, or delete it to start "
                "afresh."
            )
        another = EmberlineError(
            f"The checkpoint {checkpoint} is from another model or other data. "
            "Restore those, or delete it to start afresh."
        )
        if len(run.prior_spread) != target.size or (run.is_searched and not self._restore_anchor(run)):
            raise another
        energies, gradients = self._last_states(run)
        allowed = 0.02 if run.is_searched else _DRIFT
        same = np.allclose(energies, run.history.potential_energy[:, -1], rtol=1e-6, atol=allowed)
        target.evaluations = run.optimiser_gradients
        if not run.is_searched and isinstance(target, StagedTarget) and (self.is_coarse or not same):
            return self._inherit(run)
        if not same:
            raise another
        if run.is_searched:
            return run
        run.history.potential_energy[:, -1], run.history.gradient[:, -1] = energies, gradients
        run.peaks = [peak._replace(energy=target(peak.position)[0]) for peak in run.peaks]
        return self.reconsider(run, self.peaks)

    def _last_states(self, run: Run) -> tuple[Floats, Floats]:
        energies, gradients = zip(*map(self.target, run.history.position[:, -1]), strict=True)
        return np.array(energies), np.array(gradients)

    def _restore_anchor(self, run: Run) -> bool:
        """Whether the model could be brought to the run's step and anchor."""
        if not (correction := self.correction):
            return run.anchor is None
        while correction.is_needed and correction.target.problem.step > 1.01 * run.step:
            correction.refine()
        correction.spectra, correction.spread = run.exact_spectra, run.spread
        if (anchor := correction.target.anchor) is None or run.anchor is None:
            return anchor is None and run.anchor is None
        if run.anchor.slopes.shape != anchor.slopes.shape:
            return False
        correction.target.anchor_to(run.anchor)
        return True

    def _inherit(self, old: Run) -> Run:
        """A new run, since the old draws are of another model. It takes what it can of the old warm-up."""
        self.target.count(int(old.history.n_steps.sum()))
        run = self.begin(self.peaks())
        energies, gradients = self._last_states(old)
        if old.length >= old.warmup and self._is_plausible(energies.max(), run.peaks[0]):
            for field, last in zip(
                run.history, (old.history.position[:, -1], energies, gradients), strict=False
            ):
                field[:, 0] = last
            run.frame, run.step_size, run.warmup = old.frame, old.step_size, min(run.warmup, 3 * ROUND)
        return run
