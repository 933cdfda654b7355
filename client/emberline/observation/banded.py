"""Linear algebra for an RBF covariance, which is banded: zero to rounding a few lengths out.

Cut into blocks wider than that band, the matrix is block-tridiagonal, and its Cholesky factor takes one
pass. The gradient needs the inverse only inside the band, which one pass back gives (Takahashi's
recurrence). Shapes must be static, so the block size comes from a ladder that ends in one dense block.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from emberline_core.grid import Floats
from emberline_core.precision import FULL, SplitFloat

_BAND = 7.0  # lengths; the kernel is 2e-11 there
_SMALLEST_BLOCK = 48

_dot = partial(jnp.matmul, precision=FULL)


class Solved(NamedTuple):
    """For a covariance C and some columns Y. Slopes are with respect to the variance and the length."""

    gram: Float[Array, "column column"]  # Y' C^-1 Y
    log_determinant: Array
    solution: Float[Array, "pixel column"]  # C^-1 Y
    inverse_diagonal: Float[Array, " pixel"]
    gram_slopes: Float[Array, "2 column column"]
    log_determinant_slopes: Float[Array, " 2"]


class BandedRbf(eqx.Module):
    """C = variance x exp(-distance^2 / 2 length^2) + diag(diagonal), at fixed coordinates."""

    _coordinate: SplitFloat  # ascending
    _order: Int[Array, " pixel"]
    _rank: Int[Array, " pixel"]
    _ladder: tuple[tuple[int, float], ...] = eqx.field(static=True)  # block size, longest length it serves

    def __init__(self, coordinate: Floats, max_length: float) -> None:
        order = np.argsort(coordinate)
        ascending = coordinate[order]
        self._coordinate = SplitFloat.of(ascending)
        self._order, self._rank = jnp.asarray(order, jnp.int32), jnp.asarray(np.argsort(order), jnp.int32)
        ladder: list[tuple[int, float]] = []
        size = _SMALLEST_BLOCK
        while not ladder or ladder[-1][1] < max_length:
            if 2 * size >= len(order):
                ladder.append((len(order), math.inf))
            else:
                ladder.append((size, float(np.min(ascending[size + 1 :] - ascending[: -size - 1])) / _BAND))
            size *= 2 if size == _SMALLEST_BLOCK else 3  # each rung takes seconds to compile
        self._ladder = tuple(ladder)

    def gram(self, columns: Array, diagonal: Array, variance: Array, length: Array) -> tuple[Array, Array]:
        """Y' C^-1 Y and ln det C, differentiable in all four arguments."""
        return _gram(self, columns, diagonal, variance, length)

    @jax.jit
    def solve(self, columns: Array, diagonal: Array, variance: Array, length: Array) -> Solved:
        sizes, longest = zip(*self._ladder, strict=True)
        rung = jnp.sum(jnp.abs(length) > np.array(longest[:-1]), dtype=jnp.int32)
        variance = jnp.where(jnp.abs(length) <= longest[-1], variance, jnp.nan)
        solved = lax.switch(
            rung,
            [partial(_solve, size) for size in sizes],
            *(self._coordinate, columns[self._order], diagonal[self._order], variance, length),
        )
        return solved._replace(
            solution=solved.solution[self._rank], inverse_diagonal=solved.inverse_diagonal[self._rank]
        )


@jax.custom_jvp
def _gram(kernel: BandedRbf, columns: Array, diagonal: Array, variance: Array, length: Array) -> Any:
    return kernel.solve(columns, diagonal, variance, length)[:2]


@_gram.defjvp
def _gram_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    solved = BandedRbf.solve(*primals)
    _, d_columns, d_diagonal, d_variance, d_length = tangents
    cross = _dot(solved.solution.T, d_columns)
    d_gram = cross + cross.T - _dot(solved.solution.T * d_diagonal, solved.solution)
    d_gram += solved.gram_slopes[0] * d_variance + solved.gram_slopes[1] * d_length
    d_log_determinant = _dot(solved.inverse_diagonal, d_diagonal)
    d_log_determinant += _dot(solved.log_determinant_slopes, jnp.stack([d_variance, d_length]))
    return solved[:2], (d_gram, d_log_determinant)


def _solve(
    size: int, coordinate: SplitFloat, columns: Array, diagonal: Array, variance: Array, length: Array
) -> Solved:
    pixels, dtype = len(columns), columns.dtype
    blocks = math.ceil(pixels / size)

    def in_blocks(array: Array, fill: float = 0) -> Array:
        """Padded with independent pixels of unit variance, which change nothing, and one spare block."""
        padding = [(0, (blocks + 1) * size - pixels)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, constant_values=fill).reshape(blocks + 1, size, *array.shape[1:])

    place, real = jax.tree.map(in_blocks, coordinate), in_blocks(jnp.ones(pixels, dtype))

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
        solution=solution.reshape(blocks * size, -1)[:pixels],
        inverse_diagonal=jnp.diagonal(inverse, axis1=1, axis2=2).ravel()[:pixels],
        gram_slopes=jnp.stack([by_variance[0], variance * by_length[0]]),
        log_determinant_slopes=jnp.stack([by_variance[1], variance * by_length[1]]),
    )
