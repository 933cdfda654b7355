"""The Earth's air and motion: what they did to an observation, and which of its pixels they spoil."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from emberline.config.schema import Observation, SkySection
from emberline.fit.passbands import Passbands
from emberline.observation.barycentric import barycentric_velocity
from emberline.observation.curves import Curve, as_observed, matching, read_curves
from emberline.observation.response import REACH, Response
from emberline.observation.star import black_body
from emberline.spectra import Order
from emberline.spectra.axis import is_wavelength
from emberline.spectra.flux_unit import DEPTH_UNITS, flux_law
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats, Grid

_RYDBERG = 109_677.58  # cm-1, of hydrogen
# The lines that are strong in an A or B star: each series' lower level, and its highest upper one.
_HYDROGEN = np.array(
    [
        _RYDBERG * (lower**-2 - upper**-2)
        for lower, last in {2: 20, 3: 20, 4: 20, 5: 12, 6: 12}.items()
        for upper in range(lower + 1, last + 1)
    ]
)
_CLEAR = 0.9  # the quantile of a standard's order that is taken for a clear sky
_FEWEST_LEFT = 0.02  # of an order's pixels
_MOST_TRANSMISSION = 1.5
_SAME_SHARPNESS = 1.1  # the ratio of a prior's ends within which one resolving power serves the sky


class Seen(NamedTuple):
    """An order's pixels that the sky leaves."""

    order: Order
    throughput: Floats | None  # what multiplies the model
    transmission: Floats | None  # the part of that which is the sky's own, if it is known


class Sky:
    """That of one observation. `notes` is given what the report should say."""

    def __init__(self, observation: Observation, first: Order, notes: list[str]) -> None:
        self._section = section = observation.sky or SkySection()
        self._file, self._notes = observation.data.path.name, notes
        self._cancels = observation.flux.scale.startswith(("depth", "eclipse"))  # in a ratio of two fluxes
        if section.standard and observation.flux.scale != "normalised":
            raise EmberlineError('A standard star sets no level. Use flux.scale = "normalised" with it.')
        like = {"unit": first.unit, "medium": first.medium}
        self._transmission = section.transmission and read_curves(
            section.transmission, "sky.transmission", like, "trans", "transmission", has_gaps=True
        )
        self._standard = section.standard and read_curves(
            section.standard, "sky.standard", like | {"split": observation.data.split}, has_gaps=True
        )
        self._own = read_curves(observation.data, "data", {}) if section.standard_wavelengths else []
        self._velocity = self._barycentric(first)
        if self._velocity and observation.data.barycentric_velocity:
            raise EmberlineError("[sky] sets the barycentric velocity. Remove data.barycentric_velocity.")

    def _barycentric(self, order: Order) -> float:
        section, keys = self._section, ("mjd", "position", "site")
        if section.barycentric is False or not (section.barycentric or section.model_fields_set & set(keys)):
            return 0.0
        known = {key: getattr(section, key) or getattr(order, key) for key in keys}
        if lacking := [f"sky.{key}" for key in keys if known[key] is None]:
            raise EmberlineError(
                f"The barycentric velocity needs {' and '.join(lacking)}, which {self._file} does not give. "
                'Set mjd (UTC), position = [ra, dec] (degrees) and site, such as "Paranal".'
            )
        velocity = barycentric_velocity(**known)
        self._notes.append(f"The barycentric correction of {self._file} is {velocity:+.3f} km/s.")
        return velocity

    def corrected(self, order: Order) -> Order:
        """In the frame of the barycentre, and on the standard's wavelengths if those are asked for."""
        if not (self._velocity or self._own):
            return order
        change = self._to_standard(as_observed(order)) if self._own else np.ones(len(order.flux))
        factor = change / (1 + self._velocity / SPEED_OF_LIGHT_KM_S)
        return replace(
            order,
            coordinate=order.coordinate * change ** (-1 if is_wavelength(order.unit) else 1),
            wavenumber=order.wavenumber * factor,
            edges=None if order.edges is None else order.edges * factor[:, None],
        )

    def _to_standard(self, wavenumber: Floats) -> Floats:
        """The wavenumbers that the standard has at the same pixels, over these."""
        own, standard = (matching(each or (), wavenumber).wavenumber for each in (self._own, self._standard))
        if len(own) != len(standard):
            raise EmberlineError(
                f"sky.standard_wavelengths needs the same pixels in both files, but an order has "
                f"{len(own):,} in {self._file} and {len(standard):,} in the standard. Remove that key."
            )
        return np.interp(wavenumber, own, standard) / wavenumber

    def seen(self, order: Order, passbands: Passbands, power: int) -> Seen | None:
        """None if the sky hides the order. The data are flux per wavenumber times wavenumber^`power`."""
        section, wavenumber = self._section, as_observed(order)
        if not (self._standard or self._transmission):
            return Seen(order, None, None)
        transmission, keep = None, np.ones(len(wavenumber), bool)
        if self._transmission:
            curve = matching(self._transmission, wavenumber)
            transmission = throughput = depth = self._at_pixels(curve, order, passbands)
            if np.mean(transmission > _MOST_TRANSMISSION) > 0.5:
                raise EmberlineError(f"{curve.name} is not a transmission. Give values from 0 to 1.")
        if self._standard:
            curve = matching(self._standard, wavenumber)
            star = replace(curve, values=np.where(curve.values == 0, np.nan, curve.values)).at(wavenumber)
            throughput = star / black_body(section.standard_temperature, wavenumber, np) / wavenumber**power
            if not {order.flux_unit, curve.flux_unit} & {None, *DEPTH_UNITS}:
                throughput *= wavenumber ** (
                    flux_law(str(order.flux_unit))[0] - flux_law(str(curve.flux_unit))[0]
                )
            throughput /= np.nanquantile(throughput, _CLEAR) if np.isfinite(throughput).any() else 1
            depth = throughput if transmission is None else transmission
            distance = np.abs(np.log(wavenumber[:, None] / _HYDROGEN)).min(axis=1) * SPEED_OF_LIGHT_KM_S
            keep = distance >= section.hydrogen_mask
            with np.errstate(all="ignore"):
                added = order.flux * np.interp(wavenumber, curve.wavenumber, curve.error) / star
            keep &= np.isfinite(added)
            order = _noisier(order, added)
        keep &= (depth > section.mask_below) & (throughput > 0)
        if keep.mean() < _FEWEST_LEFT:
            return None
        if self._cancels:
            return Seen(selected(order, keep), None, None)
        return Seen(
            selected(order, keep), throughput[keep], None if transmission is None else transmission[keep]
        )

    def _at_pixels(self, curve: Curve, order: Order, passbands: Passbands) -> Floats:
        """Through the pixels' response, unless the curve is on pixels like these and so has been already."""
        wavenumber, smooth = as_observed(order), self._section.smooth
        if smooth is None:
            steps = np.abs(np.diff(np.interp(wavenumber, curve.wavenumber, np.arange(len(curve.values)))))
            smooth = not (steps.size and math.isclose(np.median(steps), 1, abs_tol=0.02))
        if not smooth:
            return curve.at(wavenumber)
        ends = (
            passbands.ends if passbands.curves else passbands.ends * (wavenumber / order.wavenumber)[:, None]
        )
        least, most = passbands.sharpness.reach
        width = passbands.width / (middle := (least + most) / 2)
        if most > _SAME_SHARPNESS * least and not self._cancels:
            warnings.warn(
                f"sky.transmission is smoothed at {passbands.sharpness.quantity.name} = {middle:g}, the "
                "middle of its prior, and does not follow the fit. Narrow that prior round the result.",
                EmberlineWarning,
                stacklevel=1,
            )
        finest = np.maximum(width, np.diff(np.log(ends))[:, 0] * SPEED_OF_LIGHT_KM_S / 8).min()
        # Powers of two let one compiled program serve all orders.
        step, reach = (
            2.0 ** math.floor(math.log2(finest / 16 / SPEED_OF_LIGHT_KM_S)),
            (REACH + 1) * width.max(),
        )
        low, high = np.log([ends.min(), ends.max()]) + np.array([-1, 1]) * (
            reach / SPEED_OF_LIGHT_KM_S + step
        )
        points = 2 ** math.ceil(math.log2((high - low) / step + 1))
        grid = Grid((math.exp(low), math.exp(low + (points - 1) * step)), "cm-1", points)
        means = curve.cell_means(np.outer(grid.wavenumber, np.exp([-step / 2, step / 2])))
        with jax.core.eval_context():
            response = Response(grid, ends, width, passbands.curves)
            found = np.asarray(jax.jit(Response.__call__)(response, means, 0.0, width), float)
        return np.where(np.isnan(curve.at(wavenumber)), np.nan, found)


def _noisier(order: Order, added: Floats) -> Order:
    errors = {key: getattr(order, key) for key in ("error", "error_above", "error_below")}
    changed: dict[str, Any] = {key: np.hypot(x, added) for key, x in errors.items() if x is not None}
    if order.covariance is not None:
        changed["covariance"] = order.covariance + np.diag(added**2)
    return replace(order, **changed)


def selected(order: Order, keep: NDArray[np.bool_]) -> Order:
    """Just these of its pixels."""
    own = {each.name: getattr(order, each.name) for each in fields(order)}
    changed: dict[str, Any] = {
        key: x[keep] for key, x in own.items() if isinstance(x, np.ndarray) and key != "_skipped"
    }
    changed |= {key: tuple(np.array(own[key], object)[keep]) for key in ("filters", "curves") if own[key]}
    if order.covariance is not None:
        changed["covariance"] = changed["covariance"][:, keep]
    return replace(order, **changed, _skipped=np.union1d(order._skipped, order.coordinate[~keep]))
