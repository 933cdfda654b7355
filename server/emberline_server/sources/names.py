"""How well what a user typed fits a name: by its formula, or by the species' name in English."""

import re
from functools import cache

import periodictable

_MOLECULES = {
    "acetylene": "C2H2",
    "aluminium oxide": "AlO",
    "ammonia": "NH3",
    "calcium hydride": "CaH",
    "carbon dioxide": "CO2",
    "carbon monoxide": "CO",
    "carbonyl sulfide": "OCS",
    "chromium hydride": "CrH",
    "cyanide": "CN",
    "ethane": "C2H6",
    "ethylene": "C2H4",
    "formaldehyde": "H2CO",
    "hydrogen": "H2",
    "hydrogen chloride": "HCl",
    "hydrogen cyanide": "HCN",
    "hydrogen fluoride": "HF",
    "hydrogen peroxide": "H2O2",
    "hydrogen sulfide": "H2S",
    "hydroxyl": "OH",
    "iron hydride": "FeH",
    "magnesium hydride": "MgH",
    "methane": "CH4",
    "nitric oxide": "NO",
    "nitrogen": "N2",
    "nitrogen dioxide": "NO2",
    "nitrous oxide": "N2O",
    "oxygen": "O2",
    "ozone": "O3",
    "phosphine": "PH3",
    "silane": "SiH4",
    "silicon monoxide": "SiO",
    "sulfur dioxide": "SO2",
    "titanium oxide": "TiO",
    "vanadium oxide": "VO",
    "water": "H2O",
}
_SPELLINGS = {"sulph": "sulf", "aluminum": "aluminium", "caesium": "cesium", " vapour": "", " vapor": ""}
_SHORTEST = 4  # letters of a name that stand for it; fewer are more likely a formula


def _spelt(word: str) -> str:
    word = " ".join(word.casefold().split())
    for other, ours in _SPELLINGS.items():
        word = word.replace(other, ours)
    return word


@cache
def _names() -> list[tuple[str, str]]:
    return [*_MOLECULES.items(), *((_spelt(each.name), each.symbol) for each in periodictable.elements)]


def formulas(text: str) -> list[str]:
    """Those of the species that are called so, or else whose names begin so."""
    word = _spelt(text)
    return [formula for name, formula in _names() if name == word] or [
        formula for name, formula in _names() if len(word) >= _SHORTEST and name.startswith(word)
    ]


def rank(text: str, called: list[str], name: str) -> int | None:
    """Lower is better, and None is no fit. `called` are the text's `formulas`. Case tells CO from Co."""
    parts, word = re.split("[:/ ]", name), text.strip()
    fits = [
        any(each in parts for each in (word, *called)),
        word.casefold() in map(str.casefold, parts),
        any(
            each in (f"{formula}+", f"{formula}_p") or formula in each.split("-")
            for formula in called
            for each in parts
        ),
        word in name,
        word.casefold() in name.casefold(),
    ]
    return fits.index(True) if any(fits) else None
