"""Whether products are kept in a folder or in a bucket."""

from pathlib import Path

from emberline_core.settings import Settings
from emberline_server.store.products import ProductStore


def open_products(settings: Settings) -> ProductStore:
    """The store that EMBERLINE_STORE names."""
    if settings.store and settings.store.startswith("s3://"):
        from emberline_server.store.bucket import BucketStore

        return BucketStore(settings.store, settings.home / "staging")
    return ProductStore(Path(settings.store or settings.home / "products"))
