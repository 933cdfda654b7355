"""A fit's gravity: from its mass and radius, or given as logg."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from emberline.atmosphere.atmosphere import LEAST_GRAVITY, surface_gravity
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, Quantity, declare
from emberline_core.errors import EmberlineError

MASS = declare("mass", "Mjup", "mass", "M", POSITIVE, uniform(0.1, 80))
RADIUS = declare("radius", "Rjup", "radius", "R", POSITIVE, uniform(0.5, 2))
LOGG = declare(
    "logg", "log10(cm/s2)", "surface gravity", r"\log g", (math.log10(LEAST_GRAVITY), 9.0), uniform(3.5, 5.5)
)


class Gravity:
    def __init__(self, parameters: Parameters, *, needs_radius: bool) -> None:
        self._is_given = parameters.has("logg")
        if self._is_given and parameters.has("mass"):
            raise EmberlineError("parameters has both logg and mass, and each sets gravity. Keep one.")
        self._own = parameters.take(LOGG if self._is_given else MASS)
        self._has_radius = needs_radius or not self._is_given or parameters.has("radius")
        self.radius = parameters.take(RADIUS if self._has_radius else replace(RADIUS, default=math.nan))

    def __call__(self, values: Values) -> Any:
        """cm/s2"""
        own = self._own(values)
        return 10.0**own if self._is_given else surface_gravity(own, self.radius(values))

    @property
    def reach(self) -> tuple[float, float]:
        """Priors that run down to no gravity at all end at the least that an atmosphere takes."""
        low, high = (
            max(10.0**own if self._is_given else float(surface_gravity(own, radius)), LEAST_GRAVITY)
            for own, radius in zip(self._own.reach, self.radius.reach[::-1], strict=True)
        )
        return low, high

    def derived(self, values: Values) -> dict[Quantity, Any]:
        if not self._is_given:
            return {LOGG: jnp.log10(self(values))}
        return {MASS: self(values) / surface_gravity(1.0, self.radius(values))} if self._has_radius else {}
