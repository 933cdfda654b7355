"""The config's `[sequence]` table. docs/sequences.md describes each key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from emberline_core.schema import Positive, Record


class SequenceSection(Record):
    """It makes the observation's data a time series of frames."""

    table: Path | None = None
    phase_column: str | None = None
    bjd_column: str | None = None
    mjd_column: str | None = None
    barycentric_column: str | None = None
    star_velocity_column: str | None = None
    barycentric_applied: bool = False
    exclude_frames: tuple[Annotated[int, Field(ge=1)], ...] = ()
    period: Positive | None = None  # days
    transit_time: float | None = None  # BJD
    exposure: Positive | None = None  # seconds
    scaled_semi_major_axis: Annotated[float, Field(gt=1)] | None = None  # in the star's radii
    impact_parameter: float = Field(0.0, ge=0)
    radius_ratio: Annotated[float, Field(gt=0, lt=1)] | None = None
    limb_darkening: tuple[float, float] = (0.0, 0.0)
    filter: Literal["pca", "sysrem"] = "pca"
    components: int = Field(3, ge=0, le=50)
    continuum_degree: int = Field(2, ge=0, le=30)
    mask_below: float = Field(0.3, ge=0, lt=1)
    clip: float = Field(5.0, ge=3)
    neighbours: int = Field(8, ge=0, le=30)
    likelihood: Literal["gibson", "brogi-line"] = "gibson"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        for keys in (
            ("phase_column", "bjd_column", "mjd_column"),
            ("barycentric_column", "star_velocity_column"),
            ("barycentric_column", "barycentric_applied"),
        ):
            if len(given := [key for key in keys if getattr(self, key)]) > 1:
                raise ValueError(f"{' and '.join(given)} exclude each other. Keep one.")
        if not self.period and (self.exposure or self.transit_time is not None):
            raise ValueError("exposure and transit_time need the orbit's period, in days. Add it.")
        if bool(self.scaled_semi_major_axis) != bool(self.radius_ratio):
            raise ValueError("scaled_semi_major_axis and radius_ratio go together. Give both.")
        if self.scaled_semi_major_axis and self.impact_parameter >= self.scaled_semi_major_axis:
            raise ValueError(
                "impact_parameter must be less than scaled_semi_major_axis. Both are in stellar radii."
            )
        if self.exposure and self.period and self.exposure > 0.05 * 86_400 * self.period:
            raise ValueError(
                "exposure is over 5 % of the period. Give it in seconds, and the period in days."
            )
        if not 0 <= sum(self.limb_darkening) <= 1:
            raise ValueError("the two coefficients of limb_darkening must sum to between 0 and 1.")
        return self
