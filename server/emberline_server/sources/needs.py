"""Which large files a request would read, and which of them are held. None of them is downloaded."""

import re
from collections.abc import Sequence

from emberline_core.protocol import SourceFile
from emberline_core.requests import CiaRequest, LineRequest
from emberline_server.download.downloader import Downloader, Remote
from emberline_server.sources import exomol_site, exomolop, hitran_site, kurucz
from emberline_server.sources.base import Workspace
from emberline_server.sources.species import hitran_species
from emberline_server.store.files import HeldFile


def files_of(workspace: Workspace, request: LineRequest | CiaRequest) -> list[SourceFile]:
    scheme, _, name = request.source.partition(":")
    if scheme == "upload":
        files = workspace.files.bundle(name) if name in workspace.files.bundle_names() else []
        return [_held(workspace, request, file, files) for file in files]
    downloader = workspace.downloader
    remotes = _remotes(downloader, scheme, name, request)
    # A query has no size, and asking would count against the daily limit.
    size = (lambda _: None) if scheme == "hitran" else downloader.size
    held = {each.name: file for each in remotes if (file := downloader.held(each.name))}
    return [
        _held(workspace, request, held[each.name], list(held.values()))
        if each.name in held
        else SourceFile(name=each.name, size=size(each), is_held=False, is_read=False)
        for each in remotes
    ]


def _remotes(
    downloader: Downloader, scheme: str, name: str, request: LineRequest | CiaRequest
) -> list[Remote]:
    if isinstance(request, CiaRequest):
        return [hitran_site.cia_remote(downloader.settings, name)] if scheme == "cia" else []
    if scheme == "exomol":
        return exomol_site.remotes(downloader, name, request)
    if scheme == "exomolop":
        return [exomolop.likeliest(downloader, name)]
    if scheme == "kurucz":
        return [kurucz.likeliest(downloader, name)]
    if scheme in ("hitemp", "hitran"):
        return hitran_site.remotes(downloader, scheme, name, request)
    return []


def _held(
    workspace: Workspace, request: LineRequest | CiaRequest, file: HeldFile, beside: Sequence[HeldFile]
) -> SourceFile:
    """Rows are stored under their file, with any file that they were parsed by and any one species."""
    companions = [[each.sha256] for each in beside if re.search(r"\.(states|header)", each.name, re.I)]
    species = getattr(request, "species", None)
    numbers = [kurucz.code_of(species)] if species else []
    numbers += {each.molecule_id for each in hitran_species() if each.molecule == species} if species else []
    is_read = any(
        workspace.line_store.path([file.sha256, *companion, *only]).exists()
        for companion in [[], *companions]
        for only in [[], *([number] for number in numbers)]
    )
    return SourceFile(name=file.name, size=file.path.stat().st_size, is_held=True, is_read=is_read)
