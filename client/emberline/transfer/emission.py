"""Thermal emission from an atmosphere that absorbs and does not scatter.

Only the recurrence from layer to layer is a `lax.scan`. All else is whole-array arithmetic, which XLA
runs several times faster. Wavenumbers do not mix, so each solver's Jacobian is just two arrays shaped like
its inputs, and its derivative rule writes them out.
"""

import warnings
from abc import abstractmethod
from functools import partial
from numbers import Integral

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from emberline.arguments import check_kind
from emberline.atmosphere.atmosphere import Atmosphere
from emberline.atmosphere.layers import Layers
from emberline.transfer.radiation import diffuse_absorption, planck_flux
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

Depth = Float[Array, "layer wavenumber"]
Source = Float[Array, "level wavenumber"]
Flux = Float[Array, " wavenumber"]


class Transfer(eqx.Module):
    """A way to solve for the emitted flux."""

    def __call__(self, atmosphere: Atmosphere) -> Flux:
        """The flux that leaves the top, erg/s/cm2/cm-1."""
        return self._emit(atmosphere, self.source(atmosphere))

    def _emit(self, atmosphere: Atmosphere, source: Source) -> Flux:
        if names := [type(each).__name__ for each in atmosphere.constituents if each.scatters]:
            warnings.warn(
                f"{type(self).__name__} does not scatter, so the light that {' and '.join(names)} would "
                "scatter counts as absorbed. Use the scattering transfer.",
                EmberlineWarning,
                stacklevel=1,
            )
        return self.solve(atmosphere.optical_depth(), source)

    def contribution(self, atmosphere: Atmosphere) -> Source:
        """The share of the flux that is emitted at each of `levels`. Each column sums to 1."""
        source = self.source(atmosphere)
        flux, pull_back = jax.vjp(partial(self._emit, atmosphere), source)
        return pull_back(1 / flux)[0] * source

    def end_depths(self, atmosphere: Atmosphere) -> Float[Array, "2 wavenumber"]:
        """The optical depth of the first layer, and of the whole column."""
        depth = atmosphere.optical_depth()
        return jnp.stack([depth[0], jnp.sum(depth, axis=0)])

    def source(self, atmosphere: Atmosphere) -> Source:
        """pi B at the levels."""
        return planck_flux(
            atmosphere.temperature_at(self.levels(atmosphere.layers)), atmosphere.grid.wavenumber
        )

    @abstractmethod
    def levels(self, layers: Layers) -> Floats:
        """The pressures, bar, at which the source function is taken."""

    @abstractmethod
    def solve(self, depth: Depth, source: Source) -> Flux:
        """The flux from each layer's optical depth in absorption, and pi B at the levels."""


class TwoStream(Transfer):
    """The transfer of Kawahara et al. (2022): isothermal layers that transmit 2 E3, nothing from below.

    It treats the light as isotropic again at each boundary, so its answer drifts with the layer count.
    Use it to reproduce the paper, and `NStream` otherwise.
    """

    def levels(self, layers: Layers) -> Floats:
        return layers.pressure

    def solve(self, depth: Depth, source: Source) -> Flux:
        return _two_stream(diffuse_absorption(depth), source)


def _upward(absorbed: Depth, source: Source) -> tuple[Flux, Depth]:
    """The flux at the top, and how far each layer's source exceeds the flux that enters it."""

    def cross(flux: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
        excess = layer[1] - flux
        return flux + layer[0] * excess, excess

    return lax.scan(cross, jnp.zeros_like(source[0]), (absorbed, source), reverse=True)


@jax.custom_jvp
def _two_stream(absorbed: Depth, source: Source) -> Flux:
    return _upward(absorbed, source)[0]


@_two_stream.defjvp
def _two_stream_jvp(primals: tuple[Depth, Source], tangents: tuple[Depth, Source]) -> tuple[Flux, Flux]:
    absorbed, source = primals
    flux, excess = _upward(absorbed, source)
    _, escaping = lax.scan(lambda share, layer: (share * (1 - layer), share), jnp.ones_like(flux), absorbed)
    return flux, jnp.sum(escaping * (excess * tangents[0] + absorbed * tangents[1]), axis=0)


class NStream(Transfer):
    """Intensities at Gauss-Legendre angles in mu, with a source linear in optical depth within a layer.

    The gas below the last layer shines as a black body. The error is of second order in the layers.

    Args:
        angles: How many upward directions.
    """

    angles: int = eqx.field(static=True, default=4)

    def __check_init__(self) -> None:
        check_kind(
            "number of angles", self.angles, Integral, "a count, and then call the result with the atmosphere"
        )
        if self.angles < 1:
            raise EmberlineError(f"NStream needs at least 1 angle, not {self.angles}.")

    def levels(self, layers: Layers) -> Floats:
        return layers.boundaries

    def solve(self, depth: Depth, source: Source) -> Flux:
        return _n_stream(self.angles, depth, source)


def directions(angles: int) -> list[tuple[float, float]]:
    """Each one's cosine, and its share of isotropic light's flux."""
    nodes, weights = np.polynomial.legendre.leggauss(angles)
    return [
        (mu, mu * weight) for mu, weight in zip(((nodes + 1) / 2).tolist(), weights.tolist(), strict=True)
    ]


def sum_before(rows: Depth, *, reverse: bool = False) -> tuple[Flux, Depth]:
    """The sum of all rows, and of those before each. On a CPU a scan is ten times as fast as `cumsum`."""
    return lax.scan(lambda total, row: (total + row, total), jnp.zeros_like(rows[0]), rows, reverse=reverse)


def _weights(angles: int, depth: Depth) -> tuple[Depth, Depth, Flux]:
    """What escapes of the source at each layer's top and base, per optical depth; and of the light below."""
    cosines, shares = zip(*directions(angles), strict=True)
    _, above = sum_before(jnp.pad(depth, ((0, 1), (0, 0))))
    escaping = [jnp.exp(above * (-1 / mu)) for mu in cosines]

    def moment(power: int) -> tuple[Array, Array]:
        """The flux transmission (0), its integral (1) or derivatives, at the layers' tops and bases."""
        terms = [(share * mu**power, each) for share, mu, each in zip(shares, cosines, escaping, strict=True)]
        return sum(k * each[:-1] for k, each in terms), sum(k * each[1:] for k, each in terms)  # type: ignore[return-value]

    # The exact weights are differences that lose digits in a thin layer, where Hermite's rule takes over.
    thin = depth < cosines[0] * (0.5 if depth.dtype == jnp.float32 else 0.03)
    (g0, g1), (h0, h1), (d0, d1), (k0, k1) = moment(0), moment(1), moment(-1), moment(-2)
    per_depth = 1 / jnp.where(thin, 1, depth)
    mean = (h0 - h1) * per_depth
    top = jnp.where(thin, (7 * d0 + 3 * d1 - depth * (k0 - k1 * (2 / 3))) / 20, (g0 - mean) * per_depth)
    base = jnp.where(thin, (3 * d0 + 7 * d1 - depth * (k0 * (2 / 3) - k1)) / 20, (mean - g1) * per_depth)
    return top, base, g1[-1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _n_stream(angles: int, depth: Depth, source: Source) -> Flux:
    top, base, through = _weights(angles, depth)
    return jnp.sum(depth * (top * source[:-1] + base * source[1:]), axis=0) + through * source[-1]


@_n_stream.defjvp
def _n_stream_jvp(
    angles: int, primals: tuple[Depth, Source], tangents: tuple[Depth, Source]
) -> tuple[Flux, Flux]:
    """By parts, the flux is the top source plus each layer's rise in source times its mean transmission."""
    depth, source = primals
    top, base, through = _weights(angles, depth)
    rise = source[1:] - source[:-1]
    _, deeper = sum_before(rise * (top + base), reverse=True)
    by_source = jnp.pad(depth * top, ((0, 1), (0, 0))) + jnp.pad(depth * base, ((1, 0), (0, 0)))
    tangent = jnp.sum(by_source * tangents[1], axis=0) - jnp.sum((rise * base + deeper) * tangents[0], axis=0)
    flux = jnp.sum(by_source * source, axis=0) + through * source[-1]
    return flux, tangent + through * tangents[1][-1]
