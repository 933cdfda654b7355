"""What a client can ask of the service. Each request yields one product."""

import hashlib
import json
import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from emberline_core.grid import Grid, check_range
from emberline_core.lines import DEFAULT_CUTOFF
from emberline_core.schema import Positive, Record

TemperatureRange = Annotated[
    tuple[float, float], AfterValidator(lambda bounds: check_range(bounds, "temperature range"))
]

DEFAULT_TABLE_TOLERANCE = 1e-4
DEFAULT_MAX_MMR_PER_GRAVITY = 1e-3


def digest(value: Any) -> str:
    """The SHA-256 of a JSON value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def is_source_name(source: str) -> bool:
    """Whether `source` has the form scheme:name, which neither a path nor a URL has."""
    return re.fullmatch(r"[A-Za-z]{2,}:(?![/\\]).*", source) is not None


class Bundle(Record):
    """Files from a user's disk that make up one source: their names, without folders, and their hashes."""

    label: Annotated[str, Field(pattern=r"^[A-Za-z0-9][\w.+-]*$", max_length=80)]
    files: dict[
        Annotated[str, Field(pattern=r"^[^/\\\x00]+$", max_length=255)],
        Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")],
    ] = Field(min_length=1)

    def source(self) -> str:
        """The name that requests use. It follows the content, so it never changes its meaning."""
        return f"upload:{self.label}-{digest(self.files)[:12]}"


class FloorPruning(Record):
    """Keep a line if its strength reaches a floor at any of the working temperatures."""

    method: Literal["floor"] = "floor"
    strength: Positive = Field(description="cm per molecule.")
    temperatures: tuple[Positive, ...] = Field(min_length=1)

    @property
    def temperature_range(self) -> tuple[float, float]:
        return min(self.temperatures), max(self.temperatures)


class BudgetPruning(Record):
    """Drop weak lines while no interval, at any temperature, loses more than a share of its strength."""

    method: Literal["budget"] = "budget"
    error: float = Field(ge=1e-8, le=0.5, description="The share of the strength that may be lost.")
    temperature_range: TemperatureRange
    interval: float = Field(1.0, ge=1e-3, le=100, description="The intervals' width, cm-1.")


class PhotospherePruning(Record):
    """Keep a line if its centre forms above the H2-H2 photosphere (Kawahara et al. 2022, last appendix)."""

    method: Literal["photosphere"] = "photosphere"
    mmr: float = Field(gt=0, le=1, description="The largest mass mixing ratio that the fit allows.")
    temperature_range: TemperatureRange
    cia: str = Field("cia:H2-H2", description="The source of the H2-H2 continuum.")
    logg: float = Field(5.0, ge=0, le=9, description="log10 of cm/s2.")
    margin: int = Field(2, ge=0, le=100, description="How many layers below the photosphere still count.")


Pruning = Annotated[FloorPruning | BudgetPruning | PhotospherePruning, Field(discriminator="method")]


class LineOptions(Record):
    """Which lines of a source to take, and how to broaden them."""

    species: str | None = Field(
        None,
        max_length=40,
        exclude_if=lambda name: name is None,  # so that a request without it keeps its key
        description="The atom, ion or molecule to take from a file of several, such as Na, Ca+ or CO.",
    )
    isotopologue: int | Literal["terrestrial"] | dict[int, float] | None = Field(
        None,
        description="HITRAN's local number, the natural mix, or each number's share of the molecules. "
        "Default: the source's own, or 1.",
    )
    broadening: dict[str, Annotated[float, Field(ge=0)]] | None = Field(
        None, description="Mole fractions of the perturbers. Default: 85 % H2 and 15 % He, or else air."
    )
    cutoff: Positive = Field(DEFAULT_CUTOFF, description="How far a line reaches, cm-1.")
    prune: Pruning | None = Field(None, description="Which weak lines to leave out. Default: none.")
    refresh: bool = Field(False, description="Ask the source's site whether its files have changed.")

    @field_validator("isotopologue", mode="wrap")
    @classmethod
    def _numbers_or_shares(cls, given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        advice = 'Give a number from 1, "terrestrial", or shares such as {1 = 0.99, 2 = 0.01}.'
        try:
            choice = validate(given)
        except ValidationError:
            raise ValueError(f"{given!r} is no isotopologue. {advice}") from None
        shares = {choice: 1.0} if isinstance(choice, int) else choice
        if isinstance(shares, dict):
            if not shares or min(shares) < 1 or min(shares.values()) <= 0:
                raise ValueError(f"{given!r} needs numbers from 1 and shares above 0. {advice}")
            if sum(shares.values()) > 1.001:
                raise ValueError(f"the shares sum to {sum(shares.values()):g}. Make them sum to 1 or less.")
        return choice

    @field_validator("broadening")
    @classmethod
    def _fractions_sum_to_one(cls, gas: dict[str, float] | None) -> dict[str, float] | None:
        if gas is not None and not math.isclose(sum(gas.values()), 1, abs_tol=1e-3):
            raise ValueError(f"the fractions sum to {sum(gas.values()):g}. Make them sum to 1.")
        return gas


class _SourceRequest(Record):
    source: str = Field(description="Such as exomol:CO, builtin:CO or upload:NAME. Never a path or a URL.")
    grid: Annotated[Grid, AfterValidator(Grid.canonical)]

    def key(self) -> str:
        """The hash of the canonical request: equal requests have equal keys. `refresh` is no part of it."""
        return digest(self.model_dump(mode="json", exclude={"refresh"}))


class LinesRequest(_SourceRequest, LineOptions):
    """Every line within the cut-off of the grid."""

    kind: Literal["lines"] = "lines"


class PartitionRequest(_SourceRequest, LineOptions):
    """A `lines` product without its lines: masses and partition functions. It downloads no line file."""

    kind: Literal["partition-functions"] = "partition-functions"


class CrossSectionsRequest(_SourceRequest, LineOptions):
    """Cross-sections at every pair of these temperatures (K) and pressures (bar)."""

    kind: Literal["cross-sections"] = "cross-sections"
    method: Literal["lpf", "modit"] = Field("lpf", description="lpf is exact; modit is for many lines.")
    temperatures: tuple[Positive, ...] = Field(min_length=1, description="K.")
    pressures: tuple[Positive, ...] = Field(min_length=1, description="bar.")


class TableRequest(_SourceRequest, LineOptions):
    """A table that covers one temperature range (K) at each pressure (bar)."""

    kind: Literal["table"] = "table"
    method: Literal["auto", "lpf", "modit"] = "auto"  # all but lpf work from the condensed form
    pressures: tuple[Positive, ...] = Field(min_length=1)
    temperature_ranges: tuple[TemperatureRange, ...]
    tolerance: float = Field(
        DEFAULT_TABLE_TOLERANCE, ge=1e-5, le=0.1, description="The relative error allowed in a spectrum."
    )
    max_mmr_per_gravity: Positive = Field(
        DEFAULT_MAX_MMR_PER_GRAVITY,
        description="The largest mass mixing ratio over gravity (s2/cm) for which the tolerance must hold.",
    )

    @model_validator(mode="after")
    def _one_range_a_pressure(self) -> Self:
        if len(self.temperature_ranges) != len(self.pressures):
            raise ValueError(
                f"there are {len(self.pressures)} pressures and {len(self.temperature_ranges)} temperature "
                "ranges. Give one range for each pressure."
            )
        return self

    def family(self) -> str:
        """The hash shared by all tables that differ only in how much they cover."""
        coverage = {"temperature_ranges", "tolerance", "max_mmr_per_gravity", "refresh"}
        return digest(self.model_dump(mode="json", exclude=coverage))

    def is_served_by(self, stored: dict[str, Any]) -> bool:
        """Whether a stored request's table answers this one. A later version's may have unknown keys."""
        try:
            return self.model_validate(stored).covers(self)
        except ValidationError:
            return False

    def covers(self, other: "TableRequest") -> bool:
        """Whether this request's table also answers `other`."""
        return (
            self.family() == other.family()
            and self.tolerance <= other.tolerance
            and self.max_mmr_per_gravity >= other.max_mmr_per_gravity
            and all(
                held[0] <= wanted[0] and wanted[1] <= held[1]
                for held, wanted in zip(self.temperature_ranges, other.temperature_ranges, strict=True)
            )
        )


class TilesRequest(TableRequest):
    """The names of the shared tiles that such a table is made of, once they exist. /v1/tiles has each."""

    kind: Literal["tiles"] = "tiles"  # type: ignore[assignment]

    def as_table(self) -> TableRequest:
        return TableRequest(**dict(self) | {"kind": "table"})


class StrongLinesRequest(_SourceRequest, LineOptions):
    """The strongest lines inside the grid, from the condensed form of the list."""

    kind: Literal["strong-lines"] = "strong-lines"
    temperature: Positive = Field(description="K.")
    count: int = Field(10_000, ge=1, le=1_000_000, description="The most to return.")


class CiaRequest(_SourceRequest):
    """One pair's collision-induced absorption on the grid, at the source's own temperatures."""

    kind: Literal["cia"] = "cia"
    outside: Literal["error", "zero"] = Field("error", description="Beyond the source's wavenumbers.")
    refresh: bool = Field(False, description="Ask the source's site whether its file has changed.")


class MieRequest(_SourceRequest):
    """Spheres of one material, at wavenumbers that span the grid as far as its optical constants reach."""

    kind: Literal["mie"] = "mie"
    refresh: bool = Field(False, description="Ask the source's site whether its file has changed.")


LineRequest = (
    LinesRequest | PartitionRequest | CrossSectionsRequest | TableRequest | TilesRequest | StrongLinesRequest
)
Request = Annotated[LineRequest | CiaRequest | MieRequest, Field(discriminator="kind")]
