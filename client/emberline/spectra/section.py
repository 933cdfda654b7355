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
_RIVALS = (
    ("errors", ("error_column", "upper_error_column", "covariance_column", "error", "signal_to_noise")),
    ("covariance", ("covariance_column", "covariance")),
    ("bins", ("width_column", "half_width_column", "low_edge_column")),
)


class DataSection(Record):
    """A spectrum file and how to read it. Only `path` is needed where the file declares the rest.

    Attributes:
        path: A text table, ECSV or FITS file.
        unit: Of the wavelengths or wavenumbers: "um", "nm", "angstrom", "cm-1" or an Astropy unit.
        medium: Whether the wavelengths are in "vacuum" or in "air".
        flux_unit: An Astropy unit such as "Jy"; "F_lambda" or "F_nu" for the flux's shape alone;
            "Vega" or "AB" for magnitudes.
        split: "gaps" starts a new order at each gap between detectors; "none" keeps them together.
        range: The interval to fit, ends included, in the file's unit and medium.
        exclude: Intervals to leave out, likewise.
        orders: The names of the orders or detectors to fit; all of them by default.
        barycentric_velocity: The correction, km/s, that is added to a measured radial velocity.
        wavelength_column: A column's name, or its number from 1. So are the other `_column` keys.
        error_column: Standard deviations, unless its name says variance, inverse variance or S/N.
        upper_error_column: With `lower_error_column`, errors that differ on the two sides.
        covariance_column: A FITS column that holds each pixel's row of the covariance matrix.
        covariance: A file with that matrix, or with the correlations of the errors.
        width_column: Each bin's full width. `half_width_column` is its half.
        low_edge_column: With `high_edge_column`, each bin's ends.
        resolving_power_column: The resolving power at each pixel.
        filter_column: The filter of each row of photometry.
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
    upper_error_column: Annotated[ColumnChoice | None, ADDED] = None
    lower_error_column: Annotated[ColumnChoice | None, ADDED] = None
    covariance_column: Annotated[ColumnChoice | None, ADDED] = None
    covariance: Annotated[Path | None, ADDED] = None
    width_column: Annotated[ColumnChoice | None, ADDED] = None
    half_width_column: Annotated[ColumnChoice | None, ADDED] = None
    low_edge_column: Annotated[ColumnChoice | None, ADDED] = None
    high_edge_column: Annotated[ColumnChoice | None, ADDED] = None
    resolving_power_column: Annotated[ColumnChoice | None, ADDED] = None
    filter_column: Annotated[ColumnChoice | None, ADDED] = None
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
    def _keys_agree(self) -> Self:
        for what, keys in _RIVALS:
            if len(given := [key for key in keys if getattr(self, key)]) > 1:
                raise ValueError(f"{' and '.join(given)} each give the {what}. Keep one.")
        for pair in (("upper_error_column", "lower_error_column"), ("low_edge_column", "high_edge_column")):
            if sum(getattr(self, key) is None for key in pair) == 1:
                raise ValueError(f"{' and '.join(pair)} go together. Give both.")
        return self
