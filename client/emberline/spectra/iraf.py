"""IRAF's spectra: images of (band, aperture, pixel), as its help page specwcs describes them."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev, legendre

from emberline.spectra.extension import Extension
from emberline.spectra.table import Column
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

_CARD = 68  # characters of an attribute in each WAT card, whose trailing blanks Astropy drops


def is_iraf(extension: Extension) -> bool:
    """Whether an image has several bands or apertures, or a dispersion function."""
    header = extension.header
    system = re.search("equispec|multispec", str(header.get("WAT0_001")))
    is_plain = extension.columns[0].values.ndim == 1 and not (system and system[0] == "multispec")
    return bool(system or "BANDID1" in header) and not is_plain


def iraf_columns(extension: Extension, linear_axis: Callable[[dict[str, Any]], Column]) -> list[Column]:
    """(aperture, pixel) arrays. The first band is the flux, and the one that BANDID calls sigma its error."""
    header, image = extension.header, extension.columns[0]
    shape = [header.get(f"NAXIS{axis}", 1) for axis in (3, 2, 1)]
    if not all(isinstance(each, int) for each in shape) or np.prod(shape) != image.values.size:
        raise EmberlineError("its NAXIS keywords do not match its image. Save it again.")
    bands = image.values.reshape(shape)
    if "multispec" in str(header.get("WAT0_001")):
        unit = re.search(r"units=(\S+)", _attributes(header, 1))
        axis = Column("wavelength", _multispec(header, *bands.shape[1:]), unit[1] if unit else "")
    else:
        axis = linear_axis(header)
        axis = Column(axis.name, np.tile(axis.values, (bands.shape[1], 1)), axis.unit, axis.medium)
    columns = [axis, Column("flux", bands[0], image.unit)]
    for number, band in enumerate(bands[1:], 2):
        name = str(header.get(f"BANDID{number}") or "").split(" - ")[0].strip()
        columns.append(
            Column(name if re.match("(?i)sigma|err|var|raw|back|sky", name) else f"plane {number}", band)
        )
    return columns


def _attributes(header: dict[str, Any], axis: int) -> str:
    return "".join(str(header[key]).ljust(_CARD) for key in sorted(header) if key.startswith(f"WAT{axis}_"))


def _multispec(header: dict[str, Any], lines: int, pixels: int) -> Floats:
    described = dict(re.findall(r'spec(\d+) *= *"([^"]*)"', _attributes(header, 2)))
    try:
        pixel, line = (
            (np.arange(1.0, count + 1) - header.get(f"LTV{n}", 0)) / header.get(f"LTM{n}_{n}", 1)
            for n, count in ((1, pixels), (2, lines))
        )
        if len(mapping := str(header.get("WAXMAP01", "")).split()) > 3 and mapping[2] == "0":
            line = np.array([int(mapping[3]) + 1])  # one line cut out of an image
        texts = [described[str(round(each))].upper() for each in line]
        fields = [re.sub(r"INDEF\w?", "NAN", each).replace("D", "E").split() for each in texts]
        with np.errstate(all="ignore"):
            return np.array([_dispersion(np.array(each, float), pixel) for each in fields])
    except (LookupError, ValueError, TypeError, OverflowError) as error:
        raise EmberlineError(
            f"its multispec axis cannot be read ({error!r:.80}). Make it linear with IRAF's dispcor."
        ) from None


def _dispersion(fields: Floats, pixel: Floats) -> Floats:
    _, _, kind, first, step, count, redshift, _, _ = fields[:9]
    rest, total = fields[9:], np.zeros_like(pixel)
    if kind in (0, 1):
        total = first + step * (pixel - 1)
    elif kind != 2 or not len(rest):
        raise ValueError("it is not calibrated in wavelength")
    while kind == 2 and len(rest):
        weight, zero, form, size = rest[0], rest[1], int(rest[2]), int(rest[3])
        used = {1: size + 2, 2: size + 2, 3: size + 5, 4: size + 3, 5: size, 6: 2 * size + 1}[form]
        if len(rest) < 4 + used:
            raise ValueError("a function lacks coefficients")
        total += weight * (zero + _function(form, size, rest[4 : 4 + used], pixel))
        rest = rest[4 + used :]
    total = total / (1 + redshift)
    return np.where(np.arange(len(pixel)) < count, 10**total if kind == 1 else total, np.nan)


def _function(form: int, size: int, numbers: Floats, pixel: Floats) -> Floats:
    """Forms 1 to 6: Chebyshev, Legendre, a cubic and a linear spline, and tables by pixel and by pairs."""
    if form > 4:
        x, y = (np.arange(1.0, size + 1), numbers) if form == 5 else (numbers[1::2], numbers[2::2])
        return np.interp(pixel, x, y, np.nan, np.nan)
    along, terms = (pixel - numbers[0]) / (numbers[1] - numbers[0]), numbers[2:]
    if form < 3:
        return np.asarray((chebyshev.chebval if form == 1 else legendre.legval)(2 * along - 1, terms))
    piece = np.clip((along * size).astype(int), 0, size - 1)
    b = along * size - piece
    a = 1 - b
    weights = [a, b] if form == 4 else [a**3, 1 + 3 * a * (1 + a * b), 1 + 3 * b * (1 + a * b), b**3]
    return np.sum([terms[piece + index] * each for index, each in enumerate(weights)], axis=0)
