"""Chemical equilibrium up a column, in which whatever condenses stays behind.

Each level minimises the Gibbs energy by Newton's method in the elements' potentials (White, Johnson & Dantzig
1958), starting from the level below. A condensate counts as a species whose amount is a high power of its
saturation, so nothing switches on or off and the result is smooth. It needs 64-bit numbers.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from emberline.atmosphere.chemistry import species
from emberline.atmosphere.chemistry.species import CONDENSED, ELEMENTS, NOBLE, REACTING

SOLIDS = tuple(name for name in CONDENSED if name not in ("MnS", "ZnS"))
_POWER = 100.0  # of the saturation
_AT_SATURATION = 0.1  # the share of its scarcest element that a condensate then takes
_TRACE = 1e-30  # atoms to one of hydrogen: no element, nor the electrons, ever falls below it
_TOLERANCE = 1e-4  # of the last step, whose square is left as the error
_FEW_IONS = 1e-12  # the step of an ion that has this many counts in full, since few electrons still absorb
_BOLD_STEPS, _MOST_STEPS = 12, 400


class Equilibrium(NamedTuple):
    """Molecules for each atom of hydrogen in the deep gas."""

    log_gases: Float[Array, "level gas"]  # natural logarithms, in the order of GASES
    solids: Float[Array, "level solid"]  # what each level keeps, in the order of SOLIDS


def _solved(jacobian: Array, right: Array) -> Array:
    """The Jacobian is positive definite but for its last row and column."""
    edge, factor = jacobian[-1, :-1], jax.lax.linalg.cholesky(jacobian[:-1, :-1], symmetrize_input=False)
    own, response = cho_solve((factor, True), jnp.c_[right[:-1], edge]).T
    last = (right[-1] - edge @ own) / (jacobian[-1, -1] - edge @ response)
    return jnp.r_[own - response * last, last]


class _System:
    """ln(amounts) = slopes @ unknowns + offsets. The unknowns are the potentials, then ln(all the gas)."""

    def __init__(self, solids: tuple[str, ...]) -> None:
        self.terms = np.array([*REACTING.values(), *(CONDENSED[name] for name in solids)])
        self.is_gas = np.arange(len(self.terms)) < len(REACTING)
        self.counts = np.c_[[species.atoms(name) for name in (*REACTING, *solids)], self.is_gas].astype(float)
        self.is_ion = self.counts[:, -2] != 0
        self.atoms = self.counts[:, : len(ELEMENTS)]
        self.power = np.where(self.is_gas, 1, _POWER)
        self.slopes = self.counts * self.power[:, None]
        # Each species' part in the Jacobian, most of whose entries are nought or repeat another.
        pairs = self.counts[:, :, None] * self.slopes[:, None] * (1 + 1e-12 * np.eye(len(self.counts.T)))
        self._pairs, where = np.unique(pairs.reshape(len(pairs), -1), axis=1, return_inverse=True)
        self._where = where.reshape(pairs.shape[1:])

    def log_most(self, elements: Array) -> Array:
        """What the elements allow of each species. Each atom can give one electron."""
        return -jnp.log((self.atoms / elements).max(axis=1) + ~self.atoms.any(axis=1) / elements.sum())

    def solve(
        self, unknowns: Array, log_amounts: Array, offsets: Array, elements: Array, noble: Array
    ) -> tuple[Array, Array, Array]:
        """From a guess, the unknowns and ln(amounts) that use up these elements; and the Jacobian there.

        On the way the amounts are free of the unknowns, and move by bounded steps that shrink if they circle.
        """
        most, wanted = self.log_most(elements), jnp.r_[elements, _TRACE, -noble]
        is_total = np.arange(len(unknowns)) == len(unknowns) - 1
        # ln of how much more a species counts, in the error, than its share of its element.
        weight = self.is_ion * jnp.maximum(most - np.log(_FEW_IONS), 0) + np.log(self.power)
        least = -40 - weight / 2  # ln of the smallest share that the steps follow

        def jacobian(amounts: Array) -> Array:
            return (amounts @ self._pairs)[self._where] - (amounts @ self.is_gas + noble) * np.diag(is_total)

        def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
            unknowns, share, _, count = state
            amounts, misfit = jnp.exp(most + share), self.slopes @ unknowns + offsets - most - share
            total = amounts @ self.is_gas + noble
            excess = (amounts * (1 + misfit)) @ self.counts - wanted
            shift = _solved(
                jacobian(amounts), is_total * total * (1 + unknowns[-1] - jnp.log(total)) - excess
            )
            change = misfit + self.slopes @ shift
            matters = jnp.exp(jnp.minimum(weight + share + jnp.maximum(change, 0), 0))
            size = jnp.abs(change)  # a long step leaves an error as large as itself, and so counts for more
            error = jnp.max(matters * (size * jnp.clip(100 * size, 1, 100) + 1e-6 * jnp.abs(misfit)))
            caution = jnp.maximum(count / _BOLD_STEPS, 1)
            highest = jnp.minimum(jnp.maximum(share + 2 / caution, -3.0), 0.1)
            share = jnp.clip(share + change, jnp.maximum(share - 3 / caution, least), highest)
            return unknowns + shift, share, error, count + 1

        unknowns, share, error, _ = jax.lax.while_loop(
            lambda state: (state[2] > _TOLERANCE) & (state[3] < _MOST_STEPS),
            step,
            (unknowns, jnp.clip(log_amounts - most, least, 0), np.inf, 0),
        )
        found = jnp.exp(jnp.maximum(self.slopes @ unknowns + offsets, most + least))
        return jnp.where(error <= _TOLERANCE, unknowns, np.nan), most + share, jacobian(found)


@partial(jax.jit, static_argnames="condensation")
def equilibrium(
    pressure: Any, temperature: Any, elements: Mapping[str, Any], *, condensation: bool
) -> Equilibrium:
    """At levels from the top down, in bar and K. `elements` are the atoms of each to one of hydrogen.

    A temperature outside the data's range gives NaN, at its level and above.
    """
    system, gases = _System(SOLIDS if condensation else ()), len(REACTING)
    noble = jnp.array([elements[name] for name in NOBLE], float)
    low, high = species.TEMPERATURE_RANGE
    temperature = jnp.where((temperature >= low) & (temperature <= high), temperature, np.nan)
    constants = system.power * (species.basis(temperature) @ system.terms.T)

    def level(below: tuple[Any, ...], offsets: Array) -> tuple[tuple[Any, ...], Array]:
        unknowns, log_amounts, left = below
        offsets += jnp.r_[np.zeros(gases), jnp.log(_AT_SATURATION / (system.atoms[gases:] @ (1 / left)))]
        unknowns, log_amounts, jacobian = system.solve(
            *jax.lax.stop_gradient((unknowns, log_amounts, offsets, left, noble.sum()))
        )
        # A step of no length, from the solution, carries the derivatives.
        found = system.slopes @ unknowns + offsets
        excess = jnp.exp(found) @ system.counts - jnp.r_[left, 0, -noble.sum()]
        found -= system.slopes @ _solved(jacobian, excess - jax.lax.stop_gradient(excess))
        return (unknowns, log_amounts, jnp.exp(found[:gases]) @ system.atoms[:gases] + _TRACE), found

    deep = jnp.array([elements[name] for name in ELEMENTS], float) + _TRACE
    is_minor = ~system.is_gas | system.is_ion
    start = (
        np.zeros(len(system.counts.T)),
        system.log_most(jax.lax.stop_gradient(deep)) - 3 - 7 * is_minor,
        deep,
    )
    _, found = jax.lax.scan(
        level, start, constants - system.is_gas * jnp.log(pressure)[:, None], reverse=True
    )
    return Equilibrium(
        jnp.c_[found[:, :gases], jnp.tile(jnp.log(noble), (len(found), 1))],
        jnp.exp(found[:, gases:]) if condensation else jnp.zeros((len(found), len(SOLIDS))),
    )
