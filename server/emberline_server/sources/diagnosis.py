"""Whether the providers' sites behave as Emberline expects, tried on a few megabytes in a scratch store."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.requests import LinesRequest
from emberline_core.settings import Settings
from emberline_server.formats.exomol_metadata import read_master
from emberline_server.sources import exomol_catalogue, schemes
from emberline_server.sources.base import Workspace, open_workspace

_CO_BAND = Grid((4300, 4310), "cm-1", 2)
_OH_BAND = Grid((3400, 3500), "cm-1", 2)


class Finding(NamedTuple):
    subject: str
    passed: bool | None  # None: not tried
    detail: str


def check_upstream(settings: Settings) -> list[Finding]:
    if settings.offline:
        raise EmberlineError("The upstream check needs the network, and EMBERLINE_OFFLINE is set. Unset it.")
    with tempfile.TemporaryDirectory() as home:
        attempt = partial(_try, settings.model_copy(update={"home": Path(home)}))
        findings = [
            attempt("ExoMol master file", _master),
            attempt("ExoMol listing", _listing),
            attempt("ExoMol files", partial(_lines, "exomol:CO/12C-16O/Li2015", _CO_BAND)),
            attempt("HITRAN lines", partial(_lines, "hitran:CO", _CO_BAND)),
            attempt("HITRAN CIA", _cia),
        ]
        if settings.hitran_email and settings.hitran_password:
            return [*findings, attempt("HITEMP", partial(_lines, "hitemp:OH", _OH_BAND))]
    return [*findings, Finding("HITEMP", None, "Set EMBERLINE_HITRAN_EMAIL and EMBERLINE_HITRAN_PASSWORD.")]


def _try(settings: Settings, subject: str, check: Callable[[Workspace], str]) -> Finding:
    try:
        with open_workspace(settings) as workspace:
            return Finding(subject, True, check(workspace))
    except EmberlineError as error:
        return Finding(subject, False, str(error))


def _master(workspace: Workspace) -> str:
    downloader = workspace.downloader
    if not (datasets := read_master(downloader.fetch(exomol_catalogue.master_remote(downloader.settings)))):
        raise EmberlineError("It names no dataset in a form that Emberline knows.")
    return f"{len(datasets)} datasets"


def _listing(workspace: Workspace) -> str:
    downloader = workspace.downloader
    downloader.fetch(exomol_catalogue.listing_remote(downloader.settings, "CO"))
    if not (entries := exomol_catalogue.listed(downloader, "CO")):
        raise EmberlineError("It lists no CO dataset in a form that Emberline knows.")
    return f"{len(entries)} datasets of CO"


def _lines(source: str, grid: Grid, workspace: Workspace) -> str:
    count, _ = schemes.open_lines(workspace, LinesRequest(source=source, grid=grid)).stream.survey()
    if not count:
        raise EmberlineError(f"{source} has no lines in a band where it should.")
    return f"{count:,} lines of {source}"


def _cia(workspace: Workspace) -> str:
    blocks = schemes.open_cia(workspace, "cia:H2-H").blocks
    return f"cia:H2-H at {len({block.temperature for block in blocks})} temperatures"
