"""The tables of all absorbers and collisions on all windows, in one array that a gradient reads once.

Wavenumbers are cut into tiles. A slot holds one table's rows for one tile, so that a value and its slope in
temperature are both taken while those rows are in the cache. Where an absorber cannot matter it has no slot.
"""

import mmap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from emberline.atmosphere.atmosphere import Atmosphere, Constituent, scale_rows
from emberline.atmosphere.side_by_side import SideBySide
from emberline_core import spline
from emberline_core.cia import Cia
from emberline_core.errors import EmberlineError
from emberline_core.opacity.base import within
from emberline_core.opacity.table import Table
from emberline_core.precision import is_concrete

_ROWS = 4  # that a value reads


class _Splines(eqx.Module):
    """The temperatures of each `Table`, as (table, level) arrays."""

    low: Array
    high: Array
    intervals: Array
    first_row: Array

    def __call__(self, temperature: Array) -> tuple[Array, Array]:
        """The first row that each level reads, and the (table, row, level) weights."""
        low, high = self.low.astype(temperature.dtype), self.high.astype(temperature.dtype)
        position = jnp.log(temperature / low) / jnp.log(high / low) * self.intervals
        interval = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, self.intervals - 1)
        fraction = jnp.where(within(temperature, low, high), position - interval, jnp.nan)
        return self.first_row + interval, jnp.stack(spline._weights(fraction), axis=1)


class _Lines(eqx.Module):
    """The temperatures of each `Cia`, as (table, node), padded with infinity."""

    nodes: Array

    def __call__(self, temperature: Array) -> tuple[Array, Array]:
        nodes = self.nodes.astype(temperature.dtype)
        count = jnp.isfinite(nodes).sum(axis=1, keepdims=True)
        below = jnp.clip((nodes[:, None] < temperature[:, None]).sum(axis=2) - 1, 0, count - 2)
        low, high = (jnp.take_along_axis(nodes, below + step, axis=1) for step in (0, 1))
        fraction = jnp.clip((temperature - low) / (high - low), 0, 1)
        return below.astype(jnp.int32), jnp.stack(
            [1 - fraction, fraction, 0 * fraction, 0 * fraction], axis=1
        )


class Packed(eqx.Module):
    """Its optical depth is that of `Absorber`s on those tables and `Collisions` together.

    Args:
        grid: The windows.
        tables: For each window of each gas, absorbers first: the gas's number, the window's, its table at
            the layers' pressures, and for each layer the amount at which it may be left out if it absorbs
            less than 1 in all. They are taken one at a time.
        is_clipped: Whether a temperature beyond a table takes its end value, and not NaN.
    """

    grid: SideBySide = eqx.field(static=True)
    is_clipped: bool = eqx.field(static=True)
    _rows: Float[Array, "row point"]
    _slots: Int[Array, "4 slot"]  # the gas, the table, the tile and the first row of each
    _temperatures: list[_Splines | _Lines]

    def __init__(
        self, grid: SideBySide, tables: Iterable[tuple[int, int, Table | Cia, Any]], is_clipped: bool = False
    ) -> None:
        self.is_clipped = is_clipped
        pieces: list[Any] = []
        slots, splines, nodes, count = [], [], [], 0
        for number, (gas, window, table, most) in enumerate(tables):
            if isinstance(table, Table):
                rows, first = np.asarray(table._coefficients), np.asarray(table._first_row)
                splines.append([*np.asarray(table.temperature_range).T, np.asarray(table._intervals), first])
            else:
                rows = np.pad(np.asarray(table._log_coefficient), ((0, _ROWS - 2), (0, 0)))
                nodes.append(np.asarray(table._temperature))
            for tile, start in enumerate(range(0, rows.shape[1], grid.tile), grid.first_tiles[window]):
                piece = rows[:, start : start + grid.tile]
                # A B-spline stays below its largest coefficient.
                if most is None or most @ np.exp(np.maximum.reduceat(piece.max(axis=1), first)) > 1:
                    slots.append((gas, number, tile, count))
                    pieces.append(padded := _pages(len(piece), grid.tile))
                    padded[:, : piece.shape[1]], padded[:, piece.shape[1] :] = piece, piece[:, -1:]
                    count += len(piece)
        self.grid, self._rows = grid, _joined(pieces, count, grid.tile)
        self._slots = jnp.asarray(
            np.array(sorted(slots, key=lambda slot: slot[2]), np.int32).reshape(-1, 4).T
        )
        self._temperatures = []
        if splines:
            low, high, *whole = np.swapaxes(splines, 0, 1)
            self._temperatures += [
                _Splines(jnp.asarray(low), jnp.asarray(high), *jnp.asarray(whole, jnp.int32))
            ]
        if nodes:
            longest = max(map(len, nodes))
            padded = [np.pad(each, (0, longest - len(each)), constant_values=np.inf) for each in nodes]
            self._temperatures += [_Lines(jnp.asarray(np.array(padded)))]

    @property
    def temperature_range(self) -> Any:
        """(level, 2): what all absorbers' tables cover, or None if there are none."""
        for each in self._temperatures:
            if isinstance(each, _Splines):
                return np.c_[np.max(np.asarray(each.low), axis=0), np.min(np.asarray(each.high), axis=0)]
        return None

    def bytes_read(self, levels: int) -> int:
        """Of the tables, by one spectrum."""
        return self._slots.shape[1] * levels * _ROWS * self._rows.shape[1] * self._rows.dtype.itemsize

    def _reading(self, temperature: Array) -> tuple[Array, Array]:
        if self.is_clipped and isinstance(own := self._temperatures[0], _Splines):
            temperature = jnp.clip(temperature, own.low.max(axis=0), own.high.min(axis=0)).astype(
                temperature.dtype
            )
        first, weights = zip(*(each(temperature) for each in self._temperatures), strict=True)
        return jnp.concatenate(first), jnp.concatenate(weights)


def _pages(rows: int, points: int) -> Any:
    """An array that goes back to the system when it is freed, and that JAX takes over without a copy."""
    memory = mmap.mmap(-1, max(4 * rows * points, 1), access=mmap.ACCESS_COPY)
    if hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, np.float32, rows * points).reshape(rows, points)


def _joined(pieces: list[Any], count: int, points: int) -> Array:
    """Each piece is freed as it is copied, so the tables are never held twice."""
    rows = _pages(count, points)
    while pieces:
        piece = pieces.pop()
        count -= len(piece)
        rows[count : count + len(piece)] = piece
    return jax.device_put(rows, may_alias=True)


class PackedGases(Constituent):
    """`amounts` are functions of the atmosphere, one for each gas, in the units of `Absorber.amount`."""

    packed: Packed
    amounts: Sequence[Any] = eqx.field(static=True)

    @property
    def grid(self) -> SideBySide:
        return self.packed.grid

    def optical_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        temperature = atmosphere.layer_temperature
        if not self.packed._slots.size:
            return jnp.zeros((len(temperature), 1), temperature.dtype)
        if is_concrete(temperature, self.packed) and np.isnan(self.packed._reading(temperature)[1]).any():
            raise EmberlineError(
                "The temperatures leave the tables. Keep the parameters within their priors."
            )
        amounts = jnp.stack([amount(atmosphere).astype(temperature.dtype) for amount in self.amounts])
        return _depth(self.packed, amounts, temperature)


def _add(total: Array, tile: Array, part: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        total, lax.dynamic_index_in_dim(total, tile, 1) + part[:, None], tile, 1
    )


def _sweep(packed: Packed, amounts: Array, temperature: Array, *, with_slope: bool) -> tuple[Any, Any]:
    """The (level, tile, point) depth, with its slope in temperature and each slot's absorption if asked."""
    (first, weights), (_, slopes) = jax.jvp(packed._reading, (temperature,), (jnp.ones_like(temperature),))

    def add_slot(totals: tuple[Array, ...], slot: Array) -> tuple[tuple[Array, ...], Array | None]:
        gas, table, tile, offset = slot
        read, amount = partial(spline.combine_rows.fun, packed._rows), amounts[gas]
        absorption = jnp.exp(read(first[table] + offset, tuple(weights[table])))
        depth = _add(totals[0], tile, absorption * amount[:, None])
        if not with_slope:
            return (depth,), None
        # Given two uses of the same rows, XLA copies them out. The barrier has it read them in place twice.
        slope = read(lax.optimization_barrier(first[table] + offset), tuple(slopes[table] * amount))
        return (depth, _add(totals[1], tile, absorption * slope)), absorption

    nothing = jnp.zeros((len(temperature), packed.grid.first_tiles[-1], packed.grid.tile), temperature.dtype)
    return lax.scan(add_slot, (nothing,) * (1 + with_slope), packed._slots.T)


@jax.custom_jvp
def _depth(packed: Packed, amounts: Float[Array, "gas level"], temperature: Float[Array, " level"]) -> Array:
    (depth,), _ = _sweep(packed, amounts, temperature, with_slope=False)
    return depth.reshape(len(depth), -1)


@_depth.defjvp
def _depth_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The tangent is written so that reverse mode makes one small matrix product of each slot."""
    (packed, amounts, temperature), (_, d_amounts, d_temperature) = primals, tangents
    (depth, slope), absorption = _sweep(packed, amounts, temperature, with_slope=True)

    def add_slot(total: Array, slot: tuple[Array, ...]) -> tuple[Array, None]:
        tile, absorption, change = slot
        return total.at[:, tile].add(scale_rows(absorption, change), mode="promise_in_bounds"), None

    gas, _, tile, _ = packed._slots
    by_amount, _ = lax.scan(add_slot, jnp.zeros_like(depth), (tile, absorption, d_amounts[gas]))
    depth, slope, by_amount = (each.reshape(len(each), -1) for each in (depth, slope, by_amount))
    return depth, by_amount + scale_rows(slope, d_temperature)
