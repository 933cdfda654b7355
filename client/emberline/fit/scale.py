"""From a fit's spectrum to the unit of one order's data."""

import math
import warnings
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from emberline.config.schema import Observation
from emberline.observation.flux_scale import DISTANCE, AbsoluteFlux, NormalisedFlux
from emberline.parameters.matching import Parameter, Parameters, Values
from emberline.spectra import Order
from emberline.spectra.flux_unit import DEPTH_UNITS, flux_law
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid

_DEPTHS = {"depth": "", "depth-percent": "%", "depth-ppm": "ppm"}
_SAME, _CALIBRATION = 1.01, 1.5  # ratios of flux.unit_flux to the unit: its rounding, and a recalibration


class Scale:
    """The model is converted at each wavelength by `shaped`, before any averaging, and then by a call.

    `pivot` is a wavenumber amid the observation's orders, which all then share one conversion.

    Attributes:
        unit: That of the data, or "" if they have none.
        quantity: What they measure.
        normalised: The free continuum, if the scale is free.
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
        self._power, self._factor = 0, None
        self._pivot = 1e4 / section.at_wavelength_um if section.at_wavelength_um else pivot
        self.normalised: NormalisedFlux | None = None
        if section.scale in _DEPTHS:
            self.unit, self.quantity = _DEPTHS[section.scale], "transit depth"
            if order.flux_unit not in (None, self.unit):
                raise EmberlineError(
                    f"The data of {self._file} are in {order.flux_unit}, but flux.scale is "
                    f'"{section.scale}". Correct one of the two.'
                )
            return
        is_flux = order.flux_unit not in (None, *DEPTH_UNITS)
        if order.flux_unit and is_flux and not is_transit:  # the star's own shape is in its free continuum
            self._power, self._factor = flux_law(order.flux_unit)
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
        if not is_flux and not is_transit and self._unit_matters():
            _warn(
                f"{self._file} has no flux unit, so it is taken as flux per wavenumber. Flux per wavelength "
                'would differ by more than its errors: set data.flux_unit to "F_lambda", "F_nu" or a unit.'
            )

    def _take_distance(self, parameters: Parameters) -> Parameter:
        given = self._section.distance_pc
        if bool(given) == parameters.has(DISTANCE.name):
            raise EmberlineError(
                "An absolute scale needs flux.distance_pc or parameters.distance. Give just one."
            )
        return Parameter("", given, DISTANCE) if given else parameters.take(DISTANCE)

    def _flux_of_one(self) -> float:
        """What a data value of 1 stands for at the pivot, in erg/s/cm2/um."""
        given, is_placed = self._section.unit_flux, self._section.at_wavelength_um or self._power == 2
        own = self._factor and self._pivot ** (2 - self._power) / 1e4 / self._factor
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
            flux * ((grid.wavenumber / self._pivot) ** self._power).astype(flux.dtype)
            if self._power
            else flux
        )

    def __call__(self, flux: Float[Array, " pixel"], values: Values, radius: Any, rv: Any) -> Array:
        """In the data's unit if the scale is known, and otherwise in proportion to it."""
        if self.normalised:
            return 1 - flux if self._is_transit else flux
        if self._is_transit:
            return flux * DEPTH_UNITS.get(self.unit, 1.0)
        as_observed = flux * math.e ** (-self._power * rv / SPEED_OF_LIGHT_KM_S)
        return AbsoluteFlux(self._unit_flux, 1e4 / self._pivot, self._distance(values))(as_observed, radius)


def _warn(message: str) -> None:
    warnings.warn(message, EmberlineWarning, stacklevel=1)
