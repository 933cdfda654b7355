"""Cross-sections in the HDF5 layout of ExoMolOP, TauREx and petitRADTRANS."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from emberline_core.constants import ATMOSPHERE_BAR
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_server.formats.opacity_table import OpacityTable
from emberline_server.store.files import DamagedFileError, HeldFile

MAGIC = b"\x89HDF\r\n\x1a\n"
EXOMOLOP_ENDING = "R15000_0.3-50mu.xsec.TauREx.h5"

# By dataset: its units as `_unit` spells them, each with its size in the first.
_UNITS = {
    "p": {
        "bar": 1.0,
        "pa": 1e-5,
        "pascal": 1e-5,
        "hpa": 1e-3,
        "kpa": 1e-2,
        "mbar": 1e-3,
        "atm": ATMOSPHERE_BAR,
        "dyn/cm2": 1e-6,
        "ba": 1e-6,
    },
    "t": {"k": 1.0, "kelvin": 1.0},
    "bin_edges": {"cm-1": 1.0, "1/cm": 1.0, "m-1": 1e-2, "1/m": 1e-2},
    "xsecarr": {"cm2": 1.0, "m2": 1e4, "cm2/g": 1.0, "m2/kg": 10.0},
}
_SPELLINGS = {"bars": "bar", "cm2g-1": "cm2/g", "m2kg-1": "m2/kg", "wavenumbers": "cm-1"}
_PLAUSIBLE = {"p": (1e-20, 1e5, "bar"), "t": (1.0, 1e5, "K"), "bin_edges": (0.0, 1e7, "cm-1")}
_MOST_VALUES = {"p": 10_000, "t": 10_000, "bin_edges": 100_000_000}


def is_hdf5(file: HeldFile) -> bool:
    with file.path.open("rb") as stream:
        return stream.read(len(MAGIC)) == MAGIC or bool(re.search(r"\.(h5|hdf5)(\.\w+)?$", file.name, re.I))


def hdf5_is_whole(stream: BinaryIO) -> bool:
    """The file's head says how long it is."""
    try:
        with h5py.File(stream, "r"):
            return True
    except OSError:
        return False


def read_hdf5(file: HeldFile) -> OpacityTable:
    with _opened(file) as root:
        _check_layout(file, root)
        values, notices = root["xsecarr"], []
        points = "bin_centers" if "bin_centers" in root else "bin_edges"
        axes = [
            _axis(file, root[name], kind) for name, kind in (("p", "p"), ("t", "t"), (points, "bin_edges"))
        ]
        if values.shape != (shape := tuple(map(len, axes))) or values.dtype.kind != "f":
            raise EmberlineError(
                f"{file.name} has xsecarr of {values.dtype} in the shape {values.shape}, but its p, t and "
                f"{points} call for floats in {shape}. It is cut or transposed: fetch or write it again."
            )
        if "units" not in root["p"].attrs:
            notices.append(f"{file.name} gives no unit for its pressures, so they are taken to be in bar.")
        unit = _unit(file, values, "xsecarr")
        flipped = tuple(bool(axis[0] > axis[-1]) for axis in axes)
        names = [_text(root, name) for name in ("mol_name", "key_iso_ll")]
        mass = _scalar(root, "mol_mass")
        doi = re.search(r"10\.\d{4,}/[!-~]{1,100}", _text(root, "DOI"))
        pressure, temperature, wavenumber = map(np.sort, axes)
        return OpacityTable(
            pressure,
            temperature,
            wavenumber,
            read=partial(_read, file, flipped),
            unit=_UNITS["xsecarr"][unit],
            is_per_gram="/" in unit,
            names=(*filter(None, names), file.name),
            mass=float(mass) if isinstance(mass, np.number) and mass > 0 else None,
            doi=doi[0] if doi else None,
            notices=tuple(notices),
        )


@contextmanager
def _opened(file: HeldFile) -> Iterator[h5py.File]:
    try:
        with h5py.File(file.path, "r", locking=False) as root:
            yield root
    except EmberlineError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        if re.search(r"\.(gz|bz2|zip)$", file.name, re.I):
            raise EmberlineError(
                f"{file.name} is packed, and a table is read by slices. Unpack it."
            ) from None
        problem = "is cut short" if "truncated" in str(error) else "is damaged, or is not an HDF5 file"
        raise DamagedFileError(file, problem) from None


def _check_layout(file: HeldFile, root: h5py.File) -> None:
    for name in root:
        # Its hash would not cover what lies elsewhere, and a server would read files that are not the user's.
        is_plain = isinstance(root.get(name, getlink=True), h5py.HardLink)
        if not is_plain or getattr(root[name], "external", None) or getattr(root[name], "is_virtual", False):
            raise EmberlineError(f"{file.name} only links to its {name}. Write a file that holds it.")
    if "kcoeff" in root:
        raise EmberlineError(
            f"{file.name} is a correlated-k table, and Emberline needs cross-sections. "
            f"{_instead(file.name, _text(root, 'mol_name'))}"
        )
    if lacking := [name for name in _UNITS if not isinstance(root.get(name), h5py.Dataset)]:
        raise EmberlineError(
            f"{file.name} has no {' or '.join(lacking)}. Give a table of cross-sections in the layout of "
            "ExoMolOP, TauREx or petitRADTRANS 3."
        )
    if _text(root, "temperature_grid_type") not in ("", "regular"):
        raise EmberlineError(
            f"{file.name} has other temperatures at each pressure. Give a table on a regular grid."
        )


def _instead(name: str, molecule: str) -> str:
    """The cross-sections that go with a k-table."""
    match = re.match(r"(.+?__.+?)(\.|__?)R\d", name)
    stem = match[1] if match else "ISOTOPOLOGUE__DATASET"
    file = f"{stem}{'__' if stem == '1H2-16O__POKAZATEL' else '.'}{EXOMOLOP_ENDING}"
    source = f"exomolop:{molecule if re.fullmatch(r'[A-Z][A-Za-z0-9]{0,15}', molecule) else 'MOLECULE'}"
    return f"ExoMol has them beside it as {file}; the source {source} downloads such a file."


def _scalar(root: h5py.File, name: str) -> Any:
    dataset = root.get(name)
    return np.ravel(dataset[()])[0] if isinstance(dataset, h5py.Dataset) and dataset.size == 1 else None


def _text(root: h5py.File, name: str) -> str:
    return _decoded(_scalar(root, name))


def _decoded(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return text.strip()[:200] if isinstance(text, str) else ""


def _unit(file: HeldFile, dataset: h5py.Dataset, kind: str) -> str:
    given = _decoded(next(iter(np.ravel(dataset.attrs.get("units", ""))), ""))
    unit = re.sub(r"[\s^*{}$()]", "", given.replace("MPa", "megapascal").lower())
    unit = re.sub(r"/mol(ec|ecule)s?$|\.?mol(ec|ecule)-1$", "", unit)
    unit = _SPELLINGS.get(unit, unit) or next(iter(_UNITS[kind]))
    if unit not in _UNITS[kind]:
        raise EmberlineError(
            f"{file.name} gives its {dataset.name[1:]} in {given!r}. Convert that to one of "
            f"{', '.join(_UNITS[kind])}, or correct its units attribute."
        )
    return unit


def _axis(file: HeldFile, dataset: h5py.Dataset, kind: str) -> Floats:
    name, (low, high, unit) = dataset.name[1:], _PLAUSIBLE[kind]
    if dataset.ndim != 1 or dataset.dtype.kind not in "fiu" or not 2 <= len(dataset) <= _MOST_VALUES[kind]:
        raise EmberlineError(
            f"The {name} of {file.name} is not a list of 2 to {_MOST_VALUES[kind]:,} numbers. "
            "Give a table that has a range of each axis."
        )
    values = dataset[()].astype(np.float64) * _UNITS[kind][_unit(file, dataset, kind)]
    if not np.all((values > low) & (values <= high)):
        raise EmberlineError(
            f"The {name} of {file.name} runs from {values.min():g} to {values.max():g} {unit}, which cannot "
            "be. Correct the values, or their units attribute."
        )
    if (wrong := np.diff(values) * (values[-1] - values[0]) <= 0).any():
        raise EmberlineError(
            f"The {name} of {file.name} is not sorted, or repeats a value, at {values[wrong.argmax()]:g} "
            f"{unit}. Sort it, and xsecarr with it."
        )
    return values


def _read(file: HeldFile, flipped: tuple[bool, ...], *runs: range) -> NDArray[Any]:
    with _opened(file) as root:
        values = root["xsecarr"]
        where = [
            slice(length - run.stop, length - run.start) if is_flipped else slice(run.start, run.stop)
            for run, length, is_flipped in zip(runs, values.shape, flipped, strict=True)
        ]
        return np.flip(values[tuple(where)], tuple(np.flatnonzero(flipped)))
