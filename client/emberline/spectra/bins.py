"""Bins: their edges from a table's columns, and whether a width is full or half."""

import warnings
from collections.abc import Mapping

import numpy as np

from emberline.spectra import axis, headings
from emberline.spectra.table import Column
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_SPACINGS = {"width": (0.85, 1.2), "half_width": (1.8, 2.3)}  # of bins that adjoin, in units of that column


def read(choice: Mapping[str, Column], unit: str) -> dict[str, Floats]:
    """The `coordinate` and the (pixel, 2) `edges` in `unit`, as far as these columns give them."""
    found = {"coordinate": choice["wavelength"].numbers()} if "wavelength" in choice else {}
    if "low_edge" in choice:
        found["edges"] = np.c_[in_unit(choice["low_edge"], unit), in_unit(choice["high_edge"], unit)]
        found.setdefault("coordinate", found["edges"].mean(axis=1))
    for key, share in (("width", 0.5), ("half_width", 1.0)):
        if key in choice:
            if "coordinate" not in found:
                raise EmberlineError("a width needs the bins' centres. Set data.wavelength_column.")
            centres, width = found["coordinate"], in_unit(choice[key], unit)
            if (other := by_spacing(centres, width)) not in (None, key):
                message = (
                    f"data.{key}_column is set, but the bins would adjoin if that column were the "
                    f"{other.replace('_', ' ')}. If so, set data.{other}_column in its place."
                )
                warnings.warn(message, EmberlineWarning, stacklevel=2)
            found["edges"] = centres[:, None] + np.outer(np.maximum(width, 0), [-share, share])
    return found


def in_unit(column: Column, unit: str) -> Floats:
    """A width or an edge, which may declare another unit than the centres."""
    own = headings.declared_unit(f"[{column.unit}]") or headings.declared_unit(column.name) or unit
    if own == unit:
        return column.numbers()
    if not (axis.is_wavelength(own) and axis.is_wavelength(unit)):
        raise EmberlineError(
            f"{column.name} is in {own}, and the wavelengths in {unit}. Save both in one unit."
        )
    per_unit, per_own = (axis.vacuum_wavenumber(np.ones(1), each, "vacuum") for each in (unit, own))
    return column.numbers() * (per_unit / per_own)


def by_spacing(centres: Floats, width: Floats) -> str | None:
    """Whether most bins adjoin if this is their "width", or their "half_width", or neither."""
    order = np.argsort(centres)
    with np.errstate(all="ignore"):
        spacing = 2 * np.diff(centres[order]) / (width[order][1:] + width[order][:-1])
    spacing = spacing[np.isfinite(spacing) & (spacing > 0)]
    for key, (low, high) in _SPACINGS.items():
        if 2 * np.sum((spacing > low) & (spacing < high)) > max(len(spacing), 2):
            return key
    return None


def unheaded_width(columns: list[Column]) -> Column | None:
    """Of four columns, the second or the last, if it alone matches the spacing of the first."""
    found = [each for each in columns[1::2] if by_spacing(columns[0].numbers(), each.numbers())]
    return found[0] if len(found) == 1 else None


def checked(edges: Floats, centres: Floats, unit: str) -> Floats:
    low, high = np.sort(edges).T
    for fault, is_bad in (
        ("has no width", ~(high > low) | np.isinf(high)),
        ("reaches below zero", low <= 0),
        ("lies outside its own edges", (centres < low) | (centres > high)),
    ):
        if is_bad.any():
            raise EmberlineError(
                f"the bin at {centres[is_bad][0]:.7g} {unit} {fault}, as do {is_bad.sum() - 1} more. "
                "Check the columns of the widths or edges, or leave such bins out with data.exclude."
            )
    return edges
