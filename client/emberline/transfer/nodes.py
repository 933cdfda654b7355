"""The points at which an integral over `Levels` is taken, and the optical depths there.

They are evenly spaced in a smooth function of pressure, so the trapezoid rule converges exponentially. That
function is ln P, stretched at both ends of the range and round each cloud. The count is fixed, and the points
glide as a cloud moves.
"""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.clouds import Sharp
from emberline.atmosphere.levels import PER_DEX, Levels, gauss_points, interpolation, projection
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL

Field = Float[Array, "node wavenumber"]

_STEP = 0.3  # in ln P, at the default density of levels
_TOP, _BOTTOM = 0.05, 0.3  # about the share of that step that is left at each end
_GROWTH = 1.5  # the gas's depth grows as P in line cores, and as P^2 in wings and collisions
_GAUSS = 3


class Nodes:
    """Depths here are ln(P / the lowest pressure), and a density is an optical depth per step.

    Attributes:
        smooth: The constituents that are known at the levels.
        sharp: The clouds that are known in closed form.
        depth: Of each node.
        step: The slope of `depth` against the node's number.
        weights: The trapezoid rule's, with corrected ends.
    """

    def __init__(self, atmosphere: Atmosphere) -> None:
        if not isinstance(levels := atmosphere.layers, Levels):
            raise EmberlineError("A quadrature needs an atmosphere on `Levels`. On `Layers`, use `NStream`.")
        self._atmosphere, self._levels = atmosphere, levels
        self.sharp = [each for each in atmosphere.constituents if isinstance(each, Sharp)]
        self.smooth: list[Constituent] = [
            each for each in atmosphere.constituents if not isinstance(each, Sharp)
        ]
        self._ends = math.log(_TOP / (1 + _BOTTOM - math.exp(-levels.span))), 0.0
        self._ends = self._ends[0], math.log((math.exp(levels.span) - 1 + _TOP) / _BOTTOM)
        wanted = (self._ends[1] - self._ends[0]) / _STEP + sum(each.extra_nodes for each in self.sharp)
        self.count = count = max(math.ceil(wanted * levels.per_dex / PER_DEX) + 1, 12)
        self.weights = _trapezoid(count)

        inner, self._shares = gauss_points(count, _GAUSS)
        numbers = np.r_[np.arange(count), inner.ravel(), projection(count)[0]]
        depth, step = self._place(numbers / (count - 1))
        step, cut = step / (count - 1), count + inner.size
        self.depth, self.step, self._fine = depth[:count], step[:count], depth[cut:]
        self._inner = depth[count:cut].reshape(inner.shape), step[count:cut].reshape(inner.shape)

    def _unstretch(self, even: Any) -> tuple[Any, Any]:
        """Depth, and its slope, against ln(P - P_top + a little) - ln(P_bottom - P + a little)."""
        xp, span = even.__array_namespace__(), self._levels.span
        lower = xp.exp(even - span)
        ratio = (xp.exp(even) * (1 + _BOTTOM) + 1 - _TOP) / (1 + lower)
        share = ratio * math.exp(-span)
        return xp.log(ratio), 1 / (ratio / (ratio - 1 + _TOP) + share / (1 + _BOTTOM - share))

    def _place(self, share: Floats) -> tuple[Any, Any]:
        """The depth that has this share of the nodes above it, and its slope."""
        first, last = self._ends
        if not self.sharp:
            depth, slope = self._unstretch(first + share * (last - first))
            return depth, slope * (last - first)
        top = math.log(self._levels.pressure_range[0])
        foci = [(each.extra_nodes / math.pi, *each.focus()) for each in self.sharp]

        def tally(even: Any) -> tuple[Any, Any]:
            """The nodes above, but for a constant; and its slope."""
            (depth, slope), total, rate = self._unstretch(even), even / _STEP, 1 / _STEP
            for extra, middle, width in foci:
                distance = (depth + top - middle) / width
                total, rate = (
                    total + extra * jnp.arctan(distance),
                    rate + extra / width * slope / (1 + distance**2),
                )
            return total, rate

        table = np.linspace(first, last, 8 * self.count)
        totals = tally(table)[0]
        wanted = totals[0] + share * (totals[-1] - totals[0])
        even = jax.lax.stop_gradient(jnp.interp(wanted, totals, table))
        for is_last in (False, True):  # Newton's method; the last step alone has the right derivative
            total, rate = tally(even)
            even = even + (wanted - total) / jax.lax.stop_gradient(rate)
            even = even if is_last else jax.lax.stop_gradient(even)
        depth, slope = self._unstretch(even)
        return depth, slope * (totals[-1] - totals[0]) / tally(even)[1]

    @property
    def temperature(self) -> Float[Array, " node"]:
        """Fitted to the profile as `Levels.sample` does."""
        xp = self._fine.__array_namespace__()
        kelvin = self._atmosphere.temperature_at(self._levels.pressure_range[0] * xp.exp(self._fine), float)
        change = jnp.dot(projection(self.count)[1], jnp.log(kelvin / kelvin[0]), precision=FULL)
        return (kelvin[0] * jnp.exp(change)).astype(self._atmosphere.dtype)

    def _between(self, depth: Any, growth: float) -> Any:
        """(..., level) weights, which are exact for P^growth times a polynomial."""
        levels, xp = self._levels, depth.__array_namespace__()
        own = np.linspace(0, levels.span, levels.count)
        weights = interpolation(depth / own[1], levels.count)
        return weights * xp.exp(growth * xp.clip(depth[..., None] - own, -10, 10)) if growth else weights

    def slopes(self, growth: float = 0.0) -> Any:
        """(node, level): from a quantity per unit of ln P at the levels, to that per step at the nodes."""
        return self._between(self.depth, growth) * self.step[:, None]

    def integrals(self, growth: float = 0.0) -> Any:
        """(node, level): from the same to its integral from the top."""
        (depth, step), xp = self._inner, self.depth.__array_namespace__()
        pieces = xp.sum(self._between(depth, growth) * (step * self._shares)[..., None], axis=1)
        above = np.tri(self.count, self.count - 1, -1)
        return above @ pieces if xp is np else jnp.dot(above, pieces, precision=FULL)

    def integral_to(self, pressure: float) -> Floats:
        """A row of `integrals`, for any pressure."""
        positions, shares = gauss_points(self.count, _GAUSS)
        step = math.log(pressure / self._levels.pressure_range[0]) / (self.count - 1)
        return step * np.einsum("igl,g->l", self._between(positions * step, 0), shares)

    @property
    def to_density(self) -> Any:
        """(node, level): from the levels' optical depths to the density."""
        return self.slopes(_GROWTH) * (self._levels.pressure / self._levels.thickness)

    @property
    def to_above(self) -> Any:
        """(node, level): from the levels' optical depths to all that lies above a node."""
        return self.integrals(_GROWTH) * (self._levels.pressure / self._levels.thickness)

    def profile(self, cloud: Sharp) -> tuple[Float[Array, " node"], Float[Array, " node"]]:
        """A cloud's density and the depth above, at 1 um. What lies above the range is put just inside it."""

        def above(depth: Array) -> Array:
            whole = cloud.above(depth + math.log(self._levels.pressure_range[0]))
            return whole - cloud.above(jnp.log(self._levels.pressure_range[0])) * jnp.square(
                _TOP / (jnp.exp(depth) - 1 + _TOP)
            )

        depth, density = jax.jvp(above, (jnp.asarray(self.depth),), (jnp.asarray(self.step),))
        return density, depth


def spread(matrix: Any, levels: Array, clouds: list[tuple[Array, Array]], floor=True) -> Field:
    """matrix @ levels, plus each cloud's profile times its colour. Ringing is cut off at 0."""
    total = jnp.dot(jnp.asarray(matrix, levels.dtype), levels, precision=FULL)
    for profile, colour in clouds:
        total += profile.astype(levels.dtype)[:, None] * colour
    return jnp.where(total < 0, 0, total) if floor else total


@cache
def _trapezoid(count: int) -> Floats:
    positions, shares = gauss_points(count, _GAUSS)
    return np.einsum("ign,g->n", interpolation(positions, count, 6), shares)
