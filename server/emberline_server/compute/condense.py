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
from emberline_server.conversion.distinct import distinct
from emberline_server.conversion.stream import CHUNK_LINES, MergedStream, columns_of, to_rows
from emberline_server.store.merging import rechunk

BAND = 10.0  # cm-1; a list is condensed in bands of this width

_CELL, _CELL_TEMPERATURE = 2.0, 700.0  # Doppler standard deviations, at this many K
_CROWDED = 40  # lines in a cell
_STRONG = 0.05  # of its cell's strength, at any of these temperatures
_STRONG_AT = 100.0, 300.0, 800.0, 2500.0
_POSITIONS = chebpts1(5)
_WIDTH_ERROR, _MOST_WIDTHS, _WIDTH_SAMPLE = 1e-2, 12, 400
_TURNS = np.exp(2j * np.pi * np.arange(12) / 12).astype(np.complex64)
_FACTOR_ERROR = 2e-5  # of the polynomials in width, as a root mean square
_DENSITY, _COLDEST_RUNG, _HOTTEST = 4, 26, 20_000.0  # rungs an octave; 90.5 K; K
_LINES_AT_ONCE = 4096  # so that the arrays of all temperatures stay in the cache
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

    def at(self, isotopologue: Isotopologue, temperatures: Floats) -> VoigtLines:
        """Between rungs, their stand-ins are blended. Beyond them, ln(total) is linear in 1/T."""
        rungs = range(_COLDEST_RUNG, _COLDEST_RUNG + len(self.widths))
        position = np.clip(np.round(np.log2(temperatures) * _DENSITY, 9), rungs[0], rungs[-1])
        blend, kelvin = stencil(position, rungs, TEMPERATURE_STENCIL), temperatures[:, None]
        log_total, mean_width = blend @ self.log_total, np.exp(blend @ np.log(self.mean_width))[:, None]
        for end, inner in ((0, 1), (-1, -2)):
            coldness = 2.0 ** (-np.array([rungs[end], rungs[inner]]) / _DENSITY)
            slope = (self.log_total[end] - self.log_total[inner]) / (coldness[0] - coldness[1])
            log_total += slope * (1 / kelvin - coldness[0]) * (position == rungs[end])[:, None]

        # The rungs' widths are stretched to each temperature's mean, and then shared between a few.
        used, count = np.flatnonzero(blend.any(axis=0)), self.widths.shape[1]
        widths = (self.widths[used] / self.mean_width[used, None]).ravel()
        picked = pick_widths(widths, np.ones(len(widths)), _WIDTH_ERROR / 100, count + (len(used) > 1))
        to_picked = (picked.to_nodes @ picked.basis).T * blend[:, used, None].repeat(count, axis=1)
        shares = self.shares[used].astype(np.float32).view(_like(self.widths, np.float32))
        shares /= shares.sum(axis=(2, 3), keepdims=True).real
        strength = np.moveaxis(shares, 0, 2).reshape(-1, len(widths)) @ to_picked.astype(shares.dtype)

        centres = np.exp((self.cells[:, None] + (1 + _POSITIONS) / 2).ravel() * _cell(isotopologue))
        factor = np.exp(log_total - isotopologue.log_partition_function(kelvin)).repeat(
            len(_POSITIONS), axis=1
        )
        strength *= (-np.expm1(-C2 * centres / kelvin) * factor)[..., None]
        strength = strength.reshape(len(kelvin), -1)
        natural = np.maximum(blend @ self.natural_width[:, None], 0)
        return VoigtLines(
            np.repeat(centres, len(picked.nodes)),
            strength,
            np.broadcast_to(np.float32(doppler_deviation(isotopologue.mass, kelvin)), strength.shape),
            np.tile((picked.nodes * mean_width).astype(strength.dtype), len(centres)),
            np.broadcast_to(np.float32(natural), strength.shape),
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

    def at(self, temperatures: Floats, isotopologues: tuple[Isotopologue, ...] = ()) -> VoigtLines:
        """In float32, within half an octave. `isotopologues` may bring longer partition functions."""
        lines = replace(self.exact, isotopologues=isotopologues or self.exact.isotopologues)
        stand_ins = [each.at(lines.isotopologues[each.isotopologue], temperatures) for each in self.crowds]
        exact = at_temperature(lines, temperatures, self._log_weight, np.float32)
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
    exact, error = [stream.header], 0.0
    gathered: list[list[_Gathering]] = [[] for _ in stream.header.isotopologues]
    fallbacks: Counter[tuple[str, str]] = Counter()
    for rows in rechunk(stream.rows(band * BAND, np.nextafter((band + 1) * BAND, 0), fallbacks), CHUNK_LINES):
        passes.check_in()
        chunk = stream.lines(rows)
        for number, own in enumerate(gathered):
            lines = chunk[np.flatnonzero(chunk.isotopologue == number)] if gathered[1:] else chunk
            is_first, kept = not own, _split(lines, number, own)
            exact.append(lines[np.flatnonzero(kept)])
            if own and is_first:
                error = max(error, _measure(lines, kept, own[0].crowd()))
    record = {"fallbacks": [[*key, lines] for key, lines in sorted(fallbacks.items())]}
    crowds = [each.crowd() for own in gathered for each in own]
    return Condensed(Lines.concatenate(exact), crowds, record | {"measured_error": error})


def _cell(isotopologue: Isotopologue) -> float:
    """In ln(wavenumber)."""
    return _CELL * doppler_deviation(isotopologue.mass, _CELL_TEMPERATURE)


def _like(values: NDArray[Any], real: type) -> Any:
    """That type, or the complex one of its precision if `values` are complex."""
    return np.result_type(real, np.complex64) if np.iscomplexobj(values) else real


def _split(lines: Lines, number: int, gathered: list["_Gathering"]) -> NDArray[np.bool_]:
    """Which lines stay exact. The others join the last gathering, or a new one if its widths do not serve."""
    position = np.log(lines.wavenumber) / _cell(lines.isotopologues[number])
    cells = np.floor(position)
    first = np.flatnonzero(np.diff(cells, prepend=-np.inf) != 0)
    counts = np.diff(first, append=len(cells))
    kept = np.repeat(counts < _CROWDED, counts)
    if kept.all():
        return kept
    thermal = np.array([lines.log_weight() - math.log(CROSS_SECTION_UNIT), lines.lower_energy], np.float32)
    for temperature in _STRONG_AT:
        exponent = thermal[0] - C2 / temperature * thermal[1]
        kept[np.argpartition(exponent, -len(first))[-len(first) :]] = True  # the strongest of all, one a cell
        exponent -= np.repeat(np.maximum.reduceat(exponent, first), counts)
        strength = np.exp(np.maximum(exponent, _LEAST_EXPONENT))
        kept |= strength >= np.repeat(_STRONG * np.add.reduceat(strength, first), counts)
    if len(weak := np.flatnonzero(~kept)):
        # Most lists have only a few dozen different widths. Equal ones have a sum that no others share.
        columns = [*lines.width, *lines.width_exponent, lines.shift]
        some, kind = distinct(
            reduce(np.add, (math.sqrt(n + math.pi) * c for n, c in enumerate(columns)))[weak]
        )
        kinds = lines[weak[some]]
        sample = _sample(kinds, _temperatures(lines.isotopologues[number]))
        if not gathered or not gathered[-1].serves(sample):
            gathered.append(_Gathering(number, sample))
        natural = lines.einstein_a[weak] / (4 * math.pi * SPEED_OF_LIGHT)
        gathered[-1].add(position[weak], thermal.take(weak, axis=1), natural, kinds, kind, sample)
    return kept


def _temperatures(isotopologue: Isotopologue) -> Floats:
    hottest = math.log2(min(isotopologue.temperature[-1], _HOTTEST)) * _DENSITY
    return 2 ** (np.arange(_COLDEST_RUNG, max(hottest + 2, _COLDEST_RUNG + 6)) / _DENSITY)


def _sample(kinds: Lines, temperatures: Floats) -> NDArray[Any]:
    """The widths of some kinds, and of the outermost, at which a polynomial errs most."""
    has_shifts, chosen = (
        bool(kinds.shift.any()),
        list(range(0, len(kinds), max(len(kinds) // _WIDTH_SAMPLE, 1))),
    )
    for width in _widths(kinds, temperatures[[0, len(temperatures) // 2, -1]], has_shifts).T:
        root = np.sqrt(width)
        chosen += [int(np.argmax((root * turn).real)) for turn in (_TURNS if has_shifts else (1, -1))]
    return _widths(kinds[np.unique(chosen)], temperatures, has_shifts)


def _widths(lines: Lines, temperatures: Floats, has_shifts: bool) -> NDArray[Any]:
    """(line, temperature)"""
    log_ratio = np.log(REFERENCE_TEMPERATURE / temperatures).astype(np.float32)
    width, exponent = (each[..., None].astype(np.float32) for each in (lines.width, lines.width_exponent))
    total = np.sum(width * np.exp(exponent * log_ratio), axis=0)
    return total + 1j * lines.shift[:, None].astype(np.float32) if has_shifts else total


class _Gathering:
    """Sums over each cell's weak lines: strength, times powers of position, times polynomials in width."""

    def __init__(self, number: int, sample: NDArray[Any]) -> None:
        self._number, (self._nodes, self._to_nodes) = number, _width_nodes(sample.T)
        self._roots = np.sqrt(self._nodes.T).astype(sample.dtype)  # (node, rung)
        self._typical = np.sqrt(np.abs(sample)).mean(axis=0) + np.float32(1e-3)
        self._remainder = np.abs(self._polynomials(sample)[:, -1]).max()
        self._natural = np.zeros(len(self._nodes))
        self._parts: list[tuple[NDArray[Any], ...]] = []

    def _polynomials(self, widths: NDArray[Any]) -> NDArray[Any]:
        """(line, polynomial, rung): Newton's, in the root of the width over a typical one, and the next."""
        root, terms = np.sqrt(widths), [np.ones_like(widths)]
        for node in self._roots:
            terms.append(terms[-1] * ((root - node) / self._typical))
        return np.stack(terms, axis=1)

    def serves(self, sample: NDArray[Any]) -> bool:
        """About as well as it does the widths that it was made for."""
        if sample.dtype != self._roots.dtype:
            return False
        return bool(np.abs(self._polynomials(sample)[:, -1]).max() <= 1.2 * self._remainder)

    def _factors(self, kinds: Lines, sample: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """A kind's polynomials, at all rungs, are a few (factor, kind) times (factor, polynomial, rung)."""

        def flat(widths: NDArray[Any]) -> NDArray[np.float32]:
            return self._polynomials(widths)[:, :-1].reshape(len(widths), -1).view(np.float32)

        mean = (values := flat(sample)).mean(axis=0, dtype=float)
        _, sizes, patterns = np.linalg.svd(values - mean, full_matrices=False)
        patterns = patterns[sizes > _FACTOR_ERROR * math.sqrt(values.size)]
        factors = np.ones((1 + len(patterns), len(kinds)), np.float32)
        for start in range(0, len(kinds), _LINES_AT_ONCE):
            which = slice(start, start + _LINES_AT_ONCE)
            widths = _widths(
                kinds[which], _temperatures(kinds.isotopologues[self._number]), np.iscomplexobj(sample)
            )
            factors[1:, which] = patterns @ (flat(widths) - mean).T
        return factors, np.vstack([mean, patterns]).view(self._nodes.dtype).reshape(-1, *self._roots.shape)

    def add(
        self,
        position: Floats,
        thermal: NDArray[np.float32],
        natural: Floats,
        kinds: Lines,
        kind: NDArray[np.intp],
        sample: NDArray[Any],
    ) -> None:
        """Each line's position in cells, ln(weight) and lower energy, natural width, and kind of width."""
        temperatures = _temperatures(kinds.isotopologues[self._number])
        to_exponent = np.array([np.ones(len(temperatures)), -C2 / temperatures], np.float32).T
        (factors, patterns), cell_of = self._factors(kinds, sample), np.floor(position)
        first = np.flatnonzero(np.diff(cell_of, prepend=-np.inf) != 0)
        offset, count = (2 * (position - cell_of) - 1).astype(np.float32), len(factors)
        sums = np.zeros((len(first), len(_POSITIONS) * count + 1, len(temperatures)))
        for start in range(0, len(position), _LINES_AT_ONCE):
            which = slice(start, min(start + _LINES_AT_ONCE, len(position)))
            terms = np.empty((sums.shape[1], which.stop - start), np.float32)
            terms[:count], terms[-1] = factors.take(kind[which], axis=1), natural[which]
            for row in range(count, len(terms) - 1, count):
                np.multiply(terms[row - count : row], offset[which], out=terms[row : row + count])
            strength = to_exponent @ thermal[:, which]
            np.exp(strength.clip(_LEAST_EXPONENT, np.inf, out=strength), out=strength)
            for cell, run in _runs(first, which):
                sums[cell] += terms[:, run] @ strength[:, run].T
        self._natural += sums[:, -1].sum(axis=0)
        by_factor = sums[:, :-1].reshape(len(first), len(_POSITIONS), count, -1).transpose(3, 0, 1, 2)
        moments = by_factor @ patterns.transpose(2, 0, 1)[:, None]  # (rung, cell, power, polynomial)
        self._parts.append((cell_of[first].astype(np.int64), np.diff(first, append=len(position)), moments))

    def crowd(self) -> Crowd:
        cells, counts, moments = zip(*self._parts, strict=True)
        by_rung, powers = np.hstack(moments), np.arange(len(self._roots))
        to_nodes = self._to_nodes * self._typical[:, None, None].astype(float) ** powers
        total, to_positions = by_rung[..., 0, 0].real, np.linalg.inv(np.vander(_POSITIONS, increasing=True))
        weights = np.einsum("qp,twn,tcqn->tcpw", to_positions, to_nodes, by_rung, optimize=True)
        mean_width = np.sum(weights.sum(axis=(1, 2)) * self._nodes, axis=1).real / total.sum(axis=1)
        shares = weights / total[..., None, None]
        return Crowd(
            self._number,
            np.concatenate(cells),
            np.concatenate(counts),
            np.log(total).astype(np.float32),
            np.rint(np.ascontiguousarray(shares).view(float) * _WHOLE).astype(np.int32),
            self._nodes,
            np.maximum(mean_width, 1e-30),
            self._natural / total.sum(axis=1),
        )


def _runs(first: NDArray[np.intp], which: slice) -> Iterator[tuple[int, slice]]:
    """The cells that these lines are in, and the lines of each, counted from the first of these."""
    begin, end = first.searchsorted(which.start, "right"), first.searchsorted(which.stop)
    edges = pairwise([0, *(first[begin:end] - which.start).tolist(), which.stop - which.start])
    return enumerate((slice(*each) for each in edges), int(begin) - 1)


def _width_nodes(sample: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """For each rung, equally many widths, and the matrix from Newton's polynomials to weights on them."""
    equal = np.ones(sample.shape[1])
    tolerance = _WIDTH_ERROR / 5 if np.iscomplexobj(sample) else _WIDTH_ERROR  # shifts sharpen a profile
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
    points, error = np.linspace(low, high, 13)[4:7], 0.0
    for temperature in np.clip(_CHECKED_AT[0], *isotopologue.temperature[[0, -1]])[:, None]:
        every, stand_ins = at_temperature(lines[near], temperature), crowd.at(isotopologue, temperature)
        stand_ins = stand_ins.take(slice(*stand_ins.wavenumber.searchsorted([low, high])))
        strong, weak, found = (
            direct_sum(each, math.inf, points, _CHECKED_AT[1])
            for each in (every.where(kept[near]), every.where(~kept[near]), stand_ins)
        )
        error = max(error, float(np.max(np.abs(found - weak) / (strong + weak + 1e-20))))
    return error
