"""Files fetched by hand that stand in for a site's own. Each keeps the record of the one that it replaced."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from emberline_core.protocol import Adoption, Restoration, StoredFile
from emberline_core.settings import Settings
from emberline_server.sources.base import open_workspace
from emberline_server.sources.directory import is_upstream_name
from emberline_server.store.disk import disk_errors, now, read_record, size_of, write_record
from emberline_server.store.inputs import NoSuchInputError, is_stand_in


class StandIns:
    """`forget` is given the names of files that change, so that what was made of them no longer answers."""

    def __init__(self, settings: Settings, forget: Callable[[Sequence[str]], None]) -> None:
        self._settings, self._forget = settings, forget
        self._mark = settings.home / "downloads/.changed"

    def mark(self) -> str:
        """Another after each change, which tells clients not to trust their caches."""
        with disk_errors(self._settings.home):
            return str((read_record(self._mark) or {}).get("mark", ""))

    @contextmanager
    def changing(self, names: Sequence[str]) -> Iterator[None]:
        """It forgets before, in case this process is killed, and after, in case another was at work."""

        def forget() -> None:
            if names:
                write_record(self._mark, {"mark": f"-{uuid.uuid4().hex[:8]}"})
                self._forget(names)

        forget()
        yield
        forget()

    def adopt(self, paths: Sequence[Path], by: str | None = None) -> Adoption:
        """Those of the files whose names a site has. If one is damaged, none stands in."""
        with open_workspace(self._settings) as workspace:
            downloader = workspace.downloader
            hashes = {path.name: downloader.take_in(path) for path in paths if is_upstream_name(path.name)}
            records = {name: downloader.record(name) for name in hashes}
            changed = {
                name: each for name, each in records.items() if not each or each["sha256"] != hashes[name]
            }
            with self.changing(list(changed)):
                for name, former in changed.items():
                    record = {
                        "sha256": hashes[name],
                        "url": None,
                        "date": now(),
                        "by": by,
                        "replaces": former,
                    }
                    downloader.set_record(name, record)
        replaced = {
            name: StoredFile(sha256=former["sha256"], size=size_of(workspace.files.path(former["sha256"])))
            for name, former in changed.items()
            if former
        }
        return Adoption(adopted=list(hashes), missing=[], replaced=replaced)

    def undo(self, name: str) -> Restoration:
        with open_workspace(self._settings) as workspace:
            record = workspace.downloader.record(name) if is_upstream_name(name) else None
            if not record or not is_stand_in(record):
                raise NoSuchInputError(
                    f"No file stands in for {name!r:.200}. `emberline inputs list --kind download` "
                    "shows those that do."
                )
            with self.changing([name]):
                workspace.downloader.set_record(name, record.get("replaces"))
            restored = workspace.downloader.held(name)
        return Restoration(name=name, sha256=restored.sha256 if restored else None)
