"""The opacities of a first config: the gases that matter where the data lie, and sources that serve them."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emberline.atmosphere.composition import MMR
from emberline.config.inspection import warn
from emberline.files import user_path
from emberline.parameters.priors import log_uniform
from emberline.progress import shown
from emberline.service.bundle import files_of, is_table
from emberline.service.connection import connect
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.coverage import EXOMOLOP, FEWEST_SAMPLES, Coverage
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.opacity import alkali
from emberline_core.requests import is_source_name

BUILTIN_RANGES = {"builtin:CO": (1300.0, 6300.0), "builtin:H2-H2": (4000.0, 4700.0)}  # cm-1

_CIA_END = 10_000.0  # cm-1; HITRAN's H2-H2 table goes no further
_GRID_MARGIN = 500.0  # km/s; more than the priors on rv and vsini and the grid's rounding add
# Where each gas has bands that show in giant planets or brown dwarfs, in um.
_USUAL: dict[str, list[tuple[float, float]]] = {
    "CO": [(1.56, 1.66), (2.28, 2.5), (4.3, 5.3)],
    "H2O": [(0, np.inf)],
    "CH4": [(1.1, 1.2), (1.3, 1.45), (1.6, 1.85), (2.15, 2.55), (3.1, 4.0), (7.0, 9.0)],
    "CO2": [(2.65, 2.85), (4.15, 4.6), (14.0, 16.0)],
    "NH3": [(1.48, 1.56), (1.93, 2.05), (2.9, 3.1), (5.8, 6.5), (8.5, 13.0)],
    "Na": [(0.5, 0.75)],
    "K": [(0.7, 1.0)],
}
_SOMETIMES = {
    "H2S": ([(1.55, 1.62), (3.6, 4.1)], "in cool or metal-rich gas"),
    "SO2": ([(3.95, 4.1), (7.1, 8.9)], "made by starlight"),
    "FeH": ([(0.98, 1.05), (1.58, 1.64)], "above about 1500 K"),
    "TiO": ([(0.45, 0.9)], "above about 1800 K"),
    "VO": ([(0.55, 1.1)], "above about 1800 K"),
}


def toml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def located(path: Path, folder: Path) -> str:
    """Relative if the file lies under the config's folder, so that the two can move together."""
    path = user_path(path).resolve()
    is_near = path.is_relative_to(folder) and ":" not in str(path.relative_to(folder))
    return (path.relative_to(folder) if is_near else path).as_posix()


def opacity_tables(
    extent: Floats,
    power: float,
    pressures: tuple[float, float],
    absorbers: list[str],
    cia: list[str],
    folder: Path,
) -> dict[str, str]:
    """The template's `cia`, `limits`, `absorbers` and `amounts`: as given, else built in, else downloaded.

    Args:
        extent: (pixel, 2) wavenumbers.
        power: The data's highest resolving power.
        pressures: The atmosphere's, unless a table ends sooner.
        absorbers: Each NAME=SOURCE.
        cia: Sources.
        folder: The config's.
    """
    margin = 1 + _GRID_MARGIN / SPEED_OF_LIGHT_KM_S
    low, high = extent.min() / margin, extent.max() * margin
    covering = {source for source, (first, last) in BUILTIN_RANGES.items() if first <= low and high <= last}

    published = 'cia = ["cia:H2-H2", "cia:H2-He"]'
    if cia:
        continuum = f"cia = {toml([_source(each, folder) for each in cia])}"
    elif "builtin:H2-H2" in covering:
        continuum = f'cia = ["builtin:H2-H2"]  # approximate, but needs no network\n# {published}'
    else:
        continuum = published + ('\ncia_outside = "zero"  # H2-H2 ends at 1 um' if high > _CIA_END else "")

    sources, remarks, idle = _named_sources(absorbers, folder), dict[str, str](), set[str]()
    if not sources:
        is_served = EXOMOLOP.wavenumber[0] < low and high < EXOMOLOP.wavenumber[-1]
        sources, remarks, idle = _proposed(
            extent, covering, is_served and FEWEST_SAMPLES * EXOMOLOP.even_step * power <= 1
        )
    tables, amounts = [], []
    for name, source in sources.items():
        mark, remark = "# " * (name in idle), f"  # {remarks[name]}" if name in remarks else ""
        tables.append(f"{mark}[absorbers.{name}]\n{mark}source = {toml(source)}{remark}")
        is_main = name in ("CO", "H2O") or absorbers
        amounts.append(
            mark + replace(MMR, prior=MMR.prior if is_main else log_uniform(1e-10, 0.01)).of(name).line()
        )
    used = {name: source for name, source in sources.items() if name not in idle}
    texts = {"cia": continuum, "absorbers": "\n\n".join(tables), "amounts": "\n".join(amounts)}
    return texts | {"limits": _limits(used, pressures, folder, Grid((low, high), "cm-1", 2))}


def _proposed(
    extent: Floats, covering: set[str], tables_serve: bool
) -> tuple[dict[str, str], dict[str, str], set[str]]:
    """Sources and remarks by gas, and the gases that are left as comments."""
    longest, shortest = (1e4 / extent).T
    bands = _USUAL | {name: each for name, (each, _) in _SOMETIMES.items()}
    names = [x for x in bands if any(np.any((shortest < high) & (longest > low)) for low, high in bands[x])]
    sources = {
        x: f"{'builtin' if x in alkali.ATOMS else 'exomolop' if tables_serve else 'exomol'}:{x}"
        for x in names
    }
    remarks = {
        name: "a large download" for name in names if not tables_serve and name not in ("CO", *alkali.ATOMS)
    }
    remarks |= {name: when for name, (_, when) in _SOMETIMES.items()}
    is_offline = covering == set(BUILTIN_RANGES)
    if is_offline or ("CO" in names and "builtin:CO" in covering and not tables_serve):
        sources = {"CO": ""} | sources | {"CO": "builtin:CO"}
        remarks["CO"] = 'approximate, but needs no network. Or "exomol:CO"'
    if is_offline:
        warn(
            "To run with no network the config has CO alone. Water biases a fit that lacks it: "
            "uncomment the three lines for H2O, or name each absorber with --absorber."
        )
    return sources, remarks, set(sources) - {"CO"} if is_offline else set(_SOMETIMES)


def _limits(sources: dict[str, str], pressures: tuple[float, float], folder: Path, grid: Grid) -> str:
    """The keys that keep the atmosphere inside any ready-made tables."""
    covered: list[Coverage] = []
    for name, source in sources.items():
        if source.startswith("exomolop:"):
            covered.append(EXOMOLOP)
        elif source.startswith("builtin:") and source.removeprefix("builtin:") in alkali.ATOMS:
            covered.append(Coverage.of_a_formula(alkali.TEMPERATURE_RANGE, alkali.MAX_PRESSURE))
        elif not is_source_name(source) and is_table(path := folder / source):
            with shown(True) as progress:
                header, _ = connect(progress=progress)._named_header(name, path, grid)
            covered += filter(None, [header.coverage])
    depths = [(0 if each.holds_below else each.pressure[0], each.pressure[1]) for each in covered]
    lines = []
    for key, ranges in (
        ("pressure_bar", [pressures, *depths]),
        ("temperature_range", [x.temperature for x in covered]),
    ):
        if ranges:
            low, high = (
                float(f"{end:.7g}") for end in (np.max(ranges, axis=0)[0], np.min(ranges, axis=0)[1])
            )
            if low >= high:
                raise EmberlineError(
                    f"The tables leave no {key} for an atmosphere. Give tables that overlap."
                )
            lines.append(
                f"{key} = [{low:.7g}, {high:.7g}]" + "  # what the tables cover" * ((low, high) != pressures)
            )
    return "\n".join(lines)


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
    return located(Path(source), folder)
