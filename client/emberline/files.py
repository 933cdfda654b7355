"""Users' paths, and output that appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emberline_core.csv_text import write_columns
from emberline_core.errors import EmberlineError


def user_path(given: str | Path) -> Path:
    """With any leading ~ expanded. Spreadsheets name files like ~$a.csv, so an unknown user's stays."""
    if "\0" in str(given):
        raise EmberlineError(f"The path {given!r} has a null character. Put a Windows path in single quotes.")
    return Path(os.path.expanduser(given))  # noqa: PTH111


def check_writable(path: Path, *, is_folder: bool = False, flag: str = "--out") -> None:
    """Fail before the work, not after it. Nothing is created."""
    if path.exists() and path.is_dir() != is_folder:
        kind = "folder" if path.is_dir() else "file"
        raise EmberlineError(f"The output {path} is an existing {kind}. Choose another {flag}.")
    nearest = next(each for each in [*[path] * is_folder, *path.absolute().parents] if each.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise EmberlineError(f"Cannot write in {nearest}: {error.strerror}. Choose another {flag}.") from None


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files move into `folder`, oldest first, if the block succeeds."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as scratch:
            yield Path(scratch)
            for entry in sorted(os.scandir(scratch), key=lambda entry: entry.stat().st_mtime_ns):
                Path(entry.path).replace(folder / entry.name)
    except OSError as error:
        raise EmberlineError(
            f"Cannot write in {folder}: {error.strerror}. Free it, or choose another --out."
        ) from None


def write_csv(path: Path, columns: Mapping[str, Sequence[Any] | Any], comment: str = "") -> None:
    with (
        staging(path.parent) as scratch,
        (scratch / path.name).open("w", newline="", encoding="utf-8") as file,
    ):
        write_columns(file, columns, comment)
