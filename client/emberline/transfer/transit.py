"""The share of a star's light that a planet blocks."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.arguments import checked
from emberline.atmosphere.atmosphere import Atmosphere, checked_gravity
from emberline.atmosphere.layers import Layers
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline_core.constants import ATOMIC_MASS, BOLTZMANN, JUPITER_RADIUS, SOLAR_RADIUS
from emberline_core.elementary import complement
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL, is_concrete

STAR_RADIUS = declare("star_radius", "Rsun", "star's radius", r"R_\star", POSITIVE, uniform(0.1, 3))

# Where a layer's ray passes, as a share of its height. Here the errors of uniform shells cancel to leading
# order: 1 minus it is a root of Hurwitz's zeta(-1/2, q).
_TANGENT = 0.3431


class Transit(eqx.Module):
    """Straight rays through spherical shells in hydrostatic balance, with gravity falling as 1/r^2.

    The atmosphere's `gravity` is that at `radius`. Scattered light counts as lost, and the planet is opaque
    below the last layer. A gas too hot or light to be bound gives an error, or NaN under `jit`.

    Args:
        radius: The planet's at `reference_pressure`, in Jupiter radii.
        star_radius: In solar radii.
        reference_pressure: bar, within the layers.
    """

    radius: ArrayLike
    star_radius: ArrayLike
    reference_pressure: float = eqx.field(static=True, default=1.0)

    def __call__(self, atmosphere: Atmosphere) -> Float[Array, " wavenumber"]:
        """The transit depth, (effective radius / star's radius)^2."""
        heights = self.heights(atmosphere)
        depth = self.chord_depth(atmosphere)
        blocked = jnp.dot(
            _ring_areas(heights).astype(depth.dtype), complement(depth, jnp.exp(-depth)), precision=FULL
        )
        ratio = (
            JUPITER_RADIUS
            / SOLAR_RADIUS
            * checked("radius", self.radius, 0)
            / checked("star's radius", self.star_radius, 0)
        )
        return ratio**2 * ((1 + heights[-1]) ** 2 + blocked.astype(heights.dtype))

    def heights(self, atmosphere: Atmosphere) -> Float[Array, " boundary"]:
        """Of the layers' boundaries above `radius`, in units of it."""
        edges = np.log(atmosphere.layers.boundaries)
        if not edges[0] - 1e-9 <= np.log(self.reference_pressure) <= edges[-1] + 1e-9:
            raise EmberlineError(
                f"The reference pressure, {self.reference_pressure:g} bar, lies outside the layers "
                f"({np.exp(edges[0]):g} to {np.exp(edges[-1]):g} bar). Choose one inside them."
            )
        # How much of each layer, in ln P, lies between the reference and each boundary.
        climbed = np.clip(np.log(self.reference_pressure), edges[:-1], edges[1:]) - np.clip(
            edges[:, None], edges[:-1], edges[1:]
        )
        energy = BOLTZMANN / ATOMIC_MASS * atmosphere.layer_temperature.astype(float)
        scale_height = energy / atmosphere.weight / checked_gravity(atmosphere.gravity)
        potential = jnp.dot(climbed, scale_height / JUPITER_RADIUS / self.radius, precision=FULL)
        if is_concrete(potential) and potential[0] >= 1:
            raise EmberlineError(
                "The top of this atmosphere is not bound: the gas is too hot or too light for the gravity. "
                "Raise the lowest pressure."
            )
        return jnp.where(potential[0] < 1, potential / (1 - potential), jnp.nan)

    def chord_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        """The optical depth along the ray that grazes each layer."""
        heights = self.heights(atmosphere)
        top, bottom = heights[:-1], heights[1:]
        tangent = _tangents(heights)[:, None]
        # A ray crosses only the boundaries above it. The others must not reach the root, whose slope at 0
        # is infinite.
        crossed = np.tri(len(top), len(heights), dtype=bool)
        half_chord = crossed * jnp.sqrt(jnp.where(crossed, (heights - tangent) * (2 + heights + tangent), 1))
        slant = 2 * (half_chord[:, :-1] - half_chord[:, 1:]) / (top - bottom)
        weaker_gravity = (1 + top) * (1 + bottom)
        depth = atmosphere.optical_depth()
        return jnp.dot((slant * weaker_gravity).astype(depth.dtype), depth, precision=FULL)

    def levels(self, layers: Layers) -> Floats:
        """The pressures, bar, that `contribution` refers to."""
        return layers.pressure

    def contribution(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        """How much the depth responds to the ray through each layer. Each column sums to 1."""
        depth = self.chord_depth(atmosphere)
        response = _ring_areas(self.heights(atmosphere))[:, None] * depth * jnp.exp(-depth)
        return response / jnp.maximum(response.sum(axis=0), 1e-30)


def _tangents(heights: Array) -> Array:
    return heights[1:] - _TANGENT * jnp.diff(heights)


def _ring_areas(heights: Array) -> Array:
    """Of the ring that each ray stands for, which reaches halfway to its neighbours."""
    tangents = _tangents(heights)
    edges = jnp.concatenate([heights[:1], (tangents[:-1] + tangents[1:]) / 2, heights[-1:]])
    top, bottom = edges[:-1], edges[1:]
    return (top - bottom) * (2 + top + bottom)
