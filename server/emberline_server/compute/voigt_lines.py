"""Lines at given temperatures, in NumPy, and the plain sum of their Voigt profiles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import wofz

from emberline_core.constants import C2, REFERENCE_TEMPERATURE, SPEED_OF_LIGHT
from emberline_core.grid import Floats
from emberline_core.lines import Lines
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.opacity.line_shapes import doppler_ratio

_SERIES_FROM, _TWO_TERMS_FROM = 9.0, 64.0  # Doppler deviations, beyond which six and two terms err by 1e-6
_VALUES_AT_ONCE = 1 << 16


class VoigtLines(NamedTuple):
    """One entry for each line. A stand-in for many weak lines may have a negative or a complex strength.

    At several temperatures, those are the first axis of all but the wavenumber.
    """

    wavenumber: Floats
    strength: NDArray[Any]  # CROSS_SECTION_UNIT cm-1
    doppler: NDArray[Any]  # the standard deviation over the wavenumber
    width: NDArray[Any]  # the half-width, plus i times the shift if any line has one; cm-1/bar
    natural_width: NDArray[Any]  # cm-1

    def take(self, which: slice | NDArray[Any]) -> "VoigtLines":
        """By a slice or by indices."""
        if isinstance(which, slice):
            return VoigtLines(*(each[..., which] for each in self))
        return VoigtLines(*(each.take(which, axis=-1) for each in self))

    def where(self, mask: NDArray[np.bool_]) -> "VoigtLines":
        return self if mask.all() else self.take(np.flatnonzero(mask))

    @classmethod
    def join(cls, parts: Sequence["VoigtLines"]) -> "VoigtLines":
        """In ascending wavenumber."""
        joined = cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.wavenumber, kind="stable"))


def doppler_deviation(mass: ArrayLike, temperature: ArrayLike) -> Any:
    return doppler_ratio(2, 1) * np.sqrt(np.divide(temperature, mass))


def at_temperature(
    lines: Lines, temperature: ArrayLike, log_weight: Floats | None = None, dtype: type = np.float64
) -> VoigtLines:
    """One temperature or several. `log_weight` is that of the lines, for a caller who has it."""
    kelvin = np.asarray(temperature, float)[..., None]

    def by_line(values: Sequence[Any]) -> NDArray[Any]:
        table: NDArray[Any] = np.concatenate(values, axis=-1, dtype=dtype)
        return table.take(lines.isotopologue, axis=-1) if values[1:] else table

    exponent = lines.lower_energy * (-C2 / kelvin)
    exponent += (lines.log_weight() if log_weight is None else log_weight) - math.log(CROSS_SECTION_UNIT)
    strength = np.exp(exponent.astype(dtype, copy=False))
    strength *= by_line([np.exp(-each.log_partition_function(kelvin)) for each in lines.isotopologues])
    photon = lines.wavenumber.astype(dtype) * (-C2 / kelvin).astype(dtype)
    strength *= (
        -np.expm1(photon) if (photon[..., :1] > -0.5).any() else 1 - np.exp(photon)
    )  # five times as fast
    log_ratio, width = np.log(REFERENCE_TEMPERATURE / kelvin).astype(np.float32), np.zeros_like(strength)
    for own, power in zip(lines.width.astype(dtype), lines.width_exponent.astype(np.float32), strict=True):
        width += own * np.exp(power * log_ratio)
    doppler = by_line([doppler_deviation(each.mass, kelvin) for each in lines.isotopologues])
    return VoigtLines(
        lines.wavenumber,
        strength,
        np.broadcast_to(doppler, width.shape),
        width + 1j * lines.shift.astype(dtype) if lines.shift.any() else width,
        np.broadcast_to((lines.einstein_a / (4 * math.pi * SPEED_OF_LIGHT)).astype(dtype), width.shape),
    )


def complex_profile(z: NDArray[Any], deviation: NDArray[Any]) -> NDArray[Any]:
    """Its real part is the Voigt profile at the distance Re z, for the Lorentzian half-width Im z."""
    with np.errstate(all="ignore"):
        size = z.real**2 + z.imag**2
        inverse = z.conj() * (1 / size)
        square = inverse * inverse * deviation**2
        if not (size < (_TWO_TERMS_FROM * deviation) ** 2).any():
            return (1j / math.pi) * inverse * (1 + square)
        series = 1 + square * (1 + square * (3 + square * (15 + square * (105 + 945 * square))))
        profile = (1j / math.pi) * inverse * series
    if (near := size < (_SERIES_FROM * deviation) ** 2).any():
        scale = np.broadcast_to(deviation, z.shape)[near] * math.sqrt(2)
        profile[near] = wofz(z[near] / scale) / (scale * math.sqrt(math.pi))
    return profile


def direct_sum(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Floats:
    """([temperature,] pressure, wavenumber) cross-sections in CROSS_SECTION_UNIT. Lines and points ascend."""
    if lines.strength.ndim > 1:
        rows = (VoigtLines(lines.wavenumber, *each) for each in zip(*lines[1:], strict=True))
        return np.array([direct_sum(each, cutoff, wavenumber, pressures) for each in rows])
    total = np.zeros((len(pressures), len(wavenumber)))
    first, stop = (
        wavenumber.searchsorted(lines.wavenumber - cutoff),
        wavenumber.searchsorted(lines.wavenumber + cutoff, "right"),
    )
    step = max(_VALUES_AT_ONCE // (len(pressures) * int(np.max(stop - first, initial=64))), 1)
    for start in range(0, len(first), step):
        which = slice(start, start + step)
        centre, strength, doppler, width, natural = (each[which, None, None] for each in lines)
        points = np.arange(first[start], stop[which][-1])
        z = wavenumber[points] - centre + 1j * (natural + width * pressures[:, None])
        reached = (points >= first[which, None, None]) & (points < stop[which, None, None])
        total[:, points] += np.sum(
            (strength * complex_profile(z, doppler * centre)).real, axis=0, where=reached
        )
    return total
