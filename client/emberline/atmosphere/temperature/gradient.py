"""A profile of the temperature's gradient at knots, after Zhang et al. (2023)."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline.atmosphere.temperature.base import KNOTS, T0, ProfileChoice
from emberline.parameters.matching import Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import ANY, declare
from emberline_core.grid import Floats
from emberline_core.precision import FULL, as_float


class GradientChoice(ProfileChoice):
    """d ln T / d ln P at `temperature_knots_bar`, integrated from `T0` (Zhang et al. 2023).

    The gradient is linear in ln P between the knots, and constant beyond them. The paper fixes the
    temperature at the bottom; that at 1 bar is less degenerate with the gradients.
    """

    quantities = (
        T0,
        declare(
            "gradient_KNOT", "", "slope d ln T / d ln P at PRESSURE", r"\nabla_{KNOT}", ANY, uniform(0, 0.2)
        ),
    )
    key = KNOTS
    citation = "Zhang, Z., et al. 2023, AJ 166, 198 (the temperature profile)"

    def profile(self, values: Values) -> Callable[[ArrayLike], Array]:
        t0, *gradients = (each(values) for each in self.own)
        return lambda pressure: (
            t0 * jnp.exp(jnp.dot(self._weights(pressure), jnp.array(gradients), precision=FULL))
        )

    def _weights(self, pressure: Any) -> Array:
        """(..., knot): what a unit gradient at each knot adds to ln T, from 1 bar to these pressures."""
        knots = np.log(self.knots)

        def integral(x: Array) -> Array:
            """Of each knot's hat function, which is the difference of two ramps from 0 to 1."""
            inside = jnp.clip(x, knots[:-1], knots[1:]) - knots[:-1]
            ramps = inside**2 / (2 * np.diff(knots)) + jnp.maximum(x - knots[1:], 0)
            return -jnp.diff(ramps, prepend=x, append=jnp.zeros_like(x))

        return integral(jnp.log(as_float(pressure))[..., None]) - integral(jnp.zeros(1))

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        return ends[0] * np.exp(
            np.sort(np.asarray(self._weights(pressure))[..., None] * ends[1:]).sum(axis=1)
        )
