"""What the library's tiles hold, by source and line options, and cross-sections read straight from them.

Each table leaves a record of its window. A holding is all the records of one source with the same options.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from emberline_core.constants import CROSS_SECTION_UNIT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.protocol import Holding
from emberline_core.requests import LineOptions, TableRequest, digest
from emberline_core.tiles import GoneError, Singles, Tiles
from emberline_server.compute import ALGORITHM_VERSION
from emberline_server.compute.tiling import Plan
from emberline_server.selection.subset import SELECTION_VERSION
from emberline_server.sources.base import Origin, gaps
from emberline_server.sources.schemes import UPSTREAM
from emberline_server.store import damage
from emberline_server.store.disk import read_record, write_record
from emberline_server.store.library import Library, Shelf

_VERSIONS = [ALGORITHM_VERSION, SELECTION_VERSION]
_PIECE = 1 << 15  # points that are read, and remembered, together
_ROUNDING = 1e-9

Pair = tuple[float, float]  # K and bar


def note(library: Library, request: TableRequest, plan: Plan, origin: Origin, about: dict[str, Any]) -> None:
    wanted = LineOptions.model_fields.keys() - {"refresh"}
    options = request.model_dump(mode="json", include=wanted, exclude_defaults=True)
    options |= {"method": "lpf"} if about["method"] == "lpf" else {}
    record = {
        "versions": _VERSIONS,
        "source": " + ".join(origin.names),
        "options": options,
        "molecule": about["molecule"],
        "mass": about["mass"],
        "isotopologues": about["provenance"]["isotopologues"],
        "files": {file.name: [file.sha256, file.url] for file in origin.files},
        "notices": list(dict.fromkeys(origin.notices)),
        "range": request.grid.bounds,
        "points": request.grid.points,
        "pressures": request.pressures,
        "temperature_ranges": request.temperature_ranges,
        "tiles": plan.attributes,
    }
    path = library.holdings / digest([record["source"], options])[:32] / f"{digest(record)[:32]}.json"
    if not path.exists():
        write_record(path, record | {"made": time.time()})


@dataclass(frozen=True)
class Window:
    """One record. Its path is a hash of its content."""

    path: Path
    record: dict[str, Any]

    def __hash__(self) -> int:
        return hash(self.path)

    @property
    def grid(self) -> Grid:
        return Grid(self.record["range"], "cm-1", self.record["points"])

    @property
    def box(self) -> tuple[Pair, Pair]:
        """The ends of its temperatures and of its pressures."""
        kelvin, bar = np.array(self.record["temperature_ranges"]), self.record["pressures"]
        return (float(kelvin.min()), float(kelvin.max())), (min(bar), max(bar))

    def covers(self, pair: Pair) -> bool:
        """Tiles reach past the box, but only to support the interpolation inside it."""
        if not all(
            low * (1 - _ROUNDING) <= x <= high * (1 + _ROUNDING)
            for x, (low, high) in zip(pair, self.box, strict=True)
        ):
            return False
        needed = Tiles(self.record["tiles"], lambda _: []).ladders.places(
            [pair[1]], [[pair[0]] * 2], between=False
        )
        return {*map(str, needed)} <= {*self.record["tiles"]["places"]}

    def level_near(self, pressure: float) -> tuple[Pair, float]:
        """A range of temperatures, and the pressure at which it is held."""
        level = int(np.argmin(np.abs(np.log(np.array(self.record["pressures"]) / pressure))))
        return self.record["temperature_ranges"][level], self.record["pressures"][level]


class Run(NamedTuple):
    """Points of one window. They reach up to one point past the `span` that it serves."""

    span: Pair
    step: float
    wavenumber: Floats
    cross_section: Floats  # (pair, wavenumber), cm2


def windows(library: Library, identity: str = "*") -> dict[str, list[Window]]:
    """By holding, the finest first. Those of a site's file that has since been replaced are left out."""

    @cache
    def is_current(name: str, checksum: str, url: str | None) -> bool:
        held = (read_record(library.home / "downloads" / f"{name}.json") or {}).get("sha256")
        return held == checksum if held else url is not None

    found: dict[str, list[Window]] = {}
    for path in library.holdings.glob(f"{identity}/*.json"):
        if (record := read_record(path)) and record["versions"] == _VERSIONS:
            files = record["files"] if record["source"].startswith(UPSTREAM) else {}
            if all(is_current(name, *file) for name, file in files.items()):
                found.setdefault(path.parent.name, []).append(Window(path, record))
    for each in found.values():
        each.sort(
            key=lambda one: (
                _lattice(one.grid.step),
                -one.record["tiles"]["ladders"]["density"],
                -one.record["made"],
            )
        )
    return found


def describe(identity: str, held: Sequence[Window]) -> Holding:
    holes = gaps([each.grid.bounds for each in held], 0, math.inf)
    kelvin, bar = np.transpose([each.box for each in held], (1, 0, 2))
    (coolest, hottest), pressure = held[0].level_near(0.1)
    middle = math.sqrt(coolest * hottest)
    rounder = [(float(f"{middle:.2g}"), float(f"{pressure:.{digits}g}")) for digits in (1, 3)]
    return Holding(
        id=identity,
        **{key: held[0].record[key] for key in ("molecule", "mass", "source", "options")},
        wavenumbers=[(one[1], other[0]) for one, other in pairwise(holes)],
        temperatures=(kelvin.min(), kelvin.max()),
        pressures=(bar.min(), bar.max()),
        resolving_power=1 / held[0].grid.step,
        typical=next(filter(held[0].covers, rounder), (middle, pressure)),
        notices=notices(held),
    )


def notices(held: Sequence[Window]) -> list[str]:
    return list(dict.fromkeys(notice for each in held for notice in each.record["notices"]))


def parts(
    held: Sequence[Window], pairs: Sequence[Pair], low: float, high: float
) -> list[tuple[Pair, Window]]:
    """The held spans from `low` to `high`, ascending, each with the finest window that has it."""
    serving = [each for each in held if all(map(each.covers, pairs))]
    if not serving:
        kelvin, bar = next((pair for pair in pairs if not any(each.covers(pair) for each in held)), pairs[-1])
        levels = (each.level_near(bar) for each in held)
        (coolest, hottest), nearest = min(
            levels, key=lambda each: (abs(math.log(each[1] / bar)), each[0][0] / each[0][1])
        )
        raise EmberlineError(
            f"{held[0].record['molecule']} is not held at {kelvin:g} K and {bar:g} bar"
            f"{' together with the rest' * (len(pairs) > 1)}. At {nearest:.3g} bar it is held from "
            f"{coolest:.0f} to {hottest:.0f} K. Choose from that, or submit a table that covers more."
        )
    found: dict[Pair, Window] = {}
    for window in serving:
        spans = gaps(found, max(low, window.grid.bounds[0]), min(high, window.grid.bounds[1]))
        found |= {span: window for span in spans if span[1] > span[0] * (1 + _ROUNDING)}
    return [(span, found[span]) for span in sorted(found)]


def read(shelf: Shelf, held: Sequence[Window], pairs: Sequence[Pair], low: float, high: float) -> list[Run]:
    runs = []
    for span, window in parts(held, pairs, low, high):
        try:
            runs.append(_run(shelf, window, pairs, span))
        except GoneError as error:
            if isinstance(error, damage.DamageError):
                damage.note(error.kind, str(error))
            window.path.unlink(missing_ok=True)
            raise GoneError(
                f"Tiles of {span[0]:.6g}-{span[1]:.6g} cm-1 were damaged or removed. Ask again for the "
                "rest, or submit their table again."
            ) from error
    return runs


def joined(runs: Sequence[Run]) -> tuple[Floats, Floats]:
    """The points inside the runs' spans, each once, and their cross-sections."""
    wavenumbers, values, last = [np.empty(0)], [], 0.0
    for (low, high), _, wavenumber, cross_section in runs:
        inside = (wavenumber >= low * (1 - _ROUNDING)) & (wavenumber <= high * (1 + _ROUNDING))
        inside &= wavenumber > last * (1 + _ROUNDING)
        wavenumbers.append(wavenumber[inside])
        values.append(cross_section[:, inside])
        last = wavenumbers[-1].max(initial=last)
    if len(wavenumber := np.concatenate(wavenumbers)) < 2:
        raise EmberlineError("Fewer than two points are held in that range. Widen it.")
    return wavenumber, np.concatenate(values, axis=1)


def read_evenly(
    shelf: Shelf, held: Sequence[Window], pairs: Sequence[Pair], low: float, high: float
) -> tuple[Floats, Floats]:
    """As `joined`, on the finest lattice that has the whole of what is held in the range."""
    runs = read(shelf, held, pairs, low, high)
    ends = np.log(joined(runs)[0][[0, -1]])
    for _, group in groupby(held, lambda window: _lattice(window.grid.step)):
        with suppress(EmberlineError):  # this lattice lacks the pairs or the range
            wavenumber, values = joined(own := read(shelf, list(group), pairs, low, high))
            steps = np.diff(np.log(wavenumber)) / own[0].step
            if (
                np.abs(steps - 1).max() < 1e-3
                and np.abs(np.log(wavenumber[[0, -1]]) - ends).max() < own[0].step
            ):
                return wavenumber, values
    spans = ", ".join(f"{run.span[0]:.6g}-{run.span[1]:.6g}" for run in runs[:10])
    raise EmberlineError(
        f"That format needs one even grid with no gap. Narrow the range to one of {spans} cm-1."
    )


def _lattice(step: float) -> float:
    return round(math.log(step), 6)


def _run(shelf: Shelf, window: Window, pairs: Sequence[Pair], span: Pair) -> Run:
    grid = window.grid
    first, last = np.clip(grid.position(span), 0, grid.points - 1)
    start, stop = math.floor(first), math.ceil(last) + 1
    pieces = range(start // _PIECE, (stop - 1) // _PIECE + 1)
    values = np.array([np.concatenate([_piece(shelf, window, pair, n) for n in pieces]) for pair in pairs])
    own = values[:, start - pieces.start * _PIECE : stop - pieces.start * _PIECE]
    wavenumber = grid.bounds[0] * np.exp(grid.step * np.arange(start, stop))
    return Run(span, grid.step, wavenumber, own.astype(float) * CROSS_SECTION_UNIT)


@lru_cache(maxsize=1024)
def _piece(shelf: Shelf, window: Window, pair: Pair, number: int) -> Singles:
    grid = window.grid
    wanted = range(grid.points)[number * _PIECE : (number + 1) * _PIECE]
    ends = np.array([min(wanted[0], grid.points - 2), wanted[-1]])  # a grid has at least two points
    part = Grid(tuple(grid.bounds[0] * np.exp(grid.step * ends)), "cm-1", ends[1] - ends[0] + 1)
    tiles = Tiles(window.record["tiles"], partial(map, shelf.read))
    return tiles.at(part, np.array(pair[:1]), np.array(pair[1:]))[0, -len(wanted) :]
