"""Gaussian noise models, and the likelihood of a residual under them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import checked, one_each
from emberline.observation.banded import BandedRbf
from emberline.observation.covariance import Columns, Gram, Kernel, products
from emberline.observation.matern import Matern32
from emberline.parameters.priors import Prior, log_uniform, uniform
from emberline.parameters.quantity import DATA_UNIT, NOT_NEGATIVE, POSITIVE, declare
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL, ByIdentity, as_float

_declare = partial(declare, is_noise=True)
JITTER = _declare(
    "jitter", DATA_UNIT, "noise beyond the errors", r"\sigma_j", NOT_NEGATIVE, Prior(exponential=10), 0.0
)
ERROR_SCALE = _declare("error_scale", "", "factor on the errors", r"s_\sigma", POSITIVE, uniform(0.5, 5), 1.0)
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

# Each is built from the orders' ascending wavenumbers, and the longest that their lengths will be.
KERNELS: dict[str, Callable[[Sequence[Floats], ArrayLike], Kernel]] = {
    "rbf": BandedRbf,
    "matern32": lambda wavenumbers, _: Matern32(wavenumbers),
}


def white_gram(columns: Columns, variance: Float[Array, "order pixel"]) -> tuple[Gram, Array]:
    """`Kernel.gram` for independent pixels."""
    return products(columns / variance[:, None], columns), jnp.sum(jnp.log(variance), axis=1)


def best_weights(gram: Gram) -> Float[Array, "order column"]:
    """Those of the columns in what is left of the first, the residual, once the others are fitted to it."""
    fitted = jnp.linalg.solve(gram[:, 1:, 1:], gram[:, 1:, :1])[..., 0]
    return jnp.concatenate([jnp.ones_like(gram[:, 0, :1]), -fitted], axis=1)


def log_marginal(gram: Gram, log_determinant: Array, pixels: int) -> Array:
    """The log-density of all orders' first columns, marginalised over any sum of their other columns.

    `pixels` counts those of all orders. Whatever is not finite becomes minus infinity.
    """
    chi2, freedom = gram[:, 0, 0], pixels - len(gram) * (gram.shape[1] - 1)
    if gram.shape[1] > 1:
        chi2 = jnp.sum(gram[:, 0] * best_weights(gram), axis=1)
        log_determinant += jnp.linalg.slogdet(gram[:, 1:, 1:])[1]
    value = -0.5 * (jnp.sum(chi2 + log_determinant) + freedom * math.log(2 * math.pi))
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def correlated_part(
    residual: Array, diagonal: Array, solution: Array, inverse_diagonal: Array
) -> tuple[Array, Array]:
    """Its mean and standard deviation given the residual, from C^-1 residual and the diagonal of C^-1."""
    variance = diagonal * (1 - diagonal * inverse_diagonal)
    is_known = variance <= 0  # the root has no slope there
    return residual - diagonal * solution, jnp.where(is_known, 0, jnp.sqrt(jnp.where(is_known, 1, variance)))


class Noise(ByIdentity):
    """A covariance between pixels."""

    @abstractmethod
    def _gram(self, columns: Columns) -> tuple[Gram, Array]:
        """columns' C^-1 columns, and ln det C, for a batch of one order."""

    def log_likelihood(
        self, residual: Float[Array, " pixel"], basis: Float[Array, "pixel term"] | None = None
    ) -> Array:
        """The log-density of data minus model, or minus infinity if the model is NaN anywhere.

        With a `basis`, any sum of its columns may be added to the model, and their coefficients are
        marginalised under a flat prior.
        """
        residual = as_float(residual)
        return log_marginal(*self._gram(_columns(residual, basis)), len(residual))

    def best_fit(
        self, residual: Float[Array, " pixel"], basis: Float[Array, "pixel term"]
    ) -> Float[Array, " pixel"]:
        """The sum of the basis's columns that is most likely to be `residual`."""
        gram, _ = self._gram(_columns(as_float(residual), basis))
        return -jnp.dot(basis, best_weights(gram)[0, 1:], precision=FULL)


def _columns(residual: Array, basis: Array | None) -> Columns:
    if residual.ndim != 1 or (basis is not None and np.shape(basis)[:-1] != residual.shape):
        raise EmberlineError(
            f"The residual has the shape {residual.shape}, and the basis {getattr(basis, 'shape', None)}. "
            "Give a value for each pixel, and as the basis `NormalisedFlux.basis(model)` or nothing."
        )
    return (residual[:, None] if basis is None else jnp.column_stack([residual, basis])).T[None]


def _variance(name: str, deviation: ArrayLike, pixels: int) -> Float[Array, " pixel"]:
    return jnp.broadcast_to(
        one_each(name, checked(name, deviation, 0), pixels, "pixels", or_one=True) ** 2, pixels
    )


class JitterNoise(Noise):
    """Independent pixels, with `jitter` added to each `error` in quadrature."""

    error: ArrayLike
    jitter: ArrayLike = 0.0

    def _gram(self, columns: Columns) -> tuple[Gram, Array]:
        pixels = columns.shape[-1]
        variance = _variance("error", self.error, pixels) + _variance("jitter", self.jitter, pixels)
        return white_gram(columns, variance[None])


class GpNoise(Noise):
    """Correlated noise: variance x a kernel of the distance dnu, plus the squared errors on the diagonal.

    Args:
        wavenumber: The pixels, cm-1, in any order. A NumPy array, not a traced one.
        error: Each pixel's standard deviation.
        variance: That of the correlated part.
        length: Its correlation length, cm-1.
        max_length: For "rbf", the longest that `length` will be. Giving it saves compilation and memory; a
            length too long for what was compiled has a log-likelihood of minus infinity.
        kernel: "rbf" is exp(-dnu^2 / 2 length^2), and costs pixels times the square of the pixels within a
            few lengths; under `vmap`, within the batch's longest. "matern32" is (1 + x) exp(-x) with
            x = sqrt(3) dnu / length, and costs far less, whatever the length.
    """

    error: ArrayLike
    variance: ArrayLike
    length: ArrayLike
    _kernel: Kernel
    _ascending: Int[Array, " pixel"]

    def __init__(
        self,
        wavenumber: HostArray,
        error: ArrayLike,
        variance: ArrayLike,
        length: ArrayLike,
        *,
        max_length: float = math.inf,
        kernel: str = "rbf",
    ) -> None:
        self.error, self.variance, self.length = error, variance, length
        pixels = np.asarray(wavenumber, np.float64)
        if pixels.max() < _LEAST_WAVENUMBER:
            raise EmberlineError("These pixels look like wavelengths. Convert them with `to_wavenumber`.")
        if kernel not in KERNELS:
            raise EmberlineError(f"There is no kernel {kernel!r}. Use {' or '.join(map(repr, KERNELS))}.")
        ascending = np.argsort(pixels)
        self._kernel = KERNELS[kernel]([pixels[ascending]], max_length)
        self._ascending = jnp.asarray(ascending.astype(np.int32))

    def _arguments(self, columns: Columns) -> tuple[Columns, Array, Array, Array]:
        """Those of the kernel's methods."""
        pixels, dtype = len(self._ascending), columns.dtype
        one_each("residual", columns[0, 0], pixels, "pixels")
        return (
            columns[..., self._ascending],
            _variance("error", self.error, pixels)[None, self._ascending].astype(dtype),
            checked("variance", self.variance, 0).astype(dtype).reshape(1),
            checked("length", self.length, 0).astype(dtype).reshape(1),
        )

    def _gram(self, columns: Columns) -> tuple[Gram, Array]:
        return self._kernel.gram(*self._arguments(columns))

    def predict(
        self, residual: Float[Array, " pixel"]
    ) -> tuple[Float[Array, " pixel"], Float[Array, " pixel"]]:
        """The mean and standard deviation of the correlated part at each pixel, given the residual."""
        columns, diagonal, variance, length = self._arguments(_columns(as_float(residual), None))
        solved = self._kernel.solve(columns, diagonal, variance, length)
        mean, spread = (
            jnp.zeros_like(each[0]).at[self._ascending].set(each[0])
            for each in correlated_part(
                columns[:, 0], diagonal, solved.solution[:, 0], solved.inverse_diagonal
            )
        )
        return mean, spread
