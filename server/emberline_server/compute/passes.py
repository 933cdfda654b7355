"""How much of a tile one call of a kernel takes on, given the memory of the device.

Tiles depend only on the request, so that any worker can take over any job. The passes within one do not
change its numbers beyond rounding.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

import jax
import numpy as np
import psutil
from numpy.typing import NDArray

_MOST_PAIRS = {"cpu": 8}  # more is no faster there
_MOST_PAIRS_ELSEWHERE = 64
_BYTES_A_VALUE = 8 * 16  # float64, times the arrays of one pair that a kernel may hold at once
_SHARE = 0.25  # two tiles may run at once, beside their lines

_hook: ContextVar[Callable[[], None]] = ContextVar("hook", default=lambda: None)


@cache
def device_memory() -> int:
    """Bytes: what JAX may take of a GPU, or the machine's memory."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return int(statistics.get("bytes_limit") or psutil.virtual_memory().total)


@contextmanager
def before_each(hook: Callable[[], None]) -> Iterator[None]:
    """Have `hook` called before every pass. It may raise, to stop the work."""
    token = _hook.set(hook)
    try:
        yield
    finally:
        _hook.reset(token)


def check_in() -> None:
    """Between two steps of a long piece of work."""
    _hook.get()()


def passes(pairs: int, points: int) -> Iterator[tuple[slice, NDArray[np.intp]]]:
    """The temperature-pressure pairs of each pass, and the same padded to one size, to compile only once."""
    most = _MOST_PAIRS.get(jax.default_backend(), _MOST_PAIRS_ELSEWHERE)
    size = max(1, min(pairs, most, int(_SHARE * device_memory() / (_BYTES_A_VALUE * points))))
    for start in range(0, pairs, size):
        check_in()
        yield slice(start, min(start + size, pairs)), np.minimum(np.arange(start, start + size), pairs - 1)
