"""Upstream files by name: the held copy if there is one, or else one download, however many processes ask."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import httpx
from filelock import Timeout

from emberline_core.errors import EmberlineError
from emberline_core.http import http_client
from emberline_core.progress import Progress, size_in_words
from emberline_core.settings import Settings
from emberline_server.download import checks
from emberline_server.download.transfer import ATTEMPTS, Transfer, TransferError, require_space
from emberline_server.store.disk import lock, now, read_record, write_record
from emberline_server.store.files import FileStore, HeldFile, sha256

CONNECTIONS_PER_SITE = 3
_LEAVE_ALONE = 1800  # seconds


def public(url: str) -> str:
    """An address without any user name and password in it."""
    return str(httpx.URL(url).copy_with(userinfo=b""))


@dataclass(frozen=True)
class Remote:
    """A file on a site. Its name is unique among all sites, and is what `emberline import` goes by."""

    name: str
    url: str
    setting: str  # the variable that holds the site's root
    size: int | None = None
    log_in: Callable[[httpx.Client], None] | None = None
    advice: Callable[[TransferError], str] = lambda error: ""  # what a fault means on this site


class DownloadError(EmberlineError):
    def __init__(self, message: str, reason: str = "", status: int | None = None) -> None:
        super().__init__(message)
        self.reason, self.status = reason, status


def _failure(remote: Remote, reason: str, advice: str, status: int | None = None) -> DownloadError:
    return DownloadError(
        f"Could not fetch {public(remote.url)}: {reason}. {advice} Or fetch it by hand, save it as "
        f"{remote.name} and run `emberline import {remote.name}`.",
        reason,
        status,
    )


class Downloader:
    """The downloads of one request.

    `provisional` turns true when an answer may not last, so that the request is resolved again next time.
    """

    def __init__(
        self, settings: Settings, files: FileStore, progress: Progress, refresh: bool = False
    ) -> None:
        self.settings, self._files, self._progress = settings, files, progress
        self._root = settings.home / "downloads"
        self.refresh = refresh and not settings.offline
        self.provisional = False
        self._asked: set[str] = set()
        self._logged_in = False

    @cached_property
    def client(self) -> httpx.Client:
        headers = {"User-Agent": "emberline", "Accept-Encoding": "identity"}
        return http_client(headers=headers, follow_redirects=True, timeout=self.settings.download_timeout)

    def close(self) -> None:
        if "client" in self.__dict__:
            self.client.close()

    def _record_path(self, name: str) -> Path:
        return self._root / f"{name}.json"

    def held(self, name: str) -> HeldFile | None:
        record = read_record(self._record_path(name))
        if not record or not record.get("sha256") or not self._files.has(record["sha256"]):
            return None
        return HeldFile(
            name, self._files.path(record["sha256"]), record["sha256"], record["date"], record["url"]
        )

    def held_names(self, prefix: str = "") -> list[str]:
        names = sorted(path.name.removesuffix(".json") for path in self._root.glob("*.json"))
        return [name for name in names if name.startswith(prefix) and self.held(name)]

    def _settled(self, name: str) -> bool:
        """Whether what is on record for a name stands, without asking the site."""
        return not self.refresh or name in self._asked

    def fetch(self, remote: Remote, attempts: int = ATTEMPTS) -> HeldFile:
        if self._settled(remote.name) and (file := self.held(remote.name)):
            return file
        if self.settings.offline:
            raise _failure(
                remote,
                "it is not held, and EMBERLINE_OFFLINE is set",
                "Unset that where the service runs, or give a local path as the source.",
            )
        with lock(self._record_path(remote.name)):
            if not (self._settled(remote.name) and self.held(remote.name)):
                try:
                    self._download(remote, attempts)
                except TransferError as error:
                    usual = "Try again later, or check" if error.transient else "Check"
                    advice = remote.advice(error) or f"{usual} the source's name and {remote.setting}."
                    raise _failure(remote, error.reason, advice, error.status) from None
                self._asked.add(remote.name)
            file = self.held(remote.name)
        assert file is not None
        return file

    def fetch_all(self, remotes: Sequence[Remote]) -> list[HeldFile]:
        """Several files. Their total size is told, and checked against the disk, before the first starts."""
        lacking = [] if self.settings.offline else [each for each in remotes if not self.held(each.name)]
        if len(lacking) > 1 and (total := sum(self.size(each) or 0 for each in lacking)):
            self._progress(f"To download: {len(lacking)} files, {size_in_words(total)}", 0, None)
            self._root.mkdir(parents=True, exist_ok=True)
            require_space(self._root, total, f"Downloading {len(lacking)} files")
        return [self.fetch(remote) for remote in remotes]

    def fetch_optional(self, remote: Remote) -> HeldFile | None:
        """A file that may not exist. That the site has none is remembered until a refresh."""
        record = read_record(self._record_path(remote.name))
        if record and record.get("absent_from") == public(remote.url) and self._settled(remote.name):
            return None
        if self.settings.offline and not self.held(remote.name):
            self.provisional |= not (record and "absent_from" in record)
            return None
        try:
            return self.fetch(remote)
        except DownloadError as error:
            if error.status not in (404, 410):
                advice = "To go on without it, on the files that are held, set EMBERLINE_OFFLINE=1."
                raise DownloadError(f"{error} {advice}", error.reason, error.status) from None
        self._asked.add(remote.name)
        if (file := self.held(remote.name)) is None:
            write_record(self._record_path(remote.name), {"absent_from": public(remote.url), "date": now()})
        return file

    def fetch_catalogue(self, remote: Remote) -> HeldFile | None:
        """A file that the work can go on without. Its absence is never taken for good.

        The site is asked each time, but for a while after it has kept a request waiting.
        """
        note, started = self._root / f"{remote.name}.silent", time.time()
        if self.refresh or not note.exists() or started - note.stat().st_mtime > _LEAVE_ALONE:
            try:
                return self.fetch(remote, attempts=2)
            except DownloadError:
                if time.time() - started > self.settings.download_timeout:
                    note.touch()
        return self.held(remote.name)

    def take_in(self, path: Path) -> str:
        """Hold a file that was fetched by hand, and return its hash."""
        if fault := checks.fault(path, path.name):
            raise EmberlineError(f"{path} cannot be imported: {fault}. Fetch it again.")
        self._files.copy_in(path, checksum := sha256(path))
        return checksum

    def record(self, name: str) -> dict[str, Any] | None:
        """Of the file that a name stands for, even if the file has been dropped."""
        record = read_record(self._record_path(name))
        return record if record and record.get("sha256") else None

    def set_record(self, name: str, record: dict[str, Any] | None) -> None:
        """With none, the site is asked when the file is next needed."""
        with lock(path := self._record_path(name)):
            if record:
                write_record(path, record)
            else:
                path.unlink(missing_ok=True)

    def forget(self, file: HeldFile) -> bool:
        """Drop a download or import that proved damaged, so that it is fetched again. True if it was one."""
        if self.held(file.name) != file:
            return False
        self._record_path(file.name).unlink(missing_ok=True)
        file.path.unlink(missing_ok=True)
        return True

    def _authorised(self, remote: Remote) -> httpx.Client:
        if remote.log_in and not self._logged_in:
            remote.log_in(self.client)
            self._logged_in = True
        return self.client

    def size(self, remote: Remote) -> int | None:
        """A file's size, by HEAD if it is not known. Any fault is left for the download itself to report."""
        if remote.size or self.settings.offline:
            return remote.size
        with suppress(httpx.HTTPError, httpx.InvalidURL, TransferError, ValueError):
            response = self._authorised(remote).head(remote.url)
            return int(response.headers.get("content-length", "")) if response.is_success else None
        return None

    def _download(self, remote: Remote, attempts: int) -> None:
        path = self._record_path(remote.name)
        before: dict[str, Any] = (read_record(path) if self.held(remote.name) else None) or {}
        with self._connection(remote):
            partial = self._root / f"{remote.name}.partial"
            transfer = Transfer(self._authorised(remote), remote.url, remote.name, partial, self._progress)
            validators = transfer.run(self.settings.download_retry_wait, attempts, before.get("validators"))
        if validators is not None:
            checksum = self._files.move_in(partial)
            record = {"sha256": checksum, "url": public(remote.url), "date": now(), "validators": validators}
            write_record(path, record)
        transfer.discard()

    @contextmanager
    def _connection(self, remote: Remote) -> Iterator[None]:
        """One of the few connections to a site that all processes on this store share."""
        slots = [lock(self._root / f"{remote.setting}-{n}") for n in range(CONNECTIONS_PER_SITE)]
        while True:
            for slot in slots:
                try:
                    slot.acquire(blocking=False)
                except Timeout:
                    continue
                try:
                    yield
                finally:
                    slot.release()
                return
            time.sleep(0.1)
