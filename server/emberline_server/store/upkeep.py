"""Look after the store: what it holds, whether that is sound, and keeping it under a size."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.settings import Settings
from emberline_server.store.disk import disk_errors, lock, remove
from emberline_server.store.files import FileStore, sha256
from emberline_server.store.library import Library
from emberline_server.store.location import open_products
from emberline_server.store.manifest import DamagedProductError

_IN_USE = 600  # seconds since its last use during which a product may still be on its way to a client
_ABANDONED = 7 * 86400  # seconds after which the tiles of an unfinished job are given up
_INPUTS = {
    "files": "downloads and uploads",
    "lines": "ingested lines",
    "library/condensed": "condensed lines",
    "library/tiles": "tiles that tables share",
    "tiles": "tiles of unfinished jobs",
    "cache": "products from a server",
}


class Entry(NamedTuple):
    identity: str
    size: int  # bytes
    last_used: float  # seconds since 1970


class Upkeep:
    """Safe beside a running server."""

    def __init__(self, settings: Settings) -> None:
        self._home, self._products = settings.home, open_products(settings)
        self._library = Library(settings.home)

    def entries(self) -> list[Entry]:
        """The products, from the most recently used back."""
        entries = []
        for identity in self._products.identities():
            size = 0
            with suppress(DamagedProductError):
                size = sum(file.size for file in self._products.files(identity).values())
            entries.append(Entry(identity, size, self._products.last_used(identity)))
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
        """The bytes in the home that are not products."""
        return {f"{what} ({folder}/)": _size(self._home / folder) for folder, what in _INPUTS.items()}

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
        blocks = {}
        for folder in self._library.tiles.root.glob("*"):
            with suppress(FileNotFoundError):
                blocks[Entry(folder.name, _size(folder), folder.stat().st_mtime)] = folder
        entries, removed = sorted([*self.entries(), *blocks], key=lambda entry: -entry.last_used), []
        total = sum(entry.size for entry in entries)
        while total > size and not (spare_recent and entries[-1].last_used > time.time() - _IN_USE):
            removed.append(entries.pop())
            with disk_errors(self._home):
                if removed[-1] in blocks:
                    remove(blocks[removed[-1]])
                else:
                    self._products.remove(removed[-1].identity)
            total -= removed[-1].size
        for tiles in (self._home / "tiles").glob("*"):
            with suppress(FileNotFoundError):
                if tiles.stat().st_mtime < time.time() - _ABANDONED:
                    remove(tiles)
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
        freed = 0
        with disk_errors(self._home):
            for path in filter(os.path.lexists, paths):
                with lock(path):
                    freed += _size(path) if path.is_dir() else path.lstat().st_size
                    remove(path.replace(path.with_name(f"{path.name}.partial")))  # never seen in part
        return freed, sorted({tuple(record["window"]) for record in own})


def _size(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            total += path.lstat().st_size if path.is_file() else 0
    return total
