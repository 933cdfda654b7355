"""The opacity library on disk: condensed lines, tiles, and the records of which lists they came from.

Condensed lines and tiles are named by all that their numbers depend on, so they never change, and any
process may write one. A file that is found damaged is removed, and is then made again.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from emberline_core.packing import is_whole
from emberline_core.tiles import GoneError
from emberline_server.store.damage import DamageError
from emberline_server.store.disk import read_record, remove, replacing, size_of, write_record

CONDENSED, TILES, PIECES = "library/condensed", "library/tiles", "tiles"


class DamagedLibraryError(GoneError, DamageError):
    kind = "library"

    @classmethod
    def at(cls, where: object) -> Self:
        return cls(
            f"{where} was damaged, and is removed. Ask again, and it will be made again. "
            "`emberline store verify --remove` finds any others."
        )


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

    def sizes(self, folder: str) -> dict[str, int]:
        return {path.name: size_of(path) for path in (self.root / folder).glob("[!.]*")}

    def folders(self) -> dict[str, tuple[int, float]]:
        """Each one's bytes, and its last use in seconds since 1970."""
        found = {}
        for folder in self.root.glob("[!.]*"):
            with suppress(FileNotFoundError):
                found[folder.name] = size_of(folder), folder.stat().st_mtime
        return found

    def write(self, name: str, content: bytes) -> None:
        with replacing(self.root / name) as file:
            file.write(content)

    def read(self, name: str) -> bytes:
        path = self.root / name
        try:
            if is_whole(content := path.read_bytes()):
                return content
        except FileNotFoundError:
            raise GoneError(f"{path} was removed. Ask again, and it will be made again.") from None
        for each in self.damaged(path.parent):  # a crash seldom spoils just one
            each.unlink(missing_ok=True)
        raise DamagedLibraryError.at(path)

    def remove(self, name: str) -> None:
        """A file or a folder."""
        with suppress(FileNotFoundError):
            remove(self.root / name)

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
    """`pieces` are the finished parts of unfinished cross-sections. Records always stay in the home."""

    def __init__(self, home: Path, shelf: Callable[[str], Shelf] | None = None) -> None:
        self.condensed, self.tiles, self.pieces = (
            shelf(folder) if shelf else Shelf(home / folder) for folder in (CONDENSED, TILES, PIECES)
        )
        self.home, self.holdings = home, home / "library/holdings"
        self._lists = home / "library/lists"

    def remove_blocks(self, names: set[str]) -> None:
        """Of tiles. The records of the windows that have any of them go first."""
        for path in self.holdings.glob("*/*.json") if names else ():
            if (record := read_record(path)) and names.intersection(record["tiles"]["blocks"]):
                path.unlink(missing_ok=True)
        for name in names:
            self.tiles.remove(name)

    def record(self, key: str, name: str, record: dict[str, Any]) -> None:
        write_record(self._lists / key / f"{name}.json", record)

    def records(self, key: str = "*") -> dict[Path, dict[str, Any]]:
        """Those of one key, or of all."""
        found = {path: read_record(path) for path in sorted(self._lists.glob(f"{key}/*.json"))}
        return {path: record for path, record in found.items() if record}
