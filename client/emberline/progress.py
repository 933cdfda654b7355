"""The progress bar, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from emberline_core.progress import Progress, silent


def printable(text: str) -> str:
    """Without the control characters by which a file's or a server's text could steer a terminal."""
    return "".join(each if each.isprintable() or each == "\n" else " " for each in text)


@contextmanager
def shown(wanted: bool | Progress | None) -> Iterator[Progress]:
    """A bar if `wanted` is True; or the caller's own function. A log file gets a line now and then."""
    if callable(wanted) or not wanted:
        yield wanted or silent
        return
    from rich import progress as rich
    from rich.console import Console

    console = Console(stderr=True)
    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.TaskProgressColumn()
    times = rich.TimeElapsedColumn(), rich.TimeRemainingColumn()
    bar = rich.Progress(*columns, *times, console=console, transient=True)
    task, stage, written = None, "", time.monotonic()

    def report(description: str, done: float, total: float | None) -> None:
        nonlocal task, stage, written
        description = printable(description)
        if is_new := task is None or description != stage:
            if task is not None:
                bar.remove_task(task)
            task, stage = bar.add_task(description, total=total), description
        assert task is not None
        bar.update(task, completed=done, total=total)
        is_due = time.monotonic() > written + (0.5 * (not is_new) if console.is_jupyter else 15)
        if is_due and not console.is_terminal:
            written, left = time.monotonic(), bar.tasks[0].time_remaining
            text = description + (f": {done / total:.0%}" if total else "") + f", {left} s left" * bool(left)
            if console.is_jupyter:  # Rich's own bar would need ipywidgets
                print(
                    f"\r{'#' * round(20 * done / total) if total else '':-<20.20} {text:80}",
                    end="",
                    flush=True,
                )
            else:
                print(text, file=sys.stderr)

    if console.is_terminal:
        bar.start()
    try:
        yield report
    finally:
        if console.is_terminal:
            bar.stop()
        elif console.is_jupyter and task is not None:
            print(f"\r{'':101}\r", end="")
