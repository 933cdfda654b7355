"""The flags that choose a source's lines, and the line options they stand for."""

from typing import Annotated, Any

import typer

Source = Annotated[str, typer.Argument(help="Such as exomol:CO or builtin:CO, or a local path.")]
Bounds = Annotated[tuple[float, float], typer.Option("--range", metavar="LO HI", help="In --unit.")]
Unit = Annotated[str, typer.Option(help="cm-1, um, nm or angstrom; in vacuum.")]
Broadening = Annotated[str | None, typer.Option(metavar="H2=0.85,He=0.15", help="Mole fractions.")]
Isotopologue = Annotated[str | None, typer.Option(metavar="N|terrestrial|1=0.9,2=0.1")]
Species = Annotated[str | None, typer.Option(metavar="Na|Ca+|CO", help="From a file of several.")]
Cutoff = Annotated[float | None, typer.Option(metavar="CM-1", help="How far a line reaches: 25.")]
Refresh = Annotated[bool, typer.Option("--refresh", help="Ask the site whether its files have changed.")]


def line_options(broadening: str | None, isotopologue: str | None, **others: Any) -> dict[str, Any]:
    """The options that were given."""
    options = {
        "broadening": _shares("broadening", broadening) if broadening is not None else None,
        "isotopologue": _shares("isotopologue", isotopologue)
        if isotopologue and "=" in isotopologue
        else isotopologue,
        **others,
    }
    return {key: value for key, value in options.items() if value is not None}


def _shares(flag: str, text: str) -> dict[str, float]:
    from emberline_core.errors import EmberlineError

    pairs = [item.partition("=") for item in text.split(",")]
    try:
        shares = {name.strip(): float(share if equals else 1) for name, equals, share in pairs}
    except ValueError:
        shares = {}
    if len(shares) != len(pairs):
        raise EmberlineError(f"--{flag} is {text!r}. Give NAME=FRACTION once for each, joined by commas.")
    return shares
