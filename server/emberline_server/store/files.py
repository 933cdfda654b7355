"""Input files, kept under their hashes, and the bundles that users made of them."""

import hashlib
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.requests import Bundle
from emberline_server.store.damage import DamageError
from emberline_server.store.disk import lock, now, read_record, staged, write_record

LINK_ABOVE = 64 << 20  # bytes; a user's larger files are read where they lie


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class HeldFile:
    """An input file. `url` is where it was downloaded from, and `date` when it came."""

    name: str
    path: Path
    sha256: str
    date: str
    url: str | None = None

    def verify(self) -> None:
        """A copy in the store that no longer has the hash it is named by is discarded."""
        is_copy = self.path.parts[-2:] == ("files", self.sha256) and not self.path.is_symlink()
        if is_copy and sha256(self.path) != self.sha256:
            self.path.unlink(missing_ok=True)
            raise DamagedFileError(
                self, "was damaged in the store", "Try again; repeat any import of it first."
            )

    def provenance(self) -> dict[str, Any]:
        return {"name": self.name, "sha256": self.sha256, "url": self.url, "date": self.date}


class DamagedFileError(DamageError):
    """A file's content is not what its format demands."""

    kind = "input"

    def __init__(self, file: HeldFile, problem: str, remedy: str = "Fetch or copy it again.") -> None:
        super().__init__(f"{file.name} {problem}. {remedy}")
        self.file, self.problem, self.remedy = file, problem, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.file, self.problem, self.remedy)


class FileStore:
    def __init__(self, home: Path) -> None:
        self._files, self._uploads = home / "files", home / "uploads"

    def path(self, checksum: str) -> Path:
        return self._files / checksum

    def has(self, checksum: str) -> bool:
        """Whether the content is held. A link counts only while its target is untouched."""
        path = self.path(checksum)
        if not path.is_file():
            return False
        return not path.is_symlink() or read_record(path.with_suffix(".json")) == _signature(path)

    def move_in(self, source: Path, checksum: str | None = None) -> str:
        """Take over a file on the store's own disk, and return its hash."""
        checksum = checksum or sha256(source)
        with lock(self.path(checksum)):
            source.replace(self.path(checksum))
        return checksum

    def copy_in(self, source: Path, checksum: str, *, link: bool = False, among: int = 1) -> None:
        """Hold a file whose hash the caller knows. With `link`, not by copy if `among` such are large."""
        path = self.path(checksum)
        with lock(path):
            if self.has(checksum) and (link or (not path.is_symlink() and sha256(path) == checksum)):
                return
            with staged(path) as scratch:
                if link and source.stat().st_size * among > LINK_ABOVE:
                    with suppress(OSError):  # Windows and some network disks allow no links
                        scratch.symlink_to(source.resolve())
                if scratch.is_symlink():
                    write_record(path.with_suffix(".json"), _signature(source))
                elif sha256(Path(shutil.copyfile(source, scratch))) != checksum:
                    raise EmberlineError(f"{source} changed while it was read. Try again when it is whole.")

    def add_bundle(
        self, bundle: Bundle, paths: Mapping[str, Path], *, link: bool = False, by: str | None = None
    ) -> str:
        """Hold a bundle and return its source name. `paths` may leave out the files already held."""
        for name, checksum in bundle.files.items():
            if name in paths:
                among = len(paths) if name.endswith(".bin") else 1  # a DACE table is many small files
                self.copy_in(paths[name], checksum, link=link, among=among)
            elif not self.has(checksum):
                raise EmberlineError(f"The bundle names {name}, which was not sent. Upload that file first.")
        record = self._uploads / f"{bundle.source().removeprefix('upload:')}.json"
        if read_record(record) is None:
            write_record(record, {"files": bundle.files, "date": now(), "by": by})
        return bundle.source()

    def bundle_names(self) -> list[str]:
        return sorted(path.stem for path in self._uploads.glob("*.json"))

    def content(self, source: str) -> Any:
        """What a source's name stands for: for an upload its files, whatever its label, and else the name."""
        name = source.removeprefix("upload:")
        record = read_record(self._uploads / f"{name}.json") if name in self.bundle_names() else None
        if record is None or name == source:
            return source
        return record["files"] if len(record["files"]) > 1 else list(record["files"].values())

    def bundle(self, name: str) -> list[HeldFile]:
        names = self.bundle_names()
        record = read_record(self._uploads / f"{name}.json") if name in names else None
        if record is None:
            hint = f"{suggestion(name, names)} " if names else ""
            raise EmberlineError(
                f"No upload is called {name!r}. {hint}`emberline import PATH` makes one and prints its name. "
                "Over HTTP, post the bundle again once its files are up."
            )
        for file, checksum in record["files"].items():
            if not self.has(checksum):
                raise EmberlineError(
                    f"{file} of upload:{name} has been moved, changed or deleted. Give its path as the "
                    "source, or run `emberline import` on it."
                )
        return [
            HeldFile(file, self.path(sum_), sum_, record["date"]) for file, sum_ in record["files"].items()
        ]


def _signature(path: Path) -> dict[str, Any]:
    status = path.stat()
    return {"size": status.st_size, "modified": status.st_mtime_ns, "changed": status.st_ctime_ns}
