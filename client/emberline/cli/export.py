"""The command that writes opacities for other codes."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from emberline.cli import line_options as flags
from emberline.cli.console import progress_bar
from emberline.cli.fits import Overwrite
from emberline.cli.startup import configure_jax


def export(
    source: flags.Source,
    kind: Annotated[Literal["petitradtrans", "taurex", "ktable"], typer.Option("--format")],
    bounds: flags.Bounds,
    unit: flags.Unit,
    temperatures: Annotated[str, typer.Option(metavar="K,K,...")],
    pressures: Annotated[str, typer.Option(metavar="BAR,BAR,...")],
    out: Annotated[Path, typer.Option(metavar="DIR|FILE.h5", help="In a folder it gets the usual name.")],
    points: Annotated[int | None, typer.Option(help="Default: a resolving power of a million.")] = None,
    like: Annotated[Path | None, typer.Option(metavar="FILE.h5", help="Take this table's points.")] = None,
    resolving_power: Annotated[float, typer.Option(help="Of a k-table's bins.")] = 1000,
    method: Annotated[Literal["lpf", "modit"], typer.Option()] = "modit",
    broadening: flags.Broadening = None,
    isotopologue: flags.Isotopologue = None,
    species: flags.Species = None,
    cutoff: flags.Cutoff = None,
    refresh: flags.Refresh = False,
    overwrite: Overwrite = False,
) -> None:
    """Write cross-sections or a correlated-k table for petitRADTRANS, TauREx or exo_k."""
    from emberline.files import check_writable, staging
    from emberline_core import export as tables
    from emberline_core.errors import EmberlineError, spelt
    from emberline_core.grid import Grid

    if points is not None and like:
        raise EmberlineError("--points and --like each set the grid. Give one.")
    ends = Grid(bounds, unit, 2)  # type: ignore[arg-type]
    grid = Grid(ends.bounds, "cm-1", round(1e6 * ends.step) + 2 if points is None else points)
    wavenumber = tables.wavenumbers_like(like, *grid.bounds) if like else grid.wavenumber
    grid = Grid((wavenumber[0], wavenumber[-1]), "cm-1", len(wavenumber))
    edges = tables.bin_edges(grid, resolving_power) if kind == "ktable" else None
    kelvin, bar = _ascending("temperatures", temperatures), _ascending("pressures", pressures)
    options = flags.line_options(broadening, isotopologue, species=species, cutoff=cutoff, refresh=refresh)
    is_file = out.suffix in (".h5", ".hdf5")
    check_writable(out, is_folder=not is_file)
    configure_jax()
    from emberline.service.connection import connect

    with progress_bar() as progress, spelt("--"):
        service = connect(progress=progress)
        found = service.cross_sections(
            source, grid, temperatures=kelvin, pressures=bar, method=method, **options
        )
    record = service.records[-1]
    provenance = record["provenance"]
    cube = tables.Cube(
        *(record["molecule"], record["mass"], provenance["source"], provenance["isotopologues"]),
        *(found.temperature.values, found.pressure.values, wavenumber, found.values),
    )
    power, natural = 1 / grid.step if edges is None else resolving_power, isotopologue == "terrestrial"
    path = out if is_file else tables.usual_path(out, cube, kind, power, natural=natural)
    if path.exists() and not overwrite:
        raise EmberlineError(f"{path} exists. Choose another --out, or add --overwrite.")
    with staging(path.parent) as scratch:
        tables.write(scratch / path.name, cube, edges)
    print(path)
    if kind == "petitradtrans" and not is_file:
        typer.echo(f"In petitRADTRANS: line_species=[{path.name.partition('.')[0]!r}]", err=True)


def _ascending(flag: str, text: str) -> list[float]:
    from emberline_core.errors import EmberlineError

    try:
        return sorted({float(each) for each in text.split(",")})
    except ValueError:
        raise EmberlineError(f"--{flag} is {text!r}. Give numbers joined by commas.") from None
