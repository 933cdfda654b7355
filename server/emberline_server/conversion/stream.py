"""The lines of a request, read chunk by chunk from wherever they are stored."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from emberline_core.lines import Lines
from emberline_server.conversion.broadening import Fallbacks
from emberline_server.store.line_store import StoredLines
from emberline_server.store.merging import Rows, merge, rechunk

CHUNK_LINES = 250_000

# The common columns: these, then a width for each perturber, then an exponent for each.
_COLUMNS = ("wavenumber", "log_strength", "lower_energy", "einstein_a", "shift", "isotopologue")


def common_columns(perturbers: int) -> list[str]:
    return [*_COLUMNS, *(f"{name}_{n}" for name in ("width", "width_exponent") for n in range(perturbers))]


def to_rows(lines: Lines) -> Rows:
    return np.vstack([*(getattr(lines, name) for name in _COLUMNS), lines.width, lines.width_exponent])


def columns_of(rows: Rows) -> dict:
    """Rows of the common columns, as the per-line fields of `Lines`."""
    fields = dict(zip(_COLUMNS, rows, strict=False))
    width, exponent = np.split(rows[len(_COLUMNS) :], 2)
    return {
        **fields,
        "isotopologue": fields["isotopologue"].astype(np.int8),
        "width": width,
        "width_exponent": exponent,
    }


@dataclass(frozen=True)
class Part:
    """A stored array, and what turns its columns into the common ones if they are not."""

    stored: StoredLines
    convert: Callable[[Rows, Fallbacks], Rows] | None = None

    def rows(self, low: float, high: float, fallbacks: Fallbacks) -> Iterator[Rows]:
        for rows in self.stored.rows(low, high):
            yield self.convert(rows, fallbacks) if self.convert else rows


@dataclass(frozen=True)
class MergedStream:
    """The `LineStream` of one or more parts. It is small, and can be pickled."""

    header: Lines
    parts: Sequence[Part]

    def count(self, low: float, high: float) -> int:
        """At least the number of lines that reach `low` to `high`: every isotopologue in a file counts."""
        return sum(
            part.stored.count(low - self.header.cutoff, high + self.header.cutoff) for part in self.parts
        )

    def chunks(self, low: float, high: float) -> Iterator[Lines]:
        """Every line that reaches `low` to `high`, ascending."""
        cutoff = self.header.cutoff
        for rows in rechunk(self.rows(low - cutoff, high + cutoff), CHUNK_LINES):
            yield self.lines(rows)

    def rows(self, low: float, high: float, fallbacks: Fallbacks | None = None) -> Iterator[Rows]:
        """The lines whose centres lie from `low` to `high`, ascending."""
        tally = Counter() if fallbacks is None else fallbacks
        return merge((part.stored.bounds[0], part.rows(low, high, tally)) for part in self.parts)

    def lines(self, rows: Rows) -> Lines:
        return replace(self.header, **columns_of(rows))

    def survey(self) -> tuple[int, Fallbacks]:
        """How many lines reach the header's window, and how many of them lack a width."""
        (low, high), cutoff = self.header.window, self.header.cutoff
        fallbacks: Fallbacks = Counter()
        chunks = (rows for part in self.parts for rows in part.rows(low - cutoff, high + cutoff, fallbacks))
        return sum(rows.shape[1] for rows in chunks), fallbacks
