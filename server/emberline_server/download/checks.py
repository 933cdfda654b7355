"""Whether what arrived is the file, as far as can be told without parsing it."""

import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from emberline_server.formats.hdf5_table import MAGIC, hdf5_is_whole
from emberline_server.formats.unpacking import bz2_is_whole, is_web_page

WEB_PAGE = "a web page came in place of the file"
EMPTY = "the reply was empty"
CUT_SHORT = "the file is cut short"

_RECORD_LENGTH = 160
_BINARY: list[tuple[str, bytes, Callable[[Any], bool]]] = [
    ("bz2", b"BZh", bz2_is_whole),
    ("zip", b"PK", zipfile.is_zipfile),
    ("h5", MAGIC, hdf5_is_whole),
]


def fault(path: Path, name: str, *, length_known: bool = True) -> str | None:
    """What is wrong with the file at `path`, which should be the one called `name`, if anything.

    Without a known length, a connection that closed early looks like the end, so text must end a line.
    """
    with path.open("rb") as file:
        start = file.read(1024)
        if not start.strip():
            return EMPTY
        if is_web_page(start):
            return WEB_PAGE
        for kind, magic, is_whole in _BINARY:
            if name.endswith(f".{kind}"):
                if not start.startswith(magic):
                    return f"it is not a {kind} file"
                return None if is_whole(file) else CUT_SHORT
        file.seek(max(path.stat().st_size - 1024, 0))
        end = file.read()
    if name.endswith(".par"):
        return None if len(end.rstrip().rpartition(b"\n")[2]) >= _RECORD_LENGTH else CUT_SHORT
    return None if length_known or end.endswith((b"\n", b"}")) else CUT_SHORT
