"""Accept jobs, and keep the running processes in line with the ledger.

The ledger is the truth. A job that it calls running and that has no process is queued again, which covers a
restart, a crash and a ledger that could not be written. Small and large jobs have slots of their own.
"""

import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

from emberline_core.protocol import Job
from emberline_core.requests import Request
from emberline_server.engine import Engine
from emberline_server.jobs.cluster import Scheduler
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits, values
from emberline_server.jobs.process import JobProcess

_SMALL_VALUES = 1_000_000
_TICK = 0.05  # seconds
_RETRY_WAITS = (1, 2, 5, 10, 30, 60)  # seconds
_MAX_CRASHES = 3

log = logging.getLogger(__name__)


@dataclass
class _Running:
    process: JobProcess
    is_large: bool
    deadline: float


class Dispatcher:
    """`tidy` is called after each job that made a product."""

    def __init__(
        self, engine: Engine, ledger: Ledger, limits: Limits, scheduler: Scheduler, tidy: Callable[[], Any]
    ) -> None:
        self._engine, self._ledger, self._limits = engine, ledger, limits
        self._scheduler, self._tidy = scheduler, tidy
        self._running: dict[str, _Running] = {}
        self._not_before: dict[str, float] = {}
        self._retries, self._crashes = Counter[str](), Counter[str]()
        self._submitting, self._stopping = threading.Lock(), threading.Event()
        self._is_untidy = threading.Event()
        self._thread = threading.Thread(target=self._dispatch, name="dispatcher", daemon=True)

    def __enter__(self) -> "Dispatcher":
        self._thread.start()
        threading.Thread(target=self._keep_tidy, name="tidier", daemon=True).start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._is_untidy.set()
        self._thread.join()
        for each in self._running.values():
            each.process.stop()

    def submit(self, request: Request, owner: str | None) -> Job:
        """The job that answers the request: one under way, one that is done, or a new one."""
        self._limits.check(request)
        with self._submitting:
            # In this order, because a product is held before its job is marked done.
            if job := self._ledger.active(request):
                return job
            product = self._engine.held(request)
            if product and (job := self._ledger.done(request, product)):
                return job
            if not product and (waiting := self._ledger.count("queued")) >= self._limits.queued_jobs:
                remedy = "Try again later, or cancel some with `emberline jobs cancel`."
                raise self._limits.refusal("queued_jobs", f"{waiting:,} jobs are waiting", remedy, 429)
            return self._ledger.add(request, owner, is_large=values(request) > _SMALL_VALUES, product=product)

    def _dispatch(self) -> None:
        while not self._stopping.is_set():
            try:
                for identity in list(self._running):
                    self._follow(identity)
                for identity in set(self._ledger.running()) - self._running.keys():
                    self._ledger.update(identity, state="queued")
                self._start_waiting()
            except Exception as error:
                log.error("Jobs are held up: %s", error, exc_info=not isinstance(error, sqlite3.Error))
                self._stopping.wait(1)
            wait([each.process.reports for each in self._running.values()], _TICK)

    def _start_waiting(self) -> None:
        self._not_before = {job: when for job, when in self._not_before.items() if when > time.monotonic()}
        for is_large in (False, True):
            free = self._limits.running_jobs - sum(
                each.is_large == is_large for each in self._running.values()
            )
            waiting = self._ledger.waiting(is_large, free + len(self._not_before))
            for identity in [each for each in waiting if each not in self._not_before][:free]:
                self._ledger.update(identity, state="running", stage="Starting")
                if (job := self._ledger.get(identity)) and job.state == "running":
                    process = JobProcess(self._engine.settings, self._scheduler, job.request, is_large)
                    deadline = time.monotonic() + 3600 * self._limits.job_hours
                    self._running[identity] = _Running(process, is_large, deadline)
                    about = {"owner": job.owner, "kind": job.request["kind"], "source": job.request["source"]}
                    log.info("Job started", extra={"job": identity, **about})

    def _follow(self, identity: str) -> None:
        running, job = self._running[identity], self._ledger.get(identity)
        report = running.process.latest()
        if job is None or job.is_over:
            report = {"state": "cancelled"}
        elif report.get("state", "running") == "running" and time.monotonic() > running.deadline:
            limit = self._limits.name("job_hours")
            error = f"The job ran past the server's limit in hours, {limit}. Submit it again to go on."
            report = {"state": "failed", "error": error}
        if "state" in report:
            self._running.pop(identity).process.stop()
            self._end(identity, report)
        elif report:
            self._ledger.update(identity, **report)

    def _end(self, identity: str, report: dict[str, Any]) -> None:
        if report["state"] == "crashed":
            self._crashes[identity] += 1
            report = {"state": "queued", "stage": "Its process died; it will go on"}
            if self._crashes[identity] >= _MAX_CRASHES:
                error = (
                    f"The job's process died {_MAX_CRASHES} times, most likely for lack of memory. "
                    "Split the request, or give the server more memory."
                )
                report = {"state": "failed", "error": error}
        level = logging.WARNING if report["state"] == "failed" else logging.INFO
        log.log(level, "Job stopped", extra={"job": identity, "outcome": report})
        if report["state"] == "queued":
            pause = _RETRY_WAITS[min(self._retries[identity], len(_RETRY_WAITS) - 1)]
            self._not_before[identity] = time.monotonic() + pause
            self._retries[identity] += 1
        else:
            del self._retries[identity], self._crashes[identity]
        self._ledger.update(identity, **report)
        if report["state"] == "done":
            self._ledger.forget_oldest()
            self._is_untidy.set()

    def _keep_tidy(self) -> None:
        """In a thread of its own, since on S3 it takes a round trip for each product."""
        while self._is_untidy.wait() and not self._stopping.is_set():
            self._is_untidy.clear()
            try:
                self._tidy()
            except Exception as error:
                log.error("The store could not be trimmed: %s", error)
