"""Model spectra at fixed parameters, noisy copies of a model or an observation, and injected planets."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from emberline.files import staging, write_csv
from emberline.fit.retrieval import Retrieval
from emberline.spectra import Order
from emberline.spectra.frames import write_frames
from emberline_core.errors import EmberlineError


def with_noise(orders: Sequence[Order], seed: int, noise: float | None, *, observed: bool) -> list[Order]:
    """Gaussian noise added to each pixel.

    Args:
        orders: The spectrum.
        seed: The same seed gives the same noise.
        noise: Its standard deviation over each order's median flux. Without it, each pixel's own error,
            with any covariance.
        observed: The flux is noisy already, so the old and the new errors add in quadrature.
    """
    if noise is not None and not 0 < noise < np.inf:
        raise EmberlineError(f"--noise is {noise}. Give a positive share of the median flux, such as 0.16.")
    random, noisy = np.random.default_rng(seed), []
    for order in orders:
        added = order.error if noise is None else np.full_like(order.flux, noise * abs(np.median(order.flux)))
        error = np.hypot(order.error, added) if observed else added
        drawn = random.normal(0, added)
        if noise is None and order.covariance is not None:
            drawn = np.linalg.cholesky(order.covariance) @ (drawn / added)
        noisy.append(replace(order, flux=order.flux + drawn, error=error))
    return noisy


def inject(retrieval: Retrieval, path: Path) -> None:
    """Write a config's one sequence with its model added, and no noise. It needs `fixed=True`."""
    if len(retrieval.config.each_observation()) > 1:
        raise EmberlineError(
            "One file holds one sequence. Inject from a config that has no other observation."
        )
    (sequence,) = retrieval.sequences
    for site in (each.site for each in sequence.planet if each.is_free):
        raise EmberlineError(f"{site} has a prior. Give it a number, as in --set parameters.{site}=VALUE.")
    pixels = np.concatenate([each.flux for each in retrieval.model_orders().values()])
    with staging(path.parent) as scratch:
        write_frames(scratch / path.name, sequence.injected(pixels, {}))


def write_orders(path: Path, orders: Mapping[str, Order], *, errors: bool, comment: str = "") -> None:
    """Orders by name, in their own unit and row order."""
    first = next(iter(orders.values()))
    if any((each.unit, each.medium) != (first.unit, first.medium) for each in orders.values()):
        raise EmberlineError(
            "The observations differ in unit or medium, and one file holds one. Write each apart."
        )
    axis = "wavenumber" if first.unit == "cm-1" else "wavelength"
    fields = {f"{axis}_{first.unit}": "coordinate", "flux": "flux"} | ({"error": "error"} if errors else {})
    columns = {
        title: np.concatenate([getattr(each, field) for each in orders.values()]).tolist()
        for title, field in fields.items()
    }
    if len(orders) > 1:
        columns["order"] = [name for name, each in orders.items() for _ in each.flux]
    units = {each.flux_unit for each in orders.values()}
    if len(units) > 1 and errors:
        raise EmberlineError("The observations differ in their flux's unit. Write each apart.")
    write_csv(path, columns, comment + f" Flux unit: {first.flux_unit}" * bool(comment and first.flux_unit))
