"""Text tables: CSV, whitespace and their relatives."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from emberline.spectra import cells, headings
from emberline.spectra.axis import common_unit
from emberline.spectra.flux_unit import flux_unit
from emberline.spectra.table import Column, Table, check_size
from emberline_core.errors import EmberlineError

MAX_CELLS = 10_000_000

_SEPARATORS = ("\t", ";", "|", ",", " ")  # in order of preference; " " is any run of blanks
_SAMPLE = 300  # lines from which the layout is worked out
_PADDING = " \t\f\u00a0\u2009\u200b\u202f\u3000\"'"
_COMMENT = re.compile(r'\s*"?(#+(?!N/A|[A-Z/0]+!)|%+|!+|//|\\|;+(?=\s+[^\W\d]))')
_REMARK = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?]).*")
_TOTAL = re.compile(r'[\s,;|"]*((sub|grand )?total|sum|mean|average|median)\b', re.IGNORECASE)
_LETTER_OR_DIGIT = re.compile(r"[^\W_]")
_HEADING = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*(?:\[[^\]]*\]|\([^)]*\)|/\s+\S+)[^\s\[(]*)?|\S+')

_LISTED = re.compile(
    r"(?i)\s*(?:col(?:umn)?\.? ?)?\(?(\d{1,2})\s*[:=.)-]\s*([^\W\d].*)"
)  # Column 2: flux (Jy)
# A dash or a comma; or the end of a unit, which is all that parts headings of several words.
_BETWEEN_HEADINGS = (r"\s-\s", r",(?![^\[(]*[\])])|(?<=[\])])\s+(?=[^\W\d])|\s{2,}")


T = TypeVar("T")


class Line(NamedTuple):
    number: int
    text: str
    is_comment: bool


@dataclass(frozen=True)
class Layout:
    """How the rows of data look: their separator, their cell count, and how many cells are words."""

    separator: str
    width: int
    words: int

    def fits(self, line: Line) -> bool:
        row = split(line.text, self.separator)
        numbers, words = _census(row)
        return not line.is_comment and numbers >= 2 and words <= self.words and len(row) == self.width


def read_delimited(text: str, decimal: str | None) -> Table:
    """The one table in `text`, below any titles and comments."""
    check_size(text.count("\n"))
    lines = _lines(text)
    layout = _layout(lines)
    if len(lines) * layout.width > MAX_CELLS:
        raise EmberlineError(f"it has over {MAX_CELLS:,} cells. Save the columns you need as a new file.")
    first = next(index for index, line in enumerate(lines) if layout.fits(line))
    sample = [split(line.text, layout.separator) for line in _sample(lines[first:]) if layout.fits(line)]
    filled = [any(column) for column in zip(*sample, strict=True)]
    header, names = _header(lines[:first], layout, filled)
    start = next((index for index in range(header + 1, first) if _is_row(lines[index], layout)), first)
    units = _units(lines[header + 1 : start] if header >= 0 else [], layout, filled)

    is_unfinished = lines[-1].number == text.count("\n") + 1
    repeated = lines[header].text if header >= 0 else None
    body = [line for line in lines[start:] if not line.is_comment and line.text != repeated]
    could_be_a_label = is_unfinished and layout.words > 0
    while not (could_be_a_label or _is_row(body[-1], layout)):  # a footer
        body.pop()
    by_column = list(zip(*_rows(body, layout), strict=True))
    ends_in_a_cell = not (text[-1].isspace() and by_column[-1][-1])
    if is_unfinished and ends_in_a_cell and body[-1] is lines[-1]:
        cells.check_ending(by_column[-1])

    numbers = [line.number for line in body]
    usual_mark = cells.decimal_mark(cell for row in sample for cell in row) or "."
    columns = []
    for name, unit, column in zip(names, units, by_column, strict=True):
        mark = decimal or cells.decimal_mark(_sample(column)) or usual_mark
        try:
            columns.append(Column(name, cells.to_numbers(column, numbers, mark, decimal is not None), unit))
        except EmberlineError as fault:  # it matters only if the column is used
            columns.append(Column(name, np.array(column, dtype=object), unit, fault=str(fault)))
    notes = [line.text for index, line in enumerate(lines[:start]) if index != header]
    return Table(
        columns, declarations=[note for note in notes if headings.is_declaration(note)], comments=notes
    )


def split(text: str, separator: str) -> list[str]:
    """The cells of one line, without their padding and quotes."""
    if separator == " ":
        row = re.findall(r'"[^"]*"|\S+', text) if '"' in text else text.split()
    elif '"' in text and len(text) < csv.field_size_limit():
        row = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        row = text.split(separator)
    return [cell.strip(_PADDING) for cell in row]


def _lines(text: str) -> list[Line]:
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        marker = _COMMENT.match(line)
        content = line[marker.end() :] if marker else _REMARK.sub("", line) if "#" in line else line
        is_total = _TOTAL.match(content) and re.search(
            r"[\s,;|\"]\d", content
        )  # a spreadsheet's, not a pixel
        if _LETTER_OR_DIGIT.search(content):  # and so neither blank nor a rule
            lines.append(Line(number, content, bool(marker or is_total)))
    return lines


def _sample(items: Sequence[T]) -> Sequence[T]:
    return items[:: len(items) // _SAMPLE + 1]


def _census(row: list[str]) -> tuple[int, int]:
    """How many cells are numbers, and how many are words."""
    numbers = sum(map(cells.is_number, row))
    return numbers, len(row) - numbers - sum(map(cells.is_missing, row))


def _layout(lines: list[Line]) -> Layout:
    """Of the layouts under which most lines are alike, the one with the fewest words in a row."""
    sample = _sample([line.text for line in lines if not line.is_comment])
    rows_alike = {}
    for separator in _SEPARATORS:
        shapes: Counter[Layout] = Counter()
        for row in (split(text, separator) for text in sample):
            numbers, words = _census(row)
            if numbers >= 2:
                shapes[Layout(separator, len(row), words)] += 1
        for layout, _ in shapes.most_common(1):
            rows_alike[layout] = sum(count for other, count in shapes.items() if other.width == layout.width)
    if not rows_alike:
        raise EmberlineError(
            "it has no rows of numbers. Give a table with a row for each pixel, "
            "and columns for wavelength, flux and error."
        )
    rivals = [layout for layout, count in rows_alike.items() if count >= 0.8 * max(rows_alike.values())]
    return min(rivals, key=lambda layout: (layout.words, -rows_alike[layout]))


def _header(above: list[Line], layout: Layout, filled: list[bool]) -> tuple[int, list[str]]:
    """Which of the lines above the data holds the headings, or -1; and a heading for each column."""
    unknown = unmatched = None
    listed = {int(each[1]): each[2] for line in above[-_SAMPLE:] if (each := _LISTED.match(line.text))}
    names = _align([listed[number] for number in sorted(listed)], filled)
    if names and len(set(map(headings.role, names)) - {None}) >= 2:
        unknown = -1, names
    for index, line in reversed(list(enumerate(above))[-_SAMPLE:]):
        for reading in _readings(line, layout):
            roles = set(map(headings.role, reading)) - {None}
            names = _align(reading, filled)
            if names and (len(roles) >= 2 or any(map(headings.is_paired, names, names[1:]))):
                return index, names
            if names and not line.is_comment and sum(map(bool, names)) > 1 and not _is_row(line, layout):
                unknown = unknown or (index, names)
            elif {"wavelength", "flux"} <= roles:  # it names columns, but which is which is in doubt
                unmatched = unmatched or (index, ["?"] * layout.width)
    return unknown or unmatched or (-1, [""] * layout.width)


def _readings(line: Line, layout: Layout) -> list[list[str]]:
    """The ways to split a line of headings, which need not be separated as the data are."""
    text = re.sub(r"(?i)^\s*(columns?|cols|fields|format)\s*[:=]", "", line.text[:10_000].lstrip("# "))
    own = [split(text, layout.separator)] if layout.separator != " " else []
    marked = [split(text.strip(" |"), separator) for separator in "\t;|," if separator in text]
    spaced = [re.split(r"\s{2,}", text.strip()), [name.strip('"') for name in _HEADING.findall(text)]]
    mixed = [[name.strip() for name in re.split(form, text) if name.strip()] for form in _BETWEEN_HEADINGS]
    if own and len(own[0]) > 1 and layout.separator != "\t":
        return own
    return own + marked + (spaced if not marked or "\t" in text or re.search(r"[\[(]", text) else []) + mixed


def _align(labels: list[str], filled: list[bool]) -> list[str] | None:
    """One label for each column. Runs of tabs and closing separators make empty columns, which have none."""
    if len(labels) == len(filled):
        return labels
    given = [label for label in labels if label]
    if len(given) == sum(filled):
        return [given.pop(0) if is_filled else "" for is_filled in filled]
    if any(filled[len(labels) :]) or any(labels[len(filled) :]):
        return None
    return (labels + [""] * len(filled))[: len(filled)]


def _units(below_header: list[Line], layout: Layout, filled: list[bool]) -> list[str]:
    """The units in a row beneath the headings."""
    for line in below_header:
        for reading in _readings(line, layout):
            labels = _align(reading, filled) or [reading[0] if reading else ""] + [""] * (layout.width - 1)
            is_prose = line.is_comment and "a" in map(str.lower, labels)
            bare = [re.sub(r"^[\[(](.*)[\])]$", r"\1", label) for label in labels]
            if any(map(common_unit, bare)) and not is_prose:
                return [common_unit(label) or label * bool(flux_unit(label)) for label in bare]
    return [""] * layout.width


def _is_row(line: Line, layout: Layout) -> bool:
    """Whether a line is meant as data, sound or not."""
    row = split(line.text, layout.separator)
    numbers, words = _census(row)
    opening = next(filter(None, row), "")
    opens_with_number = cells.is_number(opening) or re.match(r"\d+[.,]\d", opening) is not None
    has_numbers = numbers >= 2 and (numbers >= words or len(row) == layout.width)
    is_sparse_row = numbers == 1 and 0 < words <= layout.words and len(row) == layout.width
    with_digits = sum(bool(re.search(r"\d", cell)) for cell in row)  # such as a limit, >15.2
    is_spoilt_row = numbers == 1 and with_digits >= layout.width - layout.words and len(row) == layout.width
    is_spoilt_row &= layout.words > 0 or layout.separator != " "  # or else it may be a title
    return not line.is_comment and (opens_with_number or has_numbers or is_sparse_row or is_spoilt_row)


def _rows(body: list[Line], layout: Layout) -> list[list[str]]:
    """Each line's cells. Only cells that are empty all the way down may be left off the end of a row."""
    rows, width = [split(line.text, layout.separator) for line in body], layout.width
    whole = [row for row in rows if len(row) == width]
    needed = next(count for count in range(width, 0, -1) if any(row[count - 1] for row in whole))
    for line, row in zip(body, rows, strict=True):
        if len(row) < needed or any(row[width:]):
            is_cut = line is body[-1] and len(row) < needed
            remedy = "The file seems cut off: copy it again" if is_cut else "Correct it, or start it with #"
            raise EmberlineError(
                f"line {line.number}, {line.text!r:.80}, has {len(row)} cells, not {width}. {remedy}."
            )
        if len(row) != width:
            row[:] = (row + [""] * width)[:width]
    return rows
