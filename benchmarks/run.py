"""The rows of docs/performance.md. Run them on an otherwise idle Linux machine.

With no names, every row is measured anew. Named rows reuse what they need of the others from results.json.
"""

import argparse
import os
import re
import sys
import traceback
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import opacity_rows  # noqa: E402, F401, I001
import fit_rows  # noqa: E402, F401
import evidence_rows  # noqa: E402, F401
import chemistry_rows  # noqa: E402, F401
import sky_rows  # noqa: E402, F401
import scattering_rows  # noqa: E402, F401
import sequence_rows  # noqa: E402, F401
import server_rows  # noqa: E402, F401
from bench import ROWS, Bench, SkippedError  # noqa: E402

from emberline.cli.startup import configure_jax  # noqa: E402


def fill(page: Path, results: dict) -> None:
    """Put each row's figures in the last cell of the line that begins with its name."""
    text = page.read_text()
    for name, figures in results.items():
        text = re.sub(
            rf"(?m)^(\| `{name}` \|.*\|)[^|]*\|$", rf"\1 {figures.get('text', 'not measured')} |", text
        )
    page.write_text(text)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--folder", type=Path, default=ROOT / ".bench", help="for inputs, stores and results")
    parser.add_argument("--peers", type=Path, default=ROOT / ".venv-peers/bin/python")
    parser.add_argument("--petitradtrans", type=Path, default=ROOT / ".venv-petitradtrans/bin/python")
    parser.add_argument("--small", action="store_true", help="try the rows on inputs too small to measure")
    parser.add_argument("--fill", action="store_true", help="only copy the results into docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {', '.join(unknown)}; choose from {', '.join(ROWS)}")
    if options.fill and options.small:
        parser.error("the results of --small are no measurements")
    folder = options.folder.resolve() / ("small" if options.small else "full")
    pythons = {"exojax": options.peers, "radis": options.peers, "petitradtrans": options.petitradtrans}
    bench, failed = Bench(folder, pythons, small=options.small), False
    if options.fill:
        fill(ROOT / "docs/performance.md", bench.results())
        return 0
    if not options.rows:
        bench.file.unlink(missing_ok=True)

    os.environ.update(EMBERLINE_HOME=str(folder / "inputs/store"), EMBERLINE_URL="", EMBERLINE_OFFLINE="1")
    configure_jax()
    warnings.simplefilter("ignore")
    for name in options.rows or ROWS:
        try:
            with bench.cleanup:
                (bench.measure if options.rows else bench.figures)(name)
        except SkippedError as reason:
            print(f"{name}: skipped, because {reason}", flush=True)
        except Exception:
            failed = True
            print(f"{name}: FAILED\n{traceback.format_exc()}", flush=True)
    return failed


if __name__ == "__main__":
    sys.exit(main())
