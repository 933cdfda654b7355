"""What runs inside a worker, be it Emberline's own or one of dask-cuda or dask-jobqueue."""

import os
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
from distributed import Worker, get_worker
from threadpoolctl import threadpool_limits

from emberline_core.errors import EmberlineError
from emberline_server.compute import ALGORITHM_VERSION, passes
from emberline_server.jobs.parcel import Parcel

# A worker has two threads and one unit of this resource. Tiles of large jobs need it, so small ones pass.
LARGE = {"large-tile": 1}
THREADS = 2

_JOBS_COMPILED_FOR = 16  # each job's grid compiles new code, which would otherwise pile up
_jobs_seen: set[str] = set()


def _versions() -> str:
    return f"Emberline {version('emberline')} with algorithm {ALGORITHM_VERSION}"


def _share_the_gpu() -> None:
    """JAX otherwise takes three quarters of a GPU's memory at its first use."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def describe() -> dict[str, Any]:
    _share_the_gpu()
    return {"device": jax.local_devices()[0].device_kind, "memory": passes.device_memory()}


@dataclass(frozen=True)
class Work:
    """What one job's tiles share. It is made on the server."""

    compute: Callable[[Any], None]
    home: Path
    versions: str = field(default_factory=_versions)
    job: str = field(default_factory=lambda: uuid.uuid4().hex)

    def run(self, tile: Any) -> OSError | None:
        """Compute a tile. A fault of the disk is returned, since dask raises OSError for the network's."""
        _share_the_gpu()
        worker = get_worker()
        if self.versions != _versions():
            raise EmberlineError(
                f"The worker {worker.name} runs {_versions()}, and the server {self.versions}. "
                "Install the same version on both."
            )
        has_bucket = isinstance(self.compute, Parcel) and self.compute.mirror()
        if not has_bucket and not any((self.home / folder).is_dir() for folder in ("lines", "files")):
            raise EmberlineError(
                f"The worker {worker.name} does not see the server's EMBERLINE_HOME. Mount it at "
                f"{self.home}, or give both the same EMBERLINE_STORE on S3."
            )
        _jobs_seen.add(self.job)
        if len(_jobs_seen) > _JOBS_COMPILED_FOR:
            _jobs_seen.clear()
            jax.clear_caches()
        try:
            with (
                passes.before_each(partial(_stop_if_cancelled, worker, worker.get_current_task())),
                threadpool_limits(1, "blas"),
            ):
                self.compute(tile)
        except OSError as error:
            return error
        return None


def _stop_if_cancelled(worker: Worker, key: Any) -> None:
    """Dask cannot interrupt a thread. It only marks the task, and ignores how it ends."""
    if (task := worker.state.tasks.get(key)) is not None and task.state == "cancelled":
        raise EmberlineError("The tile is no longer wanted.")
