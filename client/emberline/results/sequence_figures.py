"""The report's figures of a time series."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from xarray import Dataset

from emberline.results.figures import ACCENT, MODEL, WIDTH, Figure
from emberline.results.sequences import WHOLE

_ABREAST = 3


def _image(axes: Axes, *arrays: Any, **options: Any) -> Any:
    return axes.pcolormesh(*arrays, shading="nearest", rasterized=True, **options)


def frames_figure(frames: Dataset) -> Figure:
    """One order of one night, before and after the filter."""
    figure = Figure(figsize=(WIDTH, 5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, sharey=True)
    along, (low, high) = (
        (frames["coordinate"], frames["phase"]),
        np.nanquantile(frames["flux"], [0.005, 0.995]),
    )
    figure.colorbar(_image(top, *along, frames["flux"], cmap="gray", vmin=low, vmax=high), label="flux")
    filtered = _image(bottom, *along, frames["residual"], cmap="gray", vmin=-3, vmax=3)
    figure.colorbar(filtered, label="filtered, over the noise")
    for axes in (top, bottom):
        axes.set(ylabel="phase", facecolor="#f4c7a1")
    bottom.set_xlabel(frames.attrs["label"])
    bottom.ticklabel_format(useOffset=False)
    return figure


def trail_figure(trail: Dataset) -> Figure:
    """Each night's correlations as observed, and in the planet's frame."""
    nights = [each for _, each in trail.groupby("night")]
    figure = Figure(figsize=(WIDTH, 0.6 + 3 * len(nights)), layout="constrained")
    for (left, right), night in zip(figure.subplots(len(nights), 2, squeeze=False), nights, strict=True):
        values, phase, planet = (night[key].values for key in ("correlation", "phase", "planet"))
        velocity, style = night["velocity"].values, {"cmap": "RdBu_r", "vmin": -4, "vmax": 4}
        edges = np.interp(np.arange(len(phase) + 1) - 0.5, np.arange(len(phase)), phase)
        sides = np.r_[velocity, 2 * velocity[-1] - velocity[-2]] - (velocity[1] - velocity[0]) / 2
        for row, (own, at) in enumerate(zip(values, planet, strict=True)):
            left.pcolormesh(sides + at, edges[row : row + 2], own[None], rasterized=True, **style)
        mesh = right.pcolormesh(sides, edges, values, rasterized=True, **style)
        for side in (-velocity[-1] / 4, velocity[-1] / 4):
            left.plot(planet + side, phase, "--", color="0.2", lw=0.7)
            right.axvline(side, ls="--", color="0.2", lw=0.7)
        left.set(xlabel="velocity as observed (km/s)", ylabel="phase")
        right.set(xlabel="km/s from the fitted planet")
        figure.colorbar(mesh, ax=right, label="correlation, over its scatter")
    return figure


def velocities_figure(maps: Dataset, summary: Mapping[str, Any]) -> Figure:
    """The map of kp and vsys, for the whole model and for each absorber."""
    names = maps["template"].values.tolist()
    across, down = min(len(names), _ABREAST), math.ceil(len(names) / _ABREAST)
    figure = Figure(figsize=(WIDTH, 3.7 * down), layout="constrained")
    for index, name in enumerate(names):
        axes, row = figure.add_subplot(down, across, index + 1), summary["templates"][name]
        values = maps["signal_to_noise"][index]
        mesh = _image(axes, maps["vsys"], maps["kp"], values, cmap="viridis", vmin=-3)
        mesh.set_clim(vmax=max(5.0, float(values.max())))
        kp, vsys = (
            maps[key][maps["is_searched"].any(x)].values for key, x in [("kp", "vsys"), ("vsys", "kp")]
        )
        axes.plot(vsys[[0, -1, -1, 0, 0]], kp[[0, 0, -1, -1, 0]], ":", color="w", lw=1)
        axes.plot(
            maps.attrs["fitted_vsys"], maps.attrs["fitted_kp"], "o", ms=14, mfc="none", mec=MODEL, mew=1.5
        )
        for rival in row["rivals"] if name == WHOLE else ():
            axes.plot(rival["vsys"], rival["kp"], "s", ms=9, mfc="none", mec="w")
        verdict = "detected" if row["is_detected"] else "not detected"
        axes.set(xlabel="vsys (km/s)", ylabel="kp (km/s)", title=f"{name}: {verdict}")
        figure.colorbar(mesh, label="S/N")
    return figure


def components_figure(summary: Mapping[str, Any]) -> Figure:
    """The signal, the lines' strength and the noise, against the number of components removed."""
    figure, rows = Figure(figsize=(WIDTH, 3.2), layout="constrained"), summary["components"]
    left, right, last = figure.subplots(1, 3, sharex=True)
    counts = [each["components"] for each in rows]
    left.plot(counts, [each["at_fit"] for each in rows], "o-", color=MODEL, label="at the fit")
    highest = [each["peak"]["signal_to_noise"] for each in rows]
    left.plot(counts, highest, "s:", color=ACCENT, mfc="none", ms=9, label="highest peak")
    left.axhline(0, color="0.8", lw=0.8)
    left.legend(frameon=False)
    strength, error = ([each[key] for each in rows] for key in ("strength", "strength_error"))
    right.errorbar(counts, strength, error, fmt="o", color=MODEL)
    last.plot(counts, [each["excess_noise"] for each in rows], "o-", color=MODEL)
    for axes in (right, last):
        axes.axhline(1, color="0.5", lw=0.8)
    labels = "S/N", "the lines' strength, over the fit's", "noise, over the likelihood's"
    for axes, label in zip((left, right, last), labels, strict=True):
        axes.axvline(
            next(each["components"] for each in rows if each["is_fitted"]), color="0.9", lw=14, zorder=0
        )
        axes.set(xlabel="components removed", ylabel=label, xticks=counts)
    return figure
