"""A fit's checks on itself. Each finding is a sentence with its remedy."""

import copy
from collections.abc import Container, Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy.stats import chi2, spearmanr
from xarray import Dataset

from emberline.fit.exact import Exact
from emberline.fit.opacities import Need
from emberline.fit.retrieval import Retrieval
from emberline.inference.posterior import Posterior
from emberline.parameters.matching import Values
from emberline.results.diagnostics import Emission, by_order

MAX_SPREAD = 0.5  # of the log-likelihood's error across draws; a constant error changes no posterior

_POINTS = 5000  # of the exact model's grid, that the self-check recomputes
_EDGE = 0.1  # "at a bound" is within this share of the posterior's 5-95 % width
_PILED = 0.08  # of the draws
_SEEN_THROUGH = 1e-3  # mean transmission of the whole column
_THICK_TOP = 0.01  # mean absorption in the first layer
_UNEXPLAINED = 0.7  # of the data's variance
_MISFIT = 4.0  # chi-square a pixel, by the data's own errors
_OUTLIER, _MOST_OUTLIERS = 5.0, 0.05  # in units of the noise; of the pixels
_SCATTER, _CHANCE = 1.3, 1e-4  # residuals over the noise; how often noise alone may be blamed
_ALIKE, _FEWEST_PAIRS = 0.4, 100


class Accuracy(NamedTuple):
    """The log-likelihood of the slow model, less that of the fit's."""

    method: str
    draws: int
    mean: float
    spread: float
    share: float  # of the pixels, that was recomputed; the others are taken to err in the same way


def measure_accuracy(retrieval: Retrieval, posterior: Posterior, exact: Exact) -> Accuracy:
    """Recompute some draws in float64: twice the points and layers, more streams, and tight tables."""
    finer, section = copy.copy(retrieval), retrieval.config.atmosphere
    finer.column = column = retrieval.column.refined()
    tolerance = min(retrieval.need.tolerance, retrieval.usual_tolerance)
    need = Need(column, column.layers, column.table_reach(column.layers), tolerance)
    stride = 1 if all(view.is_on_tables for view in retrieval.views) else 0.5
    draws, score = posterior.draws(retrieval.config.check.draws), jax.jit(retrieval.likelihood.__call__)
    own = exact.observed(draws)
    exact.release()

    def measured(points: float) -> Accuracy:
        found = Exact(finer, need, stride=stride, share=min(points / exact.points, 1)).observed(draws)
        share = float(np.isfinite(np.hstack(found)).any(axis=0).mean())
        mixed = [np.where(np.isnan(a).all(axis=0), b, a) for a, b in zip(found, own, strict=True)]
        pairs = zip(exact.scaled(mixed, draws), exact.scaled(own, draws), draws, strict=True)
        change = np.array([score(a, draw) - score(b, draw) for a, b, draw in pairs]) / share
        return Accuracy(section.opacity, len(draws), float(change.mean()), float(change.std(ddof=1)), share)

    # A small share overstates errors that do not add up from pixel to pixel.
    first = measured(_POINTS)
    return measured(4 * _POINTS) if first.spread > MAX_SPREAD and first.share < 1 else first


def accuracy_findings(accuracy: Accuracy) -> list[str]:
    if accuracy.spread <= MAX_SPREAD:
        return []
    return [
        f"The model is too coarse for these data: a slower, finer one changes the log-likelihood by "
        f"{accuracy.spread:.2f} from draw to draw, and {MAX_SPREAD} is the limit. Use more grid points "
        "(grid.points, or a smaller grid.velocity_step), a smaller atmosphere.table_tolerance, "
        "or more atmosphere.levels_per_dex (or layers, if you set those). If light scatters, use more "
        "atmosphere.streams, and leave layers out."
    ]


def weight_findings(retrieval: Retrieval, best: Values) -> list[str]:
    """Whether the gas that was found weighs what the config says."""
    column = retrieval.column
    return [] if column.is_weight_doubted else column.composition.findings(column.reference_pressure, best)


def cloud_findings(retrieval: Retrieval, best: Values) -> list[str]:
    """Whether each condensate forms inside the pressure range, with sizes that the tables hold."""
    column = retrieval.column
    if not column.extinction.condensates:
        return []
    return column.extinction.findings(
        best, column.atmosphere(best, retrieval.first[0].opacities, column.layers)
    )


def bound_findings(
    retrieval: Retrieval, posterior: Posterior, open_ends: Container[tuple[str, str]] = ()
) -> list[str]:
    """Parameters whose draws crowd against an end of their prior that physics does not set.

    `open_ends` holds each (site, end) that is reported as a limit.
    """
    findings = []
    for site, parameter in retrieval.parameters.free.items():
        draws, prior = posterior.samples[site].ravel(), parameter.prior
        margin = _EDGE * np.subtract(*np.quantile(draws, [0.95, 0.05]))
        for end, bound, inward in zip(("lower", "upper"), prior.support, (1, -1), strict=True):
            if not np.isfinite(bound) or parameter.is_physical_end(bound) or (site, end) in open_ends:
                continue
            share = np.mean(np.abs(draws - bound) < margin)
            expected = np.ptp(prior.distribution().cdf(np.array([bound, bound + inward * margin])))
            if share > max(_PILED, 2 * expected):
                findings.append(
                    f"{site} piles against the {end} bound of its prior, {bound:g}, so the prior and not the "
                    "data sets it. Widen the prior, or report a limit."
                )
    column = retrieval.column
    if column.is_truncated and column.section.temperature_range:
        profiles = np.array(
            [column.temperature.profile(each)(column.layers.pressure) for each in posterior.draws(200)]
        )
        for bound, nearest in zip(
            column.section.temperature_range, (profiles.min(1), profiles.max(1)), strict=True
        ):
            if (
                np.mean(np.abs(nearest - bound) < _EDGE * np.subtract(*np.quantile(nearest, [0.95, 0.05])))
                > _PILED
            ):
                findings.append(
                    f"The profile piles against {bound:g} K, an end of atmosphere.temperature_range. "
                    "Widen that range, or narrow atmosphere.pressure_bar."
                )
    return findings


def match_findings(
    spectra: Dataset, robust: Container[str] = (), whitened: Mapping[str, float] | None = None
) -> list[str]:
    """Whether the data have features, well above their errors, that the model does not follow.

    In the orders named `robust`, a few outliers do not count. `whitened` has the chi-square of each order
    with a covariance.
    """
    left = total = misfit = 0.0
    for name, order in by_order(spectra).items():
        flux, weight = order["flux"].values, order["error"].values ** -2.0
        if name in robust:
            size = np.abs(order["standard_residual"].values)
            weight = weight * (size <= max(_OUTLIER, np.quantile(size, 1 - _MOST_OUTLIERS)))
        own = np.sum((flux - order["model"].values) ** 2 * weight)
        left, misfit = left + own, misfit + (whitened or {}).get(name, own)
        total += np.sum((flux - np.average(flux, weights=weight)) ** 2 * weight)
    if left < _UNEXPLAINED * total or misfit < _MISFIT * spectra.sizes["pixel"]:
        return []
    return [
        "The model follows little of the structure in the data, so these numbers may only reflect the "
        "priors. Check data.medium (air for vacuum is 82 km/s), the prior on rv, and the absorbers."
    ]


def scatter_notes(spectra: Dataset, robust: Container[str] = ()) -> list[str]:
    """Whether any order's residuals are far larger than its noise, as that was fitted."""
    sizes = {}
    for name, order in by_order(spectra).items():
        value, pixels = np.sum(order["standard_residual"].values ** 2), order.sizes["pixel"]
        if name not in robust and value > max(_SCATTER**2 * pixels, chi2.isf(_CHANCE, pixels)):
            sizes[name] = np.sqrt(value / pixels)
    if not sizes:
        return []
    worst = max(sizes, key=sizes.__getitem__)
    where = f" of {worst}" * bool(worst) + f", the worst of {len(sizes)} such orders," * (len(sizes) > 1)
    return [
        f"The residuals{where} are {sizes[worst]:.1f} times the noise, so the intervals are too narrow. Give "
        "the model what it lacks, or a prior to error_scale or jitter."
    ]


def residual_notes(spectra: Dataset, whitened: Container[str] = ()) -> list[str]:
    """Whether noise that is taken as independent is not. It goes by ranks, which outliers do not swamp.

    The orders in `whitened` have a covariance, which their residuals are rid of.
    """
    pairs = [
        np.c_[residual[:-1], residual[1:]]
        for order in by_order(spectra).values()
        if order["band_with_gp"].isnull().all()
        for residual in [order["standard_residual"].values]
    ]
    if sum(map(len, pairs)) < _FEWEST_PAIRS or not (alike := spearmanr(np.vstack(pairs))[0]) > _ALIKE:
        return []
    remedy = 'noise.model = "gp-matern32" allows for that.'
    if np.mean([name in whitened for name in spectra["order"].values]) > 0.5:
        remedy = "The data's covariance does not explain it, so the model probably lacks something."
    return [
        f"Neighbouring residuals have a correlation of {alike:.2f}, so the intervals are too narrow. {remedy}"
    ]


def pressure_findings(emission: list[Emission]) -> list[str]:
    """Whether the light of every column of the sky forms inside the pressure range."""
    findings, where = [], " the clear column" * (len(emission[0].total_depth) > 1)
    if (through := np.nanmax([np.exp(-each.total_depth).mean(-1) for each in emission])) > _SEEN_THROUGH:
        findings.append(
            f"The photosphere lies below the pressure range: {through:.1%} of the light from beneath gets "
            f"through{where}. Raise the high end of atmosphere.pressure_bar, or add a continuum with "
            "atmosphere.cia."
        )
    if (absorbed := np.nanmax([-np.expm1(-each.top_depth).mean(-1) for each in emission])) > _THICK_TOP:
        findings.append(
            f"The photosphere reaches above the pressure range: the first layer alone absorbs {absorbed:.1%} "
            "of the light. Lower the low end of atmosphere.pressure_bar."
        )
    return findings
