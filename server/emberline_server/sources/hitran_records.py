"""A line list made of files of HITRAN records, wherever they came from."""

from collections.abc import Sequence
from functools import partial

from emberline_core.requests import LineRequest
from emberline_server.conversion.broadening import AIR, HYDROGEN_AND_HELIUM, HitranConverter, checked_gas
from emberline_server.conversion.stream import Part
from emberline_server.formats.ingest import ingest
from emberline_server.formats.par import ParReader
from emberline_server.sources import base
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.sources.species import HAPI_CITATION, TIPS_CITATION, HitranSpecies
from emberline_server.store.files import HeldFile
from emberline_server.store.line_store import StoredLines

_CONVENTIONS = [
    "Strengths are HITRAN's, divided by its terrestrial abundances.",
    "Widths and shifts are converted from per atm to per bar.",
    "A perturber with no temperature exponent or shift of its own, as self mostly is, takes air's.",
    "Partition functions are those of TIPS-2025.",
]


def stored_records(
    workspace: Workspace, file: HeldFile, header: HeldFile | None = None, only: int | None = None
) -> StoredLines:
    reader = ParReader.from_header(header) if header else ParReader.standard()
    companions, parse = [header] if header else [], partial(reader, only=only)
    return ingest(workspace.line_store, file, companions, reader.columns, parse, workspace.progress, only)


def species_in(stored: StoredLines) -> set[tuple[int, int]]:
    """The (molecule, isotopologue) numbers that a file holds."""
    keys = (key.split() for key in stored.summary if key.startswith("species "))
    return {(int(molecule), int(number)) for _, molecule, number in keys}


def line_list(
    request: LineRequest,
    origin: Origin,
    species: Sequence[HitranSpecies],
    stored: Sequence[StoredLines],
    default: int = 1,
) -> LineList:
    """The request's choice among `species`, with the lines of `stored`."""
    offered = {each.number: each for each in species}
    shares = base.shares(request, request.source, {each.number: each.abundance for each in species}, default)
    isotopologues = [offered[number].isotopologue(share) for number, share in shares.items()]
    base.note_mix(request, origin, isotopologues)
    molecule = species[0].molecule
    has_others = molecule == "H2" or any({"gamma_h2", "gamma_he"} & set(each.columns) for each in stored)
    gas = checked_gas(request.broadening or (HYDROGEN_AND_HELIUM if has_others else AIR), [molecule])
    scales = {number: share / offered[number].abundance for number, share in shares.items()}
    parts = [Part(each, HitranConverter(each.columns, scales, gas, molecule)) for each in stored]
    origin.citations += [TIPS_CITATION, HAPI_CITATION]
    origin.conventions += _CONVENTIONS
    return LineList(base.merged_stream(request, molecule, isotopologues, gas, parts), gas, origin)
