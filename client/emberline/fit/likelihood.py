"""The likelihood of all of a fit's pixels. Orders that are alike form one batch, which is compiled once."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.arguments import one_each
from emberline.observation.covariance import Columns, padded
from emberline.observation.noise import KERNELS, best_weights, correlated_part, log_marginal, white_gram
from emberline.parameters.matching import Parameter, Values
from emberline.parameters.quantity import LOG
from emberline_core.grid import Floats

if TYPE_CHECKING:
    from emberline.fit.segment import Segment

_MOST_PADDED = 2  # a batch's size over its pixels


class Prediction(NamedTuple):
    """At every fitted pixel, for one set of parameters."""

    model: Any  # with its best scale and continuum, if those are free
    correlated: Any  # the mean of the correlated noise, given the data
    correlated_spread: Any
    white: Any  # the standard deviation of the independent noise


class Likelihood:
    """The data of some segments, each with its own noise and free continuum.

    `pixels` is the model at all their pixels, segment after segment. Where the scale is free, each segment's
    model has a mean of 1. The arithmetic is in JAX's default precision, whatever that of `pixels`.
    """

    def __init__(self, segments: Sequence["Segment"]) -> None:
        starts = np.cumsum([0, *(len(each.order.flux) for each in segments)])
        self._size = int(starts[-1])
        self._batches = [_Batch([segments[i] for i in batch], starts[batch]) for batch in _alike(segments)]
        # Where each pixel lies in the batches, laid end to end.
        self._place = np.empty(self._size, np.int32)
        is_real = np.concatenate([each.is_real.ravel() for each in self._batches])
        index = np.concatenate([each.index.ravel() for each in self._batches])
        self._place[index[is_real]] = np.flatnonzero(is_real)

    def __call__(self, pixels: Float[Array, " pixel"], values: Values) -> Array:
        """The log-likelihood, or minus infinity if the model is NaN anywhere."""
        pixels = one_each("model", pixels, self._size, "pixels")
        return jnp.sum(jnp.stack([each.log_likelihood(pixels, values) for each in self._batches]))

    def predict(self, pixels: Float[Array, " pixel"], values: Values) -> Prediction:
        pixels = one_each("model", pixels, self._size, "pixels")
        return jax.tree.map(
            lambda *parts: jnp.concatenate([each.ravel() for each in parts])[self._place],
            *(each.predict(pixels, values) for each in self._batches),
        )


def _alike(segments: Sequence["Segment"]) -> Iterator[list[int]]:
    """Batches of segments with one noise model and one degree of continuum, and not too unequal in length."""
    sizes = np.array([len(each.order.flux) for each in segments])
    kinds: dict[tuple[str, int], list[list[int]]] = {}
    for i in np.argsort(-sizes, kind="stable").tolist():
        kind = segments[i]._observation.noise.model, len(_polynomials(segments[i]))
        batches = kinds.setdefault(kind, [[]])
        joined = sizes[[*batches[-1], i]]
        if len(joined) * joined[0] > _MOST_PADDED * joined.sum():
            batches.append([])
        batches[-1].append(i)
    for batches in kinds.values():
        yield from batches


def _polynomials(segment: "Segment") -> Floats:
    """The terms of the free continuum, as (term, pixel). A known scale has none."""
    free = segment.scale.normalised
    return np.asarray(free._polynomials, float).T if free else np.zeros((0, len(segment.order.flux)))


class _Batch:
    """Arrays are (order, pixel), in ascending wavenumber, and padded.

    Each order is held in a unit of its own, its median error, so that float32 can square data of any size.
    """

    def __init__(self, segments: Sequence["Segment"], starts: Iterable[int]) -> None:
        orders = [each.order for each in segments]
        ascending = [np.argsort(each.wavenumber) for each in orders]
        self._units = units = [float(np.median(each.error)) for each in orders]

        def arranged(rows: Sequence[Any], fill: float) -> Any:
            return padded([row[..., sort] for row, sort in zip(rows, ascending, strict=True)], fill)

        self.index = padded([start + sort for start, sort in zip(starts, ascending, strict=True)])
        self.is_real = arranged([np.ones(len(each.flux), bool) for each in orders], 0)
        self._data = arranged([each.flux / unit for each, unit in zip(orders, units, strict=True)], 0)
        self._variance = arranged([(each.error / x) ** 2 for each, x in zip(orders, units, strict=True)], 1)
        # On a free scale any multiple of the model has the same likelihood; this keeps the residual small.
        multiples = [each.order.flux.mean() if each.scale.normalised else 1.0 for each in segments]
        self._multiple = np.divide(multiples, units)[:, None] * self.is_real
        self._polynomials = arranged([_polynomials(each) for each in segments], 0)
        freedom = self.is_real.sum(axis=1) - self._polynomials.shape[1]
        self._log_jacobian = -float(freedom @ np.log(units))

        self._jitter, self._kernel = [each._jitter for each in segments], None
        if (model := segments[0]._observation.noise.model) != "jitter":
            self._gp_variance, self._gp_length = zip(*(each._gp or () for each in segments), strict=True)
            self._kernel = KERNELS[model.removeprefix("gp-")](
                [each.wavenumber[sort] for each, sort in zip(orders, ascending, strict=True)],
                np.array([each.reach[1] for each in self._gp_length]),
            )

    def _columns(self, pixels: Array) -> Columns:
        """Data minus model, and then the basis of what is left free."""
        model = pixels.astype(float)[self.index]
        residual = self._data - model * self._multiple
        return jnp.concatenate([residual[:, None], model[:, None] * self._polynomials], axis=1)

    def _diagonal(self, values: Values) -> Array:
        return self._variance + self.is_real * _stacked(self._jitter, values, self._units)[:, None] ** 2

    def _gp(self, values: Values) -> tuple[Array, Array]:
        variance = _stacked(self._gp_variance, values, np.square(self._units).tolist())
        length = _stacked(self._gp_length, values, [1.0] * len(self._units))
        return jnp.where(variance >= 0, variance, jnp.nan), jnp.where(length >= 0, length, jnp.nan)

    def log_likelihood(self, pixels: Array, values: Values) -> Array:
        known = self._columns(pixels), self._diagonal(values)
        gram = self._kernel.gram(*known, *self._gp(values)) if self._kernel else white_gram(*known)
        return log_marginal(*gram, int(self.is_real.sum())) + self._log_jacobian

    def predict(self, pixels: Array, values: Values) -> Prediction:
        columns, diagonal = self._columns(pixels), self._diagonal(values)
        solved = self._kernel.solve(columns, diagonal, *self._gp(values)) if self._kernel else None
        weights = best_weights(solved.gram if solved else white_gram(columns, diagonal)[0])[:, :, None]
        residual = jnp.sum(weights * columns, axis=1)
        mean = spread = jnp.zeros_like(residual)
        if solved:
            solution = jnp.sum(weights * solved.solution, axis=1)
            mean, spread = correlated_part(residual, diagonal, solution, solved.inverse_diagonal)
        unit = np.array(self._units)[:, None]
        return Prediction((self._data - residual) * unit, mean * unit, spread * unit, diagonal**0.5 * unit)


def _stacked(parameters: Sequence[Parameter], values: Values, units: Sequence[float]) -> Array:
    """Each parameter over its unit. Sites are stacked first, so that no arithmetic is compiled for each."""
    is_log = np.array([each.is_free and each.site.startswith(LOG) for each in parameters])
    is_linear = np.array([each.is_free for each in parameters]) & ~is_log
    pairs = zip(parameters, units, strict=True)
    sites = jnp.array([values[x.site] if x.is_free else x(values) / unit for x, unit in pairs], float)
    power = 10 ** jnp.where(is_log, sites - np.log10(units), 0)  # without its unit, it may underflow float32
    # XLA would otherwise square a jitter and its unit apart, beyond the range of float32.
    return jax.lax.optimization_barrier(jnp.where(is_log, power, sites / np.where(is_linear, units, 1)))
