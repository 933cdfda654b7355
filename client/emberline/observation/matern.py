"""Linear algebra for a Matérn-3/2 covariance, exact and in linear time.

With x = sqrt(3) distance / length, the correlation (1 + x) exp(-x) is h' A g, where h = (1, 0), g = (1, 1),
A = exp(x F) and F = [[-1, 1], [0, -1]]. The A of a distance is the product of those of its parts. So two
numbers carry all that earlier pixels say about later ones, and a Kalman filter factors C in one pass. One
pass back (the Bryson-Frazier smoother) gives C^-1 Y, the diagonal of C^-1 and every slope. Nothing divides
by a distance, so pixels may coincide. Each step serves all orders at once.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from emberline.observation.covariance import Columns, Kernel, Solved, padded
from emberline_core.grid import Floats


class Matern32(Kernel):
    """The correlation (1 + x) exp(-x), where x = sqrt(3) distance / length."""

    _gap: Float[Array, "pixel order"]  # from the pixel before
    _real: Bool[Array, "pixel order"]  # not padding

    def __init__(self, coordinates: Sequence[Floats]) -> None:
        gaps = [np.diff(each, prepend=each[0]) for each in coordinates]
        self._gap = jnp.asarray(padded(gaps, 0).T)
        self._real = jnp.asarray(padded([np.ones(len(each), bool) for each in coordinates], 0).T)

    @jax.jit
    def solve(self, columns: Columns, diagonal: Array, variance: Array, length: Array) -> Solved:
        # Arrays are (pixel, column, order) here, with one column where all columns share a value.
        real = self._real[:, None]
        x = math.sqrt(3) * self._gap[:, None].astype(columns.dtype) / length
        decay, prior = jnp.where(real, jnp.exp(-x), 0), jnp.where(real, variance, 0)
        y, white = columns.T, diagonal.T[:, None]
        one, each = jnp.zeros_like(x[0]), jnp.zeros_like(y[0])

        def forward(state: tuple[Array, ...], pixel: tuple[Array, ...]) -> tuple[Any, Any]:
            """f is the state's mean given the earlier pixels, and M the covariance that they explain."""
            (m00, m01, m11, f0, f1), (x, decay, prior, white, y) = state, pixel
            m00, m01, m11 = (decay**2 * m for m in (m00 + x * (2 * m01 + x * m11), m01 + x * m11, m11))
            f0, f1 = decay * (f0 + x * f1), decay * f1
            u0, u1 = prior - m00, prior - m01
            w0, w1 = u0 / (white + u0), u1 / (white + u0)
            after = m00 + u0 * w0, m01 + u0 * w1, m11 + u1 * w1, f0 + w0 * (y - f0), f1 + w1 * (y - f0)
            return after, (m00, m01, m11, f0, f1)

        _, (m00, m01, m11, f0, f1) = lax.scan(
            forward, (one, one, one, each, each), (x, decay, prior, white, y)
        )
        surprise, spread = y - f0, white + (prior - m00)  # the innovation and its variance
        w0, w1, weighted = (prior - m00) / spread, (prior - m01) / spread, surprise / spread

        def include(state: tuple[Array, ...], w0: Array, w1: Array, spread: Array, weighted: Array) -> Any:
            """b is the sum of A' h C^-1 y over the later pixels, and N its covariance. Add this pixel."""
            n00, n01, n11, b0, b1 = state
            nw0, nw1 = n00 * w0 + n01 * w1, n01 * w0 + n11 * w1
            inverse, solution = 1 / spread + w0 * nw0 + w1 * nw1, weighted - w0 * b0 - w1 * b1
            return (n00 - 2 * nw0 + inverse, n01 - nw1, n11, b0 + solution, b1), inverse, solution, nw0 + nw1

        def backward(state: tuple[Array, ...], pixel: tuple[Array, ...]) -> tuple[Any, Any]:
            x, decay, *filtered = pixel
            n00, n01, n11, b0, b1 = include(state, *filtered)[0]
            n00, n01, n11 = (decay**2 * n for n in (n00, n01 + x * n00, n11 + x * (2 * n01 + x * n00)))
            return (n00, n01, n11, decay * b0, decay * (b1 + x * b0)), state

        filtered = w0, w1, spread, weighted
        _, later = lax.scan(backward, (one, one, one, each, each), (x, decay, *filtered), reverse=True)
        (n00, n01, n11, b0, b1), inverse, solution, link = include(later, *filtered)

        # Halves of the Gram matrix's slopes. That of A with respect to the length is -F A x / length.
        by_variance = _products(solution, 0.5 * solution - b0 - b1)
        s0, s1 = f0 - m00 * b0 - m01 * b1, f1 - m01 * b0 - m11 * b1
        by_length = _products(b0, x / length * (s1 - s0)) - _products(b1, x / length * s1)
        halves = jnp.stack([by_variance, by_length], axis=1)
        trace = n00 * (m01 - m00) + n01 * (m11 - 2 * m01) - n11 * m11  # of N F M
        slopes = jnp.where(real, inverse - 2 * link, 0), 2 * x / length * trace
        return Solved(
            gram=_products(surprise, weighted),
            log_determinant=jnp.sum(jnp.log(spread), axis=(0, 1)),
            solution=solution.T,
            inverse_diagonal=inverse[:, 0].T,
            gram_slopes=halves + halves.mT,
            log_determinant_slopes=jnp.stack([jnp.sum(slope, axis=(0, 1)) for slope in slopes], axis=1),
        )


def _products(left: Array, right: Array) -> Array:
    """`products` for arrays of (pixel, column, order). A matrix product would transpose them, slowly."""
    return jnp.sum(left[:, None] * right[:, :, None], axis=0).T
