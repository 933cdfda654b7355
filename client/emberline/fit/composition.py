"""A fit's gas: how much there is of each absorber and of the background, and what the mixture weighs."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.atmosphere import c_to_o
from emberline.atmosphere.chemistry.elements import SOLAR
from emberline.atmosphere.composition import (
    BACKGROUND_MASS,
    C_TO_O,
    C_TO_O_GAS,
    METALLICITY_GAS,
    MMR,
    MMR_AT_KNOT,
    RATIO,
    atom_count,
)
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.mixture import dissociated, filled, moles
from emberline.atmosphere.spline import Spline
from emberline.config.schema import Config
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.parameters.quantity import Quantity
from emberline_core.errors import EmberlineError
from emberline_core.lines import Lines

_AGREEMENT = 1.05  # the ratio within which two mean molecular weights agree
_COMPLETE = 0.9  # of the mass; gases that make up less leave the weight open


class Gas(NamedTuple):
    """Mass fractions by name, and the mean molecular weight. Each is one value, or one for each pressure."""

    absorbers: dict[str, Any]
    background: dict[str, Any]
    weight: Any
    moles: Mapping[str, Any] | None = None  # in a gram, of each gas that the chemistry knows


class Composition:
    """Set `species`, the absorbers' line lists, and `hydrogen`, any fraction of H atoms, before use."""

    def __init__(self, config: Config, parameters: Parameters, without: Collection[str] = ()) -> None:
        self._absorbers, self._section = config.absorbers, config.atmosphere
        self.species: dict[str, Lines] = {}
        self.hydrogen: Parameter | None = None
        self._amounts = {}
        for name, each in config.absorbers.items():
            if name in without:
                continue
            quantity = RATIO if each.ratio_to else MMR_AT_KNOT if each.knots_bar else MMR
            self._amounts[name] = list(map(parameters.take, quantity.of(name).at(each.knots_bar or ())))

    @property
    def colliders(self) -> list[str]:
        """The gases that CIA may pair."""
        return list(self._section.background)

    def inspect(self, check_reach: Callable[[str, float, float], None]) -> None:
        """Fail now, if the data do not cover the absorbers or the temperatures."""

    @property
    def weight_follows(self) -> bool:
        """A weight that the config leaves out follows a background that it gives."""
        given = self._section.model_fields_set
        return "mean_molecular_weight" not in given and ("background_mmr" in given or bool(self.hydrogen))

    def __call__(self, values: Values, pressure: Layers | float) -> Gas:
        section, mmr = self._section, {name: self._mmr(name, values, pressure) for name in self._absorbers}
        weight: Any = section.mean_molecular_weight
        if self.weight_follows:  # the background keeps its fractions, unless the absorbers leave less room
            extra = self._extra(mmr)
            room = jnp.minimum((1 - sum(extra.values())) / sum(section.background.values()), 1)
            background = {gas: share * room for gas, share in section.background.items()}
            return Gas(mmr, self._with_atoms(background, values), 1 / self._mixed(values, extra)[1])
        if weight != "composition":
            return Gas(mmr, self._with_atoms(section.background, values), weight)
        background, amount = self._mixed(values, mmr)
        for name, each in self.species.items():  # an absorber's molecules collide like any others
            if each.molecule in background:
                background[each.molecule] += mmr[name]
        return Gas(mmr, background, 1 / amount)

    def _mmr(self, name: str, values: Values, pressure: Any) -> Any:
        section, own = self._absorbers[name], [each(values) for each in self._amounts[name]]
        if main := section.ratio_to:
            return (
                self._mmr(main, values, pressure) * self.species[name].mass / self.species[main].mass / own[0]
            )
        if section.knots_bar:
            profile = Spline(section.knots_bar, jnp.array(own), cubic=False)
            return pressure.sample(profile) if isinstance(pressure, Layers) else profile(pressure)
        return own[0]

    def _extra(self, mmr: Mapping[str, Any]) -> dict[str, Any]:
        """The absorbers that a background of fixed fractions does not count already."""
        return {
            name: mmr[name] for name in mmr if self.species[name].molecule not in self._section.background
        }

    def _with_atoms(self, background: Mapping[str, Any], values: Values) -> dict[str, Any]:
        return dissociated(background, self.hydrogen(values)) if self.hydrogen else dict(background)

    def _moles(self, background: Mapping[str, Any], mmr: Mapping[str, Any]) -> Any:
        return moles(background, [(mmr[name], self.species[name].mass) for name in mmr])

    def _mixed(self, values: Values, mmr: Mapping[str, Any]) -> tuple[dict[str, Any], Any]:
        """The background that fills what these absorbers leave, and the moles in a gram of the whole."""
        section = self._section
        background = filled(section.background, sum(mmr.values()), by_volume=bool(section.background_vmr))
        background = self._with_atoms(background, values)
        return background, self._moles(background, mmr)

    def is_possible(self, values: Values, layers: Layers) -> Array:
        """Whether the mixing ratios leave room for the background."""
        return jnp.isfinite(sum(jnp.sum(jnp.asarray(each)) for each in jax.tree.leaves(self(values, layers))))

    def volume_ratios(self, gas: Gas) -> dict[str, Any]:
        """The absorbers by their names, then the other gases."""
        found = {name: mmr / self.species[name].mass for name, mmr in gas.absorbers.items()}
        background = {
            name: x / BACKGROUND_MASS[name] for name, x in gas.background.items() if name in BACKGROUND_MASS
        }
        found |= {name: x for name, x in {**(gas.moles or {}), **background}.items() if name not in found}
        return {name: each * gas.weight for name, each in found.items()}

    def derived(self, values: Values, pressure: float) -> dict[Quantity, Any]:
        """C/O and metallicity, counted from the absorbers at this pressure."""
        molecules = [each.molecule for each in self.species.values()]
        metals = [x for x in SOLAR if x not in ("H", "He") and any(atom_count(each, x) for each in molecules)]
        if not metals:
            return {}
        gas, found = self(values, pressure), {}
        own = [(each.molecule, gas.absorbers[name] / each.mass) for name, each in self.species.items()]
        atoms = {tuple(atom_count(each, atom) for atom in "CO") for each in molecules}
        if len(atoms - {(0, 0)}) > 1 and all(np.sum(list(atoms), axis=0)):  # CO alone says nothing of C/O
            plain = replace(C_TO_O, meaning=C_TO_O_GAS.meaning)
            found[C_TO_O_GAS if self._section.chemistry else plain] = c_to_o(own)
        if self._section.chemistry or self._section.background.get("H2"):
            known = sorted(gas.background.keys() & BACKGROUND_MASS.keys())  # these count their absorbers
            whole = [each for each in own if each[0] not in known]
            whole += [(name, gas.background[name] / BACKGROUND_MASS[name]) for name in known]
            heavy = sum(sum(atom_count(name, x) for x in metals) * amount for name, amount in own)
            hydrogen = sum(atom_count(name, "H") * amount for name, amount in whole)
            found[METALLICITY_GAS] = jnp.log10(heavy / hydrogen / sum(SOLAR[x] for x in metals) + 1e-30)
        return found

    def most(self, name: str) -> float:
        """The largest mixing ratio that the priors reach, or a little more."""
        most = max(each.reach[1] for each in self._amounts[name])
        if main := self._absorbers[name].ratio_to:
            heavier = max(self.species[name].mass / self.species[main].mass, 2)
            most = heavier * self.most(main) / max(self._amounts[name][0].reach[0], 1e-3)
        return min(max(most, 1e-12), 1.0)

    def _checked_amounts(
        self, names: Collection[str], pressure: float, cases: Sequence[Values]
    ) -> list[dict[str, Any]]:
        amounts = [{name: self._mmr(name, values, pressure) for name in names} for values in cases]
        if min(sum(mmr.values()) for mmr in amounts) > 1.001:
            raise EmberlineError("The absorbers' mixing ratios sum to over 1. Lower them.")
        return amounts

    def findings(self, pressure: float, *cases: Values) -> list[str]:
        """What is amiss with the mean molecular weight at this pressure, in all these cases alike."""
        section, weight = self._section, self._section.mean_molecular_weight
        amounts = self._checked_amounts(self._absorbers, pressure, cases)
        if isinstance(weight, str) or set(section.background) - set(BACKGROUND_MASS):
            return []
        masses, ends = [], []
        for values, mmr in zip(cases, map(self._extra, amounts), strict=True):
            background = self._with_atoms(section.background, values)
            mass, amount = float(sum([*background.values(), *mmr.values()])), self._moles(background, mmr)
            masses.append(mass)
            if mass < 1:  # what is not listed may be H2, or anything heavier
                ends += [1 / (amount + (1 - mass) / BACKGROUND_MASS["H2"]), 1 / amount]
            else:
                whole = max(sum(mmr.values()), 1) * (1 + 1e-6)
                ends.append(1 / self._mixed(values, {name: mmr[name] / whole for name in mmr})[1])
        least, listed = min(masses), max(masses)
        given = section.model_fields_set
        has_background = bool("background_mmr" in given or section.cia or section.rayleigh or self.hydrogen)
        if not self.weight_follows and has_background and least > _AGREEMENT:
            return [
                f"The background and the absorbers make up {least:.0%} of the mass. Set "
                'atmosphere.mean_molecular_weight = "composition", and the background fills what is left.'
            ]
        if self.weight_follows:
            return [
                f"The background and the absorbers make up {listed:.0%} of the mass, and the mean molecular "
                "weight is theirs alone. List the rest in atmosphere.background_mmr, or set the weight."
            ] * (listed < _COMPLETE)
        matters = has_background or (section.transfer == "transit" and "mean_molecular_weight" not in given)
        if not matters or np.nanmin(ends) / _AGREEMENT <= weight <= np.nanmax(ends) * _AGREEMENT:
            return []
        nearest = np.clip(weight, np.nanmin(ends), np.nanmax(ends))
        return [
            f"atmosphere.mean_molecular_weight is {weight:g}, but the background and the absorbers weigh "
            f'about {float(nearest):.3g}. Set it to "composition", or correct it or the background.'
        ]
