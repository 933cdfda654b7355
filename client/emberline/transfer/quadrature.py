"""Thermal emission, with or without scattering, as an integral over `Levels`.

The flux is the mean of the source function, weighted by 2 E2(tau) dtau, with what is left of the weight on
the black body below. Dividing by the sum of the weights makes it exact for an isothermal gas, and keeps it
between the least and the greatest source however poorly the nodes resolve the column.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.layers import Layers
from emberline.transfer.emission import Flux, Source
from emberline.transfer.nodes import Field, Nodes, positive, spread
from emberline.transfer.radiation import planck_flux
from emberline.transfer.scattering import Optics, Scattering
from emberline_core.elementary import polynomial
from emberline_core.grid import Floats
from emberline_core.precision import FULL

# E2(x) = exp(-x) sum(weight / (x + pole)), fitted to a relative 1e-5 (1 + 0.3 / x) up to x = 50.
_POLES, _WEIGHTS = np.transpose(
    [
        (0.022420301, 0.001174639),
        (0.152382697, 0.031600710),
        (0.607822580, 0.244344300),
        (1.810254842, 0.529233428),
        (4.565027606, 0.193581380),
    ]
)
_DENOMINATOR = np.poly(-_POLES)
_NUMERATOR = 2 * _WEIGHTS @ [np.poly(-np.delete(_POLES, k)) for k in range(len(_POLES))]
_OPAQUE = 75.0  # exp(-x) still fits float32
_TINY = 1e-15


class Quadrature(eqx.Module):
    """Emission from an atmosphere on `Levels`: what `Scattering` gives on countless layers and angles.

    It solves for scattered light only if a constituent scatters. No light falls on the top, and the gas below
    the last level shines as a black body.
    """

    def __call__(self, atmosphere: Atmosphere) -> Flux:
        """The flux that leaves the top, erg/s/cm2/cm-1."""
        nodes = Nodes(atmosphere)
        source = planck_flux(nodes.temperature, atmosphere.grid)
        if any(each.scattering() for each in atmosphere.constituents):
            return _scattered(nodes, atmosphere, source)
        gas = atmosphere.optical_depth(nodes.smooth)
        parts = nodes.parts(gas)
        density, above = (positive(spread([(to[k], own) for to, own in parts], gas)) for k in range(2))
        weight = density * _escape(above)
        return _mean(nodes, weight * source, weight, above[-1], source)

    def levels(self, layers: Layers) -> Floats:
        """The pressures, bar, that `contribution` refers to."""
        return Scattering().levels(layers)

    def contribution(self, atmosphere: Atmosphere) -> Source:
        """The share of the flux from each of `levels`, to second order. Each column sums to 1."""
        return Scattering().contribution(atmosphere)

    def end_depths(self, atmosphere: Atmosphere) -> Float[Array, "2 wavenumber"]:
        """The optical depth of the first level's layer, and of the whole column."""
        return Scattering().end_depths(atmosphere)


@jax.custom_jvp
def _escape(above: Array) -> Array:
    """2 E2: the flux that leaves the top from a unit of source and of optical depth."""
    x = jnp.minimum(above, _OPAQUE)
    return jnp.where(
        above > _OPAQUE, 0, jnp.exp(-x) * polynomial(_NUMERATOR, x) / polynomial(_DENOMINATOR, x)
    )


_PRODUCT = np.polymul(_NUMERATOR, _DENOMINATOR)
_SLOPE = np.polysub(
    np.polymul(np.polyder(_NUMERATOR), _DENOMINATOR), np.polymul(_NUMERATOR, np.polyder(_DENOMINATOR))
)


@_escape.defjvp
def _escape_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x, value = jnp.minimum(primals[0], _OPAQUE), _escape(primals[0])
    return value, value * (polynomial(_SLOPE, x) / polynomial(_PRODUCT, x) - 1) * tangents[0]


def _transmission(above: Array) -> Array:
    """2 E3"""
    return jnp.maximum(jnp.exp(-above) - above * _escape(above) / 2, 0)


def _mean(nodes: Nodes, emitted: Field, weight: Field, whole: Flux, source: Field) -> Flux:
    rule, through = nodes.weights.astype(weight.dtype), _transmission(whole)
    total = jnp.dot(rule, emitted, precision=FULL) + through * source[-1] + _TINY * source[0]
    return total / (jnp.dot(rule, weight, precision=FULL) + through + _TINY)


def _scattered(nodes: Nodes, atmosphere: Atmosphere, source: Field) -> Flux:
    def optics(part: Constituent, depth: Array) -> Optics:
        return Optics.of(depth, *(jnp.asarray(each, source.dtype) for each in part.scattering() or (0, 0)))

    gas = atmosphere.optical_depth([each for each in nodes.smooth if not each.scattering()])
    smooth = Optics(gas, jnp.zeros_like(gas), jnp.zeros_like(gas))
    hazes = [each for each in nodes.smooth if each.scattering()]
    for each in hazes:
        smooth = Optics(*map(jnp.add, smooth, optics(each, each.optical_depth(atmosphere))))
    clouds = [(nodes.profile(each), optics(each, each.colour(atmosphere))) for each in nodes.sharp]
    everything = [(nodes.of_gas, smooth), *clouds]
    scatterers = everything if hazes else clouds

    def density(parts: list, share: Callable[[Optics], Array]) -> Field:
        return spread([(to[0], share(own)) for to, own in parts], gas)

    absorbing = positive(density(everything, lambda own: own.absorbing))
    scattering = positive(density(scatterers, lambda own: own.scattering))
    forward = density(scatterers, lambda own: own.forward)
    forward = jnp.where(forward > scattering, scattering, forward)
    above = positive(spread([(to[1], own.absorbing + own.scattering) for to, own in everything], gas))
    across = positive(spread([(to[1][1:] - to[1][:-1], own.transport) for to, own in everything], gas))
    mean, flow = _diffuse(absorbing, absorbing + scattering - forward, across, source)
    escape = _escape(above)
    emitted = (absorbing * source + scattering * mean) * escape + 3 * forward * flow * _transmission(above)
    return _mean(nodes, emitted, (absorbing + scattering) * escape, above[-1], source)


def _diffuse(absorbing: Field, transport: Field, across: Array, source: Field) -> tuple[Field, Field]:
    """J and H of the Eddington equations (see `scattering`), to fourth order, after Auer (1976).

    From node to node, J rises by `across` times a mean H. At each end H differs from that mean by a weighted
    sum of the two nodes' absorbing (J - B). No weight is negative, so the system is never singular.
    """
    tilt = (transport[1:] - transport[:-1]) / (transport[1:] + transport[:-1] + _TINY)
    ends = np.zeros((2, len(across), 1), source.dtype)
    ends[0, 0] = ends[1, -1] = 1

    def down(above: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        """H = slope J + offset at each node, and J = factor J' + shift from the next."""
        (slope, offset), (a0, a1, b0, b1, r, width, first, last) = above, step
        near, far = (5 + r - first) * a0, (1 + r + first) * a1
        back, own = (1 - r + last) * a0, (5 - r - last) * a1
        rest, damping = offset - near * b0 - far * b1, 1 / (1 + width * (slope + near))
        factor, shift = damping - width * damping * far, -(width * damping) * rest
        below = (
            (slope + near + far) * damping + back * factor + own,
            rest * damping + back * (shift - b0) - own * b1,
        )
        return below, (slope, offset, factor, shift)

    share, nothing = absorbing / 12, jnp.zeros_like(source[0])
    steps = share[:-1], share[1:], source[:-1], source[1:], tilt, across, *ends
    (slope, offset), (slopes, offsets, *links) = lax.scan(
        jax.checkpoint(down, prevent_cse=False), (nothing + 0.5, nothing), steps
    )
    ground = (source[-1] - 2 * offset) / (1 + 2 * slope)
    _, upper = lax.scan(lambda j, link: (link[0] * j + link[1],) * 2, ground, tuple(links), reverse=True)
    mean = jnp.vstack([upper, ground])
    excess = share * (mean - source)
    flow = jnp.vstack([slopes * upper + offsets, slope * ground + offset])
    return mean, flow - jnp.pad((excess[2:] - excess[:-2]) / 2, ((1, 1), (0, 0)))
