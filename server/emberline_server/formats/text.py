"""Cut a file's text into blocks of lines, and parse their numbers."""

import codecs
import math
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from emberline_core.grid import Floats
from emberline_core.machine import cores
from emberline_server.formats.unpacking import is_web_page, unpacked
from emberline_server.store.files import DamagedFileError, HeldFile

Parsed = TypeVar("Parsed")

_LONGEST_LINE = 1 << 20
_LARGEST_TABLE = 10**9  # bytes, of one that is held whole


@dataclass(frozen=True)
class Block:
    """Some lines of a file, without blank lines and comments."""

    file: HeldFile
    lines: pa.StringArray  # with no blanks or line end on their right
    line_numbers: NDArray[np.int64]
    lines_read: int  # the number of the last line looked at
    position: int  # how far into the file on disk, bytes
    size: int

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> Self:
        return type(self)(
            self.file, self.lines[rows], self.line_numbers[rows], self.lines_read, self.position, self.size
        )

    def line(self, row: int) -> str:
        return str(self.lines.view(pa.binary())[int(row)].as_py().decode(errors="replace"))

    def error(
        self, row: int, problem: str, remedy: str = "Mend that line, or fetch the file again."
    ) -> Exception:
        where = f"on line {self.line_numbers[row]:,} ({self.line(row).strip()[:60]!r})"
        return DamagedFileError(self.file, f"{problem} {where}", remedy)

    def require(self, good: NDArray[np.bool_], problem: str) -> None:
        if not good.all():
            raise self.error(int(good.argmin()), problem)

    def columns(self, *names: str) -> list[Floats]:
        """The first few fields of each line, which blanks or tabs separate, as numbers."""
        if aligned := self._aligned_columns(len(names)):
            return aligned
        fields = pc.ascii_split_whitespace(pc.ascii_ltrim_whitespace(self.lines), max_splits=len(names))
        enough = pc.list_value_length(fields).to_numpy() >= len(names)
        self.require(enough, f"has fewer than {len(names)} columns ({', '.join(names)})")
        return [self.numbers(pc.list_element(fields, index), name) for index, name in enumerate(names)]

    def _aligned_columns(self, count: int) -> list[Floats] | None:
        """The same in half the time, if every line's fields end where the first line's do."""
        ends = [field.end() for field in re.finditer(r"\S+", self.line(0))][:count]
        _, offsets, content = self.lines.buffers()
        starts = np.frombuffer(offsets, np.int32, len(self) + 1, 4 * self.lines.offset)
        lengths, data = np.diff(starts), np.frombuffer(content, np.uint8)
        if len(ends) < count or lengths.min() < ends[-1]:
            return None
        if not all(
            np.all((lengths == end) | (data.take(starts[:-1] + end, mode="clip") == ord(" "))) for end in ends
        ):
            return None
        fields = (pc.binary_slice(self.lines.view(pa.binary()), *span) for span in pairwise([0, *ends]))
        try:
            return [
                np.asarray(pc.ascii_ltrim_whitespace(each.view(pa.string())).cast(pa.float64()))
                for each in fields
            ]
        except pa.ArrowInvalid:
            return None

    def numbers(self, fields: pa.StringArray, name: str) -> Floats:
        """One field of each line as float64. Fortran's 1.0D-3 and 2.7-164 are understood; null is NaN."""
        try:
            return np.asarray(pc.cast(fields, pa.float64()))
        except pa.ArrowInvalid:
            fields = pc.replace_substring_regex(
                fields, r"([0-9.])(?:[dD]([+-]?)|([+-]))([0-9])", r"\1E\2\3\4"
            )
        try:
            return np.asarray(pc.cast(fields, pa.float64()))
        except pa.ArrowInvalid:
            number = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)$"
            good = np.asarray(pc.match_substring_regex(fields, number).fill_null(True))
            raise self.error(int(good.argmin()), f"has no number for the {name}") from None


def blocks(file: HeldFile, skip: int = 0, most: float = math.inf) -> Iterator[Block]:
    """The file's lines after the first `skip`, a block at a time. It may unpack to `most` bytes."""
    size, lines_read = file.path.stat().st_size, 0
    for data, position in _whole_lines(file, most):
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1
        numbers = np.arange(lines_read + 1, lines_read + len(ends) + 1)
        lines_read += len(ends)
        if lines_read <= skip:
            continue
        offsets = np.concatenate([[0], ends]).astype(np.int32)
        lines = pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(data))
        lines = pc.ascii_rtrim_whitespace(lines)
        wanted = (pc.binary_length(lines).to_numpy() > 0) & (numbers > skip)
        wanted &= np.frombuffer(data, np.uint8)[offsets[:-1]] != ord("#")
        if not wanted.all():
            lines, numbers = lines.filter(wanted), numbers[wanted]
        if len(lines):
            yield Block(file, lines, numbers, lines_read, position, size)


def starts_like(file: HeldFile, pattern: str) -> bool:
    """Whether any of a file's first lines matches. A damaged one among them is left for its reader."""
    first = next(blocks(file), None)
    return first is not None and any(re.match(pattern, first.line(row)) for row in range(len(first[:20])))


def parsed(
    file: HeldFile, parse: Callable[[Block, Counter[str]], Parsed], skip: int = 0
) -> Iterator[tuple[Block, Parsed, Counter[str]]]:
    """Each block in order, with what `parse` made of it and tallied. A few blocks are parsed at once."""

    def work(block: Block) -> tuple[Block, Parsed, Counter[str]]:
        tally: Counter[str] = Counter()
        return block, parse(block, tally), tally

    workers = min(cores(), 4)
    with ThreadPoolExecutor(workers) as pool:
        ahead: deque[Future[tuple[Block, Parsed, Counter[str]]]] = deque()
        for block in blocks(file, skip):
            ahead.append(pool.submit(work, block))
            if len(ahead) > workers:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def whole(file: HeldFile) -> Block:
    """All the lines of a file that fits in memory. It must have some."""
    parts = list(blocks(file, most=_LARGEST_TABLE))
    if not parts:
        raise DamagedFileError(file, "is empty")
    last = parts[-1]
    lines = pa.concat_arrays([part.lines for part in parts])
    numbers = np.concatenate([part.line_numbers for part in parts])
    return Block(file, lines, numbers, last.lines_read, last.position, last.size)


def _whole_lines(file: HeldFile, most: float) -> Iterator[tuple[bytes, int]]:
    rest, recent, first, bare_returns, position = b"", b"", True, False, 0
    for data, position in unpacked(file, most):
        data = rest + data
        if first and not re.search(rb"[\r\n]", data[:-2]) and len(data) < _LONGEST_LINE:
            rest = data
            continue
        if first:
            data = _checked_start(file, data)
            first, bare_returns = False, b"\n" not in data
        if bare_returns:
            data = data.replace(b"\r", b"\n")
        cut = data.rfind(b"\n") + 1
        rest = data[cut:]
        if len(rest) > _LONGEST_LINE:
            raise DamagedFileError(file, "is not a text file of lines", "Check that it is the right file.")
        if cut:
            recent = (recent + data[max(cut - 4096, 0) : cut])[-4096:]
            yield data[:cut], position
    if first:
        rest = _checked_start(file, rest)
    if rest.strip():
        if _looks_cut(rest, recent):
            raise DamagedFileError(
                file,
                "ends in the middle of a line",
                "Fetch it again, or end it with a newline if it is whole.",
            )
        yield rest.rstrip() + b"\n", position


def _looks_cut(last: bytes, before: bytes) -> bool:
    """A number cut short is still a number, so a last line with no line end must be as long as its like."""
    lines = [line.rstrip() for line in before.split(b"\n")[1:] if line.strip()][-20:]
    alike = [line for line in lines if len(line.split()) == len(lines[-1].split())]
    for measure in (len, lambda line: len(line.split()[-1])):
        lengths = set(map(measure, alike))
        if len(lengths) == 1 and measure(last.rstrip()) < lengths.pop():
            return True
    return False


def _checked_start(file: HeldFile, data: bytes) -> bytes:
    if is_web_page(data):
        raise DamagedFileError(file, "is a web page, not data", "Log in to the site and fetch it again.")
    if b"\0" in data[:4096]:
        raise DamagedFileError(file, "is not text", "Give the provider's own file: plain, bz2, gz or zip.")
    return data.removeprefix(codecs.BOM_UTF8)
