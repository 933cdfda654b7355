"""The definition files of ExoMol and ExoAtom, and the master file. Any value may be absent or wrong."""

import json
import math
from dataclasses import dataclass, field
from typing import Any

from emberline_server.formats.unpacking import read_text
from emberline_server.store.files import DamagedFileError, HeldFile


@dataclass(frozen=True)
class Definition:
    slug: str | None = None
    version: str | None = None
    mass: float | None = None
    max_temperature: float | None = None
    states: float | None = None
    transitions: float | None = None
    files: float | None = None
    max_wavenumber: float | None = None
    default_width: float | None = None
    default_exponent: float | None = None
    # perturber -> (Jmax, and the half-width and exponent beyond it)
    beyond: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    width_files: dict[str, str] = field(default_factory=dict)  # the name of a .broad file -> its perturber


# field -> (what its comment contains in the text form, its path in the JSON form)
_NUMBERS = {
    "mass": ("isotopologue mass", "isotopologue/mass_in_Da"),
    "max_temperature": ("maximum temperature of linelist", "dataset/max_temperature"),
    "states": ("no. of states in", "dataset/states/number_of_states"),
    "transitions": ("total number of transitions", "dataset/transitions/number_of_transitions"),
    "files": ("no. of transition files", "dataset/transitions/number_of_transition_files"),
    "max_wavenumber": ("maximum wavenumber", "dataset/transitions/max_wavenumber"),
    "default_width": ("default value of lorentzian", "broad/default_Lorentzian_half-width"),
    "default_exponent": ("default value of temperature exp", "broad/default_temperature_exponent"),
}
_BEYOND = {
    "maximum j for which": "max_J",
    'half-width for j" > jmax': "Lorentzian_half_width",
    'exponent for lines with j" > jmax': "temperature_exponent",
}


def read_definition(file: HeldFile) -> Definition:
    content = read_text(file)
    values, broadeners = (
        _from_json(file, content) if content.lstrip().startswith("{") else _from_text(content)
    )
    if not any(values.values()):
        raise DamagedFileError(file, "is not an ExoMol definition file", "Fetch it again, or remove it.")
    numbers: dict[str, Any] = {name: _number(values.get(name)) for name in _NUMBERS}
    numbers = {name: n for name, n in numbers.items() if name == "default_exponent" or (n and n > 0)}
    beyond: dict[str, Any] = {
        gas: tuple(_number(entry.get(key)) for key in _BEYOND.values()) for gas, entry in broadeners.items()
    }
    return Definition(
        slug=str(values.get("slug") or "") or None,
        version=str(values.get("version") or "") or None,
        beyond={gas: triple for gas, triple in beyond.items() if None not in triple and triple[1] > 0},
        width_files={str(each["filename"]): gas for gas, each in broadeners.items() if "filename" in each},
        **numbers,
    )


def read_master(file: HeldFile) -> list[tuple[str, str, str, str]]:
    """The (molecule, isotopologue, dataset, YYYYMMDD or "") of every set in exomol.all, in its order."""
    datasets: list[tuple[str, str, str, str]] = []
    molecule, slug = "", ""
    for value, comment in _commented(read_text(file)):
        if "molecule chemical formula" in comment:
            molecule = value.replace("+", "_p")
        elif "iso-slug" in comment:
            slug = value
        elif "dataset name" in comment and molecule and slug:
            datasets.append((molecule, slug, value, ""))
        elif "version number" in comment and datasets:
            datasets[-1] = (*datasets[-1][:3], value)
    return datasets


def _commented(content: str) -> list[tuple[str, str]]:
    pairs = (line.partition("#") for line in content.splitlines())
    return [(value.strip(), " ".join(comment.lower().split())) for value, _, comment in pairs]


def _from_text(content: str) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    comments = {name: comment for name, (comment, _) in _NUMBERS.items()}
    comments |= {"slug": "iso-slug", "version": "version number"}
    values: dict[str, Any] = {}
    broadeners: dict[str, dict[str, Any]] = {}
    current: dict[str, Any] = {}
    label = ""
    for value, comment in _commented(content):
        if "label for a particular broadener" in comment:
            label = value
        elif "filename of particular broadener" in comment:
            gas = label or value.removesuffix(".broad").rpartition("__")[2].partition("_")[0]
            current, label = broadeners.setdefault(_perturber(gas), {"filename": value}), ""
        current.update({key: value for words, key in _BEYOND.items() if words in comment})
        for name in (name for name, words in comments.items() if words in comment):
            values.setdefault(name, value)
    return values, broadeners


def _from_json(file: HeldFile, content: str) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise DamagedFileError(file, "is not whole JSON", "Fetch it again, or remove it.") from None

    def at(path: str) -> Any:
        node = document
        for key in path.split("/"):
            node = node.get(key) if isinstance(node, dict) else None
        return node

    values = {name: at(path) for name, (_, path) in _NUMBERS.items()}
    values |= {"slug": at("isotopologue/iso_slug"), "version": at("dataset/version")}
    values["mass"] = values["mass"] or at("species/mass_in_Da")  # ExoAtom
    if values["default_exponent"] is None:
        values["default_exponent"] = at("dataset/n_L_default")
    broad = at("broad") if isinstance(at("broad"), dict) else {}
    return values, {_perturber(gas): entry for gas, entry in broad.items() if isinstance(entry, dict)}


def _perturber(label: str) -> str:
    return label.lower() if label.lower() in ("air", "self") else label


def _number(value: Any) -> float | None:
    try:
        number = float(str(value).split()[0])
    except (ValueError, IndexError):
        return None
    return number if math.isfinite(number) else None
