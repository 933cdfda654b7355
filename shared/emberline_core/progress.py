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
    """Such as "3 min"."""
    for unit, length, most in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48)):
        if seconds / length < most:
            return f"{max(seconds / length, 1):.{int(length > 60)}f} {unit}"
    return f"{seconds / 86_400:.1f} days"
