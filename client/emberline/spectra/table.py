"""The form that every file format is read into, and the choice of its columns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import flux_unit, headings
from emberline.spectra.headings import Role
from emberline.spectra.section import DataSection, Medium
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion
from emberline_core.grid import Floats

MAX_PIXELS = 1_000_000

_ERROR_ROLES: tuple[Role, ...] = ("error", "variance", "inverse variance", "S/N")


@dataclass(frozen=True, eq=False)
class Column:
    """One value for each pixel.

    Attributes:
        name: The heading, or "" if the file has none.
        values: Numbers, with NaN for missing ones, or else text.
        unit: As the file spells it outside the heading.
        medium: As the file declares it outside the heading.
        fault: Why the values are text and not numbers.
    """

    name: str
    values: NDArray[Any]
    unit: str = ""
    medium: Medium | None = None
    fault: str = ""

    @property
    def role(self) -> Role | None:
        return headings.role(self.name)

    def numbers(self) -> Floats:
        if self.values.dtype.kind not in "biuf":
            raise EmberlineError(self.fault or f"the column {self.name} holds no numbers. Choose another.")
        return self.values.astype(np.float64)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, and what the file says about them.

    Attributes:
        name: Tells the tables of one file apart.
        declarations: Phrases that may name the axis's unit or medium.
        comments: The text above the data.
        resolving_power: Where the format implies an instrument.
    """

    columns: list[Column]
    name: str = ""
    declarations: list[str] = field(default_factory=list)
    resolving_power: float | None = None
    comments: list[str] = field(default_factory=list)

    def having(self, role: Role) -> list[Column]:
        return [column for column in self.columns if column.role == role]

    def chosen(self, section: DataSection, key: str) -> Column | None:
        """The column that `key` names or numbers, if the key is set."""
        choice = getattr(section, key)
        if choice is None:
            return None
        matches = [c for c in self.columns if c.name == choice] or [
            c for c in self.columns if c.name.casefold() == str(choice).casefold()
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise EmberlineError(f"several columns are named {choice}. Set data.{key} to a number from 1.")
        if str(choice).isdecimal() and 1 <= int(choice) <= len(self.columns):
            return self.columns[int(choice) - 1]
        names = [column.name or str(number) for number, column in enumerate(self.columns, 1)]
        raise EmberlineError(
            f"data.{key} is {choice!r}, which is no column. {suggestion(str(choice), names)}"
        )

    def listing(self) -> str:
        names = [f"{number} ({column.name or 'no name'})" for number, column in enumerate(self.columns, 1)]
        return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


@dataclass(frozen=True)
class Choice:
    """The columns that a fit reads. `error` is None where the config gives the errors."""

    wavelength: Column
    flux: Column
    error: Column | None
    orders: list[Column]
    mask: Column | None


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


def check_size(pixels: int) -> None:
    if pixels > MAX_PIXELS:
        raise EmberlineError(f"it has over {MAX_PIXELS:,} pixels. Save the part you need as a new file.")


def choose(table: Table, section: DataSection, faults: Faults) -> Choice:
    """The columns that `section` names, and for the rest those whose headings leave no doubt.

    One that is in doubt is None, and its reason is in `faults`.
    """
    keys = ("wavelength", "flux", "error", "order", "mask")
    named = {key: table.chosen(section, f"{key}_column") for key in keys}
    taken = [column for column in named.values() if column]
    if len(set(taken)) < len(taken):
        raise EmberlineError("two data.*_column keys name the same column. Give each its own.")
    free = [column for column in table.columns if column not in taken]
    needs_errors = section.error is None and section.signal_to_noise is None
    if not any(column.name for column in table.columns) and not (named["wavelength"] or named["flux"]):
        named["wavelength"], named["flux"], third = _by_position(free)
        named["error"] = named["error"] or third

    def find(key: str, *roles: Role) -> Column:
        if column := named[key]:
            return column
        candidates = next((found for role in roles if (found := [c for c in free if c.role == role])), [])
        if len(candidates) == 1:
            return candidates[0]
        cause = (
            f"{' and '.join(c.name for c in candidates)} could each be" if candidates else "no heading marks"
        )
        other = (
            " If the file has no errors, set data.error or data.signal_to_noise." if key == "error" else ""
        )
        raise EmberlineError(
            f"{cause} the {key}. Set data.{key}_column to a name or number from: {table.listing()}.{other}"
        )

    wavelength, flux = (faults.attempt(find, key, key) for key in ("wavelength", "flux"))
    error = faults.attempt(find, "error", *_ERROR_ROLES) if needs_errors else None
    if flux and error and not named["error"] and any(c.role == "flux" for c in free if c is not flux):
        raise EmberlineError(
            f"it has several fluxes, and {error.name} may belong to another than {flux.name}. "
            f"Set data.error_column to a name or number from: {table.listing()}."
        )
    if not named["mask"]:
        _mention_flags([column for column in free if column.role == "mask"])
    orders = [named["order"]] if named["order"] else [column for column in free if column.role == "order"]
    return Choice(wavelength, flux, error, orders, named["mask"])


def standard_deviation(error: Column, flux: Column) -> Floats:
    """An error column as standard deviations in the flux's unit. A bad value stays bad."""
    values = error.numbers()
    with np.errstate(all="ignore"):
        match error.role:
            case "variance":
                return np.sign(values) * np.sqrt(np.abs(values) * _unit_ratio(error, flux, 2))
            case "inverse variance":
                return np.sign(values) / np.sqrt(np.abs(values) * _unit_ratio(error, flux, -2))
            case "S/N":
                return flux.numbers() / values
    return values * _unit_ratio(error, flux, 1)


def _unit_ratio(error: Column, flux: Column, power: int) -> float:
    """The error's unit over the flux's to `power`, or 1 unless the file gives two units that differ."""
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
    first, second = flux_unit.parse(own), flux_unit.parse(target)
    if first is None or second is None:  # remarks, such as "(normalised)" and "(1 sigma)"
        return 1.0
    try:
        return float(first.to(second**power))
    except (ValueError, TypeError):
        raise mismatch from None


def _by_position(columns: list[Column]) -> tuple[Column, Column, Column | None]:
    """Wavelength, flux and error from a file with no headings, if the values bear that order out."""
    remedy = "Set data.wavelength_column, data.flux_column and data.error_column to numbers from 1"
    columns = [c for c in columns if c.fault or np.isfinite(c.numbers()).any()]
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
    roles = ", ".join(("wavelength", "flux", "error")[: len(columns)])
    warnings.warn(
        f"The spectrum's columns have no headings, and were taken as {roles}. "
        f"{remedy} to confirm or change this.",
        EmberlineWarning,
        stacklevel=2,
    )
    return columns[0], columns[1], columns[2] if len(columns) == 3 else None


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
