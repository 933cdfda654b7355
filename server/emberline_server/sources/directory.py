"""What can be fetched and what is held, for users who are looking for a source."""

import re
from typing import NamedTuple

from emberline_core.progress import size_in_words
from emberline_server.sources import built_in, exomol_catalogue, exomolop, hitran_site, kurucz, names, optical
from emberline_server.sources.base import Workspace
from emberline_server.sources.species import hitran_species

_UPSTREAM_NAME = re.compile(
    r"""
    [\w+.-]+__[\w+.-]+\.(def|def\.json|pf|broad|states\.bz2|trans\.bz2|xsec\.TauREx\.h5)
    | exomol\.all | exomol_[\w+-]+\.listing
    | \d\d_(\d{5}-\d{5}_)?HITEMP\d{4}\.(par\.bz2|zip)
    | hitran_[\d-]+_\d+-\d+\.par
    | [\w.-]+_\d{4}\w*\.cia
    | (gfall_)?gf\d{4}\.(all|pos)
    | [\w.+-]+\.lnk | [A-Z][\w-]*\.dat
    """,
    re.VERBOSE,
)


class Source(NamedTuple):
    name: str
    held: bool  # whether any of its lines or coefficients are in the store
    note: str


def is_upstream_name(name: str) -> bool:
    """Whether a download could have this name."""
    return _UPSTREAM_NAME.fullmatch(name) is not None


def search(workspace: Workspace, text: str = "") -> list[Source]:
    """Those whose names contain `text`, or whose species is called so. The best and the held come first."""
    held, called = workspace.downloader.held_names(), names.formulas(text)
    found = [
        Source(built_in.LINES, True, "computed; needs no download"),
        Source(built_in.CIA, True, "fitted; needs no download"),
        Source(optical.BUILT_IN, True, "optical constants, fitted; needs no download"),
        *(Source(f"upload:{name}", True, "") for name in workspace.files.bundle_names()),
        *_exomol(workspace, called[0] if len(called) == 1 else text, held),
        *_exomolop(held),
        *_hitran(held),
        *(
            Source(f"kurucz:{symbol}", any(f"gf{number:02d}00." in name for name in held), "add + for an ion")
            for symbol, number in kurucz.NUMBERS.items()
        ),
        *(
            Source(f"{scheme}:{name}", each.path.format(name).rpartition("/")[2] in held, "optical constants")
            for scheme, each in optical.COLLECTIONS.items()
            for name in each.known
        ),
    ]
    ranks = [names.rank(text, called, source.name) for source in found]
    fits = {source: rank for source, rank in zip(found, ranks, strict=True) if rank is not None}
    return sorted(fits, key=lambda source: (fits[source], not source.held))


def _exomol(workspace: Workspace, text: str, held: list[str]) -> list[Source]:
    """One dataset an isotopologue; and all of a molecule's, if `text` names one."""
    entries = exomol_catalogue.guessed(workspace.downloader)
    word = text.removeprefix("exomol:").partition("/")[0].casefold()
    for molecule in {entry.molecule for entry in entries if entry.molecule.casefold() == word}:
        if listed := exomol_catalogue.listed(workspace.downloader, molecule):
            entries = [entry for entry in entries if entry.molecule != molecule] + listed
    stems = {re.sub(r"(__\d+-\d+)?\.trans\.bz2$", "", name) for name in held}
    return [
        Source(f"exomol:{entry.path}", entry.stem in stems, "recommended" if entry.recommended else "")
        for entry in sorted(entries, key=lambda entry: entry.path)
    ]


def _exomolop(held: list[str]) -> list[Source]:
    """The common molecules' tables. Any other is named like its list."""
    has = {entry.molecule for entry in exomolop.KNOWN if {*exomolop.file_names(entry)} & {*held}}
    note = f"a ready-made table at R = 15,000; about {size_in_words(exomolop.USUAL_SIZE)}"
    molecules = sorted({entry.molecule for entry in exomolop.KNOWN})
    return [Source(f"exomolop:{molecule}", molecule in has, note) for molecule in molecules]


def _hitran(held: list[str]) -> list[Source]:
    queried = {
        int(number) for name in held if name.startswith("hitran_") for number in name.split("_")[1].split("-")
    }
    molecules: dict[str, list[int]] = {}
    sources = []
    for species in hitran_species():
        molecules.setdefault(species.molecule, []).append(species.global_id)
        if species.number == 1 and (edition := hitran_site.HITEMP.get(species.molecule)):
            has = any(name.startswith(f"{species.molecule_id:02d}_") and "HITEMP" in name for name in held)
            note = f"{edition.year} edition, {edition.lines:,} lines; needs a login"
            sources.append(Source(f"hitemp:{species.molecule}", has, note))
    sources += [Source(f"hitran:{name}", bool(queried & set(ids)), "") for name, ids in molecules.items()]
    sources += [Source(f"cia:{pair}", f"{file}.cia" in held, file) for pair, file in hitran_site.CIA.items()]
    others = {name.removesuffix(".cia") for name in held if name.endswith(".cia")} - {
        *hitran_site.CIA.values()
    }
    return sources + [Source(hitran_site.cia_source(name), True, "") for name in sorted(others)]
