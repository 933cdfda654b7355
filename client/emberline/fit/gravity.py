"""A fit's gravity: from its mass and radius, or given as logg."""

import math
from typing import Any

import jax.numpy as jnp

from emberline.atmosphere.atmosphere import LEAST_GRAVITY, surface_gravity
from emberline.parameters.matching import POSITIVE, Parameters, Values
from emberline_core.errors import EmberlineError


class Gravity:
    def __init__(self, parameters: Parameters, *, needs_radius: bool) -> None:
        self._is_given = parameters.has("logg")
        if self._is_given and parameters.has("mass"):
            raise EmberlineError("parameters has both logg and mass, and each sets gravity. Keep one.")
        self._own = parameters.take(
            *(("logg", (math.log10(LEAST_GRAVITY), 9.0)) if self._is_given else ("mass", POSITIVE))
        )
        self._has_radius = needs_radius or not self._is_given or parameters.has("radius")
        self.radius = parameters.take("radius", POSITIVE, None if self._has_radius else math.nan)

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

    def derived(self, values: Values) -> dict[str, Any]:
        if not self._is_given:
            return {"logg": jnp.log10(self(values))}
        return {"mass": self(values) / surface_gravity(1.0, self.radius(values))} if self._has_radius else {}
