"""Products fetched from a server: their files under their hashes, and which request each answers."""

import hashlib
import json
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from emberline_core.errors import EmberlineError, NewerFormatError
from emberline_core.packing import is_whole
from emberline_core.protocol import StoredFile
from emberline_core.requests import Request, TableRequest

CACHE_VERSION = 1


class Entry(BaseModel):
    """`server` is the address and the generation that it came from; None if the answer was provisional."""

    format_version: int = CACHE_VERSION
    server: str | None
    product: str
    request: dict[str, Any]
    files: dict[str, StoredFile]


class Cache:
    """Any number of processes may share it, and any part of it may be deleted at any time."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def entries(self, request: Request) -> list[Entry]:
        """The request's own entry, and then those of tables that cover it."""
        own = self._entry_path(request)
        found = [self._entry(own)]
        if isinstance(request, TableRequest):
            others = filter(None, map(self._entry, sorted(set(own.parent.glob("*.json")) - {own})))
            found += [each for each in others if request.is_served_by(each.request)]
        return list(filter(None, found))

    def remember(self, request: Request, entry: Entry) -> None:
        self._write(self._entry_path(request), entry.model_dump_json().encode())

    def content(self, file: StoredFile) -> bytes | None:
        """The file, if it is held and sound."""
        with suppress(OSError):
            if is_sound(content := (self._root / "files" / file.sha256).read_bytes(), file):
                return content
        return None

    def keep(self, file: StoredFile, content: bytes) -> None:
        self._write(self._root / "files" / file.sha256, content)

    def tile(self, name: str) -> bytes | None:
        """Likewise."""
        with suppress(OSError):
            if is_whole(content := (self._root / "tiles" / name).read_bytes()):
                return content
        return None

    def keep_tile(self, name: str, content: bytes) -> None:
        self._write(self._root / "tiles" / name, content)

    def _entry_path(self, request: Request) -> Path:
        family = request.family() if isinstance(request, TableRequest) else ""
        return self._root / "requests" / family / f"{request.key()}.json"

    def _entry(self, path: Path) -> Entry | None:
        try:
            record = json.loads(path.read_bytes())
            NewerFormatError.check(path, record["format_version"], CACHE_VERSION)
            return Entry.model_validate(record)
        except NewerFormatError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def _write(self, path: Path, content: bytes) -> None:
        scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(content)
            scratch.replace(path)
        except OSError as error:
            raise EmberlineError(
                f"The cache in {self._root} cannot be written ({error.strerror}). Make room or grant access, "
                "or point EMBERLINE_HOME elsewhere."
            ) from error
        finally:
            with suppress(OSError):
                scratch.unlink()


def is_sound(content: bytes, file: StoredFile) -> bool:
    return hashlib.sha256(content).hexdigest() == file.sha256
