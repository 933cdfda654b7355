"""What dims a fit's light besides lines and collisions: Rayleigh scattering, H-, hazes and clouds."""

from collections.abc import Mapping
from typing import Any

from emberline.atmosphere.atmosphere import Constituent
from emberline.atmosphere.clouds import Cloud, GreyDeck, Haze
from emberline.atmosphere.continua import HMinus, Rayleigh
from emberline.config.schema import AtmosphereSection
from emberline.parameters.matching import ANY, FRACTION, NOT_NEGATIVE, POSITIVE, Parameter, Parameters, Values
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid

# The parameter KIND_ARGUMENT is that argument of the part. Each has a domain, and a default or None.
_PARTICLES: dict[str, tuple[Any, dict[str, tuple[tuple[float, float], float | None]]]] = {
    "deck": (GreyDeck, {"pressure": (POSITIVE, None)}),
    "haze": (Haze, {"opacity": (NOT_NEGATIVE, None), "slope": (ANY, 4.0)}),
    "cloud": (
        Cloud,
        {
            "base": (POSITIVE, None),
            "depth": (NOT_NEGATIVE, None),
            "settling": (NOT_NEGATIVE, None),
            "slope": (ANY, 0.0),
        },
    ),
}
_SCATTERING = {"albedo": (FRACTION, None), "asymmetry": ((-1.0, 1.0), 0.0)}


class Extinction:
    """Builds those parts from parameter values. `cover` is the cloudy share of the sky, if it is patchy."""

    def __init__(self, section: AtmosphereSection, parameters: Parameters) -> None:
        self._section = section
        self._particles: dict[str, dict[str, Parameter]] = {}
        for kind in section.clouds:
            scatters = kind != "deck" and parameters.has(f"{kind}_albedo")
            arguments = _PARTICLES[kind][1] | (_SCATTERING if scatters else {})
            self._particles[kind] = {
                name: parameters.take(f"{kind}_{name}", *how) for name, how in arguments.items()
            }
        is_patchy = bool(section.clouds) and parameters.has("cloud_cover")
        self.cover = parameters.take("cloud_cover", FRACTION) if is_patchy else None
        self._h_minus = []
        if section.h_minus:
            self._h_minus = [parameters.take("mmr_Hminus", FRACTION)]
            if parameters.has("hydrogen_mmr") or parameters.has("electron_vmr"):
                self._h_minus += [
                    parameters.take(name, FRACTION) for name in ("hydrogen_mmr", "electron_vmr")
                ]

        scattering = ["atmosphere.rayleigh"] * section.rayleigh
        scattering += [f"{kind}_albedo" for kind, own in self._particles.items() if "albedo" in own]
        if scattering and section.transfer in ("n-stream", "two-stream"):
            raise EmberlineError(
                f"{scattering[0]} asks for scattering, which the {section.transfer} transfer lacks. "
                'Set atmosphere.transfer = "scattering".'
            )

    def inspect(self, grid: Grid, coldest: float, hottest: float) -> None:
        """Fail or warn now, if a formula does not cover the fit."""
        self._gases(dict.fromkeys((each.site for each in self._h_minus), 0.0), grid, self._section.background)
        if self._h_minus[1:]:
            HMinus.warn_if_beyond(coldest, hottest)

    def _gases(self, values: Values, grid: Grid, background: Mapping[str, Any]) -> list[Constituent]:
        gases: list[Constituent] = [Rayleigh(grid, dict(background))] if self._section.rayleigh else []
        if self._h_minus:
            gases.append(HMinus(grid, *(each(values) for each in self._h_minus)))
        return gases

    def constituents(self, values: Values, grid: Grid, background: Mapping[str, Any]) -> list[Constituent]:
        return self._gases(values, grid, background) + [
            _PARTICLES[kind][0](**{name: each(values) for name, each in own.items()})
            for kind, own in self._particles.items()
        ]
