"""Isotopologues: their atoms, masses and abundances, and HITRAN's numbers and partition sums for them."""

import contextlib
import io
import math
import re
import threading
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import periodictable

from emberline_core.errors import EmberlineError
from emberline_core.lines import Isotopologue

TIPS_CITATION = "Gamache, R. R., et al. 2025, JQSRT 345, 109568 (TIPS partition sums)"
HAPI_CITATION = "Kochanov, R. V., et al. 2016, JQSRT 177, 15 (HAPI)"

Atoms = tuple[tuple[int, str], ...]  # (mass number, element), in the order written

_IMPORT_LOCK = threading.Lock()


@cache
def _hapi() -> ModuleType:
    """hitran-api, without the banner it prints and the warning filter it sets."""
    with _IMPORT_LOCK, contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from hapi import hapi
    return hapi


@dataclass(frozen=True)
class HitranSpecies:
    molecule_id: int
    number: int
    global_id: int
    name: str
    abundance: float
    mass: float
    molecule: str

    def isotopologue(self, share: float) -> Isotopologue:
        """With the partition sums of TIPS-2025, as far as they are positive."""
        key = self.molecule_id, self.number
        temperature = np.asarray(_hapi().TIPS_2025_ISOT_HASH[key], float)
        value = np.asarray(_hapi().TIPS_2025_ISOQ_HASH[key], float)
        usable = value > 0
        if len(value) != len(temperature) or usable.sum() < 2:
            raise EmberlineError(f"TIPS has no partition sums for {self.name}. Use an ExoMol list of it.")
        return Isotopologue(self.name, self.mass, share, temperature[usable], value[usable])

    @property
    def atoms(self) -> Atoms:
        groups = re.findall(r"(?:\((\d+)([A-Z][a-z]?)\)|([HD]))(\d*)", self.name)
        return tuple(
            (int(number), element) if element else (1 + (hydrogen == "D"), "H")
            for number, element, hydrogen, count in groups
            for _ in range(int(count or 1))
        )


@cache
def hitran_species() -> tuple[HitranSpecies, ...]:
    return tuple(
        HitranSpecies(key[0], key[1], global_id, name, abundance, mass, re.sub("p$", "+", molecule))
        for key, (global_id, name, abundance, mass, molecule) in _hapi().ISO.items()
    )


def slug_atoms(slug: str) -> Atoms | None:
    """The atoms of an ExoMol name such as 1H2-16O or cis-31P2-1H2, or None if it is no such name."""
    atoms = []
    for group in re.sub(r"^[a-z]+-|_[pm]$", "", slug).split("-"):
        if not (match := re.fullmatch(r"(\d+)([A-Z][a-z]?)(\d{0,2})", group)):
            return None
        try:
            periodictable.elements.symbol(match[2])[int(match[1])]
        except (ValueError, KeyError, TypeError):
            return None
        atoms += [(int(match[1]), match[2])] * int(match[3] or 1)
    return tuple(atoms)


@dataclass(frozen=True)
class SlugSpecies:
    """What follows from an ExoMol isotopologue's name. `number` is HITRAN's, or 1 for a main isotopologue."""

    molecule: str
    mass: float
    abundance: float
    number: int | None


@cache
def slug_species(slug: str) -> SlugSpecies | None:
    if (atoms := slug_atoms(slug)) is None:
        return None
    isotopes = [periodictable.elements.symbol(element)[number] for number, element in atoms]
    mass, charge = sum(each.mass for each in isotopes), "+" * slug.endswith("_p")
    alike = [
        each
        for each in hitran_species()
        if sorted(each.atoms) == sorted(atoms) and each.molecule.endswith("+") == bool(charge)
    ]
    if len(alike) > 1:  # the same atoms in different places, as in the isotopologues of N2O
        alike = [each for each in alike if each.atoms in (atoms, atoms[::-1])]
    if alike:
        return SlugSpecies(alike[0].molecule, mass, alike[0].abundance, alike[0].number)
    elements = Counter(element for _, element in atoms)
    molecule = "".join(f"{element}{count if count > 1 else ''}" for element, count in elements.items())
    arrangements = math.prod(map(math.factorial, elements.values())) / math.prod(
        map(math.factorial, Counter(atoms).values())
    )
    abundance = arrangements * math.prod(each.abundance / 100 for each in isotopes)
    main = all(each.abundance == max(other.abundance for other in each.element) for each in isotopes)
    return SlugSpecies(molecule + charge, mass, abundance, 1 if main else None)


def main_slug(slug: str) -> str:
    """The same molecule made of each element's commonest isotope: 1H-2H-16O gives 1H2-16O."""
    groups: list[list[str]] = []
    for _, element in slug_atoms(slug) or ():
        if groups and groups[-1][0] == element:
            groups[-1].append(element)
        else:
            groups.append([element])
    names = []
    for group in groups:
        commonest = max(periodictable.elements.symbol(group[0]), key=lambda isotope: isotope.abundance)
        names.append(f"{commonest.isotope}{group[0]}{len(group) if len(group) > 1 else ''}")
    prefix, suffix = re.findall(r"^([a-z]+-)?.*?(_[pm])?$", slug)[0]
    main = "-".join(names).replace("16O-12C-16O", "12C-16O2")  # ExoMol spells out only the asymmetric ones
    return f"{prefix}{main}{suffix}" if names else slug


class Named(NamedTuple):
    """What a table's or a folder's name tells. Without an isotopologue the mass is the natural mix's."""

    molecule: str
    mass: float
    slug: str | None

    @property
    def elements(self) -> tuple[Any, ...]:
        """Equal for all spellings and isotopologues of a molecule."""
        atoms = periodictable.formula(self.molecule.rstrip("+")).atoms
        counts = Counter(atom.number for atom, count in atoms.items() for _ in range(int(count)))
        return *sorted(counts.items()), self.molecule.count("+")


def named_species(text: str) -> Named | None:
    """From a name that starts like 1H2-16O__POKAZATEL, C-O-NatAbund, H2O_R1000, H3_p or Ca+."""
    match = re.match(r"([A-Za-z0-9-]+)(_p(?![a-zA-Z0-9])|_?\+)?", text)
    if not match:
        return None
    word, charge = match[1], "+" * bool(match[2])
    if species := slug_species(slug := word + "_p" * len(charge)):
        return Named(species.molecule, species.mass, slug)
    formula = (
        word.removesuffix("-NatAbund").replace("-", "") if "NatAbund" in word else word.partition("-")[0]
    )
    groups = re.findall(r"([A-Z][a-z]?)([1-9]\d?)?", formula)
    symbols = {each.symbol for each in periodictable.elements} | {"D"}
    if not groups or "".join(map("".join, groups)) != formula or not {each for each, _ in groups} <= symbols:
        return None
    return Named(formula + charge, periodictable.formula(formula).mass, None)


def atom_name(slug: str) -> str | None:
    """What ExoAtom calls Li, Li_p or Li_II, as Li or Li+. None if it is no such name."""
    match = re.fullmatch(r"([A-Z][a-z]?)(?:[_-](p|I{1,3}))?", slug)
    if not match or match[1] not in {each.symbol for each in periodictable.elements}:
        return None
    return match[1] + "+" * (1 if match[2] == "p" else len(match[2] or "I") - 1)
