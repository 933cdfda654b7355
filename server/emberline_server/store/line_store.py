"""Line files, ingested once into Zarr arrays that are sorted by wavenumber."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from emberline_core.requests import digest
from emberline_server.store.damage import DamagedLinesError
from emberline_server.store.disk import lock, staged
from emberline_server.store.merging import Rows, rechunk

# Part of every key: raise it when the layout changes, or what a reader makes of a file.
LINE_STORE_VERSION = 1
CHUNK_ROWS = 1 << 16


class StoredLines:
    """One sorted array. It holds only its path and index, so it is cheap to send to a worker."""

    def __init__(self, path: Path, file: str | None = None) -> None:
        self.path, self.file = path, file  # the hash of the file that it was ingested from
        try:
            attributes: dict[str, Any] = dict(zarr.open_array(path, mode="r").attrs)
        except (FileNotFoundError, ValueError):
            raise self._damaged() from None
        self.columns: list[str] = attributes["columns"]
        self.length: int = attributes["length"]
        self.summary: dict[str, Any] = attributes["summary"]
        self._first, self._last = np.reshape(attributes["chunk_bounds"], (-1, 2)).T
        self._chunk_rows: int = attributes["chunk_rows"]

    @property
    def bounds(self) -> tuple[float, float]:
        """The first and the last wavenumber; reversed and infinite if there are no lines."""
        return float(self._first.min(initial=np.inf)), float(self._last.max(initial=-np.inf))

    def _chunks(self, low: float, high: float) -> range:
        return range(self._last.searchsorted(low), self._first.searchsorted(high, side="right"))

    def count(self, low: float, high: float) -> int:
        """How many lines have their centre from `low` to `high`. It reads at most two chunks."""
        chunks = self._chunks(low, high)
        ends = {chunks[0], chunks[-1]} if chunks else set()
        at_ends = sum(rows.shape[1] for rows in self._read(ends, low, high))
        return at_ends + (len(chunks) - len(ends)) * self._chunk_rows

    def rows(self, low: float, high: float) -> Iterator[Rows]:
        return self._read(self._chunks(low, high), low, high)

    def _read(self, chunks: Iterable[int], low: float, high: float) -> Iterator[Rows]:
        array = zarr.open_array(self.path, mode="r")
        for chunk in chunks:
            try:
                rows = np.asarray(array[:, chunk * self._chunk_rows : (chunk + 1) * self._chunk_rows])
            except (RuntimeError, ValueError):
                raise self._damaged() from None
            if rows[0, 0] != self._first[chunk]:  # Zarr reads a lost chunk as its fill value
                raise self._damaged()
            yield rows[:, rows[0].searchsorted(low) : rows[0].searchsorted(high, side="right")]

    def _damaged(self) -> DamagedLinesError:
        return DamagedLinesError(f"The lines at {self.path} are damaged. Delete that folder, and try again.")


class LineStore:
    def __init__(self, root: Path) -> None:
        self._root = root

    def path(self, inputs: Any) -> Path:
        return self._root / f"{digest([LINE_STORE_VERSION, inputs])}.zarr"

    def keep(
        self, inputs: Any, columns: Sequence[str], rows: Iterable[Rows], summary: Callable[[], dict[str, Any]]
    ) -> StoredLines:
        """Store rows that already ascend, unless those that `inputs` describes are held."""
        path = self.path(inputs)
        with lock(path):
            if not path.exists():
                write_lines(path, columns, rows, summary)
        return StoredLines(path)


def write_lines(
    path: Path, columns: Sequence[str], stream: Iterable[Rows], summary: Callable[[], dict[str, Any]]
) -> None:
    with staged(path) as scratch:
        array = zarr.create_array(
            scratch,
            shape=(len(columns), 0),
            chunks=(len(columns), CHUNK_ROWS),
            dtype="float64",
            fill_value=np.nan,
            dimension_names=("column", "line"),
            compressors=BloscCodec(cname="lz4", clevel=3, shuffle="shuffle"),
        )
        length, bounds = 0, []
        for rows in rechunk(stream, CHUNK_ROWS):
            length = array.append(rows, axis=1)[1]
            bounds.append([float(rows[0, 0]), float(rows[0, -1])])
        attributes: dict[str, Any] = {
            "format_version": LINE_STORE_VERSION,
            "columns": list(columns),
            "length": length,
        }
        attributes |= {"chunk_rows": CHUNK_ROWS, "chunk_bounds": bounds, "summary": summary()}
        array.attrs.update(attributes)
