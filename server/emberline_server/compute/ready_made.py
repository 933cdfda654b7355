"""Cross-sections anywhere in a ready-made table, by interpolating their logarithm.

Along temperature and pressure it is a cubic between each two nodes, with one slope at each node. The slope
is that of a smooth curve through the node and its neighbours, limited so that a jump or a floor in the table
does not ring (Hyman 1983, SIAM J. Sci. Stat. Comput. 4, 645).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core.grid import Floats
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.opacity.line_shapes import doppler_ratio
from emberline_core.product import Product
from emberline_core.requests import CrossSectionsRequest
from emberline_server.compute.cube import cube_product
from emberline_server.compute.tile import check_size
from emberline_server.compute.tiling import CrossSections, OnPoints
from emberline_server.sources.ready_made import ReadyMade

VERSION = 1  # raise it when the numbers change

_FLOOR = 1e-44  # cm2; what a zero counts as beside other values
_CEILING = math.log(1e-4 / CROSS_SECTION_UNIT)
_REACH = 2.5  # in the logarithm: how far past an end its slope goes on, to support a tile's interpolation
_CONTEXT = 2  # nodes on each side that a slope depends on
_TYPICAL_TEMPERATURE = 1500.0  # K
_SMOOTH = 0.1  # a second difference of the logarithm below which samples are not independent
_SHARPEST = 8.0  # likewise, the most that a line's core is taken to have
_VALUES_AT_ONCE = 1 << 21


@dataclass(frozen=True)
class Interpolated:
    """The `CrossSections` of a ready-made table."""

    source: ReadyMade

    def name(self, low: float, high: float) -> Any:
        files = self.source.files  # only a folder's names say anything
        return [VERSION, self.source.mass, sorted((f.name * bool(files[1:]), f.sha256) for f in files)]

    def on(self, wavenumber: Floats) -> OnPoints:
        return partial(self, wavenumber)

    def __call__(self, wavenumber: Floats, temperatures: Floats, pressures: Floats) -> NDArray[Any]:
        table = self.source.table
        if table.coverage.holds_below:
            pressures = np.maximum(pressures, table.pressure[0])
        warm = _Axis(table.temperature, temperatures, lambda x: np.exp(-x))  # the Boltzmann factor's 1 / T
        deep = _Axis(table.pressure, pressures, np.square)
        below = np.clip(table.wavenumber.searchsorted(wavenumber, "right") - 1, 0, len(table.wavenumber) - 2)
        out = np.empty((len(temperatures), len(pressures), len(wavenumber)), np.float32)
        # A piece is short both in the table's points and in those wanted, so memory stays level.
        length = _VALUES_AT_ONCE // (
            max(len(warm.run), len(temperatures)) * max(len(deep.run), len(pressures))
        )
        pieces = (below - below[0] + np.arange(len(below))) // max(length, 64)
        for piece in np.split(np.arange(len(below)), np.flatnonzero(np.diff(pieces)) + 1):
            nodes = self._at_wavenumbers(deep.run, warm.run, wavenumber[piece], below[piece])
            values = deep(warm(nodes.swapaxes(0, 1)).swapaxes(0, 1)).swapaxes(0, 1)
            out[:, :, piece[0] : piece[-1] + 1] = np.exp(np.minimum(values, _CEILING))
        return out

    def _at_wavenumbers(self, deep: range, warm: range, wavenumber: Floats, below: NDArray[Any]) -> Floats:
        """(pressure, temperature, wavenumber) logarithms at the table's own pressures and temperatures.

        Most tables sample lines that they do not resolve. A mean of two such samples would have too little
        contrast, so the nearest is taken, which keeps their distribution.
        """
        points = self.source.table.wavenumber
        around = np.clip(below + np.arange(-1, 3)[:, None], 0, len(points) - 1)
        values = self.source.read(deep, warm, range(around.min(), around.max() + 1))
        values = np.log(np.maximum(values, _FLOOR) / CROSS_SECTION_UNIT)
        before, low, high, after = (values[..., each] for each in around - around.min())
        step = points[below + 1] - points[below]
        share = np.clip((wavenumber - points[below]) / step, 0, 1)
        left, right = before - 2 * low + high, low - 2 * high + after
        left, right = np.where(around[0] < below, left, right), np.where(around[3] > below + 1, right, left)
        # Their harmonic mean is exact for a Gaussian core, and is zero beside a jump.
        bend = np.divide(2 * left * right, left + right, out=np.zeros_like(left), where=left * right > 0)
        smooth = low + share * (high - low) - share * (1 - share) / 2 * np.clip(bend, -_SHARPEST, _SHARPEST)
        is_resolved = step < 2 * doppler_ratio(self.source.mass, _TYPICAL_TEMPERATURE) * wavenumber
        is_smooth = is_resolved | (np.maximum(np.abs(left), np.abs(right)) < _SMOOTH)
        return np.where(is_smooth, smooth, np.where(share < 0.5, low, high))


def cube(source: CrossSections, request: CrossSectionsRequest, about: dict[str, Any]) -> Product:
    temperature, pressure = np.array(request.temperatures), np.array(request.pressures)
    check_size(len(temperature) * len(pressure), request.grid)
    values = source.on(request.grid.wavenumber)(temperature, pressure)
    return cube_product(request, values.astype(np.float64) * CROSS_SECTION_UNIT, about)


class _Axis:
    """Interpolates along the first axis of values at the nodes `run`, in the logarithm x of the coordinate.

    A slope is exact for any sum of a constant, x and `shape`(x).
    """

    def __init__(self, nodes: Floats, wanted: Floats, shape: Callable[[Floats], Floats]) -> None:
        x, at = np.log(nodes), np.log(wanted)
        below = np.clip(x.searchsorted(at, "right") - 1, 0, len(x) - 2)
        self.run = range(max(below.min() - _CONTEXT, 0), min(below.max() + 2 + _CONTEXT, len(x)))
        x, below = x[self.run.start : self.run.stop], below - self.run.start
        self._steps = np.diff(x)[:, None, None]

        # Each slope is a secant plus a multiple of the change of the secants.
        self._tilt = np.zeros((len(x), 1, 1))
        for node in range(len(x) * (len(x) > 2)):
            three = x[min(max(node - 1, 0), len(x) - 3) :][:3] - x[node]
            secants = np.diff(shape(three)) / np.diff(three)
            slope = np.diff(shape(np.array([-1e-5, 1e-5])))[0] / 2e-5
            self._tilt[node] = (slope - secants[int(node == len(x) - 1)]) / (secants[1] - secants[0])

        step, rows = np.diff(x)[below], np.arange(len(at))
        share = np.clip((at - x[below]) / step, 0, 1)
        beyond = np.clip(at - x[below] - share * step, -_REACH, _REACH)
        self._of_values, self._of_slopes = np.zeros((2, len(at), len(x)))
        self._of_values[rows, below + 1] = share**2 * (3 - 2 * share)
        self._of_values[rows, below] = 1 - share**2 * (3 - 2 * share)
        self._of_slopes[rows, below] = step * share * (1 - share) ** 2 + np.minimum(beyond, 0)
        self._of_slopes[rows, below + 1] = step * share**2 * (share - 1) + np.maximum(beyond, 0)

    def __call__(self, values: Floats) -> Floats:
        weights = np.c_[self._of_values, self._of_slopes]
        return np.tensordot(weights, np.concatenate([values, self._slopes(values)]), 1)

    def _slopes(self, values: Floats) -> Floats:
        secants = np.diff(values, axis=0) / self._steps
        left, right = np.concatenate([secants[:1], secants]), np.concatenate([secants, secants[-1:]])
        if len(secants) == 1:
            return left
        change = np.diff(secants, axis=0)
        change = np.concatenate([change[:1], change[:1], change, change[-1:], change[-1:]])
        slopes = left + self._tilt * change[1:-1]
        # Where three nodes in a row bend one way, a peak between them is real, and needs no limit.
        threes = change[:-2], change[1:-1], change[2:]
        bend = np.maximum(np.maximum(np.minimum.reduce(threes), -np.maximum.reduce(threes)), 0)
        bend[[0, -1]] = 0
        limit = 3 * np.minimum(np.abs(left), np.abs(right)) + bend
        slopes[[0, -1]] *= slopes[[0, -1]] * left[[0, -1]] > 0
        return np.clip(slopes, -limit, limit)
