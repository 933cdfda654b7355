"""What the commands print: progress, warnings and errors, all on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from emberline.cli.startup import release_memory
from emberline.progress import printable, shown
from emberline_core.progress import Progress

_shown: set[str] = set()


def fail(message: str) -> None:
    print(printable(f"Error: {message}"), file=sys.stderr)


def show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    """For `warnings.showwarning`: each text once, with no source line."""
    if str(message) not in _shown:
        _shown.add(str(message))
        print(printable(f"Warning: {message}"), file=sys.stderr)


def show_home() -> None:
    """For commands that act on this machine's home, where a mistyped one would look merely empty."""
    from emberline_core.settings import Settings

    settings = Settings.load()
    state = "" if settings.home.is_dir() else ", which does not exist yet"
    print(f"In {settings.home}{state}{'; not on the server' * bool(settings.url)}.", file=sys.stderr)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """The library's bar. Between stages the commands also give back memory."""
    stages = [""]
    with shown(True) as show:

        def report(description: str, done: float, total: float | None) -> None:
            if description != stages[0]:
                stages[0] = description
                release_memory()
            show(description, done, total)

        yield report
