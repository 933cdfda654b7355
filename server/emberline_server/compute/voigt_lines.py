"""Lines at one temperature, in NumPy, and the plain sum of their Voigt profiles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import wofz

from emberline_core.constants import C2, REFERENCE_TEMPERATURE, SPEED_OF_LIGHT
from emberline_core.grid import Floats
from emberline_core.lines import Lines
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.opacity.line_shapes import doppler_ratio

Complexes = NDArray[np.complex128]

_SERIES_FROM, _TWO_TERMS_FROM = 14.0, 64.0  # Doppler deviations, beyond which four and two terms err by 1e-6
_VALUES_AT_ONCE = 1 << 16


class VoigtLines(NamedTuple):
    """One entry for each line. A stand-in for many weak lines may have a negative or a complex strength."""

    wavenumber: Floats
    strength: NDArray[Any]  # CROSS_SECTION_UNIT cm-1
    doppler: Floats  # the standard deviation over the wavenumber
    width: NDArray[Any]  # the half-width, plus i times the shift if any line has one; cm-1/bar
    natural_width: Floats  # cm-1

    def take(self, which: slice | NDArray[Any]) -> "VoigtLines":
        return VoigtLines(*(each[which] for each in self))

    @classmethod
    def join(cls, parts: Sequence["VoigtLines"]) -> "VoigtLines":
        """In ascending wavenumber."""
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.wavenumber, kind="stable"))


def doppler_deviation(mass: float, temperature: float) -> float:
    return doppler_ratio(mass, temperature) / math.sqrt(2)


def at_temperature(lines: Lines, temperature: float, log_weight: Floats | None = None) -> VoigtLines:
    """`log_weight` is that of the lines, for a caller who has it."""
    log_q = np.array([each.log_partition_function(temperature) for each in lines.isotopologues])
    log_weight = lines.log_weight() if log_weight is None else log_weight
    beta = C2 / temperature
    exponent = (
        log_weight - beta * lines.lower_energy - (log_q + math.log(CROSS_SECTION_UNIT))[lines.isotopologue]
    )
    scaling = np.exp(lines.width_exponent.astype(np.float32) * math.log(REFERENCE_TEMPERATURE / temperature))
    width = np.einsum("pl,pl->l", lines.width, scaling)
    doppler = np.array([doppler_deviation(each.mass, temperature) for each in lines.isotopologues])
    return VoigtLines(
        lines.wavenumber,
        -np.expm1((-beta * lines.wavenumber).astype(np.float32)) * np.exp(exponent),
        doppler[lines.isotopologue],
        width + 1j * lines.shift if lines.shift.any() else width,
        lines.einstein_a / (4 * math.pi * SPEED_OF_LIGHT),
    )


def complex_profile(z: Complexes, deviation: Floats | float) -> Complexes:
    """Its real part is the Voigt profile at the distance Re z, for the Lorentzian half-width Im z."""
    size = z.real**2 + z.imag**2
    with np.errstate(all="ignore"):
        inverse = z.conj() * (1 / size)
        square = inverse * inverse * deviation**2
        if not (size < (_TWO_TERMS_FROM * deviation) ** 2).any():
            return (1j / math.pi) * inverse * (1 + square)
        profile = (1j / math.pi) * inverse * (1 + square * (1 + square * (3 + 15 * square)))
    if (near := size < (_SERIES_FROM * deviation) ** 2).any():
        scale = np.broadcast_to(deviation, z.shape)[near] * math.sqrt(2)
        profile[near] = wofz(z[near] / scale) / (scale * math.sqrt(math.pi))
    return profile


def direct_sum(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Floats:
    """(pressure, wavenumber) cross-sections in CROSS_SECTION_UNIT. Lines and points ascend."""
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
