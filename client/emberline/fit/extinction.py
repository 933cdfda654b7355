"""What dims a fit's light besides lines and collisions: Rayleigh scattering, H-, hazes and clouds."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.choices import CLOUDS, MATERIALS, chosen
from emberline.atmosphere.continua import ELECTRONS, H_MINUS, HYDROGEN, HMinus, Rayleigh
from emberline.config.schema import AtmosphereSection
from emberline.fit.condensates import CondensateChoice
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.service.connection import Service
from emberline.transfer.patchy import COVER
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid


class Extinction:
    """Builds those parts from parameter values. Call `fetch` for a grid first.

    Attributes:
        cover: The cloudy share of the sky, if it is patchy.
        keep: Which clouds lie over the whole sky even so, by their order.
        condensates: The clouds of real materials, by name.
    """

    def __init__(self, section: AtmosphereSection, parameters: Parameters) -> None:
        self._section = section
        self._particles: dict[str, dict[str, Parameter]] = {}
        names = dict.fromkeys(section.clouds)
        self.condensates = {n: CondensateChoice(n, section, parameters) for n in names if n in MATERIALS}
        for kind in (each for each in names if each in CLOUDS):
            part = chosen(CLOUDS, kind)
            optional = part._optional if part._optional and parameters.has(part._optional[0].name) else ()
            self._particles[kind] = {
                each.name.removeprefix(f"{kind}_"): parameters.take(each)
                for each in part._quantities + optional
            }
        is_patchy = section.patchy or (section.clouds and parameters.has(COVER.name))
        self.cover = parameters.take(replace(COVER, default=None)) if is_patchy else None
        order = enumerate([*self._particles, *self.condensates])
        self.keep = tuple(place for place, name in order if section.patchy and name not in section.patchy)
        self._h_minus = [parameters.take(H_MINUS)] if section.h_minus else []
        if section.h_minus and (parameters.has(HYDROGEN.name) or parameters.has(ELECTRONS.name)):
            self._h_minus += map(parameters.take, (HYDROGEN, ELECTRONS))
        self.hydrogen = self._h_minus[1] if self._h_minus[1:] else None

        scattering = ["atmosphere.rayleigh"] * section.rayleigh + [f"The cloud {n}" for n in self.condensates]
        scattering += [f"{kind}_albedo" for kind, own in self._particles.items() if "albedo" in own]
        if scattering and section.transfer in ("n-stream", "two-stream"):
            raise EmberlineError(
                f"{scattering[0]} asks for scattering, which the {section.transfer} transfer lacks. "
                'Set atmosphere.transfer = "scattering".'
            )

    def inspect(self, grid: Grid, coldest: float, hottest: float) -> None:
        """Fail or warn now, if a formula does not cover the fit."""
        self.gases(dict.fromkeys((each.site for each in self._h_minus), 0.0), grid, self._section.background)
        if self._h_minus[1:]:
            HMinus.warn_if_beyond(coldest, hottest)

    def gases(self, values: Values, grid: Grid, background: Mapping[str, Any]) -> list[Constituent]:
        gases: list[Constituent] = [Rayleigh(grid, dict(background))] if self._section.rayleigh else []
        if self._h_minus:
            gases.append(HMinus(grid, *(each(values) for each in self._h_minus)))
        return gases

    def fetch(self, service: Service, bounds: tuple[float, float]) -> None:
        for each in self.condensates.values():
            each.fetch(service, bounds)

    def clouds(self, values: Values, profile: Any) -> list[Constituent]:
        simple = [
            chosen(CLOUDS, kind)(**{name: each(values) for name, each in own.items()})
            for kind, own in self._particles.items()
        ]
        return simple + [each(values, profile) for each in self.condensates.values()]

    def findings(self, values: Values, atmosphere: Atmosphere) -> list[str]:
        return [found for each in self.condensates.values() for found in each.findings(values, atmosphere)]
