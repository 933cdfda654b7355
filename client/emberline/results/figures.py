"""The report's figures. They use no pyplot, so they leave the user's Matplotlib state alone."""

import logging
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from emberline.results.diagnostics import VELOCITIES, Diagnostics, SegmentFit
from emberline_core.grid import Floats

_WIDTH = 11.0  # inches
_MODEL, _GP, _DATA = "#d55e00", "#0072b2", "0.25"
_MOST_SPECIES_PANELS = 8
_NOISY = 5.0  # times the median error; such pixels do not set the axes


def _along(fit: SegmentFit, *arrays: Floats) -> list[Floats]:
    """The coordinate and the arrays in ascending order, with NaN across gaps so that no line spans one."""
    coordinate = fit.segment.order.coordinate
    order = np.argsort(coordinate)
    steps = np.diff(coordinate[order])
    gaps = np.flatnonzero(steps > 5 * np.median(steps if len(steps) else 0)) + 1
    return [
        np.insert(np.asarray(each, float)[..., order], gaps, np.nan, axis=-1)
        for each in (coordinate, *arrays)
    ]


def _label_axis(axes: Axes, fit: SegmentFit) -> None:
    order = fit.segment.order
    name = "wavenumber" if order.unit == "cm-1" else f"{order.medium} wavelength"
    axes.set_xlabel(f"{name} ({order.unit})" + (f", order {fit.segment.name}" if fit.segment.name else ""))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.margins(x=0.005)


def fit_figure(diagnostics: Diagnostics, *, simulated: bool) -> Figure:
    """Data, model, credible bands and residuals of each segment."""
    count = len(diagnostics.fits)
    figure = Figure(figsize=(_WIDTH, (4.5 if count == 1 else 3.2) * count), layout="constrained")
    for panel, fit in zip(figure.subfigures(count, squeeze=False)[:, 0], diagnostics.fits, strict=True):
        top, bottom = panel.subplots(2, sharex=True, height_ratios=[3, 1])
        x, flux, model, white = _along(fit, fit.segment.order.flux, fit.model, fit.best.white)
        size = 2.5 if len(x) > 100 else 7
        top.plot(x, flux, ".", ms=size, color=_DATA, label="simulated data" if simulated else "data")
        top.fill_between(x, model[0], model[2], color=_MODEL, alpha=0.4, lw=0, label="90 % credible band")
        top.plot(x, model[1], color=_MODEL, lw=0.9, label="median model")
        bottom.fill_between(x, -white, white, color="0.87", lw=0)
        bottom.plot(x, flux - model[1], ".", ms=0.8 * size, color=_DATA)
        if fit.with_gp is not None:
            band = _along(fit, fit.with_gp)[1]
            top.fill_between(x, band[0], band[2], color=_GP, alpha=0.45, lw=0, label="model + GP, 90 %")
            bottom.fill_between(x, band[0] - model[1], band[2] - model[1], color=_GP, alpha=0.45, lw=0)
        if (noisy := white > _NOISY * np.nanmedian(white)).any():  # as at an order's edges
            for axes, values in (
                (top, np.r_[flux[~noisy], model[1][~noisy]]),
                (bottom, (flux - model[1])[~noisy]),
            ):
                low, high = np.nanmin(values), np.nanmax(values)
                axes.set_ylim(low - (high - low) / 10, high + (high - low) / 10)
        top.set_ylabel(fit.segment.quantity)
        bottom.set_ylabel("residual")
        _label_axis(bottom, fit)
        if fit is diagnostics.fits[0]:
            top.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    return figure


def corner_figure(samples: Mapping[str, Floats], truth: Mapping[str, float]) -> Figure:
    import corner

    size = 1.15 * len(samples) + 1.5
    figure = Figure(figsize=(size, size))
    logging.disable(logging.WARNING)  # corner logs, on the root logger, whenever a contour is rough
    try:
        corner.corner(
            np.column_stack([values.ravel() for values in samples.values()]),
            fig=figure,
            labels=list(samples),
            truths=[truth.get(name) for name in samples] if truth else None,
            truth_color=_GP,
            color=_MODEL,
            levels=(0.5, 0.9),
            smooth=1.0,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=True,
            max_n_ticks=3,
            labelpad=0.3,
        )
        figure.subplots_adjust(left=1.2 / size, bottom=1.2 / size)
    finally:
        logging.disable(logging.NOTSET)
    return figure


def profile_figure(diagnostics: Diagnostics) -> Figure:
    """The temperature's credible band, beside where the light comes from."""
    figure = Figure(figsize=(_WIDTH, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3, sharey=True, width_ratios=[2, 1, 4])
    pressure, (low, median, high) = diagnostics.levels, diagnostics.temperature
    left.fill_betweenx(pressure, low, high, color=_MODEL, alpha=0.3, lw=0)
    left.plot(median, pressure, color=_MODEL)
    left.set(xlabel="temperature (K), 90 % band", ylabel="pressure (bar)", yscale="log")
    left.set_ylim(pressure[-1], pressure[0])
    middle.fill_betweenx(pressure, diagnostics.contribution, color=_GP, alpha=0.6, lw=0)
    middle.set(xlabel="mean contribution", xlim=(0, None))
    most = max(float(np.quantile(each.contribution, 0.999)) for each in diagnostics.emission)
    for each in diagnostics.emission:
        stride = max(1, len(each.wavenumber) * len(diagnostics.emission) // 2500)
        shown = 1e4 / each.wavenumber[::stride], pressure, each.contribution[:, ::stride]
        mesh = right.pcolormesh(*shown, cmap="Blues", vmin=0, vmax=most, rasterized=True)
    right.set_xlabel("rest wavelength (um)")
    figure.colorbar(mesh, label="share of the signal")
    return figure


def species_figure(diagnostics: Diagnostics) -> Figure:
    """What each absorber does to the spectrum, and its cross-correlation."""
    fits, species = diagnostics.fits[:_MOST_SPECIES_PANELS], diagnostics.species
    figure = Figure(figsize=(_WIDTH, 2.2 * len(fits) + 2.6), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[2.2 * len(fits), 2.6], squeeze=False)[:, 0]
    for axes, fit in zip(upper.subplots(len(fits), squeeze=False)[:, 0], fits, strict=True):
        for each in species:
            change = _along(fit, fit.best.model - fit.without[each.name])
            axes.plot(*change, lw=0.8, label=f"{each.name}, {each.share:.0%} of the signal")
        axes.set_ylabel(f"change in {fit.segment.quantity}")
        _label_axis(axes, fit)
        if fit is fits[0]:
            axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    panels = lower.subplots(1, len(species), squeeze=False)[0]
    for index, (axes, each) in enumerate(zip(panels, species, strict=True)):
        axes.plot(VELOCITIES, each.correlation, color=f"C{index}", lw=1, label=f"model without {each.name}")
        axes.plot(VELOCITIES, each.residual_correlation, color="0.5", lw=0.8, label="whole model")
        axes.set(xlabel="km/s from the fitted rv", ylabel=f"residuals × {each.name}, S/N")  # noqa: RUF001
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return figure
