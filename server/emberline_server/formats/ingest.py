"""From a file's text to the line store, by an external merge sort.

Parsed rows are sorted and spilled in runs, with a checkpoint after each, and the runs are then merged into
the array, so memory does not depend on the file's size.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from emberline_core.progress import Progress
from emberline_server.formats import text
from emberline_server.store.disk import lock, read_record, remove, write_record
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.line_store import LineStore, StoredLines, write_lines
from emberline_server.store.merging import Rows, merge, sort_rows

RUN_ROWS = 1 << 18

# Turns a block of text into rows, and adds to the tallies of what it met and dropped.
Parser = Callable[[text.Block, Counter[str]], Rows]


def ingest(
    store: LineStore,
    file: HeldFile,
    companions: Sequence[HeldFile],
    columns: Sequence[str],
    parse: Parser,
    progress: Progress,
    only: int | None = None,
) -> StoredLines:
    """A file's lines, parsed now if they never were.

    `companions` are the other files that `parse` reads, and `only` the one species that it keeps.
    """
    path = store.path([each.sha256 for each in (file, *companions)] + [only] * (only is not None))
    with lock(path):
        work = path.with_suffix(".runs")
        if not path.exists():
            try:
                runs, tally = _spill(file, parse, work, progress)
            except DamagedFileError:
                remove(work)
                raise
            merged = _merged(runs, len(columns), lambda *state: progress(f"Sorting {file.name}", *state))
            write_lines(path, columns, merged, lambda: dict(tally))
            write_record(path.with_suffix(".json"), {"file": file.name})
        remove(work)
    return StoredLines(path, file.sha256)


def _spill(file: HeldFile, parse: Parser, work: Path, progress: Progress) -> tuple[list[Path], Counter[str]]:
    """Parse a file into sorted runs, going on from the checkpoint if there is one."""
    checkpoint = work / "checkpoint.json"
    state = read_record(checkpoint) or {"runs": 0, "lines": 0, "tally": {}}
    tally, runs = Counter(state["tally"]), [work / f"{index}.run" for index in range(state["runs"])]
    work.mkdir(exist_ok=True)
    pending: list[Rows] = []

    def spill(lines_read: int) -> None:
        rows = sort_rows(np.concatenate(pending, axis=1))
        pending.clear()
        if rows.size:
            runs.append(work / f"{len(runs)}.run")
            runs[-1].write_bytes(np.ascontiguousarray(rows.T).data)
        write_record(checkpoint, {"runs": len(runs), "lines": lines_read, "tally": tally})

    for block, parsed, counted in text.parsed(file, parse, skip=state["lines"]):
        pending.append(parsed)
        tally.update(counted)
        if sum(rows.shape[1] for rows in pending) >= RUN_ROWS:
            spill(block.lines_read)
        progress(f"Reading {file.name}", block.position, block.size)
    if pending:
        spill(block.lines_read)
    return runs, tally


def _merged(runs: list[Path], width: int, report: Callable[[float, float], None]) -> Iterator[Rows]:
    row_bytes = 8 * width
    step = max(2 * RUN_ROWS // max(len(runs), 1), 256)

    def read(run: Path) -> Iterator[Rows]:
        for offset in range(0, run.stat().st_size, step * row_bytes):
            yield np.ascontiguousarray(
                np.fromfile(run, count=step * width, offset=offset).reshape(-1, width).T
            )

    done, total = 0, sum(run.stat().st_size for run in runs) // row_bytes
    for rows in merge((float(np.fromfile(run, count=1)[0]), read(run)) for run in runs):
        yield rows
        done += rows.shape[1]
        report(done, total)
