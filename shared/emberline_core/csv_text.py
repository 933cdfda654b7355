"""CSV in which text stays text. A spreadsheet would run a cell that starts like a formula."""

import csv
import re
from collections.abc import Mapping
from typing import Any, TextIO

_FORMULA = r"""(?=[\s"]*[=+\-@])"""
# Spreadsheets also split at semicolons and tabs, and then ignore quotes that do not begin a cell.
_IN_A_CELL = re.compile(rf"(^|[;\t\r\n]){_FORMULA}")
_IN_A_COMMENT = re.compile(rf"([,;\t]){_FORMULA}")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_columns(file: TextIO, columns: Mapping[str, Any], comment: str = "") -> None:
    """Lines of comment, one header row, then numbers with all their digits."""
    for line in comment.splitlines():
        file.write(_IN_A_COMMENT.sub(r"\1'", f"# {line}\n"))
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_inert, columns))
    writer.writerows(map(_inert, row) for row in zip(*columns.values(), strict=True))


def _inert(cell: Any) -> Any:
    return _IN_A_CELL.sub(r"\1'", cell) if isinstance(cell, str) and not _NUMBER.fullmatch(cell) else cell
