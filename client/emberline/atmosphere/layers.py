"""The pressure layers of an atmosphere."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import numpy as np

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, check_range


class Layers(eqx.Module):
    """Layers evenly spaced in log pressure, from the top down.

    Args:
        pressure_range: The lowest and the highest pressure, bar.
        count: How many layers.
        layer_pressure: With "middle", the range gives the outer boundaries and a layer's pressure is the
            geometric mean of its own. With "bottom", as in Kawahara et al. (2022), the range gives the
            first and the last layer's pressure, which is that of its lower boundary.
    """

    pressure_range: tuple[float, float] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    layer_pressure: Literal["middle", "bottom"] = eqx.field(static=True)

    def __init__(
        self,
        pressure_range: tuple[float, float],
        count: int,
        layer_pressure: Literal["middle", "bottom"] = "middle",
    ) -> None:
        if layer_pressure not in ("middle", "bottom"):
            raise EmberlineError(f'layer_pressure is {layer_pressure!r}. Use "middle" or "bottom".')
        fewest = 2 if layer_pressure == "bottom" else 1
        if count < fewest or count != int(count):
            raise EmberlineError(f"The layer count is {count}. Give a whole number, at least {fewest}.")
        self.pressure_range = check_range(pressure_range, "pressure range")
        self.count, self.layer_pressure = int(count), layer_pressure

    @property
    def boundaries(self) -> Floats:
        """The pressures between and around the layers, bar."""
        if self.layer_pressure == "middle":
            return np.geomspace(*self.pressure_range, self.count + 1)
        below = np.geomspace(*self.pressure_range, self.count)
        return np.r_[below[0] ** 2 / below[1], below]

    @property
    def pressure(self) -> Floats:
        """The pressure at which each layer's opacity is taken, bar."""
        edges = self.boundaries
        return np.sqrt(edges[:-1] * edges[1:]) if self.layer_pressure == "middle" else edges[1:]

    @property
    def thickness(self) -> Floats:
        """The weight of each layer's gas, as a pressure difference in bar."""
        return np.diff(self.boundaries)

    def sample(self, profile: Callable[[Any], Any], leeway: float = 1.0) -> Any:
        """Each layer's value of a function of pressure. `leeway` is for `Levels`."""
        return profile(self.pressure)
