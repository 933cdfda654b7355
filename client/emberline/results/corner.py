"""Figures of the posterior itself: pairs of parameters, and each by itself."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from scipy.ndimage import gaussian_filter

from emberline.results import tables
from emberline.results.figures import ACCENT, MODEL, WIDTH, Figure
from emberline.results.tables import Row
from emberline_core.errors import EmberlineError, suggestion
from emberline_core.grid import Floats

MOST_PANELS = 10  # abreast in a corner plot; more cannot be read on a page
_BINS, _ABREAST = 24, 6
_LIMITS = {"upper_limit": "<", "lower_limit": ">"}


class _Shown(NamedTuple):
    """One parameter, scaled by a power of ten where its ticks would otherwise be long."""

    draws: Floats
    edges: Floats
    truth: float | None
    label: str
    limit: tuple[float, str] | None  # and the marker that points to the allowed side

    @classmethod
    def of(cls, name: str, row: Row, draws: Floats) -> "_Shown":
        power = tables.interval(row)[3]
        unit = f"$10^{{{power}}}$ " * bool(power) + tables.unit_label(row.get("unit", ""))
        draws, truth = draws.ravel() / 10.0**power, row["truth"] / 10.0**power if "truth" in row else None
        ends = np.quantile(draws, [0.001, 0.999]).tolist() + [truth] * (truth is not None)
        return cls(
            draws,
            np.linspace(min(ends), max(ends), _BINS + 1),
            truth,
            tables.label(name, row) + f"\n{unit}" * bool(unit),
            next(((row[key] / 10.0**power, mark) for key, mark in _LIMITS.items() if key in row), None),
        )

    def mark(self, axis: Axis, *, is_labelled: bool) -> None:
        """Ticks keep clear of the ends, where they would run into a neighbour's."""
        low, high = self.edges[[0, -1]]
        inside = np.array([0.85, 0.15]) @ [low, high], np.array([0.15, 0.85]) @ [low, high]
        ticks = np.asarray(MaxNLocator(2, min_n_ticks=2, steps=[1, 2, 2.5, 4, 5, 10]).tick_values(*inside))
        axis.set_ticks(ticks[(ticks >= inside[0]) & (ticks <= inside[1])], None if is_labelled else [])
        axis.axes.set(**{f"{axis.axis_name}lim": (low, high)})  # type: ignore[attr-defined]
        if is_labelled:
            axis.set_major_formatter(ScalarFormatter(useOffset=False))
            axis.set_tick_params(labelsize="small", labelrotation=90 * (axis is axis.axes.xaxis))
            axis.set_label_text(self.label)


def varying(rows: Mapping[str, Row]) -> list[str]:
    return [name for name, row in tables.scalar_rows(rows).items() if row["q95"] > row["q05"]]


def _chosen(
    rows: Mapping[str, Row], samples: Mapping[str, Floats], names: Sequence[str] | None
) -> list[_Shown]:
    known = varying(rows)
    names = [names] if isinstance(names, str) else names or known
    for name in [name for name in names if name not in known]:
        raise EmberlineError(f"{name} is not a parameter that varies in this fit. {suggestion(name, known)}")
    if not names:
        raise EmberlineError("No single parameter varies in this fit. Choose another figure.")
    return [_Shown.of(name, rows[name], samples[name]) for name in names]


def _histogram(axes: Axes, shown: _Shown, *, is_labelled: bool) -> None:
    axes.stairs(np.histogram(shown.draws, shown.edges)[0], shown.edges, color=MODEL, fill=True, alpha=0.6)
    if shown.truth is not None:
        axes.axvline(shown.truth, color=ACCENT, lw=1)
    if shown.limit:
        place, mark = shown.limit
        axes.plot(
            [place] * 3, [0, 0.85, 1], f"k--{mark}", lw=1, markevery=[1], transform=axes.get_xaxis_transform()
        )
    axes.set_yticks([])
    shown.mark(axes.xaxis, is_labelled=is_labelled)


def _contours(axes: Axes, across: _Shown, up: _Shown) -> None:
    density = gaussian_filter(np.histogram2d(up.draws, across.draws, (up.edges, across.edges))[0], 0.8)
    descending = np.sort(density, axis=None)[::-1]
    levels = descending[np.searchsorted(np.cumsum(descending), np.array([0.9, 0.5]) * descending.sum())]
    centres = [(each.edges[:-1] + each.edges[1:]) / 2 for each in (across, up)]
    axes.contourf(
        *centres, density, [0.999 * levels[0], levels[1], np.inf], colors=[(MODEL, 0.3), (MODEL, 0.75)]
    )
    if across.truth is not None and up.truth is not None:
        axes.plot(across.truth, up.truth, "+", color=ACCENT)


def corner_figure(
    rows: Mapping[str, Row], samples: Mapping[str, Floats], names: Sequence[str] | None
) -> Figure:
    """Unless they are named, the sampled parameters that are most correlated with another come first."""
    shown = _chosen(rows, samples, names)
    if not names and len(shown) > MOST_PANELS:
        is_sampled = np.array(["prior" in rows[name] or "unit" not in rows[name] for name in varying(rows)])
        ranks = np.argsort(np.argsort([each.draws for each in shown]))
        strongest = (np.abs(np.corrcoef(ranks) - np.eye(len(shown))) * is_sampled).max(axis=1) * is_sampled
        shown = [shown[index] for index in sorted(np.argsort(-strongest)[:MOST_PANELS])]
    count = len(shown)
    size = max(1.0 * count, min(2.0 * count, 6)) + 1.4
    figure = Figure(figsize=(size, size))
    margins = {"left": 1.25 / size, "bottom": 1.25 / size, "right": 1 - 0.15 / size, "top": 1 - 0.15 / size}
    grid = figure.add_gridspec(count, count, wspace=0.06, hspace=0.06, **margins)
    for row, up in enumerate(shown):
        for column, across in enumerate(shown[:row]):
            _contours(axes := figure.add_subplot(grid[row, column]), across, up)
            across.mark(axes.xaxis, is_labelled=row == count - 1)
            up.mark(axes.yaxis, is_labelled=column == 0)
        _histogram(figure.add_subplot(grid[row, row]), up, is_labelled=row == count - 1)
    figure.align_labels()
    return figure


def marginals_figure(
    rows: Mapping[str, Row], samples: Mapping[str, Floats], names: Sequence[str] | None
) -> Figure:
    shown = _chosen(rows, samples, names)
    count = math.ceil(len(shown) / _ABREAST)
    figure = Figure(figsize=(WIDTH, 1.9 * count), layout="constrained")
    for index, each in enumerate(shown):
        _histogram(figure.add_subplot(count, _ABREAST, index + 1), each, is_labelled=True)
    return figure
