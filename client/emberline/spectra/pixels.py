"""Every pixel of a spectrum file, good or bad, whatever the format."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline.spectra import axis, bins, cells, covariance, flux_unit, headings, photometry
from emberline.spectra.choice import Choice, Faults, choose, standard_deviation
from emberline.spectra.conventions import with_conventions
from emberline.spectra.delimited import read_delimited
from emberline.spectra.described import read_described
from emberline.spectra.gaps import between_gaps
from emberline.spectra.section import DataSection, Medium
from emberline.spectra.table import Column, Table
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
    """One order as the file has it. `error` is None where the config gives the errors.

    Attributes:
        own: The other fields of `Order` that have a value for each pixel, with `edges` in the file's unit.
        facts: Those that have one value.
    """

    name: str
    coordinate: Floats
    unit: str
    medium: Medium
    flux: Floats
    error: Floats | None
    flagged: NDArray[np.bool_]
    own: dict[str, NDArray[Any]]
    facts: dict[str, Any]


def read_pixels(section: DataSection, tables: list[Table] | None = None) -> list[Pixels]:
    """The file's orders, in the order in which they first appear. `tables` are its own, if read already."""
    tables = tables or read_tables(section)
    with naming(section):
        orders = [order for table in tables for order in _orders(table, section)]
        names = [order.name for order in orders]
        if len(set(names)) < len(names):
            twin = next(name for name in names if names.count(name) > 1)
            raise EmberlineError(f"two orders would both be named {twin!r}. Give them distinct labels.")
    return orders


@contextmanager
def naming(section: DataSection) -> Iterator[None]:
    """Puts the file's name before an error."""
    try:
        yield
    except EmberlineError as error:
        raise type(error)(f"{section.path}: {error}") from None


def read_tables(section: DataSection) -> list[Table]:
    content = read_bytes(section.path)
    for signature, kind in _FOREIGN.items():
        if content.startswith(signature):
            raise EmberlineError(f"{section.path} is {kind}. Save the spectrum as CSV, ECSV or FITS.")
    text = None if content.startswith(b"SIMPLE  =") else decode(content, section.path, section.encoding)
    with naming(section):
        if text is None:
            from emberline.spectra.fits import read_fits

            tables = read_fits(content, section)
        elif section.extension:
            raise EmberlineError("it is not a FITS file. Remove data.extension.")
        else:
            tables = [read_described(text) or read_delimited(text, section.decimal)]
        return [photometry.by_rows(with_conventions(table), section) for table in tables]


def _orders(table: Table, section: DataSection) -> list[Pixels]:
    faults = Faults()
    choice = choose(table, section, faults)
    unit, medium = "um", section.medium or "vacuum"  # of filters that have only their names
    if column := choice.get("wavelength") or choice.get("low_edge"):
        unit = faults.attempt(_unit, column, table, section)
        if "filter" not in choice:
            medium = faults.attempt(_medium, column, table, section, unit)
    if column := choice.get("flux"):
        system = faults.attempt(photometry.system, choice, section)
        declared = flux_unit.declared(column.name, column.unit, table.comments)
        unit_of_flux = "Jy" if system else faults.attempt(flux_unit.agreed, declared, section.flux_unit)
    faults.check()
    if not len(choice["flux"].values):
        raise EmberlineError("its table has no rows. Choose the file with the extracted spectrum.")
    own = _measured(choice, section) | bins.read(choice, unit)
    if "filter" in choice:
        names = [_label(value) for value in choice["filter"].values.tolist()]
        own |= photometry.read(names, own, system, unit, section.path.parent)
    if "resolving_power" in choice:
        own["resolving_powers"] = choice["resolving_power"].numbers()
    coordinate, flux, error = own.pop("coordinate"), own.pop("flux"), own.pop("error", None)
    flagged = _flags(choice["mask"]) if "mask" in choice else np.zeros(len(flux), dtype=bool)
    labels = [column for column in table.having("order") if column not in choice.values()]
    groups = _groups([choice["order"]] if "order" in choice else labels, len(flux))
    if section.split == "gaps":
        pieces = {label: between_gaps(coordinate[rows]) for label, rows in groups.items()}
        groups = {
            f"{label} {number}" if pieces[label][1:] else label: np.array(rows)[piece].tolist()
            for label, rows in groups.items()
            for number, piece in enumerate(pieces[label], 1)
        }
    if "covariance" in own:
        covariance.check_apart(own["covariance"], list(groups.values()))
    facts = {"flux_unit": unit_of_flux, "_kind": headings.kind(choice["flux"].name)} | table.facts
    return [
        Pixels(
            name=re.sub(r"[^A-Za-z0-9]+", "_", f"{table.name} {label}").strip("_"),
            coordinate=coordinate[rows],
            unit=unit,
            medium=medium,
            flux=flux[rows],
            error=None if error is None else error[rows],
            flagged=flagged[rows],
            own=cut(own, rows),
            facts=facts,
        )
        for label, rows in groups.items()
    ]


def cut(arrays: dict[str, NDArray[Any]], rows: Any) -> dict[str, NDArray[Any]]:
    return {key: each[np.ix_(rows, rows) if key == "covariance" else rows] for key, each in arrays.items()}


def _measured(choice: Choice, section: DataSection) -> dict[str, NDArray[Any]]:
    """The flux and its errors. A ratio of radii is squared, which makes it a depth."""
    flux = choice["flux"]
    own = {"flux": flux.numbers()}
    if "upper_error" in choice:
        for key, side in (("error_above", "upper_error"), ("error_below", "lower_error")):
            own[key] = np.abs(standard_deviation(choice[side], flux))
        own["error"] = (own["error_above"] + own["error_below"]) / 2
    elif "error" in choice:
        own["error"] = standard_deviation(choice["error"], flux)
    own |= covariance.read(choice, section, own.get("error"))
    if not headings.is_radius_ratio(flux.name):
        return own
    message = f"The column {flux.name} is a ratio of radii. It was squared to give the depth."
    warnings.warn(message, EmberlineWarning, stacklevel=2)
    slope = 2 * own["flux"]
    factors = {"flux": own["flux"]} | ({"covariance": np.outer(slope, slope)} if "covariance" in own else {})
    return {key: each * factors.get(key, slope) for key, each in own.items()}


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
