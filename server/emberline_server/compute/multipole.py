"""The sum of many Voigt profiles at many pressures, by a fast multipole method (Fong & Darve 2009).

The axis is cut into leaves about one Doppler width long, and these are joined in pairs, level by level. The
lines of a cell are replaced by weights on a few positions and widths. A cell then acts on another, through
one matrix product, at the highest level where the profile between them is smooth and inside the cut-off. So
the lines are touched once for all pressures, each line's error is relative to its own profile, and where no
line reaches the sum is exactly zero.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from emberline_core.grid import Floats
from emberline_core.ladders import lagrange
from emberline_server.compute.voigt_lines import VoigtLines, complex_profile, direct_sum
from emberline_server.compute.widths import Widths, pick_widths

Cells = NDArray[np.int64]

_ORDER = 8  # positions in a cell
_NODES = np.linspace(-1, 1, _ORDER)
_FROM_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))  # (power, position)
# (half, its position, its parent's position)
_HALVES = np.array([lagrange(_NODES, (_NODES + side) / 2) for side in (-1, 1)], np.float32)
_LEAF = 1.4  # Doppler standard deviations
_CORE = 5.4  # beyond this many, the Gaussian needs no leaves
_CUTOFF_CELLS = 96  # the cut-off is followed down to cells of at most one in this many of it
_SPARSE = 0.4  # if fewer cells than this have lines, the empty ones are skipped
_WIDTH_ERROR, _MOST_WIDTHS = 5e-4, 20
_MOST_SHIFT = 2.5  # of its half-width; a line that shifts further is too sharp for the cell it lands in
_NATURAL = 1e-6  # deviations; if no natural width is more, all lines take their mean
_MAIN_WING = 0.02  # of all natural wings
_NEIGHBOURHOOD = 0.25  # cm-1; a line's importance is its share of the strength in such an interval
_ALIKE = 1.04  # lines whose Doppler widths are within this ratio are summed together
_THIN = 0.3  # while pressure broadens by less than this many deviations, a profile is a cubic in pressure
_THIN_NODES = np.array([0, 0.25, 0.75, 1])
_FAINTEST = 1e-20  # a weaker line adds less than a table's floor
_DIRECT_BELOW = 10_000  # lines times points


def multipole_sum(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> NDArray[Any]:
    """Like `direct_sum`. Lines and points ascend, and the points span a few per cent at most."""
    first, stop = lines.wavenumber.searchsorted(
        [wavenumber[0] - cutoff, np.nextafter(wavenumber[-1] + cutoff, np.inf)]
    )
    lines = lines.take(slice(first, stop))
    if (faint := np.abs(lines.strength) < _FAINTEST).any():
        lines = lines.take(~faint)
    total = np.zeros((len(pressures), len(wavenumber)), np.float32)
    while len(lines.wavenumber):
        cutoff = min(cutoff, 2 * max(lines.wavenumber[-1], wavenumber[-1]))  # a longer one cuts nothing
        alike = lines.doppler <= _ALIKE * lines.doppler.min()
        group, lines = (
            (lines, lines.take(slice(0))) if alike.all() else (lines.take(alike), lines.take(~alike))
        )
        total += _through_few_pressures(group, cutoff, wavenumber, pressures)
    return np.abs(total)  # what rounding takes below zero keeps its size, for the logarithm's sake


def _through_few_pressures(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Any:
    widest = max(np.abs(lines.width).max(), 1e-30)
    thin = min(_THIN * lines.doppler[0] * wavenumber[0], 1e-2 * cutoff) / widest
    is_thin = pressures < thin
    if not is_thin.any():
        return _sum(lines, cutoff, wavenumber, pressures)
    computed = _sum(lines, cutoff, wavenumber, np.r_[thin * _THIN_NODES, pressures[~is_thin]])
    total = np.empty((len(pressures), len(wavenumber)), np.float32)
    weights = lagrange(_THIN_NODES, pressures[is_thin] / thin).astype(np.float32)
    total[is_thin], total[~is_thin] = weights @ computed[: len(_THIN_NODES)], computed[len(_THIN_NODES) :]
    return total


def _sum(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Any:
    """Of lines with much the same Doppler width. The few that a tree serves badly are summed directly."""
    size = np.abs(lines.strength)
    interval = ((lines.wavenumber - lines.wavenumber[0]) * (1 / _NEIGHBOURHOOD)).astype(np.intp)
    importance = np.sqrt(size / np.bincount(interval, size)[interval])
    deviation = math.sqrt(size @ lines.doppler**2 / size.sum() * wavenumber[0] * wavenumber[-1])
    if cutoff < 0.75 * _CUTOFF_CELLS * deviation:  # leaves would be far shorter than a line is wide
        return direct_sum(lines, cutoff, wavenumber, pressures)
    is_odd = lines.natural_width > 0.25 * min(deviation, cutoff / _CUTOFF_CELLS / 2)
    if lines.natural_width.max() > _NATURAL * deviation:  # a tree has natural wings only to half a per cent
        wings = size * lines.natural_width * ~is_odd
        is_odd |= wings > _MAIN_WING * wings.sum()
    if np.iscomplexobj(lines.width):
        is_odd |= importance * np.abs(lines.width.imag) ** 3 > (_MOST_SHIFT * lines.width.real) ** 3
    total: Any = 0
    if is_odd.any():
        total = direct_sum(lines.take(is_odd), cutoff, wavenumber, pressures)
        lines, importance = lines.take(~is_odd), importance[~is_odd]
    while len(importance) * len(wavenumber) >= _DIRECT_BELOW:
        widths = pick_widths(lines.width, importance, _WIDTH_ERROR, _MOST_WIDTHS)
        left = np.flatnonzero(widths.error > _WIDTH_ERROR)
        widths.basis[:, left] = 0
        total = total + _Tree(lines, widths, cutoff, deviation, pressures).at(wavenumber)
        lines, importance = lines.take(left), importance[left]
    return total + direct_sum(lines, cutoff, wavenumber, pressures) if len(importance) else total


class _Tree:
    """Weights are complex if lines shift, or have natural widths, which are imaginary positions."""

    def __init__(
        self, lines: VoigtLines, widths: Widths, cutoff: float, deviation: float, pressures: Floats
    ) -> None:
        self._lines, self._widths, self._cutoff = lines, widths, cutoff
        self._deviation, self._pressures = deviation, pressures
        # The cut-off is a whole number of the cells of one level, below which the tree does not follow it.
        leaves = max(cutoff / (_LEAF * deviation), _CUTOFF_CELLS)
        self._end_level = int(math.log2(leaves / _CUTOFF_CELLS))
        self._reach = math.ceil(leaves / 2**self._end_level) << self._end_level
        self._leaf = cutoff / self._reach
        self._leaves = np.floor(lines.wavenumber / self._leaf).astype(np.int64)
        self._has_natural = lines.natural_width.max() > _NATURAL * deviation
        typical = np.average(lines.natural_width, weights=np.abs(lines.strength) + 1e-99)
        self._natural = 0.0 if self._has_natural else typical
        strength = lines.strength.astype(np.complex64 if np.iscomplexobj(lines.strength) else np.float32)
        self._weights = widths.basis * strength  # (polynomial, line)

    def at(self, wavenumber: Floats) -> NDArray[Any]:
        position, count = wavenumber / self._leaf, len(self._pressures)
        leaves = np.floor(position).astype(np.int64)
        sources, targets = [self._deposit(wavenumber)], [leaves[_firsts(leaves)]]
        while 3 << len(sources) <= self._reach:
            sources.append(_join_pairs(*sources[-1]))
            targets.append(targets[-1][_firsts(targets[-1] >> 1)] >> 1)
        field = np.zeros((0, _ORDER, count), np.float32)  # (cell, position, pressure)
        for level in reversed(range(len(sources))):
            cells, above = targets[level], field
            field = np.empty((len(cells), _ORDER, count), np.float32)
            for side, (offsets, kernel) in enumerate(self._kernels(level)):
                own = np.flatnonzero(cells & 1 == side)
                part = _act(*sources[level], cells[own, None] + offsets, kernel).reshape(-1, _ORDER, count)
                if len(above):
                    part += _HALVES[side] @ above[targets[level + 1].searchsorted(cells[own] >> 1)]
                field[own] = part
        weights = np.vander(2 * (position - leaves) - 1, _ORDER, increasing=True) @ _FROM_POWERS
        columns = targets[0].searchsorted(leaves)[:, None] * _ORDER + np.arange(_ORDER)
        entries = weights.astype(np.float32).ravel(), columns.ravel(), np.arange(0, weights.size + 1, _ORDER)
        read = sparse.csr_array(entries, (len(wavenumber), len(field) * _ORDER))
        return (read @ field.reshape(-1, count) + self._ends(wavenumber, leaves >> self._end_level)).T

    def _deposit(self, wavenumber: Floats) -> tuple[Cells, NDArray[Any]]:
        """The leaves that have lines, and their (leaf, polynomial, position) weights.

        A line whose Doppler width is not the kernel's is spread by a Gaussian of the difference in variance.
        """
        lines, half = self._lines, self._leaf / 2
        offset = (lines.wavenumber / half - 2 * self._leaves - 1).astype(np.float32)
        if self._has_natural:
            offset = (offset - 1j * lines.natural_width / half).astype(np.complex64)
        own = lines.doppler * lines.wavenumber.clip(0.98 * wavenumber[0], 1.02 * wavenumber[-1])
        variance = ((own**2 - self._deviation**2) / half**2).astype(np.float32)
        powers = np.empty((_ORDER, len(offset)), offset.dtype)
        powers[0], powers[1] = 1, offset
        for n in range(2, _ORDER):
            powers[n] = offset * powers[n - 1] + (n - 1) * variance * powers[n - 2]
        is_first = _firsts(self._leaves)
        starts, columns = np.r_[np.flatnonzero(is_first), len(offset)], np.arange(len(offset))
        at_positions = powers.T @ _FROM_POWERS.astype(np.float32)
        moments = [sparse.csr_array((each, columns, starts)) @ at_positions for each in self._weights]
        return self._leaves[is_first], np.stack(moments, axis=1)

    def _profiles(self, distance: Floats) -> NDArray[np.float32]:
        """(distance, polynomial, part, pressure): what a unit weight gives, or each part of a complex one."""
        damping = self._natural + self._widths.nodes[:, None] * self._pressures
        if self._has_natural or np.iscomplexobj(self._weights):
            profiles = complex_profile(distance[:, None, None] + 1j * damping, self._deviation)
            profiles = self._widths.to_nodes.T @ profiles
            return np.stack([profiles.real, -profiles.imag], axis=2, dtype=np.float32)
        distinct, index = np.unique(np.abs(distance), return_inverse=True)
        real = complex_profile(distinct[:, None, None] + 1j * damping, self._deviation).real.copy()
        return (self._widths.to_nodes.T @ real).astype(np.float32)[index, :, None]

    def _kernels(self, level: int) -> Iterator[tuple[Cells, NDArray[np.float32]]]:
        """For even and for odd cells: the offsets of the cells that act on them here, and their matrices."""
        core = math.ceil(_CORE * self._deviation / self._leaf)
        steps, sides = _interactions(level, core, self._reach if level >= self._end_level else None)
        profiles = self._profiles(steps * (self._leaf * 2**level / (_ORDER - 1)))
        polynomial, part = (np.arange(length) for length in profiles.shape[1:3])
        for offsets, index in sides:
            # (offset, polynomial, source position, part, target position, pressure)
            kernel = profiles[index[:, None, :, None], polynomial[:, None, None, None], part[:, None]]
            yield (
                offsets,
                kernel.reshape(
                    len(offsets), len(polynomial) * _ORDER * len(part), _ORDER * len(self._pressures)
                ),
            )

    def _ends(self, wavenumber: Floats, cells: Cells) -> NDArray[Any]:
        """The lines of the two cells that a point's cut-off divides. So far out, a profile is straight."""
        centres, cutoff, reach = self._lines.wavenumber, self._cutoff, self._reach >> self._end_level
        inner = self._leaves.searchsorted(np.array([cells - reach + 1, cells + reach]) << self._end_level)
        runs = {
            1: ((centres + cutoff).searchsorted(wavenumber), inner[0]),
            -1: (inner[1], (centres - cutoff).searchsorted(wavenumber, "right")),
        }
        total = np.zeros((len(wavenumber), len(self._pressures)), np.float32)
        for sign, (first, stop) in runs.items():
            if not (count := np.maximum(stop - first, 0)).any():
                continue
            span, anchors = slice(first.min(), stop.max()), sign * cutoff * (1 - np.array([0.1, 0.7]) / reach)
            weights, profiles = self._weights[:, span], self._profiles(anchors)
            if profiles.shape[2] == 2:
                weights = np.stack([weights.real, weights.imag], axis=1).reshape(-1, weights.shape[1])
            profiles = profiles.reshape(2, -1, total.shape[1])
            if self._has_natural:  # it adds to the wing of the mean width
                weights = np.r_[weights, weights[:1] * self._lines.natural_width[span] / math.pi]
                profiles = np.pad(profiles, ((0, 0), (0, 1), (0, 0)))
                profiles[:, -1] = anchors[:, None] ** -2
            running = np.zeros((2, len(weights), weights.shape[1] + 1))
            running[0, :, 1:], running[1, :, 1:] = weights, weights * (centres[span] - centres[span.start])
            np.cumsum(running, axis=2, out=running)
            start = np.minimum(first - span.start, weights.shape[1])
            whole, moment = running.take(start + count, axis=2) - running.take(start, axis=2)
            further = ((wavenumber - centres[span.start] - anchors[0]) * whole - moment) / np.diff(anchors)
            total += np.r_[whole - further, further].astype(np.float32).T @ profiles.reshape(
                -1, total.shape[1]
            )
        return total


def _firsts(cells: Cells) -> NDArray[np.bool_]:
    """Which of these ascending cells differ from the one before."""
    return np.concatenate([[True], cells[1:] != cells[:-1]])


def _join_pairs(cells: Cells, weights: NDArray[Any]) -> tuple[Cells, NDArray[Any]]:
    is_first = _firsts(cells >> 1)
    pairs = np.zeros((np.count_nonzero(is_first), weights.shape[1], 2, _ORDER), weights.dtype)
    pairs[np.cumsum(is_first) - 1, :, cells & 1] = weights
    joined = pairs.reshape(-1, 2 * _ORDER) @ _HALVES.reshape(-1, _ORDER)
    return cells[is_first] >> 1, joined.reshape(len(pairs), -1, _ORDER)


def _act(cells: Cells, weights: NDArray[Any], wanted: Cells, kernel: NDArray[Any]) -> NDArray[Any]:
    """The sum over the (target, offset) cells `wanted` of their weights times that offset's matrix."""
    found = cells.searchsorted(wanted).clip(max=len(cells) - 1)
    has_lines, rows = cells[found] == wanted, weights.view(np.float32).reshape(len(cells), -1)
    if np.count_nonzero(has_lines) > _SPARSE * has_lines.size or len(wanted) < 64:
        window = rows[found]
        window[~has_lines] = 0
        return window.reshape(len(wanted), len(kernel) * rows.shape[1]) @ kernel.reshape(-1, kernel.shape[2])
    total = np.zeros((len(wanted), kernel.shape[2]), np.float32)
    for own, source, matrix in zip(has_lines.T, found.T, kernel, strict=True):
        total[own] += rows[source[own]] @ matrix
    return total


@lru_cache(4096)
def _interactions(level: int, core: int, reach: int | None) -> tuple[Cells, list[tuple[Cells, Cells]]]:
    """The distances between this level's positions, in their own steps. Then for an even and an odd cell, the
    offsets of those that act on it and did not above, and (offset, source, target) indices of the distances.
    """

    def acts(level: int, offset: Cells) -> NDArray[np.bool_]:
        is_smooth = (level == 0) | ((np.abs(offset) - 1) << level >= core)
        return is_smooth if reach is None else is_smooth & ((np.abs(offset) + 1) << level <= reach)

    sizes = np.r_[: 2 * core + 4, ((reach or 0) >> level) - np.arange(6)]
    near = np.unique([sizes, -sizes])
    offsets = [near[acts(level, near) & ~acts(level + 1, (side + near) >> 1)] for side in (0, 1)]
    steps = [
        np.arange(_ORDER) - np.arange(_ORDER)[:, None] - (_ORDER - 1) * each[:, None, None]
        for each in offsets
    ]
    distinct = np.unique(np.concatenate(steps))
    return distinct, [(own, distinct.searchsorted(each)) for own, each in zip(offsets, steps, strict=True)]
