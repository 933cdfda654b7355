"""Spectra that go with the data: the sky's, a star's, a template, a curve of resolving power."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from emberline.spectra import DataSection, Order
from emberline.spectra.axis import vacuum_wavenumber
from emberline.spectra.gaps import between_gaps
from emberline.spectra.pixels import Pixels, read_pixels, read_tables
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_MOST_UNCOVERED = 0.02  # of an order's pixels, that may lie beyond the ends of an observed spectrum


@dataclass(frozen=True, eq=False)
class Curve:
    """One order of a file, at ascending vacuum wavenumbers. A bad value is NaN, and so is a gap."""

    name: str  # for messages
    wavenumber: Floats
    values: Floats
    error: Floats
    flux_unit: str | None

    def check_cover(self, wavenumber: Floats, spare: float = 0.0) -> None:
        """`spare` is the share of these wavenumbers that may lie beyond its ends."""
        low, high = self.wavenumber[[0, -1]]
        if np.mean((wavenumber < low * (1 - 1e-7)) | (wavenumber > high * (1 + 1e-7))) > spare:
            raise EmberlineError(
                f"{self.name} covers {1e4 / high:.6g}-{1e4 / low:.6g} um, but the fit needs it over "
                f"{1e4 / wavenumber.max():.6g}-{1e4 / wavenumber.min():.6g} um. Check its unit, use a wider "
                "one, or narrow data.range."
            )

    def at(self, wavenumber: Floats) -> Floats:
        """By local cubics. It is NaN beyond the ends, and between a good value and a bad one."""
        from scipy.interpolate import Akima1DInterpolator

        is_good = np.isfinite(self.values)
        cubic = Akima1DInterpolator(self.wavenumber[is_good], self.values[is_good], extrapolate=True)
        steps = np.diff(self.wavenumber)[[0, -1]] * [-1, 1]
        ends = self.wavenumber[[0, -1]] + steps
        doubt = np.interp(wavenumber, np.r_[ends[0], self.wavenumber, ends[1]], np.r_[1, ~is_good, 1])
        return np.where(doubt < 0.01, cubic(wavenumber), np.nan)

    def cell_means(self, edges: Floats) -> Floats:
        """Of straight lines between its good values, over cells with these (cell, 2) wavenumbers."""
        is_good = np.isfinite(self.values)
        x, y = np.log(self.wavenumber[is_good]), self.values[is_good]
        area, ends = np.r_[0, np.cumsum((y[1:] + y[:-1]) / 2 * np.diff(x))], np.log(edges)
        below = (np.searchsorted(x, ends) - 1).clip(0)
        total = area[below] + (y[below] + np.interp(ends, x, y)) / 2 * (ends - x[below])
        return np.diff(total)[:, 0] / np.diff(ends)[:, 0]

    def smoothed(self, deviation: float) -> "Curve":
        """By a Gaussian of so many km/s, cut at the curve's ends."""
        from scipy.ndimage import gaussian_filter1d

        ends = np.log(self.wavenumber[[0, -1]])
        count = int(10 * np.ptp(ends) * SPEED_OF_LIGHT_KM_S / deviation) + 2
        middles, half = np.linspace(ends[0], ends[1], count), np.ptp(ends) / (count - 1) / 2
        means = self.cell_means(np.exp(np.clip(middles[:, None] + [-half, half], *ends)))
        total, weight = gaussian_filter1d(np.array([means, np.ones(count)]), 10, mode="constant")
        return Curve(self.name, np.exp(middles), total / weight, np.zeros(count), self.flux_unit)


def read_curves(
    section: DataSection, key: str, like: dict[str, Any], *names: str, has_gaps: bool = False
) -> list[Curve]:
    """The orders of the file that the config's `key` names. It needs no errors.

    `like` has values for those keys of [data] that the file turns out to need. The values are in a column
    with one of these `names`, or else are the flux, or else the second column of two.
    """
    try:
        with warnings.catch_warnings(action="ignore", category=EmberlineWarning):
            orders = _read(section, like, list(names))
    except EmberlineError as error:
        raise EmberlineError(f"{key}: {str(error).replace(' data.', f' {key}.')}") from None
    curves = []
    for each in orders:
        rows = np.flatnonzero(np.isfinite(each.coordinate) & (each.coordinate > 1e-30))
        wavenumber = vacuum_wavenumber(each.coordinate[rows], each.unit, each.medium)
        wavenumber, first = np.unique(wavenumber, return_index=True)
        errors = np.zeros_like(each.flux) if each.error is None else each.error
        is_good = np.isfinite(each.flux) & np.isfinite(errors) & ~each.flagged
        values, errors = np.where(is_good, each.flux, np.nan)[rows[first]], errors[rows[first]]
        for piece in between_gaps(wavenumber)[1:] if has_gaps else ():
            values[piece[0]] = np.nan
        if np.isfinite(values).sum() > 1:
            name, unit = f"{key}, {section.path.name},", each.facts.get("flux_unit")
            curves.append(Curve(name, wavenumber, values, errors, unit))
    if not curves:
        raise EmberlineError(f"{key}: {section.path} has under two good values. Check its columns.")
    return curves


def _read(section: DataSection, like: dict[str, Any], names: list[str]) -> list[Pixels]:
    """It gives the reader what each of its complaints asks for, while there is something left to give."""
    spare = {name: x for name, x in ({"error": 1.0} | like).items() if getattr(section, name) is None}
    section = section.model_copy(update={"split": spare.pop("split", section.split)})
    tables = read_tables(section)
    held = {column.name.casefold() for column in tables[0].columns}
    if not section.flux_column and (name := next((x for x in names if x.casefold() in held), None)):
        section = section.model_copy(update={"flux_column": name})
    elif not section.flux_column and len(tables[0].columns) == 2:
        spare |= {"flux_column": 2}
    while True:
        try:
            return read_pixels(section, tables)
        except EmberlineError as error:
            if not (asked := {name: spare.pop(name) for name in list(spare) if f"data.{name}" in str(error)}):
                raise
            first = {"wavelength_column": 1} if "flux_column" in asked else {}
            section = section.model_copy(update=asked | first)


def as_observed(order: Order) -> Floats:
    """Its vacuum wavenumbers, with no barycentric correction."""
    return vacuum_wavenumber(order.coordinate, order.unit, order.medium)


def matching(curves: Sequence[Curve], wavenumber: Floats) -> Curve:
    """The order that covers these pixels best. A few at their ends may be left over."""

    def misfit(curve: Curve) -> tuple[int, float]:
        low, high = curve.wavenumber[[0, -1]]
        outside = int(np.count_nonzero((wavenumber < low) | (wavenumber > high)))
        return outside, abs((low + high) / 2 - wavenumber.mean())

    best = min(curves, key=misfit)
    best.check_cover(wavenumber, _MOST_UNCOVERED)
    return best
