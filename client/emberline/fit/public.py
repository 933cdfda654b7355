"""A config's model, for scripts."""

import time
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import numpy as np

from emberline.config.loading import load_config
from emberline.fit.double import in_64_bits
from emberline.fit.planning import announced
from emberline.fit.retrieval import Retrieval, Strip
from emberline.parameters.matching import Values
from emberline.progress import shown
from emberline.spectra import Order
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion
from emberline_core.precision import is_concrete
from emberline_core.progress import Progress, silent


class Fit:
    """A config made ready to evaluate: its data are read and its opacities fetched.

    It computes in 64-bit mode whether or not the caller does. `spectrum` and `log_likelihood` take a dict of
    the free parameters, and work under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        config: The path of a TOML file, or its tables as a dict.
        overrides: Values by dotted key, such as `{"parameters.T0": 1300}`.
        term: A prior or a likelihood of your own: a JAX function from a dict of the free and the derived
            parameters to a log-density. It is added to `log_likelihood`, and so to `model` and `retrieve`.
        progress: True for a progress bar, or a function of (description, done, total).

    Attributes:
        parameters: The prior of each free parameter by name, as a NumPyro distribution.
        orders: The fitted data, in the order of `spectrum`. Those of a sequence come last, and have no flux.
    """

    parameters: dict[str, Any]
    orders: list[Order]

    def __init__(
        self,
        config: str | Path | Mapping[str, Any],
        overrides: Mapping[str, Any] | None = None,
        *,
        term: Callable[[dict[str, Any]], Any] | None = None,
        progress: bool | Progress = False,
    ) -> None:
        started, loaded = time.perf_counter(), load_config(config, overrides or ())
        with shown(progress) as report, warnings.catch_warnings(record=True) as caught, jax.enable_x64(True):
            warnings.simplefilter("always", EmberlineWarning)
            self._report = report
            service = announced(loaded, lambda *state: self._report(*state), aloud=bool(progress))
            self._retrieval = retrieval = Retrieval(loaded, service)
            if term is not None:
                retrieval.term = _checked_term(term, retrieval)
            _ = retrieval.first, retrieval.likelihood
        self._report = silent
        self._notes = list(dict.fromkeys([str(each.message) for each in caught] + retrieval.notes))
        for note in self._notes:
            warnings.warn(note, EmberlineWarning, stacklevel=2)
        self._seconds = time.perf_counter() - started
        self.parameters = {
            site: each.prior.distribution() for site, each in retrieval.parameters.free.items()
        }
        self.orders = [each.order for each in retrieval.modelled]

    def spectrum(self, values: Mapping[str, Any]) -> Any:
        """The model at all fitted pixels, order after order. Noise parameters may be left out.

        It is in the data's unit. On a normalised scale each order has a mean of 1. For a sequence it is
        the planet over the star, or the transit depth, in the planet's frame.
        """
        return self._spectrum(self._checked(values, with_noise=False))

    def log_likelihood(self, values: Mapping[str, Any]) -> Any:
        """With any `term`. It is minus infinity where the model leaves its tables or `temperature_range`."""
        return self._log_factor(self._checked(values, with_noise=True))

    def model(self) -> dict[str, Any]:
        """The NumPyro model, for `sample` or any other sampler. It returns its sites' values."""
        import numpyro

        values = self._retrieval.sites()
        numpyro.factor("likelihood", self.log_likelihood(values))
        return values

    @cached_property
    def _strips(self) -> list[Strip]:
        """A fit needs the exact model only near its posterior, so these are fetched at their first use."""
        with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=EmberlineWarning):
            return self._retrieval.exact

    @cached_property
    def _spectrum(self) -> Callable[[Values], Any]:
        return in_64_bits(self._retrieval.spectra, self._strips, jax.jacfwd)

    @cached_property
    def _log_factor(self) -> Callable[[Values], Any]:
        def total(strips: list[Strip], values: Values) -> Any:
            return self._retrieval.log_likelihood(strips, values) + self._retrieval.log_extra(values)

        return in_64_bits(total, self._strips, jax.grad)

    def _checked(self, values: Mapping[str, Any], *, with_noise: bool) -> dict[str, Any]:
        """The sites that the model reads. Derived values, as in a posterior's draws, are passed over."""
        free, fixed = self._retrieval.parameters.free, self._retrieval.parameters.taken
        if not isinstance(values, Mapping):
            raise EmberlineError(
                f"The values are a {type(values).__name__}. Give a dict of {', '.join(free)}."
            )
        for name in [name for name in values if name not in free]:
            if name in fixed and is_concrete(values[name]) and values[name] != fixed[name].setting:
                raise EmberlineError(f"{name} is fixed at {fixed[name].setting}. Change it with `overrides`.")
            if name not in fixed and name not in self._other_sites:
                raise EmberlineError(f"{name} is not a parameter of this fit. {suggestion(name, free)}")
        needed = [site for site, each in free.items() if with_noise or not each.quantity.is_noise]
        if missing := [site for site in needed if site not in values]:
            raise EmberlineError(f"The values lack {', '.join(missing)}. Give one for each free parameter.")
        if arrays := [site for site in needed if np.ndim(values[site])]:
            raise EmberlineError(f"{arrays[0]} is an array. Give one number, or use `jax.vmap`.")
        return {name: values[name] for name in values if name in needed or self._other_sites.get(name)}

    @cached_property
    def _other_sites(self) -> dict[str, bool]:
        """Whether each is sampled, as the modes of a profile are, or derived."""
        sampled, every = site_shapes(self._retrieval)
        return {name: name in sampled for name in every if name not in self.parameters}

    def __repr__(self) -> str:
        pixels = sum(len(each.flux) for each in self.orders)
        lines = [f"Fit of {pixels:,} pixels, with the free parameters"]
        for each in self._retrieval.parameters.free.values():
            lines.append(f"  {each.description.line(each.prior)}")
        return "\n".join(lines)


def site_shapes(retrieval: Retrieval) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the sampled sites, and of those with the derived ones."""
    from numpyro.handlers import block, seed

    with jax.enable_x64(True), block():
        sampled = jax.eval_shape(lambda: seed(retrieval.sample, 0)())
        return sampled, jax.eval_shape(retrieval.with_derived, sampled)


def _checked_term(term: Callable[..., Any], retrieval: Retrieval) -> Callable[..., Any]:
    sites = site_shapes(retrieval)[1]
    try:
        shape = jax.eval_shape(term, sites).shape
    except KeyError as error:
        raise EmberlineError(
            f"The term reads {error}, which this fit lacks. {suggestion(error.args[0], sites)}"
        ) from None
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise EmberlineError(
            "The term is not a JAX function. Write it with jax.numpy, and without `if`."
        ) from None
    if shape:
        raise EmberlineError(f"The term gives an array of the shape {shape}. Sum it to one log-density.")
    return term
