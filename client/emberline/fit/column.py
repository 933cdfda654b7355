"""The atmosphere of a fit: its parameters, and the temperatures that their priors reach."""

import copy
import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.atmosphere import LEEWAY, Atmosphere
from emberline.atmosphere.choices import PROFILES, chosen
from emberline.atmosphere.composition import BACKGROUND_MASS, is_other_molecule
from emberline.atmosphere.continua import H_MINUS, HMinus
from emberline.atmosphere.gravity import Gravity
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.temperature.base import ProfileChoice
from emberline.config.schema import Config
from emberline.fit.chemistry import Chemistry, check_unused
from emberline.fit.composition import Composition, Gas
from emberline.fit.extinction import Extinction
from emberline.fit.ready_made import sample_width, sampled
from emberline.fit.starlight import ORBIT, Starlight
from emberline.fit.vertical import Vertical, widened
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.quantity import Quantity
from emberline.service.connection import Service
from emberline.transfer.emission import Transfer
from emberline.transfer.patchy import Patchy, cleared
from emberline.transfer.quadrature import Quadrature
from emberline.transfer.scattering import Scattering
from emberline.transfer.transit import STAR_RADIUS, Transit
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats, Grid
from emberline_core.lines import Lines
from emberline_core.opacity import alkali
from emberline_core.opacity.alkali import AlkaliDoublet
from emberline_core.opacity.line_shapes import doppler_ratio

_LINE_CORE_TEMPERATURE = 1000.0  # K; colder gas has narrower lines, but they form deeper


class Column:
    """Builds an `Atmosphere` from parameter values. Call `inspect` before anything that needs line data."""

    def __init__(self, config: Config, parameters: Parameters, *, needs_radius: bool) -> None:
        self.section = section = config.atmosphere
        self.absorbers = dict(config.absorbers)
        self._config, self._vertical = config, Vertical(config)
        self.layers = self._vertical.layers
        self.reference_pressure = float(np.clip(1, *section.pressure_bar))  # bar
        self.is_transit = section.transfer == "transit"
        self.gravity = Gravity(parameters, needs_radius=needs_radius or self.is_transit)
        self.temperature: ProfileChoice = chosen(PROFILES, section.temperature)(
            parameters, section, self.gravity
        )
        if not section.chemistry:
            check_unused(config)
        self.composition = (
            Chemistry(config, parameters, self.layers, self.temperature, self.gravity)
            if section.chemistry
            else Composition(config, parameters)
        )
        self._has_ions = bool(section.h_minus and section.chemistry) and not parameters.has(H_MINUS.name)
        rest = section.model_copy(update={"h_minus": False}) if self._has_ions else section
        self.extinction = Extinction(rest, parameters)
        self.composition.hydrogen, self._parameters = self.extinction.hydrogen, parameters
        self.notes: list[str] = []
        self._starlight = Starlight(config, parameters) if parameters.has(ORBIT.name) else None
        if self.is_transit:
            self._star_radius = parameters.take(STAR_RADIUS)
            if not section.pressure_bar[0] <= section.reference_pressure_bar <= section.pressure_bar[1]:
                raise EmberlineError(
                    "atmosphere.reference_pressure_bar lies outside atmosphere.pressure_bar. Move it inside."
                )

    def inspect(self, service: Service, grid: Grid) -> None:
        """Learn what the absorbers are, and check that their partition functions cover the priors."""
        self.species = {name: self._header(service, grid, name) for name in self.absorbers}
        self.composition.species = self.species
        reach, limits = self.temperature.reach(self.layers.pressure), self.section.temperature_range
        self.is_truncated = limits is not None and (reach.min() < limits[0] or reach.max() > limits[1])
        if limits and self.is_truncated:
            if np.any(reach[:, 1] < limits[0]) or np.any(reach[:, 0] > limits[1]):
                raise EmberlineError(
                    f"No profile that the parameters allow stays within atmosphere.temperature_range, "
                    f"{limits[0]:g}-{limits[1]:g} K, in every layer. Widen it, or narrow pressure_bar."
                )
            self.notes.append(
                f"The temperature prior is truncated: every layer stays within {limits[0]:g}-{limits[1]:g} K."
            )
        self._reach = self._allowed(self.layers)
        self.extinction.inspect(grid, self._reach.min(), self._reach.max())
        self.composition.inspect(self._check_reach)
        if self._has_ions:
            HMinus(grid, 0.0)
        for name, species in self.species.items():
            if is_other_molecule(name, species.molecule):
                message = f"absorbers.{name}.source holds {species.molecule}, not {name}. Check that source."
                warnings.warn(message, EmberlineWarning, stacklevel=1)
            what = "table" if species.coverage else "partition function"
            self._check_reach(f"the {what} of {name} covers", *species.temperature_range)
            if self.absorbers[name].far_wings and species.coverage:
                raise EmberlineError(
                    f"absorbers.{name} is a ready-made table, which has whatever wings it was made with. "
                    "Leave far_wings out, or use a line list."
                )
            if self.absorbers[name].far_wings:
                AlkaliDoublet(species.molecule, grid)
                self._check_reach(f"the far wings of {name} cover", *alkali.TEMPERATURE_RANGE)
        doubts = self.composition.findings(
            self.reference_pressure, *map(self._parameters.along, (1e-9, 1 - 1e-9))
        )
        self.is_weight_doubted = bool(doubts)
        for message in doubts + self._absorber_findings():
            warnings.warn(message, EmberlineWarning, stacklevel=1)

    def _allowed(self, layers: Layers) -> Floats:
        """(layer, 2): the lowest and highest temperatures that the priors allow."""
        reach, limits = self.temperature.reach(layers.pressure), self.section.temperature_range
        return np.clip(reach, *limits) if limits else reach

    def refined(self) -> "Column":
        """The same in float64, with twice the layers unless the result depends on their number."""
        column = copy.copy(self)
        column.section = self.section.model_copy(update={"precision": "double"})
        column._vertical = Vertical(self._config, refinement=2)
        column.layers = column._vertical.layers
        return column

    def _absorber_findings(self) -> list[str]:
        found, background = [], self.section.background
        is_heavy = sum(background.get(gas, 0) for gas in ("H2", "He", "H")) < sum(background.values()) / 2
        if is_heavy and (names := [name for name, each in self.absorbers.items() if not each.broadening]):
            found.append(
                f"The background is mostly not H2 and He, but the lines of {', '.join(names)} have their "
                "default widths. Set absorbers.NAME.broadening, which takes a line list."
            )
        held = {name: {each.name for each in lines.isotopologues} for name, lines in self.species.items()}
        for part, whole in itertools.permutations(held, 2):
            if held[part] < held[whole] and self.species[part].molecule == self.species[whole].molecule:
                found.append(
                    f"absorbers.{whole} holds the isotopologue of absorbers.{part} too, so its lines count "
                    f"twice. Set absorbers.{whole}.isotopologue to just one."
                )
        return found

    def _header(self, service: Service, grid: Grid, name: str) -> Lines:
        each = self.absorbers[name]
        header, species = service._named_header(name, each.source, grid, **each.line_options())
        self.absorbers[name] = each.model_copy(update={"species": species})
        return header

    def _check_reach(self, what: str, low: float, high: float) -> None:
        coldest, hottest = self._reach.min(), self._reach.max()
        if coldest < low or hottest > high:
            wanted = f"reach {coldest:.4g} to {hottest:.4g} K" if math.isfinite(hottest) else "have no bounds"
            raise EmberlineError(
                f"The temperatures that the parameters allow {wanted}, but {what} {low:g} to {high:g} K. "
                "Narrow the priors, or truncate them with "
                f"atmosphere.temperature_range = [{max(low, min(coldest, 1e3), 50):.0f}, {high:g}]."
            )

    def line_width(self) -> float:
        """The Doppler standard deviation, km/s, of the heaviest absorber where line cores form.

        The lines of a ready-made table count as no narrower than its points can show.
        """
        lightest = doppler_ratio(1.0, _LINE_CORE_TEMPERATURE) * SPEED_OF_LIGHT_KM_S / math.sqrt(2)
        widths = (
            max(lightest / math.sqrt(each.mass), sample_width(each))
            for each in sampled(self.species.values())
        )
        return min(widths, default=lightest)

    def atmosphere(
        self,
        values: Values,
        opacities: Any,
        layers: Layers,
        share: Mapping[str, Any] | None = None,
        gas: Gas | None = None,
    ) -> Atmosphere:
        """With `Opacities` at these layers. `share` multiplies the opacity of the absorbers that it names.

        `gas` is the composition there, if it is known already.
        """
        mmr, colliders, weight, moles = gas or self.composition(values, layers)
        background, ions = colliders, []
        if moles:  # of the chemistry's gases, these three scatter
            background = {gas: colliders[gas] for gas in ("H2", "He", "H")}
        if moles and self._has_ions:
            amounts = moles["H-"] * BACKGROUND_MASS["H"], background["H"], moles["e-"] * weight
            ions = [HMinus(opacities.grid, *amounts)]
        mmr = {name: each * (share or {}).get(name, 1.0) for name, each in mmr.items()}
        profile = self.temperature.profile(values)
        return Atmosphere(
            layers,
            profile,
            self.gravity(values),
            opacities.constituents(mmr, colliders)
            + ions
            + self.extinction.gases(values, opacities.grid, background)
            + self.extinction.clouds(values, profile),
            mean_molecular_weight=weight,
            dtype=jnp.float32 if self.section.precision == "single" else float,
        )

    def transfer(self, values: Values, layers: Layers) -> Quadrature | Transfer | Transit:
        if self.is_transit:
            return self._vertical.transit(self.gravity.radius(values), self._star_radius(values))
        return self._vertical.emission(layers)

    def spectrum(self, values: Values, atmosphere: Atmosphere) -> Array:
        """The emitted flux or the transit depth, of the whole sky."""
        transfer, cover = self.transfer(values, atmosphere.layers), self.extinction.cover
        if self._starlight and isinstance(transfer, Quadrature | Scattering):
            transfer = replace(transfer, starlight=self._starlight(values, atmosphere.grid))
        whole = transfer if cover is None else Patchy(transfer, cover(values), keep=self.extinction.keep)
        return whole(atmosphere)

    def sky(self, values: Values, atmosphere: Atmosphere) -> list[tuple[Any, Atmosphere]]:
        """Each column of the sky, with its share."""
        if (cover := self.extinction.cover) is None:
            return [(1.0, atmosphere)]
        return [(cover(values), atmosphere), (1 - cover(values), cleared(atmosphere, self.extinction.keep))]

    def layer_temperature(self, values: Values) -> Array:
        """At which the opacities are taken."""
        return self.layers.sample(self.temperature.profile(values), LEEWAY)

    def table(self, values: Values) -> dict[str, list[float]]:
        """The columns of `spectrum --profile`."""
        layers, gas = self.layers, self.composition(values, self.layers)
        columns = {
            "pressure_bar": layers.pressure,
            "temperature_K": self.temperature.profile(values)(layers.pressure),
            "mean_molecular_weight": gas.weight,
        }
        for name, each in self.composition.volume_ratios(gas).items():
            columns["vmr_" + {"e-": "electron", "H-": "Hminus"}.get(name, name)] = each
        return {key: np.broadcast_to(each, layers.count).tolist() for key, each in columns.items()}

    def table_reach(self, layers: Layers) -> Floats:
        """(layer, 2): the temperatures that tables must cover."""
        return widened(self._allowed(layers), layers)

    def is_allowed(self, values: Values) -> Array:
        """Whether every layer stays within `atmosphere.temperature_range`."""
        low, high = self.section.temperature_range or (0, math.inf)
        temperature = self.temperature.profile(values)(self.layers.pressure)
        return jnp.all((temperature >= low) & (temperature <= high))

    def derived(self, values: Values) -> dict[Quantity, Any]:
        """Quantities worth reporting that are not parameters themselves."""
        derived = self.gravity.derived(values) | self.composition.derived(values, self.reference_pressure)
        return derived | self.temperature.derived(values, self.layers.pressure)
