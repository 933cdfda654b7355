"""The fixed ladders of wavenumber, temperature and pressure on which tables are cut into tiles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from emberline_core.grid import Floats, Grid

DENSITIES = 4, 8, 16  # temperatures in an octave, and pressures in a dex
PRESSURE_STENCIL, TEMPERATURE_STENCIL = 8, 6  # how many rungs a value is interpolated from

_STEP_BITS, _ORIGIN_BITS = 36, 37  # what is left when rounding is taken off, so that equal lattices are equal
_BLOCK_SPAN, _WIDEST_BLOCK = -8, -5  # log2 of a span in ln(wavenumber)
_FEWEST_POINTS, _MOST_POINTS = 8, 13  # log2 of the points in a block


def lagrange(nodes: Floats, points: Floats) -> Floats:
    """(point, node) weights of the polynomial through `nodes`."""
    others = ~np.eye(len(nodes), dtype=bool)
    above = np.prod(np.where(others, points[:, None, None] - nodes, 1), axis=2)
    return above / np.prod(np.where(others, nodes[:, None] - nodes, 1), axis=1)


def stencil(positions: Floats, rungs: range, size: int) -> Floats:
    """(position, rung) weights that interpolate each position from the `size` rungs nearest to it."""
    size = min(size, len(rungs))
    first = np.clip(np.floor(positions).astype(int) - size // 2 + 1, rungs.start, rungs.stop - size)
    weights = np.zeros((len(positions), len(rungs)))
    columns = first[:, None] - rungs.start + np.arange(size)
    np.put_along_axis(weights, columns, lagrange(np.arange(float(size)), positions - first), axis=1)
    return weights


class Place(NamedTuple):
    """Which of a block's tiles: each holds half an octave of temperatures and two dex of pressures."""

    warmth: int
    depth: int

    def __str__(self) -> str:
        return f"{self.warmth}_{self.depth}"


@dataclass(frozen=True)
class Ladders:
    """Point k is at ln(wavenumber) = origin + k step; rung k at 2^(k/density) K or 10^(k/density) bar."""

    step: float
    origin: float
    density: int

    @classmethod
    def of(cls, grid: Grid, tolerance: float) -> Self:
        """The grid's lattice, and the sparsest rungs that mostly keep a spectrum within `tolerance`."""
        mantissa, exponent = math.frexp(grid.step)
        step = math.ldexp(round(math.ldexp(mantissa, _STEP_BITS)), exponent - _STEP_BITS)
        density = DENSITIES[(tolerance < 2e-3) + (tolerance < 1e-4)]
        return cls(step, _origin(math.log(grid.bounds[0]), step), density)

    def and_finer(self) -> Iterator[Self]:
        """These ladders, and then those whose tiles hold all their points and rungs among others."""
        for step in (self.step / 2**halvings for halvings in range(5)):
            for density in DENSITIES[DENSITIES.index(self.density) :]:
                yield replace(self, step=step, origin=_origin(self.origin, step), density=density)

    @property
    def block_points(self) -> int:
        per_unit = -round(math.log2(self.step))
        points = max(per_unit + _BLOCK_SPAN, min(_FEWEST_POINTS, per_unit + _WIDEST_BLOCK), 0)
        return int(2 ** min(points, _MOST_POINTS))

    def points(self, grid: Grid) -> range:
        """Which points of the lattice the grid has."""
        first, stride = (
            round((math.log(grid.bounds[0]) - self.origin) / self.step),
            round(grid.step / self.step),
        )
        return range(first, first + (grid.points - 1) * stride + 1, stride)

    def blocks(self, grid: Grid) -> range:
        points = self.points(grid)
        return range(points[0] // self.block_points, points[-1] // self.block_points + 1)

    def wavenumber(self, block: int) -> Floats:
        return np.exp(self.origin + self.step * (block * self.block_points + np.arange(self.block_points)))

    def temperature_rungs(self, warmth: int) -> range:
        return range(warmth * self.density // 2, (warmth + 1) * self.density // 2)

    def pressure_rungs(self, depth: int) -> range:
        """A tile ends half a dex past a round pressure, which the stencil of that pressure reaches."""
        first = (4 * depth + 1) * self.density // 2
        return range(first, first + 2 * self.density)

    def temperatures(self, rungs: ArrayLike) -> Floats:
        return 2.0 ** (np.asarray(rungs) / self.density)

    def pressures(self, rungs: ArrayLike) -> Floats:
        return 10.0 ** (np.asarray(rungs) / self.density)

    def intervals(self, ranges: ArrayLike) -> NDArray[np.int32]:
        """Of the spline over each (lowest, highest) temperature."""
        low, high = np.log2(ranges).T * self.density
        return np.maximum(np.ceil(high - low - 1e-9), 1).astype(np.int32)

    def around_temperatures(self, low: float, high: float) -> range:
        """The rungs that serve this range."""
        first, last = (round(math.log2(each) * self.density, 9) for each in (low, high))
        return range(math.floor(first) - 1, math.ceil(last) + 2)

    def around_pressures(self, low: float, high: float) -> range:
        """Likewise. A pressure that is a rung needs no other."""
        first, last = (round(math.log10(each) * self.density, 9) for each in (low, high))
        if first == last == round(first):
            return range(round(first), round(first) + 1)
        return range(math.floor(first) - PRESSURE_STENCIL // 2 + 1, math.ceil(last) + PRESSURE_STENCIL // 2)

    def place(self, temperature_rung: int, pressure_rung: int) -> Place:
        return Place(
            2 * temperature_rung // self.density, (2 * pressure_rung - self.density) // (4 * self.density)
        )

    def places(
        self, pressures: ArrayLike, temperature_ranges: ArrayLike, *, between: bool = True
    ) -> list[Place]:
        """The tiles that serve these levels, and with `between` any pressure between them."""
        order = np.argsort(pressures)
        bar, kelvin = np.asarray(pressures)[order], np.asarray(temperature_ranges)[order]
        found = set()
        for level in range(len(bar)):
            span = slice(level, level + 1 + between)
            warm = self.around_temperatures(kelvin[span].min(), kelvin[span].max())
            deep = self.around_pressures(bar[level], bar[span][-1])
            first, last = self.place(warm[0], deep[0]), self.place(warm[-1], deep[-1])
            found |= {
                Place(warmth, depth)
                for warmth in range(first.warmth, last.warmth + 1)
                for depth in range(first.depth, last.depth + 1)
            }
        return sorted(found)


def _origin(log_wavenumber: float, step: float) -> float:
    nearest = log_wavenumber - step * round(log_wavenumber / step - 1e-3)
    return math.ldexp(round(math.ldexp(nearest, _ORIGIN_BITS)), -_ORIGIN_BITS)
