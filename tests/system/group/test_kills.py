"""Fifty kills at random points. Nothing acknowledged is lost, and nothing partial is ever visible."""

import hashlib
import random
import shutil
import sqlite3
import subprocess
import sys
import time
from collections import Counter
from contextlib import closing, suppress

import psutil
import pytest

from emberline_core.packing import is_whole
from emberline_server.jobs import ledger
from support.servers import GRID, Server, cluster, emberline, is_alive, long_cube, until

pytestmark = pytest.mark.validation

VICTIMS = ["server"] * 12 + ["worker"] * 10 + ["job"] * 8
MIGRATIONS = 50 - len(VICTIMS)
ROWS = 40_000

MIGRATING = """
import pathlib, sys, time
from emberline_server.jobs.ledger import Ledger
print(flush=True)
began = time.monotonic()
Ledger(pathlib.Path(sys.argv[1]))
print(time.monotonic() - began)
"""


def request(number):
    """Each has lines, bands and tiles of its own, so that a kill can fall in the making of any."""
    cutoff = 20 + number / 10
    if number % 2:
        return long_cube(2, cutoff=cutoff)
    grid = GRID | {"range": [4000 + 10 * number, 4030 + 10 * number], "points": 3000}
    levels = {"pressures": [0.01, 1], "temperature_ranges": [[700, 2000]] * 2}
    return {"kind": "table", "source": "builtin:CO", "grid": grid, "cutoff": cutoff, **levels}


def assert_all_that_is_visible_is_whole(server, checked):
    for product in server.http.get("/v1/products?limit=500").json()["products"]:
        if product["id"] not in checked:
            for key, file in server.http.get(f"/v1/products/{product['id']}").json()["files"].items():
                assert (
                    hashlib.sha256(server.http.get(f"{product['url']}/{key}").content).hexdigest()
                    == file["sha256"]
                )
            checked.add(product["id"])
    for pattern in ("library/tiles/*/[!.]*", "library/condensed/[!.]*", "tiles/*/[!.]*"):
        for path in set(server.home.glob(pattern)) - checked:
            with suppress(FileNotFoundError):
                assert is_whole(path.read_bytes()), path
                checked.add(path)


def test_the_server_a_worker_or_a_job_is_killed_at_random(tmp_path):
    chance, expected, checked, stages = random.Random(1), [], set(), Counter()
    victims = chance.sample(VICTIMS, len(VICTIMS))
    with cluster(tmp_path, 1) as (address, _, (worker,)):
        with Server(tmp_path / "calm", "--scheduler", address) as server:
            server.wait_for_workers(1)
            for number in range(len(victims)):
                began, job = time.monotonic(), server.finish(request(number))
                expected.append((time.monotonic() - began, job["product"], server.hashes(job)))

        with Server(tmp_path / "rough", "--scheduler", address) as server:
            jobs = []
            for number, (victim, (seconds, *result)) in enumerate(zip(victims, expected, strict=True)):
                server.wait_for_workers(1)
                jobs.append(server.submit(request(number)))
                server.follow(jobs[-1], lambda job: job["state"] != "queued")
                until(
                    lambda: (
                        server.job_processes()
                        or server.http.get(f"/v1/jobs/{jobs[-1]['id']}").json()["product"]
                    ),
                    "a start",
                )
                time.sleep(chance.uniform(0, seconds))
                latest = server.http.get(f"/v1/jobs/{jobs[-1]['id']}").json()
                stages[latest["stage"].partition(" ")[0] or latest["state"]] += 1
                if victim == "server":
                    family = server.family()
                    server.process.kill()
                    until(lambda family=family: not any(map(is_alive, family)), "its children to die", 60)
                    server.start()
                for each in {"worker": worker.workers, "job": server.job_processes}.get(victim, list)():
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
                assert_all_that_is_visible_is_whole(server, checked)
                job = server.follow(jobs[-1])
                assert [job["product"], server.hashes(job)] == result, (victim, job)
            print(stages)
            assert stages["done"] < len(victims) / 2
            assert_all_that_is_visible_is_whole(server, checked)
            listed = server.http.get("/v1/jobs?limit=500&state=done").json()["jobs"]
            assert [job["id"] for job in reversed(listed)] == [job["id"] for job in jobs]
    assert emberline("store", "verify", EMBERLINE_HOME=server.home).returncode == 0


def test_the_ledgers_migration_is_killed_at_random(tmp_path):
    chance, old, versions = random.Random(1), tmp_path / "old", Counter()
    old.mkdir()
    rows = [(f"{n:032x}", f"member{n % 7}", "done" if n % 1000 else "running") for n in range(ROWS)]
    with closing(sqlite3.connect(old / "jobs.sqlite")) as database:
        database.executescript(
            f"PRAGMA journal_mode = WAL; PRAGMA wal_autocheckpoint = 0; {ledger._MIGRATIONS[0]}"
        )
        database.execute("PRAGMA user_version = 1")
        database.executemany(
            "INSERT INTO jobs (id, key, request, is_large, owner, state, created, updated) "
            f"VALUES (?1, ?1, '{{\"a\": \"{'x' * 300}\"}}', 1, ?2, ?3, '2026-01-01', '2026-01-01')",
            rows,
        )
        database.commit()
        shutil.copytree(old, tmp_path / "left")  # by a killed server: every job is still in the log

    def migrate(wait):
        shutil.rmtree(tmp_path / "home", ignore_errors=True)
        path = shutil.copytree(tmp_path / "left", tmp_path / "home") / "jobs.sqlite"
        with subprocess.Popen([sys.executable, "-c", MIGRATING, path], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            with suppress(subprocess.TimeoutExpired):
                process.wait(wait)
            process.kill()
            return path, process.stdout.read()

    seconds = float(migrate(120)[1])
    for _ in range(MIGRATIONS):
        path, _ = migrate(chance.uniform(0, seconds))
        shutil.rmtree(tmp_path / "copy", ignore_errors=True)
        with closing(
            sqlite3.connect(shutil.copytree(path.parent, tmp_path / "copy") / path.name)
        ) as database:
            version = database.execute("PRAGMA user_version").fetchone()[0]
            columns = {row[1] for row in database.execute("PRAGMA table_info(jobs)")}
            assert len(columns & {"size", "waiting", "withdrawn", "cancelled_by"}) == {1: 0, 2: 4}[version]
        versions[version] += 1
        with closing(ledger.Ledger(path)) as opened:
            assert len(opened.entries()) == ROWS // 1000
        with closing(sqlite3.connect(path)) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            found = database.execute(
                "SELECT id, json_extract(waiting, '$[0]'), state FROM jobs ORDER BY number"
            )
            assert found.fetchall() == rows
    print(versions)
    assert versions[1] >= MIGRATIONS / 4
