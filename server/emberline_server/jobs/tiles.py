"""A job's side of the cluster: hand its tiles to the workers, a few at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Client, Future, KilledWorker, wait

from emberline_core.errors import EmberlineError
from emberline_server.jobs import worker
from emberline_server.jobs.cluster import ClusterLostError, Scheduler

_LOOK_EVERY = 2  # seconds between looks for workers that have joined
_LOOKS_FOR_A_RESTART = 30  # a worker that died comes back, and dask counts that against its tile


def map_tiles(
    scheduler: Scheduler, home: Path, is_large: bool, compute: Callable[[Any], None], tiles: Sequence[Any]
) -> Iterator[None]:
    """The engine's `WorkMap`."""
    if tiles:
        for error in _results(scheduler, is_large, worker.Work(compute, home), tiles):
            if error is not None:
                raise error
            yield


def _results(
    scheduler: Scheduler, is_large: bool, work: worker.Work, tiles: Sequence[Any]
) -> Iterator[OSError | None]:
    """A job has only one tile out for each worker, so that jobs take turns."""
    waiting, running, looks_at_none = list(reversed(tiles)), set[Future](), 0
    try:
        with Client(scheduler.address, security=scheduler.security, timeout=10) as client:
            while waiting or running:
                workers = client.sync(client.scheduler.identity, n_workers=-1)["workers"].values()
                looks_at_none = 0 if workers else looks_at_none + 1
                if looks_at_none > (_LOOKS_FOR_A_RESTART if running else 0):
                    raise ClusterLostError("no worker has joined the scheduler")
                has_lanes = all(worker.LARGE.keys() <= each["resources"].keys() for each in workers)
                resources = worker.LARGE if is_large and has_lanes else None
                while waiting and len(running) < len(workers):
                    running.add(client.submit(work.run, waiting.pop(), resources=resources, pure=False))
                with suppress(TimeoutError):
                    finished, running = wait(running, _LOOK_EVERY, return_when="FIRST_COMPLETED")
                    yield from (future.result() for future in finished)
    except KilledWorker as error:
        raise EmberlineError(
            "One tile killed every worker that tried it, most likely for lack of memory. Ask for a narrower "
            "grid, or give the workers more memory."
        ) from error
    except (OSError, CancelledError) as error:
        raise ClusterLostError(f"the scheduler at {scheduler.address} does not answer") from error
