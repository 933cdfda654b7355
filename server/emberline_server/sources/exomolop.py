"""exomolop:MOLECULE[/ISOTOPOLOGUE[/DATASET]]: finding ExoMolOP's table of cross-sections on ExoMol's site."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NoReturn

from emberline_core.errors import EmberlineError
from emberline_server.download.downloader import Downloader, DownloadError, Remote
from emberline_server.formats.hdf5_table import EXOMOLOP_ENDING
from emberline_server.sources import exomol_catalogue
from emberline_server.sources.exomol_catalogue import SETTING, WORD, Entry
from emberline_server.sources.species import main_slug
from emberline_server.store.files import HeldFile

CITATION = "Chubb, K. L., et al. 2021, A&A 646, A21 (ExoMolOP)"
USUAL_SIZE = 365_000_000  # bytes

# A table comes later than its list, so the list before a recommended one is tried too.
_EARLIER = (
    *("CO2/12C-16O2/UCL-4000", "CH4/12C-1H4/YT34to10", "VO/51V-16O/VOMYT", "OH/16O-1H/MoLLIST"),
    "SiO/28Si-16O/EBJT",
)
KNOWN = [
    Entry(molecule, slug, dataset)
    for molecule, slug, dataset in (path.split("/") for path in (*exomol_catalogue.COMMON, *_EARLIER))
    if slug == main_slug(slug)
]


def candidates(downloader: Downloader, name: str) -> Iterator[tuple[Entry, Remote]]:
    """Where the table may lie: a held one first. The catalogue is asked only once the known places fail."""
    words = re.sub(r"^(\w+)\+", r"\1_p", name).rstrip("/").split("/")
    if len(words) > 3 or not all(re.fullmatch(WORD, word) for word in words):
        raise EmberlineError(
            f"exomolop:{name} is not a table's name. Write exomolop:H2O, or exomolop:H2O/1H2-16O/POKAZATEL."
        )

    def groups() -> Iterator[list[Entry]]:
        if len(words) == 3:
            yield [Entry(words[0], words[1], words[2])]
            return
        yield [entry for entry in KNOWN if entry.molecule == words[0]]
        best = exomol_catalogue.best_per_isotopologue(downloader, words[0])
        yield [*best.values(), *exomol_catalogue.listed(downloader, words[0])]

    seen: set[str] = set()
    for group in groups():
        places = {
            file: (entry, Remote(file, f"{downloader.settings.exomol_url}/db/{entry.path}/{file}", SETTING))
            for entry in group
            if entry.slug == (words[1] if words[1:] else main_slug(entry.slug))
            for file in file_names(entry)
            if file not in seen
        }
        seen |= places.keys()
        yield from sorted(places.values(), key=lambda place: not downloader.held(place[1].name))


def file_names(entry: Entry) -> list[str]:
    """The site spells them in three ways. The last is a natural mix, in the main isotopologue's folder."""
    mix = re.sub(r"(^|-)\d+", r"\1", entry.slug)
    names = [f"{entry.stem}.", f"{entry.stem}__", f"{mix}-NatAbund__{entry.dataset}."]
    if entry.dataset == "POKAZATEL":
        names[:2] = names[1::-1]
    return [name + EXOMOLOP_ENDING for name in names[: 2 + (entry.slug == main_slug(entry.slug))]]


def likeliest(downloader: Downloader, name: str) -> Remote:
    """What `fetch` would take, as far as HEAD tells. A common molecule's table has the usual size."""
    usual = None
    with suppress(EmberlineError):
        for entry, remote in candidates(downloader, name):
            if downloader.held(remote.name):
                return remote
            if size := downloader.size(remote):
                return replace(remote, size=size)
            usual = usual or (replace(remote, size=USUAL_SIZE) if entry in KNOWN else None)
    return usual or next((remote for _, remote in candidates(downloader, name)), None) or _absent(name, [])


def fetch(downloader: Downloader, name: str) -> tuple[Entry, HeldFile]:
    tried = []
    for entry, remote in candidates(downloader, name):
        try:
            return entry, downloader.fetch(remote)
        except DownloadError as error:
            if error.status not in (404, 410):
                raise
            tried.append(entry.path)
    _absent(name, tried)


def _absent(name: str, tried: list[str]) -> NoReturn:
    where = f" in {' or '.join(dict.fromkeys(tried))}" * bool(tried)
    raise EmberlineError(
        f"ExoMol's site has no table for exomolop:{name}{where}. Look for a file that ends in "
        f"{EXOMOLOP_ENDING} at exomol.com/data/data-types/opacity and give its path, or use exomol:{name}."
    )
