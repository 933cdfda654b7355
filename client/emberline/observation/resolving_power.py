"""A resolving power that varies with wavelength: that of a mode of JWST, or a curve from a file."""

import math
import re
from pathlib import Path

import numpy as np

from emberline.observation.curves import as_observed, read_curves
from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline.spectra import DataSection, Order
from emberline_core.errors import EmberlineError, suggestion
from emberline_core.grid import Floats

RESOLVING_POWER = declare(
    "resolving_power", "", "resolving power", r"\mathcal{R}", (1.0, math.inf), log_uniform(2e4, 2e5)
)
POWER_SCALE = declare(
    "resolving_power_scale",
    "",
    "factor on the resolving power",
    r"s_\mathcal{R}",
    POSITIVE,
    uniform(0.7, 1.7),
    1.0,
)

SHOWS_RV, SHOWS_VSINI = 1000.0, 5000.0  # resolving powers above which each has no default

# Knots of a cubic spline, by wavelength in um. docs/instruments.md gives their sources and errors.
MODES: dict[str, dict[float, float]] = {
    "NIRSpec/PRISM": {
        **{0.5: 91.0, 0.6: 64.0, 0.7: 48.9, 0.8: 40.1, 0.9: 34.8, 1.0: 31.8, 1.1: 30.4, 1.2: 30.1},
        **{1.4: 31.9, 1.6: 35.9, 2.0: 48.7, 2.5: 71.6, 3.0: 101.2, 4.0: 179.9, 5.0: 285.8, 6.0: 421.6},
    },
    "NIRSpec/G140M": {0.5: 356, 0.88: 627, 1.25: 892, 1.62: 1159, 2.0: 1436},
    "NIRSpec/G140H": {0.5: 943, 0.85: 1605, 1.2: 2293, 1.55: 3019, 1.9: 3827},
    "NIRSpec/G235M": {1.5: 637, 2.0: 850, 2.5: 1065, 3.0: 1281, 3.5: 1500},
    "NIRSpec/G235H": {1.5: 1690, 1.9: 2157, 2.31: 2653, 2.71: 3161, 3.11: 3697},
    "NIRSpec/G395M": {2.5: 631, 3.38: 855, 4.25: 1077, 5.12: 1301, 6.0: 1530},
    "NIRSpec/G395H": {2.5: 1675, 3.38: 2289, 4.25: 2926, 5.12: 3618, 6.0: 4362},
    "MIRI/LRS": {4.5: 28, 14.0: 256},
    "MIRI/MRS": {4.9: 3976, 28.5: 955},
    "NIRISS/SOSS": {0.8: 416, 2.85: 1482},
    "NIRCam/GRISM": {2.4: 1200, 4.0: 1600, 5.0: 1600},
}
_BEYOND = 0.03  # in ln(wavelength): how far a mode's curve is continued past its knots
_BY_KEY = {key.casefold(): name for name in MODES for key in (name, name.partition("/")[2])}


def is_mode(text: str) -> bool:
    """Whether it is meant for a mode's name, rightly spelt or not."""
    return _key(text) in _BY_KEY or bool(re.fullmatch(r"(nirspec|miri|niriss|nircam)/\w+", _key(text)))


def is_file(value: object) -> bool:
    """Whether a config's resolving power is neither a mode nor a number, which may be in quotes."""
    return isinstance(value, str) and not (is_mode(value) or re.fullmatch(r"[\d_.eE+ ]+", value))


def _key(text: str) -> str:
    return re.sub(r"[ _/-]+", "/", text.casefold()).removeprefix("jwst/")


def of_mode(text: str, wavenumber: Floats) -> Floats:
    from scipy.interpolate import CubicSpline

    if _key(text) not in _BY_KEY:
        raise EmberlineError(f"instrument.resolving_power names no known mode. {suggestion(text, MODES)}")
    name, wavelength = _BY_KEY[_key(text)], 1e4 / wavenumber
    knots, powers = np.transpose(list(MODES[name].items()))
    if np.abs(np.log(wavelength / wavelength.clip(knots[0], knots[-1]))).max() > _BEYOND:
        raise EmberlineError(
            f"The resolving power of {name} covers {knots[0]:g}-{knots[-1]:g} um, and the data "
            f"{wavelength.min():.4g}-{wavelength.max():.4g} um. Check the mode and data.unit, or narrow "
            "data.range."
        )
    return CubicSpline(knots, powers)(wavelength)


def of_file(path: Path, order: Order) -> Floats:
    """From a table of two columns, or with a column named R."""
    if not path.exists():
        raise EmberlineError(
            f"instrument.resolving_power is {path.name!r}, which is no positive number, no file and no "
            f"mode. The modes are {', '.join(MODES)}."
        )
    like, wavenumber = {"unit": order.unit, "medium": order.medium}, as_observed(order)
    curve = read_curves(DataSection(path=path), "instrument.resolving_power", like, "R", "resolving_power")[0]
    curve.check_cover(wavenumber)
    powers = np.interp(1 / wavenumber, 1 / curve.wavenumber[::-1], curve.values[::-1])
    if not np.all(powers >= 1):
        raise EmberlineError(f"{curve.name} has values that are no resolving power. Name its column R.")
    return powers
