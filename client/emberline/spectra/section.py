"""The config's `[data]` table: which file to read, how to read it, and which pixels to fit."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from emberline_core.grid import check_range
from emberline_core.schema import Positive, Record

Medium = Literal["vacuum", "air"]
ColumnChoice = int | str
# A checkpoint is named by its config's dump, which so must not gain a key that the user did not set.
ADDED = Field(exclude_if=lambda value: value is None)


class DataSection(Record):
    """A spectrum file and how to read it. Only `path` is needed where the file declares the rest.

    Attributes:
        path: A text table, ECSV or FITS file.
        unit: Of the wavelengths or wavenumbers: "um", "nm", "angstrom", "cm-1" or an Astropy unit.
        medium: Whether the wavelengths are in "vacuum" or in "air".
        flux_unit: An Astropy unit such as "Jy", or "F_lambda" or "F_nu" for the flux's shape alone.
        split: "gaps" starts a new order at each gap between detectors; "none" keeps them together.
        range: The interval to fit, ends included, in the file's unit and medium.
        exclude: Intervals to leave out, likewise.
        orders: The names of the orders or detectors to fit; all of them by default.
        barycentric_velocity: The correction, km/s, that is added to a measured radial velocity.
        wavelength_column: A column's name, or its number from 1. So are the other `_column` keys.
        error_column: Standard deviations, unless its name says variance, inverse variance or S/N.
        order_column: Labels the order or detector of each row.
        mask_column: Non-zero on the rows to leave out.
        error: One standard deviation for every pixel, in place of the file's errors.
        signal_to_noise: In place of the file's errors, each order's median flux over this number.
        extension: The FITS extension, by name or by number from 0; or several, each an order.
        decimal: The decimal mark of a text table.
        encoding: The encoding of a text table.
    """

    path: Path
    unit: str | None = None
    medium: Medium | None = None
    flux_unit: Annotated[str | None, ADDED] = None
    split: Annotated[Literal["gaps", "none"] | None, ADDED] = None
    range: tuple[float, float] | None = None
    exclude: tuple[tuple[float, float], ...] = ()
    orders: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    barycentric_velocity: Annotated[float, Field(gt=-100, lt=100)] = 0.0
    wavelength_column: ColumnChoice | None = None
    flux_column: ColumnChoice | None = None
    error_column: ColumnChoice | None = None
    order_column: ColumnChoice | None = None
    mask_column: ColumnChoice | None = None
    error: Positive | None = None
    signal_to_noise: Positive | None = None
    extension: tuple[str, ...] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @field_validator("range")
    @classmethod
    def _range_ascends(cls, bounds: tuple[float, float] | None) -> tuple[float, float] | None:
        return bounds and check_range(bounds, "data range")

    @field_validator("exclude")
    @classmethod
    def _exclusions_ascend(cls, pairs: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
        return tuple(check_range(pair, "excluded range") for pair in pairs)

    @field_validator("exclude", mode="before")
    @classmethod
    def _one_pair_is_a_list_of_one(cls, value: Any) -> Any:
        is_pair = isinstance(value, list | tuple) and value and isinstance(value[0], int | float)
        return [value] if is_pair else value

    @field_validator("orders", "extension", mode="before")
    @classmethod
    def _numbers_are_names(cls, value: Any) -> Any:
        if value is None:
            return None
        names = [value] if isinstance(value, int | str) else value
        return [str(name) for name in names] if hasattr(names, "__iter__") else value

    @model_validator(mode="after")
    def _one_source_of_errors(self) -> Self:
        given = [key for key in ("error_column", "error", "signal_to_noise") if getattr(self, key)]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each give the errors. Keep one.")
        return self
