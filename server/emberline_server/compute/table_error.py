"""What a table's interpolation does to a spectrum, measured against its source where the tiles bend most."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core import spline
from emberline_core.constants import ATOMIC_MASS, BAR, C2, CROSS_SECTION_UNIT
from emberline_core.grid import Floats, Grid
from emberline_core.ladders import stencil
from emberline_core.requests import TableRequest
from emberline_core.tiles import Tiles
from emberline_server.compute.tiling import CrossSections

_LEVELS = 8  # of the request's, at most
_ELEMENT = 1e-5  # in ln(wavenumber): errors are averaged as at R = 100,000
_DARK = 30.0  # a photon's energy over kT, beyond which gas emits nothing that can be seen
_COLUMNS = np.geomspace(1, 1e-14, 29, dtype=np.float32)[:, None]  # of the largest


def measure(source: CrossSections, request: TableRequest, tiles: Tiles) -> float:
    """The largest relative error of a flux, for any column up to all the gas above a level.

    A flux adds up what gas lets through, times the Planck function's rise in it. So this adds up the errors
    in what a slab lets through, times the rise of ln(Planck), over any part of a photosphere's temperatures.
    """
    order = np.argsort(request.pressures)
    levels = order[np.linspace(0, len(order) - 1, min(len(order), _LEVELS)).round().astype(int)]
    pressures, ranges = np.array(request.pressures)[levels], np.array(request.temperature_ranges)[levels]
    most = pressures * BAR * request.max_mmr_per_gravity / (tiles.attributes["mass"] * ATOMIC_MASS)
    most = np.minimum(most * CROSS_SECTION_UNIT, 1e25)
    grid, temperatures = _worst_place(request.grid, tiles, pressures, ranges, most)
    exact, error = source.on(grid.wavenumber)(temperatures, pressures), 0.0
    intervals, (low, high) = tiles.ladders.intervals(ranges), ranges.T
    share = np.log(temperatures[:, None] / low) / np.log(high / low)  # (temperature, level)

    def at_temperatures(level: int, rungs: range) -> Floats:
        positions = share[:, level].clip(0, 1) * intervals[level]
        return spline.design_matrix(positions, intervals[level]) @ tiles.spline(ranges[level], rungs)

    found = np.empty((len(levels), len(temperatures), grid.points), np.float32)
    tiles.interpolate(grid, pressures, ranges, at_temperatures, found.reshape(-1, grid.points))
    rise = _rise(grid, temperatures, tiles.ladders.density)[:, None, None]
    for level, is_held in enumerate((share.T >= 0) & (share.T <= 1)):
        columns = np.float32(most[level]) * _COLUMNS
        change = np.exp(-columns * np.exp(found[level, :, None])) - np.exp(-columns * exact[:, level, None])
        running = np.cumsum(_in_elements(change, grid) * rise * is_held[:, None, None], axis=0)
        error = max(error, float(np.max(running.max(axis=0, initial=0) - running.min(axis=0, initial=0))))
    return error


def _worst_place(
    grid: Grid, tiles: Tiles, pressures: Floats, ranges: Floats, most: Floats
) -> tuple[Grid, Floats]:
    """A block, and a photosphere's temperatures between knots, where four rungs and six agree least."""
    ladders = tiles.ladders
    between = [
        low * (high / low) ** ((np.arange(count) + 0.5) / count)
        for (low, high), count in zip(ranges, ladders.intervals(ranges), strict=True)
    ]
    level_of = np.repeat(np.arange(len(between)), list(map(len, between)))
    temperatures, log_most = np.concatenate(between), np.log(most[level_of, None]).astype(np.float32)

    def both(level: int, rungs: range) -> Floats:
        positions = np.log2(between[level]) * ladders.density
        return np.hstack([stencil(positions, rungs, size) for size in (4, 6)]).reshape(-1, len(rungs))

    worst, place = -1.0, (grid, 0)
    for points, values in tiles.rows(grid, pressures, ranges, both):
        start = min(points.start, grid.points - 2)
        part, rough, fine = grid.tile(start, max(points.stop, start + 2)), values[::2], values[1::2]
        depth = np.exp(np.minimum(fine + log_most, 0))
        errors = np.abs(_in_elements((rough - fine) * depth, part)).max(axis=1)
        errors *= _rise(part, temperatures, ladders.density)
        if errors.max() > worst:
            worst, place = errors.max(), (part, int(errors.argmax()))
    part, row = place
    near = (level_of == level_of[row]) & (np.abs(np.arange(len(level_of)) - row) <= ladders.density // 8)
    return part, temperatures[near]


def _in_elements(change: NDArray[Any], grid: Grid) -> NDArray[Any]:
    size = min(max(round(_ELEMENT / grid.step), 1), change.shape[-1])
    whole = change[..., : change.shape[-1] // size * size].reshape(*change.shape[:-1], -1, size)
    return whole @ np.full(size, 1 / size, np.float32)


def _rise(grid: Grid, temperatures: Floats, density: int) -> Floats:
    """Of ln(Planck) from one rung to the next, times an interval's mean error over that in its middle."""
    photon = np.minimum(C2 * grid.bounds[1] / temperatures, _DARK)
    return photon / -np.expm1(-photon) * math.log(2) / density * 2 / 3
