"""Files that are found damaged: each gets a warning in the log, and is counted for the metrics."""

import logging
from collections import Counter

from emberline_core.errors import EmberlineError

KINDS = "input", "lines", "library", "product"
found = Counter[str]()  # by kind, since this process began

log = logging.getLogger(__name__)


class DamageError(EmberlineError):
    """A job's process reports it to the server's, which notes it."""

    kind: str


class DamagedLinesError(DamageError):
    kind = "lines"


def note(kind: str, fault: str) -> None:
    found[kind] += 1
    log.warning("A damaged file was found: %s", fault, extra={"damaged": kind})
