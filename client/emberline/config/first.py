"""A first config for a spectrum: what the file tells, wide priors, and sources that cover it."""

import json
import re
import tomllib
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emberline.atmosphere.composition import MMR
from emberline.atmosphere.gravity import LOGG
from emberline.atmosphere.temperature.power_law import PowerLawChoice
from emberline.config.schema import AtmosphereSection, Config
from emberline.files import user_path
from emberline.observation.instrument import RV
from emberline.observation.noise import JITTER
from emberline.observation.rotation import Q1, Q2, VSINI
from emberline.parameters.priors import Prior
from emberline.progress import shown
from emberline.service.bundle import files_of, is_table
from emberline.service.connection import connect
from emberline.spectra import DataSection, Order, UndeclaredMediumError, read_orders
from emberline.spectra.gaps import between_gaps
from emberline.spectra.pixels import read_pixels
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.coverage import EXOMOLOP
from emberline_core.errors import EmberlineError, EmberlineWarning, spelt
from emberline_core.grid import Grid
from emberline_core.lines import Lines
from emberline_core.requests import is_source_name

BUILTIN_RANGES = {"builtin:CO": (1300.0, 6300.0), "builtin:H2-H2": (4000.0, 4700.0)}  # cm-1

_CIA_END = 10_000.0  # cm-1; HITRAN's H2-H2 table goes no further
_GRID_MARGIN = 500.0  # km/s; more than the priors on rv and vsini and the grid's rounding add
_MANY_PIXELS = 10_000

_TEMPLATE = """\
# {summary}
# Paths are relative to this file. docs/config.md describes every key.

[data]
{data}

[instrument]
{instrument}

[flux]
scale = "normalised"  # each order's level is free
continuum_degree = 1  # and so is its slope

[noise]
model = "jitter"  # or "gp-matern32", with priors on gp_variance and gp_length

[atmosphere]
temperature = "power-law"  # T = T0 (P / 1 bar)^alpha
{cia}{limits}

{absorbers}

[parameters]  # a bare number fixes a parameter
{parameters}
"""


def first_config(
    section: DataSection, folder: Path, resolving_power: float | None, absorbers: list[str], cia: list[str]
) -> tuple[str, str]:
    """The text of a config that will lie in `folder`, and a line about the spectrum."""
    if not section.split and _has_gaps(section):
        section = section.model_copy(update={"split": "gaps"})
    found, is_assumed = _inspect(section)
    instrument, tables = (
        _instrument_table(found, resolving_power),
        _opacity_tables(found, absorbers, cia, folder),
    )
    quantities = RV, VSINI, Q1, Q2, LOGG, *PowerLawChoice.quantities
    jitter = replace(JITTER, unit="the flux's unit", prior=Prior(exponential=_jitter_rate(found)))
    text = _TEMPLATE.format(
        summary=_summary(found),
        data=_data_table(section, found, folder, is_assumed),
        instrument=instrument,
        parameters="\n".join([*(each.line() for each in quantities), tables.pop("amounts"), jitter.line()]),
        **tables,
    )
    Config.checked(**tomllib.loads(text))
    return text, _summary(found)


def _has_gaps(section: DataSection) -> bool:
    """Whether splitting gives more orders. What is wrong with the file is told when it is read for good."""
    with warnings.catch_warnings(action="ignore"), suppress(EmberlineError):
        for medium in (section.medium, section.medium or "vacuum"):
            with suppress(UndeclaredMediumError):
                pixels = read_pixels(section.model_copy(update={"medium": medium}))
                return any(between_gaps(each.coordinate)[1:] for each in pixels)
    return False


def _inspect(section: DataSection) -> tuple[list[Order], bool]:
    """The orders, and whether their medium had to be assumed."""
    try:
        orders = read_orders(section)
    except UndeclaredMediumError:
        orders, _ = _inspect(section.model_copy(update={"medium": "vacuum"}))
        _warn(
            "The file does not say if its wavelengths are in vacuum or air; the config assumes vacuum. "
            "If they are in air, rv comes out 82 km/s too low: change data.medium, or use --medium air."
        )
        return orders, True
    except EmberlineError as error:
        faults = str(error).replace(str(section.path), "").split(" Also, ")
        named = [key for fault in faults for key in re.findall(r"\bdata\.(\w+)", fault)[:1]]
        if not named:
            raise
        flags = {"unit": "--unit", "medium": "--medium", "range": "--range", "orders": "--order"}
        use = " and ".join(dict.fromkeys(flags.get(key, f"--set data.{key}=VALUE") for key in named))
        raise EmberlineError(f"{error} With init, use {use}.") from None
    if (count := sum(len(order.flux) for order in orders)) > _MANY_PIXELS:
        _warn(f"A fit of {count:,} pixels is slow. Start with a part: set data.range or data.orders.")
    return orders, False


def _warn(message: str) -> None:
    warnings.warn(message, EmberlineWarning, stacklevel=2)


def _toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def _located(path: Path, folder: Path) -> str:
    """Relative if the file lies under the config's folder, so that the two can move together."""
    path = user_path(path).resolve()
    is_near = path.is_relative_to(folder) and ":" not in str(path.relative_to(folder))
    return (path.relative_to(folder) if is_near else path).as_posix()


def _extent(orders: list[Order]) -> tuple[float, float]:
    return min(order.coordinate.min() for order in orders), max(order.coordinate.max() for order in orders)


def _summary(orders: list[Order]) -> str:
    count, (low, high) = sum(len(order.flux) for order in orders), _extent(orders)
    parts = f" in {len(orders)} orders" if len(orders) > 1 else ""
    return f"{count:,} pixels{parts}, from {low:.6g} to {high:.6g} {orders[0].unit}."


def _data_table(section: DataSection, orders: list[Order], folder: Path, is_assumed: bool) -> str:
    keys = {"path": _located(section.path, folder), "unit": orders[0].unit, "medium": orders[0].medium}
    keys |= {"flux_unit": orders[0].flux_unit} if orders[0].flux_unit else {}
    given = section.model_dump(exclude_defaults=True, exclude=set(keys))
    lines = {key: f"{key} = {_toml(value)}" for key, value in (keys | given).items()}
    if is_assumed:
        lines["medium"] += '  # ASSUMED: the file does not say. "air" moves rv by 82 km/s'
    lines.setdefault("flux_unit", '# flux_unit = "F_lambda"  # or "F_nu", or a unit; the file does not say')
    low, high = _extent(orders)
    lines.setdefault("range", f"# range = [{low:.6g}, {high:.6g}]")
    lines.setdefault("exclude", "# exclude = [[LOW, HIGH]]  # telluric lines, in the same unit")
    if len(orders) > 1:
        lines.setdefault("orders", f"# orders = {_toml([order.name for order in orders])}")
    return "\n".join(lines.values())


def _instrument_table(orders: list[Order], given: float | None) -> str:
    if given is not None:
        if not 0 < given < np.inf:
            raise EmberlineError(f"--resolving-power is {given:g}. Give a positive number, such as 100000.")
        return f"resolving_power = {given:.10g}"
    if known := orders[0].resolving_power:
        return f"resolving_power = {known:.10g}  # the instrument's nominal value"
    steps = np.concatenate([np.diff(np.log(np.unique(order.wavenumber))) for order in orders])
    if not len(steps):
        raise EmberlineError("Too few pixels are left to fit. Widen --range.")
    estimate = float(f"{1 / (2 * np.median(steps)):.2g}")
    _warn(
        f"The file does not give its resolving power; the config assumes {estimate:,.0f}, or two pixels to a "
        "resolution element. vsini depends on it: edit the config, or use --resolving-power."
    )
    return f"resolving_power = {estimate:.10g}  # ASSUMED: two pixels to a resolution element"


def _jitter_rate(orders: list[Order]) -> float:
    """For a prior whose mean is a tenth of the flux, or the errors' size if that is larger."""
    flux, error = (np.concatenate([getattr(order, key) for order in orders]) for key in ("flux", "error"))
    return float(f"{1 / max(np.median(np.abs(flux)) / 10, np.median(error)):.1g}")


def _opacity_tables(
    orders: list[Order], absorbers: list[str], cia: list[str], folder: Path
) -> dict[str, str]:
    """The template's `cia`, `limits`, `absorbers` and `amounts`: as given, else built in, else downloaded."""
    margin = 1 + _GRID_MARGIN / SPEED_OF_LIGHT_KM_S
    low = min(order.wavenumber.min() for order in orders) / margin
    high = max(order.wavenumber.max() for order in orders) * margin
    covering = {source for source, (first, last) in BUILTIN_RANGES.items() if first <= low and high <= last}

    published = 'cia = ["cia:H2-H2", "cia:H2-He"]'
    if cia:
        continuum = f"cia = {_toml([_source(each, folder) for each in cia])}"
    elif "builtin:H2-H2" in covering:
        continuum = f'cia = ["builtin:H2-H2"]  # approximate, but needs no network\n# {published}'
    else:
        continuum = published + ('\ncia_outside = "zero"  # H2-H2 ends at 1 um' if high > _CIA_END else "")

    named = _named_sources(absorbers, folder)
    sources = {name: _toml(source) for name, source in named.items()}
    if not sources:
        builtin = '"builtin:CO"  # approximate, but needs no network\n# source = "exomol:CO"'
        sources = {"CO": builtin if "builtin:CO" in covering else '"exomol:CO"'}
        if covering != set(BUILTIN_RANGES):
            sources["H2O"] = '"exomol:H2O"  # a large download'
    tables = [f"[absorbers.{name}]\nsource = {source}" for name, source in sources.items()]
    amounts = [MMR.of(name).line() for name in sources]
    if not absorbers and "H2O" not in sources:
        tables.append('# [absorbers.H2O]  # a large download\n# source = "exomol:H2O"')
        amounts.append(f"# {MMR.of('H2O').line()}")
        _warn(
            "To run with no network the config has CO alone. Water biases a fit that lacks it: "
            "uncomment the three lines for H2O, or name each absorber with --absorber."
        )
    texts = {"cia": continuum, "absorbers": "\n\n".join(tables), "amounts": "\n".join(amounts)}
    return texts | {"limits": _table_limits(named, folder, Grid((low, high), "cm-1", 2))}


def _table_limits(sources: dict[str, str], folder: Path, grid: Grid) -> str:
    """The keys that keep the atmosphere inside any ready-made tables."""
    covered = [EXOMOLOP for source in sources.values() if source.startswith("exomolop:")]
    for name, source in sources.items():
        if not is_source_name(source) and is_table(path := folder / source):
            covered += filter(None, [_header(name, path, grid).coverage])
    if not covered:
        return ""
    usual, lines = AtmosphereSection().pressure_bar, ""
    for key, ranges in (
        ("temperature_range", [each.temperature for each in covered]),
        ("pressure_bar", [usual, *(each.pressure for each in covered)]),
    ):
        low, high = (float(f"{end:.7g}") for end in (np.max(ranges, axis=0)[0], np.min(ranges, axis=0)[1]))
        if low >= high:
            raise EmberlineError(f"The tables leave no {key} for an atmosphere. Give tables that overlap.")
        lines += f"\n{key} = [{low:.7g}, {high:.7g}]  # what the tables cover" * ((low, high) != usual)
    return lines


def _header(name: str, path: Path, grid: Grid) -> Lines:
    """As in a fit, a source that does not say what it holds takes the absorber's name."""
    with shown(True) as progress, spelt(f"absorbers.{name}."):
        service = connect(progress=progress)
        try:
            return service.header(path, grid)
        except EmberlineError as error:
            if "`species`" not in str(error):
                raise
        return service.header(path, grid, species=name)


def _named_sources(absorbers: list[str], folder: Path) -> dict[str, str]:
    sources: dict[str, str] = {}
    for absorber in absorbers:
        match = re.fullmatch(r"([A-Za-z0-9_-]+)=(.+)", absorber)
        if not match:
            raise EmberlineError(f"--absorber {absorber} is not NAME=SOURCE. Write it like CO=exomol:CO.")
        if match[1] in sources:
            raise EmberlineError(f"--absorber names {match[1]} twice. Give each absorber its own name.")
        sources[match[1]] = _source(match[2], folder)
    return sources


def _source(source: str, folder: Path) -> str:
    if is_source_name(source):
        return source
    if not user_path(source).exists():
        raise EmberlineError(f"{source} does not exist. Give a path, or a source's name such as exomol:CO.")
    files_of(user_path(source))  # refuses a folder that is no dataset
    return _located(Path(source), folder)
