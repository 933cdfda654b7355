"""The service's heart: a request goes in, and the id of its product comes out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from emberline_core.errors import EmberlineError
from emberline_core.lines import Lines
from emberline_core.product import FORMAT_VERSION, Product
from emberline_core.progress import Progress, silent
from emberline_core.requests import (
    Bundle,
    CiaRequest,
    CrossSectionsRequest,
    LineRequest,
    LinesRequest,
    PartitionRequest,
    PhotospherePruning,
    Request,
    TableRequest,
    digest,
)
from emberline_core.settings import Settings
from emberline_server import compute
from emberline_server.builtin import carbon_monoxide, hydrogen_continuum
from emberline_server.conversion.stream import MergedStream
from emberline_server.selection.continuum import cia_product
from emberline_server.selection.subset import SELECTION_VERSION, select, temperatures_of
from emberline_server.sources import directory, schemes
from emberline_server.sources.base import Origin, Workspace, open_workspace
from emberline_server.store.disk import disk_errors, now
from emberline_server.store.files import FileStore
from emberline_server.store.line_store import LINE_STORE_VERSION
from emberline_server.store.location import open_products
from emberline_server.store.products import ProductStore, RequestIndex

MAX_LINES = 20_000_000  # in a `lines` product, which is held in memory whole

_VERSIONS = {
    "product": FORMAT_VERSION,
    "line_store": LINE_STORE_VERSION,
    "selection": SELECTION_VERSION,
    "opacity": compute.ALGORITHM_VERSION,
}

# Like the built-in `map`: runs a picklable function on each tile, and yields once for each that is done.
TileMap = Callable[[Callable[[compute.Tile], None], Sequence[compute.Tile]], Iterable[None]]


class Engine:
    """Any number of engines, in any threads and processes, may share one home."""

    def __init__(self, settings: Settings, map_tiles: TileMap = map) -> None:
        self.settings, self._map_tiles = settings, map_tiles
        self.files = FileStore(settings.home)
        self.products = open_products(settings)
        # A new version of any algorithm starts a new index, so old products no longer answer.
        self.generation = digest([_VERSIONS, carbon_monoxide.VERSION, hydrogen_continuum.VERSION])[:12]
        self._index = RequestIndex(settings.home / "index" / self.generation, self.products)

    def upload(self, bundle: Bundle, paths: Mapping[str, Path], *, link: bool = False) -> str:
        """Hold a user's files, and return their source name. With `link`, large ones stay where they are."""
        with disk_errors(self.settings.home):
            return self.files.add_bundle(bundle, paths, link=link)

    def adopt(self, paths: Sequence[Path]) -> list[str]:
        """Hold files fetched by hand in place of the sites' own. Returns the names that a site has."""
        known = [path for path in paths if directory.is_upstream_name(path.name)]
        with open_workspace(self.settings) as workspace:
            for path in known:
                if workspace.downloader.adopt(path):
                    self._index.forget(schemes.UPSTREAM)
        return [path.name for path in known]

    def held(self, request: Request) -> str | None:
        """The id of a product that already answers the request. It reads only the index."""
        identity = None if request.refresh else self._index.find(request)
        if identity:
            self.products.touch(identity)
        return identity

    def run(self, request: Request, progress: Progress = silent) -> str:
        """The id of the request's product, which is made if none is held."""
        with disk_errors(self.settings.home):
            if identity := self.held(request):
                return identity
        with open_workspace(self.settings, progress, request.refresh) as workspace:
            if isinstance(request, CiaRequest):
                table = schemes.open_cia(workspace, request.source)
                identity = self._ensure(
                    request, table.origin, lambda _: cia_product(request, table.pair, table.blocks)
                )
            else:
                identity = self._run_lines(workspace, request)
            if not workspace.downloader.provisional:
                self._index.add(request, identity)
            return identity

    def _ensure(self, request: Request, origin: Origin, make: Callable[[str], Product]) -> str:
        identity = digest([request.key(), origin.identity(), _VERSIONS])[:32]

        def described() -> Product:
            product = make(identity)
            own = product.attributes
            provenance = {**origin.provenance(), **own.get("provenance", {})}
            attributes = {
                "id": identity,
                "request": request.model_dump(mode="json", exclude={"refresh"}),
                "provenance": {**provenance, "algorithms": _VERSIONS, "created": now()},
                "citations": list(dict.fromkeys(origin.citations)),
                "notices": list(dict.fromkeys([*origin.notices, *own.get("notices", [])])),
            }
            return replace(product, attributes=own | attributes)

        self.products.ensure(identity, described)
        self.products.touch(identity)
        return identity

    def _run_lines(self, workspace: Workspace, request: LineRequest) -> str:
        if isinstance(request, PartitionRequest):
            line_list = schemes.open_lines(workspace, request)
            return self._ensure(request, line_list.origin, lambda _: line_list.stream.header.to_product())
        self._check_temperatures(workspace, request)
        line_list = schemes.open_lines(workspace, request)
        cia = None
        if isinstance(request.prune, PhotospherePruning):
            cia = schemes.open_cia(workspace, request.prune.cia)
            line_list.origin.files += cia.origin.files
            line_list.origin.versions |= cia.origin.versions

        def make(identity: str) -> Product:
            stream, record = select(workspace, request, line_list, cia)
            if isinstance(request, LinesRequest):
                product = _lines_product(request, stream, record["lines"])
            else:
                product = self._opacity_product(request, stream, identity, workspace.progress)
            provenance = {**product.attributes.get("provenance", {}), **record}
            return replace(product, attributes={**product.attributes, "provenance": provenance})

        identity = self._ensure(request, line_list.origin, make)
        self._tiles(identity).clear()
        return identity

    def _check_temperatures(self, workspace: Workspace, request: LineRequest) -> None:
        """Fail before any large download if the partition functions do not reach far enough."""
        ranges = [request.prune.temperature_range] if request.prune else []
        ranges += filter(None, [temperatures_of(request)])
        if ranges:
            options = {
                name: getattr(request, name)
                for name in ("source", "grid", "species", "isotopologue", "broadening")
            }
            for each in schemes.open_lines(
                workspace, PartitionRequest(**options)
            ).stream.header.isotopologues:
                each.log_partition_function(ranges)

    def _tiles(self, identity: str) -> ProductStore:
        return ProductStore(self.settings.home / "tiles" / identity)

    def _opacity_product(
        self,
        request: CrossSectionsRequest | TableRequest,
        stream: MergedStream,
        identity: str,
        progress: Progress,
    ) -> Product:
        store, tiles = self._tiles(identity), compute.plan(request, stream)
        pending = [tile for tile in tiles if tile.name not in store]
        description = f"Computing the {request.kind} of {stream.header.molecule}"
        progress(description, len(tiles) - len(pending), len(tiles))
        finished = self._map_tiles(partial(run_tile, store, request, stream), pending)
        for done, _ in enumerate(finished, start=len(tiles) - len(pending) + 1):
            progress(description, done, len(tiles))
        return compute.assemble(request, stream, [store.read(tile.name) for tile in tiles])


def run_tile(
    store: ProductStore,
    request: CrossSectionsRequest | TableRequest,
    stream: MergedStream,
    tile: compute.Tile,
) -> None:
    """Compute one tile and keep it, unless it is kept already."""
    store.ensure(tile.name, lambda: compute.compute_tile(request, stream, tile))


def _lines_product(request: LinesRequest, stream: MergedStream, count: int) -> Product:
    if count > MAX_LINES:
        raise EmberlineError(
            f"{request.source} has {count:,} lines here, and at most {MAX_LINES:,} can be handed out. Prune "
            "them, narrow the range, or ask for a table or cross-sections, which have no limit."
        )
    return Lines.concatenate([stream.header, *stream.chunks(*request.grid.bounds)]).to_product()
