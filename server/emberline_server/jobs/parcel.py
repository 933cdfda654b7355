"""Work for workers that have the store's bucket, and need not have the server's home.

Such a worker writes its results to the bucket, and fetches from there the parts of lines and tables that it
reads. The server copies an input to the bucket when a worker first lacks it.
"""

import io
import os
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from emberline_core.errors import EmberlineError
from emberline_core.settings import Settings
from emberline_core.tiles import GoneError
from emberline_server.compute.tiling import WorkMap
from emberline_server.store.bucket import Bucket, BucketShelf
from emberline_server.store.damage import DamageError
from emberline_server.store.files import HeldFile
from emberline_server.store.library import CONDENSED, Shelf
from emberline_server.store.line_store import StoredLines
from emberline_server.store.location import open_bucket
from emberline_server.store.merging import Rows

_MIRROR_BYTES = 10 * 10**9
_TRIM_EVERY = 10**9  # bytes fetched


class LackingError(Exception):
    """Its arguments are the files and folders of the server's home that the bucket lacks."""


def map_parcels(
    run: WorkMap, bucket: Bucket, home: Path, compute: Callable[[Any], None], pieces: Sequence[Any]
) -> Iterator[None]:
    """A `WorkMap`. A piece that is done already is passed over, so all may be handed out again."""
    _Packer(content := io.BytesIO(), home).dump(compute)
    parcel, done, fruitless = Parcel(content.getvalue(), bucket.url, home), 0, 0
    while True:
        try:
            for _ in islice(run(parcel, pieces), done, None):
                done += 1
                yield
            return
        except LackingError as error:
            # Once, another job may have been quicker to copy them.
            if (fruitless := fruitless + (not sum(_copy(bucket, home, name) for name in error.args))) > 1:
                raise GoneError(
                    f"{error.args[0]} was removed from the store, in part or whole. Ask again."
                ) from None


def _copy(bucket: Bucket, home: Path, name: str) -> int:
    if (home / name).is_file():
        paths = {} if name in bucket else {name: home / name}
    else:
        held = {f"{name}/{key}" for key in bucket.listing(name)}
        paths = {path.relative_to(home).as_posix(): path for path in (home / name).rglob("[!.]*")}
        paths = {key: path for key, path in paths.items() if key not in held and path.is_file()}
    bucket.upload(paths)
    return len(paths)


@dataclass(frozen=True)
class Parcel:
    """A pickled function whose shelves, lines and files are found anew by the worker that calls it."""

    content: bytes
    url: str
    home: Path  # the server's

    def mirror(self) -> "_Mirror | None":
        """The worker's, if it was given this bucket."""
        own = _own_mirror()
        return own if own and own.bucket.url == self.url else None

    def __call__(self, piece: Any) -> None:
        unpacker = _Unpacker(self, mirror := self.mirror())
        compute = unpacker.load()
        if unpacker.lacking:
            raise LackingError(*unpacker.lacking)
        try:
            compute(piece)
        except GoneError as error:
            if isinstance(error, DamageError):
                raise
            if mirror:
                raise LackingError(CONDENSED) from None
            raise EmberlineError(
                f"A worker needs condensed lines from {self.url}. Start it with the server's EMBERLINE_STORE "
                "and AWS_ variables."
            ) from None


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, home: Path) -> None:
        super().__init__(file)
        self._home = home

    def persistent_id(self, thing: Any) -> Any:
        if isinstance(thing, Shelf):
            return Shelf, thing.root.relative_to(self._home).as_posix(), {}
        if isinstance(thing, StoredLines | HeldFile):
            return type(thing), thing.path.relative_to(self._home).as_posix(), vars(thing)
        return None


class _Unpacker(pickle.Unpickler):
    def __init__(self, parcel: Parcel, mirror: "_Mirror | None") -> None:
        super().__init__(io.BytesIO(parcel.content))
        self._mirror, self._home = mirror, mirror.home if mirror else parcel.home
        self.lacking: list[str] = []

    def persistent_load(self, identity: Any) -> Any:
        kind, name, fields = identity
        mirror, path = self._mirror, self._home / name
        if kind is Shelf:
            return BucketShelf(mirror.bucket, mirror.home, name) if mirror else Shelf(path)
        if mirror and not path.exists():
            if not mirror.fetch(name if kind is HeldFile else f"{name}/zarr.json"):
                self.lacking.append(name)
            if kind is not HeldFile:
                kind, fields = (
                    _MirroredLines,
                    fields | {"mirror": mirror, "name": name, "original": fields["path"]},
                )
            path = mirror.root / name
        if kind is HeldFile:
            return replace(HeldFile(**fields), path=path)
        lines = object.__new__(kind)
        vars(lines).update(fields, path=path)
        return lines


class _Mirror:
    """A worker's copies of inputs. Those unused for longest make room."""

    def __init__(self, bucket: Bucket, home: Path) -> None:
        self.bucket, self.home, self.root = bucket, home, home / "mirror"
        self._fetched = _TRIM_EVERY

    def fetch(self, key: str) -> bool:
        with suppress(FileNotFoundError):
            os.utime(self.root / key)
            return True
        if self._fetched >= _TRIM_EVERY:
            self._trim()
        if is_found := self.bucket.download(key, self.root / key):
            self._fetched += (self.root / key).stat().st_size
        return is_found

    def _trim(self) -> None:
        self._fetched, files, total = 0, [], 0
        for path in filter(Path.is_file, self.root.rglob("*")):
            with suppress(FileNotFoundError):
                files.append((path.stat().st_mtime, path.stat().st_size, path))
        for _, size, path in sorted(files, reverse=True):
            if total > _MIRROR_BYTES:
                path.unlink(missing_ok=True)
            total += size


@cache
def _own_mirror() -> _Mirror | None:
    bucket = open_bucket(settings := Settings.load())
    return _Mirror(bucket, settings.home) if bucket else None


class _MirroredLines(StoredLines):
    """It fetches only the chunks that are read."""

    mirror: _Mirror
    name: str
    original: Path

    def _read(self, chunks: Iterable[int], low: float, high: float) -> Iterator[Rows]:
        for chunk in chunks:
            if not all(map(self.mirror.fetch, (f"{self.name}/zarr.json", key := f"{self.name}/c/0/{chunk}"))):
                raise LackingError(self.name)
            try:
                yield from super()._read([chunk], low, high)
            except DamageError as error:  # the copies go, so that mending the original is enough
                self.mirror.bucket.delete(key)
                (self.mirror.root / key).unlink(missing_ok=True)
                raise type(error)(str(error).replace(str(self.path), str(self.original))) from None
