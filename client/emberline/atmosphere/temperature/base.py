"""What a fit needs of a temperature profile that a config names."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from emberline.atmosphere.choices import PROFILES, chosen
from emberline.atmosphere.gravity import Gravity
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import POSITIVE, Quantity, declare
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

T0 = declare("T0", "K", "temperature at 1 bar", "T_0", POSITIVE, uniform(700, 2200))

KNOTS, TABLE = "temperature_knots_bar", "temperature_table"


class ProfileChoice(ABC):
    """A subclass's docstring is its entry in the manual.

    Attributes:
        quantities: Its parameters. One whose name ends in KNOT stands for one at each knot.
        sites: What `sample` draws beyond those.
        key: The key of [atmosphere] that it needs, if any.
        citation: What the report asks the user to cite.
        section: The config's [atmosphere] table.
        own: The fit's parameter for each of `quantities`.
    """

    quantities: ClassVar[tuple[Quantity, ...]] = ()
    sites: ClassVar[tuple[Quantity, ...]] = ()
    key: ClassVar[str] = ""
    citation: ClassVar[str] = ""

    def __init__(self, parameters: Parameters, section: Any, gravity: Gravity) -> None:
        for key in (KNOTS, TABLE):
            if (key == self.key) != (getattr(section, key) is not None):
                names = [name for name in PROFILES if chosen(PROFILES, name).key == key]
                raise EmberlineError(
                    f"atmosphere.temperature = {' or '.join(map(repr, names))} and {key} go together. "
                    "Give both or neither."
                )
        self.section, self.gravity = section, gravity
        self.knots: tuple[float, ...] = section.temperature_knots_bar or ()
        self.own = [parameters.take(each) for quantity in self.quantities for each in quantity.at(self.knots)]

    @abstractmethod
    def profile(self, values: Values) -> Callable[[Any], Any]:
        """The function from pressure to temperature."""

    @abstractmethod
    def bounds(self, ends: Floats, pressure: Floats) -> Floats:
        """(pressure, 2) bounds on the temperature while `own` keep to these finite (parameter, 2) ends."""

    def reach(self, pressure: Floats) -> Floats:
        """(pressure, 2) lowest and highest temperatures: 0 and infinity where the priors set no bound."""
        ends, unbounded = (
            np.array([each.support for each in self.own]),
            np.tile([0, math.inf], (len(pressure), 1)),
        )
        if not np.isfinite(ends).all():
            return unbounded
        with np.errstate(all="ignore"):
            bounds = self.bounds(ends, pressure)
        return np.where(np.isnan(bounds), unbounded, np.maximum(bounds, 0))

    def sample(self, values: Values) -> dict[str, Any]:
        """Draw any NumPyro sites that the profile has beyond its parameters."""
        return {}

    def derived(self, values: Values, pressure: Floats) -> dict[Quantity, Any]:
        return {}


def product_bounds(first: Floats, second: Floats) -> Floats:
    """The (..., 2) ends of the product of two numbers that keep to these (..., 2) ends."""
    corners = first[..., None] * second[..., None, :]
    return np.stack([corners.min(axis=(-2, -1)), corners.max(axis=(-2, -1))], axis=-1)
