"""Search the sources, and add to them by upload."""

import bz2
import gzip
import hashlib
import logging
import math
import tempfile
import threading
import zipfile
import zlib
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import anyio
import fastapi
from fastapi import APIRouter, Body, Query, Request

from emberline_core.errors import EmberlineError
from emberline_core.protocol import Adoption, Restoration, Source, SourcePage, StoredFile, Upload
from emberline_core.requests import Bundle
from emberline_server.api.context import After, PageSize, Server, page_after
from emberline_server.jobs.limits import Limits
from emberline_server.sources import directory
from emberline_server.sources.base import open_workspace

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1", tags=["sources"])

INCOMING = "incoming"  # the folder in the home for files on their way in

_keeping = threading.Lock()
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
    request: Request,
    q: Annotated[
        str, Query(max_length=100, description="Part of a name, or a species in English.", examples=["CO"])
    ] = "",
    refresh: Annotated[bool, Query(description="Ask ExoMol whether its catalogue has changed.")] = False,
    limit: PageSize = 50,
    after: After = None,
) -> SourcePage:
    """What can be fetched and what is held. Sources of just that molecule come first."""
    if refresh:
        request.state.caller.require("member", "Refreshing the catalogue")

    def search() -> list[Source]:
        with open_workspace(server.engine.settings, refresh=refresh) as workspace:
            return [Source(**each._asdict()) for each in directory.search(workspace, q)]

    found = await server.slowly("sources", search)
    sources, last = page_after(found, limit, after, lambda source: source.name)
    return SourcePage(sources=sources, next=last)


@router.post("/uploads")
def offer_bundle(bundle: BundleBody, server: Server, request: Request) -> Upload:
    """Name a source's files by their hashes. PUT those that are missing, and post the bundle again."""
    missing, caller = _missing(bundle, server), request.state.caller
    if (
        not caller.has("member")
        and bundle.source().removeprefix("upload:") in server.engine.files.bundle_names()
    ):
        return Upload(source=bundle.source(), missing=[])  # a reader is served only what was made of it
    caller.require("member", "The server does not hold these files under this name, and uploading")
    if not missing:
        server.engine.upload(bundle, {}, by=caller.name)
    return Upload(source=bundle.source(), missing=missing)


@router.put("/uploads/files/{sha256}", openapi_extra=_RAW_BODY)
async def upload_file(
    sha256: Annotated[str, fastapi.Path(pattern=r"^[0-9a-f]{64}$")], server: Server, request: Request
) -> StoredFile:
    """One file, plain or packed, under the SHA-256 of its bytes."""
    caller, files = request.state.caller, server.engine.files

    def check_room(size: int) -> float:
        return math.inf if files.has(sha256) else server.quotas.check(caller, size, "this file")

    def keep(path: Path, size: int) -> None:
        _check_unpacked(path, server.limits)
        with _keeping:  # uploads that arrive together must also fit together
            check_room(size)
            is_new = not files.has(sha256)
            files.move_in(path, sha256)
            if is_new:
                server.quotas.charge(caller.name, {f"files/{sha256}": size})

    room = await server.slowly("quotas", lambda: check_room(int(request.headers.get("content-length", 0))))
    with tempfile.TemporaryDirectory(dir=server.engine.settings.home / INCOMING) as folder:
        path, checksum, size = Path(folder) / "file", hashlib.sha256(), 0
        async with await anyio.open_file(path, "wb") as file:
            async for block in request.stream():
                checksum.update(block)
                if (size := size + await file.write(block)) > room:
                    room = await server.slowly("quotas", partial(check_room, size))
        if checksum.hexdigest() != sha256:
            raise EmberlineError(
                f"The bytes that arrived have the hash {checksum.hexdigest()}. Send the file as it is, "
                "as `curl -T` does."
            )
        await server.slowly("uploads", lambda: keep(path, size))
    return StoredFile(sha256=sha256, size=size)


@router.post("/uploads/adopt")
async def adopt_files(bundle: BundleBody, server: Server, request: Request) -> Adoption:
    """Let uploaded files that were fetched by hand stand for a site's files of the same names."""

    def adopt() -> Adoption:
        names = [name for name in bundle.files if name.isascii() and directory.is_upstream_name(name)]
        missing, caller = [name for name in _missing(bundle, server) if name in names], request.state.caller
        if names:
            remedy = "Give the path as a source instead, which affects nobody else."
            caller.require("operator", f"Standing a file in for the site's {names[0]}", remedy)
        if missing:
            return Adoption(adopted=[], missing=missing)
        with tempfile.TemporaryDirectory(dir=server.engine.settings.home / INCOMING) as folder:
            paths = [Path(folder) / name for name in names]
            for path in paths:
                path.symlink_to(server.engine.files.path(bundle.files[path.name]))
            adoption = server.engine.stand_ins.adopt(paths, caller.name)
        if names:
            former = {name: file.sha256 for name, file in adoption.replaced.items()}
            log.info("Files adopted", extra={"files": names, "replaced": former, "owner": caller.name})
        return adoption

    return await server.slowly("uploads", adopt)


@router.delete("/uploads/adopt/{name}")
def undo_adoption(
    name: Annotated[str, fastapi.Path(max_length=200)], server: Server, request: Request
) -> Restoration:
    """Bring back the file that a stand-in replaced."""
    restoration = server.engine.stand_ins.undo(name)
    log.info(
        "Adoption undone",
        extra={"file": name, "restored": restoration.sha256, "owner": request.state.caller.name},
    )
    return restoration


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
