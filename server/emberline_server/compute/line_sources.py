"""The two ways from lines to tiles: from their condensed form, or from every line's own profile."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core.grid import Floats, Grid
from emberline_core.ladders import lagrange
from emberline_core.lines import Isotopologue, Lines
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_server.compute.condense import Condensed, bands
from emberline_server.compute.line_sum import line_sum
from emberline_server.compute.multipole import multipole_sum
from emberline_server.compute.tiling import OnPoints
from emberline_server.conversion.stream import MergedStream
from emberline_server.store.library import Shelf

_WIDEST_SPAN = 0.033  # in ln(wavenumber), of the points of one multipole sum
_AT_ONCE = 4  # temperatures in one
_BEYOND = 0.6  # in ln T: tiles reach less far past a partition function's ends
_SMOOTH_FOR = 0.3  # and only their rungs within this are read

Names = dict[int, str]  # of the bands that have lines


def name_of(names: Names, cutoff: float, low: float, high: float) -> Any:
    return [cutoff, [names[band] for band in _reaching(names, cutoff, low, high)]]


def _reaching(names: Names, cutoff: float, low: float, high: float) -> list[int]:
    wanted = bands(low - cutoff, high + cutoff)
    return [
        band
        for band in (wanted if len(wanted) < len(names) else sorted(names))
        if band in names and band in wanted
    ]


@dataclass(frozen=True)
class CondensedLines:
    """`CrossSections` whose cost does not depend on the list's length."""

    header: Lines
    names: Names
    shelf: Shelf

    def name(self, low: float, high: float) -> Any:
        return name_of(self.names, self.header.cutoff, low, high)

    def band(self, number: int) -> Condensed:
        return Condensed.unpack(self.shelf.read(self.names[number]), self.header)

    def reaching(self, low: float, high: float) -> list[int]:
        return _reaching(self.names, self.header.cutoff, low, high)

    def _in_window(self) -> Iterator[Condensed]:
        return map(self.band, self.reaching(*self.header.window))

    def measured_error(self) -> float:
        return max((band.record["measured_error"] for band in self._in_window()), default=0.0)

    def strongest(self, temperature: float, count: int) -> Lines:
        """Inside the window. They are among those that condensing keeps exact."""
        (low, high), found = self.header.window, self.header
        for band in self._in_window():
            inside = band.exact[(band.exact.wavenumber >= low) & (band.exact.wavenumber <= high)]
            found = Lines.concatenate([found, inside])
            found = found[np.sort(np.argsort(-found.strength(temperature))[:count])]
        return found

    def whole(self) -> Lines | None:
        """Every line that reaches the window, if condensing has kept them all."""
        parts = [self.header]
        for band in self._in_window():
            if band.crowds:
                return None
            parts.append(band.exact)
        return Lines.concatenate(parts).near(*self.header.window)

    def on(self, wavenumber: Floats) -> OnPoints:
        spans = np.log(wavenumber / wavenumber[0]) // _WIDEST_SPAN
        parts = np.split(wavenumber, np.flatnonzero(np.diff(spans)) + 1)
        held = list(map(self._near, parts))

        def at(temperatures: Floats, pressures: Floats) -> NDArray[Any]:
            rows = []
            for few in np.split(temperatures, range(_AT_ONCE, len(temperatures), _AT_ONCE)):
                isotopologues = _continued(self.header, few).isotopologues
                rows.append(
                    [
                        multipole_sum(lines.at(few, isotopologues), self.header.cutoff, points, pressures)
                        for lines, points in zip(held, parts, strict=True)
                    ]
                )
            return rows[0][0] if len(rows) == len(parts) == 1 else np.vstack(list(map(np.dstack, rows)))

        return at

    def _near(self, wavenumber: Floats) -> Condensed:
        window = wavenumber[0], wavenumber[-1]
        held = list(map(self.band, self.reaching(*window)))
        exact = replace(Lines.concatenate([self.header, *(band.exact for band in held)]), window=window)
        return Condensed(exact.near(*window), [crowd for band in held for crowd in band.crowds], {})


@dataclass(frozen=True)
class ExactLines:
    """`CrossSections` by `Lpf`, which reads every line for every temperature and pressure."""

    stream: MergedStream
    names: Names

    def name(self, low: float, high: float) -> Any:
        return ["lpf", name_of(self.names, self.stream.header.cutoff, low, high)]

    def on(self, wavenumber: Floats) -> OnPoints:
        return partial(self._sum, wavenumber)

    def _sum(self, wavenumber: Floats, temperatures: Floats, pressures: Floats) -> NDArray[Any]:
        grid = Grid(
            (wavenumber[0], max(wavenumber[-1], wavenumber[0] * (1 + 1e-6))), "cm-1", max(len(wavenumber), 2)
        )
        header = replace(_continued(self.stream.header, temperatures), window=grid.bounds)
        pairs = np.reshape(np.meshgrid(temperatures, pressures, indexing="ij"), (2, -1))
        values = (
            line_sum(replace(self.stream, header=header), grid, "lpf", pairs[0], pairs[1])
            / CROSS_SECTION_UNIT
        )
        return values.reshape(len(temperatures), len(pressures), -1)[..., : len(wavenumber)]


def _continued(header: Lines, temperatures: Floats) -> Lines:
    """With partition functions that go on past their ends, for the rungs just outside a table."""
    low, high = header.temperature_range
    if low <= temperatures.min() and temperatures.max() <= high:
        return header
    return replace(header, isotopologues=tuple(map(_continue, header.isotopologues)))


def _continue(isotopologue: Isotopologue) -> Isotopologue:
    low, high = isotopologue.temperature[[0, -1]]
    inward, outward = (
        np.linspace(0, min(_SMOOTH_FOR, math.log(high / low) / 2), 4),
        np.linspace(0, _BEYOND, 31)[1:],
    )
    weights = lagrange(-inward, np.minimum(outward, _SMOOTH_FOR))
    below, above = (
        np.exp(weights @ isotopologue.log_partition_function(end * np.exp(sign * inward)))
        for end, sign in ((low, 1), (high, -1))
    )
    return replace(
        isotopologue,
        temperature=np.r_[low * np.exp(-outward[::-1]), isotopologue.temperature, high * np.exp(outward)],
        partition_function=np.r_[below[::-1], isotopologue.partition_function, above],
    )
