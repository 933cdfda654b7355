"""A config, made ready to evaluate: its data, its grids and opacities, and its likelihood."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import warn_if_unresolved
from emberline.atmosphere.layers import Layers
from emberline.config.schema import Config
from emberline.fit import ready_made
from emberline.fit.channel import Channel
from emberline.fit.column import Column
from emberline.fit.composition import Gas
from emberline.fit.likelihood import Likelihood
from emberline.fit.opacities import Need, Opacities
from emberline.fit.segment import Segment, read_segments
from emberline.fit.sequence import read_sequences
from emberline.fit.view import Cut, channels_of, shared_views
from emberline.parameters.matching import Parameters, Values
from emberline.service.connection import Service
from emberline.spectra import Order
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.requests import DEFAULT_TABLE_TOLERANCE

_OF_OTHER_PARTS = ("gp_variance", "gp_length", "alpha", "T_amplitude", "T_length", "rv_offset", "kzz")
_STEP_A_LINE_WIDTH = 1.35
_COARSE_TOLERANCE = 0.1  # which gives the sparsest ladders
_SAMPLED_TOLERANCE = 0.01  # at the worst point, where lines are sampled: that errs far more


class Strip(eqx.Module):
    """A cut of the pixels, with all the arrays that its model reads."""

    cut: Cut = eqx.field(static=True)
    layers: Layers = eqx.field(static=True)
    opacities: Opacities
    instrument: Any


class Retrieval:
    """It reads the data and the line lists' headers, and fetches opacities only when they are asked for.

    Methods that take `strips`, one for each view, can be compiled with those as an argument, not a constant.

    Args:
        config: What to fit.
        service: Where opacities come from.
        fixed: Refuse, before any work, if a parameter of the spectrum is free.

    Attributes:
        segments: The orders of the ordinary spectra. `modelled` has those, and then the sequences' nodes.
        strides: For each view, every how many points of its lattice the coarse model starts with.
        usual_tolerance: What the default of `table_tolerance` stands for in this fit.
        term: The user's own part of the log-posterior, if any.
    """

    def __init__(self, config: Config, service: Service, *, fixed: bool = False) -> None:
        self.config, self.service = config, service
        self.term: Callable[[Values], Any] | None = None
        self.parameters = parameters = Parameters(config.parameters)
        scales = [
            "eclipse" if each.sequence else each.flux.scale for each in config.each_observation().values()
        ]
        needs_radius = any(each.startswith(("absolute", "eclipse")) for each in scales)
        self.column = column = Column(config, parameters, needs_radius=needs_radius)
        motion, self.segments = read_segments(config, parameters)
        self.sequences = read_sequences(config, parameters, sum(len(x.order.flux) for x in self.segments))
        resting: list[Segment] = [segment for each in self.sequences for segment in each.segments]
        self.modelled = self.segments + resting
        parameters.finish(idle=_OF_OTHER_PARTS)
        free = [site for site, each in parameters.free.items() if not each.quantity.is_noise]
        if fixed and free:
            raise EmberlineError(
                f"One spectrum needs every physical parameter fixed, but {', '.join(free)} "
                f"{'have priors' if free[1:] else 'has a prior'}. Give each a number, as in "
                f"--set parameters.{free[0]}=VALUE."
            )

        bluest = max(each.order.wavenumber.max() for each in self.modelled)
        column.inspect(service, Grid((bluest, bluest * (1 + 1e-6)), "cm-1", 2))
        widest = column.line_width() * _STEP_A_LINE_WIDTH
        tables = ready_made.shared_lattice(column.species.values())
        self._channels = channels_of(self.segments, motion) + channels_of(resting, motion.at_rest)
        table_step = ready_made.finest_step(column.species.values())
        self.views = shared_views(self._channels, motion, widest, tables, table_step)
        for view in self.views:
            for each in [] if view.samples_lists else ready_made.sampled(column.species.values()):
                step = each.coverage.step_at(view.wavenumber).min() if each.coverage else 0.0
                warn_if_unresolved(each.molecule, each.mass, view.lattice.velocity_step, step)
            ready_made.warn_if_coarse(column.species, view.wavenumber, view.element)
        is_sampled = all(view.samples_lists for view in self.views)
        self.usual_tolerance = _SAMPLED_TOLERANCE if is_sampled else DEFAULT_TABLE_TOLERANCE
        given = config.atmosphere.table_tolerance
        tolerance = self.usual_tolerance if given == DEFAULT_TABLE_TOLERANCE else given
        self.need = Need(column, column.layers, column.table_reach(column.layers), tolerance, is_lenient=True)
        is_coarse = config.sampler.coarse is not False and config.atmosphere.opacity == "table" and not fixed
        self.strides = [view.stride if is_coarse else 1 for view in self.views]

    @property
    def notes(self) -> list[str]:
        """What the report must say about how the priors were changed, and about the grid."""
        steps = [view.lattice.velocity_step for view in self.views if view.samples_lists]
        return (
            self.parameters.notes + self.column.notes + ready_made.sampling_notes(self.column.species, steps)
        )

    def strip(self, cut: Cut, need: Need | None = None) -> Strip:
        """For all that the priors reach, unless `need` says otherwise."""
        need = need or self.need
        with jax.core.eval_context():  # a script's first call may be under `jit`
            opacities = need.fetch(self.service, cut.grid, cut.view.element.min())
            return Strip(cut, need.layers, opacities, cut.instrument())

    def _need_of(self, strides: list[int]) -> Need:
        """A coarse model has few levels and loose tables too. It gains levels as it gains points."""
        if max(strides) == 1:
            return self.need
        layers = self.column._vertical.coarse((max(self.strides) // max(strides)).bit_length() - 1)
        return Need(self.column, layers, self.column.table_reach(layers), _COARSE_TOLERANCE, is_coarse=True)

    def strips(self, strides: list[int], need: Need | None = None) -> list[Strip]:
        need, pairs = need or self._need_of(strides), zip(self.views, strides, strict=True)
        return [self.strip(view.cuts(stride)[0], need) for view, stride in pairs]

    def strips_at(self, values: Values) -> list[Strip]:
        """Like `first`, but on the exact model's layers. They serve these values alone."""
        if max(self.strides) == 1:
            return self.first
        kelvin = np.asarray(jax.jit(self.column.layer_temperature)(values), float)
        need = replace(
            self._need_of(self.strides), layers=self.need.layers, temperatures=np.c_[kelvin, kelvin]
        )
        return self.strips(self.strides, need)

    @cached_property
    def first(self) -> list[Strip]:
        """The model that a fit starts from."""
        return self.strips(self.strides)

    @cached_property
    def exact(self) -> list[Strip]:
        """The exact model, for all that the priors reach."""
        return self.first if max(self.strides) == 1 else self.strips([1] * len(self.views))

    def table_requests(self) -> Iterator[tuple[str, Grid, dict[str, Any]]]:
        """For `first`: each absorber's name, with the grid and the options of `Service.table`."""
        need = self._need_of(self.strides)
        for name in self.column.absorbers:
            for view, stride in zip(self.views, self.strides, strict=True):
                for window in view.cuts(stride)[0].grid.windows:
                    yield name, window, need.table_options(name, view.element.min())

    def prepare(self) -> None:
        """Do all that `first` would wait for. Tables stay in their tiles, so memory stays level."""
        if self.config.atmosphere.opacity != "table":
            self.strips(self.strides)
            return
        for view, stride in zip(self.views, self.strides, strict=True):
            whole = view.cuts(stride)[0].grid
            self.column.extinction.fetch(self.service, whole.bounds)
            for window in whole.windows:
                self.need.cia(self.service, window)
        for name, grid, options in self.table_requests():
            self.service._hold(
                self.service._tiles_request(self.column.absorbers[name].source, grid, **options)
            )

    @cached_property
    def likelihood(self) -> Likelihood:
        with jax.core.eval_context():
            return Likelihood(self.segments, self.sequences)

    def observed(
        self, strip: Strip, values: Values, share: Mapping[str, Any] | None = None, gas: Gas | None = None
    ) -> Array:
        """At the strip's pixels, before their scale. `share` multiplies the absorbers that it names."""
        atmosphere = self.column.atmosphere(values, strip.opacities, strip.layers, share, gas)
        return strip.cut.observe(self.column.spectrum(values, atmosphere), strip.instrument, values)

    def scaled(self, observed: list[Array], values: Values) -> Float[Array, " pixel"]:
        radius = self.column.gravity.radius(values)
        parts: dict[Channel, Array] = {}
        for view, flux in zip(self.views, observed, strict=True):
            parts |= view.scaled(flux, values, radius)
        return jnp.concatenate([parts[each] for each in self._channels])

    def spectra(self, strips: list[Strip], values: Values) -> Float[Array, " pixel"]:
        """The model at all pixels, segment after segment."""
        gases = {layers: self.column.composition(values, layers) for layers in {x.layers for x in strips}}
        return self.scaled([self.observed(each, values, gas=gases[each.layers]) for each in strips], values)

    def model_orders(self) -> dict[str, Order]:
        """Each segment's order by name, with the model as its flux. It needs `fixed=True`."""
        pixels = np.asarray(jax.jit(self.spectra)(self.exact, {}), float)
        if not np.isfinite(pixels).all():
            self.spectra(self.exact, {})  # outside jit, the part at fault says why
            raise EmberlineError("The model is not finite. Check that the parameters are plausible.")
        parts = np.split(pixels, np.cumsum([len(each.order.flux) for each in self.modelled])[:-1])
        return {
            each.name: replace(each.order, flux=flux) for each, flux in zip(self.modelled, parts, strict=True)
        }

    def log_likelihood(self, strips: list[Strip], values: Values) -> Array:
        return self.likelihood(self.spectra(strips, values), values)

    def sample(self) -> Values:
        """Draw NumPyro's sites from their priors."""
        import numpyro

        values = {
            site: numpyro.sample(site, parameter.prior.distribution())
            for site, parameter in self.parameters.free.items()
        }
        return values | self.column.temperature.sample(values)

    def with_derived(self, values: Values) -> dict[str, Any]:
        return {**values, **{each.name: value for each, value in self.column.derived(values).items()}}

    def log_extra(self, values: Values) -> Array:
        """The user's term, and the truncation of the temperatures."""
        term = self.term(self.with_derived(values)) if self.term else 0.0
        return jnp.where(self.column.is_allowed(values) if self.column.is_truncated else True, term, -np.inf)

    def sites(self) -> dict[str, Any]:
        """Those of `sample`, and the derived ones."""
        import numpyro

        values = self.sample()
        derived = self.column.derived(values).items()
        return {**values, **{each.name: numpyro.deterministic(each.name, value) for each, value in derived}}
