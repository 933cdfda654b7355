"""Search the sources, and add to them by upload."""

import bz2
import gzip
import hashlib
import logging
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Annotated, Any

import anyio
import fastapi
from fastapi import APIRouter, Body, Query, Request

from emberline_core.errors import EmberlineError
from emberline_core.protocol import Adoption, Source, SourcePage, StoredFile, Upload
from emberline_core.requests import Bundle
from emberline_server.api.context import After, PageSize, Server, page
from emberline_server.jobs.limits import Limits
from emberline_server.sources import directory
from emberline_server.sources.base import open_workspace

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1", tags=["sources"])

INCOMING = "incoming"  # the folder in the home for files on their way in

_BLOCK = 1 << 20
_ANY_RATIO_BELOW = 1 << 24  # bytes, unpacked
_EXAMPLE = {"label": "my-lines", "files": {"CO.par": hashlib.sha256(b"").hexdigest()}}
_RAW_BODY: dict[str, Any] = {
    "requestBody": {
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
    }
}

BundleBody = Annotated[Bundle, Body(examples=[_EXAMPLE])]


@router.get("/sources")
async def search_sources(
    server: Server,
    q: Annotated[str, Query(max_length=100, description="Part of a name.", examples=["CO"])] = "",
    refresh: Annotated[bool, Query(description="Ask ExoMol whether its catalogue has changed.")] = False,
    limit: PageSize = 50,
    after: After = None,
) -> SourcePage:
    """What can be fetched and what is held. Sources of just that molecule come first."""

    def search() -> list[Source]:
        with open_workspace(server.engine.settings, refresh=refresh) as workspace:
            return [Source(**each._asdict()) for each in directory.search(workspace, q)]

    found = await server.slowly("sources", search)
    names = [source.name for source in found]
    start = 0 if after is None else names.index(after) + 1 if after in names else len(names)
    sources, last = page(found[start:], limit, lambda source: source.name)
    return SourcePage(sources=sources, next=last)


@router.post("/uploads")
def offer_bundle(bundle: BundleBody, server: Server) -> Upload:
    """Name a source's files by their hashes. PUT those that are missing, and post the bundle again."""
    missing = _missing(bundle, server)
    if not missing:
        server.engine.upload(bundle, {})
    return Upload(source=bundle.source(), missing=missing)


@router.put("/uploads/files/{sha256}", openapi_extra=_RAW_BODY)
async def upload_file(
    sha256: Annotated[str, fastapi.Path(pattern=r"^[0-9a-f]{64}$")], server: Server, request: Request
) -> StoredFile:
    """One file, plain or packed, under the SHA-256 of its bytes."""
    with tempfile.TemporaryDirectory(dir=server.engine.settings.home / INCOMING) as folder:
        path, checksum, size = Path(folder) / "file", hashlib.sha256(), 0
        async with await anyio.open_file(path, "wb") as file:
            async for block in request.stream():
                checksum.update(block)
                size += await file.write(block)
        if checksum.hexdigest() != sha256:
            raise EmberlineError(
                f"The bytes that arrived have the hash {checksum.hexdigest()}. Send the file as it is, "
                "as `curl -T` does."
            )
        await server.slowly("uploads", lambda: _check_unpacked(path, server.limits))
        await server.slowly("uploads", lambda: server.engine.files.move_in(path))
    return StoredFile(sha256=sha256, size=size)


@router.post("/uploads/adopt")
async def adopt_files(bundle: BundleBody, server: Server, request: Request) -> Adoption:
    """Let uploaded files that were fetched by hand stand for a site's files of the same names."""

    def adopt() -> Adoption:
        names = [name for name in bundle.files if name.isascii() and directory.is_upstream_name(name)]
        if missing := [name for name in _missing(bundle, server) if name in names]:
            return Adoption(adopted=[], missing=missing)
        with tempfile.TemporaryDirectory(dir=server.engine.settings.home / INCOMING) as folder:
            paths = [Path(folder) / name for name in names]
            for path in paths:
                path.symlink_to(server.engine.files.path(bundle.files[path.name]))
            log.info("Files adopted", extra={"files": names, "owner": request.state.owner})
            return Adoption(adopted=server.engine.adopt(paths), missing=[])

    return await server.slowly("uploads", adopt)


def _missing(bundle: Bundle, server: Server) -> list[str]:
    if not bundle.label.isascii():
        raise EmberlineError(f"The label {bundle.label!r} is not ASCII. Use letters, digits and . _ + -.")
    for name in bundle.files:
        if name == "." or name.startswith("..") or not name.isprintable() or len(name) > 200:
            raise EmberlineError(f"{name!r} cannot name a file. Give a plain name, with no folder.")
    return [name for name, checksum in bundle.files.items() if not server.engine.files.has(checksum)]


def _check_unpacked(path: Path, limits: Limits) -> None:
    size = path.stat().st_size
    by_ratio = max(limits.unpack_ratio * size, _ANY_RATIO_BELOW)
    most = min(by_ratio, limits.unpacked_bytes)
    try:
        if _unpacked_size(path, most) <= most:
            return
    except (EOFError, OSError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        raise EmberlineError(
            "The file is cut short or corrupt: it cannot be unpacked. Fetch it again."
        ) from None
    if most == by_ratio:
        cause = f"The file unpacks to over {most // size:,} times its size"
        raise limits.refusal("unpack_ratio", cause, "If it is a line list, send it unpacked.", 413)
    raise limits.refusal("unpacked_bytes", f"The file unpacks to over {most:,} bytes", "Split it.", 413)


def _unpacked_size(path: Path, most: int) -> int:
    """It stops counting beyond `most`. As in ingest, the content decides how a file is unpacked."""
    with path.open("rb") as file:
        magic = file.read(3)
    if magic.startswith(b"PK"):
        with zipfile.ZipFile(path) as archive:  # which never yields more than a member declares
            return sum(member.file_size for member in archive.infolist())
    if not magic.startswith((b"BZh", b"\x1f\x8b")):
        return path.stat().st_size
    size = 0
    with bz2.open(path) if magic == b"BZh" else gzip.open(path) as stream:
        while size <= most and (block := stream.read(_BLOCK)):
            size += len(block)
    return size
