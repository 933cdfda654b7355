"""The command that writes a first config for a spectrum."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer


def init(
    spectrum: Annotated[Path, typer.Argument(metavar="SPECTRUM", help="A text table, ECSV or FITS file.")],
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[SPECTRUM]...", help="More files, to fit together.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: the spectrum's name with .toml, here.")
    ] = None,
    kind: Annotated[
        str | None, typer.Option(help="emission, transit, eclipse or sequence. Default: from the file.")
    ] = None,
    distance: Annotated[
        float | None, typer.Option(metavar="PC", help="For fluxes on an absolute scale.")
    ] = None,
    unit: Annotated[str | None, typer.Option(help="um, nm, angstrom, cm-1 or an Astropy unit.")] = None,
    medium: Annotated[str | None, typer.Option(help="vacuum or air.")] = None,
    resolving_power: Annotated[float | None, typer.Option(help="Wavelength over the FWHM.")] = None,
    bounds: Annotated[
        tuple[float, float] | None,
        typer.Option("--range", metavar="LO HI", help="The interval to fit, in the file's unit."),
    ] = None,
    orders: Annotated[
        list[str] | None, typer.Option("--order", metavar="NAME", help="An order to fit. Repeatable.")
    ] = None,
    absorbers: Annotated[
        list[str] | None,
        typer.Option("--absorber", metavar="NAME=SOURCE", help="Repeatable; replaces all the default ones."),
    ] = None,
    cia: Annotated[
        list[str] | None, typer.Option(metavar="SOURCE", help="Repeatable; replaces all the default ones.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="data.KEY=VALUE", help="Any other key of [data] or [sequence]. Repeatable."
        ),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing config.")] = False,
) -> None:
    """Inspect a spectrum, or several, and write a config that fits them."""
    from emberline.config.first import Wishes, first_config, observation_names
    from emberline.config.first_sequence import first_sequence_config
    from emberline.spectra import DataSection
    from emberline_core.errors import EmberlineError

    out = out or Path(f"{Path(spectrum.absolute().name.removesuffix('.gz')).stem}.toml")
    files = observation_names([spectrum, *(more or [])])
    if out.resolve() in [each.resolve() for each in files.values()]:
        raise EmberlineError(f"{out} is the spectrum itself. Give --out another name.")
    if out.exists() and not overwrite:
        raise EmberlineError(f"{out} exists. Give --out another name, or add --overwrite.")
    flags = {"unit": unit, "medium": medium, "range": bounds, "orders": orders}
    given, own = _keys(overrides or [], list(files), ["data", *["sequence", "sky"] * (kind == "sequence")])
    keys = {key: value for key, value in flags.items() if value is not None} | given["data"]
    sections = {x: DataSection.checked(**keys | own.get(x, {}) | {"path": path}) for x, path in files.items()}
    folder = out.resolve().parent
    wishes = Wishes(kind, resolving_power, distance, absorbers or [], cia or [])
    if kind == "sequence":
        text, summary = first_sequence_config(sections, given, folder, wishes)
    else:
        text, summary = first_config(sections, folder, wishes)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        out.write_text(text, encoding="utf-8")
    except OSError as error:
        raise EmberlineError(
            f"{out} cannot be written ({error.strerror}). Give --out another name."
        ) from None
    print(
        f"{summary}\nWrote {out}. Check its priors and sources, then run this, with --quick for a first look:"
    )
    print(f"  {shlex.join(['emberline', 'retrieve', str(out), '--out', f'{out.stem}-fit'])}")


def _keys(
    overrides: list[str], names: list[str], titles: list[str]
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """The tables for every file, and the keys of [data] for one, by its observation's name."""
    from emberline.config.loading import apply_override
    from emberline_core.errors import EmberlineError

    tables: dict[str, Any] = {"data": {}, "observations": {}}
    starts = [*(f"{each}." for each in titles), *(f"observations.{name}.data." for name in names if name)]
    for override in overrides:
        if not override.startswith(tuple(starts)):
            forms = " or ".join(f"{start}KEY=VALUE" for start in starts)
            raise EmberlineError(f"--set {override}: init takes only {forms}. Edit the rest afterwards.")
        apply_override(tables, override)
    return tables, {name: each["data"] for name, each in tables["observations"].items()}
