"""From a local path to a bundle: the file, its companions and their hashes. Nothing is parsed."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.progress import Progress
from emberline_core.requests import Bundle, digest

_PACKED = r"(\.(bz2|gz|zip))?$"
_EXOMOL = re.compile(r"\.(states|trans|pf|def|a?def\.json|broad)" + _PACKED, re.IGNORECASE)
_PIECE = re.compile(rf"\.par{_PACKED}|_HITEMP\d+\.zip$", re.IGNORECASE)
_DACE = re.compile(r"Out_\d+_\d+_\d+_[np]\d+\.bin$")
_TABLE = re.compile(r"\.(h5|hdf5)$", re.IGNORECASE)
_BROAD = "*.[bB][rR][oO][aA][dD]*"
_REMEMBER_ABOVE = 16 << 20  # bytes; smaller files are hashed every time
_MANY_FILES = 64  # unless there are more than this


def make_bundle(path: Path, cache: Path, progress: Progress) -> tuple[Bundle, dict[str, Path]]:
    """The bundle, and where each of its files lies. `cache` remembers the hashes of large files."""
    name = path.resolve().name if path.is_dir() else path.name
    with _readable(path):
        return hash_files(name, files_of(path), cache, progress)


def hash_files(
    name: str, files: Iterable[Path], cache: Path, progress: Progress
) -> tuple[Bundle, dict[str, Path]]:
    """`make_bundle` for just these files."""
    paths = {file.name: file for file in files}
    hashes: dict[str, str] = {}
    for file in paths.values():
        with _readable(file):
            report = partial(progress, f"Hashing {name}", len(hashes), len(paths))
            hashes[file.name] = _sha256(file, cache, report, is_of_many=len(paths) > _MANY_FILES)
    label = re.sub(r"[^A-Za-z0-9_.+-]", "_", name).lstrip("_.+-")[:80] or "files"
    return Bundle.checked(label=label, files=hashes), paths


@contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EmberlineError(
            f"{error.filename or path} cannot be read ({error.strerror}). Check the file."
        ) from None


def files_of(path: Path) -> list[Path]:
    """The files of a local source. Where two have one name, the later is meant."""
    if path.is_dir():
        return _folder_files(path.absolute())
    if not path.is_file():
        neighbours = [each.name for each in path.parent.iterdir()][:200] if path.parent.is_dir() else []
        hint = suggestion(path.name, neighbours)
        hint = f"{hint} " if hint.startswith("Did you mean") else ""
        raise EmberlineError(
            f"{path} does not exist. {hint}Give the path of a file or an "
            "ExoMol folder, or a source's name such as exomol:CO."
        )
    if _EXOMOL.search(path.name):
        raise EmberlineError(f"{path} is one file of an ExoMol dataset. Give its folder, {path.parent}.")
    if _DACE.match(path.name):
        raise EmberlineError(f"{path} is one file of a DACE table. Give its folder, {path.parent}.")
    if match := re.fullmatch(r"(.*)\.(data|header)" + _PACKED, path.name, re.IGNORECASE):
        if match[2].lower() == "header":
            raise EmberlineError(f"{path} only describes a HAPI table. Give {match[1]}.data.")
        headers = (path.with_name(f"{match[1]}.{suffix}") for suffix in ("header", "HEADER"))
        return [path, *[header for header in headers if header.is_file()][:1]]
    partition_function = path.with_name(f"{path.name}.pf")  # of a list of atomic lines
    return [path, partition_function] if partition_function.is_file() else [path]


def is_table(path: Path) -> bool:
    """Whether the names of a local source's files say that it is a ready-made table."""
    return any(_DACE.match(file.name) or _TABLE.search(file.name) for file in files_of(path))


def _folder_files(folder: Path) -> list[Path]:
    """One ExoMol or ExoAtom dataset; or else a DACE table, or the pieces of one list of HITRAN records."""
    visible = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
    own = [file for file in visible if _EXOMOL.search(file.name)]
    if not any(re.search(r"\.(states|trans)", file.name, re.IGNORECASE) for file in own):
        for kind in (_DACE, _PIECE):
            if pieces := [file for file in visible if kind.search(file.name)]:
                return pieces
        below = [str(file) for file in visible if _TABLE.search(file.name)] or sorted(
            {
                str(file.parent)
                for pattern in ("*/*.states*", "*/*/*.states*", "*/Out_*.bin")
                for file in folder.glob(pattern)
            }
        )
        remedy = (
            f"Did you mean {' or '.join(below[:3])}?" if below else "Give a dataset's folder, or one file."
        )
        raise EmberlineError(
            f"{folder} has no ExoMol .states and .trans files, and no .par files or DACE files. {remedy}"
        )
    # ExoMol keeps widths one level up, and only in the folder of the molecule's main isotopologue.
    widths = []
    for parent in dict.fromkeys([folder.resolve().parent, folder.parent]):
        if any(file.name.startswith(f"{parent.name}__") for file in own):
            widths += sorted(parent.parent.glob(f"*/{_BROAD}"))
        widths += sorted(parent.glob(_BROAD))
    return [file for file in widths if _EXOMOL.search(file.name) and not file.name.startswith(".")] + own


def _sha256(path: Path, cache: Path, on_slow: Callable[[], None], *, is_of_many: bool) -> str:
    status = path.stat()
    signature = [str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino]
    note, large = cache / digest(signature), is_of_many or status.st_size > _REMEMBER_ABOVE
    if large:
        with suppress(OSError):
            if len(known := note.read_text()) == 64:
                return known
        on_slow()
    with path.open("rb") as file:
        checksum = hashlib.file_digest(file, "sha256").hexdigest()
    if large:
        with suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
            note.write_text(checksum)
    return checksum
