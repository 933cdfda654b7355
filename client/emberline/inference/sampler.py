"""The ways in: `sample` and `laplace`, for a NumPyro model or for a staged problem."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  loaded now, so that the limit on BLAS threads reaches it
from threadpoolctl import threadpool_limits

from emberline.inference.chains import Chains
from emberline.inference.correction import POOR
from emberline.inference.evidence import Drawn
from emberline.inference.gaussian import draws_near
from emberline.inference.modes import are_covered, describe
from emberline.inference.options import SamplerOptions
from emberline.inference.peak import Map
from emberline.inference.posterior import Posterior
from emberline.inference.staged import Staged, StagedTarget, Values
from emberline.inference.start import Start
from emberline.inference.target import Target, same_precision
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.machine import cores
from emberline_core.progress import Progress, silent

_MOST_TRIES = 3  # of `laplace`, with a better anchor each time


@contextmanager
def threads(count: int) -> Iterator[Map]:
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
    """Sample a NumPyro model with Hamiltonian chains, starting from its heaviest mode in a whitened frame.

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
    return _sample(lambda: Target(model), progress or silent, checkpoint, SamplerOptions.checked(**options))


def sample_staged(
    problem: Staged,
    *,
    progress: Progress | None = None,
    checkpoint: str | Path | None = None,
    near: Sequence[Values] = (),
    keep: Callable[[Drawn], None] | None = None,
    **options: Any,
) -> Posterior:
    """As `sample`. The chains move in the anchored model, and the draws are the exact model's.

    The search also starts from the values in `near`. `keep` is handed what the evidence needs.
    """
    settings = SamplerOptions.checked(**options)
    return _sample(lambda: StagedTarget(problem), progress or silent, checkpoint, settings, near, keep)


def _sample(
    trace: Callable[[], Target],
    report: Progress,
    checkpoint: str | Path | None,
    settings: SamplerOptions,
    near: Sequence[Values] = (),
    keep: Callable[[Drawn], None] | None = None,
) -> Posterior:
    report("Compiling", 0, None)
    with threads(settings.chains) as side_by_side:
        start = Start(trace(), settings, side_by_side, report, near=near)
        posterior = (chains := Chains(start, Path(checkpoint) if checkpoint else None)).finish()
        if keep:
            keep(chains.drawn)
    if posterior.problems:
        message = "The fit has NOT converged. " + " ".join(posterior.problems)
        warnings.warn(message, EmberlineWarning, stacklevel=3)
    return posterior


def laplace(model: Callable[[], Any], *, seed: int = 0, starts: int = 4) -> Posterior:
    """The posterior's peak, and 1000 draws from the Gaussian that matches its curvature there.

    It takes seconds. The Gaussian is in NumPyro's unconstrained space, so draws respect the priors' bounds.
    They are resampled to follow the real density where that can be done. Where it cannot, `problems` names
    each parameter whose interval is far off. It also names any other mode.
    """
    _check_model(model)
    return _laplace(lambda: Target(model), silent, SamplerOptions.checked(seed=seed, starts=starts))


def laplace_staged(
    problem: Staged, *, progress: Progress | None = None, near: Sequence[Values] = (), **options: Any
) -> Posterior:
    """As `laplace`, of the anchored model, whose error is measured. It uses two options: seed and starts."""
    return _laplace(
        lambda: StagedTarget(problem), progress or silent, SamplerOptions.checked(**options), near
    )


def _laplace(
    trace: Callable[[], Target], report: Progress, settings: SamplerOptions, near: Sequence[Values] = ()
) -> Posterior:
    report("Compiling", 0, None)
    with threads(settings.starts) as side_by_side:
        start = Start(trace(), settings, side_by_side, report, with_chains=False, near=near)
        target, correction, peaks = start.target, start.correction, start.peaks()
        if correction:
            peaks, _ = correction.settle(peaks, start.search.spread, POOR)
        for tries in range(1, _MOST_TRIES + 1):
            positions, problems = draws_near(target, peaks[0], settings.seed, side_by_side)
            log_weights: Any = np.zeros(1)
            if not correction or not correction.is_needed:
                break
            probe = correction.typical(positions, peaks[0])
            if (log_weights := correction.review(probe, POOR if tries < _MOST_TRIES else np.inf)) is not None:
                break
            peaks[0] = correction.follow(peaks[0], start.search.spread)
    if peaks[1:] and not are_covered(peaks, positions, np.array([peaks[0].energy])):
        problems.append(describe(target, peaks))
    samples, optimum = target.parameters(positions[None]), target.parameters(peaks[0].position)
    posterior = Posterior(samples, {}, target.evaluations, problems, optimum)
    if correction:
        posterior._correction.update(correction.record(log_weights, is_reweighted=False))
        problems += correction.problems(log_weights)
    return posterior
