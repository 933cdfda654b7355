"""Gaussian noise models, and the likelihood of a residual under them."""

import math
from abc import abstractmethod
from functools import partial

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import checked, one_each
from emberline.observation.banded import BandedRbf
from emberline.parameters.priors import Prior, log_uniform
from emberline.parameters.quantity import DATA_UNIT, NOT_NEGATIVE, POSITIVE, declare
from emberline_core.errors import EmberlineError
from emberline_core.precision import FULL, ByIdentity, as_float

_declare = partial(declare, is_noise=True)
JITTER = _declare(
    "jitter", DATA_UNIT, "noise beyond the errors", r"\sigma_j", NOT_NEGATIVE, Prior(exponential=10), 0.0
)
GP_VARIANCE = _declare(
    "gp_variance",
    f"({DATA_UNIT})2",
    "variance of the correlated noise",
    r"\sigma^2_\mathrm{GP}",
    NOT_NEGATIVE,
    log_uniform(1e-6, 0.01),
)
GP_LENGTH = _declare(
    "gp_length",
    "cm-1",
    "correlation length of the noise",
    r"\ell_\mathrm{GP}",
    POSITIVE,
    log_uniform(0.01, 1),
)

_LEAST_WAVENUMBER = 50.0  # cm-1


class Noise(ByIdentity):
    """A covariance between pixels."""

    @abstractmethod
    def _gram(self, columns: Float[Array, "pixel column"]) -> tuple[Float[Array, "column column"], Array]:
        """columns' C^-1 columns, and ln det C."""

    def log_likelihood(
        self, residual: Float[Array, " pixel"], basis: Float[Array, "pixel term"] | None = None
    ) -> Array:
        """The log-density of data minus model, or minus infinity if the model is NaN anywhere.

        With a `basis`, any sum of its columns may be added to the model, and their coefficients are
        marginalised under a flat prior.
        """
        residual = as_float(residual)
        gram, log_determinant = self._gram(_columns(residual, basis))
        chi2, freedom = gram[0, 0], len(residual)
        if basis is not None:
            chi2 -= jnp.dot(gram[0, 1:], jnp.linalg.solve(gram[1:, 1:], gram[1:, 0]), precision=FULL)
            log_determinant += jnp.linalg.slogdet(gram[1:, 1:])[1]
            freedom -= basis.shape[1]
        value = -0.5 * (chi2 + log_determinant + freedom * math.log(2 * math.pi))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def best_fit(
        self, residual: Float[Array, " pixel"], basis: Float[Array, "pixel term"]
    ) -> Float[Array, " pixel"]:
        """The sum of the basis's columns that is most likely to be `residual`."""
        gram, _ = self._gram(_columns(as_float(residual), basis))
        return jnp.dot(basis, jnp.linalg.solve(gram[1:, 1:], gram[1:, 0]), precision=FULL)


def _columns(residual: Array, basis: Array | None) -> Array:
    if residual.ndim != 1 or (basis is not None and np.shape(basis)[:-1] != residual.shape):
        raise EmberlineError(
            f"The residual has the shape {residual.shape}, and the basis {getattr(basis, 'shape', None)}. "
            "Give a value for each pixel, and as the basis `NormalisedFlux.basis(model)` or nothing."
        )
    return residual[:, None] if basis is None else jnp.column_stack([residual, basis])


def _variance(name: str, deviation: ArrayLike, pixels: int) -> Float[Array, " pixel"]:
    return jnp.broadcast_to(
        one_each(name, checked(name, deviation, 0), pixels, "pixels", or_one=True) ** 2, pixels
    )


class JitterNoise(Noise):
    """Independent pixels, with `jitter` added to each `error` in quadrature."""

    error: ArrayLike
    jitter: ArrayLike = 0.0

    def _gram(self, columns: Float[Array, "pixel column"]) -> tuple[Float[Array, "column column"], Array]:
        variance = _variance("error", self.error, len(columns)) + _variance(
            "jitter", self.jitter, len(columns)
        )
        return jnp.dot(columns.T / variance, columns, precision=FULL), jnp.sum(jnp.log(variance))


class GpNoise(Noise):
    """Correlated noise: variance x exp(-dnu^2 / 2 length^2), plus the squared errors on the diagonal.

    Its cost is pixels times the square of the pixels within a few lengths. Run chains side by side in
    threads, as `sample` does: under `vmap` every call costs as much as the longest length allowed.

    Args:
        wavenumber: The pixels, cm-1, in any order. A NumPy array, not a traced one.
        error: Each pixel's standard deviation.
        variance: That of the correlated part.
        length: Its correlation length, cm-1.
        max_length: The longest that `length` will be. Giving it saves compilation and memory; a longer
            length has a log-likelihood of minus infinity.
    """

    error: ArrayLike
    variance: ArrayLike
    length: ArrayLike
    _kernel: BandedRbf
    _pixels: int = eqx.field(static=True)

    def __init__(
        self,
        wavenumber: HostArray,
        error: ArrayLike,
        variance: ArrayLike,
        length: ArrayLike,
        *,
        max_length: float = math.inf,
    ) -> None:
        self.error, self.variance, self.length = error, variance, length
        pixels = np.asarray(wavenumber, np.float64)
        if pixels.max() < _LEAST_WAVENUMBER:
            raise EmberlineError("These pixels look like wavelengths. Convert them with `to_wavenumber`.")
        self._kernel, self._pixels = BandedRbf(pixels, max_length), len(pixels)

    def _parameters(self, like: Array) -> tuple[Array, Array, Array]:
        one_each("residual", like.reshape(len(like), -1)[:, 0], self._pixels, "pixels")
        diagonal = _variance("error", self.error, self._pixels)
        variance, length = checked("variance", self.variance, 0), checked("length", self.length, 0)
        return diagonal.astype(like.dtype), variance.astype(like.dtype), length.astype(like.dtype)

    def _gram(self, columns: Float[Array, "pixel column"]) -> tuple[Float[Array, "column column"], Array]:
        return self._kernel.gram(columns, *self._parameters(columns))

    def predict(
        self, residual: Float[Array, " pixel"]
    ) -> tuple[Float[Array, " pixel"], Float[Array, " pixel"]]:
        """The mean and standard deviation of the correlated part at each pixel, given the residual."""
        residual = as_float(residual)
        diagonal, variance, length = self._parameters(residual)
        solved = self._kernel.solve(residual[:, None], diagonal, variance, length)
        spread = jnp.sqrt(jnp.maximum(diagonal * (1 - diagonal * solved.inverse_diagonal), 0))
        return residual - diagonal * solved.solution[:, 0], spread
