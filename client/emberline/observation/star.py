"""The planet's star: its light, and the spots that a transit does not cover."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.observation.curves import Curve, read_curves
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import FRACTION, POSITIVE, Quantity, declare
from emberline.spectra import DataSection
from emberline.spectra.flux_unit import DEPTH_UNITS, flux_law
from emberline.transfer.transit import STAR_RADIUS
from emberline_core.constants import C2, PARSEC, PLANCK, SOLAR_RADIUS, SPEED_OF_LIGHT, SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid

STAR_TEMPERATURE = declare(
    "star_temperature", "K", "star's temperature", r"T_\star", (100.0, 1e6), uniform(2500, 8000)
)
_PATCHES = [
    (
        declare(
            f"{name}_fraction",
            "",
            f"share of the star's disc in {plural} that the planet does not cover",
            rf"f_\mathrm{{{name}}}",
            FRACTION,
            uniform(0, 0.5),
        ),
        declare(
            f"{name}_temperature",
            "K",
            f"temperature of the {plural}",
            rf"T_\mathrm{{{name}}}",
            POSITIVE,
            prior,
        ),
    )
    for name, plural, prior in [
        ("spot", "spots", uniform(2300, 5000)),
        ("facula", "faculae", uniform(5000, 7000)),
    ]
]
_SMOOTH = 1000.0  # km/s
_PLAUSIBLE = (1e3, 1e5)  # K, of a star's brightness


def black_body(temperature: Any, wavenumber: Floats, xp: Any = jnp) -> Any:
    """pi B, in erg/s/cm2/cm-1."""
    x = C2 * wavenumber / temperature
    return 2 * math.pi * PLANCK * SPEED_OF_LIGHT**2 * wavenumber**3 * xp.exp(-x) / -xp.expm1(-x)


class Star:
    """A black body, a spectrum from a file, or several by temperature. It is at rest in the data's frame.

    Args:
        section: The config's [star], if it has one.
        parameters: It takes those that it needs.
        is_spotted: Whether it takes those of spots and faculae too.
        is_smooth: Whether its lines are smoothed away, as they must be in the planet's frame.
    """

    def __init__(
        self, section: Any, parameters: Parameters, *, is_spotted: bool = False, is_smooth: bool = False
    ) -> None:
        self.radius = parameters.take(STAR_RADIUS)
        self._distance = section and section.distance_pc
        spectrum, spectra = (section.spectrum, section.spectra or {}) if section else (None, {})
        if spectrum and is_spotted:
            raise EmberlineError(
                "Spots need the star at their own temperature too. Use star.spectra for star.spectrum."
            )
        self._knots = sorted(spectra)
        self._curves = [self._read(spectrum, "star.spectrum")] if spectrum else []
        self._curves += [self._read(spectra[each], f"star.spectra.{each:g}") for each in self._knots]
        if is_smooth:
            self._curves = [each.smoothed(_SMOOTH) for each in self._curves]
        self._temperature = None if spectrum else self._take(STAR_TEMPERATURE, parameters)
        self._patches = [
            (parameters.take(fraction), self._take(temperature, parameters))
            for fraction, temperature in _PATCHES
            if is_spotted and (parameters.has(fraction.name) or parameters.has(temperature.name))
        ]

    @staticmethod
    def has_spots(parameters: Parameters) -> bool:
        return any(parameters.has(each.name) for pair in _PATCHES for each in pair)

    def _take(self, quantity: Quantity, parameters: Parameters) -> Parameter:
        taken = parameters.take(quantity)
        if self._knots and (taken.reach[0] < self._knots[0] or taken.reach[1] > self._knots[-1]):
            raise EmberlineError(
                f"{quantity.name} reaches {taken.reach[0]:g}-{taken.reach[1]:g} K, and star.spectra cover "
                f"{self._knots[0]:g}-{self._knots[-1]:g} K. Narrow its prior, or add spectra."
            )
        return taken

    def _read(self, section: DataSection, key: str) -> Curve:
        """In erg/s/cm2/cm-1."""
        curve, *others = read_curves(section, key, {"medium": "vacuum"})
        unit = curve.flux_unit
        power, factor = (0, None) if unit is None or unit in DEPTH_UNITS else flux_law(unit)
        if others or not factor:
            raise EmberlineError(
                f"{curve.name} must be one spectrum with a unit of flux. Write it like "
                '{ path = "star.txt", flux_unit = "erg/s/cm2/cm" }.'
            )
        flux = np.where(curve.values > 0, curve.values / factor / curve.wavenumber**power, np.nan)
        bounds = (black_body(each, curve.wavenumber, np) for each in _PLAUSIBLE)
        surface = flux * self._gain(float(np.mean(self.radius.reach)))
        if np.mean((surface < next(bounds)) | ~(surface < next(bounds))) > 0.5:
            raise EmberlineError(
                f"{curve.name} is not as bright as a star's surface, or is far brighter. "
                "Check its unit. For a flux as it is observed, set star.distance_pc."
            )
        return Curve(curve.name, curve.wavenumber, flux, curve.error, None)

    def _gain(self, radius: Any) -> Any:
        return (self._distance * PARSEC / SOLAR_RADIUS / radius) ** 2 if self._distance else 1.0

    def check_cover(self, wavenumber: Floats) -> None:
        for each in self._curves:
            each.check_cover(wavenumber)

    def flux(self, values: Values, grid: Grid) -> Float[Array, " wavenumber"]:
        """At the surface, without spots, in erg/s/cm2/cm-1."""
        return self._at(self._temperature and self._temperature(values), values, grid)

    def spotted(self, values: Values, grid: Grid) -> Float[Array, " wavenumber"]:
        """The mean over the disc. It is NaN if the spots and faculae cover more than all of it."""
        clear = 1 - sum(fraction(values) for fraction, _ in self._patches)
        patches = (share(values) * self._at(kelvin(values), values, grid) for share, kelvin in self._patches)
        return jnp.where(clear >= 0, clear * self.flux(values, grid) + sum(patches), jnp.nan)

    def _at(self, temperature: Any, values: Values, grid: Grid) -> Array:
        if not self._curves:
            return black_body(temperature, grid.wavenumber)
        cells = np.outer(
            grid.wavenumber, np.exp(np.array([-0.5, 0.5]) * grid.velocity_step / SPEED_OF_LIGHT_KM_S)
        )
        rows, gain = (
            np.array([each.cell_means(cells) for each in self._curves]),
            self._gain(self.radius(values)),
        )
        if not self._knots:
            return jnp.asarray(rows[0]) * gain
        # The ratio to a black body is what changes slowly, so it is that which is interpolated.
        rows /= black_body(np.array(self._knots)[:, None], grid.wavenumber, np)
        knots = jnp.array(self._knots)
        place = jnp.interp(temperature, knots, jnp.arange(len(knots), dtype=float), jnp.nan, jnp.nan)
        below = jnp.clip(jnp.floor(place).astype(int), 0, len(knots) - 2)
        low, high = jnp.asarray(rows)[below], jnp.asarray(rows)[below + 1]
        return (low + (place - below) * (high - low)) * black_body(temperature, grid.wavenumber) * gain
