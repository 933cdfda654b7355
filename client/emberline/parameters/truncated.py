"""A truncated normal that holds however far out its bounds lie. NumPyro's fails from about 8 deviations."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri
from jax.scipy.stats import norm
from numpyro.distributions import Distribution, constraints
from scipy import special


class TruncatedNormal(Distribution):
    """All four numbers are fixed. It works in logarithms, mirrored so that the bounds face the low tail."""

    pytree_aux_fields = ("_mean", "_scale", "_ends", "_log_below", "_log_mass")

    def __init__(self, mean: float, deviation: float, low: float, high: float) -> None:
        self._mean, self._ends = mean, (low, high)
        self._scale = -deviation if low - mean > mean - high else deviation
        first, last = np.sort(special.log_ndtr((np.array(self._ends) - mean) / self._scale)).tolist()
        self._log_below, self._log_mass = first, last + math.log(-math.expm1(first - last))
        super().__init__()

    @property
    def support(self) -> Any:
        low, high = self._ends
        if math.isinf(low):
            return constraints.real if math.isinf(high) else constraints.less_than(high)
        return constraints.greater_than(low) if math.isinf(high) else constraints.interval(low, high)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        density = norm.logpdf(value, self._mean, abs(self._scale)) - self._log_mass
        return jnp.where((value >= self._ends[0]) & (value <= self._ends[1]), density, -jnp.inf)

    def cdf(self, value: Any) -> Any:
        below = log_ndtr((jnp.clip(value, *self._ends) - self._mean) / self._scale)
        share = jnp.exp(below - self._log_mass) - math.exp(self._log_below - self._log_mass)
        return share if self._scale > 0 else 1 - share

    def icdf(self, q: Any) -> Any:
        wanted = jnp.logaddexp(self._log_below, self._log_mass + jnp.log(q if self._scale > 0 else 1 - q))
        far = jnp.minimum(wanted, -30.0)  # where exp would underflow: Newton's method, from the asymptote
        x = -jnp.sqrt(-2 * far)
        for _ in range(3):
            x -= (log_ndtr(x) - far) * jnp.exp(log_ndtr(x) - norm.logpdf(x))
        x = jnp.where(wanted < -30, x, ndtri(jnp.exp(wanted)))
        return jnp.clip(self._mean + self._scale * x, *self._ends)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Any:
        margin = jnp.finfo(jnp.result_type(float)).eps
        return self.icdf(jax.random.uniform(key, sample_shape, minval=margin, maxval=1 - margin))
