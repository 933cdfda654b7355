"""Condense a list, in one pass, to a form whose size does not depend on how many lines it has.

The axis is cut into cells about one Doppler width long. A cell with few lines keeps them all. A crowded one
keeps those that stand out at any temperature, and shares the strength of the rest between stand-ins at a few
positions and widths, once for each rung of a ladder of temperatures.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray

from emberline_core.constants import C2, REFERENCE_TEMPERATURE, SPEED_OF_LIGHT
from emberline_core.grid import Floats
from emberline_core.ladders import TEMPERATURE_STENCIL, stencil
from emberline_core.lines import Isotopologue, Lines
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.packing import pack, unpack
from emberline_server.compute import passes
from emberline_server.compute.voigt_lines import VoigtLines, at_temperature, direct_sum, doppler_deviation
from emberline_server.compute.widths import pick_widths
from emberline_server.conversion.stream import CHUNK_LINES, MergedStream, columns_of, to_rows
from emberline_server.store.merging import rechunk

BAND = 10.0  # cm-1; a list is condensed in bands of this width

_CELL, _CELL_TEMPERATURE = 2.0, 700.0  # Doppler standard deviations, at this many K
_CROWDED = 40  # lines in a cell
_STRONG = 0.05  # of its cell's strength, at any of these temperatures
_STRONG_AT = np.array([100.0, 300.0, 800.0, 2500.0])
_POSITIONS = chebpts1(5)
_WIDTH_ERROR, _MOST_WIDTHS, _WIDTH_SAMPLE = 1e-2, 12, 400
_DENSITY, _COLDEST_RUNG, _HOTTEST = 4, 26, 20_000.0  # rungs an octave; 90.5 K; K
_LINES_AT_ONCE = 2048  # so that the arrays of all temperatures stay in the cache
_LEAST_EXPONENT = -60.0  # float32 is slow near its smallest numbers
_WHOLE = 2**15  # shares are kept as multiples of one over this
_CHECKED_AT = (500.0, 1300.0, 2800.0), np.array([1e-3, 0.1, 10.0])  # K and bar


def bands(low: float, high: float) -> range:
    return range(math.floor(max(low, 0) / BAND), math.floor(min(high, 1e15) / BAND) + 1)


@dataclass(frozen=True)
class Crowd:
    """The weak lines of one isotopologue, in a run of cells. Arrays have the ladder's rungs first."""

    isotopologue: int
    cells: NDArray[np.int64]
    counts: NDArray[np.int64]  # of lines, by cell
    log_total: NDArray[np.float32]  # (rung, cell): the sum of weight times Boltzmann factor
    shares: NDArray[np.int32]  # (rung, cell, position, width) of that total, and for shifts their two parts
    widths: NDArray[Any]  # (rung, width)
    mean_width: Floats
    natural_width: Floats

    def at(self, isotopologue: Isotopologue, temperature: float) -> VoigtLines:
        """Between rungs, their stand-ins are blended. Beyond them, ln(total) is linear in 1/T."""
        rungs = range(_COLDEST_RUNG, _COLDEST_RUNG + len(self.widths))
        position = np.clip(round(math.log2(temperature) * _DENSITY, 9), rungs[0], rungs[-1])
        blend = stencil(np.array([position]), rungs, TEMPERATURE_STENCIL)[0]
        log_total, mean_width = blend @ self.log_total, math.exp(blend @ np.log(self.mean_width))
        if position in (rungs[0], rungs[-1]):
            end, inner = (0, 1) if position == rungs[0] else (-1, -2)
            coldness = 2.0 ** (-np.array([rungs[end], rungs[inner]]) / _DENSITY)
            slope = (self.log_total[end] - self.log_total[inner]) / (coldness[0] - coldness[1])
            log_total = log_total + slope * (1 / temperature - coldness[0])
        used = np.flatnonzero(blend)
        shares = self.shares[used].astype(np.float32).view(_like(self.widths, np.float32)) / _WHOLE
        shares *= (blend[used, None] / shares.sum(axis=(2, 3)).real)[..., None, None]
        widths = self.widths[used] + self.widths[used].real * (mean_width / self.mean_width[used, None] - 1)

        picked = pick_widths(
            widths.ravel(), np.ones(widths.size), _WIDTH_ERROR / 100, widths.shape[1] + (len(used) > 1)
        )
        shares = np.moveaxis(shares, 0, 2).reshape(-1, widths.size) @ (picked.to_nodes @ picked.basis).T
        widths = picked.nodes

        centres = np.exp((self.cells[:, None] + (1 + _POSITIONS) / 2) * _cell(isotopologue))
        factor = np.exp(log_total - isotopologue.log_partition_function(temperature))[:, None]
        strength = shares * (-np.expm1(-C2 * centres / temperature) * factor).reshape(-1, 1)
        return VoigtLines(
            np.repeat(centres, widths.size),
            strength.ravel(),
            np.full(strength.size, doppler_deviation(isotopologue.mass, temperature)),
            np.tile(widths, centres.size),
            np.full(strength.size, max(blend @ self.natural_width, 0)),
        )


@dataclass(frozen=True)
class Condensed:
    """A band, or several. `record` has the `fallbacks` of its lines' widths, and its `measured_error`."""

    exact: Lines
    crowds: list[Crowd]
    record: dict[str, Any]

    @cached_property
    def _log_weight(self) -> Floats:
        return self.exact.log_weight()

    def at(self, temperature: float) -> VoigtLines:
        stand_ins = [
            each.at(self.exact.isotopologues[each.isotopologue], temperature) for each in self.crowds
        ]
        exact = at_temperature(self.exact, temperature, self._log_weight)
        return VoigtLines.join([exact, *stand_ins]) if stand_ins else exact

    def count(self, low: float, high: float) -> int:
        """How many lines have their centre in this range; in a crowd, to the nearest cell."""
        count = np.count_nonzero((self.exact.wavenumber >= low) & (self.exact.wavenumber <= high))
        for crowd in self.crowds:
            middles = np.exp((crowd.cells + 0.5) * _cell(self.exact.isotopologues[crowd.isotopologue]))
            count += crowd.counts.sum(where=(middles >= low) & (middles <= high))
        return int(count)

    def pack(self) -> bytes:
        rows = to_rows(self.exact)
        arrays: dict[str, Any] = {"fine": rows[:3], "coarse": rows[3:].astype(np.float32)}
        for number, crowd in enumerate(self.crowds):
            arrays |= {f"{number} {name}": np.atleast_1d(value) for name, value in vars(crowd).items()}
        return pack(arrays, self.record | {"crowds": len(self.crowds)})

    @classmethod
    def unpack(cls, content: bytes, header: Lines) -> "Condensed":
        arrays, record = unpack(content)
        crowds = []
        for number in range(record["crowds"]):
            own: dict[str, Any] = {name: arrays[f"{number} {name}"] for name in Crowd.__annotations__}
            own["isotopologue"] = int(own["isotopologue"][0])
            crowds.append(Crowd(**own))
        return cls(
            replace(header, **columns_of(np.vstack([arrays["fine"], arrays["coarse"]]))), crowds, record
        )


def condense(stream: MergedStream, band: int) -> Condensed:
    exact, crowds, error = [stream.header], list[Crowd](), 0.0
    fallbacks: Counter[tuple[str, str]] = Counter()
    for rows in rechunk(stream.rows(band * BAND, np.nextafter((band + 1) * BAND, 0), fallbacks), CHUNK_LINES):
        passes.check_in()
        chunk = stream.lines(rows)
        for number, isotopologue in enumerate(chunk.isotopologues):
            lines = chunk[chunk.isotopologue == number] if chunk.isotopologues[1:] else chunk
            kept, crowd = _split(lines, number, isotopologue)
            exact.append(lines[kept])
            if crowd:
                if not any(each.isotopologue == number for each in crowds):
                    error = max(error, _measure(lines, kept, crowd))
                crowds.append(crowd)
    record = {"fallbacks": [[*key, lines] for key, lines in sorted(fallbacks.items())]}
    return Condensed(Lines.concatenate(exact), crowds, record | {"measured_error": error})


def _cell(isotopologue: Isotopologue) -> float:
    """In ln(wavenumber)."""
    return _CELL * doppler_deviation(isotopologue.mass, _CELL_TEMPERATURE)


def _like(values: NDArray[Any], real: type) -> Any:
    """That type, or the complex one of its precision if `values` are complex."""
    return np.result_type(real, np.complex64) if np.iscomplexobj(values) else real


def _split(lines: Lines, number: int, isotopologue: Isotopologue) -> tuple[NDArray[np.bool_], Crowd | None]:
    """Which lines stay exact, and the stand-ins of the others."""
    position = np.log(lines.wavenumber) / _cell(isotopologue)
    cells = np.floor(position).astype(np.int64)
    first = np.flatnonzero(np.diff(cells, prepend=cells[:1] - 1))
    counts = np.diff(first, append=len(cells))
    kept = np.repeat(counts < _CROWDED, counts)
    if kept.all():
        return kept, None
    log_weight = lines.log_weight() - math.log(CROSS_SECTION_UNIT)
    for temperature in _STRONG_AT:
        exponent = (log_weight - C2 / temperature * lines.lower_energy).astype(np.float32)
        kept[np.argpartition(exponent, -len(first))[-len(first) :]] = True  # the strongest of all, one a cell
        exponent -= np.repeat(np.maximum.reduceat(exponent, first), counts)
        strength = np.exp(np.maximum(exponent, _LEAST_EXPONENT))
        kept |= strength >= np.repeat(_STRONG * np.add.reduceat(strength, first), counts)
    weak = np.flatnonzero(~kept)
    if not len(weak):
        return kept, None
    return kept, _crowd(lines, weak, log_weight[weak], position[weak], number)


def _crowd(lines: Lines, weak: NDArray[np.intp], log_weight: Floats, position: Floats, number: int) -> Crowd:
    hottest = math.log2(min(lines.isotopologues[number].temperature[-1], _HOTTEST)) * _DENSITY
    temperatures = 2 ** (np.arange(_COLDEST_RUNG, max(hottest + 2, _COLDEST_RUNG + 6)) / _DENSITY)
    to_exponent = np.array([np.ones(len(temperatures)), -C2 / temperatures], np.float32)
    log_ratio = np.log(REFERENCE_TEMPERATURE / temperatures).astype(np.float32)
    thermal = np.array([log_weight, lines.lower_energy[weak]], np.float32)
    natural = (lines.einstein_a[weak] / (4 * math.pi * SPEED_OF_LIGHT)).astype(np.float32)
    # Most lists have only a few dozen different widths. Equal ones are told by a sum that no others share.
    columns, has_shifts = [*lines.width, *lines.width_exponent, lines.shift], lines.shift.any()
    kind = reduce(np.add, (math.sqrt(n + math.pi) * each for n, each in enumerate(columns)))[weak]

    def distinct_widths(which: slice) -> tuple[Any, NDArray[np.intp]]:
        """(width, rung), and which of them each line has."""
        kinds = np.unique(kind[which], sorted=True)
        index, one = kinds.searchsorted(kind[which]), np.empty(len(kinds), np.intp)
        one[index] = weak[which]
        width, exponent = (
            each[:, one, None].astype(np.float32) for each in (lines.width, lines.width_exponent)
        )
        total = np.sum(width * np.exp(exponent * log_ratio), axis=0)
        return total + 1j * lines.shift[one, None].astype(np.float32) if has_shifts else total, index

    nodes, to_nodes = _width_nodes(distinct_widths(slice(0, None, max(len(weak) // _WIDTH_SAMPLE, 1)))[0].T)
    roots = np.sqrt(nodes.T).astype(_like(nodes, np.float32))
    cell_of = np.floor(position)
    first = np.flatnonzero(np.diff(cell_of, prepend=-np.inf))
    cells, counts = cell_of[first].astype(np.int64), np.diff(first, append=len(weak))
    powers = np.ones((len(_POSITIONS), len(weak)), np.float32)
    powers[1] = 2 * (position - cell_of) - 1
    for n in range(2, len(powers)):
        powers[n] = powers[n - 1] * powers[1]

    # Powers of the position, times strength, times Newton's polynomials in the root of the width.
    moments = np.zeros((len(cells), len(_POSITIONS), *roots.shape), _like(nodes, float))
    natural_sum = np.zeros(len(nodes))
    for start in range(0, len(weak), _LINES_AT_ONCE):
        which = slice(start, min(start + _LINES_AT_ONCE, len(weak)))
        widths, index = distinct_widths(which)
        root, basis = np.sqrt(widths), np.ones((len(widths), *roots.shape), roots.dtype)
        for n in range(1, len(roots)):
            basis[:, n] = basis[:, n - 1] * (root - roots[n - 1])
        strength = np.exp(np.maximum(thermal[:, which].T @ to_exponent, _LEAST_EXPONENT))
        natural_sum += natural[which] @ strength
        terms = basis.take(index, axis=0)
        terms *= strength[:, None]
        rows = terms.view(np.float32).reshape(len(terms), -1)
        for cell, run in _runs(first, which):
            part = powers[:, run] @ rows[run.start - start : run.stop - start]
            moments[cell] += part.view(roots.dtype).reshape(moments.shape[1:])

    by_rung = np.moveaxis(moments, -1, 0)  # (rung, cell, power, polynomial)
    total, to_positions = by_rung[..., 0, 0].real, np.linalg.inv(np.vander(_POSITIONS, increasing=True))
    weights = np.einsum("qp,twn,tcqn->tcpw", to_positions, to_nodes, by_rung, optimize=True)
    mean_width = np.sum(weights.sum(axis=(1, 2)) * nodes, axis=1).real / total.sum(axis=1)
    shares = weights / total[..., None, None]
    return Crowd(
        number,
        cells,
        counts,
        np.log(total).astype(np.float32),
        np.rint(np.ascontiguousarray(shares).view(float) * _WHOLE).astype(np.int32),
        nodes,
        np.maximum(mean_width, 1e-30),
        natural_sum / total.sum(axis=1),
    )


def _runs(first: NDArray[np.intp], which: slice) -> Iterator[tuple[int, slice]]:
    """The cells that these lines are in, and the lines of each."""
    begin, end = first.searchsorted(which.start, "right"), first.searchsorted(which.stop)
    edges = pairwise([which.start, *first[begin:end].tolist(), which.stop])
    return enumerate((slice(*each) for each in edges), int(begin) - 1)


def _width_nodes(sample: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each rung, equally many widths, and the matrix from Newton's polynomials to weights on them."""
    equal = np.ones(sample.shape[1])
    tolerance = _WIDTH_ERROR / 5 if np.iscomplexobj(sample) else _WIDTH_ERROR  # a sample misses rare shifts
    count = max(
        len(pick_widths(each, equal, tolerance, _MOST_WIDTHS).nodes)
        for each in sample[len(sample) // 2 :: _DENSITY]
    )
    nodes = np.zeros((len(sample), count), _like(sample, float))
    to_nodes = np.zeros((*nodes.shape, count), nodes.dtype)
    for rung, widths in enumerate(sample):
        picked = pick_widths(widths, equal, _WIDTH_ERROR / 100, count)
        size = len(picked.nodes)
        nodes[rung], to_nodes[rung, :size, :size] = np.resize(picked.nodes, count), picked.to_nodes
    return nodes, to_nodes


def _measure(lines: Lines, kept: NDArray[np.bool_], crowd: Crowd) -> float:
    """The largest relative error against the direct sum, for the lines of the three middle cells."""
    isotopologue, middle = lines.isotopologues[crowd.isotopologue], crowd.cells[len(crowd.cells) // 2]
    low, high = np.exp((middle + np.array([-1, 2])) * _cell(isotopologue))
    near = slice(*lines.wavenumber.searchsorted([low, high]))
    points, error = np.linspace(low, high, 13)[4:9], 0.0
    for temperature in np.clip(_CHECKED_AT[0], *isotopologue.temperature[[0, -1]]):
        every, stand_ins = at_temperature(lines[near], temperature), crowd.at(isotopologue, temperature)
        stand_ins = stand_ins.take(slice(*stand_ins.wavenumber.searchsorted([low, high])))
        strong, weak, found = (
            direct_sum(each, math.inf, points, _CHECKED_AT[1])
            for each in (every.take(kept[near]), every.take(~kept[near]), stand_ins)
        )
        error = max(error, float(np.max(np.abs(found - weak) / (strong + weak + 1e-20))))
    return error
