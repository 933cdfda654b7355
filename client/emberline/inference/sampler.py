"""Run chains side by side, in rounds, until their draws have converged."""

import inspect
import json
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  loaded now, so that the limit on BLAS threads reaches it
from threadpoolctl import threadpool_limits

from emberline.inference.frame import Frame, fit_frame
from emberline.inference.gaussian import draws_near
from emberline.inference.modes import are_covered, describe
from emberline.inference.nuts import Draw, Nuts, stack
from emberline.inference.options import SamplerOptions
from emberline.inference.peak import Map, Peak
from emberline.inference.posterior import MAX_DIVERGENT_SHARE, Posterior, diagnose, shortfalls
from emberline.inference.run import Run
from emberline.inference.search import Search
from emberline.inference.target import Target, same_precision
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats
from emberline_core.machine import cores
from emberline_core.progress import Progress, silent

_ROUND = 25  # draws of each chain between looks at them all
_FEWEST_DRAWS = 100  # of each chain, before diagnostics are believed
_HIGHEST_ACCEPTANCE = 0.98
_LONG_TRAJECTORY = 30  # gradients a draw
_LONGEST_WARMUP = 2.5  # times the warm-up asked for
_ESCAPE = 2.0  # a draw this far below every known peak's energy has found a better one
_DRIFT = 1.0  # in energy: a checkpoint of format 1 is from a release whose numerics differed a little
_MOST_ESCAPES = 3  # a funnel has no bottom


@contextmanager
def _threads(count: int) -> Iterator[Map]:
    """Chains gain more from a core each than small matrices do from BLAS's threads."""
    pool = ThreadPoolExecutor(min(count, cores()))
    try:
        with threadpool_limits(1, "blas"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*line search", RuntimeWarning)  # `descend` deals with those
            yield lambda function, items: pool.map(same_precision(function), items)
    finally:
        pool.shutdown(cancel_futures=True)


def _check_model(model: Callable[[], Any]) -> None:
    try:
        inspect.signature(model).bind()
    except TypeError as error:
        raise EmberlineError(
            f"The model cannot be called ({error}). Bind its arguments with functools.partial."
        ) from None


def sample(
    model: Callable[[], Any],
    *,
    progress: Progress | None = None,
    checkpoint: str | Path | None = None,
    **options: Any,
) -> Posterior:
    """Sample a NumPyro model with NUTS, starting from its heaviest mode in a whitened frame.

    Sampling stops once every site has the effective sample size asked for and an R-hat under 1.01.
    If it has not converged by `max_draws`, or has left out a mode, it warns, and the result lists its
    `problems`.

    Args:
        model: A function of no arguments; bind any with `functools.partial`.
        progress: Called with (description, done, total) as the work goes on.
        checkpoint: A file kept up to date during the run. If it exists, the run resumes from it and gives
            the draws that it would have given undisturbed.
        **options: `seed` (0), `chains` (4), `starts` of the optimiser (4), `warmup` draws of each chain
            (125), `ess` (400), `max_draws` of each chain (2500), and the `acceptance` rate to aim for
            (0.9), which rises by itself if draws diverge.
    """
    _check_model(model)
    settings, report = SamplerOptions.checked(**options), progress or silent
    report("Compiling", 0, None)
    target = Target(model)
    nuts, kept = Nuts(target, settings.seed), _Kept(target)
    target.evaluate = nuts.evaluate
    with _threads(settings.chains) as side_by_side:
        search = Search(target, settings.seed, side_by_side)
        if checkpoint and Path(checkpoint).exists():
            run = _resume(Path(checkpoint), target, settings)
        else:
            run = _begin(target, search.everywhere(settings.starts, report), search.spread, settings)
            run.optimiser_gradients = target.evaluations
        if not run.is_searched:
            run = _reconsider(run, target, settings, partial(search.everywhere, settings.starts, report))
        while True:
            _shorten_steps_if_diverging(run, settings)
            if _is_finished(run, kept, settings, report):
                break
            _advance(run, target, nuts, settings, side_by_side)
            energy, position = _best(run.history)
            if energy < min(peak.energy for peak in run.peaks) - _ESCAPE and run.escapes < _MOST_ESCAPES:
                run.escapes += 1
                run = _reconsider(run, target, settings, partial(search.onward, [position]))
            if checkpoint:
                run.save(Path(checkpoint))

        # In many dimensions a chain can move to a better mode with no draw as high as the old peak.
        draws, before = (
            Draw(*(each[:, : settings.max_draws] for each in run.since(run.warmup))),
            target.evaluations,
        )
        peaks = search.onward([_best(draws)[1]], run.peaks)
        gradients = run.optimiser_gradients + int(run.history.n_steps.sum()) + target.evaluations - before

    samples = {name: values[:, : settings.max_draws] for name, values in kept.of(run).items()}
    problems = shortfalls(diagnose(samples), settings.ess)
    cloud = draws.position.reshape(-1, target.size), draws.potential_energy.ravel()
    if peaks[1:] and (problems or not are_covered(peaks, *cloud)):
        problems.append(describe(target, peaks))
    sampled = [peak for peak in peaks if are_covered([peak], *cloud)] or peaks[:1]
    _, optimum = min([*((p.energy, p.position) for p in sampled), _best(draws)], key=lambda point: point[0])
    if draws.diverging.mean() >= MAX_DIVERGENT_SHARE:
        problems.append(
            f"{draws.diverging.mean():.1%} of the draws diverged, so part of the posterior may be missed. "
            "Look for a parameter that runs into the edge of a table or the grid, or narrow a vague prior."
        )
    if problems:
        warnings.warn("The fit has NOT converged. " + " ".join(problems), EmberlineWarning, stacklevel=2)
    names = ("diverging", "n_steps", "step_size", "acceptance_rate", "energy")
    return Posterior(
        samples=samples,
        sample_stats={name: getattr(draws, name) for name in names} | {"lp": -draws.potential_energy},
        gradient_evaluations=gradients,
        problems=problems,
        optimum=target.parameters(optimum),
    )


def laplace(model: Callable[[], Any], *, seed: int = 0, starts: int = 4) -> Posterior:
    """The posterior's peak, and 1000 draws from the Gaussian that matches its curvature there.

    It takes seconds. The Gaussian is in NumPyro's unconstrained space, so draws respect the priors' bounds.
    They are resampled to follow the real density where that can be done. Where it cannot, `problems` names
    each parameter whose interval is far off. It also names any other mode.
    """
    _check_model(model)
    settings, target = SamplerOptions.checked(seed=seed, starts=starts), Target(model)
    with _threads(settings.starts) as side_by_side:
        peaks = Search(target, settings.seed, side_by_side).everywhere(settings.starts, silent)
        positions, problems = draws_near(target, peaks[0], settings.seed, side_by_side)
    if peaks[1:] and not are_covered(peaks, positions, np.array([peaks[0].energy])):
        problems.append(describe(target, peaks))
    samples, optimum = target.parameters(positions[None]), target.parameters(peaks[0].position)
    return Posterior(samples, {}, target.evaluations, problems, optimum)


class _Kept:
    """The parameters of the draws after warm-up, each worked out once."""

    def __init__(self, target: Target) -> None:
        self._target, self._rounds = target, dict[bytes, dict[str, Floats]]()

    def of(self, run: Run) -> dict[str, Floats]:
        rounds = []
        for start in range(run.warmup, run.length, _ROUND):
            positions = run.since(start).position[:, :_ROUND]
            if (key := positions.tobytes()) not in self._rounds:
                self._rounds[key] = self._target.parameters(positions)
            rounds.append(self._rounds[key])
        return {name: np.concatenate([each[name] for each in rounds], axis=1) for name in rounds[0]}


def _best(draws: Draw) -> tuple[float, Floats]:
    """The lowest energy among (chain, draw) states, and its position."""
    where = np.unravel_index(draws.potential_energy.argmin(), draws.potential_energy.shape)
    return float(draws.potential_energy[where]), draws.position[where].astype(np.float64)


def _shaping(settings: SamplerOptions) -> str:
    return settings.model_dump_json(exclude={"ess", "max_draws"})


def _begin(target: Target, peaks: list[Peak], prior_spread: Floats, settings: SamplerOptions) -> Run:
    """Start each chain at its own draw from the Laplace approximation, drawn in if that is far too poor."""
    random, peak = np.random.default_rng([settings.seed, 2]), peaks[0]
    starts = []
    for _ in range(settings.chains):
        offset = peak.scale @ random.standard_normal(target.size)
        while (state := target(peak.position + offset))[0] > peak.energy + 2 * target.size + 5:
            offset /= 2
        starts.append(Draw(peak.position + offset, *state, 0.0, 0, 0.0, False, 0.0))
    return Run(
        settings=_shaping(settings),
        peaks=peaks,
        prior_spread=prior_spread,
        optimiser_gradients=0,
        frame=Frame.linear(peak.scale),
        step_size=0.5 * target.size**-0.25,
        acceptance=settings.acceptance,
        warmup=-(-settings.warmup // _ROUND) * _ROUND,
        history=Draw(*(field[:, None] for field in stack(starts))),
    )


def _reconsider(
    run: Run, target: Target, settings: SamplerOptions, search: Callable[[list[Peak]], list[Peak]]
) -> Run:
    """The run with the peaks that `search` adds to its own. If one of those is heavier, it starts afresh."""
    before, peaks = target.evaluations, search(run.peaks)
    if run.peaks[0].distance(peaks[0].position) > 1:
        spent = run.optimiser_gradients + int(run.history.n_steps.sum())
        run = replace(
            _begin(target, peaks, run.prior_spread, settings), optimiser_gradients=spent, escapes=run.escapes
        )
    run.optimiser_gradients += target.evaluations - before
    return replace(run, peaks=peaks, is_searched=True)


def _resume(checkpoint: Path, target: Target, settings: SamplerOptions) -> Run:
    run = Run.load(checkpoint)
    changed = [
        f"{name} = {value}"
        for name, value in json.loads(run.settings).items()
        if getattr(settings, name) != value
    ]
    if changed:
        raise EmberlineError(
            f"The checkpoint {checkpoint} was made with other sampler settings: {', '.join(changed)}. "
            "Only ess and max_draws can change on resuming. Restore the rest, or delete it to start afresh."
        )
    same = len(run.prior_spread) == target.size
    if same:
        energies, gradients = zip(*map(target, run.history.position[:, -1]), strict=True)
        allowed = 0.02 if run.is_searched else _DRIFT
        same = np.allclose(energies, run.history.potential_energy[:, -1], rtol=1e-6, atol=allowed)
    if not same:
        raise EmberlineError(
            f"The checkpoint {checkpoint} is from another model or other data. "
            "Restore those, or delete it to start afresh."
        )
    if not run.is_searched:
        run.history.potential_energy[:, -1], run.history.gradient[:, -1] = energies, gradients
        run.peaks = [peak._replace(energy=target(peak.position)[0]) for peak in run.peaks]
    return run


def _is_finished(run: Run, kept: _Kept, settings: SamplerOptions, report: Progress) -> bool:
    count = run.length - run.warmup
    if count <= 0:
        report("Warming up", run.length, run.warmup)
        return False
    if count >= settings.max_draws:
        return True
    found = diagnose(kept.of(run))
    reached = np.nan_to_num(min((each["ess_bulk"] for each in found.values()), default=0))
    report("Sampling to the effective sample size", min(reached, settings.ess), settings.ess)
    return count >= _FEWEST_DRAWS and count % _ROUND == 0 and not shortfalls(found, settings.ess)


def _advance(run: Run, target: Target, nuts: Nuts, settings: SamplerOptions, side_by_side: Map) -> None:
    """One round of every chain. During warm-up the chains pool what they have learned after it."""
    warming = run.length < run.warmup
    end = (
        run.length + _ROUND - (run.length - run.warmup) % _ROUND
    )  # max_draws may have cut the last one short
    iterations = range(run.length, min(end, run.warmup + settings.max_draws))

    def advance(chain: int) -> Draw:
        last = Draw(*(field[chain, -1] for field in run.history))._replace(step_size=run.step_size)
        return nuts.advance(last, run.frame, chain, iterations, run.acceptance if warming else None)

    new = stack(list(side_by_side(advance, range(settings.chains))))
    run.history = stack([run.history, new], axis=1, join=np.concatenate)
    if warming:
        run.step_size = float(np.exp(np.log(new.step_size[:, _ROUND // 3 :]).mean()))
        if run.length < run.warmup:  # the last round tunes the step size alone
            recent = run.since(run.length // 5).position
            run.frame = fit_frame(run.frame, recent, run.prior_spread, target.is_bounded)
        elif new.n_steps.mean() > _LONG_TRAJECTORY and run.warmup < _LONGEST_WARMUP * settings.warmup:
            run.warmup += 3 * _ROUND  # the frame is still poor, and more draws improve it


def _shorten_steps_if_diverging(run: Run, settings: SamplerOptions) -> None:
    count = run.length - run.warmup
    if run.acceptance < _HIGHEST_ACCEPTANCE and 0 < count < settings.max_draws and count % _ROUND == 0:
        diverging = run.since(run.warmup).diverging
        if diverging.sum() >= 3 and diverging.mean() >= MAX_DIVERGENT_SHARE:
            # Count the draws so far as warm-up, and go on with shorter steps.
            run.acceptance, run.warmup = 1 - (1 - run.acceptance) / 2, run.length + 2 * _ROUND
