"""A server's application in this process, with a token of each role. A test ends its jobs by hand."""

from contextlib import ExitStack, closing, contextmanager
from multiprocessing import Pipe
from types import SimpleNamespace
from unittest.mock import patch

from starlette.testclient import TestClient

from emberline_core.settings import Settings
from emberline_server.api.access import Access
from emberline_server.api.app import create_app
from emberline_server.api.context import Parts
from emberline_server.api.tokens import Tokens
from emberline_server.engine import Engine
from emberline_server.jobs import dispatcher, process
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits
from emberline_server.jobs.quotas import Quotas
from emberline_server.store.upkeep import Upkeep
from support.servers import GRID, until

ROLES = {"rita": "reader", "ada": "member", "grace": "member", "otto": "operator"}


def cia(points=4500, source="builtin:H2-H2"):
    """A request that is quick to answer. From 7813 points on it counts as large."""
    return {"kind": "cia", "source": source, "grid": GRID | {"points": points}}


def tiles(ends=(4350, 4350.5), points=40, hottest=1100):
    """Likewise, of a table's tiles."""
    grid, levels = (
        GRID | {"range": ends, "points": points},
        {"pressures": [1], "temperature_ranges": [[1000, hottest]]},
    )
    return {"kind": "tiles", "source": "builtin:CO", "grid": grid, "tolerance": 0.01, **levels}


class Group:
    def __init__(self, parts, http, tokens, processes):
        self.parts, self.http, self.tokens, self.processes = parts, http, tokens, processes
        self.engine, self.home = parts.engine, parts.engine.settings.home

    def call(self, name, method, path, **options):
        headers = {"Authorization": f"Bearer {self.tokens[name]}"} if name else {}
        return self.http.request(method, path, headers=headers, **options)

    def ask(self, name, method, path, **options):
        response = self.call(name, method, path, **options)
        assert response.is_success, response.text
        return response.json()

    def submit(self, name, request):
        return self.ask(name, "POST", "/v1/jobs", json=request)

    def job(self, job):
        return self.ask("rita", "GET", f"/v1/jobs/{job['id']}")

    def process(self, job):
        """Once it has started."""
        return until(
            lambda: next((each for each in self.processes if each.request == job["request"]), 0), job, 20
        )

    def finish(self, job, *, computing=True):
        """Let a running job do its work, in this thread."""
        running = self.process(job)
        self.processes.remove(running)
        if computing:
            running.sender.send(process.run(self.engine.settings, map, job["request"], lambda *_: None))
        else:
            running.sender.send({"state": "done", "product": "0" * 32})
        return until(lambda: (now := self.job(job))["state"] != "running" and now, job, 20)


@contextmanager
def group(home, **limits):
    processes = []

    class HeldProcess(process.JobProcess):
        def __init__(self, settings, scheduler, request, is_large):
            (self.reports, self.sender), self.request = Pipe(duplex=False), request
            processes.append(self)

        def stop(self):
            if self in processes:
                processes.remove(self)

    settings, limits, tokens = Settings(home=home, offline=True), Limits(**limits), Tokens(home)
    (home / "incoming").mkdir(parents=True, exist_ok=True)
    secrets = {name: tokens.create(name, role) for name, role in ROLES.items()}
    with ExitStack() as stack:
        stack.enter_context(patch.object(dispatcher, "JobProcess", HeldProcess))
        engine, ledger = Engine(settings), stack.enter_context(closing(Ledger(home / "jobs.sqlite")))
        quotas = Quotas(ledger, limits, Upkeep(settings).gone)
        jobs = stack.enter_context(dispatcher.Dispatcher(engine, ledger, limits, quotas, None, lambda: None))
        parts = Parts(
            engine, ledger, jobs, SimpleNamespace(workers=[]), Access("auto", tokens), limits, quotas
        )
        http = stack.enter_context(TestClient(create_app(parts), base_url="http://127.0.0.1"))
        yield Group(parts, http, secrets, processes)
