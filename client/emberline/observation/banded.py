"""Linear algebra for an RBF covariance, which is banded: zero to rounding a few lengths out.

Cut into blocks wider than that band, the matrix is block-tridiagonal, and its Cholesky factor takes one
pass. The gradient needs the inverse only inside the band, which one pass back gives (Takahashi's
recurrence). Shapes must be static, so the block size comes from a ladder that ends in one dense block.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from emberline.observation.covariance import Columns, Kernel, Solved, padded
from emberline_core.grid import Floats
from emberline_core.precision import FULL, SplitFloat

_BAND = 7.0  # lengths; the kernel is 2e-11 there
_SMALLEST_BLOCK = 48

_dot = partial(jnp.matmul, precision=FULL)


class BandedRbf(Kernel):
    """The correlation exp(-distance^2 / 2 length^2). A length well beyond its `max_length` gives NaN."""

    _coordinate: SplitFloat
    _real: Bool[Array, "order pixel"]  # not padding
    _longest: Float[Array, "order rung"]  # the longest length that each block size serves
    _sizes: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, coordinates: Sequence[Floats], max_length: ArrayLike) -> None:
        self._coordinate = SplitFloat.of(padded(coordinates))
        self._real = jnp.asarray(padded([np.ones(len(each), bool) for each in coordinates], 0))
        pixels, size = self._real.shape[1], _SMALLEST_BLOCK
        ladder: dict[int, Floats] = {}
        while not ladder or np.any(ladder[max(ladder)] < max_length):
            size = pixels if 2 * size >= pixels else size
            widths = [np.min(each[size + 1 :] - each[: -size - 1], initial=np.inf) for each in coordinates]
            ladder[size] = np.array(widths) / _BAND
            size *= 2 if size == _SMALLEST_BLOCK else 3  # each rung takes seconds to compile
        self._sizes, self._longest = tuple(ladder), jnp.asarray(np.column_stack(list(ladder.values())))

    @jax.jit
    def solve(self, columns: Columns, diagonal: Array, variance: Array, length: Array) -> Solved:
        rung = _highest_in_batch(jnp.sum(jnp.abs(length)[:, None] > self._longest[:, :-1], 1, jnp.int32))
        variance = jnp.where(jnp.abs(length) <= self._longest[:, -1], variance, jnp.nan)
        branches = [partial(_solve, size) for size in self._sizes]
        # One order after another, so that each pays only for its own block size.
        return lax.map(
            lambda order: lax.switch(order[0], branches, *order[1:]),
            (rung, self._coordinate, self._real, columns.mT, diagonal, variance, length),
        )


@custom_vmap
def _highest_in_batch(rung: Array) -> Array:
    """Under `vmap`, the one rung that serves every member. A switch on several would run all its branches."""
    return rung


@_highest_in_batch.def_vmap
def _(_size: int, _is_batched: Sequence[bool], rung: Array) -> tuple[Array, bool]:
    return _highest_in_batch(jnp.max(rung, axis=0)), False


def _solve(
    size: int,
    coordinate: SplitFloat,
    is_real: Array,
    columns: Float[Array, "pixel column"],
    diagonal: Array,
    variance: Array,
    length: Array,
) -> Solved:
    """For one order."""
    pixels, dtype = len(columns), columns.dtype
    blocks = math.ceil(pixels / size)

    def in_blocks(array: Array, fill: float = 0) -> Array:
        """Padded with independent pixels of unit variance, which change nothing, and one spare block."""
        padding = [(0, (blocks + 1) * size - pixels)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, constant_values=fill).reshape(blocks + 1, size, *array.shape[1:])

    place, real = jax.tree.map(in_blocks, coordinate), in_blocks(is_real.astype(dtype))

    def kernel(rows: slice) -> tuple[Array, Array]:
        """Its blocks at unit variance, and their derivative with respect to the length."""
        square = ((place[rows, :, None] - place[:-1, None, :]).astype(dtype) / length) ** 2
        # The cap keeps products of small entries clear of subnormal numbers, on which CPUs crawl.
        inside = (square < _BAND**2) * real[rows, :, None] * real[:-1, None, :]
        value = jnp.exp(-0.5 * jnp.minimum(square, _BAND**2)) * inside
        return value, value * square / length

    (on, on_slope), (below, below_slope) = kernel(np.s_[:-1]), kernel(np.s_[1:])
    identity = jnp.eye(size, dtype=dtype)

    def down(carry: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (link, previous), (on, below, right_side) = carry, block
        factor = lax.linalg.cholesky(on - _dot(link, link.T), symmetrize_input=False)
        whitener = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        white = _dot(whitener, right_side - _dot(link, previous))
        link = _dot(below, whitener.T)
        return (link, white), (whitener, link, white)

    right_side = in_blocks(columns)[:-1]
    start = jnp.zeros_like(identity), jnp.zeros_like(right_side[0])
    covariance = variance * on + in_blocks(diagonal, 1)[:-1, :, None] * identity
    _, (whitener, link, white) = lax.scan(down, start, (covariance, variance * below, right_side))

    def up(carry: tuple[Array, Array], block: tuple[Array, ...]) -> tuple[tuple[Array, Array], Any]:
        (next_inverse, next_solution), (whitener, link, white) = carry, block
        gain = _dot(link, whitener)
        inverse_below = -_dot(next_inverse, gain)
        inverse = _dot(whitener.T, whitener) - _dot(gain.T, inverse_below)
        solution = _dot(whitener.T, white) - _dot(gain.T, next_solution)
        return (inverse, solution), (inverse, inverse_below, solution, next_solution)

    _, (inverse, inverse_below, solution, next_solution) = lax.scan(
        up, start, (whitener, link, white), reverse=True
    )

    def slopes(on: Array, below: Array) -> tuple[Array, Array]:
        """Those of the Gram matrix and of ln det C, when C changes by these blocks."""
        within = jnp.einsum("bic,bid->cd", solution, _dot(on, solution), precision=FULL)
        between = jnp.einsum("bic,bid->cd", next_solution, _dot(below, solution), precision=FULL)
        return -(within + between + between.T), jnp.sum(inverse * on + 2 * inverse_below * below)

    by_variance, by_length = slopes(on, below), slopes(on_slope, below_slope)
    return Solved(
        gram=jnp.einsum("bic,bid->cd", white, white, precision=FULL),
        log_determinant=-2 * jnp.sum(jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2))),
        solution=solution.reshape(blocks * size, -1)[:pixels].T,
        inverse_diagonal=jnp.diagonal(inverse, axis1=1, axis2=2).ravel()[:pixels],
        gram_slopes=jnp.stack([by_variance[0], variance * by_length[0]]),
        log_determinant_slopes=jnp.stack([by_variance[1], variance * by_length[1]]),
    )
