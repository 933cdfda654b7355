"""Kurucz's 160-column record of an atomic line."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emberline_server.formats import text
from emberline_server.formats.tally import drop
from emberline_server.store.files import HeldFile
from emberline_server.store.merging import Rows

# Energies are in cm-1. The two damping constants are log10 of a rate, and 0 where they are unknown.
COLUMNS = ("wavenumber", "gf", "lower", "upper", "lower_j", "upper_j", "radiative", "van_der_waals")

_SPECIES = (18, 24)
_REQUIRED = {
    "log gf": (11, 18),
    "first energy": (24, 36),
    "first J": (36, 41),
    "second energy": (52, 64),
    "second J": (64, 69),
    "radiative damping": (80, 86),
    "van der Waals damping": (92, 98),
}
_OPTIONAL = {
    "hyperfine share": (109, 115),
    "isotope share": (118, 124),
    "first hyperfine shift": (124, 129),  # 0.001 cm-1
    "second hyperfine shift": (129, 134),
    "isotope shift": (154, 160),  # 0.001 angstrom
}
_START = r"[ \d]{5}[ \d.]{5}[ \d-]{3}\.\d{3}[ \d]{3}\.\d\d"  # from the second column


def is_kurucz(file: HeldFile) -> bool:
    return text.starts_like(file, rf"[ \d]?{_START}")


def parse(block: text.Block, tally: Counter[str], only: int | None = None) -> Rows:
    """Rows of `COLUMNS`, of all species or one. The tally gains "species 1100" for the lines of Na I."""
    records = block.lines.view(pa.binary())
    # Some of Kurucz's files have 159 columns: their wavelength is one narrower.
    narrow = pc.match_substring_regex(records, f"^{_START}")
    records = pc.if_else(narrow, pc.binary_replace_slice(records, 0, 0, b" "), records)
    in_place = pc.match_substring_regex(records, rf"^[ \d]{_START}")
    block.require(np.asarray(in_place), "has columns out of place")
    block.require(pc.binary_length(records).to_numpy() >= 98, "has a record that is cut short")
    block.require(pc.binary_length(records).to_numpy() <= 160, "has a record longer than 160 characters")

    def field(name: str, span: tuple[int, int]) -> np.ndarray:
        cells = pc.ascii_trim_whitespace(pc.binary_slice(records, *span).view(pa.string()))
        return block.numbers(
            pc.if_else(pc.equal(cells, ""), "0", cells) if name in _OPTIONAL else cells, name
        )

    codes = np.rint(100 * field("species", _SPECIES)).astype(int)
    tally.update({f"species {code:04d}": n for code, n in Counter(codes.tolist()).items()})
    if only is not None:
        wanted = codes == only
        block = replace(block, lines=block.lines.filter(wanted), line_numbers=block.line_numbers[wanted])
        records = records.filter(wanted)
    values = np.array([field(*each) for each in (_REQUIRED | _OPTIONAL).items()])
    block.require(np.isfinite(values).all(axis=0), "has a value that is not finite")
    log_gf, first, first_j, second, second_j, radiative, van_der_waals = values[: len(_REQUIRED)]
    hyperfine, isotope, first_shift, second_shift, isotope_shift = values[len(_REQUIRED) :]

    first, second = np.abs(first), np.abs(second)  # a negative energy marks a predicted level
    wavenumber = np.abs(second - first + (second_shift - first_shift) / 1000)
    wavenumber /= 1 + wavenumber * isotope_shift * 1e-11
    # Every part of a split line repeats the whole line's log gf.
    gf = np.exp(math.log(10) * (log_gf + hyperfine + isotope))
    levels = np.where(first < second, [first, second, first_j, second_j], [second, first, second_j, first_j])
    rows = np.vstack([wavenumber, gf, levels, radiative, van_der_waals])
    return drop(rows, {"wavenumber not above zero": (wavenumber <= 0) | (first == second)}, tally)
