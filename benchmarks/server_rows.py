"""A server under load, beside release 0.1. Both are started here, on loopback."""

from contextlib import ExitStack

import numpy as np
from bench import SkippedError, row

from support.load import Load, long_jobs, tiles_to_read, wave
from support.releases import RELEASE, first_release
from support.servers import Server, until

_TURNS = 3


def _is_idle(server):
    return not any(server.http.get(f"/v1/jobs?state={each}").json()["jobs"] for each in ("queued", "running"))


@row(
    "{reading[ratio]:.2f} of 0.1's {reading[release][poll]:.0f} ms; while they also submit and list, "
    "{mixed[ratio]:.2f} of {mixed[release][poll]:.0f} ms; {errors} replies of {calls:,} were a 5xx"
)
def clients(bench):
    if not (path := first_release(bench.empty("release"))):
        raise SkippedError(f"release 0.1 needs the commit {RELEASE} in this clone")
    sides, rounds = {"now": {}, "release": {"PYTHONPATH": path}}, 5 if bench.small else 30
    loads = {mix: {side: Load() for side in sides} for mix in ("reading", "mixed")}
    with ExitStack() as stack:
        servers = {
            side: stack.enter_context(Server(bench.empty(f"clients-{side}"), "--workers", 1, **variables))
            for side, variables in sides.items()
        }
        tiles = {side: tiles_to_read(server) for side, server in servers.items()}
        for turn in range(1, 2 if bench.small else _TURNS + 1):
            for side, server in servers.items():
                with long_jobs(server, 1000 + 100 * turn) as jobs:
                    wave(server, loads["reading"][side], tiles[side], jobs, rounds=3 * rounds)
                    wave(
                        server,
                        loads["mixed"][side],
                        tiles[side],
                        jobs,
                        rounds=rounds,
                        first=1000 + 100 * turn,
                    )
                until(lambda server=server: _is_idle(server), "the small jobs", 1200)
        sizes = {
            side: np.mean([len(servers[side].http.get(x).content) for x in tiles[side]]) for side in sides
        }
    statuses = loads["reading"]["now"].statuses + loads["mixed"]["now"].statuses
    figures = {"calls": statuses.total(), "errors": sum(n for status, n in statuses.items() if status >= 500)}
    for mix, both in loads.items():
        assert all(status < 400 or status >= 500 for load in both.values() for status in load.statuses), both
        figures[mix] = {
            side: {kind: 1000 * np.percentile(seconds, 95) for kind, seconds in load.seconds.items()}
            for side, load in both.items()
        }
        figures[mix]["ratio"] = figures[mix]["now"]["poll"] / figures[mix]["release"]["poll"]
    return figures | {"bytes_read": sizes}
