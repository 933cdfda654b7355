"""Which datasets ExoMol has: from its listing API, its master file, or a short table of common ones."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.settings import Settings
from emberline_server.download.downloader import Downloader, Remote
from emberline_server.formats.exomol_metadata import read_master
from emberline_server.formats.unpacking import read_text

SETTING = "EMBERLINE_EXOMOL_URL"
WORD = r"[A-Za-z0-9][\w+.-]*"

COMMON = (
    *("H2O/1H2-16O/POKAZATEL", "H2O/1H-2H-16O/VTT", "CO/12C-16O/Li2015", "CO/13C-16O/Li2015"),
    *("CO/12C-18O/Li2015", "CO/12C-17O/Li2015", "CO/13C-18O/Li2015", "CO/13C-17O/Li2015"),
    *("CO2/12C-16O2/Dozen", "CH4/12C-1H4/MM", "NH3/14N-1H3/CoYuTe", "H2S/1H2-32S/AYT2"),
    *("HCN/1H-12C-14N/Harris", "C2H2/12C2-1H2/aCeTY", "PH3/31P-1H3/SAlTY", "SO2/32S-16O2/ExoAmes"),
    *("TiO/48Ti-16O/Toto", "VO/51V-16O/HyVO", "OH/16O-1H/MYTHOS", "FeH/56Fe-1H/MoLLIST"),
    *("CrH/52Cr-1H/MoLLIST", "SiO/28Si-16O/SiOUVenIR", "H2O2/1H2-16O2/APTY"),
)
_COMMON_AS_OF = "20261201"


@dataclass(frozen=True)
class Entry:
    molecule: str
    slug: str
    dataset: str
    # Only the listing API knows these.
    recommended: bool = False
    files: dict[str, int | None] = field(default_factory=dict)  # name -> size
    widths: dict[str, str] = field(default_factory=dict)  # the molecule's .broad files: name -> folder

    @property
    def path(self) -> str:
        return f"{self.molecule}/{self.slug}/{self.dataset}"

    @property
    def stem(self) -> str:
        return f"{self.slug}__{self.dataset}"


def listing_remote(settings: Settings, molecule: str) -> Remote:
    root = settings.exomol_url.replace("://www.exomol.com", "://exomol.com")
    return Remote(f"exomol_{molecule}.listing", f"{root}/api/?molecule={molecule}&datatype=linelist", SETTING)


def master_remote(settings: Settings) -> Remote:
    return Remote("exomol.all", f"{settings.exomol_url}/db/exomol.all", SETTING)


def listed(downloader: Downloader, molecule: str) -> list[Entry]:
    """The molecule's datasets that have line files, by the listing API. Empty if it does not answer."""
    file = downloader.fetch_catalogue(listing_remote(downloader.settings, molecule))
    entries = []
    if file:
        with suppress(ValueError, RecursionError):
            entries = parse_listing(json.loads(read_text(file)), molecule)
        if not entries:
            downloader.forget(file)
    return entries


def parse_listing(document: Any, molecule: str) -> list[Entry]:
    def objects(node: Any) -> list[dict[str, Any]]:
        members = node.values() if isinstance(node, dict) else node if isinstance(node, list) else ()
        return [member for member in members if isinstance(member, dict)]

    # Links to other hosts arrive glued to the site's name, and are not followed.
    link = re.compile(rf"(?:https?://)?[^/]+/db/{re.escape(molecule)}/({WORD})/({WORD})/({WORD})")
    broad = rf'/db/({re.escape(molecule)}(?:/{WORD}){{1,2}})/({WORD}\.broad)"'
    widths = {name: folder for folder, name in re.findall(broad, json.dumps(document))}
    entries: dict[tuple[str, str], Entry] = {}
    for dataset in (each for group in objects(document) for each in objects(group.get("linelist"))):
        for item in objects(dataset.get("files")):
            if match := link.fullmatch(str(item.get("url"))):
                entry = Entry(molecule, match[1], match[2], bool(dataset.get("recommended")), widths=widths)
                size = item.get("size")
                entries.setdefault((match[1], match[2]), entry).files[match[3]] = (
                    size if isinstance(size, int) else None
                )
    return [entry for entry in entries.values() if any(".trans" in name for name in entry.files)]


def guessed(downloader: Downloader) -> list[Entry]:
    """One dataset an isotopologue, for all molecules, without the listing API.

    The master file lists superseded sets first, and lacks some new ones. So its last is taken, unless the
    table has one that was chosen since.
    """
    master = downloader.fetch_catalogue(master_remote(downloader.settings))
    rows = (path.split("/") for path in COMMON)
    common = {(molecule, slug): Entry(molecule, slug, dataset) for molecule, slug, dataset in rows}
    entries = dict(common)
    for molecule, slug, dataset, version in read_master(master) if master else ():
        if all(re.fullmatch(WORD, word) for word in (molecule, slug, dataset)):
            since = common.get((molecule, slug)) if "" < version < _COMMON_AS_OF else None
            entries[molecule, slug] = since or Entry(molecule, slug, dataset)
    return list(entries.values())


def best_per_isotopologue(downloader: Downloader, molecule: str) -> dict[str, Entry]:
    """The dataset that a short name stands for, by isotopologue."""
    entries = listed(downloader, molecule)
    if not any(entry.recommended for entry in entries):
        known = guessed(downloader)
        files = {entry.path: entry for entry in entries}
        entries = [files.get(each.path, each) for each in known if each.molecule == molecule] or entries
        if not entries:
            hint = suggestion(molecule, {each.molecule for each in known})
            raise EmberlineError(
                f"No ExoMol molecule {molecule!r} is known. {hint} "
                "A full name, such as exomol:CO/12C-16O/Li2015, needs no catalogue."
            )
    ranked = sorted(entries, key=lambda entry: (entry.recommended, entry.path in COMMON, entry.dataset))
    return {entry.slug: entry for entry in ranked}
