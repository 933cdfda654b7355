"""What `init` finds out about one file, and what it has to assume."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emberline.observation.resolving_power import SHOWS_RV, SHOWS_VSINI, of_mode
from emberline.spectra import DataSection, Order, UndeclaredMediumError, read_orders
from emberline.spectra.flux_unit import DEPTH_UNITS, flux_law
from emberline.spectra.gaps import between_gaps
from emberline.spectra.photometry import UndeclaredSystemError
from emberline.spectra.pixels import read_pixels
from emberline.spectra.suggestions import suggested_columns
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_WIDE = 1.2  # the longest wavelength over the shortest
_WINGS = 2.6  # resolution elements, or six standard deviations
_MANY_PIXELS = 10_000
_LARGEST_FRACTION = {"transit": 0.06, "eclipse": 0.012}  # larger depths are in percent, and over 10 in ppm
FLAGS = {"unit": "--unit", "medium": "--medium", "range": "--range", "orders": "--order"}


def warn(message: str) -> None:
    warnings.warn(message, EmberlineWarning, stacklevel=2)


@dataclass
class Inspected:
    """One file. `instrument` and `flux` are its tables, and `remarks` the comments on keys."""

    section: DataSection
    orders: list[Order] = field(default_factory=list)
    instrument: dict[str, Any] = field(default_factory=dict)
    flux: dict[str, Any] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    powers: Floats = field(default_factory=lambda: np.zeros(0))  # of each pixel's Gaussian, bin or filter

    def joined(self, name: str) -> Floats:
        return np.concatenate([getattr(order, name) for order in self.orders])

    @property
    def extent(self) -> Floats:
        """(pixel, 2) ascending wavenumbers that each pixel covers."""
        rows = []
        for order in self.orders:
            ends = np.c_[order.wavenumber, order.wavenumber] if order.edges is None else order.edges
            curves = order.curves or [None] * len(ends)
            rows += [x.wavenumber[[0, -1]] if x else own for x, own in zip(curves, ends, strict=True)]
        return np.array(rows)

    @property
    def reach(self) -> Floats:
        """The same with the wings of any Gaussian."""
        has_wings = "band_width" not in self.instrument and (self.instrument or self.orders[0].edges is None)
        wings = _WINGS / self.powers * bool(has_wings and not self.is_photometry)
        return self.extent * np.exp(np.outer(wings, [-1, 1]))

    @property
    def is_wide(self) -> bool:
        return any(order.wavenumber.max() > _WIDE * order.wavenumber.min() for order in self.orders)

    @property
    def is_photometry(self) -> bool:
        return bool(self.orders[0].filters)

    def kind(self) -> str | None:
        """As the headings or the unit tell it."""
        unit, told = self.orders[0].flux_unit, self.orders[0]._kind
        return told or (unit and ("transit" if unit in DEPTH_UNITS else "emission"))

    def looks_like_a_transit(self) -> bool:
        """Nearly level, at a fraction that a planet could cover."""
        low, middle, high = np.quantile(self.joined("flux"), [0.05, 0.5, 0.95])
        return bool(1e-5 < middle < _LARGEST_FRACTION["transit"] and high - low < 0.3 * middle)

    def read(self, flags: Mapping[str, Any], prefix: str = "") -> "Inspected":
        """With the keys that the file calls for. `flags` give way to what it declares itself."""
        self.section, flags = self.section.model_copy(update=flags), dict(flags)
        try:
            with warnings.catch_warnings(action="ignore"):
                self._settle(flags)
                suggested = suggested_columns(self.section, self.orders[0].unit)
                self._set(**suggested)
                self.orders = read_orders(self.section)
        except EmberlineError as error:
            faults = str(error).replace(str(self.section.path), "").split(" Also, ")
            if not (named := [key for fault in faults for key in re.findall(r"\bdata\.(\w+)", fault)[:1]]):
                raise
            uses = dict.fromkeys(FLAGS.get(key, f"--set {prefix}data.{key}=VALUE") for key in named)
            raise EmberlineError(f"{error} With init, use {' and '.join(uses)}.") from None
        if isinstance(suggested.get("flux_column"), int):
            listed = ", ".join(f"{x} ({key[:-7].replace('_', ' ')})" for key, x in suggested.items())
            warn(f"{self.section.path.name} has no headings. Check the config's columns: {listed}.")
        return self

    def _set(self, **keys: Any) -> None:
        self.section = self.section.model_copy(update=keys)

    def _settle(self, flags: dict[str, Any]) -> None:
        while not self.orders:
            try:
                self.orders = read_orders(self.section)
            except UndeclaredMediumError:
                self._set(medium="vacuum")
                self.remarks["medium"] = "the file does not say; at this resolving power it hardly matters"
            except UndeclaredSystemError:
                if self.section.flux_unit and not flags.pop("flux_unit", None):
                    raise
                self._set(flux_unit="Vega")
                self.remarks["flux_unit"] = 'ASSUMED: the file does not say. Or "AB"'
            except EmberlineError as error:
                if not (key := next((key for key in flags if f"data.{key} is " in str(error)), None)):
                    raise
                self._set(**{key: flags.pop(key) and None})

    def describe(self, kind: str, resolving_power: float | None, *, has_distance: bool) -> None:
        """Fill in the tables, and warn of what is assumed and matters."""
        name = self.section.path.name
        self._describe_the_instrument(kind, resolving_power)
        if kind == "emission":
            self._describe_the_flux(has_distance=has_distance)
        else:
            self._describe_the_depth(kind)
        first = self.orders[0]
        with warnings.catch_warnings(action="ignore"):
            has_gaps = any(between_gaps(x.coordinate)[1:] for x in read_pixels(self.section))
        if has_gaps and not self.section.split and first.edges is None and not first.filters:
            is_free = (
                self.flux["scale"] == "normalised"
                and first.covariance is None
                and not self.is_wide_and_coarse
            )
            self._set(split="gaps" if is_free else "none")
        self.orders = read_orders(self.section)  # this time with its warnings
        if "medium" in self.remarks and np.median(self.powers) > SHOWS_RV:
            self.remarks["medium"] = 'ASSUMED: the file does not say. "air" moves rv by 82 km/s'
            warn(
                f"{name} does not say if its wavelengths are in vacuum or air; the config assumes vacuum. "
                "If they are in air, rv comes out 82 km/s too low: change data.medium, or use --medium air."
            )
        if "flux_unit" in self.remarks:
            warn(
                f'{name} does not say what its magnitudes are; the config assumes Vega. Else set "AB" there.'
            )
        if (count := len(self.joined("flux"))) > _MANY_PIXELS:
            warn(f"A fit of {count:,} pixels is slow. Start with a part: set data.range or data.orders.")

    @property
    def is_wide_and_coarse(self) -> bool:
        return self.is_photometry or (self.is_wide and self.powers.max() <= SHOWS_VSINI)

    def _describe_the_instrument(self, kind: str, given: float | None) -> None:
        first, wavenumber = self.orders[0], self.joined("wavenumber")
        with np.errstate(divide="ignore"):
            bins = 1 / np.diff(np.log(self.extent))[:, 0]
        if first.filters:
            self.powers = bins
            return
        if given is None and first.resolving_powers is not None:
            self.powers = self.joined("resolving_powers")
        elif stated := given or first.instrument_mode or first.resolving_power:
            self.instrument["resolving_power"] = stated
            self.powers = (
                of_mode(stated, wavenumber) if isinstance(stated, str) else np.full(len(bins), stated)
            )
            self.remarks |= {} if given else {"resolving_power": "as the file states, or its instrument's"}
        elif first.edges is not None:
            self.powers = bins
        else:
            self._assume_the_instrument(kind)

    def _assume_the_instrument(self, kind: str) -> None:
        steps = [np.diff(np.log(np.unique(np.r_[x.coordinate, x._skipped]))) for x in self.orders]
        if not sum(map(len, steps)):
            raise EmberlineError("Too few pixels are left to fit. Widen --range.")
        step, name = np.median(np.concatenate(steps)), self.section.path.name
        is_even = all(len(each) and np.all(np.abs(np.diff(np.log(each))) < 0.35) for each in steps)
        if kind != "emission" and is_even and step > 1 / SHOWS_VSINI:
            power, self.instrument["band_width"] = 1 / step, "contiguous"
            self.remarks["band_width"] = "ASSUMED: each bin ends where the next begins"
            warn(f"{name} does not give its bins' widths; the config assumes that they adjoin.")
        else:
            power = self.instrument["resolving_power"] = float(f"{1 / (2 * step):.2g}")
            self.remarks["resolving_power"] = "ASSUMED: two pixels to a resolution element"
            warn(
                f"{name} does not give its resolving power; the config assumes {power:,.0f}, or two pixels "
                f"to a resolution element. {'vsini' if power > SHOWS_VSINI else 'The fit'} "
                "depends on it: edit the config, or use --resolving-power."
            )
        self.powers = np.full(len(self.joined("flux")), power)

    def _describe_the_flux(self, *, has_distance: bool) -> None:
        unit, name = self.orders[0].flux_unit, self.section.path.name
        if unit in DEPTH_UNITS:
            raise EmberlineError(
                f"{name} is in {unit}, so it holds depths. Use --kind transit or --kind eclipse."
            )
        if unit and flux_law(unit)[1] and (has_distance or self.is_wide_and_coarse):
            self.flux["scale"] = "absolute"
            return
        self.flux["scale"], self.remarks["scale"] = "normalised", "each order's level is free"
        if not self.is_wide_and_coarse and min(len(order.flux) for order in self.orders) > 3:
            self.flux["continuum_degree"], self.remarks["continuum_degree"] = 1, "and so is its slope"
        if not unit and (has_distance or self.is_wide_and_coarse):
            warn(
                f"{name} does not give its flux's unit, so its level is left free, and it counts as flux per "
                "frequency. Set data.flux_unit, as with --set data.flux_unit=W/m2/um."
            )

    def _describe_the_depth(self, kind: str) -> None:
        unit, name, level = self.orders[0].flux_unit, self.section.path.name, np.median(self.joined("flux"))
        if kind == "transit" and unit not in DEPTH_UNITS and self.powers.min() > SHOWS_VSINI and level > 0.5:
            self.flux["scale"], self.remarks["scale"] = "normalised", "the star's light in transit"
            return
        if unit and unit not in DEPTH_UNITS:
            raise EmberlineError(f"{name} is in {unit}, so it holds no depths. Use --kind emission.")
        guess = None if level < _LARGEST_FRACTION[kind] else "%" if level < 10 else "ppm"
        ending = {None: "", "%": "-percent", "ppm": "-ppm"}[unit or guess]
        self.flux["scale"] = {"transit": "depth", "eclipse": "eclipse"}[kind] + ending
        if not unit:
            self.remarks["scale"] = (
                f"ASSUMED from their size: the depths are {f'in {guess}' if guess else 'fractions'}"
            )
        if guess and not unit:
            warn(f"{name} does not give its depths' unit; the config assumes {guess}. Check flux.scale.")
