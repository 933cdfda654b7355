"""How fast line files are read.

    python benchmarks/ingest.py par --peer .venv-peers/bin/python
    python benchmarks/ingest.py trans

The files are made up, in a temporary folder.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import indexed_bzip2

from emberline_core.machine import cores
from emberline_core.progress import silent
from emberline_server.formats import text
from emberline_server.formats.exomol_tables import TRANS_COLUMNS, States
from emberline_server.formats.ingest import Parser, ingest
from emberline_server.formats.par import ParReader
from emberline_server.formats.unpacking import BLOCK_BYTES
from emberline_server.store.files import HeldFile
from emberline_server.store.line_store import LineStore

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.synthetic import as_bytes, par_records, write_large_exomol

# By default RADIS also parses the quantum labels, which Emberline does not read, so it is timed both ways.
RADIS = """
import json, sys, time
import radis
from radis.api.hitranapi import hit2df
best = {}
for _ in range(int(sys.argv[2])):
    for name, options in {"defaults, no cache": {}, "no quantum labels": {"parse_quanta": False}}.items():
        start = time.perf_counter()
        rows = len(hit2df(sys.argv[1], cache=False, verbose=False, **options))
        name = f"RADIS {radis.__version__}, {name}"
        best[name] = min(best.get(name, 1e9), time.perf_counter() - start)
print(json.dumps([rows, best]))
"""


def held(path: Path) -> HeldFile:
    return HeldFile(path.name, path, "", "")


def best_times(work: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """The shortest time of each, taking turns so that a busy moment falls on all alike."""
    best = dict.fromkeys(work, float("inf"))
    for _ in range(repeats):
        for name, function in work.items():
            start = time.perf_counter()
            function()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def read(path: Path, parse: Parser) -> int:
    return sum(rows.shape[1] for _, rows, _ in text.parsed(held(path), parse))


def stored(path: Path, columns: list[str], parse: Parser) -> int:
    with tempfile.TemporaryDirectory() as store:
        return ingest(LineStore(Path(store)), held(path), [], columns, parse, silent).length


def show(times: dict[str, float], rows: int) -> None:
    print(f"| {rows:,} rows | rows/s | against the first |\n|---|---|---|")
    for name, seconds in times.items():
        print(f"| {name} | {rows / seconds:.3g} | {next(iter(times.values())) / seconds:.2f} |")


def par(folder: Path, options: argparse.Namespace) -> None:
    rows, path, reader = int(options.rows or 5e5), folder / "lines.par", ParReader.standard()
    path.write_bytes(as_bytes(par_records(rows, 100, 9000, codes="123")))
    command = [options.peer, "-c", RADIS, str(path), str(options.repeats)]
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, env={**os.environ, "HOME": str(folder)}
    )
    counted, peer = json.loads(output.stdout.splitlines()[-1])
    assert counted == read(path, reader) == rows
    work = {
        "Emberline, reading": lambda: read(path, reader),
        "Emberline, reading, sorting and storing": lambda: stored(path, reader.columns, reader),
    }
    show(peer | best_times(work, options.repeats), rows)


def trans(folder: Path, options: argparse.Namespace) -> None:
    """On simulated rows of three columns; and on ExoMol's CO, repeated, if it is in EMBERLINE_TEST_DATA."""
    rows = int(options.rows or 5e6)
    time_trans(write_large_exomol(folder, rows, how="bz2"), options)
    data = Path(os.environ.get("EMBERLINE_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if (real := data / "data/exomol/CO/12C-16O/Li2015").is_dir():
        (copy := folder / "real").mkdir()
        for file in real.glob("*.bz2"):
            (copy / file.name).write_bytes(
                file.read_bytes() * (rows // 125_000 if ".trans" in file.name else 1)
            )
        time_trans(copy, options)


def time_trans(dataset: Path, options: argparse.Namespace) -> None:
    path, states = next(dataset.glob("*.trans.bz2")), States(held(next(dataset.glob("*.states.bz2"))))
    rows = read(path, states.parse_transitions)

    def decompress() -> None:
        with indexed_bzip2.open(str(path), parallelization=cores()) as file:
            while file.read(BLOCK_BYTES):
                pass

    work = {
        "parallel decompression alone": decompress,
        "reading": lambda: read(path, states.parse_transitions),
        "reading, sorting and storing": lambda: stored(path, list(TRANS_COLUMNS), states.parse_transitions),
    }
    show(best_times(work, options.repeats), rows)


def main() -> None:
    benchmarks = {"par": par, "trans": trans}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--peer", default=".venv-peers/bin/python", help="a Python that has RADIS")
    parser.add_argument("--rows", type=float, help="for par (default 5e5) and trans (default 5e6)")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmarks[options.benchmark](Path(folder), options)


if __name__ == "__main__":
    main()
