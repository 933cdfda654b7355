"""The client against a real server, and against one that is down or misbehaves."""

import json
import shutil
import threading
from collections import Counter
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import emberline as el
from support.comparing import assert_same_lines
from support.servers import LOOPBACK, cube, free_port, long_cube
from support.synthetic import as_bytes, cia_file, packed, par_records

GRID = el.Grid((4345, 4372), "cm-1", 4500)


@contextmanager
def relay(server, meddle=lambda path, status, headers, body: (status, headers, body)):
    """A proxy that counts its calls, and lets `meddle` change each reply, or drop it by returning None."""
    calls = Counter()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            calls[self.command, self.path] += 1
            sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            headers = {name: value for name, value in self.headers.items() if name != "Host"}
            real = server.http.request(self.command, self.path, content=sent, headers=headers)
            if reply := meddle(self.path, real.status_code, dict(real.headers), real.content):
                self.send_response(reply[0])
                for name, value in (reply[1] | {"content-length": len(reply[2])}).items():
                    self.send_header(name, value)
                self.end_headers()
                self.wfile.write(reply[2])

        do_GET = do_POST = do_PUT = answer

        def log_message(self, *details):
            pass

    with ThreadingHTTPServer((LOOPBACK, 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://{LOOPBACK}:{proxy.server_port}", calls
        finally:
            proxy.shutdown()


def sigma(service, temperature=777):
    return service.cross_sections("builtin:CO", GRID, temperatures=[temperature], pressures=[1]).values


def chunks(calls):
    return [path.partition("/zarr/")[2] for _, path in calls.elements() if "/zarr/" in path]


def test_a_server_gives_the_embedded_numbers_and_provenance(server, tmp_path):
    stages = set()
    remote = el.connect(server.url, home=tmp_path / "a", progress=lambda stage, *_: stages.add(stage))
    embedded = el.connect(home=tmp_path / "b")
    np.testing.assert_array_equal(sigma(remote, 901), sigma(embedded, 901))
    assert_same_lines(*(each.lines("builtin:CO", GRID) for each in (remote, embedded)))
    np.testing.assert_array_equal(
        *(each.cia("builtin:H2-H2", GRID).coefficient(999.0) for each in (remote, embedded))
    )
    assert [each["id"] for each in remote.records] == [each["id"] for each in embedded.records]
    assert "Fetching the cross-sections of builtin:CO" in stages
    assert [path.name for path in (tmp_path / "a").iterdir()] == ["cache"]


def test_only_files_that_the_cache_lacks_are_fetched(server, tmp_path):
    with relay(server) as (url, calls):
        expected = sigma(el.connect(url, home=tmp_path))
        calls.clear()
        np.testing.assert_array_equal(sigma(el.connect(url, home=tmp_path)), expected)
        assert list(calls) == [("GET", "/health")]

        sigma(el.connect(url, home=tmp_path), 778)
        assert sorted(chunks(calls)) == ["cross_section/c/0/0/0", "temperature/c/0", "zarr.json"]

        calls.clear()
        for path in (tmp_path / "cache" / "files").iterdir():
            path.write_bytes(path.read_bytes()[:-1] + b"?")
        np.testing.assert_array_equal(sigma(el.connect(url, home=tmp_path)), expected)
        assert len(chunks(calls)) == 5


def test_a_warm_cache_serves_while_the_server_is_down(server, tmp_path):
    path = tmp_path / "H2-H2.cia"
    path.write_bytes(cia_file())

    def fetch(url, low=800):
        service = el.connect(url, home=tmp_path / "home")
        table = service.table("builtin:CO", GRID, pressures=[0.1, 1], temperature_range=(low, 1200))
        return table.cross_section(1100.0, 1.0), service.cia(path, GRID).coefficient(1100.0)

    expected, dead = fetch(server.url), f"http://{LOOPBACK}:{free_port()}"
    with pytest.warns(el.EmberlineWarning, match="does not answer, so cached"):
        np.testing.assert_array_equal(fetch(dead, low=1000), expected)
    with (
        pytest.raises(el.EmberlineError, match=r"does not answer .* EMBERLINE_URL"),
        pytest.warns(el.EmberlineWarning),
    ):
        fetch(dead, low=300)


def test_a_server_with_new_algorithms_is_asked_again(server, tmp_path):
    generation = ["first"]

    def upgraded(path, status, headers, body):
        if path == "/health":
            body = json.dumps(json.loads(body) | {"generation": generation[0]}).encode()
        return status, headers, body

    with relay(server, upgraded) as (url, calls):
        for generation[0], submissions in [("first", 1), ("first", 1), ("second", 2)]:
            sigma(el.connect(url, home=tmp_path))
            assert calls["POST", "/v1/jobs"] == submissions


def test_dropped_replies_proxy_errors_and_damaged_chunks_are_tried_again(server, tmp_path):
    seen = Counter()

    def flaky(path, status, headers, body):
        seen[path] += 1
        damaged = status, headers, body[::-1] if "/zarr/" in path else body
        return {1: None, 2: (502, {}, b"Bad Gateway"), 3: damaged}.get(seen[path], (status, headers, body))

    expected = sigma(el.connect(server.url, home=tmp_path / "a"))
    with relay(server, flaky) as (url, _):
        np.testing.assert_array_equal(sigma(el.connect(url, home=tmp_path / "b")), expected)
    with relay(server, lambda path, *reply: (*reply[:2], reply[2][: -1 if "/c/" in path else None])) as (
        url,
        _,
    ):
        service = el.connect(url, home=tmp_path / "c")
        with pytest.raises(el.EmberlineError, match="keeps arriving damaged"):
            sigma(service)


def test_a_refusal_is_tried_again_only_if_the_server_says_when(server, tmp_path):
    def refusing_once(more):
        problem = json.dumps({"error": "The store cannot be used.", "request_id": "1"}).encode()
        refusals = [problem]
        return lambda path, status, headers, body: (
            (503, headers | more, refusals.pop())
            if refusals and "/zarr/" in path
            else (status, headers, body)
        )

    expected = sigma(el.connect(server.url, home=tmp_path / "a"))
    with relay(server, refusing_once({"retry-after": "0"})) as (url, _):
        np.testing.assert_array_equal(sigma(el.connect(url, home=tmp_path / "b")), expected)
    with (
        relay(server, refusing_once({})) as (url, _),
        pytest.raises(el.EmberlineError, match="cannot be used"),
    ):
        sigma(el.connect(url, home=tmp_path / "c"))


@pytest.mark.parametrize(
    ("headers", "message"),
    [
        ({"emberline-protocol": "99"}, "speaks protocol 99, and this Emberline"),
        ({}, "not as an Emberline server"),
    ],
)
def test_another_version_or_program_is_named(server, tmp_path, headers, message):
    with relay(server, lambda path, status, _, body: (status, headers, body)) as (url, _):
        service = el.connect(url, home=tmp_path)
        with pytest.raises(el.EmberlineError, match=message):
            sigma(service)


def test_a_newer_cache_is_refused_untouched(server, tmp_path):
    sigma(el.connect(server.url, home=tmp_path))
    (entry,) = tmp_path.rglob("*.json")
    entry.write_text(newer := '{"format_version": 99}')
    with pytest.raises(el.EmberlineError, match="has format 99"):
        sigma(el.connect(server.url, home=tmp_path))
    assert entry.read_text() == newer


def test_local_files_go_up_once_for_the_whole_group(server, tmp_path):
    path = tmp_path / "my lines.par.bz2"
    path.write_bytes(packed(as_bytes(par_records(300, seed=5)), "bz2"))
    expected = el.connect(home=tmp_path / "own").lines(path, GRID)
    before = len(server.entries())
    for member in ("a", "b"):
        assert_same_lines(el.connect(server.url, home=tmp_path / member).lines(path, GRID), expected)
    assert sum(each["message"].startswith("PUT") for each in server.entries()[before:]) == 1


def test_errors_on_the_server_reach_the_user(server, token, tmp_path):
    with pytest.raises(el.EmberlineError, match=r"needs a token.*EMBERLINE_TOKEN.*request \w{16}"):
        sigma(el.connect(server.url, home=tmp_path))
    with pytest.raises(el.EmberlineError, match=r"partition function .* not 1e\+06 K.*job \w{32}"):
        sigma(el.connect(server.url, token=token, home=tmp_path), 1e6)
    with pytest.raises(el.EmberlineError, match="not a server's address"):
        el.connect(f"{LOOPBACK}:{server.port}", home=tmp_path)


def test_commands_use_the_server_at_emberline_url(server, invoke, tmp_path):
    member = {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path / "home"}
    job = server.submit(long_cube(400, first=1500))
    assert job["id"] in invoke("jobs", **member)
    assert "cancelled" in invoke("jobs", "cancel", job["id"], **member)
    assert job["id"] in invoke("jobs", "list", "--state", "cancelled", **member)
    assert "1 worker(s) on" in invoke("doctor", "--no-kernels", **member)

    path = tmp_path / "H2-H2_2011.cia"
    path.write_bytes(cia_file(scale=2e-44))
    adopted, name = invoke("import", path, **member).splitlines()
    assert adopted.startswith("H2-H2_2011.cia stands in")
    assert {name, "cia:H2-H2"} <= set(invoke("sources", "--held", **member).split())
    assert server.finish({"kind": "cia", "source": "cia:H2-H2", "grid": cube([1])["grid"]})["product"]


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_tiles_are_shared_over_http_and_fetched_once(server, tmp_path):
    def table(service, name, grid, pressures, span):
        (tmp_path / name).write_bytes(as_bytes(par_records(25, 4340, 4350)))
        found = service.table(tmp_path / name, grid, pressures=pressures, temperature_range=span)
        return found.cross_section(1100.0, 1.0)

    def held():
        return {path: path.stat().st_mtime_ns for path in server.home.glob("library/tiles/*/*")}

    grid, remote = el.Grid((4345, 4346), "cm-1", 60), el.connect(server.url, home=tmp_path / "first")
    wide = ("mine.par", grid, [1e-3, 1], (800, 1500))
    expected, before = table(remote, *wide), held()
    np.testing.assert_allclose(table(el.connect(home=tmp_path / "own"), *wide), expected, rtol=5e-5)
    with relay(server) as (url, calls):
        colleague = el.connect(url, home=tmp_path / "second")
        narrow = ("copy.par", grid.tile(10, 30), [0.2, 1], (1000, 1200))
        for _ in range(2):
            np.testing.assert_allclose(table(colleague, *narrow), expected[10:30], rtol=1e-4)
        assert held() == before
        fetched = [count for (_, path), count in calls.items() if path.startswith("/v1/tiles/")]
        assert set(fetched) == {1}
        assert len(fetched) < len(before)
        cost = colleague._backend.cost(
            colleague._tiles_request(tmp_path / "copy.par", grid, [1], (800, 3000))
        )
        assert cost.is_condensed
        assert 0 < cost.missing_tiles < cost.tiles

        # The server has trimmed its tiles, and so has the client.
        for folder in (server.home / "library/tiles", tmp_path / "second/cache/tiles"):
            shutil.rmtree(folder)
        np.testing.assert_allclose(table(colleague, *narrow), expected[10:30], rtol=1e-4)
