"""The keys of `[data]` that a file's columns call for. `init` writes them; a fit needs them written."""

import warnings

import numpy as np

from emberline.spectra import bins
from emberline.spectra.cells import is_number
from emberline.spectra.choice import Choice, Faults, choose
from emberline.spectra.conventions import is_eureka
from emberline.spectra.filters import find_filter
from emberline.spectra.pixels import naming, read_tables
from emberline.spectra.section import ColumnChoice, DataSection
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError

_OF_BINS = ("low edge", "high edge", "half width", "width", "wavelength error")
_OF_THE_INSTRUMENT = (*_OF_BINS, "resolving power")


def suggested_columns(section: DataSection, unit: str) -> dict[str, ColumnChoice]:
    """For a file that can be read as it is, with its wavelengths in `unit`."""
    with warnings.catch_warnings(action="ignore"):
        table = read_tables(section)[0]
        choice = choose(table, section, Faults())
    free = [column for column in table.columns if column not in choice.values()]
    for column in free:
        if column.role in _OF_THE_INSTRUMENT and column.fault and any(map(is_number, column.values)):
            with naming(section):
                raise EmberlineError(f"in the column {column.name}, {column.fault}")
    numeric = [column for column in free if column.values.dtype.kind in "iuf" and column.values.ndim == 1]
    found = {} if any(column.name for column in table.columns) else dict(choice)
    if "wavelength" in choice and not choice.keys() & {"width", "half_width", "low_edge"}:
        with naming(section):
            found |= _bins(table, choice["wavelength"], numeric, unit, is_needed="filter" not in choice)
    for column in free:
        if column.role == "covariance" and column.values.ndim == 2 and "error" in choice:
            found.setdefault("covariance", column)
        elif column.role == "resolving power" and column in numeric and np.nanmedian(column.values) >= 10:
            found.setdefault("resolving_power", column)
        elif column.role == "filter" and column.values.dtype.kind in "OSU" and "filter" not in choice:
            names = column.values.astype(str).tolist()
            is_photometry = len(names) < 500 and 2 * len(set(names)) > len(names)
            if is_photometry and (found or any(find_filter(name, section.path.parent) for name in names)):
                found.setdefault("filter", column)
    if section.error_column or section.covariance:
        found.pop("covariance", None)
    headings = [column.name for column in table.columns]
    return {
        f"{key}_column": column.name if headings.count(column.name) == 1 else table.columns.index(column) + 1
        for key, column in found.items()
        if getattr(section, f"{key}_column") is None
    }


def _bins(table: Table, centres: Column, free: list[Column], unit: str, *, is_needed: bool) -> Choice:
    """Edges; or a width, which is full or half by its heading, by the spacing, or by its format."""
    low, high, half, width, maybe = (
        [column for column in free if column.role == role and np.any(column.values > 0)] for role in _OF_BINS
    )
    if len(low) == len(high) == 1:
        return {"low_edge": low[0], "high_edge": high[0]}
    if half:
        return {"half_width": half[0]}
    for column in width + maybe + [column for column in free if not column.name]:
        if "full" in column.name.lower():
            return {"width": column}
        if key := bins.by_spacing(centres.numbers(), bins.in_unit(column, unit)):
            return {key: column}
    if width and is_eureka(table):
        return {"half_width": width[0]}
    if width and is_needed:
        raise EmberlineError(
            f"its bins do not adjoin, so {width[0].name} could be their full width or half of it. "
            "Set data.width_column or data.half_width_column to it."
        )
    return {}
