"""Which of a table's columns a fit reads."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from emberline.spectra import bins, flux_unit, headings
from emberline.spectra.headings import Role
from emberline.spectra.section import DataSection
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

Choice = dict[str, Column]  # by the keys of [data], without _column

_KEYS = [key.removesuffix("_column") for key in DataSection.model_fields if key.endswith("_column")]
_ERROR_KEYS = ("error", "upper_error", "lower_error", "covariance")
_ERROR_ROLES: tuple[Role, ...] = ("error", "variance", "inverse variance", "S/N", "covariance")


class Faults:
    """Gathers what a file leaves unsettled, so that one message names it all."""

    def __init__(self) -> None:
        self._found: list[EmberlineError] = []

    def attempt(self, step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments)
        except EmberlineError as error:
            self._found.append(error)
            return None

    def check(self) -> None:
        if self._found:
            kind = next(
                (type(each) for each in self._found if type(each) is not EmberlineError), EmberlineError
            )
            raise kind(" Also, ".join(map(str, self._found)))


def choose(table: Table, section: DataSection, faults: Faults) -> Choice:
    """The columns that `section` names, then the format's own, then those whose headings leave no doubt.

    One that is in doubt is left out, and its reason is in `faults`. Bins and filters change the model, so
    they are taken unasked only where nothing else gives the wavelengths.
    """
    named = {key: column for key in _KEYS if (column := table.chosen(section, f"{key}_column"))}
    if len(set(named.values())) < len(named):
        raise EmberlineError("two data.*_column keys name the same column. Give each its own.")
    needs_errors = not (section.error or section.signal_to_noise or named.keys() & set(_ERROR_KEYS))
    usual = {key: c for key, name in table.usual.items() for c in table.columns if c.name == name}
    if not needs_errors or named.get("flux", usual.get("flux")) is not usual.get("flux"):
        usual = {key: column for key, column in usual.items() if key not in _ERROR_KEYS}
    named = usual | named
    free = [column for column in table.columns if column not in named.values()]
    if not any(column.name for column in table.columns) and not named.keys() & {"wavelength", "flux"}:
        named = _by_position(free) | named

    def having(*roles: Role) -> list[Column]:
        return next((found for role in roles if (found := [c for c in free if c.role == role])), [])

    def find(key: str, *roles: Role) -> None:
        if key not in named and (column := faults.attempt(_only, having(*roles), key, table)):
            named[key] = column

    has_axis = "wavelength" in named or having("wavelength")
    filters = [column for column in having("filter") if column.values.dtype.kind in "OSU"]
    if len(filters) == 1 and not (has_axis and ("flux" in named or having("flux", "depth"))):
        named.setdefault("filter", filters[0])
    if not has_axis and having("low edge") and having("high edge"):
        find("low_edge", "low edge")
        find("high_edge", "high edge")
    elif has_axis or not named.keys() & {"filter", "low_edge"}:
        find("wavelength", "wavelength")
    find("flux", "flux", "depth", "magnitude" if "filter" in named else "flux")
    if needs_errors and not named.keys() & set(_ERROR_KEYS):
        named |= faults.attempt(_errors, named.get("flux"), free, table, section) or {}
    if section.error or section.signal_to_noise or named.keys() & {"upper_error", "covariance"}:
        named.pop("error", None)
    if "mask" not in named:
        _mention_flags(having("mask"))
    return named


def _only(candidates: list[Column], key: str, table: Table) -> Column:
    if len(candidates) == 1:
        return candidates[0]
    cause = f"{' and '.join(c.name for c in candidates)} could each be" if candidates else "no heading marks"
    other = " If the file has no errors, set data.error or data.signal_to_noise." if key == "error" else ""
    raise EmberlineError(
        f"{cause} the {key}. Set data.{key}_column to a name or number from: {table.listing()}.{other}"
    )


def _errors(flux: Column | None, free: list[Column], table: Table, section: DataSection) -> Choice:
    """The flux's errors: one column, an upper and a lower one, or a covariance."""
    roles = list(_ERROR_ROLES)
    if flux and flux.role == "magnitude":
        roles.insert(0, "magnitude error")
    elif flux and flux_unit.depth_unit(flux.name, flux.unit) == "%":
        roles.insert(0, "percent error")
    candidates = next((found for role in roles if (found := [c for c in free if c.role == role])), [])
    if not candidates and section.covariance:
        return {}
    own = [column for column in candidates if flux and headings.belongs(column.name, flux.name)]
    rivals = ("flux", "depth") if flux and flux.role == "depth" else ("flux",)
    if flux and candidates and not own and any(c.role in rivals for c in free if c is not flux):
        raise EmberlineError(
            f"it has several fluxes, and {candidates[0].name} may belong to another than {flux.name}. "
            f"Set data.error_column to a name or number from: {table.listing()}."
        )
    candidates = own or [column for column in candidates if headings.belongs(column.name, "")] or candidates
    upper, lower = (  # journals' tables have E_ for the upper error, and e_ for the lower
        [column for column in candidates if headings.side(column.name) == sign or column.name[:2] == prefix]
        for sign, prefix in ((1, "E_"), (-1, "e_"))
    )
    if len(upper) == len(lower) == 1 and upper != lower:
        return {"upper_error": upper[0], "lower_error": lower[0]}
    column = _only(candidates, "error", table)
    return {"covariance" if column.role == "covariance" else "error": column}


def standard_deviation(error: Column, flux: Column) -> Floats:
    """An error column as standard deviations in the flux's unit. A bad value stays bad."""
    values = error.numbers()
    with np.errstate(all="ignore"):
        match error.role:
            case "variance":
                return np.sign(values) * np.sqrt(np.abs(values) * unit_ratio(error, flux, 2))
            case "inverse variance":
                return np.sign(values) / np.sqrt(np.abs(values) * unit_ratio(error, flux, -2))
            case "S/N":
                return flux.numbers() / values
    return values * unit_ratio(error, flux, 1)


def unit_ratio(error: Column, flux: Column, power: int) -> float:
    """The error's unit over the flux's to `power`, or 1 unless the file gives two units that differ."""
    own, target = (flux_unit.depth_unit(column.name, column.unit) for column in (error, flux))
    is_fraction = headings.kind(flux.name) and own == "ppm" and np.nanmax(np.abs(flux.numbers())) < 1
    if own and (target or is_fraction):
        return (flux_unit.DEPTH_UNITS.get(target or "", 1.0) / flux_unit.DEPTH_UNITS[own]) ** power
    own, target = (column.unit or headings.bracket(column.name) for column in (error, flux))
    if own == target:
        return 1.0
    mismatch = EmberlineError(
        f"the errors are in {own} and the flux is {f'in {target}' if target else 'not'}. "
        "Save both in one unit, or set data.error or data.signal_to_noise."
    )
    if own == "%":
        raise mismatch
    if not (own and target):
        return 1.0
    first, second = flux_unit.parse(own.replace("[", "(").replace("]", ")")), flux_unit.parse(target)
    if first is None or second is None:  # remarks, such as "(normalised)" and "(1 sigma)"
        return 1.0
    try:
        return float(first.to(second**power))
    except (ValueError, TypeError):
        raise mismatch from None


def _by_position(columns: list[Column]) -> Choice:
    """Wavelength, flux and error from a file with no headings, if the values bear that order out."""
    remedy = "Set data.wavelength_column, data.flux_column and data.error_column to numbers from 1"
    filled = [c for c in columns if c.fault or np.isfinite(c.numbers()).any()]
    columns = list(filled)
    if len(columns) == 4 and (width := bins.unheaded_width(columns)):
        columns.remove(width)
    if len(columns) not in (2, 3):
        raise EmberlineError(f"its columns have no headings. {remedy}, and data.order_column if it has one.")
    first, *rest = (values[np.isfinite(values)] for values in map(Column.numbers, columns))
    steps = np.diff(first)
    ordered = max(np.sum(steps > 0), np.sum(steps < 0)) >= 0.95 * len(steps)
    is_count = np.all(np.abs(steps) == 1) and first.min() <= 1
    if not ordered or is_count or np.median(np.abs(rest[-1])) > np.median(np.abs(rest[0])):
        raise EmberlineError(
            f"its columns have no headings, and may not be wavelength, flux, error. {remedy}."
        )
    named = dict(zip(("wavelength", "flux", "error"), columns, strict=False))
    roles = ", ".join(next((key for key in named if named[key] is c), "width") for c in filled)
    warnings.warn(
        f"The spectrum's columns have no headings, and were taken as {roles}. "
        f"{remedy} to confirm or change this.",
        EmberlineWarning,
        stacklevel=2,
    )
    return named


def _mention_flags(columns: list[Column]) -> None:
    """Pipelines disagree on whether a set flag means good or bad, so none is applied unasked."""
    for column in columns:
        if len(np.unique(column.values)) > 1:
            warnings.warn(
                f"The spectrum's column {column.name} was not applied. "
                "If its non-zero values mark bad pixels, set data.mask_column to it.",
                EmberlineWarning,
                stacklevel=2,
            )
