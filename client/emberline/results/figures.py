"""The report's figures. They use no pyplot, so they leave the user's Matplotlib state alone."""

import io
import json
import math
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from xarray import Dataset

from emberline.results.diagnostics import by_order
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

WIDTH = 11.0  # inches
MODEL, ACCENT, _DATA = "#d55e00", "#0072b2", "0.25"
_MOST_SPECIES_PANELS, _ABREAST = 8, 4
_NOISY = 5.0  # times the median error; such pixels do not set the axes
_LEGEND: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 4, "frameon": False}


class Figure(matplotlib.figure.Figure):
    """A notebook shows it, even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=100)
        return picture.getvalue()


def _along(order: Dataset, *arrays: Any) -> list[Floats]:
    """The coordinate and the arrays, with NaN across gaps so that no line spans one."""
    steps = np.diff(order["coordinate"])
    gaps = np.flatnonzero(steps > 5 * np.median(steps if len(steps) else 0)) + 1
    return [
        np.insert(np.asarray(each, float), gaps, np.nan, axis=-1) for each in (order["coordinate"], *arrays)
    ]


def _label_axis(axes: Axes, name: str, order: Dataset) -> str:
    """Returns the label of the data."""
    axis, quantity = json.loads(order.attrs["labels"])[name]
    axes.set_xlabel(axis + f", order {name}" * bool(name))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.margins(x=0.005)
    return quantity.replace(" (", "\n(", 1)


def fit_figure(spectra: Dataset, *, simulated: bool) -> Figure:
    """Data, model, credible bands and residuals of each order."""
    orders = by_order(spectra)
    figure = Figure(figsize=(WIDTH, 1.5 + 3 * len(orders)), layout="constrained")
    for index, (panel, (name, order)) in enumerate(
        zip(figure.subfigures(len(orders), squeeze=False)[:, 0], orders.items(), strict=True)
    ):
        top, bottom = panel.subplots(2, sharex=True, height_ratios=[3, 1])
        x, flux, model, band, white = _along(
            order, *(order[key] for key in ("flux", "band", "band_with_gp", "noise"))
        )
        size = 2.5 if len(x) > 100 else 7
        top.plot(x, flux, ".", ms=size, color=_DATA, label="simulated data" if simulated else "data")
        top.fill_between(x, model[0], model[2], color=MODEL, alpha=0.4, lw=0, label="90 % credible band")
        top.plot(x, model[1], color=MODEL, lw=0.9, label="median model")
        bottom.fill_between(x, -white, white, color="0.87", lw=0)
        bottom.plot(x, flux - model[1], ".", ms=0.8 * size, color=_DATA)
        if np.isfinite(band).any():
            top.fill_between(
                x, band[0], band[2], color=ACCENT, alpha=0.45, lw=0, label="with correlated noise"
            )
            bottom.fill_between(x, band[0] - model[1], band[2] - model[1], color=ACCENT, alpha=0.45, lw=0)
        if (noisy := white > _NOISY * np.nanmedian(white)).any():  # as at an order's edges
            for axes, values in (
                (top, np.r_[flux[~noisy], model[1][~noisy]]),
                (bottom, (flux - model[1])[~noisy]),
            ):
                low, high = np.nanmin(values), np.nanmax(values)
                axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
        top.set_ylabel(_label_axis(bottom, name, order))
        bottom.set_ylabel("residual")
        if not index:
            top.legend(**_LEGEND)
    return figure


def profile_figure(profile: Dataset) -> Figure:
    """The temperature's credible band, beside where the light comes from."""
    figure = Figure(figsize=(WIDTH, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharey=True, width_ratios=[2, 1, 4])
    pressure, (low, median, high) = profile["pressure"].values, profile["temperature"].values
    left.fill_betweenx(pressure, low, high, color=MODEL, alpha=0.3, lw=0)
    left.plot(median, pressure, color=MODEL)
    left.set(xlabel="temperature (K), 90 % band", ylabel="pressure (bar)", yscale="log")
    left.set_ylim(pressure[-1], pressure[0])
    middle.fill_betweenx(pressure, profile["mean_contribution"], color=ACCENT, alpha=0.6, lw=0)
    middle.set(xlabel="mean contribution", xlim=(0, None), xticks=[])
    most = float(profile["contribution"].quantile(0.999))
    for _, each in profile["contribution"].groupby("window"):
        mesh = right.pcolormesh(
            1e4 / each["wavenumber"], pressure, each, cmap="Blues", vmin=0, vmax=most, rasterized=True
        )
    right.set_xlabel("rest wavelength (um)")
    right.ticklabel_format(axis="x", useOffset=False)
    for axes in (left, right):
        axes.locator_params("x", nbins=4)
    figure.colorbar(mesh, label="share of the signal")
    return figure


def species_figure(spectra: Dataset, species: Dataset) -> Figure:
    """What each absorber does to the spectrum, and its cross-correlation."""
    orders, names = (
        list(by_order(spectra).items())[:_MOST_SPECIES_PANELS],
        species["absorber"].values.tolist(),
    )
    if not names:
        raise EmberlineError("This fit has no absorbers to plot. Choose another figure.")
    rows = math.ceil(len(names) / _ABREAST)
    heights = [2.2 * len(orders) + 0.25 * rows, 2.6 * rows]
    figure = Figure(figsize=(WIDTH, sum(heights)), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    for axes, (label, order) in zip(upper.subplots(len(orders), squeeze=False)[:, 0], orders, strict=True):
        for name, share, without in zip(names, species["share"].values, order["without"].values, strict=True):
            axes.plot(
                *_along(order, order["model"].values - without),
                lw=0.8,
                label=f"{name}, {share:.0%} of the signal",
            )
        axes.set_ylabel(f"change in {_label_axis(axes, label, order)}")
        if label == orders[0][0]:
            axes.legend(**_LEGEND)
    for index, name in enumerate(names):
        axes, own = (
            lower.add_subplot(rows, min(len(names), _ABREAST), index + 1),
            species.isel(absorber=index),
        )
        axes.plot(own["velocity"], own["correlation"], color=f"C{index}", lw=1, label=f"model without {name}")
        axes.plot(own["velocity"], own["residual_correlation"], color="0.5", lw=0.8, label="whole model")
        axes.set(xlabel="km/s from the fitted rv", ylabel=f"residuals × {name}, S/N", xticks=[-200, 0, 200])  # noqa: RUF001
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
