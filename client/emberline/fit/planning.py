"""What the opacities that a fit starts from would cost in downloads, disk and time, before any is made."""

import re
import sys
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from emberline.config.schema import Config
from emberline.fit.retrieval import Retrieval
from emberline.progress import printable
from emberline.service.connection import Service, connect
from emberline_core.coverage import EXOMOLOP, FEWEST_SAMPLES
from emberline_core.errors import EmberlineError
from emberline_core.lines import PER_LINE, Isotopologue, Lines
from emberline_core.progress import Progress, size_in_words, time_in_words
from emberline_core.protocol import Cost, SourceFile
from emberline_core.requests import CiaRequest, TilesRequest

# docs/prepare.md says where these come from.
_NETWORK = 10e6  # bytes a second
_SECONDS_A_LINE = 1.5e-6  # to read it and condense it
_SECONDS_A_TILE, _SECONDS_A_READY_TILE = 0.025, 0.002  # of a list, and of a ready-made table
_SECONDS_A_VALUE = 3e-8  # of a tile, besides
_BYTES_A_VALUE = 1.0
# By a file's name: the bytes of a line in it, in the line store, and in the runs that are sorted on the way.
_LINE_BYTES = {
    r"\.trans\.(bz2|gz|zip)$": (9, 29, 48),
    r"\.trans$": (37, 29, 48),
    r"(\.(par|data|all|pos)|^gf[^.]*(\.dat)?)\.bz2$": (18, 47, 72),
    r"(\.(par|data|all|pos)|^gf[^.]*(\.dat)?)\.(gz|zip)$|_HITEMP\d+\.zip$": (30, 47, 72),
    r"(\.(par|data|all|pos)|^gf[^.]*(\.dat)?)$": (161, 47, 72),
}
_TYPICAL_MASS = 28.0
_SURE = 0.75  # the share of the estimated disk, besides the files themselves, that is counted on
_LONG = 20.0  # seconds
_SMALL = 32 << 20  # bytes of local files, which are sent and read even in a dry run, to learn their species
_HEAVY = 100e6  # bytes to download, from which a lighter source is looked for


@dataclass
class Demand:
    """All that is asked of one source, over all of a fit's grids."""

    name: str  # the absorber's, or "CIA"
    source: str  # as the config has it
    requests: list[TilesRequest | CiaRequest] = field(default_factory=list)
    files: dict[str, SourceFile] = field(default_factory=dict)
    tiles: int = 0
    missing_tiles: int = 0
    missing_values: int = 0
    free_bytes: int | None = None

    def ask(self, service: Service, request: TilesRequest | CiaRequest) -> None:
        if request not in self.requests:
            self.requests.append(request)
            self._add(service._backend.cost(request), request)

    def _add(self, cost: Cost, request: TilesRequest | CiaRequest) -> None:
        low, high = request.grid.bounds
        margin = getattr(request, "cutoff", 0) + 1
        for file in cost.files:
            piece = re.search(r"_(\d+)-(\d+)(\.trans|_HITEMP)", file.name)
            if not piece or (float(piece[1]) <= high + margin and float(piece[2]) >= low - margin):
                self.files[file.name] = file
            elif not file.is_held:  # a folder is sent whole, but this piece of it is not read
                self.files.setdefault(file.name, file.model_copy(update={"is_read": True}))
        self.tiles += cost.tiles
        self.missing_tiles += cost.missing_tiles
        self.missing_values += cost.missing_values
        self.free_bytes = cost.free_bytes

    @property
    def is_local(self) -> bool:
        return self.requests[0].source.startswith("upload:")

    @property
    def lacking(self) -> list[SourceFile]:
        return [file for file in self.files.values() if not file.is_held]

    @property
    def transfer(self) -> int:
        """Bytes to download, or to send to the server."""
        return sum(file.size or 0 for file in self.lacking)

    @property
    def unread(self) -> list[tuple[float, float, float]]:
        """For each file of lines that is yet to be read: about how many, their bytes stored, and in runs."""
        return [
            (lines := file.size / packed, lines * stored, lines * sorting)
            for file in self.files.values()
            for pattern, (packed, stored, sorting) in _LINE_BYTES.items()
            if file.size and not file.is_read and re.search(pattern, file.name, re.IGNORECASE)
        ]

    @property
    def ingested(self) -> float:
        return sum(stored for _, stored, _ in self.unread)

    @property
    def disk(self) -> float:
        return self.transfer + self.ingested + self.missing_values * _BYTES_A_VALUE

    @property
    def seconds(self) -> float:
        reading = sum(lines for lines, _, _ in self.unread) * _SECONDS_A_LINE
        is_ready = any(re.search(r"\.(h5|hdf5|bin)$", name) for name in self.files)
        tiles = self.missing_tiles * (_SECONDS_A_READY_TILE if is_ready else _SECONDS_A_TILE)
        return self.transfer / _NETWORK + reading + tiles + self.missing_values * _SECONDS_A_VALUE

    @property
    def held(self) -> str:
        if not (self.lacking or self.unread or self.missing_tiles):
            return "all"
        counts = {"files": (len(self.lacking), len(self.files)), "tiles": (self.missing_tiles, self.tiles)}
        return ", ".join(f"{of - out:,} of {of:,} {what}" for what, (out, of) in counts.items() if of)


class Plan:
    """A config's needs. No list or table is downloaded for it, and no tile computed."""

    def __init__(self, config: Config, service: Service) -> None:
        self._service = survey = _Survey(service, config)
        self.demands = [Demand(name, each.source) for name, each in config.absorbers.items()]
        by_name = {demand.name: demand for demand in self.demands}
        with warnings.catch_warnings(action="ignore"):  # the fit itself gives them
            retrieval = Retrieval(config, survey)
        self._finest = min(view.element.min() for view in retrieval.views)
        for name, grid, options in retrieval.table_requests():
            by_name[name].ask(survey, survey._tiles_request(by_name[name].source, grid, **options))
        for demand in self.demands if config.atmosphere.opacity != "table" else ():
            demand.tiles = demand.missing_tiles = demand.missing_values = 0
        for source in config.atmosphere.cia:
            self.demands.append(demand := Demand("CIA", source))
            grid = retrieval.views[0].cuts(retrieval.strides[0])[0].grid.windows[0]
            demand.ask(
                survey,
                CiaRequest.checked(
                    source=survey._name(source), grid=grid, outside=config.atmosphere.cia_outside
                ),
            )
        seen: set[tuple[str, str]] = set()
        for demand in self.demands:  # two isotopologues may come from one file
            own = {name: (demand.requests[0].source * demand.is_local, name) for name in demand.files}
            demand.files = {name: file for name, file in demand.files.items() if own[name] not in seen}
            seen.update(own.values())
        self.free = min(
            (demand.free_bytes for demand in self.demands if demand.free_bytes is not None), default=None
        )

    @property
    def transfer(self) -> int:
        return sum(demand.transfer for demand in self.demands)

    @property
    def seconds(self) -> float:
        return sum(demand.seconds for demand in self.demands)

    @property
    def scratch(self) -> float:
        """Bytes that the largest file takes while it is sorted."""
        return max((runs for demand in self.demands for _, _, runs in demand.unread), default=0)

    @property
    def disk(self) -> float:
        return sum(demand.disk for demand in self.demands) + self.scratch

    @property
    def is_long(self) -> bool:
        return self.seconds > _LONG or any(demand.lacking and not demand.is_local for demand in self.demands)

    @property
    def refusal(self) -> str | None:
        if self.free is None or self.transfer + _SURE * (self.disk - self.transfer) <= self.free:
            return None
        return (
            f"The opacities need about {size_in_words(self.disk)} of disk, and the store has "
            f"{size_in_words(self.free)} free. Make room, narrow the range, take a lighter source, or point "
            "EMBERLINE_HOME at a larger disk."
        )

    def lighter(self) -> list[str]:
        """A sentence for each absorber whose download another source would halve."""
        found = []
        for demand in self.demands:
            heavy = re.match(r"(exomol|hitemp):([^/]+)", demand.source)
            if heavy and demand.transfer > _HEAVY and (others := list(self._others(demand, heavy[2]))):
                found.append(f"Lighter for {demand.name}: {'; or '.join(others)}.")
        return found

    def _others(self, demand: Demand, molecule: str) -> Iterable[str]:
        power = round(1 / (FEWEST_SAMPLES * EXOMOLOP.step[0]), -2)
        notes = {f"hitemp:{molecule}": "fewer hot lines and air's widths; it needs a login"}
        if self._finest * power >= 1 and not any(
            getattr(each, "isotopologue", 0) for each in demand.requests
        ):
            notes = {f"exomolop:{molecule}": f"a ready-made table, for data up to R = {power:,.0f}"} | notes
        for source, note in notes.items():
            other = Demand(demand.name, source)
            with suppress(EmberlineError):  # it has no such molecule
                for request in demand.requests:
                    other.ask(self._service, request.model_copy(update={"source": source}))
                if other.transfer < demand.transfer / 2 and all(file.size for file in other.lacking):
                    size = f"{size_in_words(other.transfer)} to download" if other.lacking else "held"
                    yield f"{source} ({size}; {note})"

    def text(self) -> str:
        rows = [("", "Source", "Download", "Disk", "Time", "Held")]
        for demand in self.demands:
            amount = _size(demand.transfer) + " to send" * bool(demand.is_local and demand.transfer)
            if any(file.size is None for file in demand.lacking):
                amount = f"over {amount}" if demand.transfer else "unknown"
            rows.append(
                (demand.name, demand.source, amount, _size(demand.disk), _time(demand.seconds), demand.held)
            )
        rows.append(("Total", "", _size(self.transfer), _size(self.disk), _time(self.seconds), ""))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if ingested := sum(demand.ingested for demand in self.demands):
            lines.append(
                f"The disk includes {size_in_words(ingested)} of ingested lines, and in the total "
                f"{size_in_words(self.scratch)} while they are sorted."
            )
        if self.disk:
            free = f"The store has {size_in_words(self.free)} free. " if self.free is not None else ""
            lines.append(f"{free}Disk and time are estimates, for two cores and {size_in_words(_NETWORK)}/s.")
        return printable("\n".join(lines + self.lighter()))


def _size(size: float) -> str:
    return size_in_words(round(size)) if size else "-"


def _time(seconds: float) -> str:
    return time_in_words(seconds) if seconds else "-"


class _Survey(Service):
    """Where a header would itself take a download or a long read, that of a typical molecule stands in."""

    def __init__(self, service: Service, config: Config) -> None:
        super().__init__(service._backend, service._home, service._progress)
        self._names = {each.source: service._name(each.source) for each in config.absorbers.values()}
        self._absorbers = {self._names[each.source]: name for name, each in config.absorbers.items()}
        self._is_at_hand: dict[str, bool] = {}

    def _name(self, source: Any) -> str:
        return self._names.get(source) or super()._name(source)

    def _header(self, fields: Mapping[str, Any]) -> Lines:
        source = fields["source"]
        scheme = source.partition(":")[0]
        if source not in self._is_at_hand and scheme in ("exomolop", "kurucz", "upload"):
            demand = Demand("", source)
            demand.ask(self, TilesRequest.checked(pressures=[1], temperature_ranges=[(512, 513)], **fields))
            unread = [file.size or 0 for file in demand.files.values() if not file.is_read] * bool(
                demand.unread
            )
            is_small = max(demand.transfer, sum(unread)) < _SMALL
            self._is_at_hand[source] = is_small if demand.is_local else not demand.lacking
        if self._is_at_hand.get(source, True):
            return super()._header(dict(fields))
        typical = Isotopologue("", _TYPICAL_MASS, 1.0, np.array([1.0, 1e5]), np.ones(2))
        no_lines: dict[str, Any] = dict.fromkeys(PER_LINE, np.empty(0))
        return Lines(
            fields["species"] or self._absorbers[source],
            (typical,),
            cutoff=fields["cutoff"],
            window=fields["grid"].bounds,
            coverage=EXOMOLOP if scheme == "exomolop" else None,
            **no_lines,
        )


class Pace:
    """Passes progress on. While it follows a plan, each stage also says how long all the rest may take."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._stage, self._label = progress, "", ""
        self._steps: list[tuple[str, float]] = []
        self.service = connect(progress=self)

    def follow(self, plan: Plan) -> None:
        self._steps = [
            (request.source, demand.seconds / len(demand.requests))
            for demand in plan.demands
            for request in demand.requests
            if demand.seconds
        ]
        self._count, self._since = len(self._steps), time.monotonic()

    def __call__(self, description: str, done: float, total: float | None) -> None:
        if description != self._stage:
            self._stage, self._label = description, self._remaining()
        self._progress(description + self._label, done, total)

    def _remaining(self) -> str:
        left = list(self._steps)
        for record in self.service.records:
            if step := next((each for each in left if each[0] == record["request"]["source"]), None):
                left.remove(step)
        if not left:
            return ""
        if len(left) != self._count:
            self._count, self._since = len(left), time.monotonic()
        seconds = [each for _, each in left]
        rest = sum(seconds) - min(time.monotonic() - self._since, max(seconds))
        return f" (about {_time(rest)} left in all)" if rest > _LONG else ""


def announced(config: Config, progress: Progress, *, aloud: bool) -> Service:
    """The service for a fit. What the disk cannot hold is refused, and with `aloud` a long wait is shown."""
    pace = Pace(progress)
    try:
        plan = Plan(config, pace.service)
    except EmberlineError:  # the fit meets any fault of the config itself, and needs no plan
        return pace.service
    if aloud and (plan.is_long or plan.refusal):
        print(plan.text(), file=sys.stderr)
    if plan.refusal:
        raise EmberlineError(" ".join([plan.refusal, *([] if aloud else plan.lighter())]))
    pace.follow(plan)
    return pace.service
