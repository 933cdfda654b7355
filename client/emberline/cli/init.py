"""The command that writes a first config for a spectrum."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer


def init(
    spectrum: Annotated[Path, typer.Argument(metavar="SPECTRUM", help="A text table, ECSV or FITS file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: the spectrum's name with .toml, here.")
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
        typer.Option("--set", metavar="data.KEY=VALUE", help="Any other key of [data]. Repeatable."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an existing config.")] = False,
) -> None:
    """Inspect a spectrum and write a config that fits it."""
    from emberline.config.first import first_config
    from emberline.spectra import DataSection
    from emberline_core.errors import EmberlineError

    out = out or Path(f"{Path(spectrum.name.removesuffix('.gz')).stem}.toml")
    if out.resolve() == spectrum.resolve():
        raise EmberlineError(f"{out} is the spectrum itself. Give --out another name.")
    if out.exists() and not overwrite:
        raise EmberlineError(f"{out} exists. Give --out another name, or add --overwrite.")
    flags = {"unit": unit, "medium": medium, "range": bounds, "orders": orders}
    keys = {key: value for key, value in flags.items() if value is not None} | _data_keys(overrides or [])
    section = DataSection.checked(**keys | {"path": spectrum})
    folder = out.resolve().parent
    text, summary = first_config(section, folder, resolving_power, absorbers or [], cia or [])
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


def _data_keys(overrides: list[str]) -> dict[str, Any]:
    from emberline.config.loading import apply_override
    from emberline_core.errors import EmberlineError

    tables: dict[str, Any] = {"data": {}}
    for override in overrides:
        if not override.startswith("data."):
            raise EmberlineError(
                f"--set {override}: init takes only data.KEY=VALUE. Edit the rest afterwards."
            )
        apply_override(tables, override)
    return dict(tables["data"])
