"""HITRAN's 160-character record (Rothman et al. 2005), and HAPI tables that reorder or extend it."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from emberline_server.formats import text
from emberline_server.formats.tally import drop
from emberline_server.formats.unpacking import read_text
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.merging import Rows

# Fields go by HAPI's names. Widths and shifts are per atm, and `sw` includes the terrestrial abundance.
_STANDARD = {
    "molec_id": (0, 2),
    "local_iso_id": (2, 3),
    "nu": (3, 15),
    "sw": (15, 25),
    "a": (25, 35),
    "gamma_air": (35, 40),
    "gamma_self": (40, 45),
    "elower": (45, 55),
    "n_air": (55, 59),
    "delta_air": (59, 67),
}
_REQUIRED = ("nu", "sw", "elower", "gamma_air", "n_air")
_BLANK_IS_ZERO = ("a", "gamma_self", "delta_air")
_BROADENING = re.compile(r"(gamma|n|delta)_(self|h2|he|co2|h2o)")
_ISOTOPOLOGUE_CODES = pa.array(list("1234567890AB"))


def is_par(file: HeldFile) -> bool:
    """By the species and a wavenumber of six decimals, or any wavenumber and then a strength."""
    return text.starts_like(file, r"[ \d]\d[\dA-Z]([ \d]{5}\.\d{6}|[ \d.]{12}[ \d]{1,2}\.\d+[EeDd+-])")


@dataclass(frozen=True)
class ParReader:
    """Where the fields lie in a record, and which comma-separated extras follow it."""

    fields: dict[str, tuple[int, int]]
    length: int
    extras: tuple[str, ...] = ()

    @classmethod
    def standard(cls) -> Self:
        return cls(_STANDARD, 160)

    @classmethod
    def from_header(cls, file: HeldFile) -> Self:
        """The layout that a HAPI .header file describes."""
        fields, length = {}, 0
        try:
            header = json.loads(read_text(file))
            for name in header["order"]:
                width = int(re.findall(r"%(\d+)", header["format"][name])[0])
                fields[name.lower()] = (length, length + width)
                length += width
            extras = tuple(name.lower() for name in header.get("extra") or ())
        except (ValueError, KeyError, IndexError, TypeError, AttributeError, RecursionError):
            remedy = "Fetch the table again, or remove the header if the records are HITRAN's usual ones."
            raise DamagedFileError(file, "is not a whole HAPI header", remedy) from None
        if lacking := [name for name in _STANDARD if name not in fields]:
            raise DamagedFileError(file, f"lacks {', '.join(lacking)}", "Fetch the table with par_line.")
        return cls(fields, length, extras)

    @property
    def _extra_widths(self) -> list[str]:
        """HAPI appends them to the records that it fetches, and gives them columns in those it saves."""
        names = dict.fromkeys([*self.fields, *self.extras])
        return [name for name in names if _BROADENING.fullmatch(name) and name not in _STANDARD]

    @property
    def columns(self) -> list[str]:
        return [*_REQUIRED, *_BLANK_IS_ZERO, "local_iso_id", *self._extra_widths]

    def __call__(self, block: text.Block, tally: Counter[str], only: int | None = None) -> Rows:
        """The rows, of all molecules or one. The tally gains "species 5 1" for molecule 5, isotopologue 1."""
        records = block.lines.view(pa.binary())
        self._check_lengths(block, records)

        def field(name: str) -> pa.StringArray:
            return pc.ascii_trim_whitespace(pc.binary_slice(records, *self.fields[name]).view(pa.string()))

        molecule = block.numbers(field("molec_id"), "molecule")
        code = pc.index_in(field("local_iso_id"), _ISOTOPOLOGUE_CODES)
        isotopologue = code.fill_null(-1).to_numpy() + 1
        is_known = (isotopologue > 0) & (molecule >= 1) & (molecule < 1000)
        block.require(is_known, "has an unknown molecule or isotopologue code")
        required = [block.numbers(field(name), f"field {name}") for name in _REQUIRED]
        optional = np.array([_or_nan(block, field(name), name) for name in _BLANK_IS_ZERO])
        optional[np.isnan(optional)] = 0
        appended = self._appended(block, records)
        extras = [
            _or_nan(block, appended[name] if name in appended else field(name), name)
            for name in self._extra_widths
        ]
        rows = np.stack([*required, *optional, isotopologue, *extras])
        is_finite = ~np.isnan(np.sum(required, axis=0)) & ~np.isinf(rows).any(axis=0)
        block.require(is_finite, "has a value that is not finite")
        block.require((rows[3] >= 0) & (rows[5] >= 0), "has a negative width or Einstein coefficient")
        block.require(rows[1] < 1, "has a strength far beyond that of any line")
        for species, count in enumerate(np.bincount(molecule.astype(int) * 16 + isotopologue)):
            if count:
                tally[f"species {species // 16} {species % 16}"] += int(count)
        rows = rows if only is None else rows[:, molecule == only]
        reasons = {
            "wavenumber not above zero": rows[0] <= 0,
            "no strength": rows[1] <= 0,
            "unknown lower energy": rows[2] < 0,
        }
        return drop(rows, reasons, tally)

    def _check_lengths(self, block: text.Block, records: pa.BinaryArray) -> None:
        lengths = pc.binary_length(records).to_numpy()
        block.require(lengths >= self.length, f"has a record shorter than {self.length} characters")
        if lengths.max() > self.length:
            # Anything but a separator here means that the fields have slipped, or two records have joined.
            follows = pc.binary_slice(records, self.length, self.length + 1)
            separated = np.asarray(pc.is_in(follows, pa.array([b"", b","])))
            block.require(separated, f"has a record longer than {self.length} characters")

    def _appended(self, block: text.Block, records: pa.BinaryArray) -> dict[str, pa.StringArray]:
        if not (names := set(self._extra_widths) & set(self.extras)):
            return {}
        tails = pc.split_pattern(pc.binary_slice(records, self.length + 1, 1 << 20).view(pa.string()), ",")
        complete = pc.list_value_length(tails).to_numpy() >= len(self.extras)
        block.require(complete, f"lacks some of the header's {len(self.extras)} extra fields")
        return {
            name: pc.ascii_trim_whitespace(pc.list_element(tails, self.extras.index(name))) for name in names
        }


def _or_nan(block: text.Block, fields: pa.StringArray, name: str) -> np.ndarray:
    if pc.min(pc.binary_length(fields)).as_py() <= 1:
        fields = pc.if_else(pc.is_in(fields, pa.array(["", "#"])), None, fields)
    return block.numbers(fields, f"field {name}")
