"""A fit's gas in chemical equilibrium. An absorber that has a mixing ratio of its own keeps it."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.chemistry.elements import MASS, SOLAR, formula_mass, scaled
from emberline.atmosphere.chemistry.equilibrium import equilibrium
from emberline.atmosphere.chemistry.quenching import log_lags, quenched
from emberline.atmosphere.chemistry.species import GASES, MASSES, TEMPERATURE_RANGE, gas_named
from emberline.atmosphere.composition import BACKGROUND_MASS, C_TO_O, KZZ, METALLICITY, MMR, atom_count
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.temperature.base import ProfileChoice
from emberline.config.schema import Config
from emberline.fit.composition import Composition, Gas
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.priors import log_uniform
from emberline.parameters.quantity import LOG, POSITIVE, declare
from emberline_core.errors import EmberlineError, EmberlineWarning

_RATIO = POSITIVE[0], 10.0
N_TO_O = declare("n_to_o", "", "nitrogen over oxygen atoms", r"\mathrm{N/O}", _RATIO, log_uniform(0.01, 1))
S_TO_O = declare("s_to_o", "", "sulphur over oxygen atoms", r"\mathrm{S/O}", _RATIO, log_uniform(1e-3, 1))
QUENCH = declare(
    "quench_pressure",
    "bar",
    "level above which carbon and nitrogen stop reacting",
    r"P_\mathrm{quench}",
    POSITIVE,
    log_uniform(1e-4, 100),
)
_MAIN_ISOTOPOLOGUE = 0.65  # the most, in atomic mass units, by which it differs from the natural mix


def check_unused(config: Config) -> None:
    """For a config with no chemistry."""
    for name in config.parameters:
        if name.removeprefix(LOG) in (each.name for each in (C_TO_O, N_TO_O, S_TO_O, QUENCH)):
            raise EmberlineError(
                f'parameters.{name} has no use without atmosphere.chemistry = "equilibrium". Add that.'
            )


class Chemistry(Composition):
    """`layers` are the exact model's."""

    def __init__(
        self,
        config: Config,
        parameters: Parameters,
        layers: Layers,
        temperature: ProfileChoice,
        gravity: Callable[[Values], Any],
    ) -> None:
        self._followers = [
            name
            for name, each in config.absorbers.items()
            if not (each.ratio_to or each.knots_bar or parameters.has(MMR.of(name).name))
        ]
        super().__init__(config, parameters, without=self._followers)
        self._layers, self._temperature, self._gravity = layers, temperature, gravity
        self.metallicity = parameters.take(METALLICITY)
        optional = {"N": N_TO_O, "S": S_TO_O}
        self._ratios = {"C": parameters.take(C_TO_O)} | {
            element: parameters.take(each) for element, each in optional.items() if parameters.has(each.name)
        }
        self._quench = parameters.take(QUENCH) if parameters.has(QUENCH.name) else None
        self._kzz = parameters.take(KZZ) if not self._quench and parameters.has(KZZ.name) else None
        self._free = [
            name for name, each in config.absorbers.items() if (each.ratio_to or name) not in self._followers
        ]
        section, bottom = self._section, self._section.pressure_bar[1]
        if self._quench and self._quench.reach[1] > 1.001 * bottom:
            raise EmberlineError(
                f"quench_pressure reaches {self._quench.reach[1]:.3g} bar, and the atmosphere ends at "
                f"{bottom:g}. Narrow its prior, or raise the high end of atmosphere.pressure_bar."
            )
        if config.absorbers and not self._followers:
            warnings.warn(
                "Every absorber has a mixing ratio of its own, so the chemistry sets only the background. "
                "Remove mmr_NAME or log10_mmr_NAME from [parameters] for each that should follow it.",
                EmberlineWarning,
                stacklevel=1,
            )
        idle = {"background_mmr", "background_vmr"} & section.model_fields_set
        if (
            "mean_molecular_weight" in section.model_fields_set
            and section.mean_molecular_weight != "composition"
        ):
            idle.add("mean_molecular_weight")
        for key in sorted(idle):
            message = f"atmosphere.{key} is ignored: the chemistry sets the background and the weight."
            warnings.warn(message, EmberlineWarning, stacklevel=1)

    @property
    def colliders(self) -> list[str]:
        return [gas for gas in BACKGROUND_MASS if gas in GASES]

    def inspect(self, check_reach: Callable[[str, float, float], None]) -> None:
        check_reach("the chemistry covers", *TEMPERATURE_RANGE)
        self._gases = {}
        for name in self._followers:
            lines = self.species[name]
            if (gas := gas_named(lines.molecule)) is None:
                raise EmberlineError(
                    f"The chemistry has no {lines.molecule}. Give absorbers.{name} a mixing ratio of its own "
                    f"under [parameters], such as:\n  {MMR.of(name).line()}"
                )
            if abs(lines.mass - formula_mass(gas)) > _MAIN_ISOTOPOLOGUE:
                raise EmberlineError(
                    f"absorbers.{name} is a rare isotopologue, and the chemistry gives all of {gas}. Set "
                    f"absorbers.{name}.ratio_to to the main one, or give it a parameter mmr_{name}."
                )
            self._gases[name] = gas
        own = {gas_named(self.species[name].molecule) for name in self._free if self._is_main(name)}
        self._is_kept = ~np.isin(GASES, list(filter(None, own - set(self._gases.values()))))

    def _gas_of(self, name: str) -> str | None:
        return gas_named(self.species[name].molecule.replace("D", "H"))

    def _is_main(self, name: str) -> bool:
        lines = self.species[name]
        return abs(lines.mass - formula_mass(lines.molecule)) <= _MAIN_ISOTOPOLOGUE

    def _elements(self, values: Values) -> dict[str, Any]:
        elements = scaled(self.metallicity(values))
        return elements | {name: elements["O"] * ratio(values) for name, ratio in self._ratios.items()}

    def _lags(self, values: Values, pressure: Any, temperature: Any, weight: Any) -> dict[str, Array] | None:
        if self._kzz:
            others = self.metallicity(values), self._gravity(values), weight, self._kzz(values)
            return log_lags(pressure, temperature, *others)
        if self._quench:
            return dict.fromkeys(("CO", "NH3", "HCN"), jnp.log(self._quench(values) / pressure))
        return None

    def moles(self, values: Values, layers: Layers) -> Array:
        """(layer, gas): of each of GASES, in a gram of gas with no free absorbers."""
        pressure = layers.pressure
        temperature = jnp.broadcast_to(self._temperature.profile(values)(pressure), pressure.shape)
        if layers != self._layers:  # these lie between the layers that were checked, and may stray a little
            temperature = jnp.clip(temperature, *TEMPERATURE_RANGE)
        condensation = self._section.condensation is not False
        state = equilibrium(pressure, temperature, self._elements(values), condensation=condensation)
        amounts = jnp.exp(state.log_gases)
        if lags := self._lags(values, pressure, temperature, amounts @ MASSES / amounts.sum(axis=1)):
            amounts = quenched(state, lags)
        amounts *= self._is_kept
        return amounts / (amounts @ MASSES)[:, None]

    def __call__(self, values: Values, pressure: Layers | float) -> Gas:
        if not isinstance(pressure, Layers):
            where, whole = np.log(self._layers.pressure), self(values, self._layers)
            return jax.tree.map(lambda x: jnp.interp(np.log(pressure), where, x + 0 * where), whole)
        mmr = {name: self._mmr(name, values, pressure) for name in self._free}
        room = 1 - sum(mmr.values()) + jnp.zeros(pressure.count)
        amounts = self.moles(values, pressure) * jnp.where(room >= 0, room, np.nan)[:, None]
        weight = 1 / (amounts.sum(axis=1) + self._moles({}, mmr))
        gases = {gas: amounts[:, index] for index, gas in enumerate(GASES)}
        background = {gas: gases[gas] * BACKGROUND_MASS[gas] for gas in self.colliders}
        for name in self._free:  # an absorber's molecules collide like any others
            if (molecule := self.species[name].molecule) in background:
                background[molecule] += mmr[name]
        for main, gas in self._gases.items():
            shares = {main: 1.0} | {
                name: 1 / self._amounts[name][0](values)
                for name, each in self._absorbers.items()
                if each.ratio_to == main
            }
            # Its isotopologues come out of its amount. Another gas that is tied to it does not.
            parts = sum(shares[name] for name in shares if self._gas_of(name) == gas)
            for name, share in shares.items():
                mmr[name] = gases[gas] * (share / parts * self.species[name].mass)
        return Gas({name: mmr[name] for name in self._absorbers}, background, weight, gases)

    def is_possible(self, values: Values, layers: Layers) -> Array:
        return jnp.all(jnp.asarray(sum(self._mmr(name, values, layers) for name in self._free)) <= 1)

    def most(self, name: str) -> float:
        """Twice what the elements allow, in a gas that has lost all it can to clouds."""
        if name not in self._followers:
            return super().most(name)
        elements = scaled(self.metallicity.reach[1])
        elements |= {element: elements["O"] * ratio.reach[1] for element, ratio in self._ratios.items()}
        counts = {element: count for element in elements if (count := atom_count(self._gases[name], element))}
        hydrogen = max(1 - 2 * elements["O"] - 4 * elements["C"] - 3 * elements["N"] - 2 * elements["S"], 0)
        molecules = min(elements[element] / count for element, count in counts.items())
        return min(2 * molecules * self.species[name].mass / (hydrogen + SOLAR["He"] * MASS["He"]), 1.0)

    def findings(self, pressure: float, *cases: Values) -> list[str]:
        """Whether gas is quenched below the pressure range, in all these cases alike."""
        self._checked_amounts(self._free, pressure, cases)
        if not self._kzz or (cases[1:] and (cases[0] or self._temperature.sites)):
            return []  # the ends of the priors say nothing of what lies between them
        values, bottom = cases[0], self._layers.pressure
        elements, temperature = self._elements(values), self._temperature.profile(values)(bottom)
        weight = sum(elements[name] * MASS[name] for name in elements) / (0.5 + elements["He"])
        lags = self._lags(values, bottom, temperature, weight) or {}
        frozen = " and ".join(name for name in ("CO", "NH3") if lags[name][-1] > 0)
        return [
            f"With this kzz, {frozen} would be quenched below the pressure range, and so took the amount at "
            "its bottom. Raise the high end of atmosphere.pressure_bar."
        ] * bool(frozen)
