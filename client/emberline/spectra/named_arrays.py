"""The arrays of a NumPy, HDF5 or FITS file, of a text table, or of a folder of .npy files, by name."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from emberline.spectra import cells
from emberline.spectra.arrays import medium_keywords
from emberline.spectra.delimited import _HEADING, Line, _lines, read_delimited, split
from emberline.spectra.described import read_described
from emberline.spectra.keywords import facts
from emberline.spectra.table import Column, Table
from emberline.spectra.text import decode, read_bytes
from emberline_core.errors import EmberlineError

_MOST_BYTES = 16 * 10**8  # of a file's arrays together, once they are unpacked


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
    """Unlike a spectrum, it may have just one column of numbers, under a line of headings."""
    try:
        return read_delimited(text, decimal)
    except EmberlineError as error:
        if "no rows of numbers" not in str(error):
            raise
    lines = _lines(text)
    is_data = [not x.is_comment and any(map(cells.is_number, re.split(r'[\s;|,"]+', x.text))) for x in lines]
    start = max(is_data.index(True) if any(is_data) else 0, 1)
    while start > 1 and _is_faulty_row(lines[start - 1]):
        start -= 1
    lines = lines[start - 1 : start] + [each for each in lines[start:] if not each.is_comment]
    separator = next((each for each in "\t;|," if lines and each in lines[0].text), " ")
    rows = [split(each.text, separator) for each in lines]
    if rows and separator == " ":  # a heading keeps its unit
        rows[0] = [name.strip('"') for name in _HEADING.findall(lines[0].text)]
    if len(rows) < 2 or len(set(map(len, rows))) > 1:
        raise EmberlineError("it is no table. Give a line of headings, and then a row for each frame.")
    columns, numbers = [], [each.number for each in lines[1:]]
    for name, *own in zip(*rows, strict=True):
        try:
            mark = decimal or cells.decimal_mark(own) or "."
            columns.append(Column(name, cells.to_numbers(own, numbers, mark, decimal is not None)))
        except EmberlineError as fault:  # it matters only if the column is used
            columns.append(Column(name, np.array(own, dtype=object), fault=str(fault)))
    return Table(columns)


def _is_faulty_row(line: Line) -> bool:
    last = re.split(r"[\s;|,]", line.text.strip())[-1]
    return not line.is_comment and (cells.is_missing(last) or last[:1].isdigit())


def _npy(content: bytes, name: str) -> Table:
    return Table([Column(name, _sound(np.load(io.BytesIO(content), allow_pickle=False)))])


def _sound(values: np.ndarray) -> np.ndarray:
    """NumPy loads any bytes as text, and fails only where that is used."""
    if values.dtype.kind == "U":
        values.tobytes().decode("utf-32-be" if values.dtype.str[0] == ">" else "utf-32-le")
    return values


def _npz(content: bytes, _: str) -> Table:
    with np.load(io.BytesIO(content), allow_pickle=False) as file:
        _check_size(sum(each.file_size for each in file.zip.infolist()))
        found = {name: file[name] for name in file.files}
    if not all(isinstance(each, np.ndarray) for each in found.values()):
        raise EmberlineError("it is a zip archive or a workbook. Unpack it, or save the table as CSV.")
    return Table([Column(name, _sound(each)) for name, each in found.items()])


def _hdf5(content: bytes, _: str) -> Table:
    import h5py

    columns: list[Column] = []
    declarations: list[str] = []

    def text(value: Any) -> str:
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def visit(name: str, item: Any) -> None:
        attributes = {key: text(value) for key, value in item.attrs.items()}
        declarations.extend(medium_keywords(attributes))
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            _check_size(item.nbytes + sum(each.values.nbytes for each in columns))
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


def _check_size(size: int) -> None:
    if size > _MOST_BYTES:
        raise EmberlineError(f"its arrays hold over {_MOST_BYTES / 1e9:g} GB. Save the orders that you need.")
