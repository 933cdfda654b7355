"""A name that looks like a formula stays text in every CSV."""

import csv
import io
import re
from pathlib import Path

import pytest

from emberline_core.csv_text import write_columns

ROOT = Path(__file__).parents[2]
FORMULAS = ["=1+1", "+SUM(A1)", "-1+2", "@SUM(A1)", " =1", "\t=1", "a;=1", "a,=1", 'a,"=1"', "a\r=1", "a\n=1"]


def written(columns, comment=""):
    write_columns(text := io.StringIO(), columns, comment)
    return text.getvalue()


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("name", FORMULAS)
def test_no_cell_starts_like_a_formula_however_the_file_is_split(name, delimiter):
    text = written({"x": [1.5], name: [name]}, f"From {name}")
    cells = [cell for row in csv.reader(io.StringIO(text, newline=None), delimiter=delimiter) for cell in row]
    assert [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))] == []


def test_numbers_and_plain_names_are_left_alone():
    assert written({"H2-He": [-1.5e-30, "-2", "Ca+"]}, "cm-1, K") == "# cm-1, K\nH2-He\n-1.5e-30\n-2\nCa+\n"


def test_nothing_else_writes_csv():
    sources = [path for folder in ("client", "server", "shared") for path in (ROOT / folder).rglob("*.py")]
    writes = re.compile(r"csv\.(Dict)?[wW]riter|\.to_csv\(|savetxt\(")
    assert [path.name for path in sources if writes.search(path.read_text("utf-8"))] == ["csv_text.py"]
