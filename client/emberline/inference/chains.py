"""Run chains side by side, in rounds, until their draws have converged."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emberline.inference.adaptation import fit_frame
from emberline.inference.correction import LEAST_EFFECTIVE, NEGLIGIBLE, POOR
from emberline.inference.evidence import Drawn
from emberline.inference.modes import are_covered, describe
from emberline.inference.nuts import ROUND, Draw, Pace, stack
from emberline.inference.posterior import MAX_DIVERGENT_SHARE, Posterior, diagnose, shortfalls
from emberline.inference.start import Start
from emberline.inference.weights import effective_share, resample
from emberline_core.grid import Floats

_FEWEST_DRAWS = 100  # of each chain, before diagnostics are believed
_HIGHEST_ACCEPTANCE = 0.98
_LONG_TRAJECTORY = 30  # gradients a draw
_LONGEST_WARMUP = 2.5  # times the warm-up asked for
_WIDEST = 3.0  # standard deviation in the frame, beyond which NUTS sets the trajectories' lengths
_SLUGGISH = 0.08  # effective draws for each one taken, below which it does too
_ESCAPE = 2.0  # a draw this far below every known peak's energy has found a better one
_MOST_ESCAPES = 3  # a funnel has no bottom
_MOST_REVIEWS = 4


class Chains:
    """A run in progress. Whatever decides its course is in `run`, so that a checkpoint holds it."""

    def __init__(self, start: Start, checkpoint: Path | None) -> None:
        self._start, self._checkpoint = start, checkpoint
        self._target, self._settings, self._correction = start.target, start.settings, start.correction
        self._rounds: dict[bytes, dict[str, Floats]] = {}
        self.run = (
            start.resume(checkpoint) if checkpoint and checkpoint.exists() else start.begin(start.peaks())
        )

    def finish(self) -> Posterior:
        while True:
            self._shorten_steps_if_diverging()
            self._review()
            if self._is_finished():
                return self._posterior()
            self._advance()
            energy, position = _best(self.run.since(max(self.run.length - ROUND, 0)))
            if (
                energy < min(each.energy for each in self.run.peaks) - _ESCAPE
                and self.run.escapes < _MOST_ESCAPES
            ):
                self.run.escapes += 1
                self.run = self._start.reconsider(self.run, partial(self._start.search.onward, [position]))
            self._save()

    @property
    def drawn(self) -> Drawn:
        """What a finished run leaves for the evidence."""
        run, draws = self.run, self._draws
        weights = run.log_weights if np.isnan(self._log_weights).all() else self._log_weights
        return Drawn(
            self._target,
            run.frame,
            draws,
            weights if self._start.is_coarse else None,
            self._corrected({"kept": draws.position})["kept"],
        )

    @property
    def _count(self) -> int:
        """The draws of each chain that are kept."""
        return min(self.run.length - self.run.warmup, self._settings.max_draws)

    @property
    def _draws(self) -> Draw:
        return Draw(*(field[:, : self._count] for field in self.run.since(self.run.warmup)))

    @property
    def _log_weights(self) -> Floats:
        """A view of the kept draws'."""
        return self.run.log_weights[:, 1 + self.run.warmup :][:, : self._count]

    @property
    def _is_reweighted(self) -> bool:
        return bool(
            self._correction and self._correction.is_needed and not self._correction.spread < NEGLIGIBLE
        )

    def _save(self) -> None:
        run = self.run
        run.optimiser_gradients = self._target.evaluations
        if correction := self._correction:
            run.anchor, run.step = correction.target.anchor, correction.target.problem.step
            run.spread, run.exact_spectra = correction.spread, correction.spectra
        if self._checkpoint:
            run.save(self._checkpoint)

    def _advance(self) -> None:
        """One round of every chain. During warm-up the chains pool what they have learned after it."""
        run, start = self.run, self._start
        warming = run.length < run.warmup
        iterations = range(run.length, run.length + ROUND - run.length % ROUND)
        pace = Pace(run.step_size, run.width, run.acceptance * warming)
        new = start.nuts.advance(run.history.position[:, -1], run.frame, pace, iterations, start.side_by_side)
        self._target.count(self._settings.chains)
        run.history = stack([run.history, new], axis=1, join=np.concatenate)
        run.log_weights = np.hstack([run.log_weights, np.full(new.energy.shape, np.nan)])
        if not warming:
            return
        run.step_size = float(np.exp(np.log(new.step_size[:, len(iterations) // 3 :]).mean()))
        if run.length < run.warmup:  # the last round tunes the step size alone
            recent = run.since(max(run.length - ROUND, 0) // 4)
            positions, gradients = (
                each.reshape(-1, self._target.size).astype(float)
                for each in (recent.position, recent.gradient)
            )
            run.frame, width = fit_frame(
                run.frame, positions, gradients, run.prior_spread, self._target, are_draws=True
            )
            # NUTS is dear in a poor frame, so it is left until no better one is to come.
            is_last = run.length + ROUND >= run.warmup
            run.width = 0.0 if is_last and width > _WIDEST else float(np.clip(width, 1, _WIDEST))
        elif new.n_steps.mean() > _LONG_TRAJECTORY and run.warmup < _LONGEST_WARMUP * self._settings.warmup:
            run.warmup += 3 * ROUND  # the frame is still poor, and more draws improve it

    def _shorten_steps_if_diverging(self) -> None:
        run, count = self.run, self._count
        if (
            run.acceptance < _HIGHEST_ACCEPTANCE
            and 0 < count < self._settings.max_draws
            and count % ROUND == 0
        ):
            diverging = self._draws.diverging
            if diverging.sum() >= 3 and diverging.mean() >= MAX_DIVERGENT_SHARE:
                # Count the draws so far as warm-up, and go on with shorter steps.
                run.acceptance, run.warmup = 1 - (1 - run.acceptance) / 2, run.length + 2 * ROUND

    def _review(self, tolerated: float | None = None) -> bool:
        """Hold the first draws under each anchor against the exact model. True if that changed the model."""
        run, correction = self.run, self._correction
        if not correction or not correction.is_needed:
            return False
        size, spread, weights = correction.probe_size, correction.spread, self._log_weights
        if self._count <= 0 or weights.size < size or (tolerated is None and not np.isnan(spread)):
            return False
        picks = np.unravel_index(np.linspace(0, weights.size - 1, size).astype(int), weights.shape)
        if tolerated is None:
            tolerated = POOR if run.reviews else NEGLIGIBLE
        else:  # where the weights are worst, the anchor has most to learn
            worst = np.argsort(-np.abs(weights - np.nanmedian(weights)), axis=None)[: size // 4]
            picks = np.unravel_index(
                np.union1d(np.ravel_multi_index(picks, weights.shape), worst), weights.shape
            )
        problem = correction.target.problem
        may_change = run.reviews < _MOST_REVIEWS and self._count < self._settings.max_draws
        found = correction.review(
            self._draws.position[picks].astype(float), tolerated if may_change else np.inf
        )
        if found is None:
            run.reviews, run.log_weights[:] = run.reviews + 1, np.nan
            run.peaks[0] = correction.follow(run.peaks[0], run.prior_spread)
            run.warmup = run.length + 2 * ROUND * (correction.target.problem is not problem)
            self._advance()
        else:
            weights[picks] = found
        self._save()
        return found is None

    def _weighed(self) -> Floats:
        """The (chain, draw) log-weight of every kept draw. The run holds only those that were measured."""
        assert self._correction
        known, positions = self._log_weights, self._draws.position.reshape(-1, self._target.size)

        def keep(found: Floats) -> None:
            known[:] = found.reshape(known.shape)
            self._save()

        return self._correction.weigh(positions.astype(float), known.ravel(), keep).reshape(known.shape)

    def _samples(self) -> dict[str, Floats]:
        """The parameters of the kept draws, each worked out once."""
        rounds = []
        for start in range(self.run.warmup, self.run.warmup + self._count, ROUND):
            positions = self.run.since(start).position[:, :ROUND]
            if (key := positions.tobytes()) not in self._rounds:
                self._rounds[key] = self._target.parameters(positions)
            rounds.append(self._rounds[key])
        return {name: np.hstack([each[name] for each in rounds])[:, : self._count] for name in rounds[0]}

    def _corrected(self, arrays: dict[str, Any]) -> dict[str, Any]:
        if not self._is_reweighted:
            return arrays
        picks = resample(self._weighed(), self._settings.seed)
        return {name: values[np.arange(len(picks))[:, None], picks] for name, values in arrays.items()}

    def _is_finished(self) -> bool:
        run, settings, count = self.run, self._settings, self._count
        if count <= 0:
            self._start.report("Warming up", run.length, run.warmup)
            return False
        if count >= settings.max_draws:
            return True
        samples = self._samples()
        found = diagnose(samples)
        reached = np.nan_to_num(min((each["ess_bulk"] for each in found.values()), default=0))
        self._start.report("Sampling to the effective sample size", min(reached, settings.ess), settings.ess)
        if count < _FEWEST_DRAWS or count % ROUND:
            return False
        if count >= 2 * _FEWEST_DRAWS and reached < _SLUGGISH * count * settings.chains:
            run.width = 0.0
        if shortfalls(found, settings.ess):
            return False
        if not self._is_reweighted:
            return True
        samples = self._corrected(samples)
        if effective_share(self._weighed()) < LEAST_EFFECTIVE and self._review(tolerated=0.0):
            return False
        return not shortfalls(diagnose(samples), settings.ess)

    def _posterior(self) -> Posterior:
        target, draws, samples = self._target, self._draws, self._corrected(self._samples())
        # In many dimensions a chain can move to a better mode with no draw as high as the old peak.
        peaks = self._start.search.onward([_best(draws)[1]], self.run.peaks)
        problems = shortfalls(diagnose(samples), self._settings.ess)
        cloud = draws.position.reshape(-1, target.size), draws.potential_energy.ravel()
        if peaks[1:] and (problems or not are_covered(peaks, *cloud)):
            problems.append(describe(target, peaks))
        sampled = [peak for peak in peaks if are_covered([peak], *cloud)] or peaks[:1]
        _, optimum = min(
            [*((p.energy, p.position) for p in sampled), _best(draws)], key=lambda point: point[0]
        )
        if draws.diverging.mean() >= MAX_DIVERGENT_SHARE:
            problems.append(
                f"{draws.diverging.mean():.1%} of the draws diverged, so part of the posterior may be "
                "missed. Look for a parameter that runs into the edge of a table or the grid, or narrow a "
                "vague prior."
            )
        names = ("diverging", "n_steps", "step_size", "acceptance_rate", "energy")
        log_density = (self._weighed() if self._is_reweighted else 0) - draws.potential_energy
        posterior = Posterior(
            samples=samples,
            sample_stats={name: getattr(draws, name) for name in names}
            | self._corrected({"lp": log_density}),
            gradient_evaluations=target.evaluations + int(self.run.history.n_steps.sum()),
            problems=problems,
            optimum=target.parameters(optimum),
        )
        if self._correction:
            known = self.run.log_weights if np.isnan(self._log_weights).all() else self._log_weights
            posterior._correction.update(self._correction.record(known, self._is_reweighted))
            problems += self._correction.problems(known)
        return posterior


def _best(draws: Draw) -> tuple[float, Floats]:
    """The lowest energy among (chain, draw) states, and its position."""
    where = np.unravel_index(draws.potential_energy.argmin(), draws.potential_energy.shape)
    return float(draws.potential_energy[where]), draws.position[where].astype(np.float64)
