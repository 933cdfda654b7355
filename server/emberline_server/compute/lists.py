"""From a request's source to its condensed form in the library, with or without the lines it was made of.

Each window that is condensed leaves a record. A later request inside that window takes the same bands, and so
the same tiles, though it would open fewer files. Once the lines are dropped, the record stands in for them.
"""

import hashlib
import json
import time
from collections import Counter
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emberline_core.lines import Lines
from emberline_core.packing import pack, unpack
from emberline_core.product import Product, Variable
from emberline_core.requests import LineOptions, LineRequest, TableRequest, digest
from emberline_server.compute import ALGORITHM_VERSION, tiling
from emberline_server.compute.condense import BAND, bands, condense
from emberline_server.compute.line_sources import CondensedLines, Names
from emberline_server.conversion.broadening import Fallbacks
from emberline_server.conversion.stream import MergedStream, Part
from emberline_server.selection.subset import SELECTION_VERSION, open_selected, select
from emberline_server.sources.base import Origin, Workspace
from emberline_server.store.files import FileStore, HeldFile
from emberline_server.store.library import Library, Shelf

_SURVEYED = 1_000_000  # lines; a longer list is counted from its bands, which reach a little past the window


@dataclass(frozen=True)
class HeldList:
    lines: CondensedLines
    origin: Origin
    provenance: dict[str, Any]
    max_temperature: float | None


def open_list(workspace: Workspace, library: Library, request: LineRequest, run: tiling.WorkMap) -> HeldList:
    """The request's list, condensed now where it is not yet."""
    line_list, cia = open_selected(workspace, request)
    key, stream = _key(workspace.files, request), line_list.stream
    inputs = [digest([_header_name(stream.header), *_identity(part)]) for part in stream.parts]
    inputs += [file.sha256 for file in cia.origin.files] if cia else []
    if request.refresh:
        for path, record in library.records(key).items():
            if is_dropped(library, record):
                path.unlink(missing_ok=True)
    earlier = next(
        (each for each in _covering(library, key, request) if {*inputs} <= {*each["inputs"]}), None
    )

    def shelved(stream: MergedStream) -> CondensedLines:
        names = band_names(stream, request)
        missing = {band: name for band, name in names.items() if name not in library.condensed}
        if earlier:
            theirs = _names(earlier)
            names, missing = (
                names | theirs,
                {band: name for band, name in missing.items() if band not in theirs},
            )
        what = f"Condensing the lines of {stream.header.molecule}"
        for done, _ in enumerate(
            run(partial(_condense, stream, library.condensed), list(missing.items())), 1
        ):
            workspace.progress(what, done, len(missing))
        return CondensedLines(stream.header, names, library.condensed)

    if request.prune or stream.count(*request.grid.bounds) < _SURVEYED:
        kept, provenance = select(workspace, request, line_list, cia)
        lines = shelved(kept)
    else:
        kept, lines = stream, shelved(stream)
        provenance = select(workspace, request, line_list, cia, _survey(lines, request))[1]
    found = HeldList(lines, line_list.origin, provenance, line_list.max_temperature)
    if not earlier and not workspace.downloader.provisional:
        _record(library, key, request, found, inputs, [*stream.parts, *kept.parts])
    return found


def recall(
    files: FileStore, library: Library, request: LineRequest, *, anywhere: bool = False
) -> HeldList | None:
    """The request's list if its lines were dropped, and its condensed form serves in their place."""
    key = _key(files, request)
    records = library.records(key).values() if anywhere else _covering(library, key, request)
    record = next((each for each in records if is_dropped(library, each)), None)
    if request.refresh or record is None or record["header"] not in library.condensed:
        return None
    arrays, attributes = unpack(library.condensed.read(record["header"]))
    header = Lines.from_product(
        Product({name: Variable((), each) for name, each in arrays.items()}, attributes)
    )
    lines = CondensedLines(replace(header, window=request.grid.bounds), _names(record), library.condensed)
    held = [HeldFile(**each | {"path": files.path(each["sha256"])}) for each in record["origin"]["files"]]
    provenance = record["provenance"] | ({} if anywhere else {"lines": _survey(lines, request)[0]})
    return HeldList(
        lines, Origin(**record["origin"] | {"files": held}), provenance, record["max_temperature"]
    )


def known_bands(files: FileStore, library: Library, request: LineRequest) -> tuple[Names, bool]:
    """The bands on record, without opening the source, and whether they serve the whole request."""
    key = _key(files, request)
    for record in _covering(library, key, request):
        return _names(record), True
    records = sorted(library.records(key).values(), key=lambda record: -record["made"])
    return {band: name for record in records for band, name in _names(record).items()}, False


def forget(library: Library, file: str) -> None:
    """A file of this name has been replaced, so what was made of the old one no longer stands in for it."""
    for path, record in library.records().items():
        if any(each["name"] == file for each in record["origin"]["files"]):
            path.unlink(missing_ok=True)


def is_dropped(library: Library, record: dict[str, Any]) -> bool:
    return not all((library.home / "lines" / name).is_dir() for name in record["rows"])


def band_names(stream: MergedStream, request: LineRequest) -> Names:
    """Of the bands that reach the request's tiles. Each follows the rows in it, and what is made of them."""
    header, identities = (
        _header_name(stream.header),
        [(part.stored.bounds, _identity(part)) for part in stream.parts],
    )
    wanted, names = _wanted(request), {}
    for (first, last), _ in identities:
        own = bands(first, last) if first <= last else range(0)
        for band in range(max(own.start, wanted.start), min(own.stop, wanted.stop)):
            inside = [
                each for (low, high), each in identities if low < (band + 1) * BAND and high >= band * BAND
            ]
            names[band] = digest([ALGORITHM_VERSION, SELECTION_VERSION, header, sorted(inside), band])[:32]
    return names


def _wanted(request: LineRequest) -> range:
    low, high = tiling.reach(request) if isinstance(request, TableRequest) else request.grid.bounds
    return bands(low - request.cutoff, high + request.cutoff)


def _condense(stream: MergedStream, shelf: Shelf, work: tuple[int, str]) -> None:
    band, name = work
    if name not in shelf:
        shelf.write(name, condense(stream, band).pack())


def _survey(lines: CondensedLines, request: LineRequest) -> tuple[int, Fallbacks]:
    (low, high), count = request.grid.bounds, 0
    fallbacks: Fallbacks = Counter()
    for band in map(lines.band, lines.reaching(low, high)):
        count += band.count(low - request.cutoff, high + request.cutoff)
        fallbacks.update({(gas, used): number for gas, used, number in band.record["fallbacks"]})
    return count, fallbacks


def _identity(part: Part) -> list[str]:
    fields = json.dumps(
        part.convert, default=lambda each: each.tolist() if hasattr(each, "tolist") else vars(each)
    )
    return [part.stored.path.name, digest(fields)]


def _header_name(header: Lines) -> str:
    tables = b"".join(
        np.r_[each.mass, each.temperature, each.partition_function].tobytes() for each in header.isotopologues
    )
    return hashlib.sha256(tables).hexdigest()[:32]


def _key(files: FileStore, request: LineRequest) -> str:
    """Of a source and its options. A copy of a user's files under another name has the same."""
    options = request.model_dump(mode="json", include=LineOptions.model_fields.keys() - {"refresh", "prune"})
    return digest([ALGORITHM_VERSION, SELECTION_VERSION, files.content(request.source), options])[:32]


def _covering(library: Library, key: str, request: LineRequest) -> list[dict[str, Any]]:
    """The records whose window has the request's, and whose bands are all there; the oldest first."""
    (low, high), prune = request.grid.bounds, request.model_dump(mode="json")["prune"]
    return [
        record
        for record in sorted(library.records(key).values(), key=lambda record: record["made"])
        if record["prune"] == prune
        and record["window"][0] <= low * (1 + 1e-12)
        and high <= record["window"][1] * (1 + 1e-12)
        and all(name in library.condensed for name in record["bands"].values())
    ]


def _names(record: dict[str, Any]) -> Names:
    return {int(band): name for band, name in record["bands"].items()}


def _record(
    library: Library, key: str, request: LineRequest, held: HeldList, inputs: list[str], parts: list[Part]
) -> None:
    product = held.lines.header.to_product()
    content = pack(
        {name: product[name] for name in product.variables}, product.attributes | {"window": [0, 0]}
    )
    library.condensed.write(header := hashlib.sha256(content).hexdigest()[:32], content)
    record = {
        "source": request.source,
        "prune": request.model_dump(mode="json")["prune"],
        "window": request.grid.bounds,
        "made": time.time(),
        "inputs": inputs,
        "header": header,
        "bands": held.lines.names,
        "rows": sorted({part.stored.path.name for part in parts}),
        "line_files": sorted({part.stored.file for part in parts if part.stored.file}),
        "origin": asdict(held.origin) | {"files": [each.provenance() for each in held.origin.files]},
        "provenance": held.provenance,
        "max_temperature": held.max_temperature,
    }
    library.record(key, digest([record[name] for name in ("prune", "window", "inputs")])[:32], record)
