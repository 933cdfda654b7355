"""The model grids that an order needs: one for each run of pixels, so that gaps cost nothing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import Order
from emberline.spectra.axis import vacuum_wavenumber
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid

_SHORTEST_GAP = 300.0  # km/s of unused grid; a shorter gap costs less than one more window to compile
_ROUNDING = 128  # a derived grid ends on multiples of this many points, so a changed prior seldom moves it


class Span(NamedTuple):
    grid: Grid
    pixels: NDArray[np.intp]

    def refined(self) -> "Span":
        return Span(Grid(self.grid.range, self.grid.unit, 2 * self.grid.points - 1), self.pixels)


def rounded_step(velocity_step: float) -> float:
    """The next value down on a fixed ladder, km/s."""
    return float(2 ** (math.floor(3 * math.log2(velocity_step)) / 3))


def band_edges(order: Order, width: float | str) -> Floats:
    """(pixel, 2) ascending wavenumbers. `width` is in the data's unit, or "contiguous"."""
    centres = order.coordinate
    if isinstance(width, str):
        # A bin that is masked or left out still ends where its neighbours begin.
        ascending = np.sort(np.r_[centres, order._skipped])
        steps = np.diff(ascending)
        if not len(steps) or steps.min() <= 0 or np.any(np.abs(np.diff(np.log(steps))) > math.log(1.5)):
            raise EmberlineError(
                "The bands are not contiguous: their spacing jumps, or there is just one. Give "
                "instrument.band_width as a number, or make each run of bands an order of its own."
            )
        edges = np.r_[ascending[0] - steps[0] / 2, ascending[:-1] + steps / 2, ascending[-1] + steps[-1] / 2]
        ends = edges[np.searchsorted(ascending, centres)[:, None] + [0, 1]]
    else:
        ends = centres[:, None] + [-width / 2, width / 2]
    if ends.min() <= 0:
        raise EmberlineError(f"A band reaches below zero. Give instrument.band_width in {order.unit}.")
    at_rest = vacuum_wavenumber(np.c_[centres, ends], order.unit, order.medium)
    return np.sort(at_rest[:, 1:] * (order.wavenumber / at_rest[:, 0])[:, None])  # with any barycentric shift


def derived_spans(extent: Floats, reads: tuple[float, float], velocity_step: float) -> list[Span]:
    """Grids for pixels with these (pixel, 2) ends. Each reads from `reads[0]` to `reads[1]` km/s bluer."""
    step = velocity_step / SPEED_OF_LIGHT_KM_S
    order = np.argsort(extent[:, 0])
    low, high = np.log(extent[order]).T * SPEED_OF_LIGHT_KM_S + np.array(reads)[:, None]
    gaps = np.flatnonzero(low[1:] - high[:-1] > _SHORTEST_GAP) + 1
    spans = []
    for run in np.split(np.arange(len(order)), gaps):
        first = math.floor((low[run[0]] / velocity_step - 2) / _ROUNDING) * _ROUNDING
        last = math.ceil((high[run].max() / velocity_step + 2) / _ROUNDING) * _ROUNDING
        grid = Grid((math.exp(first * step), math.exp(last * step)), "cm-1", last - first + 1)
        spans.append(Span(grid, np.sort(order[run])))
    return spans


def given_span(extent: Floats, reads: tuple[float, float], grid: Grid, *, whole: bool) -> Span:
    """The config's own grid, or unless `whole` just the part of it that these pixels read."""
    needed = np.array([extent.min(), extent.max()]) * np.exp(np.divide(reads, SPEED_OF_LIGHT_KM_S))
    first, last = grid.position(needed) + np.array([-2, 2])
    if first < 0 or last > grid.points - 1:
        raise EmberlineError(
            f"The grid covers {grid.bounds[0]:.2f}-{grid.bounds[1]:.2f} cm-1, but with the resolving power "
            f"and the priors on rv and vsini the data need {needed[0]:.2f}-{needed[1]:.2f} cm-1 "
            f"({1e4 / needed[1]:.5f}-{1e4 / needed[0]:.5f} um). Widen grid.range, narrow those priors, "
            "or leave [grid] out to have it derived."
        )
    return Span(grid if whole else grid.tile(math.floor(first), math.ceil(last) + 1), np.arange(len(extent)))
