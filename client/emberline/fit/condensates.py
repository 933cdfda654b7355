"""One condensate cloud of a fit: its parameters, and its spheres."""

from dataclasses import replace
from typing import Any

import numpy as np

from emberline.atmosphere.atmosphere import Atmosphere
from emberline.atmosphere.chemistry.condensation import CONDENSATES, most_condensate
from emberline.atmosphere.choices import MATERIALS
from emberline.atmosphere.composition import KZZ, METALLICITY
from emberline.atmosphere.condensate import BASE, MMR, RADIUS, SETTLING, SHARE, WIDTH, Condensate, cloud_base
from emberline.config.schema import AtmosphereSection, CondensateSection
from emberline.parameters.matching import Parameters, Values
from emberline.service.connection import Service
from emberline_core.errors import EmberlineError, spelt
from emberline_core.grid import Grid
from emberline_core.mie import RADII

_NEAR = 1.15  # a base within this factor of the bottom of the range may really lie deeper


class CondensateChoice:
    """What the config leaves out follows from the physics: the base, the amount, and the size from `kzz`."""

    def __init__(self, name: str, section: AtmosphereSection, parameters: Parameters) -> None:
        self.name, self._range = name, section.pressure_bar
        self._section = (section.condensates or {}).get(name, CondensateSection())
        if not (source := self._section.source or MATERIALS[name]):
            raise EmberlineError(f"{name} needs optical constants. Set atmosphere.condensates.{name}.source.")
        self._source, self._bounds = source, (np.inf, 0.0)
        has_curve = name in CONDENSATES
        wanted = [SETTLING, WIDTH] + [
            each for each in (BASE, MMR) if parameters.has(each.of(name).name) or not has_curve
        ]
        if parameters.has(RADIUS.of(name).name) or not parameters.has(KZZ.name):
            wanted.append(RADIUS)
        self._own = {each.name.removeprefix("NAME_"): parameters.take(each.of(name)) for each in wanted}
        if RADIUS not in wanted:
            self._own["kzz"] = parameters.take(KZZ)
        if MMR in wanted and parameters.has(SHARE.of(name).name):
            raise EmberlineError(
                f"{name}_share has no use beside {name}_mmr, which sets the amount. Remove it."
            )
        self._share = None if MMR in wanted else parameters.take(SHARE.of(name))
        if self._share or BASE not in wanted:
            self._metallicity = parameters.take(replace(METALLICITY, default=0.0))

    def fetch(self, service: Service, bounds: tuple[float, float]) -> None:
        """Its spheres then serve these wavenumbers too."""
        bounds = min(self._bounds[0], bounds[0]), max(self._bounds[1], bounds[1])
        if bounds != self._bounds:
            with spelt(f"atmosphere.condensates.{self.name}."):
                self._mie = service.mie(self._source, Grid(bounds, "cm-1", 2), density=self._section.density)
            self._bounds = bounds

    def __call__(self, values: Values, profile: Any) -> Condensate:
        own = {key: each(values) for key, each in self._own.items()}
        if self._share:
            own["mmr"] = self._share(values) * most_condensate(self.name, self._metallicity(values))
        if "base" not in own:
            own["base"], formed = cloud_base(self.name, profile, self._range, self._metallicity(values))
            own["mmr"] *= formed
        return Condensate(mie=self._mie, **own)

    def findings(self, values: Values, atmosphere: Atmosphere) -> list[str]:
        """Whether the cloud at these values lies within what the model covers."""
        cloud, found = self(values, atmosphere.temperature), []
        base = float(np.asarray(cloud.base))
        if "base" not in self._own and base > self._range[1] / _NEAR:
            found.append(
                f"{self.name} condenses below the pressure range, so its base was put at the bottom. Raise "
                f"the high end of atmosphere.pressure_bar, or fit {self.name}_base."
            )
        if "base" not in self._own and base < self._range[0] * _NEAR:
            found.append(
                f"{self.name} does not condense within the pressure range, so the data say nothing of its "
                f"parameters. Leave it out, or fit {self.name}_base."
            )
        at_base = np.interp(np.log(base), np.log(atmosphere.layers.pressure), cloud.radii(atmosphere))
        if at_base * np.exp(2 * np.log(cloud.width) ** 2) > RADII[-1]:
            found.append(
                f"The spheres of {self.name} are mostly larger than 1 mm, and were given the albedo of that "
                f"size. Narrow the prior of {'kzz' if 'kzz' in self._own else f'{self.name}_radius'}."
            )
        return found
