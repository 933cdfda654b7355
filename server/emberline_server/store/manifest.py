"""The list of a product's files with their hashes, by which it is served and verified."""

import json
from pathlib import Path

from pydantic import BaseModel

from emberline_core.errors import NewerFormatError
from emberline_core.protocol import StoredFile
from emberline_server.store.damage import DamageError
from emberline_server.store.disk import RECORD_VERSION
from emberline_server.store.files import sha256

NAME = "manifest.json"


class DamagedProductError(DamageError):
    kind = "product"

    def __init__(self, identity: str, problem: str) -> None:
        self.fault = f"The product {identity} is damaged: {problem}."
        super().__init__(f"{self.fault} Run `emberline store remove {identity}`, and it will be made again.")


class _Manifest(BaseModel):
    format_version: int
    files: dict[str, StoredFile]


def write(folder: Path) -> None:
    paths = sorted(path for path in folder.rglob("*") if path.is_file())
    files = {
        path.relative_to(folder).as_posix(): StoredFile(sha256=sha256(path), size=path.stat().st_size)
        for path in paths
    }
    (folder / NAME).write_text(_Manifest(format_version=RECORD_VERSION, files=files).model_dump_json())


def parse(identity: str, content: bytes | None) -> dict[str, StoredFile]:
    try:
        record = json.loads(content or b"")
        NewerFormatError.check(f"The product {identity}", record["format_version"], RECORD_VERSION)
        return _Manifest.model_validate(record).files
    except NewerFormatError:
        raise
    except (ValueError, KeyError, TypeError):
        raise DamagedProductError(identity, f"its {NAME} cannot be read") from None
