"""The modified discrete integral transform (Kawahara et al. 2022, after van den Bekerom & Pannier 2021).

On a grid even in ln(wavenumber), all lines of an isotopologue share one Doppler width. They are binned
into a density over position and Lorentzian width, and that density is convolved with a few profiles.
This module lays the lines out in blocks, and `modit_block` convolves each.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from emberline_core.constants import REFERENCE_TEMPERATURE
from emberline_core.errors import EmberlineError
from emberline_core.grid import MAX_POINTS, Floats, Grid
from emberline_core.lines import Lines
from emberline_core.opacity.line_shapes import (
    LineBlocks,
    LineOpacity,
    PartitionFunctions,
    doppler_ratio,
    lines_on,
)
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.modit_block import RUN, STENCIL_SPAN, Layout, Placement, convolve_block
from emberline_core.opacity.voigt import WING_START
from emberline_core.precision import cast

_NARROWEST = 0.42  # the smallest Doppler width allowed, in points of the working grid
_CELL = 4  # points; wings are worked out once for this many
_WIDEST_FOR_CELLS = 16  # a wider Doppler core, in points, would need too long a direct convolution
_ROUNDING = 32  # of the room for shifts, in points, so that neighbouring pressures compile to the same code
_BLOCK_SPAN = 0.01  # in ln(wavenumber): a block's lines share one cut-off in points
_LONG = 1_000_000  # working points; beyond this many, a plain sum may be the quicker


class Modit(LineOpacity):
    """The method for many lines: its cost barely depends on their number.

    Near zero wavenumber a cut-off spans millions of Doppler widths. A few lines there are summed as in `Lpf`.

    Args:
        lines: From `Service.lines`.
        grid: The wavenumbers. The profiles are sampled at them, as in `Lpf`.
        min_temperature: The coldest gas it must serve, K. The method works on a finer grid if `grid` is
            too coarse for lines that cold. A lower value is slower and more accurate.
        max_pressure: The highest pressure it must serve, bar, to leave room for pressure shifts.
    """

    _placement: Placement | None
    _plain: Lpf | None
    _layout: Layout = eqx.field(static=True)
    _min_temperature: float = eqx.field(static=True)
    _max_pressure: float = eqx.field(static=True)

    def __init__(
        self, lines: Lines, grid: Grid, *, min_temperature: float = 100.0, max_pressure: float = 100.0
    ) -> None:
        if not (0 < min_temperature < math.inf and 0 < max_pressure < math.inf):
            raise EmberlineError("Modit's min_temperature and max_pressure must be positive and finite.")
        lines = lines_on(lines, grid)
        self.grid, self.molecule, self.mass = grid, lines.molecule, lines.mass
        self._log_q = PartitionFunctions(lines)
        masses = [each.mass for each in lines.isotopologues]

        narrowest = doppler_ratio(max(masses), min_temperature) / grid.step
        oversampling = math.ceil(_NARROWEST / narrowest)
        step = grid.step / oversampling
        self._min_temperature = float(min_temperature * (_NARROWEST / (narrowest * oversampling)) ** 2)
        drift = np.max(np.abs(lines.shift) / lines.wavenumber, initial=0)
        self._max_pressure = float(max_pressure) if drift else math.inf
        if drift * max_pressure > 0.5:
            raise EmberlineError(f"At {max_pressure:g} bar lines shift by half their wavenumber. Use LPF.")
        margin = _ROUNDING * math.ceil((2 - math.log1p(-drift * max_pressure) / step) / _ROUNDING)

        widest = doppler_ratio(min(masses), lines.temperature_range[1]) / step
        cell = _CELL if widest < _WIDEST_FOR_CELLS else 1
        core = int(np.clip(math.ceil(3 * widest / cell), 4, 32)) + STENCIL_SPAN - 1
        low = min(max(grid.bounds[0] - lines.cutoff, grid.bounds[0] / 2), *lines.wavenumber[:1], math.inf)
        reach = max(math.log1p(lines.cutoff / low), math.log1p(lines.cutoff / grid.bounds[0]))
        wing = max(math.ceil(reach / step / cell) + 1, core) + STENCIL_SPAN
        position = grid.position(lines.wavenumber) * oversampling
        span = _block_span(position, step)
        self._layout = layout = Layout(
            oversampling=oversampling,
            step=step,
            cell=cell,
            block=math.ceil((span + 2 * margin) / cell) + 1,
            core=core,
            near=min(math.ceil(WING_START * widest / cell) + 2, wing),
            wing=wing,
            widths=_width_count(lines),
        )
        working = max(grid.points * oversampling, (layout.block + 2 * wing) * cell)
        if _LONG < working < 10 * MAX_POINTS and len(lines) * grid.points < 100 * working:
            self._plain = plain = Lpf(lines, grid)
            self._lines, self._placement = plain._lines, None
            return
        self._plain = None
        if working > MAX_POINTS:
            raise EmberlineError(
                f"MODIT would need more than {MAX_POINTS:,} working points to resolve the lines and reach "
                "their cut-off. Use LPF, a shorter cut-off, or a narrower or coarser grid."
            )

        point = np.round(position).astype(int)
        group = (point - point[:1]) // span
        blocks, size = _blocks(group * len(masses) + lines.isotopologue)
        self._lines, index = LineBlocks.of(lines, blocks, size)
        start = (point[:1] + group[index[:, 0]] * span - margin) // cell
        middle = grid.bounds[0] * np.exp((start + layout.block / 2) * cell * step)
        around = (np.arange(layout.block + 2 * wing) - wing) * cell + layout.phases[:, None]
        wavenumber = grid.wavenumber
        first, stop = np.zeros((2, len(blocks), *around.shape), np.int32)
        for n, centre in enumerate(lines.wavenumber[index]):
            there = wavenumber.take((start[n] * cell + around) // oversampling, mode="clip")
            first[n] = np.searchsorted(centre + lines.cutoff, there, "left")
            stop[n] = np.searchsorted(centre - lines.cutoff, there, "right")
        self._placement = jax.device_put(
            Placement(
                start=start.astype(np.int32),
                cutoff_ratio=lines.cutoff / middle,
                point=(point[index] - start[:, None] * cell).astype(np.int32),
                offset=(position - point)[index],
                first=first,
                stop=stop,
            )
        )

    def _covers(self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]) -> Bool[Array, " n"]:
        resolved = (temperature >= self._min_temperature) & (pressure <= self._max_pressure)
        return super()._covers(temperature, pressure) & resolved

    def _complaint(self, temperature: float, pressure: float) -> str:
        if self._log_q.range[0] <= temperature < self._min_temperature:
            return (
                f"At {temperature:g} K the lines are too narrow for this Modit, which serves "
                f"{self._min_temperature:.0f} K and above. Build it with min_temperature={temperature:g}."
            )
        if self._max_pressure < pressure < math.inf:
            return (
                f"This Modit has room for pressure shifts up to {self._max_pressure:g} bar. "
                f"Build it with max_pressure={pressure:g}."
            )
        return super()._complaint(temperature, pressure)

    def _evaluate(
        self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]
    ) -> Float[Array, "n wavenumber"]:
        if self._plain is not None:
            return self._plain._evaluate(temperature, pressure)
        self = cast(self, temperature.dtype)
        layout = self._layout
        apron = layout.block + 2 * layout.wing  # room for blocks that overhang the grid
        cells = (self.grid.points - 1) * layout.oversampling // layout.cell + 1

        def one_gas(gas: tuple[Array, Array, Array]) -> Array:
            def add_block(total: Array, block: tuple[LineBlocks, Any]) -> tuple[Array, None]:
                start = block[1].start - layout.wing + apron
                part = convolve_block(layout, *block, *gas) + lax.dynamic_slice_in_dim(total, start, apron, 1)
                return lax.dynamic_update_slice_in_dim(total, part, start, 1), None

            nothing = jnp.zeros((len(layout.phases), cells + 2 * apron), temperature.dtype)
            total, _ = lax.scan(add_block, nothing, (self._lines, self._placement))
            return jnp.maximum(total[:, apron:-apron], 0 * gas[0])  # NaN stays NaN

        by_phase = lax.map(one_gas, (temperature, pressure, self._log_q(temperature)))
        stride = layout.oversampling * len(layout.phases) // layout.cell
        return by_phase.mT.reshape(len(temperature), -1)[:, ::stride][:, : self.grid.points]


def _block_span(position: Floats, step: float) -> int:
    """In working points. It is rounded, and the more for many lines, so that chunks compile to one code."""
    extent = np.ptp(position) + 2 if len(position) else 1
    longest, unit = math.ceil(_BLOCK_SPAN / step), 2 ** max(len(position).bit_length() - 5, 9)
    return min(math.ceil(extent / math.ceil(extent / longest) / unit) * unit, longest)


def _blocks(group: NDArray[np.int64]) -> tuple[list[NDArray[np.intp]], int]:
    """The lines of each group, cut to one size so that little is padding, and that size."""
    order = np.argsort(group, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(group[order])) + 1) if len(group) else []
    counts = np.array([len(each) for each in members])
    sizes = RUN * np.unique(np.round(2 ** np.arange(0, 12.1, 0.125)).astype(int))
    convolution_in_lines = 20_000  # convolving a block costs about as much as binning this many lines
    costs = [np.sum(np.ceil(counts / size)) * (size + convolution_in_lines) for size in sizes]
    size = int(sizes[np.argmin(costs)])
    return [each[start : start + size] for each in members for start in range(0, len(each), size)], size


def _width_count(lines: Lines) -> int:
    """Enough polynomials to span the lines' widths to about 0.1 %, from 200 to 3000 K."""
    spread = 0.0
    for temperature in (200.0, 3000.0) if len(lines) else ():
        width = np.sum(lines.width * (REFERENCE_TEMPERATURE / temperature) ** lines.width_exponent, axis=0)
        spread = max(spread, math.log((width.max() + 1e-4) / (width.min() + 1e-4)))
    return math.ceil(3 + 1.6 * spread)
