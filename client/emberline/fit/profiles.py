"""The temperature profiles that a config can name, each with the temperatures that its priors reach."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from emberline.atmosphere.spline import Spline, spline_reach
from emberline.atmosphere.temperature import GpProfile, Guillot, PowerLaw
from emberline.config.schema import AtmosphereSection
from emberline.fit.gravity import Gravity
from emberline.parameters.matching import ANY, POSITIVE, Parameter, Parameters, Values
from emberline.spectra.profile_table import read_profile
from emberline_core.constants import BAR
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats


class ProfileChoice(ABC):
    def sample(self, values: Values) -> dict[str, Any]:
        """Draw any NumPyro sites that the profile has beyond its parameters."""
        return {}

    @abstractmethod
    def profile(self, values: Values) -> Callable[[Any], Any]: ...

    @abstractmethod
    def reach(self, pressure: Floats) -> Floats:
        """(pressure, 2) lowest and highest temperatures: 0 and infinity where the priors set no bound."""

    @abstractmethod
    def typical(self, pressure: float) -> float:
        """A temperature in the middle of the priors."""


def _middle(*parameters: Parameter) -> list[float]:
    return [float(np.mean(each.reach)) for each in parameters]


def _unbounded(pressure: Floats) -> Floats:
    return np.tile([0, math.inf], (len(pressure), 1))


class PowerLawChoice(ProfileChoice):
    def __init__(self, parameters: Parameters, section: AtmosphereSection, gravity: Gravity) -> None:
        self._t0, self._alpha = parameters.take("T0", POSITIVE), parameters.take("alpha", ANY)

    def profile(self, values: Values) -> PowerLaw:
        return PowerLaw(self._t0(values), self._alpha(values))

    def reach(self, pressure: Floats) -> Floats:
        if not np.isfinite([*self._t0.support, *self._alpha.support]).all():
            return _unbounded(pressure)
        with np.errstate(over="ignore"):
            corners = [
                t0 * pressure**alpha for t0, alpha in itertools.product(self._t0.support, self._alpha.support)
            ]
        return np.stack([np.min(corners, axis=0), np.max(corners, axis=0)], axis=1)

    def typical(self, pressure: float) -> float:
        return float(np.mean(self._t0.reach) * pressure ** np.mean(self._alpha.reach))


class GpChoice(ProfileChoice):
    def __init__(self, parameters: Parameters, section: AtmosphereSection, gravity: Gravity) -> None:
        if section.temperature_range is None:
            raise EmberlineError(
                'The "gp" temperature profile has no bounds of its own. '
                "Set atmosphere.temperature_range, such as [200, 4000]."
            )
        self._bounds, self._pressure_range = section.temperature_range, section.pressure_bar
        self._t0 = parameters.take("T0", POSITIVE)
        self._amplitude = parameters.take("T_amplitude", POSITIVE)
        self._length = parameters.take("T_length", POSITIVE)
        if self._length.reach[0] < 0.1 or self._length.reach[1] > 10:
            raise EmberlineError("parameters.T_length must stay from 0.1 to 10 dex. Bound its prior.")

    def sample(self, values: Values) -> dict[str, Any]:
        drawn = GpProfile.sample(
            *(each(values) for each in (self._t0, self._amplitude, self._length)),
            pressure_range=self._pressure_range,
            temperature_range=self._bounds,
            length_range=self._length.reach,
        )
        return {"T_pivots": drawn.pivots, "T_modes": drawn.modes}

    def profile(self, values: Values) -> GpProfile:
        if "T_modes" not in values:
            raise EmberlineError(
                'The "gp" temperature profile cannot be fixed. Use "power-law" for one spectrum.'
            )
        period, _ = GpProfile.series(self._pressure_range, self._length.reach)
        t0, amplitude, length = self._t0(values), self._amplitude(values), self._length(values)
        return GpProfile(t0, amplitude, length, values["T_pivots"], values["T_modes"], self._bounds, period)

    def reach(self, pressure: Floats) -> Floats:
        return np.tile(self._bounds, (len(pressure), 1))

    def typical(self, pressure: float) -> float:
        return float(np.clip(np.mean(self._t0.reach) * pressure**0.1, *self._bounds))


class GuillotChoice(ProfileChoice):
    def __init__(self, parameters: Parameters, section: AtmosphereSection, gravity: Gravity) -> None:
        self._own = [parameters.take(name, POSITIVE) for name in ("T_int", "T_eq", "kappa_ir", "gamma")]
        self._gravity = gravity

    def profile(self, values: Values) -> Guillot:
        t_int, t_eq, kappa, gamma = (each(values) for each in self._own)
        return Guillot(t_int, t_eq, kappa, gamma, self._gravity(values))

    def reach(self, pressure: Floats) -> Floats:
        """The profile is monotonic in neither gamma nor depth, so each of its terms is bounded alone."""
        t_int, t_eq, kappa, gamma = ends = np.array([each.support for each in self._own])
        if not np.isfinite(ends).all() or gamma[0] <= 0:
            return _unbounded(pressure)
        depth, slant = pressure[:, None] * BAR * kappa / self._gravity.reach[::-1], math.sqrt(3) * gamma
        direct, deep = (
            slant / 3 * np.exp(-slant * depth)[:, ::-1],
            -np.expm1(-slant[::-1] * depth) / slant[::-1],
        )
        return (0.75 * (t_int**4 * (2 / 3 + depth) + t_eq**4 * (2 / 3 + direct + deep))) ** 0.25

    def typical(self, pressure: float) -> float:
        return _middle(self._own[1])[0] + _middle(self._own[0])[0] / 2


class SplineChoice(ProfileChoice):
    def __init__(self, parameters: Parameters, section: AtmosphereSection, gravity: Gravity) -> None:
        self._knots = section.temperature_knots_bar or ()
        self._own = [parameters.take(f"T_{knot + 1}", POSITIVE) for knot in range(len(self._knots))]

    def profile(self, values: Values) -> Spline:
        return Spline(self._knots, jnp.array([each(values) for each in self._own]))

    def reach(self, pressure: Floats) -> Floats:
        ends = np.array([each.support for each in self._own])
        is_bounded = np.isfinite(ends).all() and ends.min() > 0
        return spline_reach(self._knots, ends, pressure) if is_bounded else _unbounded(pressure)

    def typical(self, pressure: float) -> float:
        return float(np.interp(np.log(pressure), np.log(self._knots), _middle(*self._own)))


class TableChoice(ProfileChoice):
    def __init__(self, parameters: Parameters, section: AtmosphereSection, gravity: Gravity) -> None:
        assert section.temperature_table
        (low, high), (pressure, temperature) = section.pressure_bar, read_profile(section.temperature_table)
        if pressure[0] > low * 1.001 or pressure[-1] < high * 0.999:
            raise EmberlineError(
                f"{section.temperature_table} covers {pressure[0]:g} to {pressure[-1]:g} bar, and the layers "
                f"{low:g} to {high:g} bar. Extend it, or narrow atmosphere.pressure_bar."
            )
        self._profile = Spline(pressure, temperature, cubic=False)

    def profile(self, values: Values) -> Spline:
        return self._profile

    def reach(self, pressure: Floats) -> Floats:
        return np.outer(self._profile(pressure), [1, 1])

    def typical(self, pressure: float) -> float:
        return float(self._profile(pressure))


PROFILES: dict[str, Callable[[Parameters, AtmosphereSection, Gravity], ProfileChoice]] = {
    "power-law": PowerLawChoice,
    "gp": GpChoice,
    "guillot": GuillotChoice,
    "spline": SplineChoice,
    "table": TableChoice,
}
