"""From a planet's spectrum at rest to its trail through one night's filtered frames, and their likelihood.

The spectrum comes on nodes that are even in ln(wavenumber), and a quintic spline joins them. It is laid out
at a run of whole shifts. One matrix takes those shifts to the frames: it holds the orbit, the smear of
each exposure, the light curve and the filter in time. A banded one then takes the nodes to the pixels, and
makes their noise white. So a night costs a few matrix products an order.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy import sparse
from scipy.fft import next_fast_len

from emberline.observation.filtering import Filtered
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.grid import Floats
from emberline_core.precision import FULL

STEP = 0.8  # between nodes, in standard deviations of the instrument's Gaussian
TAPS = 6

_BLOCK = 32  # nodes, at least, whose pixels share one dense piece of the banded matrix
_MARGIN = 24  # nodes at each end, over which the spline forgets that end

_product = partial(jnp.einsum, precision=FULL)


def spline(x: Any, xp: Any = jnp) -> Any:
    """The quintic B-spline."""
    terms = (xp.maximum(edge - xp.abs(x), 0) ** 5 * factor for edge, factor in ((3, 1), (2, -6), (1, 15)))
    return sum(terms) / 120


def nodes_for(wavenumber: Floats, step: float, velocities: tuple[float, float]) -> Floats:
    """The wavenumbers at rest, `step` km/s apart, that these pixels read between these velocities."""
    ends = (np.log(wavenumber[[0, -1]]) * SPEED_OF_LIGHT_KM_S + velocities) / step
    nodes = np.arange(math.floor(ends[0]) - _MARGIN, math.ceil(ends[1]) + _MARGIN + 1)
    return np.exp(nodes * step / SPEED_OF_LIGHT_KM_S)


def places(wavenumber: Floats, nodes: Floats) -> Floats:
    """Where these lie among the nodes, counted from the first."""
    return np.log(wavenumber / nodes[0]) / np.log(nodes[-1] / nodes[0]) * (len(nodes) - 1)


class _Order(NamedTuple):
    """Its pixels are grouped in blocks, and padded."""

    to_pixels: Float[Array, "block pixel node"]  # a block's nodes reach into the next one's
    in_time: Float[Array, "frame frame"]  # weighs and filters
    in_pixels: Float[Array, "block pixel term"]
    residual: Float[Array, "block pixel frame"]


def to_pixels(order: Filtered, place: Floats) -> sparse.csr_array:
    """(pixel, node): from spline coefficients to whitened pixels, at these places among the nodes."""
    node = np.floor(place).astype(int)[:, None] + np.arange(TAPS) - (TAPS // 2 - 1)
    starts = TAPS * np.arange(len(place) + 1)
    matrix = order.whitening @ sparse.csr_array(
        (spline(place[:, None] - node, np).ravel(), node.ravel(), starts)
    )
    matrix.sort_indices()
    return matrix


def _in_blocks(
    orders: Sequence[Filtered], matrices: Sequence[sparse.csr_array], dtype: Any
) -> tuple[_Order, int]:
    """All orders, along a first axis; and the nodes from one block to the next."""
    firsts = [each.indices[each.indptr[:-1]] for each in matrices]
    reach = max(
        (x.indices[x.indptr[1:] - 1] - first).max() for x, first in zip(matrices, firsts, strict=True)
    )
    length = max(_BLOCK, int(reach))
    counts = [np.bincount(each // length) for each in firsts]
    shape = len(orders), max(map(len, counts)), max(map(max, counts))
    frames, terms = len(orders[0].residual), orders[0].in_pixels.shape[1]
    banded, in_pixels, residual = (np.zeros((*shape, x), dtype) for x in (length + reach, terms, frames))
    for index, (order, matrix, first) in enumerate(zip(orders, matrices, firsts, strict=True)):
        block, entries = first // length, matrix.tocoo()
        rank = np.argsort(block, kind="stable")
        row = np.empty_like(block)
        row[rank] = np.arange(len(block)) - np.searchsorted(block[rank], block[rank])
        in_pixels[index, block, row], residual[index, block, row] = order.in_pixels, order.residual.T
        own = block[entries.row]
        banded[index, own, row[entries.row], entries.col - own * length] = entries.data
    in_time = np.array([(np.eye(frames) - x.in_time @ x.in_time.T) * x.frame_weight for x in orders], dtype)
    return _Order(*map(jnp.asarray, (banded, in_time, in_pixels, residual))), length


def _products(row: Array, to_frames: Array, order: _Order, block: int) -> tuple[Array, Array]:
    """For each frame: the filtered model times the residuals, and times itself."""
    count, size = to_frames.shape[1], len(row)
    # Copies of a row, read with one more node to the row, each begin a node later.
    shifted = jnp.tile(row, count + 1)[: count * (size + 1)].reshape(count, size + 1)[:, : size - count]
    at_nodes = _product("sn,fs->nf", shifted, _product("fg,gs->fs", order.in_time, to_frames))
    blocks = at_nodes.reshape(-1, block, len(to_frames))
    blocks = jnp.hstack([blocks[:-1], blocks[1:, : order.to_pixels.shape[2] - block]])
    model = _product("bpn,bnf->bpf", order.to_pixels, blocks)
    lost = _product("bpt,bpf->tf", order.in_pixels, model)
    power = jnp.sum(model**2, axis=(0, 1)) - jnp.sum(lost**2, axis=0)
    return jnp.sum(model * order.residual, axis=(0, 1)), power


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _summed(one: Callable[..., Array], rows: Array, shared: Array, data: Any) -> Array:
    """`one` for each order. Its gradient is taken with its value, while that order's frames are in cache."""
    return lax.map(lambda own: one(own[0], shared, own[1]), (rows, data)).sum()


@_summed.defjvp
def _summed_jvp(one: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (rows, shared, data), both = primals, jax.value_and_grad(one, (0, 1))
    values, (by_row, by_shared) = lax.map(lambda own: both(own[0], shared, own[1]), (rows, data))
    change = jnp.sum(by_row * tangents[0]) + jnp.sum(by_shared.sum(axis=0) * tangents[1])
    return values.sum(), change.astype(values.dtype)


class Trail(eqx.Module):
    """One night's filtered frames. Orders are padded to one length.

    Args:
        orders: Their residuals and filters.
        places: Each order's kept pixels among its own nodes, from `places`.
        nodes: Each order's part of a spectrum.
        step: Between the nodes, km/s.
        span: The most km/s that the planet's velocities will span.
        dtype: Of the arrays with a value for each pixel.
    """

    step: float = eqx.field(static=True)
    _shifts: int = eqx.field(static=True)
    _block: int = eqx.field(static=True)
    _squares: Float[Array, "order frame"]  # of the residuals, summed
    _freedom: Float[Array, "order frame"]
    _index: Int[Array, "order node"]
    _start: Int[Array, " order"]  # the node at which the first block begins
    _orders: _Order

    def __init__(
        self,
        orders: Sequence[Filtered],
        places: Sequence[Floats],
        nodes: Sequence[slice],
        step: float,
        span: float,
        dtype: Any,
    ) -> None:
        self.step, self._shifts = step, math.ceil(span / step) + TAPS + 1
        along = np.arange(next_fast_len(max(each.stop - each.start for each in nodes), real=True))
        self._index = jnp.asarray(np.array([np.minimum(x.start + along, x.stop - 1) for x in nodes]))
        self._squares = jnp.asarray(np.array([np.sum(each.residual**2, axis=1) for each in orders]))
        self._freedom = jnp.asarray(np.array([each.freedom for each in orders]))
        starts = [math.floor(each[0]) - TAPS for each in places]
        matrices = [to_pixels(x, at - start) for x, at, start in zip(orders, places, starts, strict=True)]
        self._start = jnp.asarray(starts, jnp.int32)
        self._orders, self._block = _in_blocks(orders, matrices, dtype)

    def _rows(self, spectrum: Float[Array, " node"], first: Array) -> Float[Array, "order node"]:
        """Each order's spline coefficients, from those that its first block reads at the `first` shift.

        The spline is applied twice, for the pixels and for the shifts, so it is undone twice here.
        """
        rows, length = spectrum[self._index], self._index.shape[1]
        angle = 2 * np.pi * np.fft.rfftfreq(length)
        gain = (66 + 52 * np.cos(angle) + 2 * np.cos(2 * angle)) / 120
        rows = (rows - rows.mean(axis=1, keepdims=True)).astype(self._orders.residual.dtype)
        rows = jnp.fft.irfft(jnp.fft.rfft(rows) * (gain**-2).astype(rows.dtype), length)
        size = (self._orders.residual.shape[1] + 1) * self._block + self._shifts
        rows, starts = jnp.pad(rows, ((0, 0), (2 * TAPS, size))), self._start + first + 2 * TAPS
        return jax.vmap(lambda row, start: lax.dynamic_slice_in_dim(row, start, size))(rows, starts)

    def _total(self, term: Callable[..., Array], spectrum: Array, velocity: Array, weight: Any) -> Array:
        """The sum over orders of `term(change, squares, freedom)`, whose arguments are each frame's.

        `change` is what the filtered model adds to the squares. It is NaN if `span` is exceeded.
        """
        first = jnp.floor(lax.stop_gradient(velocity).min() / self.step).astype(jnp.int32) - (TAPS // 2 - 1)
        place = velocity / self.step - first
        to_frames = jnp.sum(weight[..., None] * spline(place[..., None] - np.arange(self._shifts)), axis=1)
        rows, data = self._rows(spectrum, first), (self._orders, self._squares, self._freedom)

        def one(row: Array, to_frames: Array, own: tuple[_Order, Array, Array]) -> Array:
            cross, power = _products(row, to_frames, own[0], self._block)
            return term(power.astype(float) - 2 * cross.astype(float), *own[1:])

        total = _summed(one, rows, to_frames.astype(rows.dtype), data)
        return jnp.where(place.max() <= self._shifts - TAPS // 2, total, jnp.nan)

    def brogi_line(self, spectrum: Array, velocity: Array, weight: Any) -> Array:
        """Brogi & Line (2019), less its value with no planet. Each frame of each order has its own noise.

        Args:
            spectrum: At the nodes.
            velocity: (frame, instant) km/s. `weight` is each instant's.
        """

        def term(change: Array, squares: Array, freedom: Array) -> Array:
            return -0.5 * jnp.sum(freedom * jnp.log1p(change / jnp.where(freedom, squares, 1)))

        return self._total(term, spectrum, velocity, weight)

    def gibson(self, spectrum: Array, velocity: Array, weight: Any, error_scale: Any = None) -> Array:
        """Gibson et al. (2020), likewise. With no `error_scale`, the best is taken."""
        change = self._total(lambda change, *_: change.sum(), spectrum, velocity, weight)
        squares, freedom = self._squares.sum(), self._freedom.sum()
        if error_scale is None:
            return -0.5 * freedom * jnp.log1p(change / squares)
        return -0.5 * ((squares + change) / error_scale**2 - squares) - freedom * jnp.log(error_scale)
