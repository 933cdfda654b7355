"""upload:NAME, a bundle of a user's own files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from emberline_core.errors import EmberlineError
from emberline_core.requests import LineRequest
from emberline_server.conversion.broadening import aliases, checked_gas
from emberline_server.formats import text
from emberline_server.formats.cia_blocks import read_cia
from emberline_server.formats.exomol_metadata import Definition, read_definition
from emberline_server.formats.kurucz import is_kurucz
from emberline_server.formats.par import is_par
from emberline_server.formats.unpacking import plain_name
from emberline_server.sources import base, exomol_dataset, hitran_files, kurucz
from emberline_server.sources.base import CiaTable, LineList, Origin, Workspace
from emberline_server.sources.exomol_dataset import Dataset, file_range
from emberline_server.sources.species import atom_name, main_slug, slug_species
from emberline_server.store.files import HeldFile

_KNOWN = (
    "Emberline reads an ExoMol or ExoAtom folder, HITRAN's or HITEMP's 160-character .par records (a file, "
    "or a folder of pieces), a HAPI .data table with its .header, Kurucz's atomic records, and tables of "
    "cross-sections in HDF5 or as a DACE folder."
)


def open_lines(workspace: Workspace, name: str, request: LineRequest) -> LineList:
    files = workspace.files.bundle(name)
    if _ending(files, ".states") or _ending(files, ".trans"):
        return _open_exomol(workspace, request, files)
    headers = _ending(files, ".header")
    partition_functions = _ending(files, ".pf")
    tables = [file for file in _ending(files, "") if file not in headers + partition_functions]
    if len(tables) == 1 and not headers and is_kurucz(tables[0]):
        return kurucz.open_file(workspace, request, tables[0], next(iter(partition_functions), None))
    if not tables or _ending(tables, ".cia") or (headers and len(tables) > 1):
        raise EmberlineError(f"{request.source} is not a line list. {_KNOWN}")
    for file in () if headers else tables:
        if not is_par(file) and next(text.blocks(file), None):
            raise EmberlineError(f"{file.name} has an unknown format. {_KNOWN}")
    return hitran_files.open_files(workspace, request, tables, headers[0] if headers else None)


def open_cia(workspace: Workspace, name: str) -> CiaTable:
    files = workspace.files.bundle(name)
    if len(files) != 1:
        raise EmberlineError(f"upload:{name} is not a CIA table. Give one file in HITRAN's .cia format.")
    citation = f"The origin of {files[0].name}: for HITRAN's tables, see hitran.org/cia"
    return CiaTable(*read_cia(files[0]), Origin([f"upload:{name}"], files=files, citations=[citation]))


def _ending(files: Sequence[HeldFile], suffix: str) -> list[HeldFile]:
    """The files of one kind. Of a packed file and its unpacked copy, the packed one is kept."""
    unique = {plain_name(file.name): file for file in sorted(files, key=lambda file: file.name)}
    return [file for name, file in unique.items() if name.endswith(suffix)]


def _companion(files: Sequence[HeldFile], stem: str, suffix: str) -> HeldFile | None:
    """The dataset's own file of a kind, or else the only one, unless its name is another dataset's."""
    found = _ending(files, suffix)
    own = [file for file in found if plain_name(file.name) == stem + suffix]
    unnamed = [file for file in found if "__" not in file.name]
    return own[0] if own else unnamed[0] if len(unnamed) == 1 else None


def _open_exomol(workspace: Workspace, request: LineRequest, files: list[HeldFile]) -> LineList:
    states = _ending(files, ".states")
    if len(states) != 1:
        raise EmberlineError(
            f"{request.source} has {len(states)} .states files. Give the folder of one ExoMol dataset, with "
            "its .states file."
        )
    stem = plain_name(states[0].name)[: -len(".states")]
    origin = Origin([request.source])
    definition = Definition()
    found = (_companion(files, stem, suffix) for suffix in (".def.json", ".adef.json", ".def"))
    if file := next(filter(None, found), None):
        definition = read_definition(file)
        origin.files.append(file)
    slug, _, name = stem.partition("__")
    if slug_species(slug) is None and atom_name(slug) is None:
        slug = definition.slug or slug
    species = slug_species(slug)
    molecule = species.molecule if species else atom_name(slug) or slug
    widths = _width_files(files, slug, definition)

    def files_for(perturber: str) -> list[HeldFile]:
        return next(filter(None, map(widths.get, aliases(perturber, molecule))), [])

    gas = checked_gas(request.broadening or exomol_dataset.default_gas(files_for), [*widths, molecule])
    dataset = Dataset(
        slug=slug,
        name=name or stem,
        share=exomol_dataset.sole_share(request, slug),
        definition=definition,
        states=states[0],
        partition_function=_companion(files, stem, ".pf"),
        transitions=_transitions(request, files, stem, definition, origin),
        widths={name: files_for(name) for name in gas},
    )
    if not base.needs_lines(request):
        dataset = replace(dataset, transitions=[])
    result = exomol_dataset.line_list(workspace, request, origin, molecule, [dataset], gas)
    if any(math.isinf(file_range(file.name)[1]) for file in dataset.transitions):
        base.note_extent(request, origin, [part.stored.bounds for part in result.stream.parts])
    return result


def _width_files(files: Sequence[HeldFile], slug: str, definition: Definition) -> dict[str, list[HeldFile]]:
    """By perturber: the isotopologue's own .broad files, or else those of the molecule's main one."""
    held = {plain_name(file.name): file for file in _ending(files, ".broad")}
    found: dict[str, list[str]] = {}
    for prefix in (f"{main_slug(slug)}__", "", f"{slug}__"):
        found |= exomol_dataset.width_names(held, prefix, definition)
    return {perturber: [held[name] for name in names] for perturber, names in found.items()}


def _transitions(
    request: LineRequest, files: Sequence[HeldFile], stem: str, definition: Definition, origin: Origin
) -> list[HeldFile]:
    """The .trans files needed. A hole under the grid is an error; under its wings, a notice."""
    every = {file.name: file for file in _ending(files, ".trans")}
    names = [name for name in every if exomol_dataset.is_line_file(name, stem)]
    if not names and len(every) == 1 and "__" not in next(iter(every)):
        names = list(every)
    if not names:
        raise EmberlineError(
            f"{request.source} has no file {stem}.trans or {stem}__LOW-HIGH.trans. Put the dataset's line "
            "files beside its .states file."
        )
    if others := sorted(every.keys() - set(names)):
        origin.notices.append(f"Left out, as no part of {stem}: {', '.join(others)}.")
    ranges = sorted((*file_range(name), name) for name in names)
    for (_, last, name), (first, _, other) in pairwise(ranges):
        if first < last:
            raise EmberlineError(f"{name} and {other} overlap, so lines would count twice. Remove one.")
    low, high = request.grid.bounds
    end = max(definition.max_wavenumber or 0, ranges[-1][1])
    if holes := base.gaps(map(file_range, names), low, min(high, end)):
        raise EmberlineError(
            f"{request.source} has no .trans file for {holes[0][0]:g}-{holes[0][1]:g} cm-1. Add that file, "
            "or narrow the range."
        )
    low, high = base.span(request)
    for first, last in base.gaps(map(file_range, names), 0, math.inf):
        if first < high and last > low:
            where = f"for {first:g}-{last:g}" if last < math.inf else f"above {first:g}"
            origin.notices.append(
                f"{request.source} has no .trans file {where} cm-1. Lines there, if any, are missing."
            )
    return [every[name] for name in exomol_dataset.needed(request, names)]
