"""One order of one observation: from the atmosphere's flux to the likelihood of its pixels."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.config.schema import Config, Observation
from emberline.fit.scale import Scale
from emberline.fit.windows import Span, band_edges, derived_spans, given_span, rounded_step
from emberline.observation.bands import Bands
from emberline.observation.instrument import (
    RV,
    RV_OFFSET,
    TURBULENCE,
    Instrument,
    gaussian_reach,
    gaussian_width,
)
from emberline.observation.noise import GP_LENGTH, GP_VARIANCE, JITTER, GpNoise, JitterNoise, Noise
from emberline.observation.rotation import Q1, Q2, VSINI, Rotation
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.parameters.quantity import DATA_UNIT, Quantity
from emberline.spectra import Order
from emberline_core.errors import EmberlineError

_STEPS_A_LINE_WIDTH = 1.1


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


class Prediction(NamedTuple):
    """At a segment's pixels, for one set of parameters."""

    model: Any  # with its best scale and continuum, if those are free
    correlated: Any  # the mean of the correlated noise, given the data
    correlated_spread: Any
    white: Any  # the standard deviation of the independent noise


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
        motion: Motion,
        parameters: Parameters,
        *,
        is_first: bool,
    ) -> None:
        self.name = "_".join(filter(None, [observation_name, order.name]))
        self.order, self._observation, self._motion = order, observation, motion
        names = dict.fromkeys([self.name, observation_name, ""])
        suffixes = [f"_{name}" if name else "" for name in names]

        # A prior under the plain name gives every segment an offset from the first one.
        is_named = any(parameters.has("rv_offset" + each) for each in suffixes if each)
        own = suffixes[:-1] if is_first else suffixes
        self._rv_offset = parameters.take(RV_OFFSET, suffixes=own, separate=not is_named)
        self.scale = Scale(observation, order, parameters, is_transit=motion.is_transit)

        def noise(quantity: Quantity) -> Parameter:
            unit = quantity.unit.replace(DATA_UNIT, self.scale.unit) if self.scale.unit else ""
            in_data_unit = replace(quantity, unit=unit) if DATA_UNIT in quantity.unit else quantity
            return parameters.take(in_data_unit, suffixes=suffixes, separate=observation.noise.per_order)

        self._jitter = noise(JITTER)
        self._gp = (noise(GP_VARIANCE), noise(GP_LENGTH)) if observation.noise.model == "gp-rbf" else None

        power = observation.instrument.resolving_power
        if isinstance(power, dict) and order.name not in power:
            raise EmberlineError(
                f"instrument.resolving_power has no value for the order {order.name!r}. Add one."
            )
        self._resolving_power = power[order.name] if isinstance(power, dict) else power
        width = observation.instrument.band_width
        self._edges = None if width is None else band_edges(order, width)

    @property
    def is_normalised(self) -> bool:
        return self.scale.normalised is not None

    def spans(self, line_width: float) -> list[Span]:
        """The grids that resolve lines of this Doppler width (km/s)."""
        motion, section = self._motion, self._observation.grid
        broadening, narrowest, extent = motion.vsini.reach[1], line_width, self._edges
        if power := self._resolving_power:
            broadening += gaussian_reach(power, motion.microturbulence.reach[1])
            narrowest = min(line_width, gaussian_width(power))
        if extent is None:
            extent = np.outer(self.order.wavenumber, [1, 1])
        rv = np.add(motion.rv.reach, self._rv_offset.reach)
        reads = rv[0] - broadening, rv[1] + broadening
        if grid := section.grid():
            return [given_span(extent, reads, grid, whole=not self.order.name)]
        return derived_spans(
            extent, reads, section.velocity_step or rounded_step(narrowest / _STEPS_A_LINE_WIDTH)
        )

    def instrument(self, span: Span) -> Instrument | Bands:
        if self._edges is not None:
            return Bands(span.grid, self._edges[span.pixels])
        assert self._resolving_power
        wavenumber = self.order.wavenumber[span.pixels]
        return Instrument(span.grid, wavenumber, self._resolving_power, self._motion.microturbulence.reach[1])

    def velocity(self, values: Values) -> Any:
        return self._motion.rv(values) + self._rv_offset(values)

    def observe(
        self, flux: Float[Array, " wavenumber"], instrument: Instrument | Bands, values: Values
    ) -> Array:
        motion = self._motion
        if motion.vsini.reach[1] > 0:
            flux = Rotation(instrument.grid, motion.vsini(values), motion.q1(values), motion.q2(values))(flux)
        flux = self.scale.shaped(flux, instrument.grid)
        if isinstance(instrument, Bands):
            return instrument(flux, self.velocity(values))
        return instrument(flux, self.velocity(values), motion.microturbulence(values)).astype(float)

    def noise(self, values: Values) -> Noise:
        if self._gp is None:
            return JitterNoise(self.order.error, self._jitter(values))
        variance, length = self._gp
        white = self._white(values)
        return GpNoise(
            self.order.wavenumber, white, variance(values), length(values), max_length=length.reach[1]
        )

    def _white(self, values: Values) -> Array:
        return jnp.sqrt(self.order.error**2 + jnp.square(self._jitter(values)))

    def _residual(self, model: Array) -> tuple[Array, Array | None]:
        """Data minus model, and the basis of what is left free."""
        data = jnp.asarray(self.order.flux)
        if not self.scale.normalised:
            return data - model, None
        # Any multiple of the model gives the same likelihood; this one keeps the residual small.
        return data - model * data.mean(), self.scale.normalised.basis(model)

    def log_likelihood(self, model: Float[Array, " pixel"], values: Values) -> Array:
        return self.noise(values).log_likelihood(*self._residual(model))

    def predict(self, model: Float[Array, " pixel"], values: Values) -> Prediction:
        noise, (residual, basis) = self.noise(values), self._residual(model)
        if basis is not None:
            residual -= noise.best_fit(residual, basis)
        nothing = jnp.zeros_like(residual)
        mean, spread = noise.predict(residual) if isinstance(noise, GpNoise) else (nothing, nothing)
        return Prediction(self.order.flux - residual, mean, spread, self._white(values))
