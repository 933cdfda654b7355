"""Look after the store: what it holds, whether that is sound, and keeping it under a size."""

import time
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.settings import Settings
from emberline_server.store.disk import disk_errors, lock, size_of
from emberline_server.store.files import FileStore, sha256
from emberline_server.store.inputs import Inputs
from emberline_server.store.library import CONDENSED, PIECES, TILES, Shelf
from emberline_server.store.location import open_store
from emberline_server.store.manifest import DamagedProductError

_IN_USE = 600  # seconds since its last use during which a product may still be on its way to a client
_ABANDONED = 7 * 86400  # seconds after which the tiles of an unfinished job are given up


class Entry(NamedTuple):
    identity: str
    size: int  # bytes
    last_used: float  # seconds since 1970


class Upkeep:
    """Safe beside a running server."""

    def __init__(self, settings: Settings) -> None:
        self._home, self._inputs = settings.home, Inputs(settings)
        self._products, self._library = open_store(settings)

    def entries(self) -> list[Entry]:
        """The products, from the most recently used back."""
        products = self._products
        entries = [
            Entry(each, products.size(each), products.last_used(each)) for each in products.identities()
        ]
        return sorted(entries, key=lambda entry: -entry.last_used)

    def subject(self, identity: str) -> str:
        """What a product is, in a few words."""
        try:
            request = self._products.attributes(identity)["request"]
        except DamagedProductError:
            return "damaged"
        (low, high), points = request["grid"]["range"], request["grid"]["points"]
        return f"{request['kind']} of {request['source']}, {low:.6g}-{high:.6g} cm-1, {points:,} points"

    def inputs(self) -> dict[str, int]:
        """The bytes that are not products."""

        def on(shelf: Shelf) -> int:
            return sum(size for size, _ in shelf.folders().values())

        return {
            "downloads and uploads (files/)": size_of(self._home / "files"),
            "ingested lines (lines/)": size_of(self._home / "lines"),
            f"condensed lines ({CONDENSED}/)": on(self._library.condensed),
            f"tiles that tables share ({TILES}/)": on(self._library.tiles),
            f"tiles of unfinished jobs ({PIECES}/)": on(self._library.pieces),
            "products from a server (cache/)": size_of(self._home / "cache"),
        }

    def gone(self, items: Collection[str]) -> set[str]:
        """Those that are no longer held, of such names as files/HASH, products/ID and library/tiles/BLOCK."""
        held = {f"products/{each}" for each in self._products.identities()} if items else set()
        held |= {each for each in items if each.startswith("files/") and (self._home / each).exists()}
        blocks = (each for each in items if each.startswith(TILES))
        return {*items} - held - {each for each in blocks if self._library.tiles.names(Path(each).name)}

    def damaged(self) -> Iterator[tuple[str, str]]:
        """Read every byte of every product, and yield the id and the fault of each that is not sound."""
        for identity in self._products.identities():
            try:
                with lock(self._products.path(identity)):  # which waits for an upload under way
                    for key, file in self._products.files(identity).items():
                        self._products.file(identity, key, file)
            except DamagedProductError as error:
                yield identity, error.fault

    def damaged_inputs(self) -> Iterator[tuple[Path, str]]:
        """Likewise for downloads and uploads, which are named by their hashes, and for the library."""
        for path in (*self._library.condensed.damaged(), *self._library.tiles.damaged()):
            yield path, f"The file {path} is damaged."
        for path in sorted((self._home / "files").glob("[0-9a-f]" * 64)):
            if not path.is_symlink() and sha256(path) != path.name:
                yield path, f"The input file {path} is damaged."

    def discard(self, path: Path) -> None:
        """One of `damaged_inputs`."""
        for shelf in (self._library.condensed, self._library.tiles):
            if path.is_relative_to(shelf.root):
                return shelf.remove(path.relative_to(shelf.root).as_posix())
        self._inputs.discard(path)

    def remove(self, beginnings: Sequence[str]) -> list[str]:
        """Remove the products whose ids begin so. Unless each names exactly one, none is removed."""
        held, chosen = self._products.identities(), []
        for beginning in beginnings:
            matches = [each for each in held if beginning and each.startswith(beginning)]
            if len(matches) != 1:
                raise EmberlineError(
                    f"{len(matches)} products have an id that begins with {beginning!r}. "
                    "`emberline store list` shows the ids."
                )
            chosen += matches
        with disk_errors(self._home):
            for identity in chosen:
                self._products.remove(identity)
        return chosen

    def trim(self, size: int, *, spare_recent: bool = False) -> list[Entry]:
        """Remove the products and blocks of tiles unused for longest, until the rest fit in `size` bytes."""
        blocks = {Entry(name, *each) for name, each in self._library.tiles.folders().items()}
        entries, removed = sorted([*self.entries(), *blocks], key=lambda entry: -entry.last_used), []
        total = sum(entry.size for entry in entries)
        while total > size and not (spare_recent and entries[-1].last_used > time.time() - _IN_USE):
            removed.append(entries.pop())
            total -= removed[-1].size
        with disk_errors(self._home):
            self._library.remove_blocks({entry.identity for entry in blocks.intersection(removed)})
            for entry in set(removed) - blocks:
                self._products.remove(entry.identity)
        for name, (_, last_used) in self._library.pieces.folders().items():
            if last_used < time.time() - _ABANDONED:
                self._library.pieces.remove(name)
        return removed

    def drop(self, source: str) -> tuple[int, list[tuple[float, float]]]:
        """Remove the line files and ingested rows of a source that is condensed.

        Returns the bytes freed, and the windows, cm-1, in which its tables need neither.
        """
        files, records = FileStore(self._home), list(self._library.records().values())
        own = [
            record
            for record in records
            if (
                source in record["origin"]["names"]
                or files.content(record["source"]) == files.content(source)
            )
            and all(name in self._library.condensed for name in [record["header"], *record["bands"].values()])
        ]
        if not own:
            known = {record["source"] for record in records} - {source}
            remedy = suggestion(source, known) if known else "A table of it condenses it."
            raise EmberlineError(f"{source} has no condensed form, so its lines are still needed. {remedy}")
        paths = {self._home / "lines" / name for record in own for name in record["rows"]}
        paths |= {files.path(checksum) for record in own for checksum in record["line_files"]}
        with disk_errors(self._home):
            freed = sum(map(self._inputs.discard, paths))
        return freed, sorted({tuple(record["window"]) for record in own})
