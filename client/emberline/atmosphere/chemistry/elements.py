"""The elements: what they weigh, and how much of each the Sun has."""

from typing import Any

from emberline.atmosphere.composition import atom_count

# log10 of the atoms to 1e12 of hydrogen (Asplund et al. 2021, A&A 653, A141), and atomic mass units.
_ELEMENTS = {
    "H": (12.0, 1.00794),
    "He": (10.914, 4.002602),
    "O": (8.69, 15.9994),
    "C": (8.46, 12.0107),
    "Ne": (8.06, 20.1797),
    "N": (7.83, 14.0067),
    "Mg": (7.55, 24.305),
    "Si": (7.51, 28.0855),
    "Fe": (7.46, 55.845),
    "S": (7.12, 32.065),
    "Al": (6.43, 26.98154),
    "Ar": (6.38, 39.948),
    "Ca": (6.30, 40.078),
    "Na": (6.22, 22.98977),
    "Cr": (5.62, 51.9961),
    "Mn": (5.42, 54.93805),
    "P": (5.41, 30.97376),
    "Cl": (5.31, 35.453),
    "K": (5.07, 39.0983),
    "Ti": (4.97, 47.867),
    "Zn": (4.56, 65.38),
    "F": (4.40, 18.9984),
    "V": (3.90, 50.9415),
}
SOLAR = {name: 10 ** (amount - 12) for name, (amount, _) in _ELEMENTS.items()}  # for each atom of hydrogen
MASS = {name: mass for name, (_, mass) in _ELEMENTS.items()}


def formula_mass(formula: str) -> float:
    return sum(atom_count(formula, name) * mass for name, mass in MASS.items())


def scaled(metallicity: Any) -> dict[str, Any]:
    """The atoms of each element for one of hydrogen, with all beyond helium raised by this many dex."""
    factor = 10.0**metallicity
    return {name: amount if name in ("H", "He") else amount * factor for name, amount in SOLAR.items()}
