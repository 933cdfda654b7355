"""The tiles of a table request: which they are, and computing those that are missing.

A tile depends only on its name, so tiles can be computed anywhere, in any order, and twice.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.ladders import Ladders, Place
from emberline_core.progress import Progress
from emberline_core.requests import TableRequest, digest
from emberline_core.tiles import encode
from emberline_server.compute import ALGORITHM_VERSION, passes
from emberline_server.store.library import Shelf

# Like the built-in `map`: runs a picklable function on each piece of work, and yields as each ends.
WorkMap = Callable[[Callable[[Any], None], Sequence[Any]], Iterable[None]]
# From a lowest and a highest wavenumber to a JSON value: all that the cross-sections there depend on.
Namer = Callable[[float, float], Any]
# From temperatures within half an octave, and ascending pressures, to (temperature, pressure, wavenumber)
# cross-sections in CROSS_SECTION_UNIT, which are finite and not negative.
OnPoints = Callable[[Floats, Floats], NDArray[Any]]

_WARMTHS_AT_ONCE = 5  # in one piece of work


class CrossSections(Protocol):
    """Whatever tiles can be made of. It is small, and can be pickled."""

    def name(self, low: float, high: float) -> Any:
        """A `Namer`. It follows content, and not a source's spelling."""

    def on(self, wavenumber: Floats) -> OnPoints:
        """Read what these points need.

        Tiles reach past a request on every axis. Values there only support the interpolation within it, so
        they must go on smoothly for a few rungs, and may be anything beyond.
        """


class Plan(NamedTuple):
    ladders: Ladders
    blocks: dict[int, str]  # each one's name
    places: list[Place]
    missing: dict[int, list[Place]]

    @property
    def attributes(self) -> dict[str, Any]:
        """What `Tiles` reads."""
        return {
            "ladders": asdict(self.ladders),
            "first_block": min(self.blocks),
            "blocks": list(self.blocks.values()),
            "places": list(map(str, self.places)),
        }

    @property
    def counts(self) -> tuple[int, int]:
        """How many tiles are missing, and how many there are."""
        return sum(map(len, self.missing.values())), len(self.blocks) * len(self.places)


def reach(request: TableRequest) -> tuple[float, float]:
    """The first and the last wavenumber of the request's own tiles."""
    ladders = Ladders.of(request.grid, request.tolerance)
    blocks = ladders.blocks(request.grid)
    return ladders.wavenumber(blocks[0])[0], ladders.wavenumber(blocks[-1])[-1]


def plan(request: TableRequest, name: Namer, shelf: Shelf, density: int | None = None) -> Plan:
    """On the request's own ladders, or at this density, unless finer tiles are held that serve all of it."""
    own = Ladders.of(request.grid, request.tolerance)
    own = replace(own, density=density or own.density)

    def block_name(ladders: Ladders, block: int) -> str:
        ends = ladders.wavenumber(block)[[0, -1]].tolist()
        return digest([ALGORITHM_VERSION, name(*ends), asdict(ladders), block])[:32]

    def on(ladders: Ladders) -> Plan:
        blocks = {block: block_name(ladders, block) for block in ladders.blocks(request.grid)}
        places, held = (
            ladders.places(request.pressures, request.temperature_ranges),
            map(shelf.names, blocks.values()),
        )
        missing = {
            block: lacking
            for block, names in zip(blocks, held, strict=True)
            if (lacking := [place for place in places if str(place) not in names])
        }
        return Plan(ladders, blocks, places, missing)

    begun = (each for each in own.and_finer() if shelf.names(block_name(each, each.blocks(request.grid)[0])))
    return next((found for found in map(on, begun) if not found.missing), None) or on(own)


def fill(
    source: CrossSections, plan: Plan, shelf: Shelf, run: WorkMap, progress: Progress, what: str
) -> None:
    """Compute the missing tiles."""
    work = [
        (block, plan.blocks[block], list(group))
        for block, places in plan.missing.items()
        for _, group in groupby(places, lambda place: place.warmth // _WARMTHS_AT_ONCE)
    ]
    missing, total = plan.counts
    if work:
        progress(what, total - missing, total)
    for done, _ in enumerate(run(partial(compute_tiles, source, plan.ladders, shelf), work), start=1):
        progress(what, total - missing + missing * done // len(work), total)
    for name in plan.blocks.values():
        shelf.touch(name)


def compute_tiles(
    source: CrossSections, ladders: Ladders, shelf: Shelf, work: tuple[int, str, list[Place]]
) -> None:
    """Some tiles of one block. Those of one warmth share their passes over the lines."""
    block, name, places = work
    np.empty(
        30 << 20, np.uint8
    )  # once it has freed this much, glibc reuses smaller blocks without page faults
    on_block = source.on(ladders.wavenumber(block))
    for warmth, group in groupby(places, lambda place: place.warmth):
        passes.check_in()
        if not (own := [place for place in group if f"{name}/{place}" not in shelf]):
            continue
        pressures = ladders.pressures([rung for place in own for rung in ladders.pressure_rungs(place.depth)])
        temperatures = ladders.temperatures(ladders.temperature_rungs(warmth))
        values = on_block(temperatures, pressures)
        if not np.isfinite(values).all():
            raise EmberlineError(
                f"The cross-sections at {temperatures[0]:.3g} K and {pressures[0]:.3g} to "
                f"{pressures[-1]:.3g} bar are not finite. Check that the pressures are in bar."
            )
        for place, part in zip(own, np.split(values, len(own), axis=1), strict=True):
            shelf.write(f"{name}/{place}", encode(part, ladders.density))
