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
        self.mmr = filled(background, sum(as_float(each.mmr) for each in absorbers), by_volume=by_volume)
        self.mean_molecular_weight = 1 / moles(
            self.mmr, [(each.mmr, each.opacity.mass) for each in absorbers]
        )


def filled(background: Mapping[str, Any], taken: Any, *, by_volume: bool = False) -> dict[str, Array]:
    """The mass fractions of gases in these proportions, when they fill all but the share `taken`."""
    weights = {gas: share * (background_mass(gas) if by_volume else 1) for gas, share in background.items()}
    rest, total = 1 - as_float(taken), as_float(sum(weights.values()))
    is_possible = (rest >= 0) & (total > 0)
    if is_concrete(is_possible) and not np.all(is_possible):
        raise EmberlineError("Keep the absorbers' mixing ratios to a sum of 1, and give a background gas.")
    return {gas: jnp.where(is_possible, rest, jnp.nan) * each / total for gas, each in weights.items()}


def moles(background: Mapping[str, Any], absorbers: Sequence[tuple[Any, float]]) -> Array:
    """In a gram of these gases by name, and of absorbers given as (mass fraction, molecular mass)."""
    parts = [*((mmr, background_mass(gas)) for gas, mmr in background.items()), *absorbers]
    return as_float(sum(as_float(mmr) / mass for mmr, mass in parts))


def dissociated(background: Mapping[str, Any], atoms: Any) -> dict[str, Any]:
    """With this mass fraction of H. The atoms take the place of H2 and, once that is gone, of the rest."""
    spare = background.get("H2", 0.0) + background.get("H", 0.0) - atoms
    others = {gas: mmr for gas, mmr in background.items() if gas not in ("H", "H2")}
    kept = jnp.clip(1 + spare / (sum(others.values()) + 1e-12), 0, 1)
    return {gas: mmr * kept for gas, mmr in others.items()} | {"H2": jnp.maximum(spare, 0), "H": atoms}
