"""How much of each absorber a fit has: a mixing ratio, a profile of one, or a ratio to another absorber."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from emberline.atmosphere.spline import Spline
from emberline.config.schema import AbsorberSection
from emberline.parameters.matching import FRACTION, POSITIVE, Parameters, Values


class Abundances:
    def __init__(self, absorbers: Mapping[str, AbsorberSection], parameters: Parameters) -> None:
        self._absorbers = absorbers
        self._amounts = {}
        for name, each in absorbers.items():
            if each.ratio_to:
                self._amounts[name] = [parameters.take(f"ratio_{name}", POSITIVE)]
            elif each.knots_bar:
                sites = (f"mmr_{name}_{knot + 1}" for knot in range(len(each.knots_bar)))
                self._amounts[name] = [parameters.take(site, (POSITIVE[0], 1.0)) for site in sites]
            else:
                self._amounts[name] = [parameters.take(f"mmr_{name}", FRACTION)]

    def mmr(self, name: str, values: Values, pressure: Any, masses: Mapping[str, float]) -> Any:
        """One value, or one for each pressure."""
        section, own = self._absorbers[name], [each(values) for each in self._amounts[name]]
        if main := section.ratio_to:
            return self.mmr(main, values, pressure, masses) * (masses[name] / masses[main]) / own[0]
        if section.knots_bar:
            return Spline(section.knots_bar, jnp.array(own), cubic=False)(pressure)
        return own[0]

    def most(self, name: str) -> float:
        """The largest mixing ratio that the priors reach, or a little more."""
        most = max(each.reach[1] for each in self._amounts[name])
        if main := self._absorbers[name].ratio_to:
            most = 2 * self.most(main) / max(self._amounts[name][0].reach[0], 1e-3)
        return min(max(most, 1e-12), 1.0)
