"""Writes that appear whole or not at all, and locks between processes."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

from filelock import FileLock

from emberline_core.errors import EmberlineError, NewerFormatError

RECORD_VERSION = 1


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def lock(path: Path) -> FileLock:
    """The lock that guards `path`. The system releases it when its holder dies."""
    folder = path.parent / ".locks"
    folder.mkdir(parents=True, exist_ok=True)
    return FileLock(folder / path.name)


@contextmanager
def disk_errors(home: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EmberlineError(
            f"The store in {home} cannot be used: {error}. Make room or grant access, or point "
            "EMBERLINE_HOME elsewhere. Finished work is kept."
        ) from error


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A scratch path that becomes `path` if the block succeeds.

    The caller holds `lock(path)`, so whatever is found at the scratch path was left by a killed process.
    """
    scratch = path.with_name(f"{path.name}.partial")
    remove(scratch)
    try:
        yield scratch
        scratch.replace(path)
    finally:
        remove(scratch)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` in one step if the block succeeds. It needs no lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with scratch.open("wb") as file:
            yield file
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def size_of(path: Path) -> int:
    """Bytes, of a file or of all in a folder. What a link points to does not count."""
    total = 0
    for each in path.rglob("*") if path.is_dir() else [path]:
        with suppress(FileNotFoundError):
            total += 0 if each.is_dir() else each.lstat().st_size
    return total


def write_record(path: Path, record: dict[str, Any], version: int = RECORD_VERSION) -> None:
    with replacing(path) as file:
        file.write(json.dumps({**record, "format_version": version}).encode())
        file.flush()
        os.fsync(file.fileno())


def read_record(path: Path, newest: int = RECORD_VERSION) -> dict[str, Any] | None:
    """A record, or None if it is absent or damaged: every record can be made again."""
    try:
        record: dict[str, Any] = json.loads(path.read_bytes())
        version = int(record.pop("format_version"))
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None
    NewerFormatError.check(path, version, newest)
    return record
