"""One job in a process of its own: it downloads, ingests and assembles, and leaves the tiles to workers.

Every write of the engine survives a kill, so that is how a job is cancelled. A job that exhausts the memory
or the interpreter takes nothing else with it.
"""

import errno
import logging
import multiprocessing
import os
import signal
import threading
import time
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import jax
from pydantic import TypeAdapter, ValidationError

from emberline_core.errors import EmberlineError, describe
from emberline_core.progress import Progress
from emberline_core.requests import Request
from emberline_core.settings import Settings
from emberline_server.compute.tiling import WorkMap
from emberline_server.engine import Engine
from emberline_server.jobs import logs
from emberline_server.jobs.cluster import ClusterLostError, Scheduler
from emberline_server.jobs.parcel import map_parcels
from emberline_server.jobs.tiles import map_tiles
from emberline_server.store.bucket import BucketError
from emberline_server.store.damage import DamageError
from emberline_server.store.location import open_bucket

_REPORT_EVERY = 0.2  # seconds
_REQUEST: TypeAdapter[Request] = TypeAdapter(Request)

# A fork server has the imports done, so a job starts in milliseconds, and has none of the API's threads.
_FORKS = "forkserver" in multiprocessing.get_all_start_methods()
_CONTEXT: Any = multiprocessing.get_context("forkserver" if _FORKS else "spawn")

log = logging.getLogger(__name__)


def warm_up() -> None:
    """Begin the imports that every job needs. It does not wait for them."""
    if _FORKS:
        from multiprocessing import forkserver

        forkserver.set_forkserver_preload([__name__])
        forkserver.ensure_running()


class JobProcess:
    """It reports the ledger's columns. Its last report has a `state`, what it `made`, and any `damage`."""

    def __init__(
        self, settings: Settings, scheduler: Scheduler, request: dict[str, Any], is_large: bool
    ) -> None:
        self.reports, sender = _CONTEXT.Pipe(duplex=False)
        with sender:
            self._process = _CONTEXT.Process(
                target=_main, args=(sender, settings, scheduler, request, is_large)
            )
            self._process.start()

    def latest(self) -> dict[str, Any]:
        """The newest report since the last call, or an empty one."""
        report: dict[str, Any] = {}
        try:
            while "state" not in report and self.reports.poll():
                report = self.reports.recv()
        except (EOFError, OSError):
            return {"state": "crashed"}
        return report

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self._process.close()
        self.reports.close()


def _main(
    reports: Connection, settings: Settings, scheduler: Scheduler, fields: dict[str, Any], is_large: bool
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the server decides what Ctrl-C ends
    threading.Thread(target=_die_with_the_server, daemon=True).start()
    if _FORKS:  # Blosc makes a lock, and only under this method does a killed process leave none behind
        multiprocessing.set_start_method("fork", force=True)
    logs.configure()
    jax.config.update("jax_platforms", "cpu")  # the GPU is the workers'
    work: WorkMap = partial(map_tiles, scheduler, settings.home, is_large)
    reports.send(run(settings, work, fields, _Reporter(reports)))


def run(settings: Settings, work: WorkMap, fields: dict[str, Any], progress: Progress) -> dict[str, Any]:
    """A job's last report."""
    made: dict[str, int] = {}
    try:
        request = _REQUEST.validate_python(fields)
        if bucket := open_bucket(settings):
            work = partial(map_parcels, work, bucket, settings.home)
        engine = Engine(settings, work)
        made = engine.made
        product = engine.run(request, progress)
        provisional = engine.held(request.model_copy(update={"refresh": False})) != product
        report = {"state": "done", "stage": "", "progress": 1, "product": product, "provisional": provisional}
    except Exception as error:
        report = _outcome(error)
        if isinstance(error, DamageError):
            report["damage"] = error.kind, str(error)
    return report | {"made": made}


def _outcome(error: Exception) -> dict[str, Any]:
    """A fault of the server's surroundings puts the job back in the queue. Any other ends it."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
            return {"state": "queued", "stage": "Waiting for room: the server's disk is full"}
        if isinstance(cause, ClusterLostError | BucketError):
            return {"state": "queued", "stage": f"Waiting: {cause}"}
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, ValidationError):
        message = describe(error)
    elif isinstance(error, EmberlineError):
        message = str(error)
    else:
        log.error("A job failed", exc_info=error)
        message = f"The server failed on this request ({error!r:.300}). Its log has the details."
    return {"state": "failed", "error": message.encode(errors="replace").decode()}


class _Reporter:
    def __init__(self, reports: Connection) -> None:
        self._reports, self._stage, self._sent = reports, "", 0.0

    def __call__(self, description: str, done: float, total: float | None) -> None:
        if description != self._stage or time.monotonic() > self._sent + _REPORT_EVERY:
            self._stage, self._sent = description, time.monotonic()
            self._reports.send({"stage": description, "progress": min(done / total, 1) if total else 0})


def _die_with_the_server() -> None:
    if server := multiprocessing.parent_process():
        server.join()
        os._exit(1)
