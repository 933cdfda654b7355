"""Temperature profiles. Any function from pressure (bar) to temperature (K) can stand in for one."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import checked_gravity
from emberline_core.constants import BAR
from emberline_core.errors import EmberlineError
from emberline_core.precision import as_float, is_concrete

_PIVOT_PRESSURES = (0.1, 1.0, 10.0)  # bar
_REACH = 5.0  # in lengths and in their inverse: the kernel and its spectrum are 4e-6 that far out


class PowerLaw(eqx.Module):
    """T = T0 (P / 1 bar)^alpha."""

    T0: ArrayLike
    alpha: ArrayLike

    def __call__(self, pressure: ArrayLike) -> Array:
        return jnp.exp(jnp.log(pressure) * self.alpha) * self.T0


class Guillot(eqx.Module):
    """An irradiated grey atmosphere in radiative balance: Guillot 2010, A&A 520, A27, equation 29.

    Args:
        T_int: The effective temperature of the heat from within, K.
        T_eq: The equilibrium temperature, K, with the starlight spread over the whole planet.
        kappa_ir: The thermal opacity, cm2/g.
        gamma: The opacity to starlight over the thermal one.
        gravity: cm/s2.
    """

    T_int: ArrayLike
    T_eq: ArrayLike
    kappa_ir: ArrayLike
    gamma: ArrayLike
    gravity: ArrayLike

    def __call__(self, pressure: ArrayLike) -> Array:
        depth, slant = (
            as_float(pressure) * BAR * self.kappa_ir / checked_gravity(self.gravity),
            math.sqrt(3) * as_float(self.gamma),
        )
        heating = 2 / 3 + slant / 3 * jnp.exp(-slant * depth) - jnp.expm1(-slant * depth) / slant
        return (
            0.75 * (as_float(self.T_int) ** 4 * (2 / 3 + depth) + as_float(self.T_eq) ** 4 * heating)
        ) ** 0.25


class GpProfile(eqx.Module):
    """A profile drawn from a Gaussian process in log10 pressure, as in Kawahara et al. (2022, section 6.1).

    Before its bounds, the profile has the mean `T0` and the covariance amplitude^2 exp(-d^2 / 2 length^2),
    with d in dex. Call `sample` inside a NumPyro model to draw one.

    The data fix the temperature near the photosphere and say nothing elsewhere, and NUTS does best when
    each kind is a parameter of its own. So the temperatures at three pivots are sampled directly, and the
    rest is a Fourier series with unit normal coefficients, conditioned on them (Matheron's rule). That is
    the same prior, to 1e-5 of the variance, with about 20 numbers however many layers there are.

    The paper's prior reaches below 0 K. Here the profile bends smoothly into its range: a softplus at each
    end, 2 % of the range wide, which moves a temperature 10 % inside the range by 0.014 % of it.
    """

    T0: ArrayLike
    amplitude: ArrayLike
    length: ArrayLike
    pivots: Float[Array, " pivot"]  # K, before the bounds
    modes: Float[Array, " mode"]
    bounds: tuple[float, float] = eqx.field(static=True)
    period: float = eqx.field(static=True)  # dex

    @staticmethod
    def series(pressure_range: tuple[float, float], length_range: tuple[float, float]) -> tuple[float, int]:
        """The period, and the number of modes, that serve these pressures (bar) and lengths (dex)."""
        ends = np.log10([*pressure_range, *_PIVOT_PRESSURES])
        period = float(np.ptp(ends)) + _REACH * length_range[1]
        return period, 2 * math.ceil(_REACH * period / (2 * math.pi * length_range[0])) + 1

    @classmethod
    def sample(
        cls,
        T0: ArrayLike,
        amplitude: ArrayLike,
        length: ArrayLike,
        *,
        pressure_range: tuple[float, float],
        temperature_range: tuple[float, float],
        length_range: tuple[float, float] | None = None,
    ) -> "GpProfile":
        """Draw the NumPyro sites `T_pivots` and `T_modes`.

        Args:
            T0: The mean, K.
            amplitude: The standard deviation, K.
            length: The correlation length, dex.
            pressure_range: Where the profile will be used, bar.
            temperature_range: The lowest and the highest temperature, K.
            length_range: All that `length` can be, if it is itself sampled.
        """
        import numpyro
        import numpyro.distributions as dist

        if length_range is None and not is_concrete(length):
            raise EmberlineError("The profile's length is sampled, so give GpProfile.sample a length_range.")
        period, count = cls.series(pressure_range, length_range or (float(np.asarray(length)),) * 2)
        covariance = as_float(amplitude) ** 2 * _pivot_correlation(length)
        pivots = numpyro.sample("T_pivots", dist.MultivariateNormal(T0 * jnp.ones(3), covariance))
        modes = numpyro.sample("T_modes", dist.Normal().expand([count]).to_event(1))
        return cls(T0, amplitude, length, as_float(pivots), as_float(modes), temperature_range, period)

    def __call__(self, pressure: ArrayLike) -> Array:
        x, pivots = jnp.log10(pressure), np.log10(_PIVOT_PRESSURES)
        missed = jnp.linalg.solve(_pivot_correlation(self.length), self.pivots - self._unconditioned(pivots))
        free = self._unconditioned(x) + jnp.sum(_correlation(x, self.length) * missed, axis=-1)
        low, high = self.bounds
        width = 0.02 * (high - low)
        inside = jax.nn.softplus((free - low) / width) - jax.nn.softplus((free - high) / width)
        return jnp.clip(low + width * inside, low, high)  # the clip only mends rounding

    def _unconditioned(self, x: ArrayLike) -> Array:
        order = (np.arange(len(self.modes)) + 1) // 2  # the constant, then a sine and a cosine each
        frequency, phase = 2 * math.pi / self.period * order, math.pi / 2 * (np.arange(len(order)) % 2)
        peak = np.where(order, 2, 1) * math.sqrt(2 * math.pi) / self.period * self.length
        deviation = jnp.sqrt(peak) * jnp.exp(-((frequency * self.length) ** 2) / 4)
        waves = jnp.cos(jnp.asarray(x)[..., None] * frequency - phase)
        return jnp.sum(deviation * self.modes * waves, axis=-1) * self.amplitude + self.T0


def _correlation(x: ArrayLike, length: ArrayLike) -> Float[Array, "... pivot"]:
    """Between log10 pressures and the pivots."""
    return jnp.exp(-0.5 * ((jnp.asarray(x)[..., None] - np.log10(_PIVOT_PRESSURES)) / length) ** 2)


def _pivot_correlation(length: ArrayLike) -> Float[Array, "pivot pivot"]:
    return _correlation(np.log10(_PIVOT_PRESSURES), length)
