"""From a fit's spectrum to the unit of one order's data."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from emberline.config.schema import Observation
from emberline.observation.flux_scale import DISTANCE, PARALLAX, AbsoluteFlux, NormalisedFlux
from emberline.observation.star import Star
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.spectra import Order
from emberline.spectra.flux_unit import DEPTH_UNITS, flux_law
from emberline_core.constants import JUPITER_RADIUS, SOLAR_RADIUS, SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid

_DEPTHS = {"": "", "percent": "%", "ppm": "ppm"}  # by what follows "depth" or "eclipse"
_SAME, _CALIBRATION = 1.01, 1.5  # ratios of flux.unit_flux to the unit: its rounding, and a recalibration


def shape_power(observation: Observation, order: Order, *, is_transit: bool) -> int:
    """The data are proportional to the flux per wavenumber times this power of the wavenumber."""
    is_ratio = is_transit or observation.flux.scale.startswith("eclipse")  # the star's shape is divided out
    return (
        0
        if is_ratio or order.flux_unit is None or order.flux_unit in DEPTH_UNITS
        else flux_law(order.flux_unit)[0]
    )


class Scale:
    """The model is converted at each wavelength by `shaped`, before any averaging, and then by a call.

    `pivot` is a wavenumber amid the observation's orders, which all then share one conversion.

    Attributes:
        unit: That of the data, or "" if they have none.
        quantity: What they measure.
        normalised: The free continuum, if the scale is free.
        star: That of an eclipse, or of a transit with spots.
    """

    def __init__(
        self,
        observation: Observation,
        order: Order,
        pivot: float,
        parameters: Parameters,
        *,
        is_transit: bool,
    ) -> None:
        self._section = section = observation.flux
        self._order, self._file, self._is_transit = order, observation.data.path.name, is_transit
        self.power, self._factor = shape_power(observation, order, is_transit=is_transit), None
        self._pivot = 1e4 / section.at_wavelength_um if section.at_wavelength_um else pivot
        self.normalised: NormalisedFlux | None = None
        kind, _, unit = section.scale.partition("-")
        self._is_eclipse, is_spotted = kind == "eclipse", is_transit and Star.has_spots(parameters)
        self.star = (
            Star(observation.star, parameters, is_spotted=is_spotted, is_smooth=bool(observation.sequence))
            if self._is_eclipse or is_spotted
            else None
        )
        if kind in ("depth", "eclipse"):
            self.unit, self.quantity = _DEPTHS[unit], "eclipse depth" if self._is_eclipse else "transit depth"
            if order.flux_unit not in (None, self.unit):
                raise EmberlineError(
                    f"The data of {self._file} are in {order.flux_unit}, but flux.scale is "
                    f'"{section.scale}". Correct one of the two.'
                )
            return
        is_flux = order.flux_unit not in (None, *DEPTH_UNITS)
        if order.flux_unit and is_flux and not is_transit:  # the star's own shape is in its free continuum
            self._factor = flux_law(order.flux_unit)[1]
        self.unit, self.quantity = str(order.flux_unit) if self._factor else "", "flux"
        if section.scale == "absolute":
            self._unit_flux, self._distance = self._flux_of_one(), self._take_distance(parameters)
        elif len(order.flux) <= section.continuum_degree + 1:
            raise EmberlineError(
                f"The order {order.name} of {self._file} has {len(order.flux)} pixels, too few for its "
                "free continuum. Leave it out with data.orders, or widen data.range."
            )
        else:
            self.normalised = NormalisedFlux(order.wavenumber, section.continuum_degree)
        is_divided = is_transit or (observation.sky and observation.sky.standard)
        if order.flux_unit in DEPTH_UNITS:
            meant = f"{'depth' if is_transit else 'eclipse'}-{order.flux_unit.replace('%', 'percent')}"
            _warn(
                f"The data of {self._file} are in {order.flux_unit}, but are fitted as a flux. If they are "
                f'depths, set flux.scale = "{meant}".'
            )
        elif not is_flux and not is_divided and self._unit_matters():
            _warn(
                f"{self._file} has no flux unit, so it is taken as flux per wavenumber. Flux per wavelength "
                'would differ by more than its errors: set data.flux_unit to "F_lambda", "F_nu" or a unit.'
            )

    def _take_distance(self, parameters: Parameters) -> Callable[[Values], Any]:
        given = self._section.distance_pc
        if bool(given) + parameters.has(DISTANCE.name) + parameters.has(PARALLAX.name) != 1:
            raise EmberlineError(
                "An absolute scale needs flux.distance_pc or parameters.distance, or parameters.parallax. "
                "Give just one."
            )
        if parameters.has(PARALLAX.name):
            parallax = parameters.take(PARALLAX)
            return lambda values: 1e3 / parallax(values)
        return Parameter("", given, DISTANCE) if given else parameters.take(DISTANCE)

    def _flux_of_one(self) -> float:
        """What a data value of 1 stands for at the pivot, in erg/s/cm2/um."""
        given, is_placed = self._section.unit_flux, self._section.at_wavelength_um or self.power == 2
        own = self._factor and self._pivot ** (2 - self.power) / 1e4 / self._factor
        if own and not given:
            return own
        if not (given and is_placed):
            raise EmberlineError(
                f"An absolute scale needs unit_flux and at_wavelength_um, or a unit for the flux of "
                f'{self._file}. Set those in [flux], or data.flux_unit, or use flux.scale = "normalised".'
            )
        if own and (mismatch := abs(math.log(given / own))) > math.log(_SAME):
            message = (
                f"flux.unit_flux is {given:g}, but the data's unit, {self.unit}, is {own:.4g} "
                "erg/s/cm2/um there. Remove unit_flux, or for the shape alone set data.flux_unit to "
                '"F_lambda" or "F_nu".'
            )
            if mismatch > math.log(_CALIBRATION):
                raise EmberlineError(message)
            _warn(f"{message} The fit uses unit_flux.")
        return given

    def _unit_matters(self) -> bool:
        """Whether the two ways to read the data differ by more than 1 in chi-square, beyond what is free."""
        order = self._order
        signal = order.flux / order.error
        change = signal * ((order.wavenumber / self._pivot) ** 2 - 1)
        if self.normalised:
            basis = signal[:, None] * np.asarray(self.normalised._polynomials)
            change -= basis @ np.linalg.lstsq(basis, change)[0]
        return bool(change @ change > 1)

    def shaped(self, flux: Float[Array, " wavenumber"], grid: Grid) -> Float[Array, " wavenumber"]:
        """From flux per wavenumber to the shape of the data's unit, at rest."""
        return (
            flux * ((grid.wavenumber / self._pivot) ** self.power).astype(flux.dtype) if self.power else flux
        )

    def by_the_star(self, observe: Callable[[Array], Array], grid: Grid, values: Values) -> Any:
        """The factor on each pixel. `observe` takes the star's light to the pixels."""
        if not self.star:
            return 1.0
        light = observe(self.star.flux(values, grid)).astype(float)
        return 1 / light if self._is_eclipse else light / observe(self.star.spotted(values, grid))

    def __call__(self, flux: Float[Array, " pixel"], values: Values, radius: Any, rv: Any) -> Array:
        """In the data's unit if the scale is known, and otherwise in proportion to it."""
        if self.normalised:
            return 1 - flux if self._is_transit else flux
        if self.star and self._is_eclipse:
            flux = flux * (radius * JUPITER_RADIUS / (self.star.radius(values) * SOLAR_RADIUS)) ** 2
        if self._is_transit or self._is_eclipse:
            return flux * DEPTH_UNITS.get(self.unit, 1.0)
        as_observed = flux * math.e ** (-self.power * rv / SPEED_OF_LIGHT_KM_S)
        return AbsoluteFlux(self._unit_flux, 1e4 / self._pivot, self._distance(values))(as_observed, radius)


def _warn(message: str) -> None:
    warnings.warn(message, EmberlineWarning, stacklevel=1)
