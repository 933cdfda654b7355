"""ExoMol's .states, .trans, .pf and .broad files (Tennyson et al. 2016, 2024)."""

from collections import Counter
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from emberline_core.constants import C2, SPEED_OF_LIGHT
from emberline_core.grid import Floats
from emberline_server.formats import text
from emberline_server.formats.tally import drop
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.merging import Rows

# `log_weight` is ln(g_upper A / 8 pi c nu^2): the strength without its thermal factors.
TRANS_COLUMNS = ("wavenumber", "log_weight", "lower_energy", "einstein_a", "j_lower", "j_upper")

_LARGEST_STATES = 30 * 10**9  # bytes; some 200 million states, which are held in memory
_KEY_COLUMNS = {"a1": 2, "m0": 1, "a0": 1}
_CODE_ALIASES = {"j": "a0", "jj": "a1"}

# code -> quantum numbers -> (half-width at 296 K in cm-1/bar, temperature exponent)
WidthTables = dict[str, dict[tuple[float, ...], tuple[float, float]]]


class States:
    """A dataset's levels. The file is read when they are first needed."""

    def __init__(self, file: HeldFile) -> None:
        self.file = file

    @cached_property
    def _table(self) -> Floats:
        """(id, energy, degeneracy, J) by state, in the order of the ids."""
        parts = []
        for block in text.blocks(self.file, most=_LARGEST_STATES):
            parts.append(np.stack(block.columns("state id", "energy", "degeneracy", "J")))
            counts = parts[-1][[0, 2]]
            integers = np.all((counts == np.round(counts)) & (counts >= 0), axis=0)
            block.require(integers, "has no whole numbers for the state id and the degeneracy")
        if not parts:
            raise DamagedFileError(self.file, "is empty")
        table = np.concatenate(parts, axis=1)
        table = table[:, np.argsort(table[0], kind="stable")]
        if (repeated := table[0, 1:][np.diff(table[0]) == 0]).size:
            raise DamagedFileError(self.file, f"has state {repeated[0]:.0f} twice")
        return np.ascontiguousarray(table)

    def __len__(self) -> int:
        return self._table.shape[1]

    def partition_function(self, temperature: Floats) -> Floats:
        _, energy, degeneracy, _ = self._table[:, np.isfinite(self._table[1])]
        return np.array([np.sum(degeneracy * np.exp(-C2 * energy / each)) for each in temperature])

    def parse_transitions(self, block: text.Block, tally: Counter[str]) -> Rows:
        """Rows of `TRANS_COLUMNS`. Centres are differences of energies; a fourth column may be stale."""
        upper_id, lower_id, einstein_a = block.columns("upper state", "lower state", "Einstein A")
        upper, lower = self._index(block, upper_id), self._index(block, lower_id)
        _, energy, degeneracy, j = self._table
        lower_energy = energy[lower]
        with np.errstate(all="ignore"):
            wavenumber = energy[upper] - lower_energy
            weight = degeneracy[upper] * einstein_a
            log_weight = np.log(weight / (8 * np.pi * SPEED_OF_LIGHT * wavenumber**2))
        reasons = {
            "wavenumber not above zero": wavenumber <= 0,
            "no strength": weight <= 0,
            "energy or Einstein A not finite": ~np.isfinite(log_weight),
        }
        tally["rows"] += len(block)
        return drop(
            np.stack([wavenumber, log_weight, lower_energy, einstein_a, j[lower], j[upper]]), reasons, tally
        )

    def _index(self, block: text.Block, ids: Floats) -> NDArray[np.intp]:
        known = self._table[0]
        consecutive = known[-1] - known[0] == len(known) - 1
        found = np.nan_to_num(ids - known[0]) if consecutive else known.searchsorted(ids)
        index = found.clip(0, len(known) - 1).astype(np.intp)
        if not (present := known[index] == ids).all():
            row = int(present.argmin())
            raise DamagedFileError(
                self.file,
                f"has no state {ids[row]:.12g}, which line {block.line_numbers[row]:,} of {block.file.name} "
                "needs",
                "It is cut short or belongs to another version: fetch both files again.",
            )
        return index


def read_partition_function(file: HeldFile) -> tuple[Floats, Floats]:
    """Temperatures, ascending, and Q. Leading rows where either is zero are left out."""
    block = text.whole(file)
    temperature, value = block.columns("temperature", "partition function")
    block.require(np.isfinite(temperature + value), "has a value that is not finite")
    block.require(np.diff(temperature, prepend=-np.inf) > 0, "has temperatures that do not ascend")
    usable = (temperature > 0) & (value > 0)
    block.require(usable | (np.cumsum(usable) == 0), "has a partition function that is not positive")
    if usable.sum() < 2:
        raise DamagedFileError(file, "has fewer than two temperatures")
    return temperature[usable], value[usable]


def read_widths(*files: HeldFile) -> WidthTables:
    """The rows that J alone selects. Codes that need other quantum numbers are skipped."""
    tables: WidthTables = {}
    for block, row in ((each, row) for each in map(text.whole, files) for row in range(len(each))):
        code, *fields = block.line(row).split()
        code = _CODE_ALIASES.get(code.lower(), code.lower())
        if len(fields) < 2 or not code.isalnum() or not code[0].isalpha():
            raise block.error(row, "has no code, half-width and exponent")
        if code in _KEY_COLUMNS:
            try:
                width, exponent, *key = (float(fields[index]) for index in range(2 + _KEY_COLUMNS[code]))
            except (ValueError, IndexError):
                raise block.error(row, f"has a row of code {code} that is not whole") from None
            if not np.isfinite([width, exponent, *key]).all() or width < 0:
                raise block.error(row, "has a negative width or a value that is not finite")
            tables.setdefault(code, {}).setdefault(tuple(key), (width, exponent))
    return tables
