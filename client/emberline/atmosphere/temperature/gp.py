"""A profile drawn from a Gaussian process."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.atmosphere.temperature.base import ProfileChoice
from emberline.parameters.matching import Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, Quantity, declare
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import as_float, is_concrete

_PIVOT_PRESSURES = (0.1, 1.0, 10.0)  # bar
_REACH = 5.0  # in lengths and in their inverse: the kernel and its spectrum are 4e-6 that far out
_BY_LAYER = Quantity("T", "K", "temperature of each layer", "T")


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


class GpChoice(ProfileChoice):
    """A Gaussian process in log pressure (Kawahara et al. 2022), which needs `temperature_range`.

    As the paper prints it, its prior reaches below 0 K. Here a softplus at each end, 2 % of the range wide,
    bends the profile into the range. It is sampled as the temperatures at 0.1, 1 and 10 bar (`T_pivots`) and
    a Fourier series conditioned on them (`T_modes`). That is the paper's prior without its 3 K of white
    noise, in about 20 numbers. Each layer's temperature is reported as `T[layer]`.
    """

    quantities = (
        declare("T0", "K", "mean of the profile's prior", "T_0", POSITIVE, uniform(700, 2200)),
        declare(
            "T_amplitude", "K", "spread of the profile's prior", r"\sigma_T", POSITIVE, uniform(100, 1000)
        ),
        declare("T_length", "dex", "correlation length of the profile", r"\ell_T", POSITIVE, uniform(0.5, 3)),
    )
    sites = (
        Quantity("T_pivots", "K", "temperature at 0.1, 1 and 10 bar, before the bounds", "T"),
        Quantity("T_modes", "", "coefficients of the profile's Fourier series", "a"),
    )

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._range, self._lengths = self.section.temperature_range, self.own[2].reach
        if self._range is None:
            raise EmberlineError(
                'The "gp" temperature profile has no bounds of its own. '
                "Set atmosphere.temperature_range, such as [200, 4000]."
            )
        if self._lengths[0] < 0.1 or self._lengths[1] > 10:
            raise EmberlineError("parameters.T_length must stay from 0.1 to 10 dex. Bound its prior.")

    def sample(self, values: Values) -> dict[str, Any]:
        drawn = GpProfile.sample(
            *(each(values) for each in self.own),
            pressure_range=self.section.pressure_bar,
            temperature_range=self._range,
            length_range=self._lengths,
        )
        return {"T_pivots": drawn.pivots, "T_modes": drawn.modes}

    def profile(self, values: Values) -> GpProfile:
        if "T_modes" not in values:
            raise EmberlineError(
                'The "gp" temperature profile cannot be fixed. Use "power-law" for one spectrum, or in '
                "Python give T_pivots and T_modes as a posterior has them."
            )
        period, _ = GpProfile.series(self.section.pressure_bar, self._lengths)
        t0, amplitude, length = (each(values) for each in self.own)
        return GpProfile(t0, amplitude, length, values["T_pivots"], values["T_modes"], self._range, period)

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        return self.reach(pressure)

    def reach(self, pressure: Floats) -> Floats:
        return np.tile(self._range, (len(pressure), 1))

    def derived(self, values: Values, pressure: Floats) -> dict[Quantity, Any]:
        return {_BY_LAYER: self.profile(values)(pressure)}
