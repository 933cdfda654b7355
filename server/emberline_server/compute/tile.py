"""A rectangle of a cube, and how a cube is cut into them."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid

MAX_PRODUCT_VALUES = 500_000_000

_MAX_POINTS = 100_000
_MAX_LOG_SPAN = 0.3  # MODIT sizes all its FFTs for the lowest wavenumber, which wastes more on a wider grid


class Tile(NamedTuple):
    """Rows are pairs of temperature and pressure."""

    rows: range
    points: range

    @property
    def name(self) -> str:
        return f"{self.rows.start}-{self.rows.stop}_{self.points.start}-{self.points.stop}"


def split(length: int, parts: int) -> list[range]:
    """`range(length)` in nearly equal parts."""
    edges = np.linspace(0, length, min(max(parts, 1), length) + 1).round().astype(int).tolist()
    return [range(start, stop) for start, stop in pairwise(edges)]


def split_grid(grid: Grid) -> list[range]:
    """Runs of points, each a grid of its own and small enough to compute at once."""
    parts = math.ceil(max(grid.points / _MAX_POINTS, grid.step * grid.points / _MAX_LOG_SPAN))
    return split(grid.points, min(parts, grid.points // 2))


def check_size(rows: int, grid: Grid) -> None:
    if rows * grid.points > MAX_PRODUCT_VALUES:
        raise EmberlineError(
            f"The product would hold {rows * grid.points:,} values, and the limit is {MAX_PRODUCT_VALUES:,}. "
            "Ask for fewer points, temperatures or pressures at a time."
        )
