"""Cross-sections of a line list of any size, summed chunk by chunk."""

import math
from collections.abc import Iterator
from typing import Literal, Protocol

import jax
import numpy as np

from emberline_core.grid import Floats, Grid
from emberline_core.lines import Lines
from emberline_core.opacity.base import CROSS_SECTION_UNIT, Opacity
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.modit import Modit
from emberline_server.compute.passes import passes
from emberline_server.compute.tile import split_grid
from emberline_server.compute.voigt_lines import at_temperature, direct_sum

Method = Literal["lpf", "modit"]

_WORTH_COMPILING = 1e6  # lines times values
_MOST_COMPILED = 24
_compiled: set[object] = set()


class LineStream(Protocol):
    """A list that need not fit in memory."""

    @property
    def header(self) -> Lines:
        """The list with no lines in it."""

    def chunks(self, low: float, high: float) -> Iterator[Lines]:
        """The lines that reach these wavenumbers, in ascending order."""


def line_sum(
    stream: LineStream,
    grid: Grid,
    method: Method,
    temperature: Floats,
    pressure: Floats,
    coldest: float = math.inf,
) -> Floats:
    """(pair, wavenumber) cross-sections in cm2.

    MODIT's working grid follows `coldest`, so results that must agree closely should share it.
    """
    total = np.zeros((len(temperature), grid.points))
    # Preparing MODIT for colder gas gives it a finer grid. Truly cold gas seldom shows in a spectrum.
    coldest = min(coldest, temperature.min())
    headroom = min(coldest, max(coldest / 8, 60.0))
    with jax.enable_x64(True):
        for points in split_grid(grid):
            part = grid.tile(points.start, points.stop)
            for lines in filter(len, stream.chunks(*part.bounds)):
                if len(lines) * total.size < _WORTH_COMPILING:
                    for row, kelvin, bar in zip(total, temperature, pressure[:, None], strict=True):
                        shapes = at_temperature(lines, kelvin)
                        row[points] += direct_sum(shapes, lines.cutoff, part.wavenumber, bar)[0]
                    continue
                opacity: Opacity = (
                    Lpf(lines, part)
                    if method == "lpf"
                    else Modit(lines, part, min_temperature=headroom, max_pressure=pressure.max())
                )
                _bound_compiled_code(opacity)
                for rows, batch in passes(len(temperature), part.points):
                    values = opacity.scaled_cross_section(temperature[batch], pressure[batch])
                    total[rows, points.start : points.stop] += np.asarray(values)[: rows.stop - rows.start]
    return total * CROSS_SECTION_UNIT


def _bound_compiled_code(opacity: Opacity) -> None:
    """JAX keeps ten megabytes for each grid and list, for good, and can only drop all of them at once."""
    _compiled.add(jax.tree.structure(opacity))
    if len(_compiled) > _MOST_COMPILED:
        _compiled.clear()
        jax.clear_caches()


def check_temperatures(stream: LineStream, temperatures: Floats) -> None:
    for isotopologue in stream.header.isotopologues:
        isotopologue.log_partition_function(temperatures)
