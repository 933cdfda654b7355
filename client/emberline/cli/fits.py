"""The commands that sample a posterior."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from emberline.cli.console import printable, progress_bar
from emberline.cli.startup import ConfigPath, Overrides, configure_jax

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a finished result.")]


class Case(StrEnum):
    CLEAR = "clear"
    CLOUDY = "cloudy"
    TRANSIT = "transit"
    SEQUENCE = "sequence"


def retrieve(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    overrides: Overrides = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only the optimum and its Laplace errors.")] = False,
    overwrite: Overwrite = False,
    without: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Leave out this absorber or cloud.")
    ] = None,
) -> None:
    """Fit a spectrum and write a report. If it is stopped, the same command resumes.

    CONFIG may also be a result's folder: the fit then takes its config, and starts from its best fit.
    """
    configure_jax()
    from emberline.results.retrieve import retrieve

    with progress_bar() as progress:
        options: dict[str, Any] = {"overrides": overrides, "quick": quick, "overwrite": overwrite}
        result = retrieve(config, out, progress=progress, without=without or (), **options)
    _show(result.summary, out)


def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR DIR...", help="Results for the same data.")],
) -> None:
    """Give the Bayes factor and the leave-one-out score of the first fit against each of the others."""
    from emberline.results.compare import compare

    print(printable(compare(*folders)._table()))


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "emberline-demo"
    ),
    case: Annotated[Case, typer.Option(help="Which atmosphere to simulate.")] = Case.CLEAR,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a spectrum from the built-in data and retrieve it. Needs no network."""
    configure_jax()
    from emberline.fit.public import Fit
    from emberline.results.demo import DEMOS, check_demo_output, prepare_demo
    from emberline.results.retrieve import run
    from emberline.service.connection import connect

    check_demo_output(out, overwrite=overwrite)
    with progress_bar() as progress:
        progress("Simulating a spectrum", 0, None)
        fit = Fit(prepare_demo(case, out, connect()), progress=progress)
        result = run(fit, out, progress, truth=DEMOS[case].truth)
    _show(result.summary, out)


def _show(summary: dict[str, Any], out: Path) -> None:
    from emberline.results import tables

    print(printable(tables.text(summary)))
    doubts = f" See the {'warnings' if summary['warnings'][1:] else 'warning'} above." * bool(
        summary["warnings"]
    )
    print(f"{tables.verdict(summary)}{doubts} Report: {out / 'report.html'}")
