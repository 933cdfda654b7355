"""The commands that sample a posterior."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from emberline.cli.console import progress_bar, show_warning
from emberline.cli.startup import ConfigPath, Overrides, configure_jax

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a finished result.")]


class Case(StrEnum):
    CLEAR = "clear"
    CLOUDY = "cloudy"
    TRANSIT = "transit"


def retrieve(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    overrides: Overrides = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only the optimum and its Laplace errors.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit a spectrum and write a report. If it is stopped, the same command resumes."""
    from emberline.config.loading import load_config

    loaded = load_config(config, overrides or ())
    configure_jax()
    from emberline.results import retrieve as results
    from emberline.service.connection import connect

    results.check_output(out, overwrite=overwrite)
    with progress_bar() as progress:
        summary = results.retrieve(loaded, out, connect(progress=progress), progress, quick=quick)
    _print_result(summary, out)


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")] = Path(
        "emberline-demo"
    ),
    case: Annotated[Case, typer.Option(help="Which atmosphere to simulate.")] = Case.CLEAR,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a spectrum from the built-in data and retrieve it. Needs no network."""
    configure_jax()
    from emberline.config.loading import load_config
    from emberline.results import retrieve as results
    from emberline.results.demo import DEMOS, check_demo_output, prepare_demo
    from emberline.service.connection import connect

    check_demo_output(out, overwrite=overwrite)
    with progress_bar() as progress:
        progress("Simulating a spectrum", 0, None)
        config = load_config(prepare_demo(case, out, connect()))
        summary = results.retrieve(config, out, connect(progress=progress), progress, truth=DEMOS[case].truth)
    _print_result(summary, out)


def _print_result(summary: dict[str, Any], out: Path) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from emberline.results import tables

    rows = tables.scalar_rows(summary["parameters"])
    title = "SIMULATED data" if summary["simulated"] else None
    table = Table(
        "", *(Column(each, justify="right") for each in tables.headings(rows)), title=title, box=None
    )
    for name, row in rows.items():
        table.add_row(name, *tables.cells(row))
    Console(markup=False, highlight=False).print(table)
    for warning in summary["warnings"]:
        show_warning(warning)
    verdict = {True: "Converged", False: "NOT CONVERGED", None: "Laplace approximation"}[summary["converged"]]
    print(
        f"{verdict}: {summary['gradient_evaluations']:,} gradients, {summary['divergences']} divergences, "
        f"{summary['seconds']:.0f} s. Report: {out / 'report.html'}"
    )
