"""One order of one observation: its data, and the parameters that are its own."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from emberline.config.schema import Config, Observation
from emberline.fit.passbands import Passbands
from emberline.fit.scale import Scale, shape_power
from emberline.fit.sky import Seen, Sky
from emberline.observation.curves import Curve, as_observed, matching, read_curves
from emberline.observation.flux_scale import AIRMASS_RATIO, FLUX_SCALE, OFFSET, NormalisedFlux
from emberline.observation.independent import DEGREES_OF_FREEDOM
from emberline.observation.instrument import RV, RV_OFFSET, TURBULENCE
from emberline.observation.noise import ERROR_SCALE, GP_LENGTH, GP_VARIANCE, JITTER
from emberline.observation.resolving_power import SHOWS_RV, SHOWS_VSINI
from emberline.observation.rotation import Q1, Q2, VSINI
from emberline.parameters.matching import Parameter, Parameters
from emberline.parameters.quantity import DATA_UNIT, Quantity
from emberline.spectra import Order, read_orders
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_SHOWS_TURBULENCE = 0.01  # of a bin's width


class Motion(NamedTuple):
    """What moves and broadens every order alike."""

    rv: Parameter
    vsini: Parameter
    q1: Parameter
    q2: Parameter
    microturbulence: Parameter

    @classmethod
    def take(cls, parameters: Parameters, highest_power: float, *, is_transit: bool) -> "Motion":
        """Coarse data need no velocities, and a transit has no rotating disc."""
        rv, vsini = (
            each if highest_power > least else replace(each, default=0.0)
            for each, least in ((RV, SHOWS_RV), (VSINI, SHOWS_VSINI))
        )
        shift, turbulence = parameters.take(rv), parameters.take(TURBULENCE)
        if is_transit:
            still = Parameter("", 0.0, VSINI)
            return cls(shift, still, still, still, turbulence)
        return cls(shift, parameters.take(vsini), parameters.take(Q1), parameters.take(Q2), turbulence)

    @property
    def at_rest(self) -> "Motion":
        return self._replace(rv=Parameter("", 0.0, RV))


@dataclass(frozen=True)
class Owner:
    """Takes the parameters of one order, whose names end in _OBSERVATION_ORDER, _OBSERVATION or nothing."""

    parameters: Parameters
    observation: str
    order: str

    @property
    def name(self) -> str:
        return "_".join(filter(None, [self.observation, self.order]))

    @property
    def suffixes(self) -> list[str]:
        return [f"_{name}" if name else "" for name in dict.fromkeys([self.name, self.observation, ""])]

    def take(self, quantity: Quantity) -> Parameter:
        """A prior is one parameter for each observation, unless it names an order."""
        is_named = not self.order or self.parameters.has(f"{quantity.name}_{self.name}")
        return self.parameters.take(quantity, suffixes=self.suffixes[not is_named :], separate=True)


class Segment:
    """An order with its own passbands, flux scale and noise.

    Attributes:
        name: The observation's and the order's names joined; "" when the fit has just one of each.
        order: The data, less the pixels that the sky spoils.
        scale: The way to their unit.
        templates: (term, pixel). Any sum of these may be added to the model.
    """

    def __init__(
        self,
        owner: Owner,
        observation: Observation,
        seen: Seen,
        passbands: Passbands,
        templates: Floats,
        pivot: float,
        *,
        is_transit: bool,
        is_first: bool,
    ) -> None:
        self.name, self.observation, self.passbands = owner.name, observation, passbands
        (self.order, self.throughput, self.transmission), self.templates = seen, templates
        parameters, suffixes, order = owner.parameters, owner.suffixes, seen.order

        # A prior under the plain name gives every segment an offset from the first one.
        is_named = any(parameters.has("rv_offset" + each) for each in suffixes if each)
        own = suffixes[:-1] if is_first else suffixes
        self.rv_offset = parameters.take(RV_OFFSET, suffixes=own, separate=not is_named)
        self.scale = Scale(observation, order, pivot, parameters, is_transit=is_transit)

        def in_data_unit(quantity: Quantity) -> Quantity:
            unit = quantity.unit.replace(DATA_UNIT, self.scale.unit) if self.scale.unit else ""
            return replace(quantity, unit=unit) if DATA_UNIT in quantity.unit else quantity

        def if_used(quantity: Quantity, is_used: bool) -> Parameter:
            return owner.take(quantity) if is_used else Parameter("", quantity.default or 0.0, quantity)

        def noise(quantity: Quantity) -> Parameter:
            separate = observation.noise.per_order
            return parameters.take(in_data_unit(quantity), suffixes=suffixes, separate=separate)

        model, file = observation.noise.model, observation.data.path.name
        self.jitter, self.error_scale = noise(JITTER), noise(ERROR_SCALE)
        self.gp = (noise(GP_VARIANCE), noise(GP_LENGTH)) if model.startswith("gp-") else None
        self.degrees_of_freedom = if_used(DEGREES_OF_FREEDOM, model == "student-t")
        self.offset = owner.take(in_data_unit(OFFSET))
        self.flux_scale = if_used(FLUX_SCALE, not self.scale.normalised)
        self.airmass_ratio = if_used(AIRMASS_RATIO, self.transmission is not None)
        if order.covariance is not None and model != "jitter":
            raise EmberlineError(
                f'{file} has a covariance, which noise.model = "{model}" cannot use. '
                'Use "jitter", or leave the covariance out.'
            )
        if order.error_above is None and model == "split-normal":
            raise EmberlineError(
                f'noise.model = "{model}" needs two errors for each pixel of {file}. Set '
                "data.upper_error_column and data.lower_error_column."
            )

    @property
    def polynomials(self) -> Floats:
        """The terms of the free continuum, as (term, pixel). A known scale has none."""
        free = self.scale.normalised
        return np.asarray(free._polynomials, float).T if free else np.zeros((0, len(self.order.flux)))

    @property
    def marginalised(self) -> dict[str, Floats]:
        """The terms that have a flat prior, by kind."""
        return {
            kind: x for kind, x in [("continuum", self.polynomials), ("templates", self.templates)] if len(x)
        }


def read_segments(config: Config, parameters: Parameters) -> tuple[Motion, list[Segment]]:
    """Of every observation but the sequences, in the order of the config and of its files."""
    is_transit, found = config.atmosphere.transfer == "transit", []
    for name, observation in config.each_observation().items():
        if observation.sequence:
            continue
        orders = read_orders(observation.data)
        sky = Sky(observation, orders[0], parameters.notes)
        like = {"split": observation.data.split, "unit": orders[0].unit, "medium": orders[0].medium}
        files = observation.flux.templates or ()
        templates = [read_curves(each, "flux.templates", like, has_gaps=True) for each in files]
        pivot, kept = float(np.mean([each.wavenumber.mean() for each in orders])), {}
        for order in map(sky.corrected, orders):
            owner = Owner(parameters, name, order.name)
            passbands = Passbands(observation, order, owner.take)
            if seen := sky.seen(order, passbands, shape_power(observation, order, is_transit=is_transit)):
                if seen.order is not order:
                    passbands = Passbands(observation, seen.order, owner.take)
                basis = _templates(templates, seen.order, observation.flux.template_degree or 0)
                found.append((owner, observation, seen, passbands, basis, pivot))
                kept[order.name] = len(seen.order.flux)
        _mention_masks(observation, orders, kept, parameters.notes)
    power = max((each[3].highest_power for each in found), default=0.0)
    motion = Motion.take(parameters, power, is_transit=is_transit)
    segments = [Segment(*each, is_transit=is_transit, is_first=not i) for i, each in enumerate(found)]
    _mention_turbulence(segments, motion.microturbulence.reach[1])
    return motion, segments


def _mention_turbulence(segments: list[Segment], most: float) -> None:
    """It widens a Gaussian, and bins alone have none."""
    for file in dict.fromkeys(
        each.observation.data.path.name
        for each in segments
        if not each.passbands.width.any()
        and most > _SHOWS_TURBULENCE * np.diff(np.log(each.passbands.ends)).min() * SPEED_OF_LIGHT_KM_S
    ):
        message = f"microturbulence has no effect on {file}, which has only bins. Give it a resolving_power."
        warnings.warn(message, EmberlineWarning, stacklevel=1)


def _mention_masks(
    observation: Observation, orders: list[Order], kept: dict[str, int], notes: list[str]
) -> None:
    file, total = observation.data.path.name, sum(len(each.flux) for each in orders)
    if not kept:
        raise EmberlineError(f"[sky] masks every pixel of {file}. Lower sky.mask_below or sky.hydrogen_mask.")
    if masked := total - sum(kept.values()):
        notes.append(f"[sky] masks {masked:,} of the {total:,} pixels of {file}.")
    if lost := [each.name for each in orders if each.name not in kept]:
        message = f"[sky] masks nearly all of the orders {', '.join(lost)} of {file}, so they are left out."
        warnings.warn(message, EmberlineWarning, stacklevel=1)


def _templates(files: list[list[Curve]], order: Order, degree: int) -> Floats:
    """Each at the pixels, with a root mean square of 1, times each polynomial."""
    basis = np.zeros((0, len(order.flux)))
    for curves in files:
        curve = matching(curves, wavenumber := as_observed(order))
        values = curve.at(wavenumber)
        if (bad := np.isnan(values)).any():
            raise EmberlineError(
                f"{curve.name} has no value at {bad.sum()} pixels, from {order.coordinate[bad].min():g} to "
                f"{order.coordinate[bad].max():g} {order.unit}. "
                "Fill it in, or leave those out with data.exclude."
            )
        polynomials = np.asarray(NormalisedFlux(order.wavenumber, degree)._polynomials, float).T
        basis = np.vstack([basis, polynomials * values / (np.mean(values**2) ** 0.5 or 1)])
    if len(basis) and (len(basis) >= len(order.flux) or np.linalg.matrix_rank(basis, rtol=1e-6) < len(basis)):
        raise EmberlineError(
            f"In the order {order.name or 1}, one of flux.templates is zero or a sum of the others, or there "
            "are too few pixels for them. Remove one, or lower flux.template_degree."
        )
    return basis
