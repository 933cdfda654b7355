"""Tiles of ln(cross-section) on the ladders: their format, and the table that any levels make of them."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core import spline
from emberline_core.constants import CROSS_SECTION_UNIT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.ladders import PRESSURE_STENCIL, TEMPERATURE_STENCIL, Ladders, Place, stencil
from emberline_core.machine import cores
from emberline_core.packing import pack, unpack
from emberline_core.product import Product, Variable

FLOOR = 1e-40 / CROSS_SECTION_UNIT  # added so that a point that no line reaches has a logarithm

Singles = NDArray[np.float32]
# From tiles' names, such as "0f3a.../20_-1", to their sound contents.
Fetch = Callable[[Sequence[str]], Iterable[bytes]]
# From a level's number and its temperature rungs to a (row, rung) matrix, whose rows add up to one.
Weights = Callable[[int, range], Floats]

_DIFFERENCES = 3  # along pressure; they are small, and pack well
_MOST_THREADS = 4  # each unpacks a block


class GoneError(EmberlineError):
    """A file of the library was removed or damaged after it was found. Asking again makes it again."""


def encode(cross_section: NDArray[Any], density: int) -> bytes:
    """(temperature, pressure, wavenumber) values in CROSS_SECTION_UNIT, rounded finer than the rungs err."""
    scale = 2.0**6 * density**3
    whole = np.rint(np.log(cross_section.astype(np.float32) + np.float32(FLOOR)) * scale).astype(np.int32)
    for order in range(1, _DIFFERENCES + 1):
        whole[:, order:] -= whole[:, order - 1 : -1].copy()
    return pack({"differences": (whole << 1) ^ (whole >> 31)}, {"scale": scale})  # the sign in the lowest bit


def decode(content: bytes, points: slice = slice(None)) -> Singles:
    """The logarithm of what was encoded."""
    arrays, record = unpack(content)
    folded = arrays["differences"][..., points]
    whole = (folded >> 1) ^ -(folded & 1)
    for order in range(_DIFFERENCES, 0, -1):
        for rung in range(order, whole.shape[1]):
            whole[:, rung] += whole[:, rung - 1]
    return np.multiply(whole, 1 / record["scale"], dtype=np.float32)


@dataclass(frozen=True, eq=False)
class Tiles:
    """The tiles of a `tiles` product, whose `attributes` these are. Each is fetched when it is read."""

    attributes: dict[str, Any]
    fetch: Fetch

    @property
    def ladders(self) -> Ladders:
        return Ladders(**self.attributes["ladders"])

    def names(self) -> list[str]:
        return [
            f"{block}/{place}" for block in self.attributes["blocks"] for place in self.attributes["places"]
        ]

    def interpolate(
        self, grid: Grid, pressures: Floats, ranges: Floats, weights: Weights, out: Singles
    ) -> None:
        """Fill `out` with the `rows` of all blocks."""
        for points, rows in self.rows(grid, pressures, ranges, weights):
            out[:, points] = rows

    def rows(
        self, grid: Grid, pressures: Floats, ranges: Floats, weights: Weights
    ) -> Iterator[tuple[slice, Singles]]:
        """For each block, its points of the grid, and the (row, point) logarithms of level after level.

        The grid may be any run of the product's points, or every second, fourth... of them.
        """
        ladders, levels = self.ladders, []
        for level, (pressure, bounds) in enumerate(zip(pressures, ranges, strict=True)):
            deep, warm = ladders.around_pressures(pressure, pressure), ladders.around_temperatures(*bounds)
            across = stencil(np.log10([pressure]) * ladders.density, deep, PRESSURE_STENCIL)[0]
            levels.append((deep, warm, across.astype(np.float32), weights(level, warm).astype(np.float32)))
        places = ladders.places(pressures, ranges, between=False)

        def block(points: slice, own: range, contents: list[bytes]) -> tuple[slice, Singles]:
            all_deep, all_warm, values = _joined(ladders, places, contents, own)
            row, out = 0, np.empty((sum(len(each[3]) for each in levels), len(own)), np.float32)
            for deep, warm, across, along in levels:
                near = values[_within(deep, all_deep), _within(warm, all_warm)]
                # About one row's values, so that float32 rounds their differences and not their size.
                middle = near[len(deep) // 2, len(warm) // 2]
                out[row : row + len(along)] = along @ np.tensordot(across, near - middle, 1) + middle
                row += len(along)
            return points, out

        threads, pending = min(cores(), _MOST_THREADS), deque[Future[tuple[slice, Singles]]]()
        with ThreadPoolExecutor(threads) as pool:
            for work in self._blocks(grid, places):
                pending.append(pool.submit(block, *work))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from (each.result() for each in pending)

    def _blocks(self, grid: Grid, places: list[Place]) -> Iterator[tuple[slice, range, list[bytes]]]:
        """For each block: the points that it shares with the grid, as each counts them, and its tiles."""
        points, size = self.ladders.points(grid), self.ladders.block_points
        for block in self.ladders.blocks(grid):
            first, stop = (
                max(-((points.start - edge * size) // points.step), 0) for edge in (block, block + 1)
            )
            if own := points[first:stop]:
                name = self.attributes["blocks"][block - self.attributes["first_block"]]
                yield (
                    slice(first, first + len(own)),
                    range(own[0] - block * size, own[-1] - block * size + 1, own.step),
                    list(self.fetch([f"{name}/{place}" for place in places])),
                )

    def at(self, grid: Grid, temperatures: Floats, pressures: Floats) -> Singles:
        """(pair, wavenumber) cross-sections in CROSS_SECTION_UNIT."""
        position, out = (
            np.log2(temperatures) * self.ladders.density,
            np.empty((len(pressures), grid.points), np.float32),
        )
        ranges = np.c_[temperatures, temperatures]
        self.interpolate(
            grid, pressures, ranges, lambda n, rungs: stencil(position[[n]], rungs, TEMPERATURE_STENCIL), out
        )
        return np.exp(out)

    def spline(self, bounds: Floats, rungs: range) -> Floats:
        """The matrix from values at the rungs to the coefficients of a spline over these temperatures."""
        (low, high), count = np.log2(bounds) * self.ladders.density, int(self.ladders.intervals(bounds))
        positions = low + (high - low) / count * spline.sample_positions(count)
        return spline.fit(stencil(positions, rungs, TEMPERATURE_STENCIL))

    def table(
        self,
        grid: Grid,
        pressures: Floats,
        ranges: Floats,
        empty: Callable[[tuple[int, int]], Singles] = lambda shape: np.empty(shape, np.float32),
    ) -> Product:
        """A `table` product: at each pressure, a spline in ln T. `empty` may put its rows on a disk."""
        intervals = self.ladders.intervals(ranges)
        coefficients = empty((int(np.sum(intervals + 3)), grid.points))
        self.interpolate(
            grid, pressures, ranges, lambda n, rungs: self.spline(ranges[n], rungs), coefficients
        )
        variables = {
            "coefficients": Variable(("row", "wavenumber"), coefficients, f"ln({CROSS_SECTION_UNIT:g} cm2)"),
            "intervals": Variable(("pressure",), intervals),
            "error": Variable(("pressure",), np.full(len(pressures), self.attributes["measured_error"])),
            "pressure": Variable(("pressure",), pressures, "bar"),
            "temperature_range": Variable(("pressure", "end"), ranges, "K"),
            "wavenumber": Variable(("wavenumber",), grid.wavenumber, "cm-1"),
        }
        own = ("ladders", "first_block", "blocks", "places")
        return Product(variables, {key: value for key, value in self.attributes.items() if key not in own})


def _joined(
    ladders: Ladders, places: list[Place], contents: list[bytes], points: range
) -> tuple[range, range, Singles]:
    """The rungs of pressure and of temperature, and ln(cross-section) by those and by point; or else zero."""
    warmths, depths = zip(*places, strict=True)
    warm = range(ladders.temperature_rungs(min(warmths)).start, ladders.temperature_rungs(max(warmths)).stop)
    deep = range(ladders.pressure_rungs(min(depths)).start, ladders.pressure_rungs(max(depths)).stop)
    values = np.zeros((len(deep), len(warm), len(points)), np.float32)
    for place, content in zip(places, contents, strict=True):
        tile = decode(content, slice(points.start, points.stop, points.step))
        rungs = ladders.pressure_rungs(place.depth), ladders.temperature_rungs(place.warmth)
        values[_within(rungs[0], deep), _within(rungs[1], warm)] = tile.swapaxes(0, 1)
    return deep, warm, values


def _within(rungs: range, whole: range) -> slice:
    return slice(rungs.start - whole.start, rungs.stop - whole.start)
