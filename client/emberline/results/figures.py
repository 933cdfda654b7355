"""The report's figures. They use no pyplot, so they leave the user's Matplotlib state alone."""

import io
import itertools
import json
import math
from collections.abc import Iterable
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.ndimage import median_filter
from xarray import DataArray, Dataset

from emberline.results.diagnostics import by_order, resolves_velocities
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

WIDTH = 11.0  # inches
MODEL, ACCENT = "#d55e00", "#0072b2"
_DATA = ("0.25", "#009e73", "#56b4e9", "#cc79a7", "#7b3294")
_WIDE = 2.5  # the longest wavelength over the shortest
_FEW, _MANY = 100, 1000  # pixels
_MOST_SPECIES_PANELS, _ABREAST = 8, 4
_NOISY = 5.0  # times the median error; such pixels do not set the axes
_LEGEND: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4, "frameon": False}
_ABOVE: dict[str, Any] = _LEGEND | {
    "ncols": 3,
    "fontsize": "small",
    "handlelength": 1.2,
    "columnspacing": 0.8,
}
_LEAST_VMR = 1e-12  # a gas that never reaches it does not set the axes


class Figure(matplotlib.figure.Figure):
    """A notebook shows it, even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def _along(order: Dataset, *arrays: Any) -> list[Floats]:
    """The coordinate and the arrays, with NaN across gaps so that no line spans one."""
    steps = np.diff(order["coordinate"])
    gaps = np.flatnonzero(steps > 5 * (median_filter(steps, 11, mode="mirror") if len(steps) else 0)) + 1
    return [
        np.insert(np.asarray(each, float), gaps, np.nan, axis=-1) for each in (order["coordinate"], *arrays)
    ]


def _scale_axis(axes: Axes, values: Any) -> None:
    """A wide range is logarithmic, with plain numbers."""
    if (ratio := float(np.max(values) / np.min(values))) < _WIDE:
        axes.ticklabel_format(axis="x", useOffset=False)
        return
    axes.set_xscale("log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 4, 5, 7) if ratio < 15 else (1, 2, 3, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())


def _panels(spectra: Dataset) -> list[dict[str, Dataset]]:
    """One for each order. But those on one known scale share a panel, if they span a wide range."""
    labels, known = (
        json.loads(spectra.attrs["labels"]),
        json.loads(spectra.attrs.get("on_a_known_scale", "[]")),
    )
    groups: dict[Any, dict[str, Dataset]] = {}
    for name, order in by_order(spectra).items():
        is_shared = name in known and (order.sizes["pixel"] < _MANY or _span([order]) > _WIDE)
        groups.setdefault(tuple(labels[name]) if is_shared else name, {})[name] = order
    panels = []
    for group in groups.values():
        is_together = _span(group.values()) > _WIDE or any(map(_is_photometry, group.values()))
        panels += [group] if is_together else [{name: order} for name, order in group.items()]
    return panels


def _span(orders: Iterable[Dataset]) -> float:
    coordinate = np.concatenate([each["coordinate"].values for each in orders])
    return float(coordinate.max() / coordinate.min())


def _is_photometry(order: Dataset) -> bool:
    return "is_filter" in order.coords and bool(order["is_filter"].any())


def _label_axis(axes: Axes, orders: dict[str, Dataset]) -> str:
    """Returns the label of the data."""
    name, order = next(iter(orders.items()))
    axis, quantity = json.loads(order.attrs["labels"])[name]
    axes.set_xlabel(axis + f", {'order ' * name[:1].isdigit()}{name}" * bool(name and len(orders) == 1))
    _scale_axis(axes, np.concatenate([each["coordinate"].values for each in orders.values()]))
    axes.margins(x=0.005)
    return quantity.replace(" (", "\n(", 1)


def fit_figure(spectra: Dataset, *, simulated: bool) -> Figure:
    """Data, model, credible bands and residuals."""
    panels = _panels(spectra)
    figure = Figure(figsize=(WIDTH, 1.5 + 3 * len(panels)), layout="constrained")
    for index, (panel, orders) in enumerate(
        zip(figure.subfigures(len(panels), squeeze=False)[:, 0], panels, strict=True)
    ):
        top, bottom = panel.subplots(2, sharex=True, height_ratios=[3, 1])
        for number, (name, order) in enumerate(orders.items()):
            label = "simulated " * simulated + (name if len(orders) > 1 else "data")
            _draw_order(top, bottom, order, label, _DATA[number % len(_DATA)])
        flux, model, white = (
            np.concatenate([each[key].values for each in orders.values()], axis=-1)
            for key in ("flux", "band", "noise")
        )
        if len(flux) > _FEW and (noisy := white > _NOISY * np.median(white)).any():  # as at an order's edges
            noisy &= white > np.abs(flux) / _NOISY  # and not just brighter
            for axes, values in ((top, np.r_[flux[~noisy], model[1]]), (bottom, (flux - model[1])[~noisy])):
                low, high = np.nanmin(values), np.nanmax(values)
                axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
        top.set_ylabel(_label_axis(bottom, orders))
        bottom.set_ylabel("residual")
        if not index or len(orders) > 1:
            handles = dict(zip(*top.get_legend_handles_labels()[::-1], strict=True))
            top.legend(handles.values(), handles, **_LEGEND | {"ncols": 6})
    return figure


def _draw_order(top: Axes, bottom: Axes, order: Dataset, label: str, colour: str) -> None:
    """Pixels are dots. Bins and photometry have widths and errors, and the latter's model is points."""
    x, flux, model, band, white = _along(
        order, *(order[key] for key in ("flux", "band", "band_with_gp", "noise"))
    )
    points: dict[str, Any] = {"fmt": ".", "ms": 2.5 if len(x) > _FEW else 7, "color": colour, "lw": 0.6}
    if "edges" in order.coords and len(x) < _MANY and np.diff(order["edges"]).any():
        ends = _along(order, order["edges"].values.T)[1]
        points |= {"xerr": np.abs(ends - x), "yerr": _along(order, order["error"])[1]}
    if _is_photometry(order):
        points |= {"fmt": "s", "ms": 5, "lw": 1, "zorder": 3}
        spread = np.abs(model[::2] - model[1])
        top.errorbar(
            x, model[1], spread, fmt="D", mfc="white", ms=5, color=MODEL, zorder=4, label="model in filters"
        )
        bottom.axhline(0, color="0.8", lw=0.8, zorder=0)
    else:
        top.fill_between(x, model[0], model[2], color=MODEL, alpha=0.4, lw=0, label="90 % credible band")
        top.plot(x, model[1], color=MODEL, lw=0.9, zorder=2.5, label="median model")
        bottom.fill_between(x, -white, white, color="0.87", lw=0)
    top.errorbar(x, flux, label=label, **points)
    bottom.errorbar(x, flux - model[1], **points)
    if np.isfinite(band).any():
        top.fill_between(x, band[0], band[2], color=ACCENT, alpha=0.45, lw=0, label="with correlated noise")
        bottom.fill_between(x, band[0] - model[1], band[2] - model[1], color=ACCENT, alpha=0.45, lw=0)


def _condensation_curves(axes: Axes, curves: DataArray) -> None:
    """Those that pass through the axes as they are."""
    low, high = axes.set_xlim(axes.get_xlim())
    for index, curve in enumerate(curves):
        if curve.min() < high and curve.max() > low:
            axes.plot(
                curve, curve["level"], "--", color=f"C{index}", lw=0.8, label=curve["condensate"].item()
            )
    if axes.get_legend_handles_labels()[0]:
        title = f"condensation at [M/H] = {curves.attrs['metallicity']:.1f}"
        axes.legend(title=title, title_fontsize="small", **_ABOVE)


def _abundances(axes: Axes, bands: DataArray) -> None:
    for index, name in enumerate(bands["gas"].values):
        (low, median, high), color = bands.values[:, index], f"C{index}"
        axes.fill_betweenx(bands["level"], low, high, color=color, alpha=0.3, lw=0)
        axes.plot(median, bands["level"], ("-", "--", ":")[index // 10 % 3], color=color, label=name)
    peaks = bands.values[1].max(axis=1).clip(_LEAST_VMR)
    least = max(bands.values.min(), peaks.min() / 1e3)
    axes.set_xlim(min(least, peaks.min()) / 3, min(3 * max(bands.values.max(), peaks.max()), 1))
    axes.set(xscale="log", xlabel="volume mixing ratio, 90 % band")
    axes.xaxis.set_minor_formatter("")
    axes.legend(**_ABOVE)


def profile_figure(profile: Dataset) -> Figure:
    """The credible bands of the temperature and the absorbers, beside where the light comes from."""
    figure = Figure(figsize=(WIDTH, 4.5), layout="constrained")
    widths = [3, *[3] * bool(profile.sizes.get("gas")), 1, 4]
    left, *gases, middle, right = figure.subplots(1, len(widths), sharey=True, width_ratios=widths)
    pressure, (low, median, high) = profile["pressure"].values, profile["temperature"].values
    left.fill_betweenx(pressure, low, high, color=MODEL, alpha=0.3, lw=0)
    left.plot(median, pressure, color=MODEL)
    left.set(xlabel="temperature (K), 90 % band", ylabel="pressure (bar)", yscale="log")
    left.set_ylim(pressure[-1], pressure[0])
    if "condensate" in profile.sizes:
        _condensation_curves(left, profile["condensation_temperature"])
    for axes in gases:
        _abundances(axes, profile["vmr"])
    middle.fill_betweenx(pressure, profile["mean_contribution"], color=ACCENT, alpha=0.6, lw=0)
    middle.set(xlabel="mean\ncontribution", xlim=(0, None), xticks=[])
    most = float(profile["contribution"].quantile(0.999))
    for _, each in profile["contribution"].groupby("window"):
        mesh = right.pcolormesh(
            1e4 / each["wavenumber"], pressure, each, cmap="Blues", vmin=0, vmax=most, rasterized=True
        )
    right.set_xlabel("rest wavelength (um)")
    for axes in (left, right):
        axes.locator_params("x", nbins=4)
    _scale_axis(right, 1e4 / profile["wavenumber"])
    figure.colorbar(mesh, label="share of the signal")
    return figure


def species_figure(spectra: Dataset, species: Dataset) -> Figure:
    """What each absorber does to the spectrum, and its cross-correlation if the pixels are fine enough."""
    panels, names = _panels(spectra)[:_MOST_SPECIES_PANELS], species["absorber"].values.tolist()
    if not names:
        raise EmberlineError("This fit has no absorbers to plot. Choose another figure.")
    rows, has_lines = math.ceil(len(names) / _ABREAST), resolves_velocities(spectra)
    heights = [2.2 * len(panels) + 0.25 * rows + 0.8 * (not has_lines), *[2.6 * rows] * has_lines]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    upper, *lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for axes, orders in zip(upper.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True):
        for (number, order), (index, name) in itertools.product(enumerate(orders.values()), enumerate(names)):
            axes.plot(
                *_along(order, order["model"].values - order["without"].values[index]),
                "D" if _is_photometry(order) else "-",
                color=f"C{index}",
                lw=0.8,
                ms=4,
                label=None if number else f"{name}, {species['share'].values[index]:.0%} of the signal",
            )
        axes.set_ylabel(f"change in {_label_axis(axes, orders)}")
        if orders is panels[0]:
            axes.legend(**_LEGEND)
    for index, name in enumerate(names * has_lines):
        axes, own = (
            lower[0].add_subplot(rows, min(len(names), _ABREAST), index + 1),
            species.isel(absorber=index),
        )
        axes.plot(own["velocity"], own["correlation"], color=f"C{index}", lw=1, label=f"model without {name}")
        axes.plot(own["velocity"], own["residual_correlation"], color="0.5", lw=0.8, label="whole model")
        axes.set(xlabel="km/s from the fitted rv", ylabel=f"residuals × {name}, S/N", xticks=[-200, 0, 200])  # noqa: RUF001
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
