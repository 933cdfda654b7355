"""The `emberline` command in a process of its own."""

import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil

COMMAND = [sys.executable, "-c", "from emberline.cli import main; main()"]

# On Linux a child's ru_maxrss starts at its parent's peak, so the child reports its own high-water mark.
_MEASURED = """
import atexit, pathlib, re
from emberline.cli import main
status = pathlib.Path("/proc/self/status")
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1]))
main()
"""


def emberline(*arguments, environment=None):
    command = [*COMMAND, *map(str, arguments)]
    return subprocess.run(command, env={**os.environ, **(environment or {})}, capture_output=True, text=True)


def run_measured(arguments, environment):
    """A successful offline command's seconds, and its peak bytes with its helpers' own. It needs Linux."""
    command, start = [sys.executable, "-c", _MEASURED, *map(str, arguments)], time.perf_counter()
    environment = {**os.environ, "EMBERLINE_OFFLINE": "1", **environment}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        peak, output, own = 0, None, psutil.Process(process.pid)
        while output is None:
            with suppress(psutil.Error):
                helpers = [each.memory_info() for each in own.children()]
                peak = max(peak, own.memory_info().rss + sum(each.rss - each.shared for each in helpers))
            with suppress(subprocess.TimeoutExpired):
                output = process.communicate(timeout=0.5)[0]
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - start, max(peak, 1024 * int(output.split()[-1]))
