"""A line list made of files of HITRAN records, wherever they came from."""

from collections.abc import Sequence

from emberline_core.errors import EmberlineError
from emberline_core.requests import LineRequest
from emberline_server.conversion.broadening import AIR, HYDROGEN_AND_HELIUM, HitranConverter, checked_gas
from emberline_server.conversion.stream import Part
from emberline_server.formats.ingest import ingest
from emberline_server.formats.par import ParReader
from emberline_server.sources import base
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.sources.species import HAPI_CITATION, TIPS_CITATION, HitranSpecies, hitran_species
from emberline_server.store.files import DamagedFileError, HeldFile
from emberline_server.store.line_store import StoredLines

_CONVENTIONS = [
    "Strengths are HITRAN's, divided by its terrestrial abundances.",
    "Widths and shifts are converted from per atm to per bar.",
    "Partition functions are those of TIPS-2025.",
]


def stored_records(workspace: Workspace, file: HeldFile, header: HeldFile | None = None) -> StoredLines:
    reader = ParReader.from_header(header) if header else ParReader.standard()
    return ingest(
        workspace.line_store, file, [header] if header else [], reader.columns, reader, workspace.progress
    )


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
    has_others = any({"gamma_h2", "gamma_he"} & set(each.columns) for each in stored)
    gas = checked_gas(request.broadening or (HYDROGEN_AND_HELIUM if has_others else AIR))
    scales = {number: share / offered[number].abundance for number, share in shares.items()}
    parts = [Part(each, HitranConverter(each.columns, scales, gas)) for each in stored]
    origin.citations += [TIPS_CITATION, HAPI_CITATION]
    origin.conventions += _CONVENTIONS
    return LineList(base.merged_stream(request, species[0].molecule, isotopologues, gas, parts), gas, origin)


def open_file(
    workspace: Workspace, request: LineRequest, file: HeldFile, header: HeldFile | None
) -> LineList:
    """A user's .par or HAPI table, whose molecule and isotopologues only its content tells."""
    stored = stored_records(workspace, file, header)
    if not (present := species_in(stored)):
        raise DamagedFileError(file, "has no lines")
    molecules = sorted({molecule for molecule, _ in present})
    if len(molecules) > 1:
        raise EmberlineError(
            f"{file.name} mixes HITRAN's molecules {', '.join(map(str, molecules))}. Give one molecule a "
            "file: its number is in the first two columns."
        )
    species = [each for each in hitran_species() if (each.molecule_id, each.number) in present]
    if not species:
        raise EmberlineError(
            f"{file.name} holds molecule {molecules[0]}, in isotopologues that hitran-api does not know. "
            "Check the file, or upgrade hitran-api."
        )
    origin = Origin([request.source], files=[file, header] if header else [file])
    origin.citations.append(
        f"The HITRAN or HITEMP edition that {file.name} came from: see hitran.org/citepolicy"
    )
    if len(species) < len(present) and request.isotopologue == "terrestrial":
        origin.notices.append(
            f"{file.name} has isotopologues that hitran-api does not know. They are left out."
        )
    default = species[0].number if len(present) == 1 else 1
    if request.isotopologue is None and default != 1:
        origin.notices.append(
            f"{file.name} holds only isotopologue {default}, {species[0].name}, so that is used."
        )
    result = line_list(request, origin, species, [stored], default)
    base.note_extent(request, origin, result.stream.parts)
    return result
