"""Every pixel of a spectrum file, good or bad, whatever the format."""

import re
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import axis, cells, flux_unit, headings
from emberline.spectra.delimited import read_delimited
from emberline.spectra.gaps import between_gaps
from emberline.spectra.section import DataSection, Medium
from emberline.spectra.table import Column, Faults, Table, choose, standard_deviation
from emberline.spectra.text import decode, read_bytes
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

MAX_ORDERS = 500

_FOREIGN = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
}


class UndeclaredMediumError(EmberlineError):
    """Neither the file nor the config says whether the wavelengths are in air or in vacuum."""


@dataclass(frozen=True, eq=False)
class Pixels:
    """One order as the file has it. `error` is None where the config gives the errors."""

    name: str
    coordinate: Floats
    unit: str
    medium: Medium
    flux: Floats
    error: Floats | None
    flagged: NDArray[np.bool_]
    resolving_power: float | None
    flux_unit: str | None


def read_pixels(section: DataSection) -> list[Pixels]:
    """The file's orders, in the order in which they first appear."""
    content = read_bytes(section.path)
    for signature, kind in _FOREIGN.items():
        if content.startswith(signature):
            raise EmberlineError(f"{section.path} is {kind}. Save the spectrum as CSV, ECSV or FITS.")
    text = None if content.startswith(b"SIMPLE  =") else decode(content, section.path, section.encoding)
    try:
        orders = [order for table in _tables(content, text, section) for order in _orders(table, section)]
        names = [order.name for order in orders]
        if len(set(names)) < len(names):
            twin = next(name for name in names if names.count(name) > 1)
            raise EmberlineError(f"two orders would both be named {twin!r}. Give them distinct labels.")
    except EmberlineError as error:
        raise type(error)(f"{section.path}: {error}") from None
    return orders


def _tables(content: bytes, text: str | None, section: DataSection) -> list[Table]:
    if text is None:
        from emberline.spectra.fits import read_fits

        return read_fits(content, section)
    if section.extension:
        raise EmberlineError("it is not a FITS file. Remove data.extension.")
    if text.lstrip().startswith("# %ECSV"):
        from emberline.spectra.ecsv import read_ecsv

        return [read_ecsv(text.lstrip())]
    return [read_delimited(text, section.decimal)]


def _orders(table: Table, section: DataSection) -> list[Pixels]:
    faults = Faults()
    choice = choose(table, section, faults)
    if choice.wavelength:
        unit = faults.attempt(_unit, choice.wavelength, table, section)
        medium = faults.attempt(_medium, choice.wavelength, table, section, unit)
    if choice.flux:
        own = flux_unit.declared(choice.flux.name, choice.flux.unit, table.comments)
        unit_of_flux = faults.attempt(flux_unit.agreed, own, section.flux_unit)
    faults.check()
    coordinate, flux = choice.wavelength.numbers(), choice.flux.numbers()
    if not len(coordinate):
        raise EmberlineError("its table has no rows. Choose the file with the extracted spectrum.")
    error = standard_deviation(choice.error, choice.flux) if choice.error else None
    flagged = _flags(choice.mask) if choice.mask else np.zeros(len(flux), dtype=bool)
    groups = _groups(choice.orders, len(flux))
    if section.split == "gaps":
        pieces = {label: between_gaps(coordinate[rows]) for label, rows in groups.items()}
        groups = {
            f"{label} {number}" if pieces[label][1:] else label: np.array(rows)[piece].tolist()
            for label, rows in groups.items()
            for number, piece in enumerate(pieces[label], 1)
        }
    return [
        Pixels(
            name=re.sub(r"[^A-Za-z0-9]+", "_", f"{table.name} {label}").strip("_"),
            coordinate=coordinate[rows],
            unit=unit,
            medium=medium,
            flux=flux[rows],
            error=None if error is None else error[rows],
            flagged=flagged[rows],
            resolving_power=table.resolving_power,
            flux_unit=unit_of_flux,
        )
        for label, rows in groups.items()
    ]


def _groups(columns: list[Column], count: int) -> dict[str, list[int]]:
    """The rows of each order, by label. An order column and a detector column make one label together."""
    if not columns:
        return {"": list(range(count))}
    groups: dict[str, list[int]] = {}
    labels = [[_label(value) for value in column.values.tolist()] for column in columns]
    for row in range(count):
        groups.setdefault(" ".join(column[row] for column in labels), []).append(row)
    for column, own in zip(columns, labels, strict=True):
        if "" in own and any(own):
            raise EmberlineError(f"row {own.index('') + 1} has no {column.name or 'order'}. Fill it in.")
    if len(groups) > MAX_ORDERS or len(groups) == count > 1:
        raise EmberlineError(
            f"{' and '.join(c.name for c in columns)} would make {len(groups)} orders of {count} rows "
            f"(the limit is {MAX_ORDERS}). Set data.order_column to the column of orders, or rename this one."
        )
    return groups


def _label(value: object) -> str:
    if isinstance(value, int | float):
        return f"{value:.15g}".replace("-", "m") if np.isfinite(value) else ""
    return (value.decode("ascii", "replace") if isinstance(value, bytes) else str(value)).strip()


def _flags(column: Column) -> NDArray[np.bool_]:
    if column.values.dtype.kind in "biuf":
        return np.nan_to_num(column.numbers()) != 0
    words = [_label(value).casefold() for value in column.values.tolist()]
    if odd := [word for word in words if word not in ("true", "false") and not cells.is_missing(word)]:
        raise EmberlineError(f"the mask column has {odd[0]!r:.40}. Use numbers, or true and false.")
    return np.array(words) == "true"


def _unit(column: Column, table: Table, section: DataSection) -> str:
    phrases = [f"[{column.unit}]", column.name, *table.declarations]
    declared = {unit for phrase in phrases if (unit := headings.declared_unit(phrase))}
    given = axis.unit_name(section.unit) if section.unit is not None else None
    if unit := _agreed("unit", declared, given):
        if not declared and headings.contradicts(column.name, unit):
            message = f"The column {column.name} is read in {unit}, despite its name. Check data.unit."
            warnings.warn(message, EmberlineWarning, stacklevel=2)
        return unit
    raise EmberlineError(
        'it does not declare the unit of its wavelengths. Set data.unit to "um", "nm", "angstrom" or "cm-1".'
    )


def _medium(column: Column, table: Table, section: DataSection, unit: str | None) -> Medium:
    phrases = [column.medium or "", column.unit, column.name, *table.declarations]
    declared = {medium for phrase in phrases if (medium := headings.declared_medium(phrase))}
    agreed = _agreed("medium", declared, section.medium)
    is_length = axis.is_wavelength(unit) if unit else not headings.contradicts(column.name, "um")
    if agreed is None and is_length:
        raise UndeclaredMediumError(
            "it does not declare whether its wavelengths are in vacuum or in air, which lie 82 km/s apart. "
            'Set data.medium to "vacuum" or "air".'
        )
    return "air" if agreed == "air" else "vacuum"


def _agreed(key: str, declared: set[str] | set[Medium], given: str | None) -> str | None:
    """The value on which the file and the config agree, where either has one."""
    if len(declared) > 1:
        raise EmberlineError(
            f"it declares its {key} as {' and as '.join(sorted(declared))}. Correct the file."
        )
    own = next(iter(declared), None)
    if own and given and own != given:
        raise EmberlineError(
            f'it declares its {key} as "{own}", but data.{key} is "{given}". '
            f"Change or remove data.{key} or, if the file is wrong, correct its header."
        )
    return own or given
