"""A user's own HITRAN records: a .par file, a HAPI table, or a folder of pieces such as HITEMP's water."""

import re
from collections.abc import Sequence
from itertools import combinations

from emberline_core.errors import EmberlineError
from emberline_core.requests import LineRequest
from emberline_server.sources import base, hitran_records
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.sources.hitran_records import species_in
from emberline_server.sources.species import hitran_species
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.line_store import StoredLines

Extent = tuple[float, float]


def open_files(
    workspace: Workspace, request: LineRequest, files: Sequence[HeldFile], header: HeldFile | None
) -> LineList:
    """Only the content tells the molecule and the isotopologues."""
    name = files[0].name if len(files) == 1 else request.source
    promised = _promised(files)
    if promised:
        files = _needed(request, promised)
    molecules = {each.molecule_id: each.molecule for each in hitran_species()}
    only = next((number for number, each in molecules.items() if each == request.species), None)
    stored = {file: hitran_records.stored_records(workspace, file, header, only) for file in files}
    for file in files:
        if not species_in(stored[file]):
            raise DamagedFileError(file, "has no lines")
    present = set().union(*map(species_in, stored.values()))
    numbers = {molecules.get(number, f"molecule {number}"): number for number, _ in present}
    molecule = numbers[base.sole_species(request, name, numbers)]
    present = {each for each in present if each[0] == molecule}
    species = [each for each in hitran_species() if (each.molecule_id, each.number) in present]
    if not species:
        raise EmberlineError(
            f"{name} holds molecule {molecule}, in isotopologues that hitran-api does not know. "
            "Check the file, or upgrade hitran-api."
        )
    origin = Origin([request.source], files=[*files, header] if header else list(files))
    origin.citations.append(f"The HITRAN or HITEMP edition that {name} came from: see hitran.org/citepolicy")
    if len(species) < len(present) and request.isotopologue == "terrestrial":
        origin.notices.append(f"{name} has isotopologues that hitran-api does not know. They are left out.")
    default = species[0].number if len(present) == 1 else 1
    if request.isotopologue is None and default != 1:
        origin.notices.append(
            f"{name} holds only isotopologue {default}, {species[0].name}, so that is used."
        )
    _refuse_overlaps(stored, present)
    extents = list(promised.values()) or [each.bounds for each in stored.values() if each.length]
    if extents:
        base.note_extent(request, origin, extents)
        for first, last in _holes(request, extents):
            if last - first > request.cutoff:
                origin.notices.append(
                    f"{name} has no lines from {first:g} to {last:g} cm-1. Check that no piece is missing."
                )
    return hitran_records.line_list(request, origin, species, list(stored.values()), default)


def _promised(files: Sequence[HeldFile]) -> dict[HeldFile, Extent]:
    """Each piece's wavenumbers, if all are named like 01_04150-04500_HITEMP2010.zip, and of one list.

    Of an archive and what was unpacked from it, one is kept.
    """
    pieces, lists = {}, set()
    for file in files:
        if not (name := re.match(r"(\d\d)_(\d+)-(\d+)_HITEMP(\d+)\.", file.name)):
            return {}
        pieces[float(name[2]), float(name[3])] = file
        lists.add((name[1], name[4]))
    return {file: extent for extent, file in pieces.items()} if len(lists) == 1 < len(files) else {}


def _holes(request: LineRequest, extents: Sequence[Extent]) -> list[Extent]:
    """Those between the pieces that the grid touches."""
    (low, high), firsts, lasts = request.grid.bounds, *zip(*extents, strict=True)
    return [each for each in base.gaps(extents, min(firsts), max(lasts)) if each[0] < high and each[1] > low]


def _needed(request: LineRequest, promised: dict[HeldFile, Extent]) -> list[HeldFile]:
    """The pieces that the grid and its wings reach, or else the nearest."""
    for first, last in _holes(request, list(promised.values())):
        raise EmberlineError(
            f"{request.source} has no piece for {first:g}-{last:g} cm-1. Add it, or narrow the range."
        )
    low, high = base.span(request)
    distance = {file: max(first - high, low - last, 0) for file, (first, last) in promised.items()}
    return [file for file in promised if distance[file] == min(distance.values())]


def _refuse_overlaps(stored: dict[HeldFile, StoredLines], wanted: set[tuple[int, int]]) -> None:
    for (file, one), (other_file, other) in combinations(stored.items(), 2):
        (first, last), (other_first, other_last) = one.bounds, other.bounds
        overlap = (first < other_last and other_first < last) or one.bounds == other.bounds
        if overlap and species_in(one) & species_in(other) & wanted:
            raise EmberlineError(
                f"{file.name} and {other_file.name} overlap, so lines would count twice. Remove one."
            )
