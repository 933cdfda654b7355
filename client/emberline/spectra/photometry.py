"""Tables of photometry: a row for each filter or a column for each, in fluxes or in magnitudes."""

import itertools
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import axis, flux_unit, headings
from emberline.spectra.choice import Choice
from emberline.spectra.filters import find_filter
from emberline.spectra.section import DataSection
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError, EmberlineWarning

_AB_JY = 10 ** (8.9 / 2.5)
_SYSTEMS = {"vega": "Vega", "ab": "AB"}


class UndeclaredSystemError(EmberlineError):
    """Neither the file nor the config says whether its magnitudes are Vega or AB."""


def by_rows(table: Table, section: DataSection) -> Table:
    """A catalogue's line, with a value and an error for each filter, turned into a row for each filter."""
    pairs = [
        pair for pair in itertools.pairwise(table.columns) if headings.is_paired(*(c.name for c in pair))
    ]
    others = {column.role for column in table.columns if not any(column in pair for pair in pairs)}
    if not pairs or section.flux_column or section.wavelength_column or others & {"wavelength", "low edge"}:
        return table
    if len(pairs) == 1 and pairs[0][0].role in ("flux", "depth", "magnitude"):
        return table
    if len(pairs[0][0].values) != 1:
        if any(value.role in ("flux", "depth") for value, _ in pairs):
            return table
        raise EmberlineError(
            "it has a column for each filter, and several rows. Keep the target's row alone."
        )
    names = np.array([value.name for value, _ in pairs])
    values, errors = (np.concatenate([each.numbers() for each in side]) for side in zip(*pairs, strict=True))
    units = {flux_unit.flux_unit(value.unit) or "" for value, _ in pairs}
    if len(units) > 1:
        raise EmberlineError("its filters differ in their units. Save them all in one.")
    is_flux = (unit := units.pop()) or flux_unit.flux_unit(section.flux_unit or "")
    columns = [
        Column("filter", names),
        Column("flux" if is_flux else "mag", values, unit),
        Column("error", errors),
    ]
    return replace(table, columns=columns)


def system(choice: Choice, section: DataSection) -> str | None:
    """That of the magnitudes, or None for fluxes."""
    flux, given = choice["flux"], _SYSTEMS.get((section.flux_unit or "").casefold())
    if "filter" not in choice:
        if given:
            raise EmberlineError("magnitudes need their filters' names. Set data.filter_column.")
        return None
    present = headings.words(f"{flux.name} {flux.unit}")
    own = (
        next((name for word, name in _SYSTEMS.items() if word in present), None) if "mag" in present else None
    )
    if own and given and own != given:
        raise EmberlineError(f'its magnitudes are {own}, but data.flux_unit is "{given}". Remove that.')
    if "mag" in present and not (own or given):
        raise UndeclaredSystemError(
            'it does not say what its magnitudes are. Set data.flux_unit to "Vega" or "AB".'
        )
    return own or given


def read(
    names: list[str], known: dict[str, NDArray[Any]], system: str | None, unit: str, folder: Path
) -> dict[str, NDArray[Any]]:
    """The `filters` and their `curves`; wavelengths where `known` lacks them; and magnitudes in Jy."""
    curves = [find_filter(name, folder) for name in names]
    found = {"filters": np.array(names), "curves": np.fromiter(curves, object)}
    is_lost = np.array([curve is None for curve in curves]) & ("edges" not in known or system == "Vega")
    if is_lost.any():
        message = (
            f"No curve is known for {', '.join(found['filters'][is_lost][:20])}. "
            "Put a file of each name, with the curve, beside the table"
            + ("." if system == "Vega" else ", or give the bands' edges.")
        )
        if is_lost.all():
            raise EmberlineError(message)
        warnings.warn(f"{message} Those rows are left out.", EmberlineWarning, stacklevel=2)
    per_unit = axis.vacuum_wavenumber(np.ones(1), unit, "vacuum") / 1e4
    pivots = np.array([curve.pivot_um if curve else np.nan for curve in curves]) * per_unit
    found["coordinate"] = np.where(is_lost, np.nan, known.get("coordinate", pivots))
    if system:
        zero = [curve.vega_jy if curve else np.nan for curve in curves] if system == "Vega" else _AB_JY
        with np.errstate(all="ignore"):
            found["flux"] = np.multiply(zero, 10 ** (-0.4 * known["flux"]))
        if "error" not in known or "covariance" in known:
            raise EmberlineError(
                "magnitudes need a column of errors, and take no covariance. Set data.error_column."
            )
        for key, fainter in (("error",) * 2, ("error_above", "error_below"), ("error_below", "error_above")):
            if key in known:
                found[key] = found["flux"] * known[fainter] * 0.4 * math.log(10)
    return found
