"""A config, made ready to evaluate: its data read, its opacities fetched, and its NumPyro model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from emberline.config.schema import Config
from emberline.fit.column import Column, Opacities
from emberline.fit.segment import Motion, Segment
from emberline.fit.windows import Span
from emberline.observation.bands import Bands
from emberline.observation.instrument import Instrument
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.quantity import Quantity
from emberline.service.connection import Service
from emberline.spectra import Order, read_orders
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid

_OF_OTHER_PARTS = ("gp_variance", "gp_length", "alpha", "T_amplitude", "T_length")


class Window(eqx.Module):
    """One model grid, and the pixels of a segment that it serves."""

    opacities: Opacities
    instrument: Instrument | Bands
    pixels: Int[Array, " pixel"]


Windows = list[list[Window]]  # for each segment


class Retrieval:
    """Methods that take `windows` can be compiled with the opacities as an argument, not a constant.

    Args:
        config: What to fit.
        service: Where opacities come from.
        refining: A retrieval of the same data, whose grids this one takes with twice the points.
        fixed: Refuse, before any work, if a parameter of the spectrum is free.
    """

    def __init__(
        self, config: Config, service: Service, *, refining: "Retrieval | None" = None, fixed: bool = False
    ) -> None:
        self.config = config
        self.term: Callable[[Values], Any] | None = None  # the user's own part of the log-posterior
        self.parameters = parameters = Parameters(config.parameters)
        observations = config.each_observation()
        is_absolute = any(each.flux.scale == "absolute" for each in observations.values())
        self.column = Column(config, parameters, needs_radius=is_absolute)
        self.layers = self.column.layers  # those that `spectra` solves; a fit trims them
        motion = Motion.take(parameters, config)
        self.segments: list[Segment] = []
        for name, observation in observations.items():
            for order in read_orders(observation.data):
                segment = Segment(name, observation, order, motion, parameters, is_first=not self.segments)
                self.segments.append(segment)
        parameters.finish(idle=(*_OF_OTHER_PARTS, "rv_offset"))
        free = [site for site, each in parameters.free.items() if not each.quantity.is_noise]
        if fixed and free:
            raise EmberlineError(
                f"One spectrum needs every physical parameter fixed, but {', '.join(free)} "
                f"{'have priors' if free[1:] else 'has a prior'}. Give each a number, as in "
                f"--set parameters.{free[0]}=VALUE."
            )

        first = self.segments[0].order.wavenumber.min()
        self.column.inspect(service, Grid((first, first * (1 + 1e-6)), "cm-1", 2))
        spans = [segment.spans(self.column.line_width()) for segment in self.segments]
        if refining:
            spans = [[span.refined() for span in own] for own in refining.spans]
        self.spans: list[list[Span]] = spans
        instruments = [
            list(map(segment.instrument, own)) for segment, own in zip(self.segments, spans, strict=True)
        ]
        self.windows: Windows = [
            [
                Window(self.column.opacities(service, span.grid), instrument, jnp.asarray(span.pixels))
                for span, instrument in zip(*own, strict=True)
            ]
            for own in zip(spans, instruments, strict=True)
        ]

    @property
    def notes(self) -> list[str]:
        """What the report must say about how the priors were changed."""
        return self.parameters.notes + self.column.notes

    def spectra(
        self, windows: Windows, values: Values, share: Mapping[str, Any] | None = None
    ) -> list[Float[Array, " pixel"]]:
        """The model at each segment's pixels. `share` multiplies the absorbers that it names."""
        spectra = []
        for segment, own in zip(self.segments, windows, strict=True):
            flux = jnp.zeros(len(segment.order.flux))
            for window in own:
                atmosphere = self.column.atmosphere(values, window.opacities, self.layers, share)
                emitted = self.column.spectrum(values, atmosphere)
                flux = flux.at[window.pixels].set(segment.observe(emitted, window.instrument, values))
            spectra.append(
                segment.scale(flux, values, self.column.gravity.radius(values), segment.velocity(values))
            )
        return spectra

    def model_orders(self) -> dict[str, Order]:
        """Each segment's order by name, with the model as its flux. It needs `fixed=True`."""
        spectra = jax.device_get(jax.jit(self.spectra)(self.windows, {}))
        if not all(np.isfinite(each).all() for each in spectra):
            self.spectra(self.windows, {})  # outside jit, the part at fault says why
            raise EmberlineError("The model is not finite. Check that the parameters are plausible.")
        pairs = zip(self.segments, spectra, strict=True)
        return {segment.name: replace(segment.order, flux=np.asarray(flux, float)) for segment, flux in pairs}

    def log_likelihood(self, windows: Windows, values: Values) -> Array:
        return self.score(self.spectra(windows, values), values)

    def score(self, spectra: list[Float[Array, " pixel"]], values: Values) -> Array:
        """The log-likelihood of these model spectra."""
        pairs = zip(self.segments, spectra, strict=True)
        return jnp.sum(jnp.stack([segment.log_likelihood(model, values) for segment, model in pairs]))

    def sample(self) -> Values:
        """Draw NumPyro's sites from their priors."""
        import numpyro

        values = {
            site: numpyro.sample(site, parameter.prior.distribution())
            for site, parameter in self.parameters.free.items()
        }
        return values | self.column.temperature.sample(values)

    def derived(self, values: Values) -> dict[Quantity, Any]:
        return self.column.derived(values, self.windows[0][0].opacities)

    def with_derived(self, values: Values) -> dict[str, Any]:
        return {**values, **{each.name: value for each, value in self.derived(values).items()}}

    def log_factor(self, windows: Windows, values: Values) -> Array:
        """All of the log-posterior but the parameters' own priors."""
        total = self.log_likelihood(windows, values) + (
            self.term(self.with_derived(values)) if self.term else 0
        )
        return (
            jnp.where(self.column.is_allowed(values), total, -np.inf) if self.column.is_truncated else total
        )

    def model(self, log_factor: Callable[[Values], Array] | None = None) -> dict[str, Any]:
        """The NumPyro model. It returns its sites."""
        import numpyro

        values = self.sample()
        derived = {each.name: numpyro.deterministic(each.name, x) for each, x in self.derived(values).items()}
        numpyro.factor(
            "likelihood", log_factor(values) if log_factor else self.log_factor(self.windows, values)
        )
        return {**values, **derived}
