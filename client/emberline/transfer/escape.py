"""How much of the light that is emitted at an optical depth leaves the top."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline_core.elementary import polynomial

# E2(x) = exp(-x) sum(weight / (x + pole)), fitted to a relative 1e-5 (1 + 0.3 / x) up to x = 50.
_POLES, _WEIGHTS = np.transpose(
    [
        (0.022420301, 0.001174639),
        (0.152382697, 0.031600710),
        (0.607822580, 0.244344300),
        (1.810254842, 0.529233428),
        (4.565027606, 0.193581380),
    ]
)
_DENOMINATOR = np.poly(-_POLES)
_NUMERATOR = 2 * _WEIGHTS @ [np.poly(-np.delete(_POLES, k)) for k in range(len(_POLES))]
_OPAQUE = 75.0  # exp(-x) still fits float32
TINY = 1e-15


@jax.custom_jvp
def escape(above: Array) -> Array:
    """2 E2: the flux that leaves the top from a unit of source and of optical depth."""
    x = jnp.minimum(above, _OPAQUE)
    return jnp.where(
        above > _OPAQUE, 0, jnp.exp(-x) * polynomial(_NUMERATOR, x) / polynomial(_DENOMINATOR, x)
    )


_PRODUCT = np.polymul(_NUMERATOR, _DENOMINATOR)
_SLOPE = np.polysub(
    np.polymul(np.polyder(_NUMERATOR), _DENOMINATOR), np.polymul(_NUMERATOR, np.polyder(_DENOMINATOR))
)


@escape.defjvp
def _escape_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x, value = jnp.minimum(primals[0], _OPAQUE), escape(primals[0])
    return value, value * (polynomial(_SLOPE, x) / polynomial(_PRODUCT, x) - 1) * tangents[0]


def transmission(above: Array) -> Array:
    """2 E3"""
    return jnp.maximum(jnp.exp(-above) - above * escape(above) / 2, 0)
