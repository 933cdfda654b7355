"""What each pixel of an order responds to, from the config and the data's own columns."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from emberline.config.schema import Observation
from emberline.observation import resolving_power
from emberline.observation.curves import as_observed
from emberline.observation.instrument import gaussian_width
from emberline.observation.resolving_power import POWER_SCALE, RESOLVING_POWER
from emberline.parameters.matching import Parameter
from emberline.parameters.quantity import Quantity
from emberline.spectra import Order
from emberline.spectra.axis import vacuum_wavenumber
from emberline.spectra.filters import Filter
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

_WIDEST_PRIOR = 100.0  # the highest resolving power over the lowest


class Passbands:
    """`take` gives the order's own parameter of a quantity.

    Attributes:
        ends: (pixel, 2) ascending wavenumbers of each bin or curve. Both are the centre if there is none.
        curves: Those of photometry.
        width: Each Gaussian's standard deviation, km/s, times `sharpness`. 0 for none.
        sharpness: The fitted resolving power, or the factor on a given one.
    """

    def __init__(self, observation: Observation, order: Order, take: Callable[[Quantity], Parameter]) -> None:
        self.curves = _filters(order) if order.filters else None
        self.width, self.sharpness = np.zeros(len(order.flux)), Parameter("", 1.0, POWER_SCALE)
        if self.curves:
            self.ends = np.array([each.wavenumber[[0, -1]] for each in self.curves])
            return
        band = observation.instrument.band_width
        edges = order.edges if band is None else band_edges(order, band)
        self.ends = np.c_[order.wavenumber, order.wavenumber] if edges is None else edges
        if edges is not None and not np.all(edges[:, 1] > edges[:, 0]):
            raise EmberlineError(f"Some bins of {observation.data.path.name} have no width. Give them one.")
        powers, fitted = _powers(observation, order), take(replace(RESOLVING_POWER, default=0.0))
        if fitted.reach[1]:
            if powers is not None and np.ptp(powers):
                raise EmberlineError(
                    f"The resolving power of {observation.data.path.name} varies with wavelength. Fit "
                    f"resolving_power_scale in place of {fitted.site}."
                )
            self.width, self.sharpness = self.width + gaussian_width(1.0), fitted
        elif powers is not None:
            self.width, self.sharpness = gaussian_width(1.0) / powers, take(POWER_SCALE)
        elif edges is None:
            raise EmberlineError(
                f"The pixels of {observation.data.path.name} have no width. Add an [instrument] table with a "
                "resolving_power, or for binned data a band_width; or set data.width_column."
            )
        if self.sharpness.reach[1] > _WIDEST_PRIOR * self.sharpness.reach[0]:
            raise EmberlineError(
                f"The prior of {self.sharpness.site} spans over a factor of {_WIDEST_PRIOR:g}. "
                "Raise its low end."
            )

    @property
    def kind(self) -> tuple[bool, ...]:
        """Whether it has curves, bins and Gaussians. Passbands that agree in these share one response."""
        return bool(self.curves), bool(np.diff(self.ends).any()), bool(self.width.any())

    @property
    def highest_power(self) -> float:
        return gaussian_width(1.0) / self.width.min() * self.sharpness.reach[1] if self.width.any() else 0.0


def _powers(observation: Observation, order: Order) -> Floats | None:
    given = observation.instrument.resolving_power
    if isinstance(given, dict) and order.name not in given:
        raise EmberlineError(
            f"instrument.resolving_power has no value for the order {order.name!r}. Add one."
        )
    if given is None:
        return order.resolving_powers
    if not isinstance(given, str):
        return np.full(len(order.flux), given[order.name] if isinstance(given, dict) else given)
    if resolving_power.is_mode(given):
        return resolving_power.of_mode(given, as_observed(order))
    return resolving_power.of_file(Path(given), order)


def _filters(order: Order) -> list[Filter]:
    """A band with no curve is a top hat."""
    curves = []
    for row, (name, curve) in enumerate(zip(order.filters or (), order.curves or (), strict=True)):
        if curve is None and order.edges is None:
            raise EmberlineError(
                f"The filter {name} has no curve. Put its file beside the data, or give edges."
            )
        curves.append(curve or Filter.top_hat(np.asarray(order.edges)[row]))
        low, high = curves[-1].wavenumber[[0, -1]]
        if not low < order.wavenumber[row] < high:
            raise EmberlineError(
                f"The curve of {name} covers {1e4 / high:.4g}-{1e4 / low:.4g} um, but its row is at "
                f"{1e4 / order.wavenumber[row]:.4g} um. Check the units of both."
            )
    return curves


def band_edges(order: Order, width: float | str) -> Floats:
    """(pixel, 2) ascending wavenumbers. `width` is in the data's unit, or "contiguous"."""
    centres = order.coordinate
    if isinstance(width, str):
        # A bin that is masked or left out still ends where its neighbours begin.
        ascending = np.sort(np.r_[centres, order._skipped])
        steps = np.diff(ascending)
        if not len(steps) or steps.min() <= 0 or np.any(np.abs(np.diff(np.log(steps))) > math.log(1.5)):
            raise EmberlineError(
                "The bands are not contiguous: their spacing jumps, or there is just one. Give "
                "instrument.band_width as a number, or make each run of bands an order of its own."
            )
        edges = np.r_[ascending[0] - steps[0] / 2, ascending[:-1] + steps / 2, ascending[-1] + steps[-1] / 2]
        ends = edges[np.searchsorted(ascending, centres)[:, None] + [0, 1]]
    else:
        ends = centres[:, None] + [-width / 2, width / 2]
    if ends.min() <= 0:
        raise EmberlineError(f"A band reaches below zero. Give instrument.band_width in {order.unit}.")
    at_rest = vacuum_wavenumber(np.c_[centres, ends], order.unit, order.medium)
    return np.sort(at_rest[:, 1:] * (order.wavenumber / at_rest[:, 0])[:, None])  # with any barycentric shift
