"""A cloud of spheres that settle against the mixing of the gas (Ackerman & Marley 2001, ApJ 556, 872)."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.arguments import check_kind, checked
from emberline.atmosphere.atmosphere import Atmosphere, checked_gravity
from emberline.atmosphere.chemistry.condensation import log_saturation
from emberline.atmosphere.clouds import Settled
from emberline.atmosphere.sparse import Sparse, sparse
from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import FRACTION, NOT_NEGATIVE, POSITIVE, Quantity, declare
from emberline_core.constants import ATOMIC_MASS, BAR, BOLTZMANN
from emberline_core.errors import EmberlineError
from emberline_core.mie import WIDTHS, Mie

_DIAMETER, _WELL = 2.827e-8, 59.7  # of H2, for its viscosity: cm, and K
_SOFTNESS, _STEP = 0.2, 0.02  # of the search for a base: in ln(saturation), which is some 8 K; and in ln P


def _declare(name: str, unit: str, meaning: str, symbol: str, *more: Any) -> Quantity:
    return declare(f"NAME_{name}", unit, meaning, rf"{symbol}\,(NAME)", *more)


SETTLING = _declare(
    "settling", "", "settling efficiency of NAME", r"f_\mathrm{sed}", NOT_NEGATIVE, uniform(0, 10)
)
RADIUS = _declare("radius", "um", "median radius of NAME's spheres", "r", (1e-4, 1e3), log_uniform(0.01, 100))
WIDTH = _declare("width", "", "geometric deviation of NAME's radii", r"\sigma", WIDTHS, uniform(*WIDTHS), 2.0)
BASE = _declare(
    "base", "bar", "pressure of NAME's base", r"P_\mathrm{base}", POSITIVE, log_uniform(1e-3, 100)
)
MMR = _declare("mmr", "", "mass fraction of NAME at its base", "X", FRACTION, log_uniform(1e-8, 1e-2))
SHARE = _declare(
    "share",
    "",
    "NAME at its base, over what the elements allow",
    "X/X_0",
    (0.0, 10.0),
    log_uniform(1e-3, 10),
    1.0,
)


class Condensate(Settled):
    """A cloud of spheres, whose mass fraction falls from its base upward as P^settling.

    Args:
        mie: From `Service.mie`.
        mmr: The condensate's mass fraction at the base.
        base: Its pressure, bar.
        settling: f_sed, from 0 up.
        radius: The median of the spheres, um: one value, or one for each layer.
        kzz: In place of `radius`: the eddy diffusion coefficient, cm2/s. The spheres are then of the size
            that falls `settling` times as fast as the gas mixes.
        width: The geometric standard deviation of the radii, from 1.05 to 3.
    """

    mie: Mie
    mmr: ArrayLike
    base: ArrayLike
    settling: ArrayLike
    radius: ArrayLike | None = eqx.field(default=None, kw_only=True)
    kzz: ArrayLike | None = eqx.field(default=None, kw_only=True)
    width: ArrayLike = eqx.field(default=2.0, kw_only=True)

    is_layered = True

    def __check_init__(self) -> None:
        check_kind("mie", self.mie, Mie, "what `Service.mie` returns")
        if (self.radius is None) == (self.kzz is None):
            raise EmberlineError(
                "A condensate needs the size of its spheres. Give `radius` or `kzz`, not both."
            )

    @property
    def scatters(self) -> bool:
        return True

    def _whole(self) -> Array:
        """Its weight on the base, in bar; `colour` is the optical depth of that."""
        return checked("condensate's mass fraction", self.mmr, 0, 1) * self.base / (self.settling + 1.0)

    def radii(self, atmosphere: Atmosphere) -> Float[Array, " layer"]:
        """The median by number in each layer, um."""
        pressure = atmosphere.layers.pressure
        if self.kzz is None:
            return atmosphere._by_layer("radius", self.radius) * np.ones(len(pressure))  # type: ignore[arg-type]
        kzz = atmosphere._by_layer("kzz", checked("kzz", self.kzz, 1e-10, hint="It is in cm2/s."))
        kelvin, gravity = atmosphere.layer_temperature.astype(float), checked_gravity(atmosphere.gravity)
        speed = _fall(pressure, kelvin, atmosphere.weight, gravity, self.mie.density)
        mixing = jnp.log(kzz * gravity * atmosphere.weight / (BOLTZMANN / ATOMIC_MASS * kelvin))

        def with_slope(size: Array) -> tuple[Array, Array]:
            return jax.jvp(speed, (size,), (jnp.ones_like(size),))

        def newton(_: Any, size: Array) -> Array:
            value, slope = with_slope(size)
            return size + jnp.clip((mixing - value) / slope, -5, 5)

        size = lax.custom_root(
            lambda size: speed(size) - mixing,
            jnp.zeros_like(mixing),
            lambda _, start: lax.fori_loop(0, 15, newton, start),
            lambda linear, change: change / linear(jnp.ones_like(change)),
        )
        power, variance = with_slope(size)[1], jnp.log(self.width) ** 2  # their equation 13
        return jnp.exp(size + jnp.log(self.settling + 1e-6) / power - (power + 6) / 2 * variance)

    def sparse_optics(self, atmosphere: Atmosphere, few: Sparse) -> tuple[Array, ...]:
        radii = self.radii(atmosphere).astype(atmosphere.dtype)
        extinction, *shares = self.mie.opacity(few.wavenumber, radii, self.width)
        per_bar = jnp.reshape(BAR / checked_gravity(atmosphere.gravity), (-1, 1))
        return extinction * per_bar.astype(radii.dtype), *shares

    def colour(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        few = sparse(atmosphere.grid)
        return few.spread(self.sparse_optics(atmosphere, few)[0])

    def optics(self, atmosphere: Atmosphere) -> tuple[Array, ...]:
        few = sparse(atmosphere.grid)
        colour, albedo, asymmetry = map(few.spread, self.sparse_optics(atmosphere, few))
        return self._by_layer(atmosphere) * colour, jnp.minimum(albedo, 1), asymmetry


def _fall(
    pressure: Any, kelvin: Array, weight: Array, gravity: Array, density: float
) -> Callable[[Array], Array]:
    """From ln(radius / um) to ln(terminal speed / cm/s).

    That is Stokes's law with Ackerman & Marley's viscosity and slip, joined smoothly to a drag coefficient of
    0.45 for the largest spheres.
    """
    area, energy = math.pi * _DIAMETER**2, BOLTZMANN * kelvin
    momentum = jnp.sqrt(math.pi * weight * (BOLTZMANN / ATOMIC_MASS) * kelvin)  # over the atomic mass
    viscosity = 5 / 16 / 1.22 * (ATOMIC_MASS / area) * momentum * (kelvin / _WELL) ** 0.16
    path = energy / (math.sqrt(2) * area * BAR * pressure) * 1e4  # um
    gas = pressure * BAR * weight / (BOLTZMANN / ATOMIC_MASS * kelvin)
    stokes = jnp.log(2e-8 / 9 * gravity * density / viscosity)
    inertia = jnp.log(0.45e-12 / 54 * gravity * density * gas / viscosity**2)

    def speed(size: Array) -> Array:
        slip = jax.nn.softplus(jnp.log(1.26 * path) - size)
        return stokes + 2 * size + slip - 1.25 * jax.nn.softplus(0.4 * (inertia + 3 * size))

    return speed


def cloud_base(
    name: str, profile: Callable[[Any], Any], pressure_range: tuple[float, float], metallicity: Any
) -> tuple[Array, Array]:
    """The deepest pressure in the range at which the vapour saturates; and from 0 to 1, whether it does.

    Both are continuous in the profile, even as it comes to touch the curve in a second place.
    """
    top, bottom = np.log(pressure_range)
    count = math.ceil((bottom - top) / _STEP)
    pressure = np.exp(bottom - (np.arange(count) + 0.5) * (bottom - top) / count)
    saturation = log_saturation(name, profile(pressure), pressure, metallicity)
    is_record = saturation >= lax.cummax(lax.stop_gradient(saturation))
    most = saturation[lax.cummax(jnp.where(is_record, np.arange(count), 0))]
    formed = jax.nn.sigmoid(jnp.where(jnp.isnan(saturation), jnp.nan, most) / _SOFTNESS)
    return jnp.exp(top + (bottom - top) * jnp.mean(formed)), formed[-1]
