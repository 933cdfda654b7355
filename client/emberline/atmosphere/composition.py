"""What molecules weigh and are made of."""

import re

from emberline_core.errors import EmberlineError, suggestion

# Atomic mass units, at terrestrial isotope ratios: the gases that appear in CIA pairs.
BACKGROUND_MASS = {
    "H": 1.00794,
    "H2": 2.01588,
    "He": 4.002602,
    "CH4": 16.0425,
    "H2O": 18.01528,
    "N2": 28.0134,
    "Air": 28.9647,
    "O2": 31.9988,
    "Ar": 39.948,
    "CO2": 44.0095,
}


def background_mass(gas: str) -> float:
    if gas not in BACKGROUND_MASS:
        raise EmberlineError(f"The mass of {gas} is unknown. {suggestion(gas, BACKGROUND_MASS)}")
    return BACKGROUND_MASS[gas]


def atom_count(formula: str, element: str) -> int:
    """How many atoms of `element` a molecule such as "C2H2" or "HCl" has."""
    return sum(
        int(count or 1) for atom, count in re.findall(r"([A-Z][a-z]?)(\d*)", formula) if atom == element
    )


def is_other_molecule(name: str, molecule: str) -> bool:
    """Whether `name` reads as a formula, with other atoms than the molecule's."""
    elements = "He Na Mg Al Si Cl Ca Ti Cr Fe H C N O F P S K V".split()  # noqa: SIM905
    is_formula = re.fullmatch(rf"(({'|'.join(elements)})[2-9]?)+", name) is not None
    return is_formula and any(atom_count(name, each) != atom_count(molecule, each) for each in elements)
