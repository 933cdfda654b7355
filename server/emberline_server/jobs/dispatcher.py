"""Accept and cancel jobs, and keep the running processes in line with the ledger.

The ledger is the truth. A job that it calls running and that has no process is queued again, which covers a
restart, a crash and a ledger that could not be written. Small and large jobs have slots of their own. A job's
progress and its place in the queue are kept only in memory.
"""

import logging
import sqlite3
import statistics
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice, repeat
from multiprocessing.connection import wait
from typing import Any

from emberline_core.protocol import Job
from emberline_core.requests import Request
from emberline_server.engine import Engine
from emberline_server.jobs import queue
from emberline_server.jobs.callers import Caller
from emberline_server.jobs.cluster import Scheduler
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits, stored_bytes, values
from emberline_server.jobs.process import JobProcess
from emberline_server.jobs.quotas import Quotas
from emberline_server.store import damage

_SMALL_VALUES = 1_000_000
_TICK = 0.05  # seconds
_FORECAST_EVERY = 0.5
_RETRY_WAITS = (1, 2, 5, 10, 30, 60)  # seconds
_MAX_CRASHES = 3

log = logging.getLogger(__name__)


@dataclass
class _Running:
    process: JobProcess
    owner: queue.Owner  # in whose turn it started
    began: float
    shown: dict[str, Any] = field(default_factory=dict)  # its latest report
    stage_began: tuple[float, float] = (0, 0)  # the time and the progress of the stage's first report

    def note(self, stage: str, progress: float) -> None:
        if stage != self.shown.get("stage") or progress < self.shown["progress"]:
            self.stage_began = time.monotonic(), progress
        seconds, made = time.monotonic() - self.stage_began[0], progress - self.stage_began[1]
        left = round((1 - progress) * seconds / made, 1) if made > 0 else None
        self.shown = {"stage": stage, "progress": progress, "seconds_left": left}


@dataclass
class _Slots:
    """Those of the large jobs, or of the small ones."""

    running: dict[str, _Running] = field(default_factory=dict)
    last_start: dict[queue.Owner, int] = field(default_factory=dict)
    durations: deque[float] = field(default_factory=lambda: deque(maxlen=20))  # of the latest that were done


class Dispatcher:
    """`tidy` is called after each job that made a product."""

    def __init__(
        self,
        engine: Engine,
        ledger: Ledger,
        limits: Limits,
        quotas: Quotas,
        scheduler: Scheduler,
        tidy: Callable[[], Any],
    ) -> None:
        self._engine, self._ledger, self._limits, self._quotas = engine, ledger, limits, quotas
        self._scheduler, self._tidy = scheduler, tidy
        self._slots = {False: _Slots(), True: _Slots()}
        self._places: dict[str, dict[str, Any]] = {}
        self._not_before: dict[str, float] = {}
        self._retries, self._crashes = Counter[str](), Counter[str]()
        # Looking for a product can be slow, so that holds up only requests with a like key.
        self._looking = [threading.Lock() for _ in range(64)]
        self._deciding, self._stopping = threading.RLock(), threading.Event()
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
        for slots in self._slots.values():
            for each in slots.running.values():
                each.process.stop()

    def submit(self, request: Request, caller: Caller) -> Job:
        """The job that answers the request: one under way, one that is done, or a new one."""
        self._limits.check(request)
        with self._looking[hash(request.key()) % len(self._looking)]:
            # In this order, because a product is held before its job is marked done.
            with self._deciding:
                if caller.has("member") and (job := self._ledger.active(request)):
                    return self._join(job, caller)
            product = self._engine.held(request)
            with self._deciding:
                if product and (job := self._ledger.done(request, product)):
                    return self._join(job, caller)
                size = 0 if product else self._admit(request, caller)
                is_large = values(request) > _SMALL_VALUES
                job = self._ledger.add(request, caller.name, is_large=is_large, size=size, product=product)
                self._forecast()
                return job

    def cancel(self, identity: str, caller: Caller) -> None:
        """An operator stops a job. A member stops waiting, and the job stops if nobody else waits."""
        with self._deciding:
            job = self._ledger.get(identity)
            assert job is not None
            if caller.name not in (*job.waiting, *job.withdrawn):
                caller.require("operator", "Cancelling a job that one did not ask for")
            if job.is_over:
                return
            changes: dict[str, Any] = {}
            if caller.name in job.waiting:
                changes["waiting"] = [name for name in job.waiting if name != caller.name]
                changes["withdrawn"] = [*job.withdrawn, caller.name]
            if caller.has("operator") or changes.get("waiting") == []:
                changes |= {"state": "cancelled", "stage": "", "cancelled_by": caller.name}
                changes["progress"] = self.view(job).progress
            self._ledger.update(identity, **changes)
            self._forecast()
        log.info(
            "Job cancelled" if "state" in changes else "Wait cancelled",
            extra={"job": identity, "by": caller.name},
        )

    def view(self, job: Job) -> Job:
        """With its progress, or its place in the queue. It never waits."""
        if job.state == "queued":
            return job.model_copy(update=self._places.get(job.id))
        for slots in self._slots.values() if job.state == "running" else ():
            if running := slots.running.get(job.id):
                return job.model_copy(update=running.shown)
        return job

    def _admit(self, request: Request, caller: Caller) -> int:
        """Refuse new work that the caller may not add. Returns about the bytes that it will store."""
        caller.require(
            "member", "No held product serves this request, and new work", "Ask a member to make it."
        )
        queued = [entry.job for entry in self._ledger.entries() if entry.job.state == "queued"]
        if (own := sum(caller.name in queue.waiters(job) for job in queued)) >= self._limits.queued_jobs:
            remedy = "Try again later, or cancel some with `emberline jobs cancel`."
            raise self._limits.refusal("queued_jobs", f"{own:,} of your jobs are waiting", remedy, 429)
        self._quotas.check(caller, size := stored_bytes(request), "this request")
        return size

    def _join(self, job: Job, caller: Caller) -> Job:
        if caller.name and caller.has("member") and caller.name not in job.waiting:
            withdrawn = [name for name in job.withdrawn if name != caller.name]
            self._ledger.update(job.id, waiting=[*job.waiting, caller.name], withdrawn=withdrawn)
            self._forecast()
        return self._ledger.get(job.id) or job

    def _order(self, is_large: bool) -> Iterator[tuple[Job, queue.Owner]]:
        slots, now = self._slots[is_large], time.monotonic()
        queued = [
            job
            for job, _, its_size, _ in self._ledger.entries()
            if its_size == is_large and job.state == "queued" and self._not_before.get(job.id, 0) <= now
        ]
        owners = [each.owner for each in slots.running.copy().values()]
        return queue.fair_order(queued, owners, self._limits.running_jobs, slots.last_start.copy())

    def _forecast(self) -> None:
        """Queued jobs are taken to last as long as the latest did, or else as the running ones will."""
        places = {}
        with self._deciding:
            for is_large, slots in self._slots.items():
                running = [
                    (time.monotonic() - each.began, each.shown.get("seconds_left"))
                    for each in slots.running.copy().values()
                ]
                waits: Iterator[float | None] = repeat(None)
                if known := slots.durations.copy() or [
                    ran + left for ran, left in running if left is not None
                ]:
                    usual = statistics.median(known)
                    remaining = [max(usual - ran, 0) if left is None else left for ran, left in running]
                    waits = (
                        round(each, 1) for each in queue.waits(remaining, self._limits.running_jobs, usual)
                    )
                for place, (job, _) in enumerate(self._order(is_large), 1):
                    places[job.id] = {"place": place, "seconds_left": next(waits)}
            self._places = places

    def _dispatch(self) -> None:
        next_forecast = 0.0
        while not self._stopping.is_set():
            try:
                for slots in self._slots.values():
                    for identity in list(slots.running):
                        self._follow(slots, identity)
                for job, _, is_large, _ in self._ledger.entries():
                    if job.state == "running" and job.id not in self._slots[is_large].running:
                        self._ledger.update(job.id, state="queued", stage="")
                for is_large in self._slots:
                    self._start_waiting(is_large)
                if time.monotonic() > next_forecast:
                    next_forecast = time.monotonic() + _FORECAST_EVERY
                    self._forecast()
            except Exception as error:
                log.error("Jobs are held up: %s", error, exc_info=not isinstance(error, sqlite3.Error))
                self._stopping.wait(1)
            wait(
                [each.process.reports for slots in self._slots.values() for each in slots.running.values()],
                _TICK,
            )

    def _start_waiting(self, is_large: bool) -> None:
        slots = self._slots[is_large]
        if not (free := self._limits.running_jobs - len(slots.running)):
            return
        self._not_before = {job: when for job, when in self._not_before.items() if when > time.monotonic()}
        for job, owner in islice(self._order(is_large), free):
            self._ledger.update(job.id, state="running", stage="Starting")
            if (started := self._ledger.get(job.id)) and started.state == "running":
                process = JobProcess(self._engine.settings, self._scheduler, job.request, is_large)
                slots.running[job.id] = _Running(process, owner, time.monotonic())
                slots.last_start[owner] = max(slots.last_start.values(), default=0) + 1
                about = {"owner": owner, "kind": job.request["kind"], "source": job.request.get("source")}
                log.info("Job started", extra={"job": job.id, **about})

    def _follow(self, slots: _Slots, identity: str) -> None:
        running, job = slots.running[identity], self._ledger.get(identity)
        report, seconds = running.process.latest(), time.monotonic() - running.began
        if job is None or job.is_over:
            report = {"state": "cancelled"}
        elif "state" not in report and seconds > 3600 * self._limits.job_hours:
            limit = self._limits.name("job_hours")
            error = f"The job ran past the server's limit in hours, {limit}. Submit it again to go on."
            report = {"state": "failed", "error": error}
        if "state" in report:
            running.process.stop()
            if report["state"] == "done":
                slots.durations.append(seconds)
            try:
                self._quotas.charge(job.waiting[0] if job and job.waiting else None, report.pop("made", {}))
                reached = {key: running.shown[key] for key in ("stage", "progress") if running.shown}
                self._end(identity, reached | report)
            finally:
                del slots.running[identity]
        elif report:
            running.note(**report)

    def _end(self, identity: str, report: dict[str, Any]) -> None:
        if found := report.pop("damage", None):
            damage.note(*found)
        if report["state"] == "crashed":
            self._crashes[identity] += 1
            report |= {"state": "queued", "stage": "Its process died; it will go on"}
            if self._crashes[identity] >= _MAX_CRASHES:
                error = (
                    f"The job's process died {_MAX_CRASHES} times, most likely for lack of memory. "
                    "Split the request, or give the server more memory."
                )
                report |= {"state": "failed", "stage": "", "error": error}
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
