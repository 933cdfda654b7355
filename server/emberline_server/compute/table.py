"""Build a table: at each pressure, halve the spline's intervals until it predicts their midpoints."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from emberline_core import spline
from emberline_core.constants import ATOMIC_MASS, BAR, C2
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.product import Product, Variable
from emberline_core.requests import TableRequest
from emberline_server.compute.line_sum import LineStream, Method, check_temperatures, line_sum
from emberline_server.compute.tile import Tile, check_size, split

_FIRST_INTERVAL = 0.25  # in ln T, at a tolerance of 1e-4
_MAX_INTERVALS = 512
_FLOOR = 1e-40  # cm2, added so that a point no line reaches has a logarithm
_NOISE = 1e-11  # of the peak, added so that rounding in MODIT's transforms is not taken for error
_PRESSURES_A_TILE = 10
_POINTS_A_TILE = 500_000  # times pressures
_MODIT_COST_IN_LINES = 1000  # within reach of a point; below it the exact method is about as quick
_EMITTING_PRESSURE = 1e-3  # bar; the continuum is taken to form deeper than this


@dataclass
class _Level:
    """The spline at one pressure, and every cross-section computed for it so far."""

    pressure: float
    low: float
    high: float
    intervals: int
    samples: dict[float, Floats] = field(default_factory=dict)  # by fraction of the range
    coefficients: NDArray[np.float32] = field(init=False)
    error: float = math.inf

    def temperature(self, fraction: Floats | float) -> Floats:
        return np.clip(self.low * (self.high / self.low) ** fraction, self.low, self.high)

    def nodes(self) -> Floats:
        return spline.sample_positions(self.intervals) / self.intervals

    def midpoints(self) -> Floats:
        return (np.arange(self.intervals) + 0.5) / self.intervals

    def missing(self) -> list[float]:
        return [each for each in [*self.nodes(), *self.midpoints()] if each not in self.samples]

    def fit(self, faint: Floats) -> None:
        """Fit the nodes and measure the error at the midpoints, relative to no less than `faint`."""
        values = np.array([self.samples[each] for each in self.nodes()])
        self.coefficients = spline.fit(np.log((values + _FLOOR) / CROSS_SECTION_UNIT)).astype(np.float32)
        design = spline.design_matrix(self.midpoints() * self.intervals, self.intervals)
        predicted = np.exp(spline.product(design, self.coefficients)) * CROSS_SECTION_UNIT
        exact = np.array([self.samples[each] for each in self.midpoints()]) + _FLOOR
        faint = np.maximum(faint, 1e4 * _NOISE * exact.max(axis=1, keepdims=True))
        self.error = float(np.max(np.abs(predicted - exact) / np.maximum(exact, faint)))


def _faint(request: TableRequest, mass: float, level: _Level) -> Floats:
    """The cross-section, at each midpoint, below which an error matters less than in proportion.

    It is the one at which all the gas above the level could just reach optical depth 1, and lower for
    gas so hot that even a thin layer of it could outshine the coldest possible continuum.
    """
    column = level.pressure * BAR * request.max_mmr_per_gravity / (mass * ATOMIC_MASS)
    deep = np.array(request.pressures) >= min(_EMITTING_PRESSURE, max(request.pressures))
    coldest = np.array(request.temperature_ranges)[deep].min()
    energy = C2 * request.grid.bounds[1]
    temperature = level.temperature(level.midpoints())
    dimming = np.exp(np.minimum(energy / temperature - energy / coldest, 0))  # Wien's law
    return (dimming * np.minimum(coldest / temperature, 1) / column)[:, None]


def _method(request: TableRequest, stream: LineStream) -> Method:
    if request.method != "auto":
        return request.method
    low, high = request.grid.bounds
    reach = 2 * stream.header.cutoff
    reaching_a_point = stream.count(low, high) * reach / (high - low + reach)
    return "lpf" if reaching_a_point < _MODIT_COST_IN_LINES else "modit"


def _first_intervals(request: TableRequest, low: float, high: float) -> int:
    """A cubic's error goes as the fourth power of its interval."""
    return max(2, math.ceil(math.log(high / low) / _FIRST_INTERVAL * (1e-4 / request.tolerance) ** 0.25))


def plan(request: TableRequest, stream: LineStream) -> list[Tile]:
    check_size(
        sum(2 * _first_intervals(request, *each) + 3 for each in request.temperature_ranges), request.grid
    )
    check_temperatures(stream, np.array(request.temperature_ranges))
    count = len(request.pressures)
    parts = math.ceil(count * max(1 / _PRESSURES_A_TILE, request.grid.points / _POINTS_A_TILE))
    return [Tile(rows, range(request.grid.points)) for rows in split(count, parts)]


def compute_tile(request: TableRequest, stream: LineStream, tile: Tile) -> Product:
    levels = [
        _Level(request.pressures[row], *bounds, _first_intervals(request, *bounds))
        for row in tile.rows
        for bounds in [request.temperature_ranges[row]]
    ]
    method, coldest = _method(request, stream), min(level.low for level in levels)
    # LPF errs by 5e-6 in float32, and is twice as fast.
    dtype = np.float32 if method == "lpf" and request.tolerance >= 1e-4 else np.float64
    while rough := [level for level in levels if not level.error <= request.tolerance]:
        wanted = [(level, fraction) for level in rough for fraction in level.missing()]
        temperature = np.array([level.temperature(fraction) for level, fraction in wanted])
        pressure = np.array([level.pressure for level, _ in wanted])
        values = line_sum(stream, request.grid, method, temperature, pressure, coldest, dtype)
        for (level, fraction), row in zip(wanted, values, strict=True):
            level.samples[fraction] = row + _NOISE * row.max()
        for level in rough:
            level.fit(_faint(request, stream.header.mass, level))
            if not level.error <= request.tolerance:
                level.intervals *= 2
            if level.intervals > _MAX_INTERVALS:
                raise EmberlineError(
                    f"At {level.pressure:g} bar and {level.low:g}-{level.high:g} K the error stays at "
                    f"{level.error:.1e}, above the tolerance of {request.tolerance:g}. "
                    "Narrow the temperature range or loosen the tolerance."
                )
    return Product(
        {
            "coefficients": Variable(
                ("row", "wavenumber"),
                np.concatenate([level.coefficients for level in levels]),
                f"ln({CROSS_SECTION_UNIT:g} cm2)",
            ),
            "intervals": Variable(("pressure",), np.array([level.intervals for level in levels], np.int32)),
            "error": Variable(("pressure",), np.array([level.error for level in levels])),
        }
    )


def assemble(request: TableRequest, stream: LineStream, tiles: list[Product]) -> Product:
    variables = {
        name: variable._replace(values=np.concatenate([tile[name] for tile in tiles]))
        for name, variable in tiles[0].variables.items()
    }
    variables["pressure"] = Variable(("pressure",), np.array(request.pressures), "bar")
    variables["temperature_range"] = Variable(("pressure", "end"), np.array(request.temperature_ranges), "K")
    variables["wavenumber"] = Variable(("wavenumber",), request.grid.wavenumber, "cm-1")
    attributes = {
        "molecule": stream.header.molecule,
        "mass": stream.header.mass,
        "method": _method(request, stream),
        "measured_error": float(variables["error"].values.max()),
    }
    return Product(variables, attributes)
