"""The one table from a source name's scheme to the code that opens it."""

from collections.abc import Collection

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.requests import LineRequest
from emberline_server.formats.optical_constants import OpticalConstants
from emberline_server.sources import built_in, exomol_site, hitran_site, kurucz, optical, ready_made, uploads
from emberline_server.sources.base import CiaTable, LineList, Origin, Workspace, sole_species

UPSTREAM = ("exomol:", "exomolop:", "hitemp:", "hitran:", "cia:", "kurucz:", "optool:", "lxmie:")

_LINES = {
    "exomol": exomol_site.open_lines,
    "exomolop": ready_made.refuse_lines,
    "hitemp": hitran_site.open_hitemp,
    "hitran": hitran_site.open_hitran,
    "kurucz": kurucz.open_lines,
    "builtin": built_in.open_lines,
    "upload": uploads.open_lines,
}
_CIA = {"cia": hitran_site.open_cia, "builtin": built_in.open_cia, "upload": uploads.open_cia}
_OPTICAL = (*optical.COLLECTIONS, "builtin", "upload")


def open_lines(workspace: Workspace, request: LineRequest) -> LineList:
    scheme, name = _split(request.source, _LINES, "lines")
    found = _LINES[scheme](workspace, name, request)
    sole_species(request, request.source, [found.stream.header.molecule])
    return found


def open_cia(workspace: Workspace, source: str) -> CiaTable:
    scheme, name = _split(source, _CIA, "collision-induced absorption")
    return _CIA[scheme](workspace, name)


def open_constants(workspace: Workspace, source: str) -> tuple[OpticalConstants, Origin]:
    return optical.open_constants(workspace, *_split(source, _OPTICAL, "optical constants"))


def check(source: str, kind: str) -> None:
    """Refuse a name that no scheme could open for this kind of request."""
    if kind == "mie":
        _split(source, _OPTICAL, "optical constants")
    elif kind == "cia":
        _split(source, _CIA, "collision-induced absorption")
    else:
        _split(source, _LINES, "lines")


def _split(source: str, schemes: Collection[str], what: str) -> tuple[str, str]:
    scheme, _, name = source.partition(":")
    if scheme not in schemes or not name:
        hint = suggestion(f"{scheme}:", [f"{each}:" for each in schemes])
        hint = "Put a name after the colon." if scheme in schemes else hint
        raise EmberlineError(f"{source!r} is no source of {what}. {hint} `emberline sources` lists them.")
    return scheme, name
