"""From Kurucz's columns to the common ones: an atom's strengths, and its van der Waals widths."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
import periodictable

from emberline_core.constants import (
    BAR,
    BOLTZMANN,
    C2,
    ELECTRON_RADIUS,
    REFERENCE_TEMPERATURE,
    SPEED_OF_LIGHT,
)
from emberline_core.errors import EmberlineError
from emberline_server.conversion.broadening import Fallbacks, Gas
from emberline_server.store.merging import Rows

# Each perturber's broadening over that of atomic hydrogen (Kurucz & Avrett 1981, SAO Special Report 391).
PERTURBERS = {"H": 1.0, "H2": 0.85, "He": 0.42}

_EV = 8065.543937  # cm-1
_RYDBERG = 13.605693  # eV
_HIGHEST_ORBIT = 5  # the effective quantum number at which Unsold's estimate stops growing
_EXPONENT = 0.7  # the rate goes as T^0.3, and the density at one pressure as 1/T


class Atom(NamedTuple):
    name: str  # such as "Na" or "Ca+"
    charge: int
    mass: float  # at terrestrial isotope ratios
    ionisation: float  # cm-1
    ground_j: float | None


@cache
def atom(code: int) -> Atom:
    """By Kurucz's code: 100 times the atomic number, plus the charge. The figures are NIST's."""
    from mendeleev.fetch import fetch_table

    number, charge = divmod(code, 100)
    stages = fetch_table("ionizationenergies").dropna(subset="ionization_energy")
    found = stages[(stages.atomic_number == number) & (stages.ion_charge == charge)]
    if found.empty or number > 99:
        raise EmberlineError(f"No atom has the code {code / 100:.2f}. Check the name, or columns 19 to 24.")
    element, stage = periodictable.elements[number], found.iloc[0]
    j = re.search(r"[<A-Z*](\d+(?:/2)?)>?$", str(stage.ground_level))  # as in 2S<1/2> and 1S0
    ground_j = float(Fraction(j[1])) if j else None
    return Atom(element.symbol + "+" * charge, charge, element.mass, stage.ionization_energy * _EV, ground_j)


@dataclass(frozen=True)
class KuruczConverter:
    """For rows of `kurucz.COLUMNS`."""

    atom: Atom
    log_q: float  # at 296 K
    gas: Gas

    def __call__(self, rows: Rows, fallbacks: Fallbacks) -> Rows:
        wavenumber, gf, lower, upper, _, _, radiative, van_der_waals = rows
        beta, known = C2 / REFERENCE_TEMPERATURE, van_der_waals < 0
        log_strength = np.log(-math.pi * ELECTRON_RADIUS * gf * np.expm1(-beta * wavenumber)) - beta * lower
        classical = 8 * math.pi**2 / 3 * ELECTRON_RADIUS * SPEED_OF_LIGHT * wavenumber**2
        damping = np.where(radiative > 0, 10 ** radiative.clip(max=20), classical)

        # Full widths in radians a second, in 1 bar of atomic hydrogen at 296 K.
        listed = 10 ** van_der_waals.clip(max=0) * (REFERENCE_TEMPERATURE / 1e4) ** (1 - _EXPONENT)
        listed *= BAR / (BOLTZMANN * REFERENCE_TEMPERATURE)
        width = np.where(known, listed, self._unsold(lower, upper)) / (4 * math.pi * SPEED_OF_LIGHT)
        for name in self.gas if not known.all() else ():
            fallbacks[name, "Unsold's estimate"] += int(np.count_nonzero(~known))
        nothing = np.zeros_like(wavenumber)
        return np.stack(
            [
                *(wavenumber, log_strength - self.log_q, lower, damping, nothing, nothing),
                *(share * PERTURBERS[name] * width for name, share in self.gas.items()),
                *(nothing + _EXPONENT for _ in self.gas),
            ]
        )

    def _unsold(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """From hydrogen-like orbits (Unsold 1955), in the form of Gray 2005, Stellar Photospheres, ch. 11."""
        square = (self.atom.charge + 1) ** 2
        binding = np.maximum(
            (self.atom.ionisation - np.array([upper, lower])) / _EV, square * _RYDBERG / _HIGHEST_ORBIT**2
        )
        size = square / binding**2
        c6 = 0.3e-30 * np.where(size[0] > size[1], size[0] - size[1], size[0])
        return 1e20 * c6**0.4 * BAR / REFERENCE_TEMPERATURE**_EXPONENT
