"""How an embedded service uses all its cores.

Tiles and bands take many short calls of NumPy, so threads mostly wait for Python's lock. Once there has been
enough work to repay their start, all threads but one pass their pieces on to a process each. Those are new
interpreters, which neither fork JAX's threads nor run the user's script again as `multiprocessing` would.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from emberline_core.machine import cores

_MOST_AT_ONCE = 8
_WORTH_STARTING = 5.0  # seconds of work so far
_IDLE = 10.0  # seconds, after which a helper ends and gives its memory back


class Helpers:
    """A `WorkMap`. A piece that a helper fails at is done again here, and so raises its error here."""

    def __init__(self) -> None:
        self._helpers, self._seconds = [_Helper() for _ in range(min(cores(), _MOST_AT_ONCE) - 1)], 0.0

    def __call__(self, function: Callable[[Any], None], work: Sequence[Any]) -> Iterator[None]:
        def run(piece: Any) -> None:
            may_pass_on = self._seconds >= _WORTH_STARTING and len(work) > 1
            if not (may_pass_on and any(each.has_done(function, piece) for each in self._helpers)):
                started = time.perf_counter()
                function(piece)
                self._seconds += time.perf_counter() - started

        if work:
            pool = ThreadPoolExecutor(1 + len(self._helpers))
            with threadpool_limits(1, "blas"):
                try:
                    yield from (each.result() for each in as_completed([pool.submit(run, x) for x in work]))
                finally:
                    pool.shutdown(cancel_futures=True)


class _Helper:
    def __init__(self) -> None:
        self._lock, self._has_failed = threading.Lock(), False
        self._process: Any = None

    def has_done(self, function: Callable[[Any], None], piece: Any) -> bool:
        """False at once if it is busy, or if it has failed before."""
        if self._has_failed or not self._lock.acquire(blocking=False):
            return False
        try:
            message = b"." + pickle.dumps((function, piece))
            if self._process is None or self._process.poll() is not None:
                self._start()
            self._process.stdin.write(message)
            self._process.stdin.flush()
            if self._process.stdout.read(1):
                return True
            self._has_failed = self._process.wait() != 0  # else it has just then tired of waiting
        except (OSError, pickle.PicklingError, AttributeError, TypeError):
            self._has_failed = True
        finally:
            self._lock.release()
        return False

    def _start(self) -> None:
        if self._process:
            _end(self._process)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "JAX_PLATFORMS": "cpu"},
            start_new_session=True,  # Ctrl-C is for the caller
        )
        weakref.finalize(self, _end, self._process)


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:
        process.kill()


def _help() -> None:
    """It also ends when its caller does, since that closes the pipes."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    while True:
        (timer := threading.Timer(_IDLE, os._exit, [0])).daemon = True
        timer.start()
        sys.stdin.buffer.read(1)  # unpickling may import, which is no idle time
        timer.cancel()
        function, piece = pickle.load(sys.stdin.buffer)
        function(piece)
        replies.write(b".")
        replies.flush()


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
    _help()
