"""The one place that opens input files, whether they are plain, bz2, gz or zip."""

import codecs
import errno
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import IO, Any

import indexed_bzip2

from emberline_core.machine import cores
from emberline_core.progress import size_in_words
from emberline_server.store.files import DamagedFileError, HeldFile

BLOCK_BYTES = 2 << 20
_LARGEST_DOCUMENT = 64 * 10**6
_MOST_THREADS = 16
_CORRUPT = EOFError, RuntimeError, ValueError, lzma.LZMAError, zipfile.BadZipFile, zlib.error
_BZ2_END = format(0x177245385090, "048b")
_PACKED = re.compile(r"\.(bz2|gz|zip)$", re.IGNORECASE)


def plain_name(name: str) -> str:
    """A file's name without its suffix for compression, and with the one before it in lower case."""
    return re.sub(r"(\.a?def)?\.[a-z]+$", lambda suffix: suffix[0].lower(), _PACKED.sub("", name), flags=re.I)


def is_web_page(start: bytes) -> bool:
    return start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"<")


def bz2_is_whole(file: IO[bytes]) -> bool:
    """Whether a bz2 file ends with its end-of-stream marker, a checksum and under a byte of padding."""
    file.seek(max(file.seek(0, os.SEEK_END) - 11, 0))
    return _BZ2_END in format(int.from_bytes(file.read()), "088b")[:56]


def read_text(file: HeldFile) -> str:
    """A small file that is not a table."""
    return b"".join(data for data, _ in unpacked(file, _LARGEST_DOCUMENT)).decode(
        "utf-8-sig", errors="replace"
    )


def unpacked(file: HeldFile, most: float) -> Iterator[tuple[bytes, int]]:
    """The content in UTF-8, piece by piece, each with the position on disk. It may have `most` bytes."""
    size = 0
    for data, position in _pieces(file):
        if (size := size + len(data)) > most:
            problem = f"unpacks to over {size_in_words(most)}, the limit for a file of its kind"
            raise DamagedFileError(file, problem, "Check that it is the right file, or give a part of it.")
        yield data, position
    file.verify()


def _pieces(file: HeldFile) -> Iterator[tuple[bytes, int]]:
    with ExitStack() as stack:
        raw = stack.enter_context(file.path.open("rb"))
        try:
            stream, position = _open(file, raw, stack)
            if stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
                decoded = io.TextIOWrapper(stream, encoding="utf-16", newline="")
                while characters := decoded.read(BLOCK_BYTES):
                    yield characters.encode(), position()
                return
            while data := stream.read(BLOCK_BYTES):
                yield data, position()
        except DamagedFileError:
            raise
        except (*_CORRUPT, OSError) as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):  # the disk's fault, not the file's
                raise
            raise DamagedFileError(file, "is cut short or corrupt: it cannot be unpacked") from error


def _open(file: HeldFile, raw: io.BufferedReader, stack: ExitStack) -> tuple[Any, Callable[[], int]]:
    """The content decides how a file is unpacked, whatever its name says."""
    magic = raw.peek(4)[:4]
    if magic.startswith(b"BZh"):
        if not bz2_is_whole(raw):
            raise DamagedFileError(file, "is cut short: its bz2 stream has no end")
        stream = stack.enter_context(
            indexed_bzip2.open(str(file.path), parallelization=min(cores(), _MOST_THREADS))
        )
        return stream, lambda: stream.tell_compressed() // 8 or file.path.stat().st_size  # it is 0 at the end
    if magic.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.open(raw)), raw.tell
    if magic.startswith(b"PK"):
        archive = stack.enter_context(zipfile.ZipFile(raw))
        members = [
            name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")
        ]
        if len(members) != 1:
            raise DamagedFileError(
                file, f"holds {len(members)} files, not one", "Unzip it and name the result."
            )
        return stack.enter_context(archive.open(members[0])), raw.tell
    return raw, raw.tell
