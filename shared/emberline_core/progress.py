"""How long-running work tells its caller where it stands."""

from collections.abc import Callable

# (description, done, total or None). An exception raised by the callable stops the work, and loses none.
Progress = Callable[[str, float, float | None], None]


def silent(description: str, done: float, total: float | None) -> None:
    """Report to nobody."""


def size_in_words(size: float) -> str:
    """A number of bytes, such as "1.4 MB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB"


def time_in_words(seconds: float) -> str:
    """An estimate, such as "about 3 min"."""
    if seconds < 60:
        return "under a minute"
    return f"about {seconds / 60:.0f} min" if seconds < 5400 else f"about {seconds / 3600:.1f} h"
