"""How a fit divides its atmosphere in pressure, and the transfer that goes with that."""

import math
from typing import Any

from emberline.atmosphere.atmosphere import LEEWAY
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.levels import PER_DEX, Levels
from emberline.config.schema import Config
from emberline.fit.starlight import ORBIT
from emberline.parameters.quantity import LOG
from emberline.transfer.emission import NStream, Transfer, TwoStream
from emberline.transfer.quadrature import REFLECTING_STREAMS, STREAMS, Quadrature
from emberline.transfer.scattering import Scattering
from emberline.transfer.transit import Transit
from emberline_core.grid import Floats

KINKED_PER_DEX = 10
COARSE_PER_DEX = 3
_THIN = 1e-4  # bar; so little light comes from higher up that a kink there needs no more levels


class Vertical:
    """`Levels`, unless the config asks for layers or for the two-stream transfer.

    Args:
        config: The fit's.
        refinement: Multiplies the levels or the layers, but not those of two-stream, which does not converge.
            It adds streams too, so scattering is then always on levels: layers have only two.

    Attributes:
        layers: What the atmosphere is built on, and whose `pressure` the tables must hold.
    """

    def __init__(self, config: Config, refinement: int = 1) -> None:
        self._section = section = config.atmosphere
        self.layers: Layers
        reflects = any(each.removeprefix(LOG) == ORBIT.name for each in config.parameters)
        streams = section.streams or (REFLECTING_STREAMS if reflects else STREAMS)
        self._streams = streams + 2 * (refinement - 1)
        is_finer_scattering = refinement > 1 and section.transfer == "scattering"
        if section.transfer == "two-stream":
            self.layers = Layers(section.pressure_bar, section.layers, section.layer_pressure)
        elif {"layers", "layer_pressure"} & section.model_fields_set and not is_finer_scattering:
            self.layers = Layers(section.pressure_bar, refinement * section.layers, section.layer_pressure)
        else:
            per_dex = section.levels_per_dex or (KINKED_PER_DEX if _has_kinks(config) else PER_DEX)
            self.layers = Levels(section.pressure_bar, refinement * per_dex)

    def coarse(self, refinements: int) -> Layers:
        """For a model that is anchored to the one on `layers`."""
        levels = Levels(self._section.pressure_bar, COARSE_PER_DEX + refinements)
        return levels if levels.count < self.layers.count else self.layers

    def emission(self, layers: Layers) -> Quadrature | Transfer:
        section = self._section
        if isinstance(layers, Levels):
            return Quadrature(self._streams)
        if section.transfer == "two-stream":
            return TwoStream()
        return Scattering(section.angles) if section.transfer == "scattering" else NStream(section.angles)

    def transit(self, radius: Any, star_radius: Any) -> Transit:
        return Transit(radius, star_radius, self._section.reference_pressure_bar)


def widened(reach: Floats, layers: Layers) -> Floats:
    """From the profile's (pressure, 2) reach, that of the temperatures at which opacities are taken."""
    return reach * [math.exp(-LEEWAY), math.exp(LEEWAY)] if isinstance(layers, Levels) else reach


def _has_kinks(config: Config) -> bool:
    """Whether the slope of the temperature or of a mixing ratio can jump inside the range."""
    section = config.atmosphere
    knots = [knot for each in config.absorbers.values() for knot in each.knots_bar or ()]
    if section.temperature == "spline" and (own := section.temperature_knots_bar):
        knots += own[0], own[-1]
    low, high = section.pressure_bar
    is_inside = any(1.001 * max(low, _THIN) < knot < 0.999 * high for knot in knots)
    is_reacting = section.chemistry == "equilibrium"  # gases rain out or freeze in at some pressure
    return is_inside or is_reacting or section.temperature in ("table", "madhusudhan-seager")
