"""The service on a server: submit, follow, and fetch the files that the cache lacks."""

import re
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path
from urllib.parse import quote

from emberline.service.bundle import hash_files
from emberline.service.cache import Cache, Entry, is_sound
from emberline.service.wire import RefusedError, UnreachableError, Wire
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.packing import is_whole
from emberline_core.product import Product, read_product
from emberline_core.product_files import as_store
from emberline_core.progress import Progress
from emberline_core.protocol import (
    Adoption,
    Cost,
    Health,
    Input,
    InputPage,
    Job,
    ProductDetail,
    Removal,
    Restoration,
    SourceFile,
    SourcePage,
    StoredFile,
    Upload,
)
from emberline_core.requests import Bundle, CiaRequest, Request, TableRequest, TilesRequest
from emberline_core.settings import Settings
from emberline_core.tiles import GoneError

_PARALLEL = 4
_BLOCK = 1 << 20
_QUICK_ANSWER = 3  # seconds that a warm cache waits for the server
_DOWNLOAD_TRIES = 3
_FIRST_RELEASE = (
    "These opacities were made by Emberline 0.1. They may be wrong if a gas broadens itself, if a CIA table "
    "has a hole, or if ExoMol's dataset was guessed. An upgraded server replaces them."
)


class Remote:
    def __init__(self, settings: Settings, progress: Progress) -> None:
        self._wire = Wire(settings, lambda why: progress(why, 0, None))
        self._home, self._cache, self._progress = settings.home, Cache(settings.home / "cache"), progress
        self._bundles: dict[str, tuple[Bundle, Mapping[str, Path]]] = {}
        self._health: Health | None = None
        self._is_down = self._has_lost_tiles = False

    def upload(self, bundle: Bundle, paths: Mapping[str, Path], *, keep: bool = False) -> str:
        """Without `keep`, the files go up only when a product of theirs is not in the cache."""
        self._bundles[bundle.source()] = bundle, paths
        if keep:
            self._send(bundle, paths)
        return bundle.source()

    def product(self, request: Request) -> Product:
        is_tiles = isinstance(request, TilesRequest)
        entries = (
            [] if request.refresh or (is_tiles and self._has_lost_tiles) else self._cache.entries(request)
        )
        if isinstance(request, TilesRequest) and not request.refresh:  # 0.1 cached whole tables
            entries += self._cache.entries(request.as_table())
        for entry in entries:
            if self._still_stands(entry) and len(contents := self._cached(entry)) == len(entry.files):
                return self._read(entry, contents)
        try:
            return self._fetch(request)
        except RefusedError as error:
            if error.status not in (404, 410):  # the product was removed on the way
                raise
            return self._fetch(request)

    def tiles(self, names: Sequence[str]) -> Iterator[bytes]:
        pool, over = ThreadPoolExecutor(_PARALLEL), threading.Event()
        try:
            yield from pool.map(lambda name: self._tile(name, over), names)
        finally:
            over.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def cost(self, request: TableRequest | CiaRequest) -> Cost:
        """It does not wait for a server that is down, so that a fit from the cache need not."""
        self.health(patient=lambda: False, timeout=_QUICK_ANSWER)
        unsent = []
        if request.source in self._bundles:  # this names the upload, if the server has all its files already
            bundle, paths = self._bundles[request.source]
            unsent = self._wire.ask(Upload, "POST", "/v1/uploads", json=bundle.model_dump()).missing
        cost = self._wire.ask(Cost, "POST", "/v1/costs", json=request.model_dump(mode="json"))
        if unsent and not cost.is_condensed:
            cost.files = [
                SourceFile(name=name, size=path.stat().st_size, is_held=name not in unsent, is_read=False)
                for name, path in paths.items()
            ]
        return cost

    def adopt(self, paths: Sequence[Path]) -> Adoption:
        """Let files that were fetched by hand stand in for a site's files of the same names."""
        if not paths:
            return Adoption(adopted=[], missing=[])
        bundle, by_name = hash_files("by-hand", paths, self._home / "hashes", self._progress)
        offer = partial(self._wire.ask, Adoption, "POST", "/v1/uploads/adopt", json=bundle.model_dump())
        if (reply := offer()).missing:
            self._put(bundle, by_name, reply.missing)
            reply = offer()
        return reply

    def undo_adoption(self, name: str) -> Restoration:
        return self._wire.ask(Restoration, "DELETE", f"/v1/uploads/adopt/{quote(name, safe='')}")

    def inputs(self) -> list[Input]:
        pages = [self._wire.ask(InputPage, "GET", "/v1/inputs", params={"limit": 500})]
        while after := pages[-1].next:
            pages.append(
                self._wire.ask(InputPage, "GET", "/v1/inputs", params={"limit": 500, "after": after})
            )
        return [each for page in pages for each in page.inputs]

    def remove_input(self, name: str) -> Removal:
        return self._wire.ask(Removal, "DELETE", f"/v1/inputs/{quote(name, safe='')}")

    def sources(self, text: str, refresh: bool = False) -> list[tuple[str, bool, str]]:
        """The (name, whether any of it is held, note) of the sources that match."""
        found, query = [], {"q": text, "refresh": refresh, "limit": 500}
        while True:
            page = self._wire.ask(SourcePage, "GET", "/v1/sources", params=query)
            found += [(source.name, source.held, source.note) for source in page.sources]
            if page.next is None:
                return found
            query |= {"after": page.next, "refresh": False}

    def health(self, **options: object) -> Health:
        if self._health is None:
            self._health = self._wire.ask(Health, "GET", "/health", **options)
        return self._health

    def _server(self) -> str:
        return f"{self._wire.url} {self.health().generation}"

    def _still_stands(self, entry: Entry) -> bool:
        """A cached answer stands until the server's generation changes, or for as long as it is down."""
        if not self._is_down:
            try:
                self.health(patient=lambda: False, timeout=_QUICK_ANSWER)
            except UnreachableError:
                self._is_down = True
                message = f"The server at {self._wire.url} does not answer, so cached opacities are used."
                warnings.warn(message, EmberlineWarning, stacklevel=1)
        return self._is_down or entry.server == self._server()

    def _cached(self, entry: Entry) -> dict[str, bytes]:
        contents = {key: self._cache.content(file) for key, file in entry.files.items()}
        return {key: content for key, content in contents.items() if content is not None}

    def _read(self, entry: Entry, contents: dict[str, bytes]) -> Product:
        name = f"{self._wire.url}/v1/products/{entry.product}"
        product = read_product(as_store(name, contents, contents.__getitem__))
        if product.attributes["provenance"]["algorithms"]["selection"] == 1:
            warnings.warn(_FIRST_RELEASE, EmberlineWarning, stacklevel=1)
        return product

    def _fetch(self, request: Request) -> Product:
        server = self._server()
        for source in (request.source, getattr(getattr(request, "prune", None), "cia", "")):
            if source in self._bundles:
                self._send(*self._bundles[source])
        job = self._finished(self._submit(request))
        detail = self._wire.ask(ProductDetail, "GET", f"/v1/products/{job.product}")
        # The group's own zarr.json repeats that of each array.
        files = {key: file for key, file in detail.files.items() if not key.endswith("/zarr.json")}
        entry = Entry(
            server=None if job.provisional else server, product=detail.id, request=detail.request, files=files
        )
        contents = self._cached(entry)
        lacking = [key for key in files if key not in contents]
        done, total = 0, sum(files[key].size for key in lacking)
        pool, over = ThreadPoolExecutor(_PARALLEL), threading.Event()
        try:
            arriving = pool.map(lambda key: self._download(detail.id, key, files[key], over), lacking)
            for key, content in zip(lacking, arriving, strict=True):
                contents[key], done = content, done + len(content)
                self._progress(f"Fetching the {request.kind} of {request.source}", done, total)
        finally:
            over.set()
            pool.shutdown(wait=False, cancel_futures=True)
        product = self._read(entry, contents)
        self._cache.remember(request, entry)
        return product

    def _submit(self, request: Request) -> Job:
        try:
            return self._wire.ask(Job, "POST", "/v1/jobs", json=request.model_dump(mode="json"))
        except RefusedError as error:
            if error.status == 422 and isinstance(request, TilesRequest):  # 0.1 has only whole tables
                return self._submit(request.as_table())
            if error.status == 422 and (theirs := self.health().version) != (ours := version("emberline")):
                raise EmberlineError(
                    f"{error} The server runs Emberline {theirs}, and this is {ours}."
                ) from None
            raise

    def _finished(self, job: Job) -> Job:
        began = time.monotonic()
        while not job.is_over:
            self._progress(job.activity(), job.progress, 1 if job.progress else None)
            time.sleep(min(0.02 + (time.monotonic() - began) / 20, 1))
            job = self._wire.ask(Job, "GET", f"/v1/jobs/{job.id}")
        if job.state == "cancelled":
            by = f" by {job.cancelled_by}" * bool(job.cancelled_by)
            raise EmberlineError(
                f"Job {job.id} was cancelled{by} on {self._wire.url}. Run this again to resume it."
            )
        if job.state == "failed":
            raise EmberlineError(f"{job.error} (From {self._wire.url}, job {job.id}.)")
        return job

    def _download(self, product: str, key: str, file: StoredFile, over: threading.Event) -> bytes:
        for _ in range(_DOWNLOAD_TRIES):
            path = f"/v1/products/{product}/zarr/{key}"
            content = self._wire.call("GET", path, patient=lambda: not over.is_set()).content
            if is_sound(content, file):
                self._cache.keep(file, content)
                return content
        raise EmberlineError(
            f"{key} of product {product} keeps arriving damaged from {self._wire.url}. Check the network and "
            "any proxy."
        )

    def _tile(self, name: str, over: threading.Event) -> bytes:
        if not re.fullmatch(r"[0-9a-f]{32}/[0-9_-]+", name):
            raise EmberlineError(f"{self._wire.url} names a tile {name!r:.80}. Check EMBERLINE_URL.")
        if content := self._cache.tile(name):
            return content
        for _ in range(_DOWNLOAD_TRIES):
            try:
                content = self._wire.call(
                    "GET", f"/v1/tiles/{name}", patient=lambda: not over.is_set()
                ).content
            except RefusedError as error:
                if error.status != 404:
                    raise
                self._has_lost_tiles = True
                raise GoneError(str(error)) from None
            if is_whole(content):
                self._cache.keep_tile(name, content)
                return content
        raise EmberlineError(
            f"The tile {name} keeps arriving damaged from {self._wire.url}. Check the network and any proxy."
        )

    def _send(self, bundle: Bundle, paths: Mapping[str, Path]) -> None:
        offer = partial(self._wire.ask, Upload, "POST", "/v1/uploads", json=bundle.model_dump())
        if missing := offer().missing:
            self._put(bundle, paths, missing)
            offer()

    def _put(self, bundle: Bundle, paths: Mapping[str, Path], names: Sequence[str]) -> None:
        limit = self.health().limits["upload_bytes"]
        try:
            sizes = {name: paths[name].stat().st_size for name in names}
            for name in filter(lambda name: sizes[name] > limit, names):
                raise EmberlineError(
                    f"{paths[name]} has {sizes[name]:,} bytes, and the server's limit is {limit:,.0f} "
                    "(EMBERLINE_MAX_UPLOAD_BYTES). Pack it, or ask the operator to `emberline import` it."
                )
            for name, size in sizes.items():
                try:
                    self._wire.call(
                        "PUT",
                        f"/v1/uploads/files/{bundle.files[name]}",
                        body=partial(self._blocks, paths[name], size),
                        timeout=max(120, size / 1e6),  # the server unpacks it before it answers
                    )
                except RefusedError as error:
                    raise EmberlineError(f"{paths[name]}: {error}") from None
        except OSError as error:
            raise EmberlineError(
                f"{error.filename} cannot be read ({error.strerror}). Check the file."
            ) from None

    def _blocks(self, path: Path, size: int) -> Iterator[bytes]:
        with path.open("rb") as file:
            while block := file.read(_BLOCK):
                yield block
                self._progress(f"Uploading {path.name}", file.tell(), size)
