"""Posterior draws, their diagnostics, and the file that holds them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from emberline_core.grid import Floats

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
MAX_R_HAT = 1.01
MAX_DIVERGENT_SHARE = 0.01


def scalars(samples: dict[str, Floats]) -> Iterator[tuple[str, Floats]]:
    """(chain, draw) arrays by name. An array parameter's elements are named like T[3]."""
    for name, values in samples.items():
        for index in np.ndindex(values.shape[2:]):
            yield name + (str(list(index)) if index else ""), values[:, :, *index]


def diagnose(samples: dict[str, Floats]) -> dict[str, dict[str, float]]:
    """Rank-normalised bulk ESS and split R-hat (Vehtari et al. 2021) of all that varies."""
    from arviz_stats.base import array_stats

    found = {}
    for name, values in scalars(samples):
        if np.ptp(values) > 0:
            # A lone chain is judged by its halves.
            chains = values if len(values) > 1 else values[0, values.size % 2 :].reshape(2, -1)
            found[name] = {
                "ess_bulk": float(array_stats.ess(values)),
                "r_hat": float(array_stats.rhat(chains)),
            }
    return found


def shortfalls(found: dict[str, dict[str, float]], ess: float) -> list[str]:
    """How `diagnose`'s findings fall short of convergence, as sentences with the remedy."""
    if not found:
        return ["The chains never moved. Look for a parameter at which the model is not finite."]
    problems = []
    mixed = max(found, key=lambda name: np.nan_to_num(found[name]["r_hat"], nan=np.inf))
    if not found[mixed]["r_hat"] < MAX_R_HAT:
        problems.append(
            f"The chains disagree: R-hat of {mixed} is {found[mixed]['r_hat']:.3f}, and should be under "
            f"{MAX_R_HAT}. Raise max_draws and warmup, or look in the corner plot for a second solution."
        )
    fewest = min(found, key=lambda name: np.nan_to_num(found[name]["ess_bulk"]))
    if not found[fewest]["ess_bulk"] >= ess:
        problems.append(
            f"The effective sample size of {fewest} is {np.floor(found[fewest]['ess_bulk']):.0f}, "
            f"short of {ess:g}. Raise max_draws."
        )
    return problems


@dataclass(frozen=True)
class Posterior:
    """What `sample` and `laplace` return.

    Attributes:
        samples: (chain, draw, ...) values of each sampled and deterministic site.
        sample_stats: (chain, draw) statistics of NUTS, under ArviZ's names. Empty for `laplace`.
        gradient_evaluations: Over all chains, with optimisation and warm-up.
        problems: Why the draws should not be trusted, with remedies. Empty when they converged.
        optimum: The sites at the best point seen, by the optimiser or a chain, in the mode that was sampled.
    """

    samples: dict[str, Floats]
    sample_stats: dict[str, NDArray[Any]]
    gradient_evaluations: int
    problems: list[str] = field(default_factory=list)
    optimum: dict[str, Floats] = field(default_factory=dict)
    # If a coarse model was sampled: step, spread, effective_share, exact_spectra and is_reweighted.
    _correction: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def converged(self) -> bool | None:
        """None for `laplace`, which runs no chains."""
        return not self.problems if self.sample_stats else None

    @property
    def divergences(self) -> int:
        return int(np.sum(self.sample_stats.get("diverging", 0)))

    def summary(self) -> dict[str, dict[str, float | None]]:
        """`median`, `q05`, `q95`, `ess_bulk` and `r_hat` of each scalar; the last two only from NUTS."""
        found = diagnose(self.samples) if self.sample_stats else {}
        table: dict[str, dict[str, float | None]] = {}
        for name, values in scalars(self.samples):
            median, q05, q95 = np.quantile(values, [0.5, 0.05, 0.95]).tolist()
            table[name] = {"median": median, "q05": q05, "q95": q95, "ess_bulk": None, "r_hat": None}
            table[name].update({key: x for key, x in found.get(name, {}).items() if np.isfinite(x)})
        return table

    def draws(self, count: int) -> list[dict[str, Floats]]:
        """Up to `count` sets of values, spread evenly through the chains."""
        chains, length = next(iter(self.samples.values())).shape[:2]
        picks = np.unique(np.linspace(0, chains * length - 1, count).astype(int))
        return [
            {name: v[pick // length, pick % length] for name, v in self.samples.items()} for pick in picks
        ]

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `arviz.from_netcdf` and `xarray.open_datatree` open."""
        self._tree().to_netcdf(path, engine="h5netcdf")

    def _tree(self) -> "xarray.DataTree":
        import xarray

        def dataset(arrays: dict[str, NDArray[Any]]) -> xarray.Dataset:
            variables = {
                name: (["chain", "draw", *(f"{name}_dim_{k}" for k in range(values.ndim - 2))], values)
                for name, values in arrays.items()
            }
            shape = next(iter(arrays.values())).shape
            return xarray.Dataset(variables, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])})

        groups = {"posterior": self.samples, "sample_stats": self.sample_stats}
        tree = xarray.DataTree.from_dict({name: dataset(arrays) for name, arrays in groups.items() if arrays})
        tree.attrs.update(format_version=FORMAT_VERSION, gradient_evaluations=self.gradient_evaluations)
        return tree
