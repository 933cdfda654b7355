"""The response of a pixel: the weight that it gives to each point of the model's grid.

It is a Gaussian, a bin, a Gaussian and then a bin, or a filter's curve. A pixel's points are cut into rows of
one length, so the cost is the sum of the pixels' widths, however unequal those are.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int
from numpy.typing import NDArray

from emberline.spectra.filters import Filter
from emberline_core.grid import Floats, Grid
from emberline_core.precision import ByIdentity, as_float

REACH = 6.0  # standard deviations; the Gaussian has 2e-9 of its area further out

_SOFTEST_EDGE = 0.4  # points; the grid would not sample a narrower Gaussian at the edges of a bin
_LONGEST_ROW, _ROW_COST = 1024, 16  # points


class Response(ByIdentity):
    """The weighted mean of a spectrum at each pixel. It is NaN where that needs flux off the grid.

    Args:
        grid: The wavenumbers of the spectra it observes.
        ends: (pixel, 2) ascending wavenumbers of each bin or curve. Both are the centre if there is none.
        widest: The largest standard deviation, km/s, that each pixel's Gaussian will have. 0 for none.
        curves: The weights of each pixel, evenly in ln(wavenumber), in place of a Gaussian or a bin.
    """

    _points: int = eqx.field(static=True)
    _row: int = eqx.field(static=True)  # its length
    _is_binned: bool = eqx.field(static=True)
    _has_gaussian: bool = eqx.field(static=True)
    _is_even: bool = eqx.field(static=True)  # whether each pixel is one full row
    _step: float  # km/s
    # Lengths are in points.
    _point: Int[Array, " pixel"]  # the nearest to its middle
    _offset: Float[Array, " pixel"]  # from there to its middle
    _half: Float[Array, " pixel"]  # of its bin
    _wing: Int[Array, " pixel"]  # that its Gaussian adds to each side
    _pixel: Int[Array, " row"]
    _start: Int[Array, " row"]  # from its pixel's `_point`
    _count: Int[Array, " row"]  # of the points from there to its pixel's end
    _curve: Float[Array, "row point"] | None  # with one more point at each end

    def __init__(
        self, grid: Grid, ends: Floats, widest: Any = 0.0, curves: Sequence[Filter] | None = None
    ) -> None:
        self._points, self._step = grid.points, grid.velocity_step
        low, high = grid.position(ends).T
        middle, half = (low + high) / 2, (high - low) / 2
        self._is_binned, self._has_gaussian = bool(half.any()), bool(np.any(widest))
        wing = np.ceil(REACH * np.broadcast_to(widest, half.shape) / self._step)
        if self._is_binned and self._has_gaussian:
            wing = np.maximum(wing, 2)
        side = (np.ceil(half) + wing).astype(int) + 2 * bool(curves)
        lengths = 2 * side + 1
        self._row = _best_row(lengths)
        self._is_even = bool(np.all(lengths == self._row))
        rows = -(-lengths // self._row)
        pixel = np.repeat(np.arange(len(rows)), rows)
        before = (np.arange(len(pixel)) - (np.cumsum(rows) - rows)[pixel]) * self._row
        point, start = np.round(middle), before - side[pixel]
        self._point, self._wing, self._pixel, self._start, self._count = (
            jnp.asarray(each, jnp.int32) for each in (point, wing, pixel, start, lengths[pixel] - before)
        )
        self._offset, self._half, self._curve = jnp.asarray(middle - point), jnp.asarray(half), None
        if curves:
            cells = (start + (point - low)[pixel])[:, None] + np.arange(self._row + 3) - 1.5
            step = np.log(ends[0, 1] / ends[0, 0]) / (2 * half[0])
            parts = [_in_cells(curve, cells[pixel == i] * step) for i, curve in enumerate(curves)]
            self._curve = jnp.asarray(np.concatenate(parts))

    def __call__(
        self, flux: Float[Array, " wavenumber"], rv: ArrayLike = 0.0, width: ArrayLike = 0.0
    ) -> Float[Array, " pixel"]:
        """At a redshift of `rv`, with Gaussians of the standard deviation `width`: km/s, for all or each."""
        dtype, shift = flux.dtype, as_float(rv) / self._step
        centre = self._offset + shift
        moved = jnp.round(centre if self._curve is None else shift)
        nearest, taps = self._point + moved.astype(jnp.int32), np.arange(self._row)

        def by_row(value: Any) -> Array:
            return (value[self._pixel] if jnp.ndim(value) and not self._is_even else value)[..., None]

        def beyond(place: Array) -> Array:
            """How far each point lies beyond this place, which is counted from `nearest`."""
            return (self._start[:, None] - by_row(place)).astype(dtype) + taps.astype(dtype)

        place, deviation = centre - moved, as_float(width) / self._step
        if self._curve is not None:
            curve, rest = self._curve.astype(dtype), by_row(shift - moved).astype(dtype)
            own = curve[:, 1:-1]
            weights = own + rest * jnp.where(rest > 0, curve[:, :-2] - own, own - curve[:, 2:])
        elif not self._is_binned:
            weights = jnp.exp(beyond(place) ** 2 * by_row(-0.5 / deviation**2).astype(dtype))
        elif self._has_gaussian:
            gain = by_row(math.sqrt(0.5) / jnp.maximum(deviation, _SOFTEST_EDGE)).astype(dtype)
            weights = erf(beyond(place - self._half) * gain) - erf(beyond(place + self._half) * gain)
        else:
            low, high = (_inside(beyond(place + each)) for each in (-self._half, self._half))
            weights = low - high

        spare = 0 if self._is_even and not self._is_binned else self._row + 4
        room = jnp.pad(flux, (spare, max(spare, self._row - len(flux))))
        first = by_row(nearest)[:, 0] + self._start + spare
        seen = jax.vmap(lambda start: lax.dynamic_slice_in_dim(room, start, self._row))(first)
        if not self._is_even:
            weights = jnp.where(taps < self._count[:, None], weights, 0)
        if spare:  # a NaN beside a pixel is none of its business
            seen = jnp.where((weights == 0) & jnp.isnan(seen), 0, seen)
        total, norm = jnp.sum(weights * seen, axis=1), jnp.sum(weights, axis=1)
        if not self._is_even:
            total, norm = (
                jax.ops.segment_sum(each.astype(float), self._pixel, len(nearest), indices_are_sorted=True)
                for each in (total, norm)
            )
        reach, middle = self._half + self._wing - 0.5, self._point + centre
        is_on_grid = (middle >= reach) & (middle <= self._points - 1 - reach)
        return jnp.where(is_on_grid, total / norm, jnp.nan)


def _inside(distance: Array) -> Array:
    """The share of a point's cell that lies beyond an edge, for a point this far beyond it."""
    return jnp.where(distance < -0.5, 0, jnp.where(distance < 0.5, distance + 0.5, 1))


def _best_row(lengths: NDArray[np.intp]) -> int:
    longest = int(lengths.max())
    sizes = [*range(8, min(longest, _LONGEST_ROW + 1), 8), *[longest] * (longest <= _LONGEST_ROW)]
    return min(sizes, key=lambda size: np.sum(-(-lengths // size)) * (size + _ROW_COST))


def _in_cells(curve: Filter, edges: Floats) -> Floats:
    """The curve's share in each cell. Their edges are in ln(wavenumber), from the curve's low end."""
    _, weights = curve.sampled()
    ends = np.linspace(0, math.log(curve.wavenumber[-1] / curve.wavenumber[0]), len(weights) + 1)
    return np.diff(np.interp(edges, ends, np.r_[0, np.cumsum(weights)] / weights.sum()))
