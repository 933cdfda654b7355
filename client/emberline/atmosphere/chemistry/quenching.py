"""Carbon and nitrogen that rise faster than they react keep the state of the level where they last could."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.chemistry.equilibrium import SOLIDS, Equilibrium
from emberline.atmosphere.chemistry.species import GASES
from emberline.atmosphere.composition import atom_count
from emberline_core.constants import ATOMIC_MASS, BOLTZMANN

# The gases that each reaction's speed decides.
_HELD = {"CO": ("CO", "CO2", "CH4", "C2H2", "C2H4", "C2H6"), "NH3": ("NH3", "N2"), "HCN": ("HCN", "HNC")}
_INDEX = {name: index for index, name in enumerate(GASES)}
_ROUNDING = 0.02  # of the corners, so that they have a gradient


def log_lags(pressure: Any, temperature: Any, metallicity: Any, gravity: Any, weight: Any, kzz: Any) -> Any:
    """By reaction, ln of its time over that of mixing through a scale height: Zahnle & Marley (2014)."""
    ln_p, ln_m = jnp.log(pressure), np.log(10) * metallicity
    mixing = 2 * jnp.log(BOLTZMANN * temperature / (weight * ATOMIC_MASS * gravity)) - jnp.log(kzz)
    usual = np.log(1.5e-6) - ln_p - 0.7 * ln_m + 42000 / temperature
    times = {
        "CO": -jnp.logaddexp(-usual, 2 * ln_p - np.log(40) - 25000 / temperature),
        "NH3": np.log(1e-7) - ln_p + 52000 / temperature,
        "HCN": np.log(1.5e-4) - ln_p - 0.7 * ln_m + 36000 / temperature,
        "CO2": np.log(1e-10) - ln_p / 2 + 38000 / temperature,
    }
    return {name: time - mixing for name, time in times.items()}


def _held(values: Float[Array, "level n"], lag: Array) -> Float[Array, "level n"]:
    """Where `lag` is positive, the values from where it crossed zero, or else from the deepest level."""
    size = jnp.hypot(lag, _ROUNDING)
    frozen = 0.5 + 0.5 * (lag[:-1] + lag[1:]) / (size[:-1] + size[1:])  # of each step between levels

    def rise(below: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        own, share = level
        return (own + share * (below - own),) * 2

    return jnp.r_[jax.lax.scan(rise, values[-1], (values[:-1], frozen), reverse=True)[1], values[-1:]]


def _positive(ratio: Array) -> Array:
    """The ratio, where that is well above zero. One stays one."""
    return (ratio + jnp.hypot(ratio, _ROUNDING)) / (1 + np.hypot(1, _ROUNDING)) + 1e-12


def quenched(state: Equilibrium, lags: Mapping[str, Array]) -> Float[Array, "level gas"]:
    """The amounts of GASES. `lags` are by reaction; with none for CO2, that freezes with CO."""
    before = jnp.exp(state.log_gases)

    def total(gases: Array, **counts: float) -> Array:
        return gases @ np.array([counts.get(name, 0.0) for name in GASES])

    # Water has the oxygen that carbon does not hold, less what rock takes higher up.
    rain = jnp.cumsum(state.solids[::-1, SOLIDS.index("H2O")])[::-1]
    spare = total(before, H2O=1, OH=1, O=1, O2=2) + rain + 1e-100
    volatile = spare + total(before, CO=1, CO2=2)
    names = [name for own in _HELD.values() for name in own]
    places = np.array([_INDEX[name] for name in names])
    reactions = [reaction for reaction, own in _HELD.items() for _ in own] + ["CO"] * 2
    held = _held(
        jnp.c_[state.log_gases[:, places], jnp.log(spare), volatile],
        jnp.stack([lags[reaction] for reaction in reactions], axis=1),
    )
    logs = dict(zip(names, held.T, strict=False))
    left = jnp.exp(held[:, -2]) + volatile - held[:, -1]
    if "CO2" in lags:  # it goes on reacting with the quenched CO and water
        water = held[:, -2] + jnp.log(_positive(left / jnp.exp(held[:, -2])) / spare)
        follows = state.log_gases[:, _INDEX["CO2"]] - state.log_gases[:, _INDEX["CO"]] + water
        ratio = _held(follows[:, None], lags["CO2"][:, None])[:, 0]
        both, frozen = jnp.logaddexp(logs["CO"], logs["CO2"]), logs["CO2"]
        logs |= {"CO": both - jax.nn.softplus(ratio), "CO2": both - jax.nn.softplus(-ratio)}
        left -= jnp.exp(logs["CO2"]) - jnp.exp(frozen)
    after = before.at[:, places].set(jnp.exp(jnp.stack([logs[name] for name in names], axis=1)))
    wetter = jnp.exp(held[:, -2]) * _positive(left / jnp.exp(held[:, -2])) / spare
    after *= jnp.where(np.isin(GASES, ("H2O", "OH", "O", "O2")), wetter[:, None], 1)
    freed = (before - after) @ np.array([atom_count(name, "H") for name in GASES], float)
    richer = _positive(1 + freed / total(before, H2=2, H=1))
    return after * jnp.where(np.isin(GASES, ("H2", "H")), richer[:, None], 1)
