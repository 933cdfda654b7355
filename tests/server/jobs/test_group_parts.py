"""The parts of a server that need no running one: access, the rate limit, the ledger, upkeep and passes."""

import os
import sqlite3
import subprocess
import sys
from types import SimpleNamespace

import anyio
import numpy as np
import pytest
from starlette.exceptions import HTTPException
from typer.testing import CliRunner

from emberline import connect
from emberline.cli import app
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.requests import CiaRequest
from emberline_core.settings import Settings
from emberline_server.api import serving
from emberline_server.api.access import Access, Guard
from emberline_server.api.tokens import Tokens
from emberline_server.compute import passes
from emberline_server.jobs import worker
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits
from emberline_server.store.products import ProductStore
from emberline_server.store.upkeep import Upkeep
from support.servers import bucket

GRID = Grid((4345, 4372), "cm-1", 4500)


def invoke(home, *arguments):
    return CliRunner().invoke(app, arguments, env={"EMBERLINE_HOME": str(home)}, catch_exceptions=False)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "machine.example"])
def test_serving_beyond_loopback_needs_tokens_or_a_flag(home, host, monkeypatch):
    monkeypatch.setattr(serving, "_bound", lambda *address: pytest.fail("it went on to bind"))
    with pytest.raises(EmberlineError, match=r"emberline token create.*--access open"):
        invoke(home, "serve", "--host", host)
    tokens = Tokens(home)
    assert not Access.for_host(host, "open", tokens).needs_token()
    assert Access.for_host(host, "tokens", tokens).needs_token()
    tokens.create("ada")
    access = Access.for_host(host, "auto", tokens)
    (home / "tokens.json").unlink()
    assert access.needs_token()


def test_the_rate_limit_counts_each_token_and_names_itself(home):
    tokens, passed = Tokens(home), []

    async def application(scope, receive, send):
        passed.append(scope["state"]["caller"].name)

    guard = Guard(application, Access("auto", tokens), Limits(requests_per_minute=2))

    def ask(token):
        headers = [(b"authorization", f"Bearer {token}".encode())]
        anyio.run(
            guard, {"type": "http", "method": "GET", "path": "/v1/jobs", "headers": headers}, None, None
        )

    ada, grace = tokens.create("ada"), tokens.create("grace")
    for token in (ada, ada, grace):
        ask(token)
    with pytest.raises(HTTPException, match=r"429.*2 \(EMBERLINE_MAX_REQUESTS_PER_MINUTE\)") as refusal:
        ask(ada)
    assert 1 <= int(refusal.value.headers["Retry-After"]) <= 60
    assert passed == ["ada", "ada", "grace"]


def test_an_ended_job_stays_as_it_ended_and_a_newer_ledger_is_refused_untouched(tmp_path):
    path, request = tmp_path / "jobs.sqlite", CiaRequest(source="builtin:H2-H2", grid=GRID)
    ledger = Ledger(path)
    job = ledger.add(request, "ada", is_large=False)
    assert (ledger.active(request), ledger.active(request.model_copy(update={"refresh": True}))) == (
        job,
        None,
    )
    ledger.update(job.id, state="cancelled")
    ledger.update(job.id, state="done")
    ledger.close()
    ledger = Ledger(path)
    assert (ledger.get(job.id).state, ledger.active(request)) == ("cancelled", None)
    ledger.close()

    newer = sqlite3.connect(path)
    newer.execute("PRAGMA user_version = 99")
    newer.close()
    before = path.read_bytes()
    with pytest.raises(EmberlineError, match="has format 99"):
        Ledger(path)
    assert path.read_bytes() == before


@pytest.fixture
def held(service, home):
    """The ids of three products, from the least recently used on."""
    for points in (4500, 4501, 4502):
        service.cia("builtin:H2-H2", Grid(GRID.range, "cm-1", points))
    identities = [record["id"] for record in service.records]
    for age, identity in enumerate(identities):
        os.utime(home / "products" / ".used" / identity, (1e9 + age, 1e9 + age))
    return identities


def test_trim_removes_what_went_unused_longest(service, home, held):
    service.cia("builtin:H2-H2", GRID)
    upkeep = Upkeep(Settings.load(home=home))
    total = sum(entry.size for entry in upkeep.entries())
    assert "Removed 1 products" in invoke(home, "store", "trim", f"{total - 1}B").stdout
    assert [line.split()[0] for line in invoke(home, "store").stdout.splitlines()[:2]] == [held[0], held[2]]
    assert [entry.identity for entry in upkeep.trim(0, spare_recent=True)] == [held[2]]
    with pytest.raises(EmberlineError, match="has no unit"):
        invoke(home, "store", "trim", "200")


def test_trim_spares_a_product_while_it_is_being_published(service, home, monkeypatch):
    publish, removed = ProductStore._publish, []

    def publish_and_trim(*arguments):
        publish(*arguments)
        Upkeep(Settings.load(home=home)).trim(0, spare_recent=True)

    monkeypatch.setattr(ProductStore, "_publish", publish_and_trim)
    monkeypatch.setattr(ProductStore, "remove", removed.append)
    service.cia("builtin:H2-H2", GRID)
    assert removed == []


def test_a_bucket_that_the_environment_describes_keeps_and_gives_up_a_product(tmp_path, home, monkeypatch):
    with bucket(tmp_path) as variables:
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        assert connect(home=home).cia("builtin:H2-H2", GRID).pair == ("H2", "H2")
        upkeep = Upkeep(Settings.load(home=home))
        assert (list(upkeep.damaged()), len(upkeep.trim(0)), upkeep.entries()) == ([], 1, [])


def test_verify_finds_one_changed_bit_and_removal_mends_it(service, home, held):
    expected = service.cia("builtin:H2-H2", GRID).coefficient(1000.0)
    assert invoke(home, "store", "verify").exit_code == 0
    chunk = home / "products" / f"{held[0]}.zarr" / "log_coefficient/c/0/0"
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(EmberlineError, match="damaged"):
        service.cia("builtin:H2-H2", GRID)
    result = invoke(home, "store", "verify")
    assert (result.exit_code, f"{held[0]} is damaged: log_coefficient/c/0/0" in result.stdout) == (1, True)
    assert "Removed 1." in invoke(home, "store", "verify", "--remove").stdout
    np.testing.assert_array_equal(service.cia("builtin:H2-H2", GRID).coefficient(1000.0), expected)


def test_remove_takes_all_of_its_ids_or_none(home, held):
    with pytest.raises(EmberlineError, match="0 products have an id"):
        invoke(home, "store", "remove", held[0], "..")
    assert invoke(home, "store", "remove", held[0][:10]).stdout == f"Removed {held[0]}.\n"
    assert [entry.identity for entry in Upkeep(Settings.load(home=home)).entries()] == held[:0:-1]


@pytest.mark.parametrize(("memory", "size"), [(10**11, 8), (2 * 10**8, 3), (1, 1)])
def test_passes_shrink_to_the_devices_memory_and_cover_every_pair_once(monkeypatch, memory, size):
    monkeypatch.setattr(passes, "device_memory", lambda: memory)
    found = list(passes.passes(20, 100_000))
    assert {len(padded) for _, padded in found} == {size}
    assert [pair for rows, padded in found for pair in padded[: rows.stop - rows.start]] == list(range(20))


def test_a_worker_stops_for_another_version_another_disk_or_a_cancellation(monkeypatch, tmp_path):
    task, done = SimpleNamespace(state="executing"), []
    state = SimpleNamespace(tasks={"key": task})
    own = SimpleNamespace(name="w", state=state, get_current_task=lambda: "key")
    monkeypatch.setattr(worker, "get_worker", lambda: own)

    def compute(tile):
        for rows, _ in passes.passes(200, 10):
            done.append(rows)
            task.state = "cancelled"

    with pytest.raises(EmberlineError, match=r"and the server Emberline 0\.0\."):
        worker.Work(compute, tmp_path, versions="Emberline 0.0").run(None)
    with pytest.raises(EmberlineError, match="does not see the server's EMBERLINE_HOME"):
        worker.Work(compute, tmp_path).run(None)
    (tmp_path / "lines").mkdir()
    with pytest.raises(EmberlineError, match="no longer wanted"):
        worker.Work(compute, tmp_path).run(None)
    assert len(done) == 1


def test_a_worker_leaves_the_gpus_memory_free_and_imports_no_client():
    script = """
import os, sys
os.environ.pop("XLA_PYTHON_CLIENT_PREALLOCATE", None)
from emberline_server import engine
from emberline_server.jobs import worker
from jax._src import xla_bridge
print(xla_bridge.backends_are_initialized(), worker.describe()["memory"] > 0)
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], "emberline" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == [
        *("False", "True", "false", "False")
    ]
