"""The arrays of a NumPy, HDF5 or FITS file, of a text table, or of a folder of .npy files, by name."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np

from emberline.spectra import cells
from emberline.spectra.arrays import medium_keywords
from emberline.spectra.delimited import read_delimited, split
from emberline.spectra.described import read_described
from emberline.spectra.keywords import facts
from emberline.spectra.table import Column, Table
from emberline.spectra.text import decode, read_bytes
from emberline_core.errors import EmberlineError

_MOST_NUMBERS = 10**8  # in one array


def read_arrays(path: Path, decimal: str | None = None, encoding: str | None = None) -> Table:
    """Its columns are of any shape."""
    if path.is_dir():
        files = sorted(each for each in path.glob("*.npy") if not each.name.startswith("."))
        return Table([column for each in files for column in read_arrays(each).columns])
    content = read_bytes(path)
    readers = {b"\x93NUMPY": _npy, b"PK\x03\x04": _npz, b"\x89HDF": _hdf5, b"SIMPLE  =": _fits}
    reader = next((each for start, each in readers.items() if content.startswith(start)), None)
    text = "" if reader else decode(content, path, encoding)
    try:
        if reader is None:
            return read_described(text) or _text(text, decimal)
        try:
            return reader(content, path.name.partition(".")[0])
        except EmberlineError:
            raise
        except Exception as error:  # each library has its own ways to meet damage
            raise EmberlineError(
                f"it is damaged, or holds more than plain arrays ({error!s:.100}). Save it again."
            ) from None
    except EmberlineError as error:
        raise EmberlineError(f"{path}: {error}") from None


def _text(text: str, decimal: str | None) -> Table:
    """Unlike a spectrum, it may have just one column of numbers, under a first line of headings."""
    try:
        return read_delimited(text, decimal)
    except EmberlineError as error:
        if "no rows of numbers" not in str(error):
            raise
    lines = [each for each in text.splitlines() if each.strip()]
    separator = next((each for each in "\t;|," if lines and each in lines[0]), " ")
    rows = [split(each, separator) for each in lines]
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        raise EmberlineError("it is no table. Give a line of headings, and then a row for each frame.")
    columns, numbers = [], list(range(2, len(rows) + 1))
    for name, *own in zip(*rows, strict=True):
        try:
            mark = decimal or cells.decimal_mark(own) or "."
            columns.append(Column(name, cells.to_numbers(own, numbers, mark, decimal is not None)))
        except EmberlineError as fault:  # it matters only if the column is used
            columns.append(Column(name, np.array(own, dtype=object), fault=str(fault)))
    return Table(columns)


def _npy(content: bytes, name: str) -> Table:
    return Table([Column(name, np.load(io.BytesIO(content), allow_pickle=False))])


def _npz(content: bytes, _: str) -> Table:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        for each in file.zip.infolist():
            _check_size(each.filename, each.file_size // 8)
        found = {name: file[name] for name in file.files}
    if not all(isinstance(each, np.ndarray) for each in found.values()):
        raise EmberlineError("it is a zip archive or a workbook. Unpack it, or save the table as CSV.")
    return Table([Column(name, each) for name, each in found.items()])


def _hdf5(content: bytes, _: str) -> Table:
    import h5py

    columns, declarations = [], []

    def text(value: Any) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def visit(name: str, item: Any) -> None:
        attributes = {key: text(value) for key, value in item.attrs.items()}
        declarations.extend(medium_keywords(attributes))
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            _check_size(name, math.prod(item.shape))
            unit = attributes.get("unit") or attributes.get("units") or ""
            columns.append(Column(name, np.asarray(item[()]), unit))

    with h5py.File(io.BytesIO(content)) as file:
        visit("", file)
        file.visititems(visit)
    return Table(columns, declarations=declarations)


def _fits(content: bytes, _: str) -> Table:
    from emberline.spectra.fits import _extensions

    extensions = _extensions(content)
    columns = [
        each if extension.is_table else Column(each.name or "primary", each.values, each.unit)
        for extension in extensions
        for each in extension.columns
    ]
    declarations = [word for each in extensions for word in medium_keywords(each.header)]
    return Table(columns, declarations=declarations, facts=facts(extensions[0].header))


def _check_size(name: str, numbers: int) -> None:
    if numbers > _MOST_NUMBERS:
        raise EmberlineError(f"{name} has over {_MOST_NUMBERS:,} numbers. Save the orders that you need.")
