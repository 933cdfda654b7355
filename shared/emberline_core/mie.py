"""The opacity of spheres of one material, for any log-normal distribution of their sizes."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline_core.errors import EmberlineError
from emberline_core.precision import FULL, ByIdentity, as_float, is_concrete
from emberline_core.product import Product

# A product's rows are log-normal distributions of volume: their medians in um, their step and their width,
# in ln(radius). Even the narrowest sum of them then spans enough rows to be smooth.
RUNG, SPREAD = 0.05, 0.033
RADII = 1e-3 * np.exp(RUNG * np.arange(278))
WIDTHS = 1.05, 3.0


class Mie(ByIdentity):
    """From `Service.mie`. Spheres beyond 1 nm to 1 mm take the limits of small and of large ones.

    Attributes:
        source: Of the optical constants.
        density: The material's, g/cm3.
    """

    source: str = eqx.field(static=True)
    density: float = eqx.field(static=True)
    _wavenumber: tuple[float, ...] = eqx.field(static=True, repr=False)
    _table: Float[Array, "3 radius wavenumber"]  # cm2/g: absorption, scattering, and that times its asymmetry

    @classmethod
    def from_products(cls, source: str, products: Sequence[Product], density: float) -> "Mie":
        wavenumber, absorption, scattering, asymmetry = (
            np.concatenate([each[name] for each in products], axis=-1)
            for name in ("wavenumber", "absorption", "scattering", "asymmetry")
        )
        wavenumber, order = np.unique(wavenumber, return_index=True)
        table = np.array([absorption, scattering, scattering * asymmetry])[..., order] / density
        return cls(source, density, tuple(wavenumber.tolist()), jnp.asarray(table, jnp.float32))

    def opacity(self, wavenumber: ArrayLike, radius: ArrayLike, width: ArrayLike = 2.0) -> tuple[Array, ...]:
        """The extinction in cm2 per gram of condensate, the albedo and the asymmetry: (..., wavenumber).

        Args:
            wavenumber: cm-1, within the grid that was asked for.
            radius: The median by number, um. It may be an array.
            width: The geometric standard deviation, from 1.05 to 3.
        """
        own, wanted = np.log(self._wavenumber), np.log(np.atleast_1d(np.asarray(wavenumber, np.float64)))
        if not np.all((wanted > own[0] - 1e-9) & (wanted < own[-1] + 1e-9)):
            held, asked = (
                f"{1e4 / np.exp(x.max()):.4g} to {1e4 / np.exp(x.min()):.4g} um" for x in (own, wanted)
            )
            raise EmberlineError(
                f"These spheres of {self.source} cover {held}, not {asked}. Ask `Service.mie` for that grid."
            )
        radius, width = as_float(radius), as_float(width)
        if is_concrete(radius) and not np.all(np.asarray(radius) > 0):
            raise EmberlineError(f"The radius is {np.min(radius):g}. Give a positive one, in um.")
        is_valid = (width > WIDTHS[0] - 1e-6) & (width < WIDTHS[1] + 1e-6)
        if is_concrete(is_valid) and not np.all(is_valid):
            raise EmberlineError(
                f"The width of the sizes is {width}. Keep it from {WIDTHS[0]} to {WIDTHS[1]:g}."
            )
        shares = _shares(radius, jnp.where(is_valid, width, jnp.nan)).astype(radius.dtype)

        place = np.interp(wanted, own, np.arange(len(own)))
        below = np.minimum(place.astype(int), len(own) - 2)
        used = slice(below.min(), below.max() + 2)
        sums = jnp.einsum("...r,krw->k...w", shares, self._table[..., used], precision=FULL)
        low, high = sums[..., below - used.start], sums[..., below - used.start + 1]
        absorption, scattering, forward = low + (place - below).astype(low.dtype) * (high - low)
        extinction = absorption + scattering
        return extinction, scattering / (extinction + 1e-15), forward / (scattering + 1e-15)


def _shares(radius: Array, width: Array) -> Float[Array, "... radius"]:
    """Of each row. For a gram, the smallest spheres are all alike, and the largest go as 1 / radius."""
    variance = jnp.log(width)[..., None] ** 2
    median, spread = jnp.log(radius)[..., None] + 3 * variance, jnp.sqrt(variance - SPREAD**2)
    distance, half = (np.log(RADII) - median) / spread, RUNG / spread / 2
    inside = jnp.exp(-(distance**2) / 2) * (half * math.sqrt(2 / math.pi))
    first, last = distance[..., :1] - half, distance[..., -1:] + half
    smaller, larger = ndtr(first), jnp.exp(log_ndtr(-last - spread) + spread * (last - half + spread / 2))
    total = smaller + jnp.sum(inside, axis=-1, keepdims=True) + ndtr(-last)
    ends = np.eye(len(RADII))[[0, -1]]
    return (inside + smaller * ends[0] + larger * ends[1]) / total
