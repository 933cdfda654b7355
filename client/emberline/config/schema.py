"""The config file's tables. docs/config.md describes each key."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, field_validator, model_validator

from emberline.atmosphere.choices import CLOUDS, MATERIALS, PROFILES
from emberline.inference import options
from emberline.parameters.priors import Prior
from emberline.spectra import DataSection
from emberline.spectra.section import ADDED
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.errors import describe, suggestion
from emberline_core.grid import Grid, Unit, check_range
from emberline_core.requests import DEFAULT_TABLE_TOLERANCE, LineOptions, TemperatureRange
from emberline_core.schema import Positive, Record

Name = Annotated[str, Field(pattern=r"^[\w+.-]+$")]
PressureRange = Annotated[
    tuple[float, float], AfterValidator(lambda bounds: check_range(bounds, "pressure range"))
]


def _ascending(knots: tuple[float, ...]) -> tuple[float, ...]:
    if len(knots) < 2 or list(knots) != sorted(set(knots)):
        raise ValueError("give two or more pressures, ascending.")
    return knots


def _at_most_everything(fractions: dict[str, float]) -> dict[str, float]:
    if sum(fractions.values()) > 1.001:
        raise ValueError(f"the fractions sum to {sum(fractions.values()):g}. Make that 1 or less.")
    return fractions


Knots = Annotated[tuple[Positive, ...], AfterValidator(_ascending)]
Fractions = Annotated[dict[str, Annotated[float, Field(ge=0, le=1)]], AfterValidator(_at_most_everything)]


class GridSection(Record):
    """A whole grid, or only its spacing, or nothing: what is left out follows from data and priors."""

    range: tuple[float, float] | None = None
    unit: Unit | None = None
    points: int | None = None
    velocity_step: Positive | None = None

    @model_validator(mode="after")
    def _whole_or_spacing(self) -> Self:
        given = [each is not None for each in (self.range, self.unit, self.points)]
        if any(given) and (not all(given) or self.velocity_step):
            raise ValueError("give range, unit and points together, or velocity_step alone.")
        self.grid()
        return self

    def grid(self) -> Grid | None:
        if self.range is None or self.unit is None or self.points is None:
            return None
        return Grid(self.range, self.unit, self.points)


def _file_is_a_table(value: Any) -> Any:
    return {"path": value} if isinstance(value, str | Path) else value


# A spectrum besides the data: a file, or a table with the keys of [data].
Source = Annotated[DataSection, BeforeValidator(_file_is_a_table)]


class InstrumentSection(Record):
    """What it leaves out comes from the data's own columns."""

    # One value, one for each order by name, a mode of JWST, or the file of a curve.
    resolving_power: Positive | dict[str, Positive] | str | None = Field(None, union_mode="left_to_right")
    band_width: Positive | Literal["contiguous"] | None = None  # in the data's unit


class FluxSection(Record):
    scale: Literal[
        "absolute",
        "normalised",
        "depth",
        "depth-percent",
        "depth-ppm",
        "eclipse",
        "eclipse-percent",
        "eclipse-ppm",
    ] = "normalised"
    unit_flux: Positive | None = None
    at_wavelength_um: Positive | None = None
    distance_pc: Positive | None = None
    continuum_degree: int = Field(0, ge=0, le=20)
    templates: Annotated[tuple[Source, ...] | None, ADDED] = None
    template_degree: Annotated[int | None, ADDED] = Field(None, ge=0, le=20)

    @field_validator("scale", mode="before")
    @classmethod
    def _either_spelling(cls, scale: Any) -> Any:
        return "normalised" if scale == "normalized" else scale

    @field_validator("templates", mode="before")
    @classmethod
    def _one_is_a_list_of_one(cls, files: Any) -> Any:
        return [files] if isinstance(files, str | dict) else files

    @model_validator(mode="after")
    def _keys_suit_the_scale(self) -> Self:
        if self.template_degree and not self.templates:
            raise ValueError("template_degree has no use without templates. Add those, or remove it.")
        is_described = self.unit_flux or self.at_wavelength_um or self.distance_pc
        if self.scale != "normalised" and self.continuum_degree:
            raise ValueError('continuum_degree frees the scale, so it needs scale = "normalised".')
        if "scale" not in self.model_fields_set and is_described:
            raise ValueError('these keys describe an absolute scale. Add scale = "absolute".')
        return self


class NoiseSection(Record):
    model: Literal["jitter", "gp-rbf", "gp-matern32", "student-t", "split-normal"] = "jitter"
    per_order: bool = True


class SkySection(Record):
    """What the Earth's air and its motion did to the data."""

    standard: Source | None = None
    standard_temperature: Positive | None = None
    standard_wavelengths: bool = False
    hydrogen_mask: float = Field(1000.0, ge=0, le=1e4)  # km/s to each side of the standard's lines
    transmission: Source | None = None
    smooth: bool | None = None
    mask_below: float = Field(0.5, ge=0, lt=1)
    barycentric: bool | None = None
    mjd: Annotated[float, Field(gt=15020, lt=88069)] | None = None
    position: tuple[Annotated[float, Field(ge=0, le=360)], Annotated[float, Field(ge=-90, le=90)]] | None = (
        None
    )
    site: str | tuple[float, Annotated[float, Field(ge=-90, le=90)], float] | None = None

    @model_validator(mode="after")
    def _standard_has_a_temperature(self) -> Self:
        if bool(self.standard) != bool(self.standard_temperature):
            raise ValueError("standard and standard_temperature go together. Give both.")
        if self.standard_wavelengths and not self.standard:
            raise ValueError("standard_wavelengths needs a standard. Add one.")
        return self


class StarSection(Record):
    """Without a spectrum the star is a black body."""

    spectrum: Source | None = None
    spectra: Annotated[dict[Positive, Source], Field(min_length=2)] | None = None  # by temperature
    distance_pc: Positive | None = None  # if the files' flux is not that at the surface

    @model_validator(mode="after")
    def _one_or_several(self) -> Self:
        if self.spectrum and self.spectra:
            raise ValueError("give a spectrum, or spectra by temperature, and not both.")
        return self


class Observation(Record):
    """One file from one instrument."""

    data: DataSection
    instrument: InstrumentSection
    grid: GridSection = GridSection()
    flux: FluxSection = FluxSection()
    noise: NoiseSection = NoiseSection()
    sky: Annotated[SkySection | None, ADDED] = None
    star: Annotated[StarSection | None, ADDED] = None
    sequence: Annotated[SequenceSection | None, ADDED] = None

    @model_validator(mode="before")
    @classmethod
    def _data_may_describe_the_instrument(cls, tables: Any) -> Any:
        return {"instrument": {}} | tables if isinstance(tables, dict) else tables

    def check_sequence(self) -> None:
        """Keys that would have no effect on it are refused."""
        sky, of_data = self.sky or SkySection(), self.data.model_dump(exclude_defaults=True)
        unused = {
            "flux.templates": self.flux.templates,
            "flux.continuum_degree": self.flux.continuum_degree,
            "noise.model": self.noise.model != "jitter",
            "instrument.band_width": self.instrument.band_width,
            "sky.standard": sky.standard,
            "sky.transmission": sky.transmission,
        } | {f"data.{key}": re.search("covar|width|edge|power|filter|er_error", key) for key in of_data}
        for key in filter(unused.get, unused):
            raise ValueError(f"a sequence has no use for {key}. Remove it from that observation.")


class CondensateSection(Record):
    source: str | None = None
    density: float | None = Field(None, ge=0.01, le=30)  # g/cm3


class AtmosphereSection(Record):
    pressure_bar: PressureRange = (1e-5, 1e2)
    layers: int = Field(150, ge=2, le=5000)
    levels_per_dex: Annotated[float | None, ADDED] = Field(None, ge=2, le=50)
    layer_pressure: Literal["middle", "bottom"] = "middle"
    transfer: Literal["n-stream", "two-stream", "scattering", "transit"] = "n-stream"
    angles: int = Field(4, ge=1, le=16)
    streams: Annotated[Literal[4, 6, 8, 10] | None, ADDED] = None
    reference_pressure_bar: Positive = 1.0
    temperature: Literal[*PROFILES] = "power-law"  # type: ignore[valid-type]
    temperature_knots_bar: Knots | None = None
    temperature_table: Path | None = None
    temperature_range: TemperatureRange | None = None
    mean_molecular_weight: Positive | Literal["composition"] = 2.33
    background_mmr: Fractions = Field(default_factory=lambda: {"H2": 0.74, "He": 0.25})
    background_vmr: Fractions | None = None
    chemistry: Annotated[Literal["equilibrium"] | None, ADDED] = None
    condensation: Annotated[bool | None, ADDED] = None  # true, where there is chemistry
    rayleigh: bool = False
    h_minus: bool = False
    clouds: tuple[Literal[*CLOUDS, *MATERIALS], ...] = ()  # type: ignore[valid-type]
    condensates: Annotated[dict[str, CondensateSection] | None, ADDED] = None
    patchy: Annotated[tuple[str, ...] | None, ADDED] = None  # the clouds that a clear patch lacks
    cia: tuple[str, ...] = ()
    cia_outside: Literal["error", "zero"] = "error"
    opacity: Literal["table", "modit", "lpf"] = "table"
    table_method: Literal["auto", "lpf", "modit"] = "auto"
    table_tolerance: float = Field(DEFAULT_TABLE_TOLERANCE, ge=1e-5, le=0.1)
    trim_layers: bool = True  # accepted, and without effect: no layer is left out
    precision: Literal["single", "double"] = "single"

    @field_validator("cia", "clouds", "patchy", mode="before")
    @classmethod
    def _one_is_a_list_of_one(cls, names: Any) -> Any:
        return [names] if isinstance(names, str) else names

    @model_validator(mode="before")
    @classmethod
    def _volumes_set_the_weight(cls, keys: Any) -> Any:
        by_volume = isinstance(keys, dict) and keys.get("background_vmr")
        return {"mean_molecular_weight": "composition"} | keys if by_volume else keys

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        is_layered = self.transfer == "two-stream" or {"layers", "layer_pressure"} & self.model_fields_set
        if self.levels_per_dex and is_layered:
            raise ValueError(
                "levels_per_dex has no use with layers, or with the two-stream transfer. Remove it."
            )
        if self.streams and (is_layered or self.transfer != "scattering"):
            raise ValueError('streams needs transfer = "scattering", and no layers or layer_pressure.')
        for key in ("condensates", "patchy"):
            known = [each for each in self.clouds if key == "patchy" or each in MATERIALS]
            for name in set(getattr(self, key) or ()) - set(known):
                raise ValueError(f"{key} names {name}, which is no such entry of clouds. Add it there.")
        if self.condensation is not None and not self.chemistry:
            raise ValueError('condensation has no use without chemistry = "equilibrium". Add that.')
        if self.background_vmr and "background_mmr" in self.model_fields_set:
            raise ValueError("give background_mmr or background_vmr, and not both.")
        if self.background_vmr and self.mean_molecular_weight != "composition":
            raise ValueError("background_vmr sets the weight too. Remove mean_molecular_weight.")
        return self

    @property
    def background(self) -> dict[str, float]:
        """Its gases' shares, by volume if `background_vmr` gave them."""
        return self.background_vmr or self.background_mmr


class AbsorberSection(LineOptions):
    source: str
    ratio_to: str | None = None  # another absorber; the parameter is then their number ratio
    knots_bar: Knots | None = None  # pressures at each of which the mixing ratio is a parameter
    far_wings: bool = False

    @model_validator(mode="after")
    def _one_kind_of_amount(self) -> Self:
        if self.ratio_to and self.knots_bar:
            raise ValueError("with ratio_to, the profile is the other absorber's. Remove knots_bar.")
        return self

    def line_options(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in LineOptions.model_fields}


class CheckSection(Record):
    draws: int = Field(8, ge=0, le=1000)

    @field_validator("draws")
    @classmethod
    def _enough_for_a_spread(cls, draws: int) -> int:
        if draws in (1, 2):
            raise ValueError("a spread needs 3 draws or more. Use 0 to skip the check.")
        return draws


class SamplerOptions(options.SamplerOptions):  # the schema has promised this name
    coarse: Annotated[bool | None, ADDED] = None  # false samples the exact model itself


class Config(Record):
    """The tables of `Observation` stand at the top level, under [observations.NAME], or both."""

    data: DataSection | None = None
    instrument: InstrumentSection | None = None
    grid: GridSection = GridSection()
    flux: FluxSection = FluxSection()
    noise: NoiseSection = NoiseSection()
    sky: Annotated[SkySection | None, ADDED] = None
    star: Annotated[StarSection | None, ADDED] = None
    sequence: Annotated[SequenceSection | None, ADDED] = None
    observations: dict[Name, Observation] = Field(default_factory=dict)
    atmosphere: AtmosphereSection = AtmosphereSection()
    absorbers: dict[Name, AbsorberSection] = Field(default_factory=dict)
    parameters: dict[str, float | Prior]
    sampler: SamplerOptions = SamplerOptions()
    check: CheckSection = CheckSection()

    @model_validator(mode="before")
    @classmethod
    def _observations_inherit(cls, tables: Any) -> Any:
        """An observation takes from the top level any table that it lacks, its data and sequence aside."""
        if not isinstance(tables, dict) or not isinstance(tables.get("observations"), dict):
            return tables
        if "sequence" in tables:
            raise ValueError("[sequence] describes one file. Write it as [observations.NAME.sequence].")
        common = {key: tables[key] for key in Observation.model_fields if key in tables and key != "data"}
        own = {
            name: common | each if isinstance(each, dict) else each
            for name, each in tables["observations"].items()
        }
        return tables | {"observations": own}

    @field_validator("parameters", mode="before")
    @classmethod
    def _numbers_or_priors(cls, parameters: Any) -> Any:
        """Pydantic would report a fault once for each side of the union."""
        for name, value in parameters.items() if isinstance(parameters, dict) else ():
            if isinstance(value, dict):
                try:
                    Prior.model_validate(value)
                except ValidationError as error:
                    raise ValueError(f"{name}: {describe(error)}") from None
            elif (
                isinstance(value, bool) or not isinstance(value, int | float | Prior) or not _is_finite(value)
            ):
                raise ValueError(
                    f"{name} is {value!r}. Give a finite number, or a prior like {{ uniform = [0, 1] }}."
                )
        return parameters

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if bool(self.data) == bool(self.observations):
            raise ValueError("give either a [data] table or [observations.NAME.data] tables.")
        is_transit = self.atmosphere.transfer == "transit"
        for observation in filter(lambda each: each.sequence, self.each_observation().values()):
            observation.check_sequence()
        for flux in (each.flux for each in self.each_observation().values() if not each.sequence):
            if is_transit and (
                flux.scale.startswith(("absolute", "eclipse")) or "scale" not in flux.model_fields_set
            ):
                raise ValueError(
                    'a transit needs flux.scale: "depth", "depth-percent" or "depth-ppm", or "normalised" '
                    "for the star's light in transit."
                )
            if not is_transit and flux.scale.startswith("depth"):
                raise ValueError(f'flux.scale = "{flux.scale}" needs atmosphere.transfer = "transit".')
        if not (self.absorbers or self.atmosphere.cia or self.atmosphere.rayleigh or self.atmosphere.h_minus):
            raise ValueError(
                "nothing in the atmosphere absorbs. Add an [absorbers.NAME] table or atmosphere.cia."
            )
        plain = [name for name, each in self.absorbers.items() if each.ratio_to is None]
        for name, each in self.absorbers.items():
            if each.ratio_to is not None and each.ratio_to not in plain:
                raise ValueError(
                    f"absorbers.{name}.ratio_to must name an absorber with a mixing ratio of its own. "
                    + suggestion(each.ratio_to, plain)
                )
        return self

    def tables(self) -> dict[str, Any]:
        """As JSON, with every default filled in that leaves the meaning as it is."""
        section, idle = self.atmosphere, set()
        if section.background_vmr:
            idle = {"background_mmr"}
        elif "background_mmr" in section.model_fields_set or section.h_minus or section.chemistry:
            idle = {"mean_molecular_weight", "background_mmr"} - section.model_fields_set  # these may follow
        if not {"layers", "layer_pressure"} & section.model_fields_set:
            idle |= {"layers", "layer_pressure"}
        idle |= {"cia_outside"} - section.model_fields_set
        return self.model_dump(mode="json", exclude_none=True, exclude={"atmosphere": idle})

    def each_observation(self) -> dict[str, Observation]:
        """By name. The lone one at the top level has the name ""."""
        tables = {key: getattr(self, key) for key in Observation.model_fields}
        return self.observations or {"": Observation(**{key: x for key, x in tables.items() if x})}


def _is_finite(value: float | Prior) -> bool:
    return isinstance(value, Prior) or abs(value) < 1e308
