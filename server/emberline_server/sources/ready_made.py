"""A ready-made table of cross-sections as a source: a user's HDF5 file or DACE folder, or ExoMolOP's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NoReturn

import numpy as np

from emberline_core.constants import ATOMIC_MASS
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.lines import DEFAULT_CUTOFF, Isotopologue, Lines
from emberline_core.requests import CrossSectionsRequest, LineRequest, TableRequest
from emberline_server.formats.dace import is_dace, read_dace
from emberline_server.formats.hdf5_table import is_hdf5, read_hdf5
from emberline_server.formats.opacity_table import OpacityTable
from emberline_server.sources import base, doublets, exomolop
from emberline_server.sources.base import Origin, Workspace
from emberline_server.sources.species import Named, named_species
from emberline_server.store.files import FileStore, HeldFile

_ROUNDING = 1e-6  # relative, of an axis that was written in float32
_HOLE = 20  # a step this many times the usual one
_LARGEST = 1e-8  # cm2; the core of an atom's resonance line reaches 1e-10
_FAINTEST_PER_GRAM = 1e-15  # cm2; a table whose largest value is less must be per molecule
_KEPT_VALUES = 1 << 18
_CONVENTIONS = [
    "The logarithm is interpolated by limited cubics in ln T and ln P.",
    "Between the table's wavenumbers it is interpolated where the lines are resolved, and else the nearest.",
]


@dataclass(frozen=True)
class ReadyMade:
    """It holds no arrays, so it is cheap to send to a worker."""

    name: str
    files: tuple[HeldFile, ...]
    mass: float

    @property
    def table(self) -> OpacityTable:
        return _table(self.name, self.files)

    def read(self, pressures: range, temperatures: range, points: range) -> Floats:
        """cm2 per molecule, by those axes."""
        table = self.table
        if len(table.pressure) * len(table.temperature) * len(points) <= _KEPT_VALUES:
            values = _slab(self, points)[np.ix_(pressures, temperatures)].astype(np.float64)
        else:
            values = table.read(pressures, temperatures, points).astype(np.float64)
        values *= table.unit * (self.mass * ATOMIC_MASS if table.is_per_gram else 1)
        # Wings that were summed by a Fourier transform scatter about zero.
        least = -1e-6 * values.max(axis=2, keepdims=True, initial=0, where=values < _LARGEST)
        if not (is_sound := (values >= least) & (values < _LARGEST)).all():
            level, warmth, point = where = np.unravel_index(is_sound.argmin(), values.shape)
            remedy = (
                "Check the unit of its values." if 0 < values[where] < math.inf else "Mend or replace it."
            )
            raise EmberlineError(
                f"{self.name} has a cross-section of {values[where]:.3g} cm2 per molecule at "
                f"{table.temperature[temperatures[warmth]]:g} K, {table.pressure[pressures[level]]:g} bar "
                f"and {table.wavenumber[points[point]]:.6g} cm-1, which cannot be. {remedy}"
            )
        return np.maximum(values, 0)


@lru_cache(maxsize=4)
def _slab(source: ReadyMade, points: range) -> Floats:
    """At all pressures and temperatures. The tiles of a block ask for the same points many times over."""
    table = source.table
    return table.read(range(len(table.pressure)), range(len(table.temperature)), points)


@lru_cache(maxsize=8)
def _table(name: str, files: tuple[HeldFile, ...]) -> OpacityTable:
    return read_dace(name, files) if is_dace(files[0]) else read_hdf5(files[0])


def is_table(store: FileStore, source: str) -> bool:
    scheme, _, name = source.partition(":")
    if scheme != "upload":
        return (scheme == "exomolop" and bool(name)) or source in doublets.SOURCES
    try:
        files = store.bundle(name)
    except EmberlineError:  # its lines may have been dropped; whoever opens it says what is wrong
        return False
    return all(map(is_dace, files)) or (len(files) == 1 and is_hdf5(files[0]))


def refuse_lines(workspace: Workspace, name: str, request: LineRequest) -> NoReturn:
    raise EmberlineError(
        f"{request.source} is a ready-made table of cross-sections, and has no lines. Use a line list, or "
        'ask for a table or cross-sections: in a config, with atmosphere.opacity = "table".'
    )


def open_table(workspace: Workspace, request: LineRequest) -> tuple[ReadyMade, Lines, Origin]:
    """The table of a source that `is_table`, a header without lines, and where it came from."""
    refuse_options(request)
    scheme, _, name = request.source.partition(":")
    if scheme == "exomolop":
        entry, file = exomolop.fetch(workspace.downloader, name)
        files, label = [file], entry.slug
        origin = Origin([f"exomolop:{entry.path}"], files=files, citations=[exomolop.CITATION])
        origin.citations.append(f"The {entry.dataset} line list of {entry.molecule}: see exomol.com")
    else:
        files, label = workspace.files.bundle(name), name.rpartition("-")[0]
        origin = Origin([request.source], files=files)
    name = label if is_dace(files[0]) else files[0].name
    table = _table(name, tuple(files))
    species = _species(request, name, [*table.names, label])
    source = ReadyMade(name, tuple(files), _mass(name, table, species, origin))
    _check_unit(source)
    if scheme == "upload":
        origin.citations.append(f"The authors of the table {name}, and of its line list")
    origin.citations += [f"doi:{table.doi} ({name})"] * bool(table.doi)
    origin.notices += table.notices
    origin.conventions += _CONVENTIONS
    coverage = table.coverage
    # Only the range of this partition function means anything.
    only = Isotopologue(
        species.slug or species.molecule, source.mass, 1.0, np.array(coverage.temperature), np.ones(2)
    )
    header = base.merged_stream(request, species.molecule, [only], {"default": 1.0}, []).header
    return source, replace(header, coverage=coverage), origin


def refuse_options(request: LineRequest) -> None:
    given = {
        "broadening": request.broadening is not None,
        "cutoff": request.cutoff != DEFAULT_CUTOFF,
        "prune": request.prune is not None,
        "isotopologue": request.isotopologue is not None,
    }
    for option in filter(given.get, given):
        raise EmberlineError(
            f"{request.source} is a ready-made table, whose lines were chosen and broadened when it was "
            f"made. Leave `{option}` out, or use a line list."
        )


def _species(request: LineRequest, name: str, names: list[str]) -> Named:
    """The first of the names decides the molecule, and a later one may add its isotopologue."""
    found = list(filter(None, map(named_species, names)))
    wanted = named_species(request.species or "")
    if wanted and (not found or (len(names) == 1 and not found[0].slug)):  # a folder's name is only a hint
        found = [wanted]
    if not found:
        raise EmberlineError(
            f"{name} does not say which molecule it holds. Give `species`, such as H2O or 13C-16O."
        )
    if request.species and (not wanted or wanted.elements != found[0].elements):
        raise EmberlineError(f"{name} holds {found[0].molecule}, not {request.species}. Correct `species`.")
    exact = (each for each in [*found, wanted] if each and each.slug and each.elements == found[0].elements)
    return next(exact, found[0])


def _mass(name: str, table: OpacityTable, species: Named, origin: Origin) -> float:
    """The table's own, unless no isotopologue of its molecule could have it."""
    if table.mass and 0.9 * species.mass < table.mass < 1.25 * species.mass + 2:
        return table.mass
    if table.mass:
        origin.notices.append(
            f"{name} gives {species.molecule} a mass of {table.mass:g}. That of its atoms, "
            f"{species.mass:.5g}, is used."
        )
    return species.mass


def _check_unit(source: ReadyMade) -> None:
    """By the hottest and densest spectrum, which has the fewest holes."""
    table = source.table
    deepest, hottest = [range(len(axis) - 1, len(axis)) for axis in (table.pressure, table.temperature)]
    largest = source.read(deepest, hottest, range(len(table.wavenumber))).max()
    if table.is_per_gram and 0 < largest / (source.mass * ATOMIC_MASS) < _FAINTEST_PER_GRAM:
        raise EmberlineError(
            f"{source.name} should be in cm2 per gram, but its values are as small as those per molecule. "
            "Convert them, or correct their unit."
        )


def check_range(source: ReadyMade, request: TableRequest | CrossSectionsRequest) -> Iterator[str]:
    """Refuse what the table does not cover. It yields the notices about what it does."""
    name, coverage, points = source.name, source.table.coverage, source.table.wavenumber
    (low, high), halves = request.grid.bounds, np.exp(np.array([-coverage.step[0], coverage.step[-1]]) / 2)
    if low < points[0] * halves[0] or high > points[-1] * halves[1]:
        raise EmberlineError(
            f"{name} covers {points[0]:.6g} to {points[-1]:.6g} cm-1 ({1e4 / points[-1]:.4g} to "
            f"{1e4 / points[0]:.4g} um), and the grid spans {low:.6g} to {high:.6g} cm-1. Check the unit, "
            "narrow the range, or use another source."
        )
    inside = points[max(points.searchsorted(low, "right") - 1, 0) : points.searchsorted(high) + 1]
    steps, knots = np.diff(np.log(inside)), coverage.step_at([inside[:-1], inside[1:]]).max(axis=0)
    for index in np.flatnonzero(steps > _HOLE * knots)[:1]:
        raise EmberlineError(
            f"{name} has no points from {inside[index]:.6g} to {inside[index + 1]:.6g} cm-1. Keep the grid "
            "to one side of that, or use another source."
        )
    wanted = request.temperature_ranges if isinstance(request, TableRequest) else request.temperatures
    kelvin, bar = ((np.min(each), np.max(each)) for each in (wanted, request.pressures))
    (coolest, hottest), (least, most) = coverage.temperature, coverage.pressure
    if kelvin[0] < coolest * (1 - _ROUNDING) or kelvin[1] > hottest * (1 + _ROUNDING):
        worst = kelvin[0] if kelvin[0] < coolest else kelvin[1]
        raise EmberlineError(
            f"{name} covers {coolest:g} to {hottest:g} K, not {worst:g} K. Keep temperatures inside that "
            "range, or use another source."
        )
    is_below = bar[0] < least * (1 - _ROUNDING)
    if (is_above := bar[1] > most * (1 + _ROUNDING)) or (is_below and not coverage.holds_below):
        raise EmberlineError(
            f"{name} covers {least:g} to {most:g} bar, not {bar[bool(is_above)]:g} bar. Keep pressures "
            "inside that range (in a config, with atmosphere.pressure_bar), or use another source."
        )
    if is_below:
        yield (
            f"{name} starts at {least:g} bar, and those cross-sections stand in at lower pressures. The "
            "cores of lines no longer change there, but their far wings come out too strong."
        )
