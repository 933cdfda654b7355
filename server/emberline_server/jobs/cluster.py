"""The dask cluster: start a local one or watch another, and run workers."""

import asyncio
import logging
import os
import signal
import socket
import sys
import threading
import types
from contextlib import AsyncExitStack
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

import dask
import distributed
from distributed import Client, Nanny, Security
from distributed.comm import get_address_host, get_local_address_for, parse_address

from emberline_core.errors import EmberlineError
from emberline_core.machine import cores
from emberline_core.protocol import Worker
from emberline_server.jobs import worker

LOOPBACK = "127.0.0.1"

_SURVEY_EVERY = 1.0  # seconds
_FIRST_SURVEY_WITHIN = 120.0
_NO_PAGES: dict[str, Any] = {"distributed.scheduler.http.routes": [], "distributed.worker.http.routes": []}

log = logging.getLogger(__name__)


class ClusterLostError(Exception):
    """The job cannot go on for now, through no fault of its own."""


@dataclass(frozen=True)
class Scheduler:
    address: str
    security: Security | None = None  # None: dask's own configuration


def default_workers() -> int:
    """One for a GPU, or else one a core, up to four."""
    return 1 if find_spec("jax_plugins") else min(cores(), 4)


def check_address(address: str) -> str:
    try:
        get_address_host(address)
    except (ValueError, ImportError):
        raise EmberlineError(
            f"{address!r} is no scheduler's address. Give one like tcp://HOST:8786."
        ) from None
    return "://".join(parse_address(address))


def prepare_process() -> None:
    """Settings for a process whose children are workers and jobs."""
    dask.config.set(_NO_PAGES)
    # multiprocessing runs the main script again in each child. That is the client's, and none needs it.
    sys.modules["__main__"] = types.ModuleType("__main__")


def _nanny(scheduler: Scheduler, host: str, name: str) -> Nanny:
    """A worker process that is started again if it dies."""
    return Nanny(
        scheduler.address,
        security=scheduler.security,
        host=host,
        name=name,
        nthreads=worker.THREADS,
        resources=worker.LARGE,
        memory_limit=0,  # dask would pause for good a worker whose memory it cannot spill
        dashboard=False,
        silence_logs=logging.WARNING,
        preload=["emberline_server.jobs.logs"],
    )


class Cluster:
    """Keeps `workers` up to date, in a thread of its own. With no address it also runs the cluster."""

    scheduler: Scheduler

    def __init__(self, address: str | None, local_workers: int) -> None:
        self.workers: list[Worker] = []
        self._address, self._local_workers = address, local_workers
        self._ready, self._stopping = threading.Event(), threading.Event()
        self._error: Exception | None = None
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), name="cluster", daemon=True)

    def __enter__(self) -> "Cluster":
        self._thread.start()
        self._ready.wait(_FIRST_SURVEY_WITHIN)
        if self._error:
            raise EmberlineError(f"The local workers did not start: {self._error!r}") from self._error
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._thread.join(10)

    async def _run(self) -> None:
        try:
            async with AsyncExitStack() as stack:
                if self._address:
                    self.scheduler = Scheduler(self._address)
                else:
                    await self._start_local(stack)
                while not self._stopping.is_set():
                    try:
                        await self._watch()
                    except Exception as error:  # dask has many ways to say that a connection is lost
                        log.warning("The scheduler does not answer: %r", error)
                    self.workers = []
                    self._ready.set()
                    await asyncio.to_thread(self._stopping.wait, _SURVEY_EVERY)
        except Exception as error:
            log.exception("The cluster stopped")
            self._error = error
            self._ready.set()

    async def _start_local(self, stack: AsyncExitStack) -> None:
        # Whoever can talk to a scheduler can run code, so other users of this machine are kept out by TLS.
        security = Security.temporary()
        local = distributed.Scheduler(
            host=LOOPBACK,
            port=0,
            protocol="tls",
            security=security,
            dashboard=False,
            dashboard_address=f"{LOOPBACK}:0",
        )
        self.scheduler = Scheduler((await stack.enter_async_context(local)).address, security)
        nannies = [_nanny(self.scheduler, LOOPBACK, f"local-{n}") for n in range(self._local_workers)]
        stack.push_async_callback(lambda: asyncio.gather(*(each.close(timeout=3) for each in nannies)))
        await asyncio.gather(*nannies)

    async def _watch(self) -> None:
        known: dict[str, Worker] = {}
        options = {"security": self.scheduler.security, "set_as_default": False, "timeout": 3}
        async with Client(self.scheduler.address, asynchronous=True, **options) as client:
            while client.status == "running" and not self._stopping.is_set():
                present = (await client.scheduler.identity(n_workers=-1))["workers"]
                self.workers = [known[address] for address in present if address in known]
                if new := [address for address in present if address not in known]:
                    for address, found in (
                        await client.run(worker.describe, workers=new, on_error="return")
                    ).items():
                        if isinstance(found, Exception):
                            found = {"device": f"unusable: {found!r:.200}", "memory": 0}
                        known[address] = Worker(name=str(present[address]["name"]), **found)
                known = {address: known[address] for address in present if address in known}
                self.workers = list(known.values())
                self._ready.set()
                await asyncio.to_thread(self._stopping.wait, _SURVEY_EVERY)


def run_workers(address: str, count: int, host: str | None) -> None:
    """Work for a scheduler until this process is told to stop."""
    scheduler = Scheduler(check_address(address))

    async def work(own: str, name: str) -> None:
        """A nanny closes for good when it loses its scheduler, so another takes its place."""
        has_joined = False
        while True:
            nanny = _nanny(scheduler, own, name)
            try:
                await nanny
                has_joined = True
                log.info("Joined the scheduler", extra={"scheduler": scheduler.address, "worker": name})
                await nanny.finished()
            except (OSError, RuntimeError) as error:
                if not has_joined:
                    raise
                log.warning("The scheduler does not answer: %r", error)
            finally:
                await nanny.close(timeout=3)
            await asyncio.sleep(_SURVEY_EVERY)

    async def work_all() -> None:
        own = host or str(urlsplit(get_local_address_for(scheduler.address)).hostname)
        if task := asyncio.current_task():
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        await asyncio.gather(*(work(own, f"{socket.gethostname()}-{os.getpid()}-{n}") for n in range(count)))

    prepare_process()
    try:
        asyncio.run(work_all())
    except (KeyboardInterrupt, asyncio.CancelledError):
        log.info("Stopped")
    except (OSError, RuntimeError) as error:
        raise EmberlineError(
            f"The scheduler at {scheduler.address} could not be joined ({error.__cause__ or error}). "
            "Start one with `dask scheduler`, or correct the address and --host."
        ) from error
