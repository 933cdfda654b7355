"""The service's heart: a request goes in, and the id of its product comes out."""

import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from emberline_core.errors import EmberlineError
from emberline_core.ladders import DENSITIES
from emberline_core.lines import Lines
from emberline_core.packing import pack, unpack
from emberline_core.product import FORMAT_VERSION, Product
from emberline_core.progress import Progress, silent
from emberline_core.protocol import Cost, Removal
from emberline_core.requests import (
    Bundle,
    CiaRequest,
    CrossSectionsRequest,
    LineRequest,
    LinesRequest,
    MieRequest,
    PartitionRequest,
    Request,
    StrongLinesRequest,
    TableRequest,
    TilesRequest,
    digest,
)
from emberline_core.settings import Settings
from emberline_core.tiles import Tiles
from emberline_server.builtin import carbon_monoxide, enstatite, hydrogen_continuum
from emberline_server.compute import (
    ALGORITHM_VERSION,
    cube,
    holdings,
    lists,
    mie,
    ready_made,
    table_error,
    tiling,
)
from emberline_server.compute.helpers import Helpers
from emberline_server.compute.line_sources import ExactLines, name_of
from emberline_server.compute.tile import Tile, check_size
from emberline_server.conversion.stream import MergedStream
from emberline_server.selection.continuum import cia_product
from emberline_server.selection.subset import SELECTION_VERSION, open_selected, select, temperature_notices
from emberline_server.sources import doublets, needs, schemes
from emberline_server.sources.base import Origin, Workspace, open_workspace
from emberline_server.sources.ready_made import (
    check_range,
    is_table,
    open_table,
    refuse_lines,
    refuse_options,
)
from emberline_server.sources.stand_ins import StandIns
from emberline_server.store import damage
from emberline_server.store.disk import disk_errors, now
from emberline_server.store.files import FileStore
from emberline_server.store.inputs import Inputs
from emberline_server.store.library import TILES, Shelf
from emberline_server.store.line_store import LINE_STORE_VERSION
from emberline_server.store.location import open_store
from emberline_server.store.manifest import DamagedProductError
from emberline_server.store.products import RequestIndex

MAX_LINES = 20_000_000  # in a `lines` product, which is held in memory whole

_VERSIONS = {
    "product": FORMAT_VERSION,
    "line_store": LINE_STORE_VERSION,
    "selection": SELECTION_VERSION,
    "opacity": ALGORITHM_VERSION,
}


class Engine:
    """Any number of engines, in any threads and processes, may share one home."""

    def __init__(self, settings: Settings, map_tiles: tiling.WorkMap | None = None) -> None:
        self.settings = settings
        self._map_work: tiling.WorkMap = map_tiles or Helpers()
        self._map_cube: tiling.WorkMap = map_tiles or map
        self.files, self.inputs = FileStore(settings.home), Inputs(settings)
        self.products, self.library = open_store(settings)
        # A new version of any algorithm starts a new index, so old products no longer answer.
        own = [
            each.VERSION
            for each in (carbon_monoxide, hydrogen_continuum, enstatite, mie, ready_made, doublets)
        ]
        self._algorithms = digest([_VERSIONS, *own])[:12]
        self._index = RequestIndex(settings.home / "index" / self._algorithms, self.products)
        self.stand_ins = StandIns(settings, self._forget)
        self.made: dict[str, int] = {}  # the bytes that this engine has added to products and blocks of tiles

    @property
    def generation(self) -> str:
        """While it stays the same, so do the answers to requests."""
        return self._algorithms + self.stand_ins.mark()

    def upload(
        self, bundle: Bundle, paths: Mapping[str, Path], *, link: bool = False, by: str | None = None
    ) -> str:
        """Hold a user's files, and return their source name. With `link`, large ones stay where they are."""
        with disk_errors(self.settings.home):
            return self.files.add_bundle(bundle, paths, link=link, by=by)

    def remove_input(self, beginning: str) -> Removal:
        found = self.inputs.find(beginning)
        with self.stand_ins.changing([found.name.partition(":")[2]] * found.is_stand_in):
            return Removal(name=found.name, freed=self.inputs.remove(found.name))

    def _forget(self, files: Sequence[str]) -> None:
        self._index.forget(schemes.UPSTREAM)
        for name in files:
            lists.forget(self.library, name)

    def held(self, request: Request) -> str | None:
        """The id of a product that already answers the request. It opens no source."""
        identity = None if request.refresh else self._index.find(request)
        if identity and isinstance(request, TilesRequest) and not self._has_tiles(identity):
            return None
        if identity:
            self.products.touch(identity)
        return identity

    def _has_tiles(self, identity: str) -> bool:
        try:
            attributes = self.products.attributes(identity)
        except DamagedProductError as error:
            damage.note(error.kind, error.fault)
            self.products.remove(identity)
            return False
        for block in attributes["blocks"]:
            self.library.tiles.touch(block)
        return all({*attributes["places"]} <= self.library.tiles.names(each) for each in attributes["blocks"])

    def cost(self, request: TableRequest | CiaRequest) -> Cost:
        """What the request would need. No list or table is downloaded, and nothing is computed."""
        with open_workspace(self.settings) as workspace:
            is_held = is_condensed = bool(self.held(request))
            total = missing = values = 0
            if isinstance(request, TableRequest):
                names, is_known = lists.known_bands(self.files, self.library, request)
                if request.method == "lpf" or request.refresh:
                    names, is_known = {}, False
                is_condensed |= is_known
            files = [] if is_condensed else needs.files_of(workspace, request)
            if isinstance(request, TableRequest):
                namer: tiling.Namer = partial(name_of, names, request.cutoff) if names else lambda *_: None
                if files and all(each.is_held for each in files) and is_table(self.files, request.source):
                    namer = ready_made.Interpolated(open_table(workspace, request)[0]).name
                plan = tiling.plan(request, namer, self.library.tiles)
                missing, total = plan.counts[0] * (not is_held), plan.counts[1]
                values = missing * plan.ladders.block_points * plan.ladders.density**2
            home = self.settings.home.absolute()
            free = shutil.disk_usage(next(filter(Path.exists, (home, *home.parents)))).free
        counts = {"tiles": total, "missing_tiles": missing, "missing_values": values}
        return Cost(is_condensed=is_condensed, files=files, free_bytes=free, **counts)

    def run(self, request: Request, progress: Progress = silent) -> str:
        """The id of the request's product, which is made if none is held."""
        with disk_errors(self.settings.home):
            if identity := self.held(request):
                return identity
        generation = self.generation
        with open_workspace(self.settings, progress, request.refresh) as workspace:
            if isinstance(request, CiaRequest):
                table = schemes.open_cia(workspace, request.source)
                identity = self._ensure(
                    request, table.origin, lambda _: cia_product(request, table.pair, table.blocks)
                )
            elif isinstance(request, MieRequest):
                constants, origin = schemes.open_constants(workspace, request.source)
                spheres = partial(mie.mie_product, request, constants, progress)
                identity = self._ensure(request, origin, lambda _: spheres(), also=mie.VERSION)
            elif is_table(self.files, request.source):
                identity = self._run_ready_made(workspace, request)
            else:
                identity = self._run_lines(workspace, request)
            if not workspace.downloader.provisional and self.generation == generation:
                self._index.add(request, identity)
            return identity

    def _ensure(
        self,
        request: Request,
        origin: Origin,
        make: Callable[[str], Product],
        provenance: Mapping[str, Any] | None = None,
        also: Any = None,
    ) -> str:
        """`also` is whatever else the product depends on."""
        identity = digest([request.key(), origin.identity(), _VERSIONS, *filter(None, [also])])[:32]

        def described() -> Product:
            product = make(identity)
            own = product.attributes
            history = {**origin.provenance(), **(provenance or {}), **own.get("provenance", {})}
            attributes = {
                "id": identity,
                "request": request.model_dump(mode="json", exclude={"refresh"}),
                "provenance": {**history, "algorithms": _VERSIONS, "created": now()},
                "citations": list(dict.fromkeys(origin.citations)),
                "notices": list(dict.fromkeys([*origin.notices, *own.get("notices", [])])),
            }
            return replace(product, attributes=own | attributes)

        if self.products.ensure(identity, described):
            self.made[f"products/{identity}"] = self.products.size(identity)
        self.products.touch(identity)
        return identity

    def _run_lines(self, workspace: Workspace, request: LineRequest) -> str:
        is_header = isinstance(request, PartitionRequest)
        dropped = lists.recall(self.files, self.library, request, anywhere=is_header)
        if is_header:
            found = dropped or schemes.open_lines(workspace, request)
            header = found.lines.header if isinstance(found, lists.HeldList) else found.stream.header
            return self._ensure(request, found.origin, lambda _: header.to_product())
        if isinstance(request, StrongLinesRequest):
            held = dropped or lists.open_list(workspace, self.library, request, self._map_work)
            strongest = partial(held.lines.strongest, request.temperature, request.count)
            return self._ensure(request, held.origin, lambda _: strongest().to_product(), held.provenance)
        if isinstance(request, LinesRequest) and dropped and (whole := dropped.lines.whole()) is not None:
            return self._ensure(request, dropped.origin, lambda _: whole.to_product(), dropped.provenance)
        if isinstance(request, TableRequest):
            return self._run_table(workspace, request, dropped)

        line_list, cia = open_selected(workspace, request)
        origin = line_list.origin

        def make(identity: str) -> Product:
            stream, record = select(workspace, request, line_list, cia)
            origin.notices += temperature_notices(request, stream.header.molecule, line_list.max_temperature)
            if isinstance(request, CrossSectionsRequest):
                product = self._cube(request, stream, identity, workspace.progress)
            else:
                product = _lines_product(request, stream, record["lines"])
            return replace(product, attributes={**product.attributes, "provenance": record})

        identity = self._ensure(request, origin, make)
        if isinstance(request, CrossSectionsRequest):
            self.library.pieces.remove(identity)
        return identity

    def _run_ready_made(self, workspace: Workspace, request: LineRequest) -> str:
        if isinstance(request, LinesRequest):
            refuse_lines(workspace, "", request)
        values: tiling.CrossSections
        step = 0.0
        if request.source in doublets.SOURCES:
            refuse_options(request)
            values, header, origin = doublets.open_doublet(request)
        else:
            source, header, origin = open_table(workspace, request)
            values, step = (
                ready_made.Interpolated(source),
                source.table.coverage.step_at(request.grid.bounds).min(),
            )
            if isinstance(request, TableRequest | CrossSectionsRequest):
                origin.notices += check_range(source, request)
        provenance = {"lines": 0, "isotopologues": {header.isotopologues[0].name: 1.0}}
        if not isinstance(request, TableRequest | CrossSectionsRequest):
            return self._ensure(request, origin, lambda _: header.to_product(), provenance)
        about = {"molecule": header.molecule, "mass": header.mass, "method": "ready-made"}
        about |= {"sample_step": float(step), "provenance": provenance}
        if isinstance(request, TableRequest):
            return self._tiled(request, values, origin, about, workspace.progress)
        return self._ensure(request, origin, lambda _: ready_made.cube(values, request, about))

    def _run_table(self, workspace: Workspace, request: TableRequest, dropped: lists.HeldList | None) -> str:
        source: tiling.CrossSections
        if request.method == "lpf":
            line_list, cia = open_selected(workspace, request)
            stream, provenance = select(workspace, request, line_list, cia)
            header, origin, limit = stream.header, line_list.origin, line_list.max_temperature
            source, method = ExactLines(stream, lists.band_names(stream, request)), "lpf"
        else:
            held = dropped or lists.open_list(workspace, self.library, request, self._map_work)
            header, origin, limit = held.lines.header, held.origin, held.max_temperature
            source, method = held.lines, "multipole"
            provenance = held.provenance | {"condensing_error": held.lines.measured_error()}
        for each in header.isotopologues:
            each.log_partition_function(request.temperature_ranges)
        origin.notices += temperature_notices(request, header.molecule, limit)
        about = {"molecule": header.molecule, "mass": header.mass, "method": method, "provenance": provenance}
        return self._tiled(request, source, origin, about, workspace.progress)

    def _tiled(
        self,
        request: TableRequest,
        source: tiling.CrossSections,
        origin: Origin,
        about: dict[str, Any],
        progress: Progress,
    ) -> str:
        """A table, or its tiles' names. `about` has `molecule`, `mass`, `method` and `provenance`."""
        shelf = self.library.tiles
        # JAX, which the exact method runs on, has threads of its own.
        run = self._map_cube if about["method"] == "lpf" else self._map_work
        density = None
        while True:
            plan = tiling.plan(request, source.name, shelf, density)
            if not isinstance(request, TilesRequest):
                check_size(int(np.sum(plan.ladders.intervals(request.temperature_ranges) + 3)), request.grid)
            what = f"{'Refining' if density else 'Computing'} the table of {about['molecule']}"
            tiling.fill(source, plan, shelf, run, progress, what)
            for block, places in plan.missing.items():
                sizes = shelf.sizes(plan.blocks[block])
                self.made[f"{TILES}/{plan.blocks[block]}"] = sum(sizes.get(str(place), 0) for place in places)
            tiles = Tiles(about | plan.attributes, partial(map, shelf.read))
            tiles.attributes["measured_error"] = error = table_error.measure(source, request, tiles)
            # Ready-made tables and the doublets have kinks that no ladder settles, and err more themselves.
            is_met = error <= request.tolerance or about["method"] == "ready-made"
            if is_met or (density := 2 * plan.ladders.density) not in DENSITIES:
                break
        if not is_met:
            origin.notices.append(
                f"On its finest ladders, the table of {about['molecule']} may still err by {error:.0e} in a "
                f"spectrum, and the tolerance is {request.tolerance:g}. That is at its worst temperature, "
                "pressure and abundance, so narrower ranges may meet it. An opacity of 'lpf' needs no table."
            )
        holdings.note(self.library, request, plan, origin, about)

        def make(_: str) -> Product:
            if isinstance(request, TilesRequest):
                return Product({}, tiles.attributes)
            levels = np.array(request.pressures), np.array(request.temperature_ranges)
            return tiles.table(request.grid, *levels, empty=self._on_disk)

        return self._ensure(request, origin, make, also=plan.attributes)

    def _on_disk(self, shape: tuple[int, int]) -> Any:
        """An array in a nameless file. Its room is taken at once, so a full disk is an error and no crash."""
        with tempfile.TemporaryFile(dir=self.settings.home) as file:
            for _ in range(shape[0]):
                file.write(bytes(4 * shape[1]))
            file.flush()
            return np.memmap(file, np.float32, "r+", shape=shape)

    def _cube(
        self, request: CrossSectionsRequest, stream: MergedStream, identity: str, progress: Progress
    ) -> Product:
        shelf, tiles = self.library.pieces, cube.plan(request, stream)
        held = shelf.names(identity)
        pending = [tile for tile in tiles if tile.name not in held]
        description = f"Computing the {request.kind} of {stream.header.molecule}"
        progress(description, len(tiles) - len(pending), len(tiles))
        finished = self._map_cube(partial(run_tile, shelf, identity, request, stream), pending)
        for done, _ in enumerate(finished, start=len(tiles) - len(pending) + 1):
            progress(description, done, len(tiles))
        pieces = (unpack(shelf.read(f"{identity}/{tile.name}"))[0]["cross_section"] for tile in tiles)
        return cube.assemble(request, stream, pieces)


def run_tile(
    shelf: Shelf, identity: str, request: CrossSectionsRequest, stream: MergedStream, tile: Tile
) -> None:
    """Compute one tile of a cube and keep it, unless it is kept already."""
    if (name := f"{identity}/{tile.name}") not in shelf:
        shelf.write(name, pack({"cross_section": cube.compute_tile(request, stream, tile)}, {}))


def _lines_product(request: LineRequest, stream: MergedStream, count: int) -> Product:
    if count > MAX_LINES:
        raise EmberlineError(
            f"{request.source} has {count:,} lines here, and at most {MAX_LINES:,} can be handed out. Prune "
            "them, narrow the range, or ask for a table or cross-sections, which have no limit."
        )
    return Lines.concatenate([stream.header, *stream.chunks(*request.grid.bounds)]).to_product()
