"""One side of a comparison: a process that prepares tasks and times them when it is asked to."""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

# Returns the call to time, which must wait for its result, and one that gives the numbers to compare.
Task = Callable[..., tuple[Callable[[], Any], Callable[[], Any]]]

_BATCH_SECONDS = 0.5


def serve(*tasks: Task) -> None:
    """Answer each [task, argument...] on standard input: first by preparing it, and then by timing it."""
    replies, sys.stdout = sys.stdout, sys.stderr  # the peers print as they work
    calls: dict[str, Callable[[], Any]] = {}
    for line in sys.stdin:
        (name, *arguments), start, count = json.loads(line), time.perf_counter(), 0
        if line not in calls:
            calls[line], numbers = next(each for each in tasks if each.__name__ == name)(*arguments)
            prepared = time.perf_counter()
            calls[line]()
            reply = {"setup": prepared - start, "first": time.perf_counter() - prepared}
            reply["peak"] = 1024e-9 * int(
                re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]
            )
            reply["numbers"] = np.asarray(numbers(), np.float64).tolist()
        else:
            while time.perf_counter() < start + _BATCH_SECONDS:
                calls[line]()
                count += 1
            reply = {"seconds": (time.perf_counter() - start) / count}
        print("REPLY", json.dumps(reply), file=replies, flush=True)
