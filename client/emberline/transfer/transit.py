"""The share of a star's light that a planet blocks."""

from functools import cache

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.arguments import checked
from emberline.atmosphere.atmosphere import Atmosphere, checked_gravity
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.levels import STENCIL, Levels, gauss_points, interpolation
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline.transfer.nodes import Nodes, at_least, stacked
from emberline_core.constants import ATOMIC_MASS, BOLTZMANN, JUPITER_RADIUS, SOLAR_RADIUS
from emberline_core.elementary import complement
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL, is_concrete

STAR_RADIUS = declare("star_radius", "Rsun", "star's radius", r"R_\star", POSITIVE, uniform(0.1, 3))

# Where a layer's ray passes, as a share of its height. Here the errors of uniform shells cancel to leading
# order: 1 minus it is a root of Hurwitz's zeta(-1/2, q).
_TANGENT = 0.3431
_OPAQUE = 50.0  # powers of far greater depths would overflow in a float32 gradient


class Transit(eqx.Module):
    """Straight rays through spherical shells in hydrostatic balance, with gravity falling as 1/r^2.

    The atmosphere's `gravity` is that at `radius`. Scattered light counts as lost, and the planet is opaque
    below the last layer. A gas too hot or light to be bound gives an error, or NaN under `jit`. On `Levels`,
    the integrals along each ray and over the rays are of high order.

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
        if isinstance(atmosphere.layers, Levels):
            heights, areas, depth = self._rays(atmosphere)
        else:
            heights, depth = self.heights(atmosphere), self.chord_depth(atmosphere)
            areas = _ring_areas(heights)
        depth = jnp.minimum(depth, _OPAQUE)
        blocked = jnp.dot(areas.astype(depth.dtype), complement(depth, jnp.exp(-depth)), precision=FULL)
        ratio = (
            JUPITER_RADIUS
            / SOLAR_RADIUS
            * checked("radius", self.radius, 0)
            / checked("star's radius", self.star_radius, 0)
        )
        return ratio**2 * ((1 + heights[-1]) ** 2 + blocked.astype(heights.dtype))

    def _rays(self, atmosphere: Atmosphere) -> tuple[Array, Array, Array]:
        """For a ray that grazes each node: its height, the area of its ring, and its optical depth."""
        nodes, scale = Nodes(atmosphere), self._scale_heights(atmosphere)
        slopes, integrals = nodes.plain
        climbed = nodes.integral_to(self.reference_pressure) - integrals
        heights = _heights(jnp.dot(climbed, scale, precision=FULL))
        radii, least = 1 + heights, jnp.min(scale) * nodes.step / 2  # in case the polynomials ring
        fall = jnp.maximum(jnp.dot(slopes, scale, precision=FULL), least) * radii**2

        # The path is 2 r dr / sqrt(r^2 - b^2). The rule holds the singular part, and this is the smooth rest.
        apart = np.arange(nodes.count)[:, None] - np.arange(nodes.count)
        rise = jnp.where(apart == 0, fall, (heights - heights[:, None]) / np.where(apart == 0, 1, apart))
        rise = jnp.maximum(rise, jnp.min(least * radii**2))
        slant = _grazing_rule(nodes.count) * 2 * radii**3 / jnp.sqrt(rise * (radii + radii[:, None]))
        gas = atmosphere.optical_depth(nodes.smooth)
        parts = [((jnp.dot(slant, to[0], precision=FULL),), own) for to, own in nodes.parts(gas)]
        depth = at_least(jnp.dot(*stacked(parts, gas), precision=FULL))
        return heights, 2 * radii * fall * nodes.weights, depth

    def _scale_heights(self, atmosphere: Atmosphere) -> Float[Array, " layer"]:
        """At the gravity of `radius`, in units of it."""
        low, high = atmosphere.layers.boundaries[[0, -1]]
        if not low * (1 - 1e-9) <= self.reference_pressure <= high * (1 + 1e-9):
            raise EmberlineError(
                f"The reference pressure, {self.reference_pressure:g} bar, lies outside the layers "
                f"({low:g} to {high:g} bar). Choose one inside them."
            )
        energy = BOLTZMANN / ATOMIC_MASS * atmosphere.layer_temperature.astype(float)
        return energy / atmosphere.weight / checked_gravity(atmosphere.gravity) / JUPITER_RADIUS / self.radius

    def heights(self, atmosphere: Atmosphere) -> Float[Array, " boundary"]:
        """Of the layers' boundaries above `radius`, in units of it."""
        scale, edges = self._scale_heights(atmosphere), np.log(atmosphere.layers.boundaries)
        # How much of each layer, in ln P, lies between the reference and each boundary.
        climbed = np.clip(np.log(self.reference_pressure), edges[:-1], edges[1:]) - np.clip(
            edges[:, None], edges[:-1], edges[1:]
        )
        return _heights(jnp.dot(climbed, scale, precision=FULL))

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

    def end_depths(self, atmosphere: Atmosphere) -> Float[Array, "2 wavenumber"]:
        """The optical depth along the first ray, and along the last."""
        return self.chord_depth(atmosphere)[np.array([0, -1])]

    def levels(self, layers: Layers) -> Floats:
        """The pressures, bar, that `contribution` refers to."""
        return layers.pressure

    def contribution(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        """How much the depth responds to the ray through each layer. Each column sums to 1."""
        depth = self.chord_depth(atmosphere)
        response = _ring_areas(self.heights(atmosphere))[:, None] * depth * jnp.exp(-depth)
        return response / jnp.maximum(response.sum(axis=0), 1e-30)


def _heights(potential: Array) -> Array:
    """From the height that constant gravity would give."""
    if is_concrete(potential) and potential[0] >= 1:
        raise EmberlineError(
            "The top of this atmosphere is not bound: the gas is too hot or too light for the gravity. "
            "Raise the lowest pressure."
        )
    return jnp.where(potential[0] < 1, potential / (1 - potential), jnp.nan)


@cache
def _grazing_rule(count: int) -> Floats:
    """Row i integrates f(u) / sqrt(i - u) from 0 to i, given f at 0, 1, ... count - 1."""
    positions, shares = gauss_points(count, STENCIL)
    gaps = np.arange(count)[:, None, None] - positions
    kernel = np.where(gaps > 1, shares / np.sqrt(np.abs(gaps)), 0)
    rule = np.tensordot(kernel, interpolation(positions, count), 2)
    # In the last interval, u = i - s^2 takes the singularity away.
    rule[1:] += 2 * shares @ interpolation(np.arange(1, count)[:, None] - positions[0] ** 2, count)
    return rule


def _tangents(heights: Array) -> Array:
    return heights[1:] - _TANGENT * jnp.diff(heights)


def _ring_areas(heights: Array) -> Array:
    """Of the ring that each ray stands for, which reaches halfway to its neighbours."""
    tangents = _tangents(heights)
    edges = jnp.concatenate([heights[:1], (tangents[:-1] + tangents[1:]) / 2, heights[-1:]])
    top, bottom = edges[:-1], edges[1:]
    return (top - bottom) * (2 + top + bottom)
