"""What every source is given, and what it hands back."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.lines import Isotopologue, Lines
from emberline_core.progress import Progress, silent
from emberline_core.requests import BudgetPruning, LineRequest, PartitionRequest, Pruning
from emberline_core.settings import Settings
from emberline_server.conversion.broadening import Gas
from emberline_server.conversion.stream import MergedStream, Part, columns_of, common_columns
from emberline_server.download.downloader import Downloader
from emberline_server.formats.cia_blocks import CiaBlock
from emberline_server.store.disk import disk_errors
from emberline_server.store.files import DamagedFileError, FileStore, HeldFile
from emberline_server.store.line_store import LineStore


@dataclass(frozen=True)
class Workspace:
    files: FileStore
    line_store: LineStore
    downloader: Downloader
    progress: Progress


@contextmanager
def open_workspace(
    settings: Settings, progress: Progress = silent, refresh: bool = False
) -> Iterator[Workspace]:
    """The stores and a downloader, for one piece of work."""
    files = FileStore(settings.home)
    downloader = Downloader(settings, files, progress, refresh)
    try:
        with disk_errors(settings.home):
            yield Workspace(files, LineStore(settings.home / "lines"), downloader, progress)
    except DamagedFileError as error:
        if downloader.forget(error.file):
            remedy = (
                "That copy is discarded. Try again, or fetch the file by hand and run `emberline import`."
            )
            raise DamagedFileError(error.file, error.problem, remedy) from error
        raise
    finally:
        downloader.close()


@dataclass
class Origin:
    """Where a source's data came from. It fills up while the source is opened.

    A notice has no figure of the window, so that a fit of many windows shows it once.
    """

    names: list[str] = field(default_factory=list)  # full names, such as exomol:CO/12C-16O/Li2015
    versions: dict[str, str] = field(default_factory=dict)
    files: list[HeldFile] = field(default_factory=list)
    citations: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    conventions: list[str] = field(default_factory=list)

    def identity(self) -> Any:
        """All that a product's numbers depend on, besides its request."""
        return [self.names, self.versions, sorted({(file.name, file.sha256) for file in self.files})]

    def provenance(self) -> dict[str, Any]:
        return {
            "source": " + ".join(self.names),
            "versions": self.versions,
            "files": [file.provenance() for file in dict.fromkeys(self.files)],
            "conventions": self.conventions,
        }


@dataclass(frozen=True)
class LineList:
    stream: MergedStream
    gas: Gas
    origin: Origin
    max_temperature: float | None = None  # K, up to which its authors call it complete


@dataclass(frozen=True)
class CiaTable:
    pair: str
    blocks: Sequence[CiaBlock]
    origin: Origin


def needs_lines(request: LineRequest) -> bool:
    return not isinstance(request, PartitionRequest)


def reach(rule: Pruning | None) -> float:
    """How far beyond a line, cm-1, the rule looks at other lines."""
    return rule.interval if isinstance(rule, BudgetPruning) else 0.0


def span(request: LineRequest) -> tuple[float, float]:
    """The line centres, cm-1, that a request reads."""
    low, high = request.grid.bounds
    margin = request.cutoff + reach(request.prune)
    return max(low - margin, 0.0), high + margin


def merged_stream(
    request: LineRequest,
    molecule: str,
    isotopologues: Sequence[Isotopologue],
    gas: Gas,
    parts: Sequence[Part],
) -> MergedStream:
    no_lines = columns_of(np.empty((len(common_columns(len(gas))), 0)))
    header = Lines(
        molecule, tuple(isotopologues), cutoff=request.cutoff, window=request.grid.bounds, **no_lines
    )
    return MergedStream(header, tuple(parts))


def shares(request: LineRequest, name: str, natural: dict[int, float], default: int = 1) -> dict[int, float]:
    """Each wanted isotopologue's share of the molecules. `natural` has the abundances of those on offer."""
    choice = default if request.isotopologue is None else request.isotopologue
    wanted = natural if isinstance(choice, str) else {choice: 1.0} if isinstance(choice, int) else choice
    if lacking := sorted(wanted.keys() - natural.keys()):
        raise EmberlineError(
            f"{name} has no isotopologue {lacking[0]}. Set `isotopologue` to one of "
            f"{', '.join(map(str, sorted(natural)))} (HITRAN's numbers), or use another source."
        )
    return dict(sorted(wanted.items()))


def note_mix(request: LineRequest, origin: Origin, isotopologues: Sequence[Isotopologue]) -> None:
    """Say so if what stands for the natural mix leaves out more than a trace of it."""
    total = sum(each.abundance for each in isotopologues)
    if request.isotopologue == "terrestrial" and total < 0.999:
        origin.notices.append(
            f"{request.source} has only {', '.join(each.name for each in isotopologues)}: "
            f"{100 * total:.4g} % of the terrestrial mix."
        )


def note_extent(request: LineRequest, origin: Origin, extents: Iterable[tuple[float, float]]) -> None:
    """Say so if the files stop short of the grid, as an excerpt of a longer list would."""
    firsts, lasts = zip(*extents, strict=True)
    (first, last), (low, high) = (min(firsts), max(lasts)), request.grid.bounds
    if first <= last and (low < first - 1 or high > last + 1):
        origin.notices.append(
            f"{request.source} has lines only from {first:.1f} to {last:.1f} cm-1. The grid goes beyond."
        )


def gaps(extents: Iterable[tuple[float, float]], low: float, high: float) -> list[tuple[float, float]]:
    """The parts of a window that none of the extents covers."""
    found = []
    for first, last in [*sorted(extents), (math.inf, math.inf)]:
        if low < min(first, high):
            found.append((low, min(first, high)))
        low = max(low, last)
    return found


def sole_species(request: LineRequest, name: str, present: Collection[str]) -> str:
    """Which of the atoms or molecules in a user's files the request means."""
    if request.species is None and len(present) > 1:
        raise EmberlineError(
            f"{name} mixes {len(present)} species. Name one with `species`. {suggestion('', present)}"
        )
    if request.species not in (None, *present):
        raise EmberlineError(
            f"{name} has no lines of {request.species}. Correct `species`. "
            f"{suggestion(str(request.species), present)}"
        )
    return request.species or next(iter(present))
