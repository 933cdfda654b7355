"""The pixels of a fit, order by order."""

import os
import warnings
from collections import Counter
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import axis, bins, covariance
from emberline.spectra.filters import Filter
from emberline.spectra.gaps import between_gaps
from emberline.spectra.pixels import Pixels, cut, naming, read_pixels
from emberline.spectra.section import DataSection, Medium
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion
from emberline_core.grid import Floats


@dataclass(frozen=True, eq=False)
class Order:
    """The fitted pixels of one order or detector, in the file's row order.

    Attributes:
        name: Its label in letters, digits and underscores, or "" if the file has no other order.
        coordinate: The file's own wavelengths or wavenumbers, in `unit` and `medium`.
        unit: "um", "nm", "angstrom", "cm-1", or Astropy's name for any other unit.
        medium: "vacuum" or "air".
        wavenumber: In vacuum and in cm-1, with the barycentric correction applied.
        flux: As in the file; but magnitudes are in Jy, and a ratio of radii is squared.
        error: The flux's standard deviation, or the mean of the upper and the lower error.
        resolving_power: The instrument's, where the file states or its format implies one.
        flux_unit: Astropy's name for it, or "F_lambda" or "F_nu" for the shape alone, or None if unknown.
        edges: (pixel, 2) ascending wavenumbers: the ends of each bin, corrected like `wavenumber`.
        resolving_powers: One for each pixel.
        covariance: (pixel, pixel), in the flux's unit squared.
        error_above: The upper error, where the file has two. `error_below` is the lower, and positive too.
        filters: The names of the rows of photometry.
    """

    name: str
    coordinate: Floats
    unit: str
    medium: Medium
    wavenumber: Floats
    flux: Floats
    error: Floats
    resolving_power: float | None = None
    flux_unit: str | None = None
    _skipped: Floats = field(
        default_factory=lambda: np.zeros(0), repr=False
    )  # coordinates between those fitted
    _: KW_ONLY
    edges: Floats | None = None
    resolving_powers: Floats | None = None
    instrument_mode: str | None = None  # such as "NIRSpec/G395H", from the header
    covariance: Floats | None = field(default=None, repr=False)
    error_above: Floats | None = None
    error_below: Floats | None = None
    filters: tuple[str, ...] | None = None
    curves: tuple[Filter | None, ...] | None = field(default=None, repr=False)  # None for a top hat
    # From the header, if the wavelengths are as observed: mid-exposure in UTC, and (ra, dec) in degrees.
    mjd: float | None = None
    position: tuple[float, float] | None = None
    site: str | None = None
    _kind: str | None = field(default=None, repr=False)  # "transit" or "eclipse", if the heading says
    _is_corrected: bool = field(default=False, repr=False)  # for the Earth's motion, by the header


def read_spectrum(path: str | os.PathLike[str], **keys: Any) -> list[Order]:
    """The orders of a text table, ECSV or FITS file. `keys` are those of the config's `[data]` table."""
    return read_orders(DataSection.checked(path=path, **keys))


def read_orders(section: DataSection) -> list[Order]:
    """The orders that `section` selects. One warning counts the bad pixels that were dropped."""
    everything = read_pixels(section)
    selected = _select(everything, section)
    masked: Counter[str] = Counter()
    orders, gaps = [], 0
    for pixels in selected:
        keep = _usable(pixels, section, masked)
        if keep.any():
            orders.append(_order(pixels, keep, section, pixels.name if len(everything) > 1 else ""))
            if not pixels.own.keys() & {"edges", "filters"}:
                gaps += sum(bool(keep[piece].any()) for piece in between_gaps(pixels.coordinate)) - 1
    reasons = ", ".join(f"{count:,} with {reason}" for reason, count in masked.items() if count)
    if not orders:
        remedy = (
            f"Every pixel in range is bad: {reasons}. "
            "Check the columns, or set data.error or data.signal_to_noise."
            if reasons
            else "Check data.range and data.exclude, which are in the file's unit."
        )
        raise EmberlineError(f"{section.path} has no pixels to fit. {_coverage(selected)}{remedy}")
    if reasons:
        total = masked.total() + sum(len(order.flux) for order in orders)
        message = f"{section.path.name}: masked {masked.total():,} of {total:,} pixels: {reasons}."
        warnings.warn(message, EmberlineWarning, stacklevel=2)
    if gaps and not section.split:
        message = (
            f"{section.path.name} has {gaps} gap{'s' * (gaps > 1)}, and the pixels on both sides share "
            'one level and one jitter. For separate detectors set data.split = "gaps", and otherwise "none".'
        )
        warnings.warn(message, EmberlineWarning, stacklevel=2)
    _mention_disorder(orders, section)
    return orders


def _select(orders: list[Pixels], section: DataSection) -> list[Pixels]:
    names = [order.name for order in orders]
    for name in section.orders or ():
        if name not in names:
            remedy = (
                suggestion(name, names) if any(names) else "Remove data.orders, or set data.order_column."
            )
            raise EmberlineError(f"{section.path} has no order {name!r}, which data.orders lists. {remedy}")
    return [order for order in orders if order.name in (section.orders or names)]


def _usable(pixels: Pixels, section: DataSection, masked: Counter[str]) -> NDArray[np.bool_]:
    """Which pixels to fit. A bad one in range is counted in `masked`, under the first reason that applies."""
    coordinate = pixels.coordinate
    low, high = section.range or (-np.inf, np.inf)
    keep = ~((coordinate < low) | (coordinate > high))
    for low, high in section.exclude:
        keep &= ~((coordinate >= low) & (coordinate <= high))
    faults = {
        "no valid wavelength": ~_is_valid(coordinate),
        "a flag in the mask column": pixels.flagged,
        "no finite flux": ~np.isfinite(pixels.flux),
    }
    if pixels.error is None:  # with no errors to mark them, pipelines' filler zeros would be fitted
        faults["a flux of exactly zero"] = pixels.flux == 0
    else:
        faults["no finite error"] = ~np.isfinite(pixels.error)
        faults["a zero or negative error"] = pixels.error < 1e-150  # or one whose square is zero
    if "resolving_powers" in pixels.own:
        faults["no valid resolving power"] = ~_is_valid(pixels.own["resolving_powers"])
    if "error_above" in pixels.own:
        faults["an error of zero on one side"] = (pixels.own["error_above"] == 0) | (
            pixels.own["error_below"] == 0
        )
    for reason, bad in faults.items():
        masked[reason] += int(np.count_nonzero(keep & bad))
        keep &= ~bad
    return keep


def _is_valid(coordinate: Floats) -> NDArray[np.bool_]:
    return np.isfinite(coordinate) & (coordinate > 0)


def _order(pixels: Pixels, keep: NDArray[np.bool_], section: DataSection, name: str) -> Order:
    coordinate, flux = pixels.coordinate[keep], pixels.flux[keep]
    if pixels.error is not None:
        error = pixels.error[keep]
    elif section.signal_to_noise is None:
        error = np.full(len(flux), section.error, dtype=np.float64)
    elif (level := np.median(flux)) > 0:
        error = np.full(len(flux), level / section.signal_to_noise)
    else:
        raise EmberlineError(
            f"{section.path}: data.signal_to_noise needs a positive median flux, and "
            f"{f'order {name}' if name else 'the spectrum'} has {level:.3g}. Set data.error, or leave it out."
        )

    def corrected(values: Floats) -> Floats:
        observed = axis.vacuum_wavenumber(values, pixels.unit, pixels.medium)
        return observed / (1 + section.barycentric_velocity / SPEED_OF_LIGHT_KM_S)

    own: dict[str, Any] = cut(pixels.own, keep)
    with naming(section):
        if "edges" in own:
            own["edges"] = np.sort(corrected(bins.checked(own["edges"], coordinate, pixels.unit)))
        if "covariance" in own:
            covariance.check(own["covariance"])
    own |= {key: tuple(own[key].tolist()) for key in ("filters", "curves") if key in own}
    is_between = (pixels.coordinate > coordinate.min()) & (pixels.coordinate < coordinate.max())
    skipped = np.setdiff1d(pixels.coordinate[is_between], coordinate)
    known: dict[str, Any] = own | pixels.facts | {"_skipped": skipped}
    return Order(name, coordinate, pixels.unit, pixels.medium, corrected(coordinate), flux, error, **known)


def _coverage(orders: list[Pixels]) -> str:
    spans = sorted(
        (valid.min(), valid.max()) for o in orders if len(valid := o.coordinate[_is_valid(o.coordinate)])
    )
    merged: list[list[float]] = []
    for low, high in spans:
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(high, merged[-1][1])
        else:
            merged.append([low, high])
    listed = ", ".join(f"{low:.7g} to {high:.7g}" for low, high in merged)
    return f"It covers {listed} {orders[0].unit}. " if merged else ""


def _mention_disorder(orders: list[Order], section: DataSection) -> None:
    """Wavelengths that turn back or repeat betray unlabelled orders, doubled rows or rounding."""
    steps = [np.diff(order.coordinate) for order in orders if order.edges is None and not order.filters]
    turns = sum(len(step) - max(np.sum(step > 0), np.sum(step < 0)) for step in steps)
    if turns:
        warnings.warn(
            f"{section.path.name}: the wavelengths repeat or turn back at {turns:,} rows, "
            "and every row is fitted. Check for doubled rows and rounded wavelengths; "
            "for several orders, set data.order_column or data.split.",
            EmberlineWarning,
            stacklevel=3,
        )
