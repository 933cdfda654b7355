"""Functions that XLA computes slowly on a CPU, or wrongly. These keep their digits near zero."""

from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array


def polynomial(coefficients: Iterable[float], x: Array) -> Array:
    """The highest power's coefficient comes first."""
    first, *others = map(float, coefficients)
    value = jnp.full_like(x, first)
    for coefficient in others:
        value = value * x + coefficient
    return value


def complement(x: Array, decay: Array) -> Array:
    """1 - exp(-x) for x >= 0, given `decay` = exp(-x)."""
    small = 0.06 if x.dtype == jnp.float32 else 1e-3
    return jnp.where(x < small, x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24)))), 1 - decay)


def log1p(x: Array) -> Array:
    """ln(1 + x)."""
    u = x / (2 + x)
    series = u * polynomial((2 / n for n in range(15, 0, -2)), u * u)
    return jnp.where(jnp.abs(x) < 0.2, series, jnp.log(1 + x))


def arctan(x: Array) -> Array:
    """JAX's is wrong in jaxlib 0.10.2 if the user asks XLA for 512-bit vectors."""
    for _ in range(3):  # each halves the angle
        x = x / (1 + jnp.sqrt(1 + x * x))
    return 8 * x * polynomial((1 / n for n in range(21, 0, -2)), -x * x)
