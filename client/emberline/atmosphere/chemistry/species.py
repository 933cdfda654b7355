"""The gases and condensates that the chemistry knows, and their equilibrium constants."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from emberline.atmosphere.chemistry.elements import MASS, formula_mass
from emberline.atmosphere.composition import atom_count

TABLE = Path(__file__).with_name("constants.txt")
TEMPERATURE_RANGE = 200.0, 6000.0
NOBLE = "He", "Ne", "Ar"
ELEMENTS = tuple(each for each in MASS if each not in (*NOBLE, "Mn", "Zn"))  # those two only make clouds
_ELECTRON_MASS = 5.4858e-4


def basis(temperature: Any) -> Any:
    """(..., 8): the functions of which each ln K is a sum."""
    xp = temperature.__array_namespace__()
    return xp.stack([1000 / temperature, *(xp.log(temperature / 1000) ** power for power in range(7))], -1)


def atoms(name: str) -> list[int]:
    """How many it has of each of ELEMENTS, and its spare electrons."""
    return [*(atom_count(name, each) for each in ELEMENTS), name.count("-") - name.count("+")]


def _read(phase: str) -> dict[str, Any]:
    rows = [line.split() for line in TABLE.read_text(encoding="utf-8").splitlines() if line[0] != "#"]
    return {name: np.array(terms, float) for name, own, *terms in rows if own == phase}


# The terms of ln K, for forming each from gaseous atoms and electrons at 1 bar.
REACTING, CONDENSED = _read("gas"), _read("condensed")
GASES = (*REACTING, *NOBLE)
MASSES = np.array([formula_mass(name) or _ELECTRON_MASS for name in GASES])


def gas_named(molecule: str) -> str | None:
    """That of GASES, whatever the order of the formula's atoms."""
    if molecule in GASES:
        return molecule
    is_formula = re.fullmatch(rf"(({'|'.join(ELEMENTS)})\d*)+[+-]?", molecule)
    return next((name for name in REACTING if is_formula and atoms(name) == atoms(molecule)), None)
