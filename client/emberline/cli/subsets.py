"""The command that writes a subset of a line list."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from emberline.cli import line_options as flags
from emberline.cli.console import progress_bar

if TYPE_CHECKING:
    from emberline_core.lines import Lines


def lines(
    source: flags.Source,
    bounds: flags.Bounds,
    unit: flags.Unit,
    out: Annotated[Path, typer.Option(metavar="FILE.csv|FILE.parquet", help="The file to write.")],
    temperature: Annotated[
        list[float] | None,
        typer.Option(metavar="K", help="Add a column of strengths, and apply --floor here. May be repeated."),
    ] = None,
    floor: Annotated[float | None, typer.Option(metavar="CM", help="Prune lines weaker than this.")] = None,
    budget: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Prune at most this share of the strength.")
    ] = None,
    photosphere: Annotated[
        float | None, typer.Option(metavar="MMR", help="Prune lines that H2-H2 hides at this mixing ratio.")
    ] = None,
    temperature_range: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LO HI", help="K, for --budget and --photosphere.")
    ] = None,
    cia: Annotated[str, typer.Option(metavar="SOURCE", help="For --photosphere.")] = "cia:H2-H2",
    broadening: flags.Broadening = None,
    isotopologue: flags.Isotopologue = None,
    species: flags.Species = None,
    cutoff: flags.Cutoff = None,
    refresh: flags.Refresh = False,
) -> None:
    """Write the lines that reach a range, wings included, as CSV or Parquet; pruned, if asked."""
    from emberline.files import check_writable
    from emberline_core.errors import EmberlineError, spelt
    from emberline_core.grid import Grid

    grid = Grid(bounds, unit, 2)  # type: ignore[arg-type]
    if out.suffix.lower() not in (".csv", ".parquet"):
        raise EmberlineError(f"--out is {out}. End its name in .csv or .parquet.")
    check_writable(out)
    rules: list[dict[str, Any]] = []
    if floor is not None:
        rules.append({"method": "floor", "strength": floor, "temperatures": temperature})
    if budget is not None:
        rules.append({"method": "budget", "error": budget, "temperature_range": temperature_range})
    if photosphere is not None:
        rules.append(
            {"method": "photosphere", "mmr": photosphere, "temperature_range": temperature_range, "cia": cia}
        )
    if len(rules) > 1:
        raise EmberlineError("--floor, --budget and --photosphere are alternatives. Give one.")
    if rules and None in rules[0].values():
        needed = "--temperature K" if floor is not None else "--temperature-range LO HI"
        raise EmberlineError(f"--{rules[0]['method']} depends on the temperature. Add {needed}.")
    if temperature_range and budget is None and photosphere is None:
        raise EmberlineError(
            "--temperature-range belongs to --budget or --photosphere. Add one, or remove it."
        )
    options = flags.line_options(
        broadening,
        isotopologue,
        species=species,
        cutoff=cutoff,
        refresh=refresh,
        prune=next(iter(rules), None),
    )
    from emberline.service.connection import connect

    with progress_bar() as progress, spelt("--"):
        service = connect(progress=progress)
        subset = service.lines(source, grid, **options)
    provenance = service.records[-1]["provenance"]
    _write(out, _columns(subset, list(provenance["broadening"]), temperature or []))
    typer.echo(f"{len(subset):,} lines of {provenance['source']} written to {out}.")
    if pruning := provenance.get("pruning"):
        lost, where = max(zip(pruning["strength_lost"], pruning["temperatures"], strict=True))
        typer.echo(
            f"Pruning kept {pruning['kept']:,} of {pruning['lines']:,} lines, and lost at most {lost:.3g} of "
            f"their strength (at {where:.0f} K)."
        )


def _columns(subset: "Lines", perturbers: list[str], temperatures: list[float]) -> dict[str, Any]:
    import numpy as np

    columns = {
        "wavenumber": subset.wavenumber,
        "log_strength": subset.log_strength,
        **{f"strength_{each:g}K": subset.strength(each) for each in temperatures},
        "lower_energy": subset.lower_energy,
        "einstein_a": subset.einstein_a,
        "shift": subset.shift,
        "isotopologue": np.array([each.name for each in subset.isotopologues])[subset.isotopologue],
    }
    for name, width, exponent in zip(perturbers, subset.width, subset.width_exponent, strict=True):
        columns |= {f"width_{name}": width, f"width_exponent_{name}": exponent}
    return columns


def _write(out: Path, columns: dict[str, Any]) -> None:
    from emberline.files import staging, write_csv
    from emberline_core.errors import EmberlineError

    if out.suffix.lower() == ".csv":
        write_csv(out, {name: values.tolist() for name, values in columns.items()})
        return
    try:
        import pyarrow
        from pyarrow import parquet
    except ModuleNotFoundError:
        raise EmberlineError("Parquet needs pyarrow. Run `pip install pyarrow`, or write a .csv.") from None
    with staging(out.parent) as scratch:
        parquet.write_table(pyarrow.table(columns), scratch / out.name)
