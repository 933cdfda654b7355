"""Clouds and hazes."""

from abc import abstractmethod
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.arguments import checked
from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.sparse import Sparse
from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import ANY, FRACTION, NOT_NEGATIVE, POSITIVE, Quantity, declare
from emberline_core.precision import as_float

_BASE_SHARPNESS = 8.0  # a cloud's base is rounded over about 1/8 in ln P, which keeps gradients smooth
_OPAQUE = 1e6


def _logarithm(pressure: ArrayLike) -> Array:
    return jnp.log(checked("cloud's pressure", pressure, 1e-30))


def _colour(atmosphere: Atmosphere, slope: ArrayLike) -> Float[Array, " wavenumber"]:
    """(wavelength / 1 um)^-slope"""
    return jnp.exp(np.log(atmosphere.grid.wavenumber / 1e4) * as_float(slope)).astype(atmosphere.dtype)


class Particles(Constituent):
    """What a clear patch of sky lacks.

    A config's parameter KIND_ARGUMENT is that argument. A fit always takes `_quantities`, and takes
    `_optional` too if the config has the first of those.
    """

    _quantities: ClassVar[tuple[Quantity, ...]] = ()
    _optional: ClassVar[tuple[Quantity, ...]] = ()


class Sharp(Particles):
    """Particles that change too fast with height to be interpolated between `Levels`.

    Their optical depth is a profile times a colour, and a quadrature puts `extra_nodes` round its `focus`.
    """

    extra_nodes: ClassVar[int]
    is_layered: ClassVar[bool] = False  # whether its colour has a row for each layer

    @abstractmethod
    def above(self, log_pressure: Array) -> Array:
        """The optical depth at 1 um above each ln(P / bar)."""

    @abstractmethod
    def focus(self) -> tuple[Array, float]:
        """The middle and the half-width, in ln(P / bar), of where the profile is steep and can be seen."""

    def colour(self, atmosphere: Atmosphere) -> Array:
        """The optical depth at each wavenumber, over that at 1 um."""
        return jnp.ones(1, atmosphere.dtype)

    def _by_layer(self, atmosphere: Atmosphere) -> Float[Array, "layer 1"]:
        """The first layer takes all that lies higher."""
        depth = jnp.diff(self.above(jnp.log(atmosphere.layers.boundaries[1:])), prepend=0)
        return jnp.maximum(depth, 0).astype(atmosphere.dtype)[:, None]

    def optical_depth(self, atmosphere: Atmosphere) -> Array:
        return self._by_layer(atmosphere) * self.colour(atmosphere)

    def sparse_optics(self, atmosphere: Atmosphere, few: Sparse) -> tuple[Array, ...]:
        """With its `colour` for the depth."""
        shares = map(as_float, self.scattering() or (0.0, 0.0))
        return tuple(few.pick(each)[None] for each in (self.colour(atmosphere), *shares))


def _slope(kind: str, default: float) -> Quantity:
    meaning = f"power by which the {kind}'s depth falls with wavelength"
    return declare(f"{kind}_slope", "", meaning, rf"s_\mathrm{{{kind}}}", ANY, uniform(0, 6), default)


def _scattering(kind: str) -> tuple[Quantity, ...]:
    own, cosine = rf"_\mathrm{{{kind}}}", f"mean cosine of the {kind}'s scattering angle"
    return (
        declare(
            f"{kind}_albedo",
            "",
            f"scattered share of the {kind}'s depth",
            rf"\omega{own}",
            FRACTION,
            uniform(0, 1),
            0.0,
        ),
        declare(f"{kind}_asymmetry", "", cosine, f"g{own}", (-1.0, 1.0), uniform(0, 0.9), 0.0),
    )


class _Scatterer(Particles):
    albedo: ArrayLike | None = eqx.field(default=None, kw_only=True)
    asymmetry: ArrayLike = eqx.field(default=0.0, kw_only=True)

    def scattering(self) -> tuple[ArrayLike, ArrayLike] | None:
        if self.albedo is None:
            return None
        return checked("albedo", self.albedo, 0, 1), checked("asymmetry", self.asymmetry, -1, 1)


class GreyDeck(Sharp):
    """A cloud that absorbs all colours alike, with the optical depth (P / pressure)^steepness above P.

    Args:
        pressure: Where that depth is 1, bar.
        steepness: With 4, the depth goes from 0.1 to 10 in half a decade of pressure.
    """

    pressure: ArrayLike
    steepness: float = eqx.field(static=True, default=4.0)

    extra_nodes = 14
    _quantities = (
        declare(
            "deck_pressure",
            "bar",
            "pressure of the deck's top",
            r"P_\mathrm{deck}",
            POSITIVE,
            log_uniform(1e-4, 100),
        ),
    )

    def above(self, log_pressure: Array) -> Array:
        height = log_pressure - _logarithm(self.pressure)
        return jnp.exp(jnp.minimum(self.steepness * height, np.log(_OPAQUE)))

    def focus(self) -> tuple[Array, float]:
        return _logarithm(self.pressure), 5 / max(self.steepness, 1)


class Haze(_Scatterer):
    """Small particles mixed through the gas, with the opacity `opacity` (wavelength / 1 um)^-slope.

    Args:
        opacity: cm2 per gram of gas, at 1 um.
        slope: 4 is Rayleigh's law, and 0 is grey.
        albedo: The share of the extinction that is scattering. Default: none is.
        asymmetry: The mean cosine of the scattering angle.
    """

    opacity: ArrayLike
    slope: ArrayLike = 4.0

    _quantities = (
        declare(
            "haze_opacity",
            "cm2/g",
            "haze's opacity at 1 um, by mass of gas",
            r"\kappa_\mathrm{haze}",
            NOT_NEGATIVE,
            log_uniform(1e-6, 100),
        ),
        _slope("haze", 4.0),
    )
    _optional = _scattering("haze")

    def optical_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        depth = checked("haze's opacity", self.opacity, 0) * atmosphere.column_mass
        return depth.astype(atmosphere.dtype)[:, None] * _colour(atmosphere, self.slope)


class Settled(Sharp):
    """Particles whose mass fraction goes as P^settling down to a base."""

    base: eqx.AbstractVar[ArrayLike]
    settling: eqx.AbstractVar[ArrayLike]

    extra_nodes = 24

    @abstractmethod
    def _whole(self) -> Array:
        """What `above` comes to."""

    def above(self, log_pressure: Array) -> Array:
        power = checked("cloud's settling", self.settling, 0) + 1
        height = jax.nn.softplus(_BASE_SHARPNESS * (_logarithm(self.base) - log_pressure)) / _BASE_SHARPNESS
        return self._whole() * jnp.exp(-power * height)

    def focus(self) -> tuple[Array, float]:
        return _logarithm(self.base) - 0.25, 0.7


class Cloud(_Scatterer, Settled):
    """A cloud that thins upward from its base, with a mass fraction proportional to P^settling.

    That is the profile of Ackerman & Marley (2001, ApJ 556, 872) for a mixing length of one scale height.

    Args:
        base: Its pressure, bar. There is no cloud below.
        depth: The whole cloud's optical depth at 1 um.
        settling: f_sed, from 0 up.
        slope: The depth goes as wavelength^-slope.
        albedo: The share of the extinction that is scattering. Default: none is.
        asymmetry: The mean cosine of the scattering angle.
    """

    base: ArrayLike
    depth: ArrayLike
    settling: ArrayLike
    slope: ArrayLike = 0.0

    _quantities = (
        declare(
            "cloud_base",
            "bar",
            "pressure of the cloud's base",
            r"P_\mathrm{base}",
            POSITIVE,
            log_uniform(1e-3, 100),
        ),
        declare(
            "cloud_depth",
            "",
            "cloud's optical depth at 1 um",
            r"\tau_\mathrm{cloud}",
            NOT_NEGATIVE,
            log_uniform(0.01, 100),
        ),
        declare(
            "cloud_settling",
            "",
            "cloud's settling efficiency",
            r"f_\mathrm{sed}",
            NOT_NEGATIVE,
            uniform(0, 10),
        ),
        _slope("cloud", 0.0),
    )
    _optional = _scattering("cloud")

    def _whole(self) -> Array:
        return checked("cloud's depth", self.depth, 0)

    def colour(self, atmosphere: Atmosphere) -> Array:
        return _colour(atmosphere, self.slope)
