"""Run a fit from its config to a folder of results."""

import json
import time
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from emberline.config.schema import Config
from emberline.files import check_writable, staging
from emberline.fit.retrieval import Retrieval
from emberline.fit.trimming import measure_trim
from emberline.inference.sampler import laplace, sample
from emberline.results import checks
from emberline.results.diagnostics import diagnose
from emberline.service.connection import Service
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.progress import Progress
from emberline_core.requests import digest

FORMAT_VERSION = 1
SUMMARY = "summary.json"


def check_output(out: Path, *, overwrite: bool) -> None:
    check_writable(out, is_folder=True)
    if (out / SUMMARY).exists() and not overwrite:
        raise EmberlineError(f"{out} holds a finished result. Choose another --out, or add --overwrite.")


def retrieve(
    config: Config,
    out: Path,
    service: Service,
    progress: Progress,
    *,
    quick: bool = False,
    truth: Mapping[str, float] | None = None,
) -> dict[str, Any]:
    """Fit, check and report. Returns what summary.json holds. A stopped run resumes from its checkpoint.

    Args:
        config: What to fit.
        out: The folder, already passed by `check_output`.
        service: Where opacities come from.
        progress: Told of each stage.
        quick: Give the Laplace approximation in place of NUTS's draws.
        truth: The parameters that simulated data were made with.
    """
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EmberlineWarning)
        retrieval = Retrieval(config, service)
    notes = list(dict.fromkeys([str(each.message) for each in caught] + retrieval.notes))
    for note in notes:
        warnings.warn(note, EmberlineWarning, stacklevel=1)
    products = list(service.records)
    progress("Compiling", 0, None)
    retrieval.layers, trim_error = measure_trim(retrieval)

    # A run that is only asked for more draws goes on from the same checkpoint.
    settings = config.model_dump(mode="json", exclude={"sampler": {"ess", "max_draws"}, "check": True})
    checkpoint = out / f"checkpoint-{digest(settings)[:12]}.npz"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EmberlineWarning)  # the summary holds all of these
        if quick:
            progress("Optimising", 0, None)
            posterior = laplace(retrieval.model, seed=config.sampler.seed, starts=config.sampler.starts)
        else:
            posterior = sample(
                retrieval.model, progress=progress, checkpoint=checkpoint, **dict(config.sampler)
            )
        progress("Making the diagnostics", 0, None)
        diagnostics = diagnose(retrieval, posterior, service)
        findings = checks.bound_findings(retrieval, posterior) + checks.pressure_findings(
            diagnostics.emission
        )
        findings += checks.match_findings(diagnostics.fits)
        accuracy = None
        if config.check.draws and not quick:
            progress("Checking the fit", 0, None)
            accuracy = checks.measure_accuracy(retrieval, posterior, service)
            findings += checks.accuracy_findings(accuracy)

    for note in checks.residual_notes(diagnostics.fits):
        notes.append(note)
        warnings.warn(note, EmberlineWarning, stacklevel=1)

    parameters = posterior.summary()
    if truth is not None:
        known = {**truth, **retrieval.column.derived(truth, retrieval.windows[0][0].opacities)}
        for name, row in parameters.items():
            row["truth"] = float(known[name])
    if quick:
        for name, value in posterior.optimum.items():
            parameters.get(name, {})["optimum"] = value.tolist()
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    summary = {
        "format_version": FORMAT_VERSION,
        "method": "laplace" if quick else "nuts",
        "simulated": truth is not None,
        "converged": posterior.converged,
        "warnings": posterior.problems + findings,
        "notes": notes,
        "parameters": parameters,
        "gradient_evaluations": posterior.gradient_evaluations,
        "divergences": posterior.divergences,
        "chains": chains,
        "draws": draws,
        "pixels": sum(len(each.order.flux) for each in retrieval.segments),
        "trimming": {"layers_solved": list(retrieval.layers.kept), "measured_error": trim_error},
        "self_check": accuracy and accuracy._asdict(),
        "photosphere": dict(zip(("pressure_bar", "temperature"), diagnostics.photosphere, strict=True)),
        "species": {
            each.name: {"share": each.share, "line_pairs": [pair._asdict() for pair in each.pairs]}
            for each in diagnostics.species
        },
        "config": config.model_dump(mode="json", exclude_none=True),
        "products": products,
        "versions": {name: version(name) for name in ("emberline", "jax", "numpyro", "numpy", "scipy")},
    }

    progress("Writing the report", 0, None)
    from emberline.results.report import write_report

    with staging(out) as scratch:
        posterior.save(scratch / "posterior.nc")
        write_report(scratch, summary, retrieval, posterior, diagnostics)
        summary["seconds"] = round(time.perf_counter() - started, 1)
        (scratch / SUMMARY).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if not quick:
        checkpoint.unlink()
    return summary
