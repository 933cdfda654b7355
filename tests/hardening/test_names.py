"""Names that look like HTML, a formula or TeX stay text in all that a fit writes."""

import csv
from html.parser import HTMLParser

import pytest

from support.fits import EASY, SMALL_TRUTH, fixing, flags
from support.processes import emberline

ORDERS = ["=1+1<img src=x onerror=alert(1)>", r'@a;=2,"$\nothing$']


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.mark.validation
def test_the_names_of_orders_and_files(small, tmp_path):
    heading, *rows = (
        line for line in small.with_name("small.csv").read_text().splitlines() if line[0] != "#"
    )
    with (data := tmp_path / "=<b onclick=x>.csv").open("w", newline="") as file:
        named = ([*row.split(","), ORDERS[number >= 60]] for number, row in enumerate(rows))
        csv.writer(file).writerows([[*heading.split(","), "order"], *named])
    overrides = [*EASY, f"data.path='{data}'", "data.order_column='order'"]
    for command in (
        ["retrieve", *flags([*overrides, "sampler.method='laplace'"]), "--out", tmp_path / "out"],
        [
            "simulate",
            *flags([*overrides, *fixing(SMALL_TRUTH), "parameters.jitter=0"]),
            "--out",
            tmp_path / "out/again.csv",
        ],
    ):
        result = emberline(command[0], small, *command[1:])
        assert result.returncode == 0, result.stderr

    page = Page((tmp_path / "out/report.html").read_text())
    assert data.name in page.text
    assert not [name for _, attributes in page.tags for name in attributes if name.startswith("on")]
    assert "onerror" in (tmp_path / "out/again.csv").read_text()
    for path in (tmp_path / "out").glob("*.csv"):
        for delimiter in ",;":
            cells = [
                cell for row in csv.reader(path.read_text().splitlines(), delimiter=delimiter) for cell in row
            ]
            assert not [cell for cell in cells if cell.startswith(("=", "@"))], path
