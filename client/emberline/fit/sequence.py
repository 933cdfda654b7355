"""A time series as part of a fit. Its "pixels" are the planet's spectrum at rest, and its score the rest."""

import math
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.config.schema import Config, FluxSection, Observation
from emberline.fit.passbands import Passbands
from emberline.fit.scale import Scale
from emberline.fit.segment import Owner, Segment
from emberline.observation.correlation import in_frames
from emberline.observation.filtering import Filtered, filtered
from emberline.observation.flux_scale import AIRMASS_RATIO, OFFSET
from emberline.observation.instrument import RV_OFFSET, gaussian_width
from emberline.observation.nights import read_nights
from emberline.observation.noise import ERROR_SCALE
from emberline.observation.orbit import KP, LINE_SCALE, PHASE_OFFSET, VSYS, Orbit
from emberline.observation.trail import STEP, Trail, nodes_for, places
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.parameters.priors import Interval
from emberline.spectra import Order
from emberline.spectra.frames import Frames
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_MAPPED = 200.0, 150.0  # km/s of kp and of vsys, at least
_NIGHT_SIDE = 0.1  # in phase, from mid-transit


class Planet(NamedTuple):
    """What all of a fit's sequences share."""

    kp: Parameter
    vsys: Parameter
    phase_offset: Parameter
    line_scale: Parameter

    @property
    def mapped(self) -> list[Interval]:
        """The reach of kp and of vsys, widened so that a map has room to show its noise."""
        pairs = zip((self.kp.reach, self.vsys.reach), _MAPPED, strict=True)
        return [(min(a, (a + b - least) / 2), max(b, (a + b + least) / 2)) for (a, b), least in pairs]

    def velocity(self, orbit: Orbit, values: Values, xp: Any = jnp) -> Any:
        return orbit.velocity(self.kp(values), self.vsys(values), self.phase_offset(values), xp)


class Resting(Segment):
    """One order's nodes, with the planet over the star or the transit depth. They have no data."""

    def __init__(
        self, owner: Owner, observation: Observation, order: Order, planet: Planet, *, is_transit: bool
    ) -> None:
        flux, parameters = FluxSection(scale="depth" if is_transit else "eclipse"), owner.parameters
        self.name, self.observation, self.order = owner.name, observation, order
        self.passbands, pivot = Passbands(observation, order, owner.take), float(order.wavenumber.mean())
        self.scale = Scale(
            observation.model_copy(update={"flux": flux}), order, pivot, parameters, is_transit=is_transit
        )
        self.rv_offset = parameters.take(RV_OFFSET, suffixes=owner.suffixes[:-1])
        self.flux_scale, self.throughput, self.transmission = planet.line_scale, None, None
        self.offset, self.airmass_ratio = Parameter("", 0.0, OFFSET), Parameter("", 1.0, AIRMASS_RATIO)


class Cleaned(NamedTuple):
    """One order of one night, after the filter."""

    number: int  # among the sequence's orders
    filtered: Filtered
    place: Floats  # of the pixels that it kept, among its nodes
    nodes: slice  # of all the fit's pixels


class FrameSequence:
    """One observation's nights. Their frames are filtered when they are first needed.

    Attributes:
        step: Between the nodes, km/s.
        velocities: The least and the most at which the nodes serve every pixel, km/s.
        segments: The nodes of each order. `start` is where they begin among all the fit's pixels.
    """

    def __init__(self, name: str, config: Config, parameters: Parameters, planet: Planet, start: int) -> None:
        observation = config.each_observation()[name]
        assert observation.sequence
        self.name, self.planet, self.section = name, planet, observation.sequence
        self.nights = read_nights(observation.data, self.section, observation.sky)
        self._file, first = observation.data.path.name, self.nights[0]
        self._dtype = np.float32 if config.atmosphere.precision == "single" else np.float64
        is_transit, is_gibson = config.atmosphere.transfer == "transit", self.section.likelihood == "gibson"
        whole = Owner(parameters, name, "")
        has_scale = is_gibson and any(parameters.has(ERROR_SCALE.name + each) for each in whole.suffixes)
        self._error_scale = whole.take(ERROR_SCALE) if has_scale else None

        def at_rest(label: str, nodes: Floats) -> Resting:
            nothing = np.full(len(nodes), np.nan)
            order = Order(label, 1e4 / nodes, "um", "vacuum", nodes, nothing, nothing)
            owner = Owner(parameters, name, label)
            return Resting(owner, observation, order, planet, is_transit=is_transit)

        power = max(at_rest(x.name, x.wavenumber).passbands.highest_power for x in first.orders)
        self.step = STEP * gaussian_width(power)
        steps = np.abs(planet.kp.reach).max() / self.step
        self.orbits = [
            Orbit.of(x.series["phase"], x.series["star_velocity"], self.section, steps, is_transit=is_transit)
            for x in self.nights
        ]
        self._check_phases(is_transit=is_transit)
        kp, vsys = planet.mapped
        reaches = np.array([each.reach(kp, vsys, planet.phase_offset.reach) for each in self.orbits])
        self.velocities = reaches[:, 0].min(), reaches[:, 1].max()
        self.segments = [
            at_rest(each.name, nodes_for(each.wavenumber, self.step, self.velocities))
            for each in first.orders
        ]
        ends = np.cumsum([start, *(len(each.order.flux) for each in self.segments)]).tolist()
        self._nodes, self.stop = list(map(slice, ends, ends[1:])), ends[-1]

    def _check_phases(self, *, is_transit: bool) -> None:
        for orbit in self.orbits:
            where = (
                f"A night of {self._file} has the phases {orbit.phase.min():.3f} to {orbit.phase.max():.3f}"
            )
            if not np.any(np.abs(orbit.weight) > 1e-9):
                raise EmberlineError(
                    f"{where}, at which the planet is {'not in transit' if is_transit else 'behind the star'}"
                    ". Check the times and the orbit: mid-transit is at 0."
                )
            if not is_transit and np.abs(orbit.phase).max() < _NIGHT_SIDE:
                _warn(f'{where}, when the night side shows. A transit needs atmosphere.transfer = "transit".')

    def cleaned_with(self, components: int) -> list[list[Cleaned]]:
        """For each night, the orders that have enough pixels left."""
        section = self.section.model_copy(update={"components": components})
        return [
            [
                Cleaned(i, found, places(x.wavenumber[found.pixels], own.order.wavenumber), self._nodes[i])
                for i, (x, own) in enumerate(zip(night.orders, self.segments, strict=True))
                if (found := filtered(x, section))
            ]
            for night in self.nights
        ]

    @cached_property
    def cleaned(self) -> list[list[Cleaned]]:
        nights = self.cleaned_with(self.section.components)
        for night, orders in zip(self.nights, nights, strict=True):
            if not orders:
                raise EmberlineError(
                    f"The filter leaves nothing of a night of {self._file}, which has "
                    f"{len(night.series['phase'])} frames. It needs 4 more frames than sequence.components, "
                    "and pixels with an S/N over 3. Lower sequence.components or sequence.mask_below."
                )
            kept = {each.number for each in orders}
            if lost := [each.name for index, each in enumerate(night.orders) if index not in kept]:
                _warn(f"The orders {', '.join(lost)} of {self._file} have few good pixels, and are left out.")
        return nights

    @cached_property
    def trails(self) -> list[Trail]:
        found, reach = [], [each.reach for each in self.planet[:3]]
        for orders, orbit in zip(self.cleaned, self.orbits, strict=True):
            _, residuals, at, nodes = zip(*orders, strict=True)
            found.append(Trail(residuals, at, nodes, self.step, orbit.reach(*reach)[2], self._dtype))
        return found

    def log_likelihood(self, pixels: Float[Array, " pixel"], values: Values) -> Array:
        """Less that of no planet. It is minus infinity for velocities far outside their priors."""
        total: Any = 0.0
        for trail, orbit in zip(self.trails, self.orbits, strict=True):
            velocity, (low, high) = self.planet.velocity(orbit, values), self.velocities
            if self.section.likelihood == "gibson":
                own = trail.gibson(
                    pixels, velocity, orbit.weight, self._error_scale and self._error_scale(values)
                )
            else:
                own = trail.brogi_line(pixels, velocity, orbit.weight)
            is_served = (velocity.min() >= low - self.step) & (velocity.max() <= high + self.step)
            total += jnp.where(is_served & ~jnp.isnan(own), own, -math.inf)
        return total

    def seen(self, pixels: Floats, values: Values, night: int, *, is_smeared: bool = True) -> list[Floats]:
        """For each order, the (frame, pixel) change in ln(flux) that the planet makes."""
        orbit, orders = self.orbits[night], self.nights[night].orders
        orbit = orbit if is_smeared else orbit.middle
        shift = self.planet.velocity(orbit, values, np) / self.step
        return [
            in_frames(pixels[nodes], places(x.wavenumber, own.order.wavenumber), shift, orbit.weight)
            for x, own, nodes in zip(orders, self.segments, self._nodes, strict=True)
        ]

    def injected(self, pixels: Floats, values: Values) -> list[Frames]:
        """The nights as they were read, with this planet in them."""
        found = []
        for index, night in enumerate(self.nights):
            pairs = zip(night.orders, self.seen(pixels, values, index), strict=True)
            orders = [replace(each, flux=each.flux * np.exp(change)) for each, change in pairs]
            found.append(replace(night, orders=orders, is_simulated=True))
        return found


def read_sequences(config: Config, parameters: Parameters, start: int) -> list[FrameSequence]:
    """Their nodes follow the `start` pixels of the ordinary spectra."""
    names, found = [name for name, each in config.each_observation().items() if each.sequence], []
    if not names:
        return []
    if not start and parameters.has("rv"):
        raise EmberlineError("A sequence has parameters.vsys and kp in place of rv. Remove rv.")
    planet = Planet(*map(parameters.take, (KP, VSYS, PHASE_OFFSET, LINE_SCALE)))
    if np.isnan([planet.kp.reach, planet.vsys.reach]).any():
        parameters.check_missing()
    for name in names:
        found.append(FrameSequence(name, config, parameters, planet, start))
        start = found[-1].stop
    return found


def _warn(message: str) -> None:
    warnings.warn(message, EmberlineWarning, stacklevel=1)
