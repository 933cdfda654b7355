"""Profiles through given points, for a temperature or a mixing ratio."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray
from scipy.interpolate import CubicSpline

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL, as_float, is_concrete


class Spline(eqx.Module):
    """A positive quantity through knots: its logarithm is a natural cubic spline in log pressure.

    Beyond the outer knots it holds their values.

    Args:
        pressure: The knots, bar, ascending. They are fixed.
        values: The quantity at each.
        cubic: If false, straight lines join the knots. That suits a table, and never overshoots.
    """

    pressure: tuple[float, ...] = eqx.field(static=True)
    values: Float[Array, " knot"]
    cubic: bool = eqx.field(static=True)

    def __init__(self, pressure: HostArray, values: ArrayLike, *, cubic: bool = True) -> None:
        knots, self.values, self.cubic = np.asarray(pressure, np.float64), as_float(values), cubic
        if knots.ndim != 1 or len(knots) < 2 or not np.all(np.diff(knots, prepend=0, append=np.inf) > 0):
            raise EmberlineError(f"The knots are at {knots} bar. Give two or more, positive and ascending.")
        if self.values.shape != knots.shape or (is_concrete(self.values > 0) and not np.all(self.values > 0)):
            raise EmberlineError(f"The knots' values are {values}. Give a positive one for each pressure.")
        self.pressure = tuple(knots.tolist())

    def __call__(self, pressure: ArrayLike) -> Array:
        knots = np.log(self.pressure)
        x = jnp.clip(jnp.log(pressure), knots[0], knots[-1])
        if not self.cubic:
            return jnp.exp(jnp.interp(x, knots, jnp.log(self.values)))
        interval = jnp.clip(jnp.searchsorted(knots, x, method="compare_all") - 1, 0, len(knots) - 2)
        terms = jnp.dot(_basis(self.pressure).c, jnp.log(self.values), precision=FULL)[:, interval]
        return jnp.exp(jnp.polyval(terms, x - jnp.asarray(knots)[interval]))


def _basis(knots: tuple[float, ...]) -> CubicSpline:
    return CubicSpline(np.log(knots), np.eye(len(knots)), bc_type="natural")


def spline_reach(knots: tuple[float, ...], ranges: HostArray, pressure: HostArray) -> Floats:
    """(pressure, 2) least and greatest values of a cubic `Spline` whose knots keep to (knot, 2) ranges."""
    weights = _basis(knots)(np.log(np.clip(np.asarray(pressure), knots[0], knots[-1])))
    terms = np.sort(weights[..., None] * np.log(np.asarray(ranges)), axis=-1)
    return np.exp(terms.sum(axis=-2))
