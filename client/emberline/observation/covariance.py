"""What every kernel of correlated noise provides, for a batch of orders, and the derivatives that follow.

The orders of a batch are padded at their ends to one length. Padding must hold zeros in the columns and ones
on the diagonal. It is independent of all else, and so changes nothing.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from emberline_core.precision import FULL

Columns = Float[Array, "order column pixel"]
Gram = Float[Array, "order column column"]


class Solved(NamedTuple):
    """For a covariance C and some columns Y. Slopes are with respect to the variance and the length."""

    gram: Gram  # Y' C^-1 Y
    log_determinant: Float[Array, " order"]
    solution: Columns  # C^-1 Y
    inverse_diagonal: Float[Array, "order pixel"]
    gram_slopes: Float[Array, "order 2 column column"]
    log_determinant_slopes: Float[Array, "order 2"]


class Kernel(eqx.Module):
    """C = variance x correlation(distance / length) + diag(diagonal), at fixed, ascending coordinates."""

    @abstractmethod
    def solve(self, columns: Columns, diagonal: Array, variance: Array, length: Array) -> Solved:
        """Each order has its own variance and length."""

    def gram(self, columns: Columns, diagonal: Array, variance: Array, length: Array) -> tuple[Gram, Array]:
        """Y' C^-1 Y and ln det C. Their derivatives in all four arguments cost one `solve`."""
        return _gram(self, columns, diagonal, variance, length)


def padded(rows: Sequence[NDArray[Any]], fill: float | None = None) -> NDArray[Any]:
    """The rows stacked, each lengthened along its last axis with `fill`, or else with its last value."""
    size = max(row.shape[-1] for row in rows)
    how: dict[str, Any] = {"mode": "edge"} if fill is None else {"constant_values": fill}
    return np.stack(
        [np.pad(row, [(0, 0)] * (row.ndim - 1) + [(0, size - row.shape[-1])], **how) for row in rows]
    )


def products(left: Columns, right: Columns) -> Gram:
    """Left' right, for each order."""
    return jnp.einsum("ocp,odp->ocd", left, right, precision=FULL)


@jax.custom_jvp
def _gram(kernel: Kernel, columns: Array, diagonal: Array, variance: Array, length: Array) -> Any:
    return kernel.solve(columns, diagonal, variance, length)[:2]


@_gram.defjvp
def _gram_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    solved = primals[0].solve(*primals[1:])
    _, d_columns, d_diagonal, d_variance, d_length = tangents
    d_kernel = jnp.stack([d_variance, d_length], axis=1)
    half = products(solved.solution, d_columns - 0.5 * d_diagonal[:, None] * solved.solution)
    d_gram = half + half.mT + jnp.sum(solved.gram_slopes * d_kernel[:, :, None, None], axis=1)
    d_log_determinant = jnp.sum(solved.inverse_diagonal * d_diagonal, axis=1)
    d_log_determinant += jnp.sum(solved.log_determinant_slopes * d_kernel, axis=1)
    return solved[:2], (d_gram, d_log_determinant)
