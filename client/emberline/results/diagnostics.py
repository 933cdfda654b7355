"""What a posterior says about the spectrum and the atmosphere, as plain arrays for the report."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from emberline.atmosphere.line_pairs import LinePair, line_pairs
from emberline.fit.retrieval import Retrieval, Windows
from emberline.fit.segment import Prediction, Segment
from emberline.inference.posterior import Posterior
from emberline.parameters.matching import Values
from emberline.service.connection import Service
from emberline.transfer.transit import Transit
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.grid import Floats
from emberline_core.requests import BudgetPruning

QUANTILES = (0.05, 0.5, 0.95)
VELOCITIES = np.arange(-300.0, 301.0)  # km/s from the fitted rv, for the cross-correlation
_DRAWS = 200
_MANY_LINES = 200_000  # of more, only the strong ones are fetched to look for pairs


class SegmentFit(NamedTuple):
    """Bands are (3, pixel): the `QUANTILES`."""

    segment: Segment
    model: Floats
    with_gp: Floats | None  # the model plus the correlated noise, given the data
    best: Prediction
    without: dict[str, Floats]  # the best model with each absorber taken out


class Species(NamedTuple):
    name: str
    share: float  # of the summed squared change, in units of the noise, that taking each absorber out makes
    correlation: Floats  # at VELOCITIES, of its template with the data less all the other absorbers
    residual_correlation: Floats  # with the data less the whole model
    pairs: list[LinePair]


class Emission(NamedTuple):
    """Where the light of one window comes from, at the best fit."""

    wavenumber: Floats
    contribution: Floats  # (level, wavenumber)
    top_depth: Floats  # the optical depth of the first layer, along the line of sight
    total_depth: Floats


@dataclass(frozen=True)
class Diagnostics:
    fits: list[SegmentFit]
    species: list[Species]
    emission: list[Emission]
    levels: Floats  # bar
    contribution: Floats  # of each level, averaged over all windows
    temperature: Floats  # (3, level)
    photosphere: tuple[float, float]  # the pressure and temperature above which half the light is emitted


def diagnose(retrieval: Retrieval, posterior: Posterior, service: Service) -> Diagnostics:
    column, windows, best = retrieval.column, retrieval.windows, posterior.optimum
    draws = posterior.draws(_DRAWS)
    everything = dict.fromkeys(column.absorbers, 1.0)

    @jax.jit
    def predict(windows: Windows, values: Values, share: dict[str, float]) -> list[Prediction]:
        spectra = retrieval.spectra(windows, values, share)
        return [each.predict(model, values) for each, model in zip(retrieval.segments, spectra, strict=True)]

    predictions = jax.device_get([predict(windows, draw, everything) for draw in draws])
    at_best = jax.device_get(predict(windows, best, everything))
    without = {name: jax.device_get(predict(windows, best, everything | {name: 0.0})) for name in everything}
    random, fits = np.random.default_rng(0), []
    for index, segment in enumerate(retrieval.segments):
        model, mean, spread, _ = np.swapaxes([each[index] for each in predictions], 0, 1)
        with_gp = model + mean + spread * random.standard_normal((5, *spread.shape))
        fits.append(
            SegmentFit(
                segment,
                np.quantile(model, QUANTILES, axis=0),
                np.quantile(with_gp, QUANTILES, axis=(0, 1)) if spread.any() else None,
                at_best[index],
                {name: each[index].model for name, each in without.items()},
            )
        )

    emission = _emission(retrieval, best)
    levels = column.transfer(best).levels(column.layers)
    contribution = np.concatenate([each.contribution for each in emission], axis=1).mean(axis=1)
    profile = jax.jit(lambda values: column.temperature.profile(values)(levels))
    temperature = np.quantile([profile(draw) for draw in posterior.draws(5 * _DRAWS)], QUANTILES, axis=0)
    half = int(np.searchsorted(np.cumsum(contribution), contribution.sum() / 2))
    photosphere = float(levels[half]), float(temperature[1, half])
    species = _species(retrieval, fits, service, photosphere[1])
    return Diagnostics(fits, species, emission, levels, contribution, temperature, photosphere)


def _emission(retrieval: Retrieval, values: Values) -> list[Emission]:
    column = retrieval.column

    @jax.jit
    def compute(opacities: Any) -> tuple[Any, ...]:
        atmosphere = column.atmosphere(values, opacities)
        transfer = column.transfer(values)
        if isinstance(transfer, Transit):
            depth = transfer.chord_depth(atmosphere)
        else:
            depth = atmosphere.optical_depth().cumsum(axis=0)
        return transfer.contribution(atmosphere), depth[0], depth[-1]

    return [
        Emission(window.instrument.grid.wavenumber, *jax.device_get(compute(window.opacities)))
        for own in retrieval.windows
        for window in own
    ]


def _species(
    retrieval: Retrieval, fits: list[SegmentFit], service: Service, temperature: float
) -> list[Species]:
    found = []
    for name, absorber in retrieval.column.absorbers.items():
        templates = [fit.best.model - fit.without[name] for fit in fits]
        residuals = [fit.segment.order.flux - fit.best.model for fit in fits]
        signal = sum(
            np.sum((template / fit.best.white) ** 2) for template, fit in zip(templates, fits, strict=True)
        )
        pairs = []
        for grid in (span.grid for own in retrieval.spans for span in own):
            options = absorber.line_options()
            if retrieval.column.line_counts[name, grid] > _MANY_LINES:
                around = round(temperature, -2) * np.array([0.99, 1.01])
                options["prune"] = BudgetPruning(error=0.01, temperature_range=tuple(around), interval=100)
            lines = service.lines(absorber.source, grid, **options)
            pairs += line_pairs(lines, float(np.clip(temperature, *lines.temperature_range)))
        found.append(
            Species(
                name,
                float(signal),
                _correlate(fits, templates, [r + t for r, t in zip(residuals, templates, strict=True)]),
                _correlate(fits, templates, residuals),
                sorted(pairs, key=lambda pair: -pair.sensitivity)[:3],
            )
        )
    total = sum(each.share for each in found) or 1.0
    return [each._replace(share=each.share / total) for each in found]


def _correlate(fits: list[SegmentFit], templates: list[Floats], signals: list[Floats]) -> Floats:
    parts = [
        cross_correlation(fit.segment.order.wavenumber, signal, template, fit.best.white)
        for fit, template, signal in zip(fits, templates, signals, strict=True)
    ]
    product, power = np.sum(parts, axis=0)
    return product / np.sqrt(np.where(power > 0, power, 1))


def cross_correlation(
    wavenumber: Floats, signal: Floats, template: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """The weighted product with the template redshifted by each of VELOCITIES, and the template's power.

    The product over the root of the power has unit variance if the signal is independent noise.
    """
    order, weight = np.argsort(wavenumber), noise**-2.0
    velocity = np.log(wavenumber) * SPEED_OF_LIGHT_KM_S
    shifted = np.interp(velocity + VELOCITIES[:, None], velocity[order], template[order], np.nan, np.nan)
    overlap = np.isfinite(shifted) * weight
    shifted = np.nan_to_num(shifted)
    shifted -= (np.sum(shifted * overlap, axis=1) / np.maximum(overlap.sum(axis=1), 1e-300))[:, None]
    return (shifted * overlap) @ signal, np.sum(shifted**2 * overlap, axis=1)
