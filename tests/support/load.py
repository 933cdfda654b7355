"""Many clients that read and poll, and may submit and list, while long jobs run, here or on 0.1."""

import json
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from http.client import HTTPConnection  # httpx would take more time than the server

from support.servers import GRID, LOOPBACK, cube, long_cube

_LONGEST = 120  # seconds for a wave


@dataclass
class Load:
    statuses: Counter = field(default_factory=Counter)
    seconds: dict = field(default_factory=lambda: defaultdict(list))  # by kind of call
    memory: list = field(default_factory=list)  # the API process's resident bytes after each wave


def tiles_to_read(server):
    """Their addresses. Release 0.1 has no tiles, and gives the chunk of a product of about their size."""
    request = {"kind": "tiles", "source": "builtin:CO", "grid": GRID, "pressures": [0.1, 1]}
    request["temperature_ranges"] = [[800, 1600]] * 2
    if server.http.post("/v1/jobs", json=request).status_code == 422:
        return [f"/v1/products/{server.finish(cube([1000]))['product']}/zarr/cross_section/c/0/0/0"]
    named = server.http.get(f"{server.finish(request)['url']}/zarr.json").json()["attributes"]
    return [f"/v1/tiles/{block}/{place}" for block in named["blocks"] for place in named["places"]]


@contextmanager
def long_jobs(server, first=1000):
    """Two, which must still be running at the end."""
    jobs = [server.submit(long_cube(1500, first + n, cutoff=300)) for n in range(2)]
    yield [server.follow(job, lambda job: job["progress"] > 0) for job in jobs]
    assert [server.http.get(f"/v1/jobs/{job['id']}").json()["state"] for job in jobs] == ["running"] * 2
    for job in jobs:
        server.http.delete(f"/v1/jobs/{job['id']}")


def wave(server, load, tiles, jobs, *, clients=32, rounds=10, first=None):
    """Each client does `rounds` of: read a tile, and poll a job.

    With `first`, a temperature, it also submits a job that three others share, polls that, and lists jobs.
    """
    deadline = time.monotonic() + _LONGEST

    def client(number):
        calls = []
        with closing(HTTPConnection(LOOPBACK, server.port, timeout=_LONGEST)) as http:

            def call(kind, method, path, body=None):
                began = time.perf_counter()
                http.request(
                    method, path, body and json.dumps(body).encode(), {"Content-Type": "application/json"}
                )
                content = (response := http.getresponse()).read()
                calls.append((kind, response.status, time.perf_counter() - began))
                return content

            for turn in range(number, number + rounds):
                if time.monotonic() > deadline:
                    break
                call("read", "GET", tiles[turn % len(tiles)])
                call("poll", "GET", f"/v1/jobs/{jobs[turn % len(jobs)]['id']}")
                if first:
                    own = json.loads(call("submit", "POST", "/v1/jobs", cube([first + number // 4])))
                    call("poll", "GET", f"/v1/jobs/{own.get('id')}")
                    call("list", "GET", "/v1/jobs?limit=20")
        return calls

    with ThreadPoolExecutor(clients) as pool:
        for calls in pool.map(client, range(clients)):
            for kind, status, seconds in calls:
                load.statuses[status] += 1
                load.seconds[kind].append(seconds)
    load.memory.append(server.process.memory_info().rss)
