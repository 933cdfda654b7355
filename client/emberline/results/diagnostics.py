"""What a posterior says about the spectrum and the atmosphere, as datasets that are saved with the draws."""

import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from xarray import Dataset

from emberline.atmosphere.chemistry.condensation import CONDENSATES, condensation_temperature
from emberline.atmosphere.composition import METALLICITY
from emberline.atmosphere.line_pairs import LinePair, line_pairs
from emberline.fit.exact import Exact
from emberline.fit.retrieval import Retrieval, Strip
from emberline.fit.segment import Segment
from emberline.inference.posterior import Posterior
from emberline.parameters.matching import Values
from emberline.spectra.axis import is_wavelength
from emberline.transfer.transit import Transit
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.grid import Floats

QUANTILES = [0.05, 0.5, 0.95]
VELOCITIES = np.arange(-300.0, 301.0)  # km/s from the fitted rv, for the cross-correlation
_DRAWS, _FEWEST_DRAWS = 200, 40
_BAND_WORK = 2e8  # points times layers times draws, that the credible bands may cost
_MAP_POINTS = 2500  # wavelengths of the contribution function that are kept


class Emission(NamedTuple):
    """Where the light of one window comes from. Depths are (column of the sky, wavenumber)."""

    wavenumber: Floats
    contribution: Floats  # (level, wavenumber)
    top_depth: Floats  # the optical depth of the first layer, along the line of sight
    total_depth: Floats


def spectra_dataset(retrieval: Retrieval, posterior: Posterior, exact: Exact) -> Dataset:
    """What `Result.spectra` holds."""
    segments, best, everything = retrieval.segments, posterior.optimum, list(retrieval.column.absorbers)
    count = int(np.clip(_BAND_WORK / exact.work, _FEWEST_DRAWS, _DRAWS))
    draws = [best] * (len(everything) + 1) + posterior.draws(count)
    pixels, predict = (
        exact(draws, [{name: 0.0} for name in everything]),
        jax.jit(retrieval.likelihood.predict),
    )
    found = jax.device_get([predict(each, draw) for each, draw in zip(pixels, draws, strict=True)])
    without, at_best = [each.model for each in found[: len(everything)]], found[len(everything)]
    # A Laplace approximation's draws may lie where the priors are cut off, and have no spectrum.
    drawn = [each[:3] for each in found[len(everything) + 1 :] if np.isfinite(each.model).all()]
    model, mean, spread = np.swapaxes(drawn or [at_best[:3]], 0, 1)

    def joined(field: str) -> tuple[str, Floats]:
        return "pixel", np.concatenate([getattr(each.order, field) for each in segments])

    with_gp = model + mean + spread * np.random.default_rng(0).standard_normal(spread.shape)
    labels, is_known = {}, [each.name for each in segments if not each.scale.normalised]
    for each in segments:
        axis = "wavenumber" if each.order.unit == "cm-1" else f"{each.order.medium} wavelength"
        unit = f" ({each.scale.unit})" * bool(each.scale.unit)
        labels[each.name] = f"{axis} ({each.order.unit})", each.scale.quantity + unit
    return Dataset(
        {
            "flux": joined("flux"),
            "error": joined("error"),
            "noise": ("pixel", at_best.white),
            "model": ("pixel", at_best.model),
            "standard_residual": ("pixel", at_best.standard),
            "band": (("quantile", "pixel"), np.quantile(model, QUANTILES, axis=0)),
            "band_with_gp": (
                ("quantile", "pixel"),
                np.where(spread.any(axis=0), np.quantile(with_gp, QUANTILES, axis=0), np.nan),
            ),
            "without": (("absorber", "pixel"), np.reshape(without, (len(everything), len(at_best.model)))),
        },
        {
            "order": ("pixel", [each.name for each in segments for _ in each.order.flux]),
            "coordinate": joined("coordinate"),
            "wavenumber": joined("wavenumber"),
            "edges": (("pixel", "end"), np.concatenate([_edges(each) for each in segments])),
            "is_filter": ("pixel", [bool(each.order.filters) for each in segments for _ in each.order.flux]),
            "quantile": QUANTILES,
            "absorber": np.array(list(everything), str),
        },
        {"labels": json.dumps(labels), "on_a_known_scale": json.dumps(is_known)},
    )


def _edges(segment: Segment) -> Floats:
    """Of each bin, or each filter at half its height, in the file's unit. Else the centre, twice."""
    order, curves = segment.order, segment.passbands.curves
    ends = 1e4 / np.array([each.edges_um for each in curves]) if curves else segment.passbands.ends
    ratio = (ends / order.wavenumber[:, None]) ** (-1 if is_wavelength(order.unit) else 1)
    return np.sort(order.coordinate[:, None] * ratio)


def chi_square(retrieval: Retrieval, spectra: Dataset) -> dict[str, dict[str, float]]:
    """Of the best fit in each order: by the data's own errors or covariance, and by the noise as fitted."""
    found = {}
    for segment in retrieval.segments:
        order, own = segment.order, spectra.isel(pixel=spectra["order"].values == segment.name)
        residual, error = order.flux - own["model"].values, order.error
        above, below = order.error_above, order.error_below
        if segment.observation.noise.model == "split-normal" and above is not None and below is not None:
            error = np.where(residual < 0, above, below)
        weighted = residual = residual / error
        if order.covariance is not None:
            weighted = np.linalg.solve(order.covariance / np.outer(error, error), residual)
        found[segment.name] = {
            "value": float(residual @ weighted),
            "with_fitted_noise": float(np.sum(own["standard_residual"].values ** 2)),
            "pixels": len(residual),
        }
    return found


def resolves_velocities(spectra: Dataset) -> bool:
    """Whether any order's pixels are close enough for a cross-correlation to mean something."""
    steps = [np.abs(np.diff(np.log(each["wavenumber"].values))) for each in by_order(spectra).values()]
    return any(len(each) and np.median(each) * SPEED_OF_LIGHT_KM_S < VELOCITIES[-1] / 3 for each in steps)


def by_order(spectra: Dataset) -> dict[str, Dataset]:
    """Each order's pixels, in ascending order of their coordinate."""
    names = spectra["order"].values
    return {
        name: spectra.isel(pixel=names == name).sortby("coordinate") for name in dict.fromkeys(names.tolist())
    }


def emission(retrieval: Retrieval, strips: list[Strip], values: Values) -> list[Emission]:
    column = retrieval.column

    @jax.jit
    def compute(strip: Strip) -> tuple[Any, ...]:
        transfer, signal, ends = column.transfer(values, strip.layers), 0, []
        for share, atmosphere in column.sky(values, column.atmosphere(values, strip.opacities, strip.layers)):
            weight = share if isinstance(transfer, Transit) else share * transfer(atmosphere)
            signal += weight * transfer.contribution(atmosphere)
            ends.append(jnp.where(share > 0, transfer.end_depths(atmosphere), jnp.nan))
        return signal / jnp.maximum(jnp.sum(signal, axis=0), 1e-37), *jnp.stack(ends, axis=1)

    found = []
    for strip in strips:
        arrays, grid = jax.device_get(compute(strip)), strip.cut.grid
        for window, tile in zip(grid.windows, grid.first_tiles, strict=False):
            own = slice(tile * grid.tile, tile * grid.tile + window.points)
            found.append(Emission(window.wavenumber, *(each[:, own] for each in arrays)))
    return found


def profile_dataset(retrieval: Retrieval, posterior: Posterior, windows: list[Emission]) -> Dataset:
    """The bands of the temperature and the absorbers, and where the signal forms at the best fit."""
    column = retrieval.column
    levels = column.transfer(posterior.optimum, column.layers).levels(column.layers)
    profile = jax.jit(lambda values: column.temperature.profile(values)(levels))
    temperature = np.quantile([profile(draw) for draw in posterior.draws(5 * _DRAWS)], QUANTILES, axis=0)
    contribution = np.concatenate([each.contribution for each in windows], axis=1)
    wavenumber = np.concatenate([each.wavenumber for each in windows])
    window = np.repeat(np.arange(len(windows)), [len(each.wavenumber) for each in windows])
    shown = slice(None, None, max(1, len(wavenumber) // _MAP_POINTS))
    return (
        _gases(retrieval, posterior)
        .assign(
            {
                "temperature": (("quantile", "pressure"), temperature),
                "mean_contribution": ("pressure", contribution.mean(axis=1)),
                "contribution": (("pressure", "point"), contribution[:, shown].astype(np.float32)),
            }
        )
        .assign_coords(
            {
                "quantile": QUANTILES,
                "pressure": levels,
                "wavenumber": ("point", wavenumber[shown]),
                "window": ("point", window[shown]),
            },
        )
    )


def _gases(retrieval: Retrieval, posterior: Posterior) -> Dataset:
    """Volume mixing ratios, and where clouds would form at the best fit's metallicity, or else the Sun's."""
    column, names = retrieval.column, list(retrieval.column.absorbers)
    pressure, bulk = column.layers.pressure, retrieval.parameters.taken.get(METALLICITY.name)
    metallicity = float(bulk(posterior.optimum)) if bulk else 0.0

    @jax.jit
    def ratios(values: Values) -> Any:
        found = column.composition.volume_ratios(column.composition(values, column.layers))
        return jnp.array([found[name] + 0 * pressure for name in names]).reshape(len(names), len(pressure))

    bands = np.quantile([ratios(draw) for draw in posterior.draws(_DRAWS)], QUANTILES, axis=0)
    curves = np.array([condensation_temperature(name, pressure, metallicity) for name in CONDENSATES])
    return Dataset(
        {
            "vmr": (("quantile", "gas", "level"), bands),
            "condensation_temperature": (("condensate", "level"), curves, {"metallicity": metallicity}),
        },
        {"gas": np.array(names, str), "condensate": list(CONDENSATES), "level": pressure},
    )


def photosphere(profile: Dataset) -> dict[str, float]:
    """The level above which half the signal forms."""
    above = np.cumsum(profile["mean_contribution"].values)
    level = profile.isel(pressure=int(np.searchsorted(above, above[-1] / 2)))
    return {"pressure_bar": float(level["pressure"]), "temperature": float(level["temperature"][1])}


def species_dataset(spectra: Dataset) -> Dataset:
    """Each absorber's share of the signal, and its template's correlation with the residuals.

    The template is what taking the absorber out does to the model, and its signal is that squared, in units
    of the noise. `correlation` is with the residuals of the model without it.
    """
    signal = (((spectra["model"] - spectra["without"]) / spectra["noise"]) ** 2).sum("pixel")
    sums = np.zeros((2, 2, len(signal), len(VELOCITIES)))
    for order in by_order(spectra).values():
        wavenumber, flux, model, noise = (
            order[key].values for key in ("wavenumber", "flux", "model", "noise")
        )
        for index, without in enumerate(order["without"].values):
            product, power = cross_correlation(wavenumber, flux - [without, model], model - without, noise)
            sums[0, :, index] += product
            sums[1, :, index] += power
    found = sums[0] / np.sqrt(np.where(sums[1] > 0, sums[1], 1))
    along = "absorber", "velocity"
    share = signal / (float(signal.sum()) or 1.0)
    variables = {"share": share, "correlation": (along, found[0]), "residual_correlation": (along, found[1])}
    return Dataset(variables, {"velocity": VELOCITIES})


def best_line_pairs(retrieval: Retrieval, name: str, temperature: float) -> list[LinePair]:
    """Among the strongest lines, which the service holds however long the list is."""
    absorber, service, pairs = retrieval.column.absorbers[name], retrieval.service, []
    temperature = float(np.clip(temperature, *retrieval.column.species[name].temperature_range))
    for grid in (window for strip in retrieval.first for window in strip.cut.grid.windows):
        if retrieval.config.atmosphere.opacity == "table":
            lines = service._strong_lines(
                absorber.source, grid, round(temperature), **absorber.line_options()
            )
        else:
            lines = service.lines(absorber.source, grid, **absorber.line_options())
        pairs += line_pairs(lines, temperature)
    return sorted(pairs, key=lambda pair: -pair.sensitivity)[:3]


def cross_correlation(
    wavenumber: Floats, signal: Floats, template: Floats, noise: Floats
) -> tuple[Floats, Floats]:
    """The weighted product with the template redshifted by each of VELOCITIES, and the template's power.

    The product over the root of the power has unit variance if the signal is independent noise. There may be
    several signals, one to a row.
    """
    order, weight = np.argsort(wavenumber), noise**-2.0
    velocity = np.log(wavenumber) * SPEED_OF_LIGHT_KM_S
    velocity, template, signal, weight = velocity[order], template[order], signal[..., order], weight[order]
    product, power = np.zeros((*signal.shape[:-1], len(VELOCITIES))), np.zeros(len(VELOCITIES))
    starts, stops = (
        velocity.searchsorted(velocity[0] - VELOCITIES),
        velocity.searchsorted(velocity[-1] - VELOCITIES, "right"),
    )
    for index in np.flatnonzero(stops > starts):
        own = slice(starts[index], stops[index])
        shifted = np.interp(velocity[own] + VELOCITIES[index], velocity, template)
        shifted -= shifted @ weight[own] / weight[own].sum()
        product[..., index], power[index] = (
            signal[..., own] @ (shifted * weight[own]),
            shifted**2 @ weight[own],
        )
    return product, power
