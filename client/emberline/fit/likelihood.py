"""The likelihood of all of a fit's pixels. Orders that are alike form one batch, which is compiled once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.arguments import one_each
from emberline.observation.covariance import Columns, padded, products
from emberline.observation.independent import Law, least_residual, log_laplace, split_normal, student
from emberline.observation.noise import KERNELS, best_weights, correlated_part, log_marginal, white_gram
from emberline.parameters.matching import Parameter, Values
from emberline.parameters.quantity import LOG
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL

if TYPE_CHECKING:
    from emberline.fit.segment import Segment
    from emberline.fit.sequence import FrameSequence

_MOST_PADDED = 2  # a batch's size over its pixels
_SINGULAR = 1e-15  # a covariance's least eigenvalue over its largest


class Prediction(NamedTuple):
    """At every fitted pixel, for one set of parameters."""

    model: Any  # with its best scale, continuum and templates, if those are free
    correlated: Any  # the mean of the correlated noise, given the data
    correlated_spread: Any
    white: Any  # the standard deviation of the independent noise, or that of a covariance's diagonal
    standard: Any  # data minus model and `correlated`, in units of the noise and rid of any covariance


class Likelihood:
    """The data of some segments, each with its own noise and free continuum.

    `pixels` is the model at all their pixels, segment after segment. Where the scale is free, each segment's
    model has a mean of 1. The arithmetic is in JAX's default precision, whatever that of `pixels`.
    The nodes of any sequences come last, and have no prediction and no pointwise score.
    """

    def __init__(self, segments: Sequence["Segment"], sequences: Sequence["FrameSequence"] = ()) -> None:
        starts = np.cumsum([0, *(len(each.order.flux) for each in segments)])
        self._size = sequences[-1].stop if sequences else int(starts[-1])
        self._sequences = [each for each in sequences if each.trails]  # made now, and not under `jit`
        self._batches = [_Batch([segments[i] for i in batch], starts[batch]) for batch in _alike(segments)]
        # Where each pixel lies in the batches, laid end to end.
        self._place = np.empty(starts[-1], np.int32)
        if segments:
            is_real = np.concatenate([each.is_real.ravel() for each in self._batches])
            index = np.concatenate([each.index.ravel() for each in self._batches])
            self._place[index[is_real]] = np.flatnonzero(is_real)

    def __call__(self, pixels: Float[Array, " pixel"], values: Values) -> Array:
        """The log-likelihood, or minus infinity if the model is NaN anywhere."""
        pixels = one_each("model", pixels, self._size, "pixels")
        parts: list[_Batch | FrameSequence] = [*self._batches, *self._sequences]
        return jnp.sum(jnp.stack([each.log_likelihood(pixels, values) for each in parts]))

    def predict(self, pixels: Float[Array, " pixel"], values: Values) -> Prediction:
        return self._joined(_Batch.predict, pixels, values)

    def pointwise(self, pixels: Float[Array, " pixel"], values: Values) -> Float[Array, " pixel"]:
        """The log-density of each pixel's datum, given all the others."""
        return self._joined(_Batch.pointwise, pixels, values)

    def _joined(self, method: Callable[..., Any], pixels: Array, values: Values) -> Any:
        pixels = one_each("model", pixels, self._size, "pixels")
        return jax.tree.map(
            lambda *parts: jnp.concatenate([each.ravel() for each in parts])[self._place],
            *(method(each, pixels, values) for each in self._batches),
        )


def _alike(segments: Sequence["Segment"]) -> Iterator[list[int]]:
    """Batches with one noise model and as many free terms, and of like lengths. A covariance is alone."""
    sizes = np.array([len(each.order.flux) for each in segments])
    kinds: dict[tuple[Any, ...], list[list[int]]] = {}
    for i in np.argsort(-sizes, kind="stable").tolist():
        each = segments[i]
        kind = (
            each.observation.noise.model,
            len(each.polynomials),
            len(each.templates),
            id(each.order.covariance),
        )
        batches = kinds.setdefault(kind, [[]])
        joined = sizes[[*batches[-1], i]]
        if len(joined) * joined[0] > _MOST_PADDED * joined.sum():
            batches.append([])
        batches[-1].append(i)
    for batches in kinds.values():
        yield from batches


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
        model = segments[0].observation.noise.model

        def variance(name: str) -> Floats:
            return arranged(
                [(getattr(each, name) / x) ** 2 for each, x in zip(orders, units, strict=True)], 1
            )

        self._variance = variance("error")
        self._sides = [variance("error_above"), variance("error_below")] if model == "split-normal" else None
        # On a free scale any multiple of the model has the same likelihood; this keeps the residual small.
        multiples = [each.order.flux.mean() if each.scale.normalised else 1.0 for each in segments]
        self._multiple = np.divide(multiples, units)[:, None] * self.is_real
        self._polynomials = arranged([each.polynomials for each in segments], 0)
        self._templates = arranged([each.templates for each in segments], 0)
        freedom = self.is_real.sum(axis=1) - self._polynomials.shape[1] - self._templates.shape[1]
        self._log_jacobian = -float(freedom @ np.log(units))

        self._jitter, self._error_scale = [x.jitter for x in segments], [x.error_scale for x in segments]
        self._freedom = [each.degrees_of_freedom for each in segments] if model == "student-t" else None
        self._kernel = self._axes = None
        if (covariance := orders[0].covariance) is not None:
            # Along its own axes the noise is independent, and stays so with a jitter and an error scale.
            spreads, axes = np.linalg.eigh(covariance[np.ix_(ascending[0], ascending[0])] / units[0] ** 2)
            if spreads.min() <= _SINGULAR * spreads.max():
                raise EmberlineError(
                    f"The covariance of {segments[0].observation.data.path.name} is not positive definite, "
                    "to rounding. Leave out repeated pixels and those with huge errors."
                )
            self._spreads, self._axes = spreads[None], jnp.asarray(axes)
        if model.startswith("gp-"):
            self._gp_variance, self._gp_length = zip(*(each.gp or () for each in segments), strict=True)
            self._kernel = KERNELS[model.removeprefix("gp-")](
                [each.wavenumber[sort] for each, sort in zip(orders, ascending, strict=True)],
                np.array([each.reach[1] for each in self._gp_length]),
            )

    def _columns(self, pixels: Array) -> Columns:
        """Data minus model, and then the basis of what is left free."""
        model = pixels.astype(float)[self.index]
        residual = self._data - model * self._multiple
        return jnp.concatenate(
            [residual[:, None], model[:, None] * self._polynomials, self._templates], axis=1
        )

    def _noise(self, variance: Floats, values: Values) -> Array:
        """With the error scale and the jitter."""
        scale = _stacked(self._error_scale, values, [1.0] * len(self._units))[:, None]
        jitter = _stacked(self._jitter, values, self._units)[:, None]
        return jnp.where(self.is_real, variance * scale**2 + jitter**2, 1)

    def _law(self, values: Values) -> Law | None:
        """If the noise is not Gaussian."""
        if self._freedom:
            freedom = _stacked(self._freedom, values, [1.0] * len(self._units))[:, None]
            return student(self._noise(self._variance, values), freedom)
        return split_normal(*(self._noise(each, values) for each in self._sides)) if self._sides else None

    def _independent(self, columns: Columns, values: Values) -> tuple[Columns, Array]:
        """The columns along axes on which the errors are independent, and the variance on each."""
        if self._axes is None:
            return columns, self._noise(self._variance, values)
        return jnp.matmul(columns, self._axes, precision=FULL), self._noise(self._spreads, values)

    def _gp(self, values: Values) -> tuple[Array, Array]:
        variance = _stacked(self._gp_variance, values, np.square(self._units).tolist())
        length = _stacked(self._gp_length, values, [1.0] * len(self._units))
        return jnp.where(variance >= 0, variance, jnp.nan), jnp.where(length >= 0, length, jnp.nan)

    def log_likelihood(self, pixels: Array, values: Values) -> Array:
        columns = self._columns(pixels)
        if law := self._law(values):
            return log_laplace(law, columns, self.is_real) + self._log_jacobian
        known = self._independent(columns, values)
        gram = self._kernel.gram(*known, *self._gp(values)) if self._kernel else white_gram(*known)
        return log_marginal(*gram, int(self.is_real.sum())) + self._log_jacobian

    def predict(self, pixels: Array, values: Values) -> Prediction:
        columns, white = self._columns(pixels), self._noise(self._variance, values) ** 0.5
        mean = spread = jnp.zeros_like(white)
        if law := self._law(values):
            residual = least_residual(law, columns)
            standard = residual * law(residual).weight ** 0.5 if self._sides else residual / white
        else:
            turned, diagonal = self._independent(columns, values)
            solved = self._kernel.solve(turned, diagonal, *self._gp(values)) if self._kernel else None
            weights = best_weights(solved.gram if solved else white_gram(turned, diagonal)[0])[:, :, None]
            residual = jnp.sum(weights * columns, axis=1)
            if solved:
                solution = jnp.sum(weights * solved.solution, axis=1)
                mean, spread = correlated_part(residual, diagonal, solution, solved.inverse_diagonal)
            standard = (jnp.sum(weights * turned, axis=1) - mean) / diagonal**0.5
            if self._axes is not None:
                standard = jnp.matmul(standard, self._axes.T, precision=FULL)
        unit = np.array(self._units)[:, None]
        return Prediction((self._data - residual) * unit, mean * unit, spread * unit, white * unit, standard)

    def pointwise(self, pixels: Array, values: Values) -> Array:
        """Buerkner, Gabry and Vehtari (2021). Noise that is not Gaussian keeps the free terms' best fit."""
        columns, log_unit = self._columns(pixels), np.log(self._units)[:, None]
        if law := self._law(values):
            return law(least_residual(law, columns)).log - log_unit
        turned, diagonal = self._independent(columns, values)
        solution, inverse = turned / diagonal[:, None], 1 / diagonal
        if self._kernel:
            solved = self._kernel.solve(turned, diagonal, *self._gp(values))
            solution, inverse = solved.solution, solved.inverse_diagonal
        elif self._axes is not None:
            solution = jnp.matmul(solution, self._axes.T, precision=FULL)
            inverse = jnp.matmul(inverse, self._axes.T**2, precision=FULL)
        gram, free = products(solution, columns), solution[:, 1:]
        pull = jnp.sum(best_weights(gram)[:, :, None] * solution, axis=1)
        precision = inverse - jnp.sum(free * jnp.linalg.solve(gram[:, 1:, 1:], free), axis=1)
        return 0.5 * (jnp.log(precision / (2 * np.pi)) - pull**2 / precision) - log_unit


def _stacked(parameters: Sequence[Parameter], values: Values, units: Sequence[float]) -> Array:
    """Each parameter over its unit. Sites are stacked first, so that no arithmetic is compiled for each."""
    is_log = np.array([each.is_free and each.site.startswith(LOG) for each in parameters])
    is_linear = np.array([each.is_free for each in parameters]) & ~is_log
    pairs = zip(parameters, units, strict=True)
    sites = jnp.array([values[x.site] if x.is_free else x(values) / unit for x, unit in pairs], float)
    power = 10 ** jnp.where(is_log, sites - np.log10(units), 0)  # without its unit, it may underflow float32
    # XLA would otherwise square a jitter and its unit apart, beyond the range of float32.
    return jax.lax.optimization_barrier(jnp.where(is_log, power, sites / np.where(is_linear, units, 1)))
