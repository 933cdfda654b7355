"""What a mixture of gases weighs."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from emberline.atmosphere.atmosphere import Absorber
from emberline.atmosphere.composition import background_mass
from emberline_core.errors import EmberlineError
from emberline_core.precision import as_float, is_concrete


class Mixture(eqx.Module):
    """Absorbers, and a background gas that fills whatever they leave.

    Args:
        background: Its gases by name, in proportion by mass.
        absorbers: Those of the atmosphere, each molecule once.
        by_volume: The background's proportions are by number of molecules.

    Attributes:
        mmr: The background gases' mass mixing ratios, for `Collisions` and `Rayleigh`.
        mean_molecular_weight: For the `Atmosphere`.
    """

    mmr: dict[str, Array]
    mean_molecular_weight: Array

    def __init__(
        self, background: Mapping[str, Any], absorbers: Sequence[Absorber] = (), *, by_volume: bool = False
    ) -> None:
        rest = 1 - as_float(sum(as_float(each.mmr) for each in absorbers))
        weights = {
            gas: share * (background_mass(gas) if by_volume else 1) for gas, share in background.items()
        }
        total = as_float(sum(weights.values()))
        is_possible = (rest >= 0) & (total > 0)
        if is_concrete(is_possible) and not np.all(is_possible):
            raise EmberlineError(
                "Keep the absorbers' mixing ratios to a sum of 1, and give a background gas."
            )
        self.mmr = {
            gas: jnp.where(is_possible, rest, jnp.nan) * each / total for gas, each in weights.items()
        }
        moles = [mmr / background_mass(gas) for gas, mmr in self.mmr.items()]
        self.mean_molecular_weight = 1 / jnp.add(
            sum(moles), sum(as_float(each.mmr) / each.opacity.mass for each in absorbers)
        )
