"""HITRAN's .cia format (Richard et al. 2012): blocks of a 100-character header and its rows."""

from dataclasses import dataclass
from statistics import median_low

import numpy as np
import pyarrow.compute as pc

from emberline_core.grid import Floats
from emberline_server.formats import text
from emberline_server.store.files import DamagedFileError, HeldFile

_SPIN_STATES = ("eq", "n")  # of H2, as in "eq-H2 -- eq-H2"
_NARROWEST_HOLE = 10.0  # cm-1; the bands are wider than this, so a few masked rows are bridged
_HOLE_STEPS, _NEIGHBOURS = 4, 5


@dataclass(frozen=True)
class CiaBlock:
    """One band at one temperature."""

    temperature: float
    wavenumber: Floats  # cm-1, ascending
    coefficient: Floats  # cm5/molecule2; measured sets have negative values


def read_cia(file: HeldFile) -> tuple[str, list[CiaBlock]]:
    """The pair, such as "H2-He", and every block. A block with a hole in its rows becomes two."""
    content = text.whole(file)
    headers = np.flatnonzero(
        pc.match_substring_regex(content.lines, r"^\s*[A-Za-z][^\s]*(-| -- )[A-Za-z]")
    ).tolist()
    if not headers or headers[0] != 0:
        raise content.error(0, "has no CIA header", "Give a file in HITRAN's .cia format.")
    pairs, blocks = set(), []
    for start, stop in zip(headers, [*headers[1:], len(content)], strict=True):
        pair, count, temperature = _header(content, start)
        if stop - start - 1 != count:
            raise content.error(start, f"has {stop - start - 1:,} rows, not the {count:,} of the header")
        rows = content[start + 1 : stop]
        wavenumber, coefficient = rows.columns("wavenumber", "coefficient")
        rows.require(np.isfinite(wavenumber + coefficient), "has a value that is not finite")
        order = np.argsort(wavenumber, kind="stable")
        bands = np.split(order, _after_holes(wavenumber[order]))
        blocks += [CiaBlock(temperature, wavenumber[band], coefficient[band]) for band in bands]
        pairs.add(pair)
    if len(pairs) > 1:
        raise DamagedFileError(file, f"mixes the pairs {', '.join(sorted(pairs))}", "Give one file a pair.")
    return pairs.pop(), blocks


def _after_holes(wavenumber: Floats) -> list[int]:
    """The rows that follow a step far longer than is usual on both its sides. A grid may grow coarser."""
    steps, rows = np.diff(wavenumber), []
    for index in np.flatnonzero(steps > _NARROWEST_HOLE).tolist():
        sides = steps[max(index - _NEIGHBOURS, 0) : index], steps[index + 1 : index + 1 + _NEIGHBOURS]
        usual = [median_low(side) for side in sides if side.size]
        if usual and steps[index] > _HOLE_STEPS * max(usual):
            rows.append(index + 1)
    return rows


def _header(content: text.Block, row: int) -> tuple[str, int, float]:
    line = content.line(row)
    # Fields may touch, so columns come first; a header whose columns have slipped is split on blanks.
    by_column = [line[:20], line[20:30], line[30:40], line[40:47], line[47:54]]
    aligned = line[54:55] in ("", " ") and line[53:54].isdigit() and line[46:47].isdigit()
    for fields in ([by_column] if aligned else []) + [line.replace(" -- ", "-").split()[:5]]:
        try:
            (name,), count, temperature = (
                fields[0].replace(" -- ", "-").split(),
                int(fields[3]),
                float(fields[4]),
            )
            *_, first, second = (each for each in name.split("-") if each not in _SPIN_STATES)
            if count > 0 and 0 < temperature < np.inf and float(fields[1]) <= float(fields[2]):
                return f"{first}-{second}", count, temperature
        except (ValueError, IndexError):
            continue
    raise content.error(row, "has a CIA header that cannot be read")
