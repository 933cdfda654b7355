"""The profile of an irradiated grey atmosphere."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline.atmosphere.atmosphere import checked_gravity
from emberline.atmosphere.temperature.base import ProfileChoice
from emberline.parameters.matching import Values
from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline_core.constants import BAR
from emberline_core.grid import Floats
from emberline_core.precision import as_float


class Guillot(eqx.Module):
    """An irradiated grey atmosphere in radiative balance: Guillot 2010, A&A 520, A27, equation 29.

    Args:
        T_int: The effective temperature of the heat from within, K.
        T_eq: The equilibrium temperature, K, with the starlight spread over the whole planet.
        kappa_ir: The thermal opacity, cm2/g.
        gamma: The opacity to starlight over the thermal one.
        gravity: cm/s2.
    """

    T_int: ArrayLike
    T_eq: ArrayLike
    kappa_ir: ArrayLike
    gamma: ArrayLike
    gravity: ArrayLike

    def __call__(self, pressure: ArrayLike) -> Array:
        depth, slant = (
            as_float(pressure) * BAR * self.kappa_ir / checked_gravity(self.gravity),
            math.sqrt(3) * as_float(self.gamma),
        )
        heating = 2 / 3 + slant / 3 * jnp.exp(-slant * depth) - jnp.expm1(-slant * depth) / slant
        return (
            0.75 * (as_float(self.T_int) ** 4 * (2 / 3 + depth) + as_float(self.T_eq) ** 4 * heating)
        ) ** 0.25


class GuillotChoice(ProfileChoice):
    """An irradiated grey atmosphere in radiative balance (Guillot 2010, equation 29)."""

    quantities = (
        declare(
            "T_int",
            "K",
            "temperature of the heat from within",
            r"T_\mathrm{int}",
            POSITIVE,
            uniform(50, 1000),
        ),
        declare("T_eq", "K", "equilibrium temperature", r"T_\mathrm{eq}", POSITIVE, uniform(300, 2200)),
        declare(
            "kappa_ir", "cm2/g", "thermal opacity", r"\kappa_\mathrm{IR}", POSITIVE, log_uniform(1e-4, 0.1)
        ),
        declare(
            "gamma",
            "",
            "opacity to starlight over the thermal one",
            r"\gamma",
            POSITIVE,
            log_uniform(0.01, 10),
        ),
    )
    citation = "Guillot, T. 2010, A&A 520, A27 (the temperature profile)"

    def profile(self, values: Values) -> Guillot:
        t_int, t_eq, kappa, gamma = (each(values) for each in self.own)
        return Guillot(t_int, t_eq, kappa, gamma, self.gravity(values))

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        """The profile is monotonic in neither gamma nor depth, so each of its terms is bounded alone."""
        t_int, t_eq, kappa, gamma = ends
        depth, slant = pressure[:, None] * BAR * kappa / self.gravity.reach[::-1], math.sqrt(3) * gamma
        direct = slant / 3 * np.exp(-slant * depth)[:, ::-1]
        deep = -np.expm1(-slant[::-1] * depth) / slant[::-1]
        return (0.75 * (t_int**4 * (2 / 3 + depth) + t_eq**4 * (2 / 3 + direct + deep))) ** 0.25
