"""Real servers, schedulers, workers and an S3 stand-in, as processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
import weakref
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import psutil

BIN = Path(sys.executable).parent
LOOPBACK = "127.0.0.1"

GRID = {"range": [4345, 4372], "unit": "cm-1", "points": 4500}
EXAMPLE = {
    "kind": "cross-sections",
    "source": "builtin:CO",
    "method": "modit",
    "grid": GRID,
    "temperatures": [1000, 1300],
    "pressures": [0.1, 1],
}


def cube(temperatures, pressures=(1.0,), **fields):
    """A request for cross-sections by LPF. Those of one size share their compiled code."""
    return {**EXAMPLE, "method": "lpf", "temperatures": [*temperatures], "pressures": [*pressures], **fields}


def long_cube(tiles, first=1000, cutoff=50):
    """A request of this many tiles. Their cost follows the cut-off."""
    return cube(range(first, first + 64), [0.1 * (n + 1) for n in range(tiles)], cutoff=cutoff)


def free_port():
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


def until(condition, what, seconds=300):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, port)) == 0


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def environment(**variables):
    """This process's, offline, and with no cloud account or proxy of the developer's."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "EMBERLINE_", "DASK_")) and not name.upper().endswith("_PROXY")
    }
    return {**kept, "EMBERLINE_OFFLINE": "1", **{name: str(value) for name, value in variables.items()}}


def emberline(*arguments, program=BIN / "emberline", **variables):
    command = [program, *map(str, arguments)]
    return subprocess.run(command, env=environment(**variables), capture_output=True, text=True, timeout=1200)


class Process:
    """A command that runs for the length of a `with` block. Its children end with it."""

    def __init__(self, command, log, **variables):
        self.command, self.log, self.variables = [*map(str, command)], Path(log), variables

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *error):
        self.stop()

    def start(self):
        with self.log.open("ab") as log:
            self.process = psutil.Popen(
                self.command, env=environment(**self.variables), stdout=log, stderr=log
            )

    def wait_for_port(self, port):
        until(lambda: is_listening(port) or self.process.poll() is not None, f"port {port}")
        assert self.process.poll() is None, self.log.read_text()

    def family(self):
        with suppress(psutil.NoSuchProcess):
            return [self.process, *self.process.children(recursive=True)]
        return []

    def workers(self):
        return [each for each in self.family() if "spawn_main" in " ".join(each.cmdline())]

    def stop(self):
        family = self.family()
        with suppress(psutil.NoSuchProcess, psutil.TimeoutExpired):
            self.process.terminate()
            self.process.wait(20)
        for each in filter(is_alive, family):
            with suppress(psutil.NoSuchProcess):
                each.kill()


class Server(Process):
    """`emberline serve`, with a client for it in `http`."""

    def __init__(self, folder, *flags, home=None, **variables):
        Path(folder).mkdir(parents=True, exist_ok=True)
        self.home, self.port = home or Path(folder) / "home", free_port()
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=120, trust_env=False, limits=httpx.Limits())
        weakref.finalize(self, self.http.close)
        command = [BIN / "emberline", "serve", "--port", self.port, *flags]
        super().__init__(command, Path(folder) / "server.log", EMBERLINE_HOME=self.home, **variables)

    def start(self):
        super().start()
        self.wait_for_port(self.port)

    def submit(self, request):
        response = self.http.post("/v1/jobs", json=request)
        assert response.status_code in (200, 202), response.text
        return response.json()

    def follow(self, job, condition=lambda job: job["state"] not in ("queued", "running")):
        """The job, once it meets the condition."""

        def look():
            latest = self.http.get(f"/v1/jobs/{job['id']}").json()
            assert condition(latest) or latest["state"] in ("queued", "running"), latest
            return condition(latest) and latest

        return until(look, f"job {job['id']}")

    def finish(self, request):
        job = self.follow(self.submit(request))
        assert job["state"] == "done", job
        return job

    def wait_for_workers(self, count):
        until(lambda: len(self.http.get("/health").json()["workers"]) == count, f"{count} workers")

    def hashes(self, job):
        """Of the chunks of the job's product: equal hashes mean equal numbers, bit for bit."""
        files = self.http.get(f"/v1/products/{job['product']}").json()["files"]
        return {key: file["sha256"] for key, file in files.items() if "/c/" in key}

    def entries(self):
        """The log so far."""
        lines = self.log.read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line.startswith("{") and line.endswith("\n")]

    def job_processes(self):
        parents = [each for each in self.process.children() if "forkserver" in " ".join(each.cmdline())]
        return [each for parent in parents for each in parent.children()]


@contextmanager
def cluster(folder, workers, **variables):
    """Separate processes. It yields the address, the scheduler and the workers."""
    port = free_port()
    address = f"tcp://{LOOPBACK}:{port}"
    command = [BIN / "dask", "scheduler", "--host", LOOPBACK, "--port", port, "--no-dashboard"]
    with ExitStack() as stack:
        scheduler = Process([*command, "--dashboard-address", f"{LOOPBACK}:0"], folder / "scheduler.log")
        stack.enter_context(scheduler).wait_for_port(port)
        command = [BIN / "emberline", "worker", address, "--host", LOOPBACK]
        homes = [folder / f"worker-{n}" for n in range(workers)]
        started = (Process(command, f"{home}.log", EMBERLINE_HOME=home, **variables) for home in homes)
        yield address, scheduler, list(map(stack.enter_context, started))


@contextmanager
def bucket(folder):
    """An empty bucket in moto. It yields the variables that make it a server's store."""
    port = free_port()
    endpoint = f"http://{LOOPBACK}:{port}"
    with Process([BIN / "moto_server", "--host", LOOPBACK, "--port", port], folder / "moto.log") as moto:
        moto.wait_for_port(port)
        httpx.put(f"{endpoint}/opacities", trust_env=False, timeout=60).raise_for_status()
        yield {
            "EMBERLINE_STORE": "s3://opacities/group",
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
        }
