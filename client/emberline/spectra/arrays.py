"""What FITS and ECSV share: columns whose cells are whole orders, and keywords that name the medium."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from emberline.spectra.table import Column, Table, check_size
from emberline_core.errors import EmberlineError


def as_table(columns: list[Column], name: str, declarations: list[str]) -> Table:
    """A table with a row for each pixel. Where columns have two axes, the first counts the orders."""
    shapes = [column.values.shape for column in columns if column.role == "wavelength"]
    shape = max(shapes or [column.values.shape for column in columns], key=np.prod)
    check_size(int(np.prod(shape)))
    if len(shape) > 2:
        raise EmberlineError(
            f"its arrays have the shape {shape}. Save one spectrum, or one row for each order."
        )
    flat = []
    values: np.ndarray
    for column in columns:
        if column.role == "covariance" and column.values.size == np.prod(shape) ** 2 > 1:
            values = column.values.reshape(int(np.prod(shape)), -1)
        elif column.values.shape == shape:
            values = column.values.ravel()
        elif column.values.shape == shape[:1]:
            values = np.repeat(column.values, shape[1])
        else:
            fault = f"{column.name} has the shape {column.values.shape}, not {shape}. Choose another column."
            column, values = replace(column, fault=fault), np.full(int(np.prod(shape)), "")
        flat.append(replace(column, values=values))
    if len(shape) == 2 and not any(column.role == "order" for column in flat):
        flat.append(Column("order", np.repeat(np.arange(1, shape[0] + 1), shape[1])))
    return Table(flat, name, declarations)


def medium_keywords(header: Mapping[str, Any]) -> list[str]:
    """The values of those keywords that say whether wavelengths are in air or in vacuum."""
    found = []
    for key, value in header.items():
        if str(key).upper() in ("AIRORVAC", "MEDIUM"):
            found.append(str(value))
        elif str(key).upper() == "VACUUM" and isinstance(value, bool):
            found.append("vacuum" if value else "air")
    return found
