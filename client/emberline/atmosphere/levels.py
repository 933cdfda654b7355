"""A few pressures at which the gas is known, and the polynomials that join them."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.layers import Layers
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, check_range
from emberline_core.precision import FULL

PER_DEX = 5
STENCIL = 8  # points that each local polynomial passes through
_SAMPLES = 16  # of a profile, from one point to the next


class Levels(Layers):
    """Pressures evenly spaced in their logarithm, both ends included, for `Quadrature` and `Transit`.

    Those two integrate between the levels to high order. To all else, a level is a layer that reaches halfway
    to its neighbours.

    Args:
        pressure_range: The lowest and the highest pressure, bar.
        per_dex: The least number of levels to a factor of 10 in pressure.
    """

    per_dex: float = eqx.field(static=True)

    def __init__(self, pressure_range: tuple[float, float], per_dex: float = PER_DEX) -> None:
        if not 2 <= per_dex <= 100:
            raise EmberlineError(f"per_dex is {per_dex}. Give from 2 to 100 levels to a dex of pressure.")
        low, high = check_range(pressure_range, "pressure range")
        super().__init__((low, high), max(math.ceil(per_dex * math.log10(high / low) - 1e-6) + 1, STENCIL))
        self.per_dex = per_dex

    @property
    def span(self) -> float:
        """From the first level to the last, in ln P."""
        return math.log(self.pressure_range[1] / self.pressure_range[0])

    @property
    def pressure(self) -> Floats:
        """The pressure of each level, bar."""
        return np.geomspace(*self.pressure_range, self.count)

    @property
    def boundaries(self) -> Floats:
        """The ends of the range, and the pressures halfway between the levels, bar."""
        levels = self.pressure
        return np.r_[levels[0], np.sqrt(levels[:-1] * levels[1:]), levels[-1]]

    def sample(self, profile: Callable[[Any], Any], leeway: float = 1.0) -> Array:
        """The values whose polynomials follow a positive profile best.

        They are a smooth profile's own values. Near a kink they differ from those, by at most `leeway` in the
        logarithm, and that cancels the kink's leading error in any integral.
        """
        positions, weights = projection(self.count)
        between = self.pressure_range[0] * np.exp(positions * (self.span / (self.count - 1)))
        own, others = jnp.split(profile(np.r_[self.pressure, between]), [self.count])
        change = jnp.dot(weights, jnp.log(others / own[0]), precision=FULL) - jnp.log(own / own[0])
        return own * jnp.exp(change * (1 + jnp.minimum(jnp.abs(change) / leeway, 100) ** 8) ** (-1 / 8))


def interpolation(position: Any, count: int, stencil: int = STENCIL) -> Any:
    """(..., count): the weights that take values at 0, 1, 2... to these positions, by local polynomials."""
    xp = position.__array_namespace__()
    first = xp.clip(xp.floor(position) - (stencil // 2 - 1), 0, count - stencil)
    offset = position - first - (stencil - 1) / 2
    powers = xp.stack([offset**power for power in range(stencil)], axis=-1)
    return xp.sum(powers[..., None] * xp.asarray(_cardinals(count, stencil))[first.astype(int)], axis=-2)


@cache
def _cardinals(count: int, stencil: int) -> Floats:
    """(first point, power, point): the coefficients of Lagrange's polynomials about a stencil's middle."""
    own = np.linalg.inv(np.vander(np.arange(stencil) - (stencil - 1) / 2, increasing=True))
    return np.array([own @ np.eye(stencil, count, first) for first in range(count - stencil + 1)])


def gauss_points(count: int, each: int) -> tuple[Floats, Floats]:
    """(interval, each) Gauss-Legendre positions between 0, 1, ... count - 1, and (each,) weights."""
    nodes, weights = np.polynomial.legendre.leggauss(each)
    return np.arange(count - 1)[:, None] + (nodes + 1) / 2, weights / 2


@cache
def projection(count: int) -> tuple[Floats, Floats]:
    """Fine positions, and the matrix from values there to the least-squares ones at 0, 1, ... count - 1."""
    positions = (np.arange((count - 1) * _SAMPLES) + 0.5) / _SAMPLES
    basis = interpolation(positions, count)
    return positions, np.linalg.solve(basis.T @ basis, basis.T)
