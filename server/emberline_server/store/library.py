"""The opacity library on disk: condensed lines, tiles, and the records of which lists they came from.

Condensed lines and tiles are named by all that their numbers depend on, so they never change, and any
process may write one. A file that is found damaged is removed, and is then made again.
"""

import os
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from emberline_core.packing import is_whole
from emberline_core.tiles import GoneError
from emberline_server.store.disk import read_record, write_record


class Shelf:
    """A folder of packed files, each of which appears whole or not at all."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def __contains__(self, name: str) -> bool:
        return (self.root / name).is_file()

    def names(self, folder: str) -> set[str]:
        with suppress(FileNotFoundError):
            return {path.name for path in (self.root / folder).iterdir()}
        return set()

    def write(self, name: str, content: bytes) -> None:
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            scratch.write_bytes(content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)

    def read(self, name: str) -> bytes:
        path = self.root / name
        with suppress(FileNotFoundError):
            if is_whole(content := path.read_bytes()):
                return content
            for each in self.damaged(path.parent):  # a crash seldom spoils just one
                each.unlink()
        raise GoneError(
            f"{path} was damaged or removed. Ask again, and it will be made again. "
            "`emberline store verify --remove` finds any others."
        )

    def touch(self, folder: str) -> None:
        """Note that a folder was wanted. A store that cannot be written still serves it."""
        with suppress(OSError):
            os.utime(self.root / folder)

    def damaged(self, folder: Path | None = None) -> Iterator[Path]:
        for path in sorted((folder or self.root).rglob("[!.]*")):
            with suppress(FileNotFoundError):
                if path.is_file() and not is_whole(path.read_bytes()):
                    yield path


class Library:
    def __init__(self, home: Path) -> None:
        self.condensed, self.tiles = Shelf(home / "library/condensed"), Shelf(home / "library/tiles")
        self.home, self._lists = home, home / "library/lists"

    def record(self, key: str, name: str, record: dict[str, Any]) -> None:
        write_record(self._lists / key / f"{name}.json", record)

    def records(self, key: str = "*") -> dict[Path, dict[str, Any]]:
        """Those of one key, or of all."""
        found = {path: read_record(path) for path in sorted(self._lists.glob(f"{key}/*.json"))}
        return {path: record for path, record in found.items() if record}
