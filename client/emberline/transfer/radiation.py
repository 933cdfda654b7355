"""The Planck function, and what a slab does to diffuse light.

Each has a derivative rule that reuses its value, so that a gradient takes no further exponential.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import scale_rows
from emberline_core.constants import C2, PLANCK, SPEED_OF_LIGHT
from emberline_core.elementary import complement, polynomial

# 2 E3(x) = exp(-x) sum(weight / (1 + x / pole)), fitted to 4e-7 for all x >= 0.
_POLES, _WEIGHTS = np.transpose(
    [
        (0.00035612611308, 0.00000032149033),
        (0.00302798353423, 0.00001717447510),
        (0.01699130074832, 0.00045195288317),
        (0.07500334432667, 0.00722931138332),
        (0.27406145842405, 0.06906441035843),
        (0.84557926423915, 0.32093047563331),
        (2.23264931604388, 0.48253702284327),
        (5.27189307869250, 0.11976933093307),
    ]
)
# That sum is 1 - x numerator(x) / denominator(x): one division, and accurate for small x.
_DENOMINATOR = np.poly(-_POLES)
_NUMERATOR = _WEIGHTS @ [np.poly(-np.delete(_POLES, k)) for k in range(len(_POLES))]
_OPAQUE = 40.0


def _planck_scale(wavenumber: Any) -> Any:
    return 2 * math.pi * PLANCK * SPEED_OF_LIGHT**2 * wavenumber**3


@jax.custom_jvp
def planck_flux(temperature: Float[Array, " n"], wavenumber: Any) -> Float[Array, "n wavenumber"]:
    """pi B, in erg/s/cm2/cm-1. The wavenumbers count as constants."""
    x = (C2 / temperature)[:, None] * wavenumber.astype(temperature.dtype)
    root = jnp.exp(-x / 2)  # its square underflows float32 long before the flux does
    return _planck_scale(wavenumber).astype(x.dtype) * root * (root / complement(x, root * root))


@planck_flux.defjvp
def _planck_flux_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    (temperature, wavenumber), flux = primals, planck_flux(*primals)
    wavenumber, per_flux = (each.astype(flux.dtype) for each in (wavenumber, 1 / _planck_scale(wavenumber)))
    return flux, scale_rows(flux * (1 + flux * per_flux) * wavenumber, C2 / temperature**2 * tangents[0])


@jax.custom_jvp
def diffuse_absorption(depth: Array) -> Array:
    """1 - 2 E3(depth): the share of isotropic light that a slab absorbs."""
    x = jnp.minimum(depth, _OPAQUE)
    decay = jnp.exp(-x)
    return complement(x, decay) + x * decay * (polynomial(_NUMERATOR, x) / polynomial(_DENOMINATOR, x))


@diffuse_absorption.defjvp
def _diffuse_absorption_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The slope is 2 E2, and x E2 = exp(-x) - 2 E3."""
    x = jnp.minimum(primals[0], _OPAQUE)
    absorbed = diffuse_absorption(primals[0])
    slope = jnp.where(x > 1e-20, 2 * (absorbed - complement(x, jnp.exp(-x))) / jnp.maximum(x, 1e-20), 2)
    return absorbed, slope * tangents[0]
