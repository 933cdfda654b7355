"""Immutable products, and the index from a request to its latest product."""

import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from zarr.storage import MemoryStore

from emberline_core.errors import EmberlineError
from emberline_core.product import Product, read_product, write_product
from emberline_core.product_files import as_store
from emberline_core.protocol import StoredFile
from emberline_core.requests import Request, TableRequest
from emberline_server.store import manifest
from emberline_server.store.disk import lock, read_record, remove, write_record


class ProductStore:
    """A folder of Zarr groups, each named by its id and visible only when whole."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def path(self, identity: str) -> Path:
        return self.root / f"{identity}.zarr"

    def __contains__(self, identity: str) -> bool:
        return self.path(identity).is_dir()

    def ensure(self, identity: str, make: Callable[[], Product]) -> bool:
        """Make the product unless it exists. Of several processes, one makes it, and gets True."""
        with lock(self.path(identity)):
            if is_new := identity not in self:
                product = make()
                scratch = self._scratch(identity)
                try:
                    write_product(product, scratch)
                    manifest.write(scratch)
                    self.touch(identity)  # or else a trim would take an upload under way first
                    self._publish(identity, scratch)
                finally:
                    with suppress(OSError):  # after a fault, Zarr's other threads may still be writing
                        remove(scratch)
        return is_new

    def read(self, identity: str) -> Product:
        path = self.path(identity)
        try:
            return read_product(path)
        except EmberlineError:
            raise
        except (FileNotFoundError, KeyError, RuntimeError, ValueError) as error:
            raise EmberlineError(
                f"The product at {path} is damaged ({error}). Delete that folder, and it will be made again."
            ) from error

    def identities(self) -> list[str]:
        return sorted(path.stem for path in self.root.glob("*.zarr") if self.is_name(path.name))

    @staticmethod
    def is_name(name: str) -> bool:
        """Whether a folder is a product's. Whatever else lies beside them is left alone."""
        return re.fullmatch(r"[0-9a-f]{32}\.zarr", name) is not None

    def files(self, identity: str) -> dict[str, StoredFile]:
        return manifest.parse(identity, self._content(identity, manifest.NAME))

    def size(self, identity: str) -> int:
        """Bytes, or 0 if its manifest is damaged."""
        with suppress(manifest.DamagedProductError):
            return sum(file.size for file in self.files(identity).values())
        return 0

    def file(self, identity: str, key: str, expected: StoredFile) -> bytes:
        """One of `files`, verified."""
        content = self._content(identity, key)
        if content is None or hashlib.sha256(content).hexdigest() != expected.sha256:
            raise manifest.DamagedProductError(identity, f"{key} has {'changed' if content else 'gone'}")
        return content

    def open(self, identity: str) -> MemoryStore:
        """For Zarr, to read a part."""
        files = self.files(identity)
        return as_store(identity, files, lambda key: self.file(identity, key, files[key]))

    def attributes(self, identity: str) -> dict[str, Any]:
        group = self.file(identity, "zarr.json", self.files(identity)["zarr.json"])
        return dict(json.loads(group)["attributes"])

    def touch(self, identity: str) -> None:
        """Note that the product was wanted. A store that cannot be written still serves it."""
        with suppress(OSError):
            (self.root / ".used").mkdir(exist_ok=True)
            (self.root / ".used" / identity).touch()

    def last_used(self, identity: str) -> float:
        """Seconds since 1970, or 0 if it is not known."""
        with suppress(OSError):
            return (self.root / ".used" / identity).stat().st_mtime
        return 0

    def remove(self, identity: str) -> None:
        with lock(self.path(identity)):
            self._delete(identity)
            remove(self.root / ".used" / identity)

    def _scratch(self, identity: str) -> Path:
        """The caller holds the product's lock, so whatever is found there was left by a killed process."""
        scratch = self.root / f"{identity}.zarr.partial"
        remove(scratch)
        return scratch

    def _content(self, identity: str, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return (self.path(identity) / key).read_bytes()
        return None

    def _publish(self, identity: str, scratch: Path) -> None:
        scratch.replace(self.path(identity))

    def _delete(self, identity: str) -> None:
        with suppress(FileNotFoundError):
            remove(self.path(identity).replace(self._scratch(identity)))


class RequestIndex:
    """Which product last answered each request. Tables of one family share a folder."""

    def __init__(self, root: Path, products: ProductStore) -> None:
        self._root, self._products = root, products

    def _path(self, request: Request) -> Path:
        folder = self._root / request.family() if isinstance(request, TableRequest) else self._root
        return folder / f"{request.key()}.json"

    def add(self, request: Request, identity: str) -> None:
        record = {"request": request.model_dump(mode="json", exclude={"refresh"}), "product": identity}
        write_record(self._path(request), record)

    def forget(self, schemes: tuple[str, ...]) -> None:
        """Have requests for these kinds of source resolved again. Their products stay."""
        for path in list(self._root.rglob("*.json")):
            if (record := read_record(path)) and record["request"]["source"].startswith(schemes):
                path.unlink(missing_ok=True)

    def find(self, request: Request) -> str | None:
        """The id of the request's own product, or else of the newest table that covers it."""
        own = self._path(request)
        record = read_record(own)
        if record and record["product"] in self._products:
            return str(record["product"])
        if isinstance(request, TableRequest):
            for path in sorted(own.parent.glob("*.json"), key=lambda path: -path.stat().st_mtime_ns):
                record = read_record(path)
                held = record and record["product"] in self._products
                if record and held and request.is_served_by(record["request"]):
                    return str(record["product"])
        return None
