"""The effective temperature and the luminosity, where the data hold most of the light."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from emberline.atmosphere.side_by_side import SideBySide
from emberline.fit.retrieval import Retrieval
from emberline.inference.posterior import Posterior
from emberline.results.diagnostics import QUANTILES
from emberline_core.constants import C2, JUPITER_RADIUS, PLANCK, SPEED_OF_LIGHT, SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

LEAST_OBSERVED, MOST_FILLED = 0.5, 0.15  # shares of the light

_SUN = 3.828e33  # erg/s, IAU 2015
_C1 = 2 * math.pi * PLANCK * SPEED_OF_LIGHT**2  # erg cm2/s
_STEFAN = _C1 * math.pi**4 / 15 / C2**4
_EVERYTHING = np.geomspace(5.0, 1e5, 4000)  # cm-1
_MODELLED = (1e4 / 28, 1e4 / 0.5)  # cm-1
_STEP = 5e-4  # in ln(wavenumber): tables with finer points are sampled at about this
_NEARBY = 0.05  # in ln(wavenumber): the part of a window that gives the brightness temperature at its end
_DRAWS = 100


def bolometric(retrieval: Retrieval, posterior: Posterior) -> dict[str, Any] | None:
    """`effective_temperature` and, with a radius, `log10_luminosity`, with the light's shares."""
    scales = {each.flux.scale for each in retrieval.config.each_observation().values()}
    pixels, column = np.concatenate([view.extent for view in retrieval.views]), retrieval.column
    if column.is_transit or not scales <= {"absolute", "normalised"} or pixels.max() < 1.5 * pixels.min():
        return None
    draws = posterior.draws(_DRAWS)
    wavenumber, flux, runs = _spectra(retrieval, draws)
    modelled = np.sum([np.trapezoid(flux[:, run], wavenumber[run]) for run in runs], axis=0)
    total = modelled + [filled(wavenumber, each, runs) for each in flux]
    is_seen = _is_observed(retrieval, wavenumber)
    observed = np.sum([np.trapezoid((flux * is_seen)[:, run], wavenumber[run]) for run in runs], axis=0)
    shares = {
        "observed": float(np.nanmedian(observed / total)),
        "filled": float(np.nanmedian(1 - modelled / total)),
    }
    if not (shares["observed"] >= LEAST_OBSERVED and shares["filled"] <= MOST_FILLED):
        return None
    found = {"effective_temperature": (total / _STEFAN) ** 0.25}
    if "absolute" in scales:
        radius = JUPITER_RADIUS * np.array([column.gravity.radius(each) for each in draws], float)
        found["log10_luminosity"] = np.log10(4 * math.pi * radius**2 * total / _SUN)
    points = {name: np.nanquantile(each, QUANTILES).tolist() for name, each in found.items()}
    return {name: dict(zip(("q05", "median", "q95"), x, strict=True)) for name, x in points.items()} | shares


def _spectra(retrieval: Retrieval, draws: list[Any]) -> tuple[Floats, Floats, list[slice]]:
    """Ascending wavenumbers, the (draw, point) flux at the top, and the runs of points that have no gap.

    Ready-made tables serve the whole spectrum at little cost. Line lists are not read beyond the data.
    """
    column, need, parts = retrieval.column, retrieval.need, []
    covered = [each.coverage for each in column.species.values() if each.coverage]
    if covered and len(covered) == len(column.species):
        ends = np.array(
            [_MODELLED, *(np.multiply(x.wavenumber[:: len(x.wavenumber) - 1], [1.02, 0.98]) for x in covered)]
        )
        lattice = retrieval.views[0].lattice
        stride = 2 ** max(math.floor(math.log2(_STEP / lattice.step)), 0)
        windows = lattice.windows(np.array([[ends[:, 0].max(), ends[:, 1].min()]]), (0, 0), stride)
        kelvin = np.array(list(map(jax.jit(column.layer_temperature), draws)))
        near = np.clip(
            np.c_[np.nanmin(kelvin, 0) / 1.01, np.nanmax(kelvin, 0) * 1.01].T, *need.temperatures.T
        ).T
        with suppress(EmberlineError):  # a continuum or a cloud may not reach so far
            opacities = replace(need, temperatures=near, tolerance=0.1).fetch(
                retrieval.service, SideBySide.of(windows)
            )
            parts = [(opacities, need.layers)]
    found = []
    for opacities, layers in parts or [(strip.opacities, strip.layers) for strip in retrieval.first]:
        emitted = jax.jit(
            lambda held, values, at=layers: column.spectrum(values, column.atmosphere(values, held, at))
        )
        flux, grid = np.array([emitted(opacities, each) for each in draws], float), opacities.grid
        for window, tile in zip(grid.windows, grid.first_tiles, strict=False):
            found.append((window.wavenumber, flux[:, tile * grid.tile :][:, : window.points]))
    wavenumbers, fluxes, runs, count, reached = [], [], [], 0, 0.0
    for wavenumber, flux in sorted(found, key=lambda each: each[0][0]):  # windows of two views may overlap
        if (is_new := wavenumber > reached).sum() > 1:
            wavenumbers.append(wavenumber[is_new])
            fluxes.append(flux[:, is_new])
            runs.append(slice(count, count := count + is_new.sum()))
            reached = wavenumber[-1]
    return np.concatenate(wavenumbers), np.hstack(fluxes), runs


def filled(wavenumber: Floats, flux: Floats, runs: list[slice]) -> float:
    """The light outside the runs, at a brightness temperature that joins their ends and is level beyond."""
    ends, kelvin = [], []
    for run in runs:
        for end in wavenumber[run][[0, -1]]:
            is_near = np.abs(np.log(wavenumber[run] / end)) < _NEARBY
            centre, mean = wavenumber[run][is_near].mean(), max(flux[run][is_near].mean(), 1e-200)
            kelvin.append(C2 * centre / np.log1p(_C1 * centre**3 / mean))
            ends.append(end)
    points = np.unique(np.r_[_EVERYTHING, ends])
    middles = (points[1:] + points[:-1]) / 2
    is_outside = np.searchsorted(ends, middles) % 2 == 0
    temperature = np.interp(np.log(middles), np.log(ends), kelvin)
    planck = _C1 * middles**3 / np.expm1(np.minimum(C2 * middles / temperature, 700))
    return float(np.sum(planck * np.diff(points) * is_outside))


def _is_observed(retrieval: Retrieval, wavenumber: Floats) -> NDArray[np.bool_]:
    """Whether each point lies in a pixel's resolution element, its bin, or its filter above half height."""
    steps = np.zeros(len(wavenumber) + 1)
    for segment in retrieval.segments:
        bands = segment.passbands
        ends = 1e4 / np.array([each.edges_um[::-1] for each in bands.curves]) if bands.curves else bands.ends
        half = 1.2 * bands.width / np.mean(bands.sharpness.reach) / SPEED_OF_LIGHT_KM_S
        low, high = np.searchsorted(wavenumber, ends * np.exp(np.outer(half, [-1, 1]))).T
        np.add.at(steps, low, 1)
        np.add.at(steps, high, -1)
    return np.cumsum(steps)[:-1] > 0
