"""Products and the library in an S3 bucket."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

from obstore.exceptions import BaseError
from obstore.store import S3Store

from emberline_core.errors import EmberlineError
from emberline_core.packing import is_whole
from emberline_core.product import Product, read_product
from emberline_core.tiles import GoneError
from emberline_server.store import manifest
from emberline_server.store.disk import replacing
from emberline_server.store.library import CONDENSED, DamagedLibraryError, Shelf
from emberline_server.store.products import ProductStore

_PARALLEL = 8
_RETRY_FOR = timedelta(minutes=4)  # longer than a request may take, so that a timeout is retried
_IN_PARTS_ABOVE = 16 << 20  # bytes


class BucketError(EmberlineError):
    """The bucket cannot be used at present."""


class Bucket:
    """Credentials, region and endpoint come from the AWS_ variables. Objects appear only whole."""

    def __init__(self, url: str) -> None:
        self.url = url.rstrip("/")
        with self._errors():
            # Any client_options would displace all of the environment's, such as AWS_ALLOW_HTTP.
            self._s3 = S3Store.from_url(
                self.url, retry_config={"max_retries": 6, "retry_timeout": _RETRY_FOR}
            )

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (BaseError, FileNotFoundError) as error:
            raise BucketError(
                f"The store at {self.url} cannot be used ({str(error).splitlines()[0]}). Check the bucket, "
                "EMBERLINE_STORE and the AWS_ variables."
            ) from error

    def __contains__(self, key: str) -> bool:
        with self._errors(), suppress(FileNotFoundError):
            return bool(self._s3.head(key))
        return False

    def get(self, key: str) -> bytes | None:
        with self._errors(), suppress(FileNotFoundError):
            return bytes(self._s3.get(key).bytes())
        return None

    def download(self, key: str, path: Path) -> bool:
        """False if there is no such object."""
        with self._errors(), suppress(FileNotFoundError):
            blocks = self._s3.get(key).stream()
            with replacing(path) as file:
                file.writelines(blocks)
            return True
        return False

    def put(self, key: str, content: bytes | Path) -> None:
        is_large = isinstance(content, Path) and content.stat().st_size > _IN_PARTS_ABOVE
        with self._errors():
            self._s3.put(key, content, use_multipart=is_large)

    def upload(self, paths: dict[str, Path]) -> None:
        with ThreadPoolExecutor(_PARALLEL) as pool:
            list(pool.map(self.put, paths, paths.values()))

    def listing(self, folder: str) -> dict[str, Any]:
        """The `size` and `last_modified` of all below a folder, by the rest of their keys."""
        with self._errors():
            return {each["path"].removeprefix(f"{folder}/"): each for each in self._s3.list(folder).collect()}

    def folders(self) -> Sequence[str]:
        with self._errors():
            return self._s3.list_with_delimiter()["common_prefixes"]

    def delete(self, name: str) -> None:
        """An object, or all below a folder."""
        keys = [f"{name}/{key}" for key in self.listing(name)] or [name]
        with self._errors():
            self._s3.delete(keys)


class BucketStore(ProductStore):
    """The manifest goes up last and is deleted first, so only whole products are seen.

    `root` keeps locks and scratch.
    """

    def __init__(self, bucket: Bucket, root: Path) -> None:
        super().__init__(root)
        self._bucket = bucket

    def __contains__(self, identity: str) -> bool:
        return f"{identity}.zarr/{manifest.NAME}" in self._bucket

    def identities(self) -> list[str]:
        return sorted(
            folder.removesuffix(".zarr") for folder in self._bucket.folders() if self.is_name(folder)
        )

    def read(self, identity: str) -> Product:
        return read_product(self.open(identity))

    def _content(self, identity: str, key: str) -> bytes | None:
        return self._bucket.get(f"{identity}.zarr/{key}")

    def _publish(self, identity: str, scratch: Path) -> None:
        keys = manifest.parse(identity, (scratch / manifest.NAME).read_bytes())
        for stage in (keys, [manifest.NAME]):
            self._bucket.upload({f"{identity}.zarr/{key}": scratch / key for key in stage})

    def _delete(self, identity: str) -> None:
        self._bucket.delete(f"{identity}.zarr/{manifest.NAME}")
        self._bucket.delete(f"{identity}.zarr")


class BucketShelf(Shelf):
    """What is written goes to the bucket, under the name that it would have in the home.

    What the home has serves too: the work of workers without the bucket, and copies of condensed lines, which
    are read many times.
    """

    def __init__(self, bucket: Bucket, home: Path, folder: str) -> None:
        super().__init__(home / folder)
        self._bucket, self._folder = bucket, folder

    def __contains__(self, name: str) -> bool:
        return super().__contains__(name) or f"{self._folder}/{name}" in self._bucket

    def names(self, folder: str) -> set[str]:
        return set(self.sizes(folder))

    def sizes(self, folder: str) -> dict[str, int]:
        listing = self._bucket.listing(f"{self._folder}/{folder}")
        return super().sizes(folder) | {name: each["size"] for name, each in listing.items()}

    def folders(self) -> dict[str, tuple[int, float]]:
        found, sizes = super().folders(), Counter[str]()
        used = {name: when for name, (_, when) in found.items()}
        for key, each in self._bucket.listing(self._folder).items():
            name = key.partition("/")[0]
            sizes[name] += each["size"]
            used[name] = max(used.get(name, 0), each["last_modified"].timestamp())
        return {name: (sizes[name] + found.get(name, (0,))[0], when) for name, when in used.items()}

    def write(self, name: str, content: bytes) -> None:
        self._bucket.put(f"{self._folder}/{name}", content)

    def read(self, name: str) -> bytes:
        key = f"{self._folder}/{name}"
        if super().__contains__(name):
            return super().read(name)
        if (content := self._bucket.get(key)) is None:
            raise GoneError(f"{self._bucket.url}/{key} was removed. Ask again, and it will be made again.")
        if not is_whole(content):
            self._bucket.delete(key)
            raise DamagedLibraryError.at(f"{self._bucket.url}/{key}")
        if self._folder == CONDENSED:
            super().write(name, content)
        return content

    def touch(self, folder: str) -> None:
        with suppress(OSError):
            (self.root / folder).mkdir(parents=True, exist_ok=True)
        super().touch(folder)

    def remove(self, name: str) -> None:
        self._bucket.delete(f"{self._folder}/{name}")
        super().remove(name)

    def damaged(self, folder: Path | None = None) -> Iterator[Path]:
        yield from super().damaged(folder)
        for name in () if folder else self._bucket.listing(self._folder):
            if (content := self._bucket.get(f"{self._folder}/{name}")) is not None and not is_whole(content):
                yield self.root / name
