"""The points at which an integral over `Levels` is taken, and the optical depths there.

They are evenly spaced in a smooth function of pressure, so the trapezoid rule converges exponentially. That
function is ln P, stretched at both ends of the range and round each cloud. The count is fixed, and the points
glide as a cloud moves.
"""

import math
from functools import cache, cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.clouds import Sharp
from emberline.atmosphere.levels import PER_DEX, Levels, gauss_points, interpolation, projection
from emberline_core.elementary import arctan
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL

Field = Float[Array, "node wavenumber"]

_STEP = 0.3  # in ln P, at the default density of levels
_TOP, _BOTTOM = 0.03, 0.3  # about the share of that step that is left at each end
_GROWTH = 1.5  # the gas's depth grows as P in line cores, and as P^2 in wings and collisions
_SCATTERING = 1.5  # times a cloud's nodes if it scatters, since diffuse light is only of fourth order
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
        self._ends = (
            math.log(_TOP / (1 + _BOTTOM - math.exp(-levels.span))),
            math.log((math.exp(levels.span) - 1 + _TOP) / _BOTTOM),
        )
        self._extra = [each.extra_nodes * (_SCATTERING if each.scatters else 1) for each in self.sharp]
        wanted = (self._ends[1] - self._ends[0]) / _STEP + sum(self._extra)
        self.count = count = max(math.ceil(wanted * levels.per_dex / PER_DEX) + 1, 12)
        self.weights = _trapezoid(count)

        inner = gauss_points(count, _GAUSS)[0]
        numbers = np.r_[np.arange(count), inner.ravel(), projection(count)[0]]
        depth, step = self._place(numbers / (count - 1))
        step, cut = step / (count - 1), count + inner.size
        self.depth, self.step, self._fine = depth[:count], step[:count], depth[cut:]
        position = depth[:cut] * ((levels.count - 1) / levels.span)
        self._position, self._basis = position, interpolation(position, levels.count) * step[:cut, None]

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
        foci = [(extra / math.pi, *each.focus()) for extra, each in zip(self._extra, self.sharp, strict=True)]

        def tally(even: Any) -> tuple[Any, Any]:
            """The nodes above, but for a constant; and its slope."""
            (depth, slope), total, rate = self._unstretch(even), even / _STEP, 1 / _STEP
            for extra, middle, width in foci:
                distance = (depth + top - middle) / width
                total += extra * arctan(distance)
                rate += extra / width * slope / (1 + distance**2)
            return total, rate

        table = np.linspace(first, last, 8 * self.count)
        totals = tally(table)[0]
        wanted = totals[0] + share * (totals[-1] - totals[0])

        def newton(_: Any, even: Array) -> Array:
            total, rate = tally(even)
            return even + (wanted - total) / rate

        even = jax.lax.custom_root(
            lambda even: tally(even)[0] - wanted,
            jnp.zeros_like(wanted),
            lambda *_: jax.lax.fori_loop(0, 2, newton, jnp.interp(wanted, totals, table)),
            lambda linear, change: change / linear(jnp.ones_like(change)),
        )
        depth, slope = self._unstretch(even)
        return depth, slope * (totals[-1] - totals[0]) / tally(even)[1]

    @property
    def temperature(self) -> Float[Array, " node"]:
        """Fitted to the profile as `Levels.sample` does."""
        xp = self._fine.__array_namespace__()
        kelvin = self._atmosphere.temperature_at(self._levels.pressure_range[0] * xp.exp(self._fine), float)
        change = jnp.dot(projection(self.count)[1], jnp.log(kelvin / kelvin[0]), precision=FULL)
        return (kelvin[0] * jnp.exp(change)).astype(self._atmosphere.dtype)

    def _matrices(self, basis: Any) -> tuple[Any, Any]:
        count, shares, xp = self.count, gauss_points(2, _GAUSS)[1], basis.__array_namespace__()
        pieces = xp.sum(basis[count:].reshape(count - 1, _GAUSS, -1) * shares[:, None], axis=1)
        above = np.tri(count, count - 1, -1)
        return basis[:count], above @ pieces if xp is np else jnp.dot(above, pieces, precision=FULL)

    @property
    def plain(self) -> tuple[Any, Any]:
        """(node, level): from a quantity per unit of ln P to that per step, and to its integral so far."""
        return self._matrices(self._basis)

    def integral_to(self, pressure: float) -> Floats:
        """(level,): from the same to its integral down to this pressure."""
        levels, (positions, shares) = self._levels, gauss_points(self.count, _GAUSS)
        step = math.log(pressure / levels.pressure_range[0]) / (self.count - 1)
        basis = interpolation(positions * step * (levels.count - 1) / levels.span, levels.count)
        return step * np.einsum("igl,g->l", basis, shares)

    @cached_property
    def of_gas(self) -> tuple[Any, Any]:
        """(node, level): from the levels' optical depths to the density, and to the depth above.

        They are exact for P^_GROWTH times a polynomial in ln P.
        """
        levels, xp = self._levels, self._basis.__array_namespace__()
        rate, points = _GROWTH * levels.span / (levels.count - 1), np.arange(levels.count)
        middle = (levels.count - 1) / 2
        by_level = np.exp(rate * (middle - points)) * levels.pressure / levels.thickness
        return self._matrices(self._basis * xp.exp(rate * (self._position - middle))[:, None] * by_level)

    @property
    def least_above(self) -> Any:
        """(node, level): from the levels' optical depths to a floor, half of what lies wholly above."""
        xp, levels = self.depth.__array_namespace__(), self._levels
        below = self.depth[:, None] * ((levels.count - 1) / levels.span) - np.arange(levels.count)
        return xp.clip(below - 0.5, 0, 1) / 2

    def profile(self, cloud: Sharp) -> tuple[Array, Array]:
        """From a cloud's colour to its density and the depth above. What lies over the top is put inside."""
        top = math.log(self._levels.pressure_range[0])

        def above(depth: Array) -> Array:
            fading = (_TOP / (jnp.exp(depth) - 1 + _TOP)) ** 2
            return cloud.above(top + depth) - cloud.above(jnp.asarray(top)) * fading

        if cloud.is_layered:
            places = jnp.asarray(self._position * (self._levels.span / (self._levels.count - 1)))
            return self._matrices(
                self._basis * jax.jvp(above, (places,), (jnp.ones_like(places),))[1][:, None]
            )
        depth, density = jax.jvp(above, (jnp.asarray(self.depth),), (jnp.asarray(self.step),))
        return density, depth

    def parts(self, gas: Array) -> list[tuple[tuple[Any, Any], Array]]:
        """For the gas and each cloud: the factors of its density and of the depth above, and its rows."""
        clouds = [(self.profile(each), each.colour(self._atmosphere)) for each in self.sharp]
        return [(self.of_gas, gas), *clouds]


def stacked(parts: list[tuple[tuple[Any, ...], Array]], like: Array) -> tuple[Array, ...]:
    """(node, k) matrices and last (k, wavenumber) rows, whose products are the sums of the parts' own."""
    matrices = [[jnp.asarray(x, like.dtype).reshape(len(x), -1) for x in own] for own, _ in parts]
    rows = [
        jnp.broadcast_to(own, (matrix[0].shape[1], like.shape[1]))
        for matrix, (_, own) in zip(matrices, parts, strict=True)
    ]
    return *map(jnp.hstack, zip(*matrices, strict=True)), jnp.vstack(rows).astype(like.dtype)


def at_least(values: Array, floor: Any = 0) -> Array:
    """Cuts off a polynomial's ringing. Unlike `maximum`, it has the whole slope at the floor."""
    return jnp.where(values < floor, floor, values)


@cache
def _trapezoid(count: int) -> Floats:
    positions, shares = gauss_points(count, _GAUSS)
    return np.einsum("ign,g->n", interpolation(positions, count, 6), shares)
