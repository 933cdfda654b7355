"""The sum of many Voigt profiles at many pressures, by a fast multipole method (Fong & Darve 2009).

The axis is cut into leaves about one Doppler width long, and these are joined in pairs, level by level. The
lines of a cell are replaced by weights on a few positions and widths. A cell then acts on another, through
one matrix product, at the highest level where the profile between them is smooth and inside the cut-off. So
the lines are touched once for all pressures, each line's error is relative to its own profile, and where no
line reaches the sum is exactly zero. A few neighbouring temperatures share one tree, as the first axis of its
arrays: NumPy's calls are then long enough for threads to run side by side.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag

from emberline_core.grid import Floats
from emberline_core.ladders import lagrange
from emberline_server.compute.voigt_lines import VoigtLines, complex_profile, direct_sum
from emberline_server.compute.widths import Widths, pick_widths

Cells = NDArray[np.int64]
# The cells that have lines, and their (temperature, cell, polynomial, position) weights.
Level = tuple[Cells, NDArray[Any]]

_ORDER = 8  # positions in a cell
_NODES = np.linspace(-1, 1, _ORDER)
_FROM_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))  # (power, position)
# (half, its position, its parent's position)
_HALVES = np.array([lagrange(_NODES, (_NODES + side) / 2) for side in (-1, 1)], np.float32)
_FAR = 8, 200  # cells of the cut-off's level, and deviations; lines further from all points need no leaves
_FAR_NODES = chebpts1(4)
_FROM_FAR_POWERS = np.linalg.inv(np.vander(_FAR_NODES, increasing=True)) @ lagrange(_NODES, _FAR_NODES)
_BROAD_LEVEL, _BROAD = 2, 1.5  # profiles wider than so many cells of that level need no lower one
_LEAF = 1.4  # Doppler standard deviations
_CORE = 4.85  # beyond this many, the Gaussian needs no leaves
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
    """Like `direct_sum`, in float32, for lines at temperatures that lie within half an octave.

    The points span a few per cent at most, and the pressures ascend.
    """
    first, stop = lines.wavenumber.searchsorted(
        [wavenumber[0] - cutoff, np.nextafter(wavenumber[-1] + cutoff, np.inf)]
    )
    lines = lines.take(slice(first, stop))
    left = ~(np.abs(lines.strength) < _FAINTEST).all(axis=0)
    total = np.zeros((len(lines.strength), len(pressures), len(wavenumber)), np.float32)
    while left.any():
        cutoff = min(cutoff, 2 * max(lines.wavenumber[-1], wavenumber[-1]))  # a longer one cuts nothing
        alike = left & (lines.doppler[0] <= _ALIKE * lines.doppler[0][left].min())
        total += _through_few_pressures(lines.where(alike), cutoff, wavenumber, pressures)
        left &= ~alike
    return np.abs(total, out=total)  # what rounding takes below zero keeps its size, for the logarithm's sake


def _through_few_pressures(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Any:
    widest = np.maximum(np.abs(lines.width).max(axis=1), 1e-30, dtype=float)
    thin = np.min(np.minimum(_THIN * lines.doppler[:, 0] * wavenumber[0], 1e-2 * cutoff) / widest)
    if not (count := pressures.searchsorted(thin)):
        return _sum(lines, cutoff, wavenumber, pressures)
    computed = _sum(lines, cutoff, wavenumber, np.r_[thin * _THIN_NODES, pressures[count:]])
    weights = block_diag(lagrange(_THIN_NODES, pressures[:count] / thin), np.eye(len(pressures) - count))
    return weights.astype(np.float32) @ computed


def _sum(lines: VoigtLines, cutoff: float, wavenumber: Floats, pressures: Floats) -> Any:
    """Of lines with much the same Doppler width. The few that a tree serves badly are summed directly."""
    size = np.abs(lines.strength) + np.float32(1e-3 * _FAINTEST)
    starts = _starts((lines.wavenumber * (1 / _NEIGHBOURHOOD)).astype(np.intp))
    around = np.add.reduceat(size, starts, axis=1)
    importance = np.sqrt(size / np.repeat(around, np.diff(starts, append=size.shape[1]), axis=1))
    share = (1 / around.sum(axis=1)) @ size / len(size)
    deviation = lines.doppler[:, 0] * math.sqrt(
        share @ (lines.doppler[0] / lines.doppler[0, 0]) ** 2 * wavenumber[0] * wavenumber[-1]
    )
    if cutoff < 0.75 * _CUTOFF_CELLS * deviation.max():  # leaves would be far shorter than a line is wide
        return direct_sum(lines, cutoff, wavenumber, pressures)
    is_odd = lines.natural_width > 0.25 * min(deviation.min(), cutoff / _CUTOFF_CELLS / 2)
    if lines.natural_width.max() > _NATURAL * deviation.min():  # a tree has those wings to half a per cent
        wings = size * lines.natural_width * ~is_odd
        is_odd |= wings > _MAIN_WING * wings.sum(axis=1, keepdims=True)
    if np.iscomplexobj(lines.width):
        is_odd |= importance * np.abs(lines.width.imag) ** 3 > (_MOST_SHIFT * lines.width.real) ** 3
    parts = []
    is_odd = np.logical_or.reduce(is_odd)
    if is_odd.any():
        parts.append(direct_sum(lines.where(is_odd), cutoff, wavenumber, pressures))
        lines, importance = lines.where(~is_odd), importance[:, ~is_odd]
    while importance.shape[1] * len(wavenumber) >= _DIRECT_BELOW:
        scale = np.abs(lines.width).mean(axis=1, keepdims=True) + np.float32(1e-30)
        widths = pick_widths((lines.width / scale).ravel(), importance.ravel(), _WIDTH_ERROR, _MOST_WIDTHS)
        left = np.flatnonzero((widths.error.reshape(importance.shape) > _WIDTH_ERROR).any(axis=0))
        if len(left) == importance.shape[1]:
            break
        widths = widths._replace(
            nodes=scale * widths.nodes, basis=widths.basis.reshape(-1, *importance.shape)
        )
        widths.basis[..., left] = 0
        parts.append(_Tree(lines, widths, cutoff, deviation).at(wavenumber, pressures))
        lines, importance = lines.take(left), importance[:, left]
    if importance.size:
        parts.append(direct_sum(lines, cutoff, wavenumber, pressures))
    return sum(parts[1:], parts[0]).astype(np.float32, copy=False)


class _Tree:
    """Weights are complex if lines shift, or have natural widths, which are imaginary positions."""

    def __init__(self, lines: VoigtLines, widths: Widths, cutoff: float, deviation: Floats) -> None:
        self._lines, self._widths, self._cutoff, self._deviation = lines, widths, cutoff, deviation
        # The cut-off is a whole number of the cells of one level, below which the tree does not follow it.
        leaves = max(cutoff / (_LEAF * float(deviation.min())), _CUTOFF_CELLS)
        self._end_level = int(math.log2(leaves / _CUTOFF_CELLS))
        self._reach = math.ceil(leaves / 2**self._end_level) << self._end_level
        self._leaf = cutoff / self._reach
        self._leaves = (lines.wavenumber / self._leaf).astype(np.int64)
        self._has_natural = lines.natural_width.max() > _NATURAL * deviation.min()
        size = np.abs(lines.strength)
        typical = np.einsum("tl,tl->t", size, lines.natural_width) / (size.sum(axis=1) + np.float32(1e-30))
        self._natural = 0 * typical if self._has_natural else typical
        self._weights = (widths.basis * lines.strength).swapaxes(0, 1)  # (temperature, polynomial, line)

    def at(self, wavenumber: Floats, pressures: Floats) -> NDArray[Any]:
        sources, position = self._sources(wavenumber), wavenumber / self._leaf
        total = self._ends(wavenumber, position.astype(np.int64) >> self._end_level, pressures)
        level = min(_BROAD_LEVEL, self._end_level)
        broad = np.count_nonzero(self._widths.nodes.real.min() * pressures < _BROAD * self._leaf * 2**level)
        for bottom, own in ((0, slice(broad)), (level, slice(broad, None))):
            if len(pressures[own]):
                self._add_field(total[..., own], sources, position / 2**bottom, bottom, pressures[own])
        return total.swapaxes(1, 2)

    def _sources(self, wavenumber: Floats) -> list[Level]:
        """Lines near the points go into leaves, and the others straight into the cut-off's level."""
        end = self._end_level
        margin = max(_FAR[0], math.ceil(_FAR[1] * self._deviation.max() / (self._leaf * 2**end)))
        cells = (wavenumber[[0, -1]] / self._leaf).astype(np.int64) >> end
        first, stop = self._leaves.searchsorted((cells + np.array([-margin, margin + 1])) << end)
        sources = [self._near(slice(first, stop), wavenumber)]
        while len(sources) <= end:
            sources.append(_join_pairs(*sources[-1]))
        parts = self._far(slice(first)), sources[end], self._far(slice(stop, None))
        sources[end] = np.concatenate([each[0] for each in parts]), np.hstack([each[1] for each in parts])
        while 3 << len(sources) <= self._reach:
            sources.append(_join_pairs(*sources[-1]))
        return sources

    def _offsets(self, which: slice, level: int) -> tuple[Cells, NDArray[Any]]:
        """The cell of each of these lines, and its place in that, from -1 to 1."""
        cells, half = self._leaves[which] >> level, self._leaf * 2**level / 2
        offset = (self._lines.wavenumber[which] / half - (2 * cells + 1)).astype(np.float32)
        if self._has_natural:
            return cells, offset - self._lines.natural_width[:, which] * np.complex64(1j / half)
        return cells, offset[None]

    def _near(self, which: slice, wavenumber: Floats) -> Level:
        """A line whose Doppler width is not the kernel's is spread by a Gaussian of the missing variance."""
        (cells, offset), lines, weights = self._offsets(which, 0), self._lines, self._weights[..., which]
        own = lines.doppler[0, which] * lines.wavenumber[which].clip(
            0.98 * wavenumber[0], 1.02 * wavenumber[-1]
        )
        in_halves = (self._deviation[:, None] / (self._leaf / 2)).astype(np.float32)
        variance = ((own / self._deviation[0]) ** 2 - 1).astype(np.float32) * in_halves**2
        powers = np.empty((_ORDER, *variance.shape), offset.dtype)
        powers[0], powers[1] = 1, offset
        for n in range(2, _ORDER):
            powers[n] = offset * powers[n - 1] + (n - 1) * variance * powers[n - 2]
        at_positions = powers.reshape(_ORDER, -1).T @ _FROM_POWERS.astype(np.float32)
        starts, (count, polynomials, size) = _starts(cells), weights.shape
        rows = np.append(np.add.outer(size * np.arange(count * polynomials), starts), weights.size)
        columns = np.arange(count * size, dtype=np.int32).reshape(count, 1, size).repeat(polynomials, axis=1)
        entries = weights.ravel(), columns.ravel(), rows.astype(np.int32)
        moments = sparse.csr_array(entries, (len(rows) - 1, count * size)) @ at_positions
        moments = moments.reshape(count, polynomials, len(starts), _ORDER)
        return cells[starts], np.ascontiguousarray(moments.swapaxes(1, 2))

    def _far(self, which: slice) -> Level:
        cells, offset = self._offsets(which, self._end_level)
        starts, weights = _starts(cells), self._weights[..., which]
        moments = [np.add.reduceat(weights, starts, axis=2)]
        while len(moments) < len(_FAR_NODES):
            weights = weights * offset[:, None]
            moments.append(np.add.reduceat(weights, starts, axis=2))
        return cells[starts], np.transpose(moments, (1, 3, 2, 0)) @ _FROM_FAR_POWERS.astype(np.float32)

    def _add_field(
        self, total: NDArray[Any], sources: list[Level], position: Floats, bottom: int, pressures: Floats
    ) -> None:
        """From the top level down to `bottom`, in whose cells `position` is counted."""
        lowest, count = position.astype(np.int64), len(pressures)
        core = math.ceil(_CORE * self._deviation.max() / self._leaf)
        cells, field = lowest[:0], np.empty(0, np.float32)  # (temperature, cell, position, pressure)
        for level in reversed(range(bottom, len(sources))):
            parents, above, cells = cells, field, lowest >> (level - bottom)
            cells = cells[_starts(cells)]
            field = np.empty((len(total), len(cells), _ORDER, count), np.float32)
            steps, sides = _interactions(
                level, bottom, core, self._reach if level >= self._end_level else None
            )
            profiles = self._profiles(steps * (self._leaf * 2**level / (_ORDER - 1)), pressures)
            for side, (offsets, index) in enumerate(sides):
                own = np.flatnonzero(cells & 1 == side)
                part = _act(*sources[level], cells[own, None] + offsets, _kernel(profiles, index))
                part = part.reshape(len(total), len(own), _ORDER, count)
                if len(parents):
                    part += _HALVES[side] @ above.take(parents.searchsorted(cells[own] >> 1), axis=1)
                field[:, own] = part
        weights = np.vander(2 * (position - lowest) - 1, _ORDER, increasing=True) @ _FROM_POWERS
        columns = cells.searchsorted(lowest)[:, None] * _ORDER + np.arange(_ORDER)
        entries = weights.astype(np.float32).ravel(), columns.ravel(), np.arange(0, weights.size + 1, _ORDER)
        read = sparse.csr_array(entries, (len(position), len(cells) * _ORDER))
        for row, each in zip(total, field, strict=True):
            row += read @ each.reshape(-1, count)

    def _profiles(self, distance: Floats, pressures: Floats) -> NDArray[np.float32]:
        """(temperature, distance, polynomial, part, pressure) for a unit weight, or its two parts."""
        is_complex = self._has_natural or np.iscomplexobj(self._weights)
        distinct, index = np.unique(distance if is_complex else np.abs(distance), return_inverse=True)
        damping = self._natural[:, None, None] + self._widths.nodes[..., None] * pressures
        # A complex weight brings in the imaginary part, which is far the larger, and its rounding.
        real = np.float64 if is_complex else np.float32
        z = distinct.astype(real)[:, None] + (1j * damping[:, :, None]).astype(np.result_type(real, 1j))
        profiles = complex_profile(z, self._deviation.astype(real)[:, None, None, None])
        by_node = (profiles if is_complex else profiles.real).reshape(*z.shape[:2], -1)
        profiles = (self._widths.to_nodes.T @ by_node).reshape(z.shape).swapaxes(1, 2)
        parts = [profiles.real, -profiles.imag] if is_complex else [profiles]
        return np.stack(parts, axis=3, dtype=np.float32).take(index, axis=1)

    def _ends(self, wavenumber: Floats, cells: Cells, pressures: Floats) -> NDArray[Any]:
        """The lines of the two cells that a point's cut-off divides. So far out, a profile is straight."""
        centres, cutoff, reach = self._lines.wavenumber, self._cutoff, self._reach >> self._end_level
        inner = self._leaves.searchsorted(np.array([cells - reach + 1, cells + reach]) << self._end_level)
        runs = {
            1: ((centres + cutoff).searchsorted(wavenumber), inner[0]),
            -1: (inner[1], (centres - cutoff).searchsorted(wavenumber, "right")),
        }
        total = np.zeros((len(self._weights), len(wavenumber), len(pressures)), np.float32)
        for sign, (first, stop) in runs.items():
            if not (stop > first).any():
                continue
            edges, index = np.unique([first, np.maximum(stop, first)], return_inverse=True)
            span, anchors = slice(edges[0], edges[-1]), sign * cutoff * (1 - np.array([0.1, 0.7]) / reach)
            weights, profiles = self._weights[..., span], self._profiles(anchors, pressures)
            if profiles.shape[3] == 2:
                weights = np.stack([weights.real, weights.imag], axis=2).reshape(
                    len(total), -1, weights.shape[2]
                )
            profiles = profiles.reshape(len(total), 2, -1, len(pressures))
            if self._has_natural:  # it adds to the wing of the mean width
                weights = np.hstack(
                    [weights, weights[:, :1] * self._lines.natural_width[:, None, span] / math.pi]
                )
                profiles = np.pad(profiles, ((0, 0), (0, 0), (0, 1), (0, 0)))
                profiles[:, :, -1] = anchors[:, None] ** -2
            offset, size = centres[span] - centres[span.start], edges[-1] - edges[0]
            by_line = np.ascontiguousarray(weights.reshape(-1, size).T)
            running = np.zeros((2, len(edges), by_line.shape[1]))
            for power, each in enumerate(running):
                entries = offset.astype(np.float32) ** power, np.arange(size), edges - edges[0]
                np.cumsum(sparse.csr_array(entries) @ by_line, axis=0, dtype=float, out=each[1:])
            low, high = index.reshape(2, -1)
            whole, moment = (running.take(high, axis=1) - running.take(low, axis=1)).astype(np.float32)
            beyond = (wavenumber - centres[span.start] - anchors[0]).astype(np.float32)[:, None]
            further = (beyond * whole - moment) / np.float32(anchors[1] - anchors[0])
            for anchor, each in enumerate((whole - further, further)):
                total += each.reshape(len(wavenumber), len(total), -1).swapaxes(0, 1) @ profiles[:, anchor]
        return total


def _starts(cells: Cells) -> Cells:
    """Where these ascending cells differ from the one before."""
    return np.flatnonzero(np.concatenate([[True], cells[1:] != cells[:-1]])[: len(cells)])


def _join_pairs(cells: Cells, weights: NDArray[Any]) -> Level:
    parents, index = np.unique(cells >> 1, return_inverse=True)
    count, _, polynomials, _ = weights.shape
    pairs = np.zeros((2, count, len(parents), polynomials, _ORDER), weights.dtype)
    pairs[cells & 1, :, index] = weights.swapaxes(0, 1)
    even, odd = pairs.reshape(2, -1, _ORDER) @ _HALVES
    return parents, (even + odd).reshape(pairs.shape[1:])


def _kernel(profiles: NDArray[Any], index: Cells) -> NDArray[Any]:
    """(temperature, offset, polynomial and source position and part, target position and pressure)."""
    count, _, polynomials, parts, pressures = profiles.shape
    rows = index[:, None, :, None] * polynomials + np.arange(polynomials)[:, None, None, None]
    kernel = profiles.reshape(count, -1, pressures).take(rows * parts + np.arange(parts)[:, None], axis=1)
    return kernel.reshape(count, len(index), polynomials * _ORDER * parts, _ORDER * pressures)


def _act(cells: Cells, weights: NDArray[Any], wanted: Cells, kernel: NDArray[Any]) -> NDArray[Any]:
    """The sum over the (target, offset) cells `wanted` of their weights times that offset's matrix."""
    count, offsets, size, outputs = kernel.shape
    if not len(cells):
        return np.zeros((count, len(wanted), outputs), np.float32)
    found = np.minimum(cells.searchsorted(wanted), len(cells) - 1)
    has_lines, rows = cells[found] == wanted, weights.view(np.float32).reshape(count, len(cells), size)
    if np.count_nonzero(has_lines) > _SPARSE * has_lines.size or len(wanted) < 64:
        window = rows.take(found, axis=1)
        window[:, ~has_lines] = 0
        return window.reshape(count, len(wanted), offsets * size) @ kernel.reshape(count, -1, outputs)
    total = np.zeros((count, len(wanted), outputs), np.float32)
    for own, source, matrix in zip(has_lines.T, found.T, kernel.swapaxes(0, 1), strict=True):
        total[:, own] += rows.take(source[own], axis=1) @ matrix
    return total


@lru_cache(4096)
def _interactions(
    level: int, bottom: int, core: int, reach: int | None
) -> tuple[Cells, list[tuple[Cells, Cells]]]:
    """The distances between this level's positions, in their own steps. Then for an even and an odd cell, the
    offsets of those that act on it and did not above, and (offset, source, target) indices of the distances.
    """

    def acts(level: int, offset: Cells) -> NDArray[np.bool_]:
        is_smooth = (level == bottom) | ((np.abs(offset) - 1) << level >= core)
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
