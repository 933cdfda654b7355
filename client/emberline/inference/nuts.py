"""Hamiltonian chains in a given frame, a round of draws at a time.

The integrator turns the unit Gaussian's part of the motion exactly, and kicks with the rest of the force
(Casas, Sanz-Serna & Shaw 2022). So a parameter that the frame makes Gaussian adds no error, however many
there are. A quarter of a turn then gives an independent draw. Where the frame is too poor for that, NumPyro's
NUTS finds the trajectory's length. A trajectory of set length is its tree with one long leaf, so both are one
compiled program.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.infer.hmc_util import build_tree

from emberline.inference.frame import Frame
from emberline.inference.peak import Map
from emberline.inference.target import Target
from emberline_core.grid import Floats
from emberline_core.precision import cast

ROUND = 25  # draws of each chain between looks at them all
QUARTER = math.pi / 2
_MAX_TREE_DEPTH = 10
_MOST_STEPS = 255  # of a trajectory of set length
_LONGEST_STEP = 1.0
_ABSURD = 1e30

Potential = Callable[[Array], tuple[Array, Array]]


class Draw(NamedTuple):
    """A chain's state, and how the step that led to it went. Arrays of these gain leading axes."""

    position: Any
    potential_energy: Any
    gradient: Any
    step_size: Any
    n_steps: Any
    acceptance_rate: Any
    diverging: Any
    energy: Any


class Pace(NamedTuple):
    step_size: Any
    width: Any  # the posterior's largest standard deviation in the frame; zero for NUTS
    acceptance: Any  # the rate to which the step size adapts on the way; zero to hold it


def stack(draws: list[Draw], axis: int = 0, join: Callable[..., Any] = np.stack) -> Draw:
    return Draw(*(join(field, axis=axis) for field in zip(*draws, strict=True)))


class Nuts:
    """The compiled round. Frame and pace are its arguments, so adapting them compiles nothing.

    Compiling the model takes as long as thousands of its gradients, so the optimiser borrows this code too.

    Attributes:
        is_vectorised: Whether the chains are one batch, as suits an accelerator, or have a thread each.
    """

    def __init__(self, target: Target, seed: int) -> None:
        self._target, self._seed = target, seed
        self._identity = self._on_device(Frame.linear(np.zeros(target.size), np.eye(target.size)))
        self.is_vectorised = jax.default_backend() != "cpu"

    def evaluate(self, position: Floats) -> tuple[Any, Any]:
        """The energy and its gradient, from a round of no draws."""
        pace, label = np.zeros(3, self._target.dtype), np.zeros(4, np.uint32)
        start = np.array([position, position], self._target.dtype)
        draw = _unpack(np.asarray(_round(self._target.potential, self._identity, pace, start, label))[0])
        return np.where(draw.potential_energy < _ABSURD / 2, draw.potential_energy, np.inf), draw.gradient

    def _on_device(self, frame: Frame) -> Frame:
        return jax.device_put(cast(frame, self._target.dtype))

    def advance(
        self, positions: Floats, frame: Frame, pace: Pace, iterations: range, side_by_side: Map
    ) -> Draw:
        """The next (chain, draw) states. Each chain spends one gradient beyond its `n_steps`.

        A draw's randomness follows from the seed, the chain and the iteration alone, so neither threads
        nor a restart change it.
        """
        dtype = self._target.dtype
        starts = np.stack([frame.whiten(positions.astype(np.float64)), positions], axis=1).astype(dtype)
        labels = np.array(
            [[self._seed, chain, iterations.start, len(iterations)] for chain in range(len(starts))],
            np.uint32,
        )
        shared = self._target.potential, self._on_device(frame), np.array(pace, dtype)
        if self.is_vectorised:
            rows = _rounds(*shared, starts, labels)
        else:
            rows = list(
                side_by_side(lambda own: np.asarray(_round(*shared, *own)), zip(starts, labels, strict=True))
            )
        return _unpack(np.asarray(rows)[:, 1 : 1 + len(iterations)])


def _unpack(rows: Any) -> Draw:
    position, gradient = np.split(rows[..., 6:], 2, axis=-1)
    potential_energy, step_size, steps, acceptance, diverging, energy = np.moveaxis(rows[..., :6], -1, 0)
    return Draw(
        position, potential_energy, gradient, step_size, steps.astype(int), acceptance, diverging > 0, energy
    )


class _Known(NamedTuple):
    """What a gradient yields. NumPyro carries it through the tree in the place of a plain gradient."""

    kick: Array  # the gradient by the white coordinates, less the unit Gaussian's
    position: Array
    potential_energy: Array
    gradient: Array


def _leaf(potential: Potential, frame: Frame, steps: Array) -> Callable[..., Any]:
    """An integrator for NumPyro that takes this many steps, or ends where the energy is not finite."""

    def update(step_size: Array, _: Any, state: tuple[Any, ...]) -> tuple[Any, ...]:
        def step(carried: tuple[Any, ...]) -> tuple[Any, ...]:
            count, white, momentum, _, known = carried
            momentum -= step_size / 2 * known.kick
            cos, sin = jnp.cos(step_size), jnp.sin(step_size)
            white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            (position, log_jacobian), pull_back = jax.vjp(frame.place, white)
            energy, gradient = potential(position)
            energy = energy.astype(white.dtype)
            known = _Known(
                pull_back((gradient, -jnp.ones_like(energy)))[0] - white, position, energy, gradient
            )
            return count + 1, white, momentum - step_size / 2 * known.kick, energy - log_jacobian, known

        start = (0, *state[:2], jnp.zeros_like(step_size), state[3])
        return lax.while_loop(lambda each: (each[0] < steps) & jnp.isfinite(each[3]), step, start)[1:]

    return update


def _advance(potential: Potential, frame: Frame, pace: Array, start: Array, label: Array) -> Array:
    """A row for the start and for each draw. The first is a step of no length from an absurd energy."""
    first_step, width, acceptance = pace
    white, position = start
    seed, chain, first, count = label

    def draw(number: Array, carried: tuple[Any, ...]) -> tuple[Any, ...]:
        rows, step_size, white, energy, known = carried
        shared = jax.random.fold_in(jax.random.key(seed), first + number)
        keys = jax.random.split(jax.random.fold_in(shared, chain))
        # The length is the same for every chain, so that none of a batch waits for another.
        length = QUARTER * (0.8 + jax.random.uniform(shared, dtype=white.dtype) * (1.2 * width - 0.8))
        is_set = (width > 0) | (number == 0)
        steps = jnp.where((width > 0) & (number > 0), jnp.ceil(length / step_size).clip(1, _MOST_STEPS), 1)
        taken = (number > 0) * jnp.where(width > 0, jnp.minimum(length / steps, step_size), step_size)
        with jax.default_matmul_precision("highest"):
            tree = build_tree(
                _leaf(potential, frame, steps),
                lambda _, momentum: jnp.sum(momentum**2) / 2,
                (white, jax.random.normal(keys[0], white.shape, white.dtype), energy, known),
                jnp.ones_like(white),
                taken,
                keys[1],
                max_tree_depth=(jnp.where(is_set, 1, _MAX_TREE_DEPTH), _MAX_TREE_DEPTH),
            )
        known, rate = tree.z_proposal_grad, tree.sum_accept_probs / tree.num_proposals
        scalars = known.potential_energy, step_size, steps * tree.num_proposals, rate, tree.diverging
        row = jnp.hstack([*scalars, tree.z_proposal_energy, known.position, known.gradient])
        excess = (rate - acceptance) / (1 - acceptance)  # at most 1
        change = (acceptance > 0) * (number > 0) * jnp.maximum(0.3 * excess / (number + 1) ** 0.6, -0.7)
        step_size = jnp.minimum(step_size * jnp.exp(change), _LONGEST_STEP).astype(white.dtype)
        return rows.at[number].set(row), step_size, tree.z_proposal, tree.z_proposal_pe, known

    absurd, nothing = jnp.full_like(first_step, _ABSURD), jnp.zeros_like(white)
    rows = jnp.zeros((1 + ROUND, 6 + 2 * len(white)), white.dtype)
    carried = (
        rows,
        jnp.minimum(first_step, _LONGEST_STEP),
        white,
        absurd,
        _Known(nothing, position, absurd, nothing),
    )
    return lax.fori_loop(np.uint32(0), count + 1, draw, carried)[0]


_round = jax.jit(_advance)
_rounds = jax.jit(jax.vmap(_advance, (None, None, None, 0, 0)))
