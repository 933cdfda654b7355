"""Three ways to leave out weak lines, each of which reports what it lost."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx

from emberline_core.constants import (
    ATOMIC_MASS,
    BAR,
    BOLTZMANN,
    C2,
    REFERENCE_TEMPERATURE,
    SPEED_OF_LIGHT,
)
from emberline_core.grid import Floats
from emberline_core.lines import Lines
from emberline_core.progress import Progress
from emberline_core.requests import BudgetPruning, FloorPruning, PhotospherePruning, Pruning
from emberline_server.conversion.stream import CHUNK_LINES, MergedStream
from emberline_server.formats.cia_blocks import CiaBlock
from emberline_server.selection.continuum import log_coefficient
from emberline_server.sources.base import reach
from emberline_server.store.merging import Rows, rechunk

Mask = NDArray[np.bool_]

# The budget is checked at temperatures this far apart, and this share of it is spent there. The rest
# allows for a loss that peaks between two of them.
_BUDGET_STEP, _BUDGET_SPENT = 1.05, 0.9

# The isothermal atmosphere of Kawahara et al. (2022), in which the photosphere is found.
_PRESSURE = np.geomspace(1e-8, 1e2, 100)
_THICKNESS = _PRESSURE * (1 - _PRESSURE[0] / _PRESSURE[1])
_MEAN_MOLECULAR_WEIGHT = 2.33
_HYDROGEN_FRACTION = 0.74 * _MEAN_MOLECULAR_WEIGHT / 2.01588
_PHOTOSPHERE_STEP = 100.0  # K


class Pruner:
    """One pass over a stream's window. `cia` is the continuum that a photosphere needs."""

    def __init__(self, stream: MergedStream, rule: Pruning, cia: Sequence[CiaBlock] = ()) -> None:
        self._stream, self._rule, self._cia = stream, rule, cia
        self._temperatures = _temperatures(rule)
        header = stream.header
        self._log_q = np.array(
            [each.log_partition_function(self._temperatures) for each in header.isotopologues]
        ).T
        self._seen = self._kept = 0
        self._total, self._lost = np.zeros((2, len(self._temperatures)))

    def rows(self, progress: Progress) -> Iterator[Rows]:
        """The lines that stay."""
        header, rule = self._stream.header, self._rule
        low, high = header.window[0] - header.cutoff, header.window[1] + header.cutoff
        chunks = rechunk(self._stream.rows(low - reach(rule), high + reach(rule)), CHUNK_LINES)
        for rows in _whole_intervals(chunks, rule.interval) if isinstance(rule, BudgetPruning) else chunks:
            lines = self._stream.lines(rows)
            inside = (lines.wavenumber >= low) & (lines.wavenumber <= high)
            keep = self._keep(lines) & inside
            self._seen += int(inside.sum())
            self._kept += int(keep.sum())
            lost = inside & ~keep
            for index, strength in enumerate(self._strengths(lines)):
                self._total[index] += strength.sum(where=inside)
                self._lost[index] += strength.sum(where=lost)
            yield rows[:, keep]
            progress(f"Pruning {header.molecule}", min(max(rows[0, -1] - low, 0), high - low), high - low)

    def summary(self) -> dict[str, Any]:
        """Once `rows` has ended: the lines kept, and the share of the strength lost at each temperature."""
        lost = self._lost / np.where(self._total > 0, self._total, 1)
        return {
            "method": self._rule.method,
            "lines": self._seen,
            "kept": self._kept,
            "temperatures": self._temperatures.tolist(),
            "strength_lost": lost.tolist(),
        }

    def _strengths(self, lines: Lines) -> Iterator[Floats]:
        log_weight = lines.log_weight()
        for temperature, log_q in zip(self._temperatures, self._log_q, strict=True):
            beta = C2 / temperature
            boltzmann = np.exp(log_weight - beta * lines.lower_energy - log_q[lines.isotopologue])
            yield -np.expm1(-beta * lines.wavenumber) * boltzmann

    def _keep(self, lines: Lines) -> Mask:
        rule = self._rule
        if isinstance(rule, BudgetPruning):
            return self._within_budget(lines, rule)
        keep = np.zeros(len(lines), bool)
        for temperature, strength in zip(self._temperatures, self._strengths(lines), strict=True):
            if isinstance(rule, FloorPruning):
                keep |= strength >= rule.strength
            else:
                keep |= _above_photosphere(lines, strength, temperature, rule, self._cia)
        return keep

    def _within_budget(self, lines: Lines, rule: BudgetPruning) -> Mask:
        """In each interval, drop the least important lines while the loss fits at every temperature."""
        starts = np.diff(np.floor(lines.wavenumber / rule.interval), prepend=-1) > 0
        interval, first = np.cumsum(starts) - 1, np.flatnonzero(starts)

        def shares(ordered: Lines) -> Iterator[Floats]:
            for strength in self._strengths(ordered):
                yield strength / np.maximum(np.add.reduceat(strength, first), 1e-300)[interval]

        importance = np.zeros(len(lines))
        for share in shares(lines):
            np.maximum(importance, share, out=importance)
        order = np.lexsort((importance, interval))
        needed = np.zeros(len(lines), bool)
        for share in shares(lines[order]):
            total = np.cumsum(share)
            needed |= total - (total - share)[first][interval] > _BUDGET_SPENT * rule.error
        keep = np.empty_like(needed)
        keep[order] = needed
        return keep


def _temperatures(rule: Pruning) -> Floats:
    if isinstance(rule, FloorPruning):
        return np.unique(rule.temperatures)
    low, high = rule.temperature_range
    if isinstance(rule, BudgetPruning):
        return np.geomspace(low, high, math.ceil(math.log(high / low, _BUDGET_STEP)) + 1)
    return np.linspace(low, high, min(math.ceil((high - low) / _PHOTOSPHERE_STEP), 1000) + 1)


def _whole_intervals(chunks: Iterable[Rows], width: float) -> Iterator[Rows]:
    """The same rows, cut only at multiples of `width`, so that the choice does not depend on the window."""
    pending: list[Rows] = []
    for rows in chunks:
        interval = np.floor(rows[0] / width)
        cut = interval.searchsorted(interval[-1])
        if cut or (pending and np.floor(pending[-1][0, -1] / width) < interval[-1]):
            yield np.concatenate([*pending, rows[:, :cut]], axis=1)
            pending = []
        pending.append(rows[:, cut:])
    if pending:
        yield np.concatenate(pending, axis=1)


def _above_photosphere(
    lines: Lines, strength: Floats, temperature: float, rule: PhotospherePruning, cia: Sequence[CiaBlock]
) -> Mask:
    """Whether each line centre's contribution peaks at most `margin` layers below the continuum's."""
    column = _THICKNESS * BAR / (10**rule.logg * ATOMIC_MASS)  # atomic mass units per cm2
    wavenumber, nearest = np.unique(np.round(lines.wavenumber), return_inverse=True)
    density = _HYDROGEN_FRACTION * _PRESSURE * BAR / (BOLTZMANN * temperature)
    pairs = density * _HYDROGEN_FRACTION * column / _MEAN_MOLECULAR_WEIGHT
    depth = np.exp(log_coefficient(cia, np.array([temperature]), wavenumber)[0])[:, None] * pairs
    deepest = np.argmax(np.log(depth) - np.cumsum(depth, axis=1), axis=1)[nearest] + rule.margin

    mass = np.array([each.mass for each in lines.isotopologues])[lines.isotopologue]
    doppler = lines.wavenumber * np.sqrt(2 * BOLTZMANN * temperature / (mass * ATOMIC_MASS)) / SPEED_OF_LIGHT
    lorentz = np.sum(lines.width * (REFERENCE_TEMPERATURE / temperature) ** lines.width_exponent, axis=0)

    def depth_per_strength(layer: NDArray[np.intp]) -> Floats:
        peak = erfcx(lorentz * _PRESSURE[layer] / doppler) / (math.sqrt(math.pi) * doppler)
        return peak * column[layer] * rule.mmr / lines.mass

    # exp(-tau) dtau has one peak, which is at or above a layer just when the next layer contributes less.
    layer = np.minimum(deepest, len(_PRESSURE) - 2)
    here, below = depth_per_strength(layer), depth_per_strength(layer + 1)
    return (deepest > layer) | (np.log(below / here) <= strength * below)
