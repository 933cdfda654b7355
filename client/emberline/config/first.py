"""A first config for some spectra: what the files tell, wide priors, and sources that cover them."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emberline.atmosphere.choices import PROFILES, chosen
from emberline.atmosphere.gravity import LOGG, RADIUS
from emberline.config.inspection import Inspected, warn
from emberline.config.proposal import located, opacity_tables, toml
from emberline.config.schema import AtmosphereSection, Config
from emberline.observation.flux_scale import DISTANCE, FLUX_SCALE, OFFSET
from emberline.observation.instrument import RV
from emberline.observation.noise import ERROR_SCALE, JITTER
from emberline.observation.resolving_power import SHOWS_RV, SHOWS_VSINI
from emberline.observation.rotation import Q1, Q2, VSINI
from emberline.parameters.priors import Prior, log_uniform, uniform
from emberline.spectra import DataSection
from emberline_core.errors import EmberlineError, suggestion

KINDS = ("emission", "transit", "eclipse", "sequence")

_TEMPLATE = """\
{summary}
# Paths are relative to this file. docs/config.md describes every key.

{observations}

[atmosphere]
{atmosphere}
{cia}
{limits}

{absorbers}

[parameters]  # a bare number fixes a parameter
{parameters}
"""
_KNOTS = (0.001, 0.1, 1, 10)  # bar
_TRANSIT = """\
transfer = "transit"
reference_pressure_bar = 0.01  # where the planet has its radius
mean_molecular_weight = "composition"
rayleigh = true
clouds = ["deck"]"""
POWER_LAW = 'temperature = "power-law"  # T = T0 (P / 1 bar)^alpha'
JUPITERS_RADIUS = "radius = 1  # ASSUMED; Jupiter radii"
_SUNS_RADIUS = "star_radius = 1  # ASSUMED; solar radii"
_PLANET_GRAVITY = f"{LOGG.line(uniform(2.3, 4))}. Better: mass = ..., in Jupiter masses"

# The lines of [atmosphere], its pressures, and the parameters of the object and its temperature.
Model = tuple[str, tuple[float, float], list[str]]


class Wishes(NamedTuple):
    """The flags of `init`."""

    kind: str | None
    resolving_power: float | None
    distance: float | None
    absorbers: list[str]
    cia: list[str]

    def check(self) -> None:
        for flag, value in (("resolving-power", self.resolving_power), ("distance", self.distance)):
            if value is not None and not 0 < value < np.inf:
                raise EmberlineError(f"--{flag} is {value:g}. Give a positive number.")


def observation_names(paths: list[Path]) -> dict[str, Path]:
    """Each is named by the first words of its file's name that the others lack. A lone one has no name."""
    if len({each.resolve() for each in paths}) < len(paths):
        raise EmberlineError("One file is given twice, and would count twice. Give each once.")
    words = [re.findall("[a-z0-9]+", Path(each.name.removesuffix(".gz")).stem.lower()) for each in paths]
    own = [[word for word in each if not all(word in other for other in words)] for each in words]
    for count in range(1, 5):
        names = ["_".join(each[:count]) for each in own]
        if len(set(names)) == len(names) and (all(names) or len(paths) == 1):
            return dict(zip(names, paths, strict=True))
    return {f"file{number}": each for number, each in enumerate(paths, 1)}


def first_config(sections: Mapping[str, DataSection], folder: Path, wishes: Wishes) -> tuple[str, str]:
    """The text of a config that will lie in `folder`, and a line about each spectrum."""
    wishes.check()
    files = {}
    for name, section in sections.items():
        # Among several files, these serve those that do not say.
        flags = {key: x for key in ("unit", "medium", "flux_unit") if name and (x := getattr(section, key))}
        files[name] = Inspected(section).read(flags, f"observations.{name}." * bool(name))
    kind = _kind(files, wishes.kind)
    for name, each in files.items():
        first = each.orders[0]
        is_told = first.instrument_mode or first.resolving_power or first.edges is not None
        power = None if name and (is_told or first.resolving_powers is not None) else wishes.resolving_power
        each.describe(kind, power, has_distance=bool(wishes.distance))
        if wishes.distance and each.flux["scale"] == "absolute":
            each.flux["distance_pc"] = wishes.distance
    if wishes.distance and not any("distance_pc" in each.flux for each in files.values()):
        warn("--distance has no use, as no flux is on an absolute scale.")

    highest = max(float(each.powers.max()) for each in files.values())
    atmosphere, pressures, parameters = _model(kind, list(files.values()), wishes)
    extent = np.concatenate([each.reach for each in files.values()])
    tables = opacity_tables(extent, highest, pressures, wishes.absorbers, wishes.cia, folder)
    if ("guillot" in atmosphere or "gradient" in atmosphere) and "temperature_range" not in tables["limits"]:
        tables["limits"] += "\ntemperature_range = [100, 4500]  # these priors reach beyond any line list"
    motion = [RV] * (highest > SHOWS_RV) + [VSINI, Q1, Q2] * (highest > SHOWS_VSINI and kind != "transit")
    parameters = [
        *(each.line() for each in motion),
        *parameters,
        tables.pop("amounts"),
        *_nuisances(files, kind),
    ]
    summary = [f"{name}: " * bool(name) + _summary(each, kind) for name, each in files.items()]
    own = [table for name, each in files.items() for table in _tables(name, each, folder)]
    return written(summary, own, atmosphere, parameters, tables)


def written(
    summary: list[str], tables: list[str], atmosphere: str, parameters: list[str], opacities: dict[str, str]
) -> tuple[str, str]:
    """The text of a config that is known to be valid, and its summary. `tables` are the observations'."""
    text = _TEMPLATE.format(
        summary="\n".join(f"# {line}" for line in summary),
        observations="\n\n".join(tables),
        atmosphere=atmosphere,
        parameters="\n".join(parameters),
        **opacities,
    )
    Config.checked(**tomllib.loads(text))
    return text, "\n".join(summary)


def _kind(files: Mapping[str, Inspected], given: str | None) -> str:
    if given and given not in KINDS:
        raise EmberlineError(f"--kind is {given!r}. {suggestion(given, KINDS)}")
    told = {kind: each.section.path.name for each in files.values() if (kind := each.kind())}
    if not given and len(told) > 1:
        listed = " and ".join(f"{name} is of {kind}" for kind, name in told.items())
        raise EmberlineError(f"The files differ in kind: {listed}. Fit each kind apart, or give --kind.")
    if not (given or told) and all(each.looks_like_a_transit() for each in files.values()):
        warn("The values are nearly level, and small; they are taken for transit depths. Else use --kind.")
        return "transit"
    return given or next(iter(told), "emission")


def profile(name: str, **priors: Prior) -> list[str]:
    """The lines of a temperature profile's parameters."""
    quantities = chosen(PROFILES, name).quantities
    return [x.line(priors.get(each.name)) for each in quantities for x in each.at(_KNOTS)]


def transit_model(radius: str) -> Model:
    warn("The config assumes the Sun's radius for the star, and leaves the gravity free. Put in your own.")
    isothermal = profile("power-law", T0=uniform(200, 2800))[0], "alpha = 0  # isothermal"
    deck = "log10_deck_pressure = { uniform = [-6, 1] }  # bar"
    return _TRANSIT, (1e-8, 10.0), [_PLANET_GRAVITY, radius, _SUNS_RADIUS, *isothermal, deck]


def planet_and_star() -> list[str]:
    """Their parameters, for a day side."""
    warn("The config assumes a planet of Jupiter's radius and a star like the Sun. Put in your own.")
    return [_PLANET_GRAVITY, JUPITERS_RADIUS, _SUNS_RADIUS, "star_temperature = 5772  # ASSUMED; K"]


def _model(kind: str, files: list[Inspected], wishes: Wishes) -> Model:
    if kind == "transit":
        return transit_model(RADIUS.line(uniform(0.05, 2.5)))
    if kind == "eclipse":
        return 'temperature = "guillot"', (1e-6, 100.0), planet_and_star() + profile("guillot")
    lines = [LOGG.line()]
    if any(each.flux["scale"] == "absolute" for each in files):
        if wishes.distance:
            lines.append(RADIUS.line())
        else:
            warn("The config holds the radius at Jupiter's, and fits the distance. Else use --distance.")
            lines += [JUPITERS_RADIUS, replace(DISTANCE, prior=log_uniform(1, 1000)).line()]
    if not any(each.is_wide_and_coarse for each in files):
        return POWER_LAW, AtmosphereSection().pressure_bar, lines + profile("power-law")
    text = f'temperature = "gradient"\ntemperature_knots_bar = {toml(_KNOTS)}\n'
    text += '# clouds = ["cloud"]  # L dwarfs and young planets need one: see docs/clouds.md'
    return (
        text,
        (1e-4, 100.0),
        lines + profile("gradient", T0=uniform(250, 2500), gradient_KNOT=uniform(0, 0.3)),
    )


def _nuisances(files: Mapping[str, Inspected], kind: str) -> Iterator[str]:
    """Each spectrum's noise; and its level against the first's, where both are on a known scale."""
    known = [name for name, each in files.items() if each.flux["scale"] != "normalised"]
    for name, each in files.items():
        flux, error = (np.median(np.abs(each.joined(key))) for key in ("flux", "error"))
        if each.is_photometry:
            continue
        if name not in known and not each.is_wide_and_coarse:  # its mean is a tenth of the flux, or an error
            own = [
                replace(
                    JITTER,
                    unit="the flux's unit",
                    prior=Prior(exponential=_rounded(1 / max(flux / 10, error))),
                )
            ]
        else:
            own = [ERROR_SCALE]
        if name in known[1:] and kind == "emission":
            own.append(replace(FLUX_SCALE, prior=Prior(normal=(1, 0.05))))
        elif name in known[1:]:
            own.append(replace(OFFSET, unit="the data's unit", prior=Prior(normal=(0, _rounded(3 * error)))))
        yield from ((x.spelt(f"{x.name}_{name}") if name else x).line() for x in own)


def _rounded(value: float) -> float:
    return float(f"{value:.1g}")


def _summary(file: Inspected, kind: str) -> str:
    orders, coordinate = file.orders, file.joined("coordinate")
    what = "filters" if file.is_photometry else "pixels" if orders[0].edges is None else "bins"
    parts = f" in {len(orders)} orders" if len(orders) > 1 else ""
    span = f"from {coordinate.min():.6g} to {coordinate.max():.6g} {orders[0].unit}"
    return f"{len(coordinate):,} {what}{parts}, {span}, in {kind}."


def _tables(name: str, file: Inspected, folder: Path) -> Iterator[str]:
    """Those of one observation."""
    section, first, coordinate = file.section, file.orders[0], file.joined("coordinate")
    data: dict[str, Any] = {"path": located(section.path, folder), "unit": first.unit, "medium": first.medium}
    is_magnitude = first.filters and str(section.flux_unit).casefold() in ("vega", "ab")
    data |= {"flux_unit": first.flux_unit} if first.flux_unit and not first.filters else {}
    data |= {"flux_unit": section.flux_unit} if is_magnitude else {}
    data |= section.model_dump(exclude_defaults=True, exclude=set(data))
    data |= {"covariance": located(section.covariance, folder)} if section.covariance else {}
    hints = {
        "range": f"[{coordinate.min():.6g}, {coordinate.max():.6g}]",
        "exclude": "[[LOW, HIGH]]  # in the same unit",
    }
    if not first.flux_unit and file.flux["scale"] == "normalised":
        hints["flux_unit"] = '"F_lambda"  # or "F_nu", or a unit; the file does not say'
    if len(file.orders) > 1:
        hints["orders"] = toml([order.name for order in file.orders])
    prefix = f"observations.{name}." * bool(name)
    for title, keys in (("data", data), ("instrument", file.instrument), ("flux", file.flux)):
        lines = [
            f"{key} = {f'{value:.10g}' if isinstance(value, float) else toml(value)}"
            + (f"  # {file.remarks[key]}" if key in file.remarks else "")
            for key, value in keys.items()
        ]
        lines += [f"# {key} = {hint}" for key, hint in hints.items() if title == "data" and key not in data]
        if lines:
            yield "\n".join([f"[{prefix}{title}]", *lines])
    if "continuum_degree" in file.flux:
        yield f'[{prefix}noise]\nmodel = "jitter"  # or "gp-matern32", with gp_variance and gp_length'
    if first.mjd and first.position and file.powers.max() > SHOWS_RV and not section.barycentric_velocity:
        yield f"# [{prefix}sky]\n# barycentric = true  # from the header, unless the pipeline has done it"
