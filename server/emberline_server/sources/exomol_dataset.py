"""A line list made of ExoMol datasets, one for each isotopologue, wherever their files came from."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from emberline_core.constants import REFERENCE_TEMPERATURE
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.lines import Isotopologue
from emberline_core.requests import LineRequest
from emberline_server.conversion.broadening import (
    AIR,
    HYDROGEN_AND_HELIUM,
    ExomolConverter,
    ExomolWidths,
    Gas,
)
from emberline_server.conversion.stream import Part
from emberline_server.formats import exomol_tables
from emberline_server.formats.exomol_metadata import Definition
from emberline_server.formats.exomol_tables import TRANS_COLUMNS, States
from emberline_server.formats.ingest import ingest
from emberline_server.formats.unpacking import plain_name
from emberline_server.sources import base
from emberline_server.sources.base import LineList, Origin, Workspace
from emberline_server.sources.species import slug_species
from emberline_server.store.files import DamagedFileError, HeldFile

_EDGE_PADDING = 1.0  # cm-1: refreshed energies can move a line over the edge of its file
_SUMMED_UP_TO = 3000.0  # K, for a summed partition function when no definition file gives a limit
_EXOMOL_CITATION = "Tennyson, J., et al. 2024, JQSRT 326, 109083 (ExoMol)"
_CONVENTIONS = [
    "Line centres are differences of state energies.",
    "Widths are per bar, taken from codes a1, m0 and a0, and then from the definition file.",
]


@dataclass(frozen=True)
class Dataset:
    """The files of one isotopologue that a request needs."""

    slug: str
    name: str
    share: float
    definition: Definition
    states: HeldFile | None  # absent only if there is a partition function and no lines are wanted
    partition_function: HeldFile | None
    transitions: Sequence[HeldFile]
    widths: dict[str, list[HeldFile]]  # by perturber


def file_range(name: str) -> tuple[float, float]:
    """The wavenumbers that a .trans file's name promises."""
    match = re.search(r"__(\d+)-(\d+)\.trans$", plain_name(name))
    return (float(match[1]), float(match[2])) if match else (0.0, math.inf)


def is_line_file(name: str, stem: str) -> bool:
    """Whether a .trans file is part of the dataset proper, not an old version or an added band system."""
    return re.fullmatch(rf"{re.escape(stem)}(__\d+-\d+)?\.trans", plain_name(name)) is not None


def needed(request: LineRequest, names: Iterable[str]) -> list[str]:
    """The .trans files that the window and its wings reach."""
    low, high = base.span(request)
    ranges = sorted((*file_range(name), name) for name in names)
    return [
        name for first, last, name in ranges if first < high + _EDGE_PADDING and last > low - _EDGE_PADDING
    ]


def width_names(names: Iterable[str], prefix: str, definition: Definition) -> dict[str, list[str]]:
    """The .broad files by perturber. A name may carry its code, as 1H2-16O__air_a0.broad does."""
    found: dict[str, list[str]] = {}
    for name in sorted(names):
        match = re.fullmatch(rf"{re.escape(prefix)}([^_]+)(_[a-z]\d)?\.broad", name)
        declared = name.startswith(prefix) and definition.width_files.get(name)
        if perturber := declared or (match and match[1]):
            found.setdefault(perturber, []).append(name)
    return found


def sole_share(request: LineRequest, slug: str) -> float:
    """The share of the molecules that the one isotopologue of a source stands for."""
    if request.isotopologue is None:
        return 1.0
    species = slug_species(slug)
    if species and request.isotopologue == "terrestrial" and species.abundance > 0:
        return species.abundance
    if species is None or species.number is None:
        raise EmberlineError(
            f"{slug} has no isotopologue number or natural abundance. Leave `isotopologue` out."
        )
    return base.shares(request, f"{request.source} ({slug})", {species.number: species.abundance})[
        species.number
    ]


def default_gas(has_widths: Callable[[str], object]) -> Gas:
    return HYDROGEN_AND_HELIUM if any(map(has_widths, HYDROGEN_AND_HELIUM)) or not has_widths("air") else AIR


def line_list(
    workspace: Workspace,
    request: LineRequest,
    origin: Origin,
    molecule: str,
    datasets: Sequence[Dataset],
    gas: Gas,
) -> LineList:
    isotopologues, parts = [], []
    for index, dataset in enumerate(datasets):
        states = States(dataset.states) if dataset.states else None
        isotopologue = Isotopologue(
            dataset.slug, _mass(dataset, origin), dataset.share, *_partition_function(dataset, states, origin)
        )
        isotopologues.append(isotopologue)
        if states is not None and base.needs_lines(request):
            converter = _converter(dataset, index, isotopologue, molecule, gas)
            parts += _parts(workspace, dataset, states, converter, origin)
        held = [dataset.states, dataset.partition_function, *dataset.transitions]
        origin.files += [file for file in chain(held, *dataset.widths.values()) if file]
        if dataset.definition.version:
            origin.versions[f"{dataset.slug}__{dataset.name}"] = dataset.definition.version
        origin.citations.append(f"The {dataset.name} line list of {molecule}: see its page at exomol.com")
    origin.citations.append(_EXOMOL_CITATION)
    origin.conventions += _CONVENTIONS
    base.note_mix(request, origin, isotopologues)
    limit = min(filter(None, (dataset.definition.max_temperature for dataset in datasets)), default=None)
    return LineList(base.merged_stream(request, molecule, isotopologues, gas, parts), gas, origin, limit)


def _converter(
    dataset: Dataset, index: int, isotopologue: Isotopologue, molecule: str, gas: Gas
) -> ExomolConverter:
    tables = {name: exomol_tables.read_widths(*files) for name, files in dataset.widths.items()}
    widths = [ExomolWidths(name, molecule, tables.get(name, {}), dataset.definition) for name in gas]
    log_q = float(isotopologue.log_partition_function(REFERENCE_TEMPERATURE))
    return ExomolConverter(index, math.log(dataset.share) - log_q, gas, widths)


def _parts(
    workspace: Workspace, dataset: Dataset, states: States, convert: ExomolConverter, origin: Origin
) -> list[Part]:
    parts = []
    for file in dataset.transitions:
        stored = ingest(
            workspace.line_store,
            file,
            [states.file],
            TRANS_COLUMNS,
            states.parse_transitions,
            workspace.progress,
        )
        rows, declared = stored.summary.get("rows", 0), dataset.definition.transitions
        is_only_file = math.isinf(file_range(file.name)[1])
        # One range of a split list may have no lines, but its archive then still has a size.
        if not rows and (is_only_file or not file.path.stat().st_size):
            raise DamagedFileError(file, "has no lines")
        if is_only_file and declared and rows < declared:
            origin.notices.append(
                f"{file.name} has {rows:,} lines, and its definition file declares {declared:,.0f}. "
                "If it is not an excerpt, it is cut short."
            )
        parts.append(Part(stored, convert))
    return parts


def _mass(dataset: Dataset, origin: Origin) -> float:
    """The definition file's mass, unless the atoms in the isotopologue's name contradict it."""
    species, declared = slug_species(dataset.slug), dataset.definition.mass
    if declared and (species is None or math.isclose(declared, species.mass, rel_tol=2e-5)):
        return declared
    if species is None:
        raise EmberlineError(
            f"The mass of {dataset.slug!r} is unknown. Add the dataset's .def or .adef.json file, or give "
            "the files ExoMol's names, such as 12C-16O__Li2015.states."
        )
    if declared and not math.isclose(declared, species.mass, rel_tol=2e-4):
        origin.notices.append(
            f"The definition file gives {dataset.slug} a mass of {declared:g}. That of its atoms, "
            f"{species.mass:.6g}, is used."
        )
    return species.mass


def _partition_function(dataset: Dataset, states: States | None, origin: Origin) -> tuple[Floats, Floats]:
    if dataset.partition_function:
        return exomol_tables.read_partition_function(dataset.partition_function)
    assert states is not None
    top = max(dataset.definition.max_temperature or _SUMMED_UP_TO, REFERENCE_TEMPERATURE)
    temperature = np.geomspace(1, top, 200)
    value = states.partition_function(temperature)
    declared = dataset.definition.states
    partial = f" of the {declared:,.0f} declared" if declared and declared > len(states) else ""
    origin.notices.append(
        f"{dataset.slug}__{dataset.name} has no .pf file, so its partition function is summed from its "
        f"{len(states):,} states{partial}, up to {top:g} K. It is too small if they are incomplete."
    )
    return temperature[value > 1e-200], value[value > 1e-200]
