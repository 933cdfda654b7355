"""The fair queue, cancelling, quotas, and the ledger's move from its first format."""

import hashlib
import random
import sqlite3
import time
from contextlib import closing
from itertools import islice
from types import SimpleNamespace

import pytest

from emberline_core.protocol import Job
from emberline_server.jobs import ledger, queue
from support.group import cia, group, tiles
from support.servers import until


def large(number):
    return cia(8000 + number)


@pytest.mark.parametrize("slots", [1, 4])
def test_after_twenty_large_jobs_of_one_member_that_of_another_takes_the_next_slot(home, slots):
    with group(home, running_jobs=slots) as server:
        many = [server.submit("ada", large(number)) for number in range(20)]
        for job in many[:slots]:
            server.process(job)
        one = server.submit("grace", large(20))
        assert (one["state"], one["place"]) == ("queued", 1)
        assert [server.job(job)["place"] for job in many] == [None] * slots + list(range(2, 22 - slots))
        server.finish(many[0], computing=False)
        server.process(one)
        assert [server.job(job)["state"] for job in many[slots:]] == ["queued"] * (20 - slots)


def test_a_job_that_a_second_member_asks_for_starts_in_that_members_turn(home):
    with group(home, running_jobs=1) as server:
        many = [server.submit("ada", large(number)) for number in range(5)]
        server.process(many[0])
        shared = server.submit("grace", large(4))
        assert (shared["id"], shared["place"], shared["waiting"]) == (many[4]["id"], 1, ["ada", "grace"])


@pytest.mark.parametrize("seed", range(5))
def test_the_forecast_order_is_that_of_choosing_slot_by_slot(seed):
    chance, slots = random.Random(seed), 1 + seed % 3
    jobs = [
        SimpleNamespace(id=n, waiting=chance.sample("abcd", chance.choice([1, 1, 1, 2]))) for n in range(40)
    ]
    queued, running, starts, order = list(jobs), ["a"] * slots, {"a": 1}, []
    forecast = [job.id for job, _ in queue.fair_order(jobs, running, slots, starts)]
    while queued:
        running = running[1:]
        turns = [(running.count(o), starts.get(o, 0), job.id, o) for job in queued for o in job.waiting]
        *_, chosen, owner = min(turns, key=lambda turn: turn[:3])
        queued.remove(jobs[chosen])
        running, starts = [*running, owner], starts | {owner: len(order) + 2}
        order.append(chosen)
    assert forecast == order


def test_the_time_left_follows_the_pace_of_the_stage(home, monkeypatch):
    assert list(islice(queue.waits([30, 10], 2, 100), 4)) == [10, 30, 110, 130]
    clock = [time.monotonic()]
    monkeypatch.setattr("emberline_server.jobs.dispatcher.time", SimpleNamespace(monotonic=lambda: clock[0]))
    with group(home, running_jobs=1) as server:
        first, second = (server.submit("ada", large(number)) for number in range(2))
        until(lambda: server.job(first)["state"] == "running", "the start")
        for progress in (0.1, 0.3):
            clock[0] += 60
            server.process(first).sender.send({"stage": "Computing", "progress": progress})
            until(lambda progress=progress: server.job(first)["progress"] == progress, "the report")
        assert server.job(first)["seconds_left"] == 210
        clock[0] += 1
        waiting = until(lambda: (job := server.job(second))["seconds_left"] and job, "the forecast")
        assert Job(**waiting).activity() == "Number 1 in the server's queue, to start in about 4 min"


def test_a_member_cancels_only_their_own_wait(home):
    with group(home) as server:

        def cancel(name, job, length=8):
            return server.call(name, "DELETE", f"/v1/jobs/{job['id'][:length]}")

        job = server.submit("ada", large(0))
        server.process(job)
        assert cancel("grace", job).status_code == 403
        server.submit("grace", large(0))
        for _ in range(2):  # it is safe to repeat
            left = cancel("ada", job).json()
            assert [left[key] for key in ("state", "waiting", "withdrawn")] == ["running", ["grace"], ["ada"]]
        stopped = cancel("grace", job).json()
        assert (stopped["state"], stopped["cancelled_by"], stopped["owner"]) == ("cancelled", "grace", "ada")
        until(lambda: not server.processes, "the process to stop")

        job, _ = (server.submit(name, large(1)) for name in ("ada", "grace"))
        assert cancel("otto", job, 32).json()["cancelled_by"] == "otto"

        ids = [server.submit("ada", large(number))["id"] for number in range(2, 19)]
        shared = next(each for each in ids if sum(other[0] == each[0] for other in ids) > 1)
        assert "Several jobs" in cancel("ada", {"id": shared}, 1).json()["error"]
        assert server.job({"id": shared})["state"] != "cancelled"


def test_one_member_cannot_fill_the_queue_for_the_others(home):
    with group(home, running_jobs=1, queued_jobs=2) as server:
        server.process(server.submit("ada", large(0)))
        statuses = [server.call("ada", "POST", "/v1/jobs", json=large(n)).status_code for n in (1, 2, 3)]
        assert statuses == [202, 202, 429]
        assert server.submit("grace", large(4))["place"] == 1


def test_a_quota_counts_uploads_products_and_pending_jobs_until_they_are_gone(home):
    with group(home, member_bytes=1_000_000) as server:

        def put(name, content, is_streamed=False):
            path = f"/v1/uploads/files/{hashlib.sha256(content).hexdigest()}"
            return server.call(name, "PUT", path, content=iter([content]) if is_streamed else content)

        def used(name):
            return server.ask(name, "GET", "/v1/account")["used_bytes"]

        assert [put(name, b"a" * 600_000).status_code for name in ("ada", "ada", "grace")] == [200] * 3
        assert (used("ada"), used("grace")) == (600_000, 0)
        for is_streamed in (False, True):
            refusal = put("ada", b"b" * 600_000, is_streamed)
            assert (refusal.status_code, "EMBERLINE_MAX_MEMBER_BYTES" in refusal.text) == (413, True)
        assert put("otto", b"c" * 2_000_000).status_code == 200

        job = server.submit("ada", cia(500))
        assert server.call("ada", "POST", "/v1/jobs", json=cia(501)).status_code == 413
        product = server.finish(job)["product"]
        assert used("ada") == 600_000 + server.ask("ada", "GET", f"/v1/products/{product}")["size"]
        assert (server.submit("grace", cia(500))["state"], used("grace")) == ("done", 0)

        server.ask("otto", "DELETE", f"/v1/inputs/file:{hashlib.sha256(b'a' * 600_000).hexdigest()[:9]}")
        assert put("ada", b"b" * 600_000).status_code == 200
        server.ask("otto", "DELETE", f"/v1/products/{product}")
        assert used("ada") == 600_000


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_tiles_count_for_whoever_had_them_computed(home):
    def on_disk():
        return sum(path.stat().st_size for path in home.glob("library/tiles/*/*"))

    with group(home) as server:
        expected = {}
        for name, hottest in [("ada", 1100), ("grace", 2500)]:
            before, job = on_disk(), server.finish(server.submit(name, tiles(hottest=hottest)))
            assert on_disk() > before
            expected[name] = on_disk() - before + server.engine.products.size(job["product"])
        assert {name: server.ask(name, "GET", "/v1/account")["used_bytes"] for name in expected} == expected


def test_a_ledger_with_a_write_ahead_log_is_taken_over_whole_and_needs_no_shared_memory(tmp_path):
    old, path = tmp_path / "old.sqlite", tmp_path / "jobs.sqlite"
    with closing(sqlite3.connect(old, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.executescript(f"{ledger._MIGRATIONS[0]} PRAGMA user_version = 1;")
        database.execute(
            "INSERT INTO jobs (id, key, request, is_large, owner, state, created, updated) "
            "VALUES ('1', 'k', '{}', 1, 'ada', 'running', '2026-01-01', '2026-01-01T00:00Z')"
        )
        for ending in ("", "-wal"):  # as a killed server leaves them: all is still in the log
            (tmp_path / f"jobs.sqlite{ending}").write_bytes((tmp_path / f"old.sqlite{ending}").read_bytes())
    (tmp_path / "jobs.sqlite-shm").symlink_to(tmp_path / "nowhere/shm")  # which cannot be opened
    with closing(ledger.Ledger(path)) as opened:
        assert [(each.job.id, each.job.waiting) for each in opened.entries()] == [("1", ["ada"])]
        opened.update("1", state="failed")
        assert not (tmp_path / "jobs.sqlite-wal").exists()
    with closing(sqlite3.connect(path)) as database:
        asked = ("PRAGMA journal_mode", "PRAGMA user_version", "SELECT state FROM jobs")
        assert [database.execute(each).fetchone()[0] for each in asked] == ["delete", 2, "failed"]
