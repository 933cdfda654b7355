"""hitemp:, hitran: and cia:, the three kinds of data on hitran.org."""

import math
import re
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.requests import LineRequest
from emberline_core.settings import Settings
from emberline_server.download import checks, hitran_login
from emberline_server.download.downloader import Downloader, DownloadError, Remote
from emberline_server.download.transfer import TransferError
from emberline_server.formats.cia_blocks import read_cia
from emberline_server.sources import base, hitran_records
from emberline_server.sources.base import CiaTable, LineList, Origin, Workspace
from emberline_server.sources.species import HitranSpecies, hitran_species
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.line_store import StoredLines

SETTING = "EMBERLINE_HITRAN_URL"
_CREDENTIALS = "EMBERLINE_HITRAN_EMAIL and EMBERLINE_HITRAN_PASSWORD"
_QUERY_STEP = 100  # cm-1: queries are rounded outward to this, so that a nearby window asks for nothing


class Edition(NamedTuple):
    year: int
    isotopologues: int
    lines: int
    size: float  # bytes, of all its files


HITEMP = {
    "H2O": Edition(2010, 6, 114_241_164, 3.2e9),
    "CO2": Edition(2024, 12, 326_260_084, 6.42e9),
    "N2O": Edition(2019, 5, 3_626_425, 65e6),
    "CO": Edition(2019, 6, 752_976, 14e6),
    "CH4": Edition(2020, 4, 31_880_412, 446e6),
    "NO": Edition(2019, 3, 1_137_192, 21e6),
    "NO2": Edition(2019, 1, 1_108_709, 21e6),
    "OH": Edition(2020, 3, 57_019, 0.9e6),
}
_WATER_EDGES = (
    *(0, 50, 150, 250, 350, 500, 600, 700, 800, 900, 1000, 1150, 1300, 1500, 1750, 2000, 2250, 2500, 2750),
    *(3000, 3250, 3500, 4150, 4500, 5000, 5500, 6000, 6500, 7000, 7500, 8000, 8500, 9000, 11000, 30000),
)
CIA = {
    "H2-H2": "H2-H2_2011",
    "H2-He": "H2-He_2011",
    "H2-H": "H2-H_2011",
    "He-H": "He-H_2011",
    "N2-N2": "N2-N2_2021",
    "CO2-CO2": "CO2-CO2_2024",
}


def _species(molecule: str) -> list[HitranSpecies]:
    return [each for each in hitran_species() if each.molecule == molecule]


def _ingest(workspace: Workspace, file: HeldFile, species: HitranSpecies) -> StoredLines:
    stored = hitran_records.stored_records(workspace, file)
    if {molecule for molecule, _ in hitran_records.species_in(stored)} != {species.molecule_id}:
        raise DamagedFileError(file, f"does not hold the lines of {species.molecule} alone")
    return stored


def hitemp_remotes(settings: Settings, molecule: str, low: float, high: float) -> list[Remote]:
    if molecule == "H2O":
        paths = [
            f"HITEMP-2010/H2O_line_list/01_{first:05d}-{last:05d}_HITEMP2010.zip"
            for first, last in pairwise(_WATER_EDGES)
            if first <= high and last >= low
        ]
    else:
        paths = [f"bzip2format/{_species(molecule)[0].molecule_id:02d}_HITEMP{HITEMP[molecule].year}.par.bz2"]

    def advice(error: TransferError) -> str:
        if error.status not in (401, 403) and error.reason not in (checks.WEB_PAGE, hitran_login.REFUSED):
            return ""
        verb = "Check" if settings.hitran_email and settings.hitran_password else "Set"
        return f"HITEMP needs the login of a free hitran.org account. {verb} {_CREDENTIALS}."

    log_in = partial(hitran_login.log_in, settings)
    root = f"{settings.hitran_url}/files/HITEMP"
    return [
        Remote(path.rpartition("/")[2], f"{root}/{path}", SETTING, None, log_in, advice) for path in paths
    ]


def _edition(molecule: str) -> Edition:
    if molecule not in HITEMP:
        raise EmberlineError(f"HITEMP has no molecule {molecule!r}. {suggestion(molecule, HITEMP)}")
    return HITEMP[molecule]


def remotes(downloader: Downloader, scheme: str, molecule: str, request: LineRequest) -> list[Remote]:
    """What hitemp: or hitran: would fetch. Without a login, HITEMP's sizes are the published ones."""
    settings = downloader.settings
    if scheme == "hitran":
        return [_covering_query(downloader, request, _wanted(molecule, request))]
    usual = round(_edition(molecule).size / (len(_WATER_EDGES) - 1 if molecule == "H2O" else 1))
    can_ask = bool(settings.hitran_email and settings.hitran_password)
    return [
        replace(each, size=(can_ask and not downloader.held(each.name) and downloader.size(each)) or usual)
        for each in hitemp_remotes(settings, molecule, *base.span(request))
    ]


def open_hitemp(workspace: Workspace, molecule: str, request: LineRequest) -> LineList:
    edition = _edition(molecule)
    species = _species(molecule)[: edition.isotopologues]
    hitran_records.line_list(request, Origin(), species, [])  # a wrong option fails before any download
    pieces = hitemp_remotes(workspace.downloader.settings, molecule, *base.span(request))
    files = workspace.downloader.fetch_all(pieces) if base.needs_lines(request) else []
    citations = ["Rothman, L. S., et al. 2010, JQSRT 111, 2139 (HITEMP)"]
    if edition.year > 2010:
        citations.append(f"The {edition.year} HITEMP edition of {molecule}: see hitran.org/hitemp")
    origin = Origin([request.source], {request.source: str(edition.year)}, files, citations)
    return hitran_records.line_list(
        request, origin, species, [_ingest(workspace, file, species[0]) for file in files]
    )


def query_remote(settings: Settings, species: list[HitranSpecies], low: int, high: int) -> Remote:
    def advice(error: TransferError) -> str:
        return "HITRAN's daily limit of queries is spent; try again tomorrow." if error.status == 403 else ""

    ids = ",".join(str(each.global_id) for each in species)
    url = f"{settings.hitran_url}/lbl/api?iso_ids_list={ids}&numin={low}&numax={high}"
    return Remote(f"hitran_{ids.replace(',', '-')}_{low:05d}-{high:05d}.par", url, SETTING, advice=advice)


def _wanted(molecule: str, request: LineRequest) -> list[HitranSpecies]:
    if not (species := _species(molecule)):
        known = {each.molecule for each in hitran_species()}
        raise EmberlineError(f"HITRAN has no molecule {molecule!r}. {suggestion(molecule, known)}")
    hitran_records.line_list(request, Origin(), species, [])  # a wrong option fails before any download
    shares = base.shares(request, request.source, {each.number: each.abundance for each in species})
    return [each for each in species if each.number in shares]


def open_hitran(workspace: Workspace, molecule: str, request: LineRequest) -> LineList:
    wanted, species = _wanted(molecule, request), _species(molecule)
    origin = Origin([request.source], citations=["The current HITRAN edition: see hitran.org/citepolicy"])
    if base.needs_lines(request):
        origin.files += _query(workspace.downloader, request, wanted, origin)
    stored = [_ingest(workspace, file, species[0]) for file in origin.files]
    return hitran_records.line_list(request, origin, species, stored)


def _covering_query(downloader: Downloader, request: LineRequest, species: list[HitranSpecies]) -> Remote:
    low, high = (edge / _QUERY_STEP for edge in base.span(request))
    low, high = math.floor(low) * _QUERY_STEP, math.ceil(high) * _QUERY_STEP
    remote = query_remote(downloader.settings, species, low, high)
    if not downloader.refresh and not downloader.held(remote.name):
        for name in downloader.held_names(remote.name.rpartition("_")[0] + "_"):
            match = re.search(r"_(\d+)-(\d+)\.par$", name)
            if match and int(match[1]) <= low and high <= int(match[2]):
                remote = query_remote(downloader.settings, species, int(match[1]), int(match[2]))
    return remote


def _query(
    downloader: Downloader, request: LineRequest, species: list[HitranSpecies], origin: Origin
) -> list[HeldFile]:
    try:
        return [downloader.fetch(_covering_query(downloader, request, species))]
    except DownloadError as error:
        if error.reason != checks.EMPTY:
            raise
    downloader.provisional = True
    origin.notices.append(
        f"HITRAN sent no lines of {species[0].molecule} for a window. There may be none, or the "
        "site may be at fault; it will be asked again next time."
    )
    return []


def cia_remote(settings: Settings, name: str) -> Remote:
    """A pair's recommended set, or a set by its own name: H2-H2_2011, alternate/H2-H2_eq_2018."""
    match = re.fullmatch(r"(?:(main|alternate)/)?([A-Za-z0-9-]+_[\w.-]+?)(?:\.cia)?", CIA.get(name, name))
    if not match:
        raise EmberlineError(
            f"cia:{name} is unknown. {suggestion(name, CIA)} Any other set of hitran.org/cia goes by its "
            "file's name, as in cia:H2-CH4_eq_2011."
        )
    url = f"{settings.hitran_url}/data/CIA/{match[1] or 'main'}/{match[2]}.cia"
    # The two folders hold different sets under some of the same names.
    return Remote(f"{'alternate_' * (match[1] == 'alternate')}{match[2]}.cia", url, SETTING)


def cia_source(file: str) -> str:
    """The source whose file is held under this name."""
    return f"cia:{re.sub('^alternate_', 'alternate/', file).removesuffix('.cia')}"


def open_cia(workspace: Workspace, name: str) -> CiaTable:
    remote = cia_remote(workspace.downloader.settings, name)
    file = workspace.downloader.fetch(remote)
    citations = [f"HITRAN's table {remote.name}: see hitran.org/cia for its authors"]
    return CiaTable(*read_cia(file), Origin([cia_source(remote.name)], {}, [file], citations))
