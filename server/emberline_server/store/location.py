"""Whether products and the library are kept in folders or in a bucket."""

from pathlib import Path
from typing import TYPE_CHECKING

from emberline_core.settings import Settings
from emberline_server.store.library import Library
from emberline_server.store.products import ProductStore

if TYPE_CHECKING:
    from emberline_server.store.bucket import Bucket


def open_bucket(settings: Settings) -> "Bucket | None":
    if not (settings.store and settings.store.startswith("s3://")):
        return None
    from emberline_server.store.bucket import Bucket

    return Bucket(settings.store)


def open_store(settings: Settings) -> tuple[ProductStore, Library]:
    """Where EMBERLINE_STORE says. A folder takes only the products."""
    if (bucket := open_bucket(settings)) is None:
        return ProductStore(Path(settings.store or settings.home / "products")), Library(settings.home)
    from emberline_server.store.bucket import BucketShelf, BucketStore

    library = Library(settings.home, lambda folder: BucketShelf(bucket, settings.home, folder))
    return BucketStore(bucket, settings.home / "staging"), library
