"""What molecules weigh and are made of."""

import re

from emberline.parameters.priors import log_uniform, uniform
from emberline.parameters.quantity import FRACTION, POSITIVE, declare
from emberline_core.errors import EmberlineError, suggestion

MMR = declare("mmr_NAME", "", "mass fraction of NAME", "X_{NAME}", FRACTION, log_uniform(1e-6, 0.1))
MMR_AT_KNOT = declare(
    "mmr_NAME_KNOT", "", "mass fraction of NAME at PRESSURE", "X_{NAME,KNOT}", (POSITIVE[0], 1.0), MMR.prior
)
RATIO = declare(
    "ratio_NAME",
    "",
    "main absorber's molecules for each of NAME",
    "N/N_{NAME}",
    POSITIVE,
    log_uniform(1, 1e4),
)
C_TO_O = declare(
    "c_to_o", "", "carbon over oxygen atoms", r"\mathrm{C/O}", (POSITIVE[0], 10.0), uniform(0.1, 1.6)
)
C_TO_O_GAS = declare(
    "c_to_o_gas", "", "carbon over oxygen atoms, in the fitted absorbers alone", r"\mathrm{C/O}_\mathrm{gas}"
)
METALLICITY_GAS = declare(
    "metallicity_gas",
    "dex",
    "heavy atoms in the fitted absorbers, over the Sun's of the same elements",
    r"\mathrm{[M/H]}_\mathrm{gas}",
)
METALLICITY = declare(
    "metallicity", "dex", "elements beyond helium, over the Sun's", r"\mathrm{[M/H]}", (-3, 3), uniform(-1, 2)
)
KZZ = declare("kzz", "cm2/s", "eddy diffusion coefficient", "K_{zz}", POSITIVE, log_uniform(1e2, 1e12))

# Atomic mass units, at terrestrial isotope ratios: the gases of CIA pairs, and others that fill atmospheres.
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
    "CO": 28.0101,
    "NH3": 17.03052,
    "Ne": 20.1797,
    "H2S": 34.0809,
    "SO2": 64.0638,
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
