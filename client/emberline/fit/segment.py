"""One order of one observation: its data, and the parameters that are its own."""

from dataclasses import replace
from typing import NamedTuple

from emberline.config.schema import Config, Observation
from emberline.fit.scale import Scale
from emberline.fit.windows import band_edges
from emberline.observation.instrument import (
    RV,
    RV_OFFSET,
    TURBULENCE,
)
from emberline.observation.noise import GP_LENGTH, GP_VARIANCE, JITTER
from emberline.observation.rotation import Q1, Q2, VSINI
from emberline.parameters.matching import Parameter, Parameters
from emberline.parameters.quantity import DATA_UNIT, Quantity
from emberline.spectra import Order
from emberline_core.errors import EmberlineError


class Motion(NamedTuple):
    """What moves and broadens every order alike."""

    rv: Parameter
    vsini: Parameter
    q1: Parameter
    q2: Parameter
    microturbulence: Parameter
    is_transit: bool = False

    @classmethod
    def take(cls, parameters: Parameters, config: Config) -> "Motion":
        """Bands alone need no velocities, and a transit has no rotating disc."""
        is_resolved = any(each.instrument.resolving_power for each in config.each_observation().values())
        rv, vsini = (each if is_resolved else replace(each, default=0.0) for each in (RV, VSINI))
        shift, turbulence = parameters.take(rv), parameters.take(TURBULENCE)
        if config.atmosphere.transfer == "transit":
            still = Parameter("", 0.0, VSINI)
            return cls(shift, still, still, still, turbulence, is_transit=True)
        return cls(shift, parameters.take(vsini), parameters.take(Q1), parameters.take(Q2), turbulence)


class Segment:
    """An order with its own instrument, flux scale and noise.

    Attributes:
        name: The observation's and the order's names joined; "" when the fit has just one of each.
        order: The data.
        scale: The way to their unit.
    """

    def __init__(
        self,
        observation_name: str,
        observation: Observation,
        order: Order,
        pivot: float,
        motion: Motion,
        parameters: Parameters,
        *,
        is_first: bool,
    ) -> None:
        self.name = "_".join(filter(None, [observation_name, order.name]))
        self.order, self._observation = order, observation
        names = dict.fromkeys([self.name, observation_name, ""])
        suffixes = [f"_{name}" if name else "" for name in names]

        # A prior under the plain name gives every segment an offset from the first one.
        is_named = any(parameters.has("rv_offset" + each) for each in suffixes if each)
        own = suffixes[:-1] if is_first else suffixes
        self.rv_offset = parameters.take(RV_OFFSET, suffixes=own, separate=not is_named)
        self.scale = Scale(observation, order, pivot, parameters, is_transit=motion.is_transit)

        def noise(quantity: Quantity) -> Parameter:
            unit = quantity.unit.replace(DATA_UNIT, self.scale.unit) if self.scale.unit else ""
            in_data_unit = replace(quantity, unit=unit) if DATA_UNIT in quantity.unit else quantity
            return parameters.take(in_data_unit, suffixes=suffixes, separate=observation.noise.per_order)

        self._jitter = noise(JITTER)
        self._gp = (noise(GP_VARIANCE), noise(GP_LENGTH)) if observation.noise.model != "jitter" else None

        power = observation.instrument.resolving_power
        if isinstance(power, dict) and order.name not in power:
            raise EmberlineError(
                f"instrument.resolving_power has no value for the order {order.name!r}. Add one."
            )
        self.resolving_power = power[order.name] if isinstance(power, dict) else power
        width = observation.instrument.band_width
        self.edges = None if width is None else band_edges(order, width)
