"""Run a fit from its config to its result."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from emberline.config.loading import load_config
from emberline.config.schema import Config
from emberline.files import user_path
from emberline.fit.exact import Exact
from emberline.fit.public import Fit, site_shapes
from emberline.fit.retrieval import Retrieval
from emberline.fit.stage import Stage
from emberline.fit.without import without as left_out
from emberline.inference.evidence import Drawn
from emberline.inference.sampler import laplace_staged, sample_staged
from emberline.progress import shown
from emberline.results import checks, diagnostics, sequences
from emberline.results.bolometric import bolometric
from emberline.results.evidence import evidence, pointwise
from emberline.results.limits import limits
from emberline.results.result import SUMMARY, Result, check_output, load_result
from emberline.results.summary import summarise
from emberline.service.connection import Service
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.progress import Progress, silent
from emberline_core.requests import digest

_UNCHECKED = "The run stopped before its checks. The same command finishes it."


def retrieve(
    config: str | Path | Mapping[str, Any] | Fit | Result,
    out: str | Path | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    quick: bool = False,
    overwrite: bool = False,
    progress: bool | Progress = False,
    without: str | Sequence[str] = (),
) -> Result:
    """Fit a spectrum and check the fit. Whatever makes the result doubtful is also given as a warning.

    Args:
        config: The path of a TOML file, its tables as a dict, or a `Fit`. Or a result or its folder, to
            take the config from it and to start from its best fit.
        out: A folder for the draws, the summary and the report. With one, a stopped run resumes.
        overrides: Values by dotted key, such as `{"parameters.T0": 1300}`.
        quick: Give the Laplace approximation in place of sampling, and skip the self-check.
        overwrite: Replace a finished result in `out`.
        progress: True for a progress bar, or a function of (description, done, total).
        without: An absorber or a cloud to leave out, or several. The fit starts from the full one's result,
            if that is `config` or lies in a folder beside `out`.
    """
    folder = None if out is None else user_path(out)
    if folder:
        check_output(folder, overwrite=overwrite)
    if isinstance(config, Fit) and overrides:
        raise EmberlineError("A Fit is built already, so overrides cannot change it. Give them to the Fit.")
    with shown(progress) as report:
        names, earlier = [without] if isinstance(without, str) else list(without), None
        if isinstance(config, str | Path) and user_path(config).is_dir():
            if folder and folder.resolve() == user_path(config).resolve():
                raise EmberlineError(f"The new result would replace {config}. Choose another --out.")
            config = load_result(config)
        if isinstance(config, Result):
            if config.summary.get("own_term"):
                raise EmberlineError("That fit had a term of your own, which is not stored. Give its Fit.")
            earlier, config = config, config._config
        if names:
            term = config._retrieval.term if isinstance(config, Fit) else None
            full = (
                config._retrieval.config if isinstance(config, Fit) else load_config(config, overrides or ())
            )
            config = Fit(left_out(full, names).tables(), term=term, progress=report)
            earlier = earlier or (_result_beside(folder, full) if folder else None)
        fit = config if isinstance(config, Fit) else Fit(config, overrides, progress=report)
        return run(fit, folder, report, quick=quick, earlier=earlier, without=names)


def _result_beside(out: Path, config: Config) -> Result | None:
    """A result of this model and these data, in the folder that holds `out` or in another one there."""
    wanted, parent = config.tables(), out.resolve().parent
    for path in [parent / SUMMARY, *sorted(parent.glob(f"*/{SUMMARY}"))]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            found = json.loads(path.read_bytes())["config"]
            if all(found[key] == wanted[key] for key in wanted.keys() - {"sampler", "check"}):
                return load_result(path)
    return None


def _starts(retrieval: Retrieval, earlier: Result | None) -> list[dict[str, Any]]:
    """Its best fit, if that has a value for every parameter."""
    best = earlier.posterior.optimum if earlier else {}
    sampled = site_shapes(retrieval)[0] if best else {}
    return (
        [best]
        if best and all(name in best and best[name].shape == x.shape for name, x in sampled.items())
        else []
    )


def checkpoint_name(retrieval: Retrieval) -> str:
    """A run that is only asked for more draws goes on from the same checkpoint."""
    settings = retrieval.config.model_dump(
        mode="json", exclude={"sampler": {"ess", "max_draws"}, "check": True}
    )
    return f"checkpoint-{digest(settings)[:12]}.npz"


def run(
    fit: Fit,
    out: Path | None,
    progress: Progress,
    *,
    quick: bool = False,
    truth: Mapping[str, float] | None = None,
    earlier: Result | None = None,
    without: Sequence[str] = (),
) -> Result:
    """The draws and the summary are saved before any check or figure.

    `truth` made the simulated data. The search starts from `earlier`. `without` is what the fit has left out.
    """
    retrieval, clock = fit._retrieval, _Clock(progress, fit._seconds, fit._retrieval.service)
    options, checkpoint = retrieval.config.sampler, out and out / checkpoint_name(retrieval)
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", EmberlineWarning)  # the summary holds all of these
        clock("Compiling", 0, None)
        fit._report, stage = clock, Stage(retrieval)
        near, drawn = _starts(retrieval, earlier), list[Drawn]()
        if quick:
            posterior = laplace_staged(
                stage, progress=clock, near=near, seed=options.seed, starts=options.starts
            )
        else:
            settings = options.model_dump(exclude={"coarse"})
            posterior = sample_staged(
                stage, progress=clock, checkpoint=checkpoint, near=near, keep=drawn.append, **settings
            )
        summary = summarise(retrieval, posterior, truth)
        summary["notes"] = [*fit._notes]
        summary |= {"without": list(without), "started_from_earlier_fit": bool(near)} | clock.timings()
        if out:
            unchecked = {"complete": False, "warnings": [*posterior.problems, _UNCHECKED]}
            Result(summary | unchecked, posterior)._write(out)
        result = Result(summary, posterior)
        if drawn:
            _weigh(result, retrieval, drawn.pop(), progress)
        _check(result, retrieval, stage.exact_model, progress)
        if out:
            progress("Writing the report", 0, None)
            _guarded(summary, "The report", lambda: result._write_report(out))
        summary |= clock.timings(summary["timings"])
        if out:
            result._write(out)
    fit._report = silent
    if checkpoint and not quick and summary["complete"]:
        checkpoint.unlink()
    for message in summary["notes"][len(fit._notes) :] + summary["warnings"]:
        warnings.warn(message, EmberlineWarning, stacklevel=3)
    return result


def _weigh(result: Result, retrieval: Retrieval, drawn: Drawn, progress: Progress) -> None:
    """Fill in what `compare` reads."""
    summary, posterior, started = result.summary, result.posterior, time.perf_counter()

    def scores() -> None:
        result._pointwise = pointwise(retrieval, posterior, drawn)

    _guarded(summary, "The evidence", lambda: summary.update(evidence(retrieval, posterior, drawn, progress)))
    if retrieval.segments:
        _guarded(summary, "The pointwise log-likelihood", scores)
    summary["evidence"]["seconds"] = round(time.perf_counter() - started, 1)


def _check(result: Result, retrieval: Retrieval, exact: Exact, progress: Progress) -> None:
    """Fill in the summary's findings and the result's datasets."""
    summary, posterior, config = result.summary, result.posterior, retrieval.config

    def priors() -> None:
        found = limits(retrieval, posterior, exact)
        for site, row in found.items():
            summary["parameters"][site] |= row
        ends = {(site, "lower" if "upper_limit" in row else "upper") for site, row in found.items()}
        summary["warnings"] += checks.bound_findings(retrieval, posterior, ends)
        summary["warnings"] += checks.weight_findings(retrieval, posterior.optimum)
        summary["warnings"] += checks.cloud_findings(retrieval, posterior.optimum)

    def spectra() -> None:
        summary["warnings"] += checks.pressure_findings(result._diagnose(retrieval, exact))
        summary["photosphere"] = diagnostics.photosphere(result._datasets["profile"])
        if not retrieval.segments:
            return
        robust = [each.name for each in retrieval.segments if each.observation.noise.model == "student-t"]
        summary["chi_square"] = found = diagnostics.chi_square(retrieval, result.spectra)
        whitened = {
            x.name: found[x.name]["value"] for x in retrieval.segments if x.order.covariance is not None
        }
        summary["warnings"] += checks.match_findings(result.spectra, robust, whitened)
        summary["notes"] += checks.scatter_notes(result.spectra, robust)
        summary["notes"] += checks.residual_notes(result.spectra, whitened)
        for name, share in zip(config.absorbers, result._datasets["species"]["share"].values, strict=True):
            pairs = diagnostics.best_line_pairs(retrieval, name, summary["photosphere"]["temperature"])
            summary["species"][name] = {
                "share": float(share),
                "line_pairs": [each._asdict() for each in pairs],
            }

    def frames() -> None:
        summary["sequences"], datasets = sequences.describe(retrieval, posterior.optimum, exact)
        summary["warnings"] += sequences.findings(summary["sequences"])
        result._datasets |= datasets

    def light() -> None:
        summary["bolometric"] = bolometric(retrieval, posterior)

    def accuracy() -> None:
        measured = checks.measure_accuracy(retrieval, posterior, exact)
        summary["self_check"] = measured._asdict()
        summary["warnings"] += checks.accuracy_findings(measured)

    progress("Making the diagnostics", 0, None)
    _guarded(summary, "The check of the priors", priors)
    _guarded(summary, "The diagnosis of the spectra", spectra)
    if retrieval.sequences:
        _guarded(summary, "The diagnosis of the frames", frames)
    if retrieval.segments:
        _guarded(summary, "The sum of the light", light)
    if config.check.draws and posterior.sample_stats:
        progress("Checking the fit", 0, None)
        _guarded(summary, "The self-check", accuracy)


def _guarded(summary: dict[str, Any], what: str, step: Callable[[], None]) -> None:
    """Whatever fails after sampling is reported, and costs neither the draws nor the other steps."""
    try:
        step()
    except Exception as error:
        summary["complete"] = False
        summary["warnings"].append(
            f"{what} failed ({type(error).__name__}: {error!s:.300}). The draws are kept; once that is "
            "mended, the same command finishes the run."
        )


class _Clock:
    """Passes progress on, and notes when the stages end."""

    def __init__(self, progress: Progress, opacities: float, service: Service) -> None:
        self._progress, self._opacities, self._started = progress, opacities, time.perf_counter()
        self._compile: float | None = None
        self._service, self._waited = service, service._waited

    def __call__(self, description: str, done: float, total: float | None) -> None:
        if description != "Compiling" and self._compile is None:
            self._compile = time.perf_counter() - self._started
        self._progress(description, done, total)

    def timings(self, earlier: Mapping[str, float] | None = None) -> dict[str, Any]:
        """Seconds. Sampling is all since compiling, unless an `earlier` reading ended it.

        The wait for tables near the posterior is part of what it interrupts, and is also given by itself.
        """
        since, compiling = time.perf_counter() - self._started, self._compile or 0.0
        found = earlier or {"opacities": self._opacities, "compile": compiling, "sampling": since - compiling}
        late = {"later_opacities": self._service._waited - self._waited, "total": self._opacities + since}
        timings = {key: round(value, 1) for key, value in {**found, **late}.items()}
        return {"timings": timings, "seconds": timings["total"]}
