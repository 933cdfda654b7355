"""One order of one observation: from the atmosphere's flux to the likelihood of its pixels."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.config.schema import Config, Observation
from emberline.fit.windows import Span, band_edges, derived_spans, given_span, rounded_step
from emberline.observation.bands import Bands
from emberline.observation.flux_scale import AbsoluteFlux, NormalisedFlux
from emberline.observation.instrument import Instrument, gaussian_reach, gaussian_width
from emberline.observation.noise import GpNoise, JitterNoise, Noise
from emberline.observation.rotation import Rotation
from emberline.parameters.matching import ANY, FRACTION, NOT_NEGATIVE, POSITIVE, Parameter, Parameters, Values
from emberline.spectra import Order
from emberline_core.errors import EmberlineError

VELOCITY = (-3000.0, 3000.0)  # km/s; the Doppler shift here is not relativistic

_STEPS_A_LINE_WIDTH = 1.1
_DEPTH_UNITS = {"depth": 1.0, "depth-percent": 1e2, "depth-ppm": 1e6}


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
        default, still = None if is_resolved else 0.0, Parameter("", 0.0, ANY)
        rv = parameters.take("rv", VELOCITY, default)
        turbulence = parameters.take("microturbulence", (0.0, VELOCITY[1]), 0.0)
        if config.atmosphere.transfer == "transit":
            return cls(rv, still, still, still, turbulence, is_transit=True)
        vsini = parameters.take("vsini", (0.0, VELOCITY[1]), default)
        return cls(
            rv, vsini, parameters.take("q1", FRACTION, 0.0), parameters.take("q2", FRACTION, 0.0), turbulence
        )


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
        quantity: What they measure.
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
        self._rv_offset = parameters.take("rv_offset", VELOCITY, 0.0, suffixes=own, separate=not is_named)

        def noise(name: str, domain: tuple[float, float], default: float | None = None) -> Parameter:
            return parameters.take(
                name, domain, default, suffixes=suffixes, separate=observation.noise.per_order
            )

        self._jitter = noise("jitter", NOT_NEGATIVE, 0.0)
        self._gp = None
        if observation.noise.model == "gp-rbf":
            self._gp = noise("gp_variance", NOT_NEGATIVE), noise("gp_length", POSITIVE)

        flux, power = observation.flux, observation.instrument.resolving_power
        if isinstance(power, dict) and order.name not in power:
            raise EmberlineError(
                f"instrument.resolving_power has no value for the order {order.name!r}. Add one."
            )
        self._resolving_power = power[order.name] if isinstance(power, dict) else power
        self.quantity = flux.scale.replace("-", ", ") if flux.scale in _DEPTH_UNITS else "flux"
        width = observation.instrument.band_width
        self._edges = None if width is None else band_edges(order, width)
        self._scale: AbsoluteFlux | NormalisedFlux | float
        if flux.scale == "absolute":
            self._scale = AbsoluteFlux(flux.unit_flux, flux.at_wavelength_um, flux.distance_pc)  # type: ignore[arg-type]
        elif flux.scale in _DEPTH_UNITS:
            self._scale = _DEPTH_UNITS[flux.scale]
        elif len(order.flux) <= flux.continuum_degree + 1:
            raise EmberlineError(
                f"The order {self.name} has {len(order.flux)} pixels, too few for its free continuum. "
                "Leave it out with data.orders, or widen data.range."
            )
        else:
            self._scale = NormalisedFlux(order.wavenumber, flux.continuum_degree)

    @property
    def is_normalised(self) -> bool:
        return isinstance(self._scale, NormalisedFlux)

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
        if isinstance(instrument, Bands):
            return instrument(flux, self.velocity(values))
        return instrument(flux, self.velocity(values), motion.microturbulence(values)).astype(float)

    def scaled(self, flux: Float[Array, " pixel"], radius: Any) -> Float[Array, " pixel"]:
        """In the data's units if those are known, and otherwise with a mean of 1."""
        if isinstance(self._scale, NormalisedFlux):
            return self._scale(1 - flux if self._motion.is_transit else flux)
        return self._scale(flux, radius) if isinstance(self._scale, AbsoluteFlux) else self._scale * flux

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
        if not isinstance(self._scale, NormalisedFlux):
            return data - model, None
        # Any multiple of the model gives the same likelihood; this one keeps the residual small.
        return data - model * data.mean(), self._scale.basis(model)

    def log_likelihood(self, model: Float[Array, " pixel"], values: Values) -> Array:
        return self.noise(values).log_likelihood(*self._residual(model))

    def predict(self, model: Float[Array, " pixel"], values: Values) -> Prediction:
        noise, (residual, basis) = self.noise(values), self._residual(model)
        if basis is not None:
            residual -= noise.best_fit(residual, basis)
        nothing = jnp.zeros_like(residual)
        mean, spread = noise.predict(residual) if isinstance(noise, GpNoise) else (nothing, nothing)
        return Prediction(self.order.flux - residual, mean, spread, self._white(values))
