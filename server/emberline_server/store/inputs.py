"""What the store holds besides its results: uploads, downloads, loose files and ingested lines."""

import os
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from emberline_core.errors import EmberlineError
from emberline_core.protocol import Input
from emberline_core.settings import Settings
from emberline_server.store.damage import DamageError
from emberline_server.store.disk import disk_errors, lock, read_record, remove, size_of
from emberline_server.store.line_store import StoredLines
from emberline_server.store.location import open_bucket


class NoSuchInputError(EmberlineError):
    """A name begins none of the inputs' names, or several."""


def is_stand_in(download: dict[str, Any]) -> bool:
    return "sha256" in download and download["url"] is None


def _hashes(record: dict[str, Any]) -> Iterator[str]:
    """Of an upload's files, or of a download and of those that undoing it would bring back."""
    yield from record.get("files", {}).values()
    yield from filter(None, [record.get("sha256")])
    if former := record.get("replaces"):
        yield from _hashes(former)


class Inputs:
    """Safe beside a running server, though a job that is reading what is removed fails."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._home = settings, settings.home

    def listed(self) -> list[Input]:
        """In the order of their names."""
        records = self._records()
        found = [self._of_record(name, record) for name, record in records.items() if any(_hashes(record))]
        named = {checksum for record in records.values() for checksum in _hashes(record)}
        for path in (self._home / "files").glob("[0-9a-f]" * 64):
            if path.name not in named:
                found += self._of_path(f"file:{path.name}", path, "no upload or download names it")
        for path in (self._home / "lines").glob("*.zarr"):
            found += self._of_path(f"lines:{path.stem}", path, _subject(path))
        return sorted(found, key=lambda each: each.name)

    def find(self, beginning: str) -> Input:
        held = self.listed()
        matches = [each for each in held if each.name == beginning] or [
            each for each in held if beginning.partition(":")[2] and each.name.startswith(beginning)
        ]
        if len(matches) != 1:
            raise NoSuchInputError(
                f"{len(matches)} inputs have a name that begins with {beginning!r:.200}. `emberline inputs` "
                "shows the names."
            )
        return matches[0]

    def remove(self, name: str) -> int:
        """One of `listed`. Its files stay if something else names them. Returns the bytes freed."""
        kind, _, own = name.partition(":")
        with disk_errors(self._home):
            if kind in ("file", "lines"):
                return self.discard(self._home / (f"files/{own}" if kind == "file" else f"lines/{own}.zarr"))
            records = self._records()
            unnamed = {*_hashes(records.pop(name, {}))}
            unnamed -= {checksum for record in records.values() for checksum in _hashes(record)}
            remove(self._home / f"{kind}s" / f"{own}.json")
            return sum(self.discard(self._home / "files" / checksum) for checksum in unnamed)

    def discard(self, path: Path) -> int:
        """A file or a folder of lines, with its record and the bucket's copy. It is never seen in part."""
        if bucket := open_bucket(self._settings):
            bucket.delete(path.relative_to(self._home).as_posix())
        with lock(path):
            remove(scratch := path.with_name(f"{path.name}.partial"))
            freed = size_of(path)
            if os.path.lexists(path):
                remove(path.replace(scratch))
            remove(path.with_suffix(".json"))
        return freed

    def _records(self) -> dict[str, dict[str, Any]]:
        return {
            f"{kind}:{path.stem}": record
            for kind in ("download", "upload")
            for path in (self._home / f"{kind}s").glob("*.json")
            if (record := read_record(path))
        }

    def _of_record(self, name: str, record: dict[str, Any]) -> Input:
        former = (record.get("replaces") or {}).get("sha256")
        if "files" in record:
            checksums, note = {*record["files"].values()}, ", ".join(record["files"])
        else:
            checksums, note = {record["sha256"]}, record["url"] or "stands in for the site's file"
        return Input(
            name=name,
            size=sum(size_of(self._home / "files" / each) for each in checksums),
            date=record["date"],
            owner=record.get("by"),
            note=f"{note:.300}",
            sha256=record.get("sha256"),
            is_stand_in=is_stand_in(record),
            replaces=former,
        )

    def _of_path(self, name: str, path: Path, note: str) -> list[Input]:
        with suppress(FileNotFoundError):
            date = datetime.fromtimestamp(int(path.lstat().st_mtime), UTC)
            return [Input(name=name, size=size_of(path), date=date, note=note)]
        return []


def _subject(path: Path) -> str:
    try:
        lines = StoredLines(path)
    except DamageError:
        return "damaged"
    file = (read_record(path.with_suffix(".json")) or {}).get("file")
    extent = ", {:.6g}-{:.6g} cm-1".format(*lines.bounds) * bool(lines.length)
    return f"{lines.length:,} lines{f' of {file}' * bool(file)}{extent}"
