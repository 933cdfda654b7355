"""Noise that is not Gaussian, for independent pixels: Student's t, and unequal errors on the two sides."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from emberline.observation.covariance import Columns, products
from emberline.observation.noise import best_weights
from emberline.parameters.priors import log_uniform
from emberline.parameters.quantity import declare

DEGREES_OF_FREEDOM = declare(
    "degrees_of_freedom",
    "",
    "degrees of freedom of Student's t",
    r"\nu",
    (0.5, 1e6),
    log_uniform(1, 100),
    4.0,
    is_noise=True,
)

_SETTLED = 1e-12  # the squared change of the fitted part in one round, in units of the noise
_MOST_ROUNDS = 200


class Density(NamedTuple):
    """Of each pixel's residual."""

    log: Array
    weight: Array  # minus the slope of `log`, over the residual
    information: Array  # the mean of minus its second derivative


Law = Callable[[Array], Density]


def student(variance: Array, freedom: Array) -> Law:
    """Student's t, whose scale squared is `variance`."""
    norm = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - 0.5 * jnp.log(math.pi * freedom * variance)
    return lambda residual: Density(
        norm - (freedom + 1) / 2 * jnp.log1p(residual**2 / (freedom * variance)),
        (freedom + 1) / (freedom * variance + residual**2),
        (freedom + 1) / ((freedom + 3) * variance),
    )


def split_normal(above: Array, below: Array) -> Law:
    """Two half Gaussians that meet. The variance is `above` where the model lies above the data."""
    norm = -jnp.log((jnp.sqrt(above) + jnp.sqrt(below)) * math.sqrt(math.pi / 2))

    def density(residual: Array) -> Density:
        weight = 1 / jnp.where(residual < 0, above, below)
        return Density(norm - 0.5 * weight * residual**2, weight, lax.rsqrt(above * below))

    return density


def least_residual(law: Law, columns: Columns) -> Float[Array, "order pixel"]:
    """What is left of the first column when the others are fitted to it, by reweighted least squares.

    The fit carries no derivative. The density has none by it either, at its peak.
    """
    if columns.shape[1] == 1:
        return columns[:, 0]

    def left(weights: Array, columns: Columns) -> Array:
        return jnp.sum(weights[:, :, None] * columns, axis=1)

    held = lax.stop_gradient(columns)

    def fitted(weight: Array) -> Array:
        return best_weights(products(held * lax.stop_gradient(weight)[:, None], held))

    def again(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        weight = lax.stop_gradient(law(left(state[0], held)).weight)
        found = fitted(weight)
        return found, jnp.sum(left(found - state[0], held) ** 2 * weight), state[2] + 1

    settled = max(_SETTLED, float(jnp.finfo(held.dtype).eps) ** 2 * held.size)
    start = fitted(law(held[:, 0]).information), jnp.array(jnp.inf, held.dtype), 0
    weights = lax.while_loop(lambda state: (state[1] > settled) & (state[2] < _MOST_ROUNDS), again, start)[0]
    return left(lax.stop_gradient(weights), columns)


def log_laplace(law: Law, columns: Columns, is_real: Bool[Array, "order pixel"]) -> Array:
    """`log_marginal` for this law. The other columns are marginalised by Laplace's method."""
    density, basis = law(least_residual(law, columns)), columns[:, 1:]
    value = jnp.sum(jnp.where(is_real, density.log, 0))
    if basis.shape[1]:
        precision = products(basis * density.information[:, None], basis) / (2 * math.pi)
        value -= 0.5 * jnp.sum(jnp.linalg.slogdet(precision)[1])
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)
