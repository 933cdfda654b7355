"""A power law in pressure."""

import equinox as eqx
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline.atmosphere.temperature.base import T0, ProfileChoice, product_bounds
from emberline.parameters.matching import Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import ANY, declare
from emberline_core.grid import Floats


class PowerLaw(eqx.Module):
    """T = T0 (P / 1 bar)^alpha."""

    T0: ArrayLike
    alpha: ArrayLike

    def __call__(self, pressure: ArrayLike) -> Array:
        return jnp.exp(jnp.log(pressure) * self.alpha) * self.T0


class PowerLawChoice(ProfileChoice):
    """T = `T0` (P / 1 bar)^`alpha`."""

    quantities = T0, declare("alpha", "", "slope d ln T / d ln P", r"\alpha", ANY, uniform(0.02, 0.15))

    def profile(self, values: Values) -> PowerLaw:
        return PowerLaw(*(each(values) for each in self.own))

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        return product_bounds(ends[0], pressure[:, None] ** ends[1])
