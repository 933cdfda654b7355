"""Profiles through temperatures at given pressures: fitted ones, or those of a file."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from emberline.atmosphere.spline import Spline, spline_reach
from emberline.atmosphere.temperature.base import KNOTS, TABLE, ProfileChoice
from emberline.parameters.matching import Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline.spectra.profile_table import read_profile
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats


class SplineChoice(ProfileChoice):
    """ln T is a natural cubic spline in ln P through `temperature_knots_bar`, and constant beyond them."""

    quantities = (
        declare("T_KNOT", "K", "temperature at PRESSURE", "T_{KNOT}", POSITIVE, uniform(300, 3000)),
    )
    key = KNOTS

    def profile(self, values: Values) -> Spline:
        return Spline(self.knots, jnp.array([each(values) for each in self.own]))

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        return spline_reach(self.knots, ends, pressure)


class TableChoice(ProfileChoice):
    """The text file `temperature_table`, with the columns pressure (bar) and temperature (K).

    It must cover `pressure_bar`, and power laws join its rows.
    """

    key = TABLE

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        path, (low, high) = self.section.temperature_table, self.section.pressure_bar
        pressure, temperature = read_profile(path)
        if pressure[0] > low * 1.001 or pressure[-1] < high * 0.999:
            raise EmberlineError(
                f"{path} covers {pressure[0]:g} to {pressure[-1]:g} bar, and the layers "
                f"{low:g} to {high:g} bar. Extend it, or narrow atmosphere.pressure_bar."
            )
        self._profile = Spline(pressure, temperature, cubic=False)

    def profile(self, values: Values) -> Spline:
        return self._profile

    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        return np.outer(self._profile(pressure), [1, 1])
