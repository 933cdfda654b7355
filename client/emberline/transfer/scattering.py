"""Thermal emission from an atmosphere that scatters.

The diffuse light comes from the delta-Eddington two-stream equations (Joseph, Wiscombe & Weinman 1976), with
the layers joined by adding. It then serves as the source of an exact integration along a few directions
(Toon et al. 1989; Fu et al. 1997), so that without scattering the result is `NStream`'s.

Intensities are times pi. For albedo w and asymmetry g, the mean intensity J and the flux 4H obey
dH/dtau = (1 - w)(J - B) and dJ/dtau = 3 (1 - w g) H. Nothing here divides by a depth or by 1 - w.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline.arguments import checked, one_each
from emberline.atmosphere.atmosphere import Atmosphere
from emberline.transfer.emission import Depth, Flux, NStream, Source, directions, sum_before
from emberline_core.elementary import polynomial

_SERIES_TERMS = 6


class Optics(NamedTuple):
    """Each layer's optical depths, with the forward peak of the scattering counted as no scattering."""

    absorbing: Depth
    scattering: Depth
    forward: Depth  # `scattering` times its asymmetry

    @classmethod
    def of(cls, depth: Depth, albedo: Array, asymmetry: Array) -> "Optics":
        peak = jnp.maximum(asymmetry, 0) ** 2
        return cls(depth * (1 - albedo), depth * (albedo * (1 - peak)), depth * (albedo * (asymmetry - peak)))

    @property
    def transport(self) -> Depth:
        """3 (1 - w g) times the depth."""
        return 3 * (self.absorbing + self.scattering - self.forward)


class Scattering(NStream):
    """Emission with scattering, for any optical depth and any albedo up to 1.

    It has two streams of diffuse light, which err by up to 3 %. `Quadrature` is faster and more accurate. The
    gas below the last layer shines as a black body.

    Args:
        angles: How many upward directions.
        starlight: As for `Quadrature`.
    """

    starlight: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def _emit(self, atmosphere: Atmosphere, source: Source) -> Flux:
        scatterers = [each for each in atmosphere.constituents if each.scatters]
        absorbing = atmosphere.optical_depth([each for each in atmosphere.constituents if not each.scatters])
        if not scatterers:
            return self.solve(absorbing, source)
        total = Optics(absorbing, jnp.zeros_like(absorbing), jnp.zeros_like(absorbing))
        for each in scatterers:
            own = Optics.of(*(one.astype(source.dtype) for one in each.optics(atmosphere)))
            total = Optics(*map(jnp.add, total, own))
        if self.starlight is None:
            return emerging_flux(self.angles, total, source)
        # A gas that is as bright as what falls on it changes nothing.
        starlight = incident(self.starlight, atmosphere)
        return starlight + emerging_flux(self.angles, total, source - starlight)


def incident(starlight: ArrayLike | None, atmosphere: Atmosphere) -> Flux:
    flux, points = checked("starlight", 0.0 if starlight is None else starlight, 0), atmosphere.grid.points
    flux = one_each("starlight", flux, points, "wavenumbers", or_one=True)
    return jnp.broadcast_to(flux, points).astype(atmosphere.dtype)


def _small(like: Array) -> float:
    """Below this, series take over from differences of exponentials."""
    return 0.25 if like.dtype == jnp.float32 else 0.02


def _mean_decay(y: Array, order: int) -> Array:
    """For small y: (1 - exp(-y)) / y at order 1, and (1 - that) / y at order 2."""
    return polynomial((1 / math.factorial(n + order) for n in reversed(range(_SERIES_TERMS))), -y)


def _decay(square: Depth) -> tuple[Depth, Depth]:
    """The diffuse light's departure from the Planck function dies away across a layer as exp(-x).

    From x^2: x, raised to `_small` so that it can divide, and exp(-x).
    """
    x = jnp.sqrt(jnp.maximum(square, _small(square) ** 2))
    return x, jnp.exp(-x)


def _hyperbolic(square: Depth) -> tuple[Array, ...]:
    """From x^2: tanh(x) / x, sech(x), their difference, and (1 - sech(x)) / x^2."""
    (x, decay), thin, near = _decay(square), square < _small(square) ** 2, jnp.minimum(square, 1)
    over = 1 / (1 + decay**2)
    bend = polynomial((-62 / 2835, 17 / 315, -2 / 15, 1 / 3), near)
    loss = polynomial((-277 / 8064, 61 / 720, -5 / 24, 1 / 2), near)
    tanh, sech = (1 - decay**2) * over / x, 2 * decay * over
    series = 1 - near * bend, 1 - near * loss, near * (loss - bend), loss
    exact = tanh, sech, tanh - sech, (1 - decay) ** 2 * over / x**2
    return tuple(jnp.where(thin, *pair) for pair in zip(series, exact, strict=True))


def _path_weights(y: Depth, square: Depth) -> tuple[Array, ...]:
    """Means of exp(-y z), for z from 0 to 1, times 1 - z and z; then times the sag of each, over x^2.

    A sag is how far sinh(x z) / sinh(x) lies below z.
    """
    (x, decay), small, through = _decay(square), _small(y), jnp.exp(-y)
    is_thin, is_close = y < small, jnp.abs(y - x) < small
    per_y, series = 1 / jnp.maximum(y, small), _mean_decay(jnp.minimum(y, small), 2)
    overall = jnp.where(is_thin, 1 - y * series, (1 - through) * per_y)
    top = jnp.where(is_thin, series, (1 - overall) * per_y)
    base = jnp.where(is_thin, overall - series, (overall - through) * per_y)
    from_top = (1 - decay * through) / (x + y)
    from_base = jnp.where(
        is_close,
        decay * _mean_decay(jnp.clip(y - x, -small, small), 1),
        (decay - through) / jnp.where(is_close, 1, y - x),
    )
    over, per_square = 1 / (1 - decay**2), 1 / x**2
    top_sag = (top - (from_top - decay * from_base) * over) * per_square
    return top, base, top_sag, (base - (from_base - decay * from_top) * over) * per_square


def diffuse_fluxes(optics: Optics, source: Source) -> tuple[Source, Source]:
    """The downward flux, and the net upward flux, at the layers' boundaries."""
    absorbing, transport = optics.absorbing, optics.transport
    square = absorbing * transport
    tanh, sech, between, loss = _hyperbolic(square)
    scale = 1 / (1 + (absorbing + transport / 4) * tanh)
    reflected, transmitted = (transport / 4 - absorbing) * tanh * scale, sech * scale
    absorbed = (square * loss + 2 * absorbing * tanh) * scale
    tilt = (2 * absorbing * loss + between) * scale * (source[1:] - source[:-1])
    layers = reflected, transmitted, absorbed, absorbed * source[:-1] + tilt, absorbed * source[1:] - tilt

    def upward(below: tuple[Array, Array], layer: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple]:
        """What lies below emits `rising` and keeps the share `kept` of what falls on it."""
        (rising, kept), (r, t, a, up, down) = below, layer
        bounces = 1 / (a + t + r * kept)
        above = up + t * (rising + (1 - kept) * down) * bounces, a + t * (a + (r + t) * kept) * bounces
        return above, (rising, kept, t * bounces, (down + r * rising) * bounces)

    ground = source[-1], jnp.ones_like(source[-1])
    (top, _), (rising, kept, passed, added) = lax.scan(upward, ground, layers, reverse=True)
    nothing = jnp.zeros_like(top)
    _, falling = lax.scan(lambda flux, layer: (flux * layer[0] + layer[1],) * 2, nothing, (passed, added))
    return jnp.vstack([nothing, falling]), jnp.vstack([top, rising - kept * falling])


def emerging_flux(angles: int, optics: Optics, source: Source) -> Flux:
    """The flux at the top, from the diffuse light's source function."""
    falling, net = diffuse_fluxes(optics, source)
    mean, flow = falling + net / 2, net / 4
    square, depth = optics.absorbing * optics.transport, optics.absorbing + optics.scattering
    total, above = sum_before(depth)
    driven = (source[1:] - source[:-1]) * optics.absorbing

    # Inside a layer, J and H are straight lines between their end values, plus a sag from each end.
    ends = slice(-1), slice(1, None)
    isotropic = [optics.absorbing * source[end] + optics.scattering * mean[end] for end in ends]
    isotropic += [optics.scattering * square * (source[end] - mean[end]) for end in ends]
    forward = [flow[end] for end in ends] + [driven - square * flow[end] for end in ends]
    forward = [3 * optics.forward * each for each in forward]

    def intensity(mu: Array) -> Flux:
        terms = zip(_path_weights(depth / mu, square), isotropic, forward, strict=True)
        emitted = sum(weight * (everywhere / mu + ahead) for weight, everywhere, ahead in terms)
        return sum_before(jnp.exp(-above / mu) * emitted)[0] + jnp.exp(-total / mu) * source[-1]

    # Unrolled, the directions' gradients would fuse into one loop too large for XLA to vectorise.
    cosines, shares = np.transpose(directions(angles)).astype(depth.dtype)
    return jnp.sum(shares[:, None] * lax.map(intensity, cosines), axis=0)
