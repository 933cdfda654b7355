"""The three-layer profile of Madhusudhan & Seager (2009)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline.atmosphere.temperature.base import ProfileChoice, product_bounds
from emberline.parameters.matching import Values
from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import POSITIVE, Quantity, declare
from emberline_core.grid import Floats
from emberline_core.precision import as_float


def _alpha(layer: int, which: str) -> Quantity:
    meaning = f"d ln P / d sqrt(T) in the {which} layer"
    return declare(f"alpha{layer}", "K-1/2", meaning, rf"\alpha_{layer}", POSITIVE, uniform(0.3, 2))


def _pressure(number: int, meaning: str, low: float, high: float) -> Quantity:
    return declare(f"P{number}", "bar", meaning, f"P_{number}", POSITIVE, log_uniform(low, high))


class MadhusudhanSeagerChoice(ProfileChoice):
    """The three layers of Madhusudhan & Seager (2009), without smoothing.

    From the top of `pressure_bar`, P0, down to `P1`, T = `T_top` + (ln(P / P0) / `alpha1`)^2. From there to
    `P3`, T = T2 + (ln(P / `P2`) / `alpha2`)^2, with the T2 that joins the two; so `P2` > `P1` makes an
    inversion. Below `P3` the gas is isothermal, even if `P3` < `P1`. Wide priors reach absurd temperatures,
    so set `temperature_range`.
    """

    quantities = (
        declare("T_top", "K", "temperature at the top", r"T_\mathrm{top}", POSITIVE, uniform(300, 2000)),
        _alpha(1, "upper"),
        _alpha(2, "middle"),
        _pressure(1, "pressure at the upper layer's base", 1e-5, 1),
        _pressure(2, "pressure at which the middle layer's curve is coldest", 1e-5, 1),
        _pressure(3, "pressure at the isothermal layer's top", 1, 100),
    )
    citation = "Madhusudhan, N., & Seager, S. 2009, ApJ 707, 24 (the temperature profile)"

    def profile(self, values: Values) -> Callable[[ArrayLike], Array]:
        top, alpha1, alpha2, *pressures = (each(values) for each in self.own)
        x1, x2, x3 = map(self._depth, pressures)

        def temperature(pressure: ArrayLike) -> Array:
            x = jnp.minimum(self._depth(pressure), x3)
            upper, middle = jnp.clip(jnp.minimum(x, x1), 0), jnp.maximum(x - x1, 0)
            return top + (upper / alpha1) ** 2 + middle * (middle + 2 * (x1 - x2)) / alpha2**2

        return temperature

    def _depth(self, pressure: ArrayLike) -> Array:
        return jnp.log(as_float(pressure) / self.section.pressure_bar[0])

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        """Each factor of `profile` is bounded alone."""
        (top, alpha1, alpha2), (x1, x2, x3) = ends[:3], np.log(ends[3:] / self.section.pressure_bar[0])
        x = np.minimum(np.log(pressure / self.section.pressure_bar[0])[:, None], x3)
        upper, middle = np.maximum(np.minimum(x, x1), 0), np.maximum(x - x1[::-1], 0)
        rise = product_bounds(middle / alpha2[::-1] ** 2, np.maximum(x, x1) + x1 - 2 * x2[::-1])
        return top + (upper / alpha1[::-1]) ** 2 + rise
