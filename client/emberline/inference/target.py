"""A NumPyro model as a function of one unconstrained vector."""

import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.interpreters.partial_eval import dce_jaxpr
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_sample
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

_PRIOR_STREAM = 2**31  # each draw's stream is its number
_MOST_NUMBERS = 10**7  # in one array, while drawing from the prior
_CHUNK = 25  # vectors that are turned into parameters at once

Energy = Callable[[Floats], tuple[float, Floats]]


def same_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for another thread, in this thread's 64-bit mode, which JAX keeps per thread."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def wrapped(*args: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*args)

    return wrapped


def hoist(function: Callable[..., Any], *examples: Any) -> tuple[Any, float, Any]:
    """`function` as a pytree of the arrays that it closes over, its work, and the shapes of its result."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, tree = traced.jaxpr, jax.tree.structure(shapes)

    def run(constants: list[Array], *arguments: Any) -> Any:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments)))

    return Partial(run, jax.device_put(traced.consts)), _work(jaxpr), shapes


def finite(energy: Any, gradient: Any) -> tuple[float, Floats]:
    """The energy is infinite wherever either is not finite."""
    if np.isfinite(energy) and np.isfinite(gradient).all():
        return float(energy), np.asarray(gradient, np.float64)
    return np.inf, np.zeros(len(gradient))


class Target:
    """The potential energy (minus the log-posterior) with its gradient, and the way back to parameters.

    Attributes:
        potential: vector -> (energy, gradient). It is a pytree whose leaves are the arrays that the model
            closes over, so opacity tables reach compiled code as arguments and are not copied into it.
        evaluate: Runs `potential`. It may be replaced by code that is compiled anyway.
        names: Of the elements, such as T0 and T[3].
        is_bounded: Which elements stand for a parameter with two bounds.
        blocks: Masks of elements. The Hessian between two blocks is taken to be zero.
        work: Roughly, the numbers that a gradient handles. Unlike a time, it is the same in every run.
        evaluations: How many gradients have been taken.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model = model
        self._bounded: dict[str, bool] = {}
        shapes = jax.eval_shape(self._prior_draw, jax.random.key(0))
        if not shapes:
            raise EmberlineError("The model has no free parameter. Give at least one of them a prior.")
        zeros = jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), shapes)
        origin, self._unravel = ravel_pytree(zeros)
        self.size, self.dtype = origin.size, origin.dtype
        self.is_bounded = np.concatenate(
            [np.full(zeros[name].size, self._bounded[name]) for name in sorted(zeros)]
        )
        self._sites = {name: zeros[name].shape for name in sorted(zeros)}
        self.names = [
            name + (str(list(index)) if index else "")
            for name, shape in self._sites.items()
            for index in np.ndindex(shape)
        ]
        self.blocks = [np.ones(self.size, bool)]
        self.evaluate: Callable[[Any], tuple[Any, Any]] = lambda vector: call(self.potential, vector)
        self.evaluations = 0
        self._lock = threading.Lock()
        self._trace()

    def _trace(self) -> None:
        def energy(vector: Array) -> Array:
            return potential_energy(self._model, (), {}, self._unravel(vector))

        self.potential, self.work, _ = hoist(jax.value_and_grad(energy), np.zeros(self.size, self.dtype))

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """The energy and its gradient. The energy is infinite wherever either is not finite."""
        self.count()
        return finite(*jax.device_get(self.evaluate(np.asarray(vector, self.dtype))))

    def count(self, evaluations: int = 1) -> None:
        with self._lock:
            self.evaluations += evaluations

    def compile_the_rest(self) -> None:
        """Whatever a run needs beside the gradient."""
        self.parameters(np.zeros(self.size))

    def block_of(self, index: int) -> Any:
        return next(block for block in self.blocks if block[index])

    def around(self, position: Floats, index: int) -> Energy:
        """The energy, perhaps more cheaply, for moves from `position` within this element's block."""
        return self

    def _prior_draw(self, key: Array) -> dict[str, Array]:
        seeded = handlers.substitute(handlers.seed(self._model, key), substitute_fn=init_to_sample())
        draw = {}
        for name, site in handlers.trace(seeded).get_trace().items():
            if site["type"] == "sample" and not site["is_observed"]:
                if site["fn"].support.is_discrete:
                    raise EmberlineError(
                        f"The parameter {name} is discrete, and NUTS needs gradients. Sum it out."
                    )
                support = site["fn"].support
                draw[name] = biject_to(support).inv(site["value"])
                support = getattr(support, "base_constraint", support)
                self._bounded[name] = hasattr(support, "lower_bound") and hasattr(support, "upper_bound")
        return draw

    def prior_draws(self, seed: int, count: int) -> Floats:
        """(count, size) vectors, less any that rounding put on a bound.

        The forward model is pruned away. What is left runs step by step, since sites share their few
        operations, and compiling a generator for each would take as long as the model does.
        """
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), _PRIOR_STREAM), count)
        traced = jax.make_jaxpr(lambda key: jax.tree.leaves(self._prior_draw(key)))(keys[0])
        pruned, _ = dce_jaxpr(traced.jaxpr, [True] * len(self._sites), instantiate=True)
        draw = jax.vmap(partial(jax.core.eval_jaxpr, pruned, traced.consts))
        largest = max(math.prod(each.aval.shape) for step in pruned.eqns for each in step.outvars)  # type: ignore[attr-defined]
        at_once = max(_MOST_NUMBERS // largest, 1)
        batches = [draw(keys[start : start + at_once]) for start in range(0, count, at_once)]
        sites = [np.concatenate(each).reshape(count, -1) for each in zip(*batches, strict=True)]
        draws = np.hstack(sites, dtype=np.float64)
        return draws[np.isfinite(draws).all(axis=1)] if np.isfinite(draws).all(axis=1).any() else draws

    def vector(self, values: dict[str, Any]) -> Floats:
        """The inverse of `parameters`, for one set of values."""
        free = unconstrain_fn(self._model, (), {}, {name: values[name] for name in self._sites})
        return np.concatenate([np.ravel(free[name]) for name in self._sites], dtype=np.float64)

    def elements(self, vector: Floats) -> Floats:
        """The parameters' values, in the order of `names`."""
        values = self.parameters(vector)
        return np.concatenate([values[name].ravel()[: math.prod(each)] for name, each in self._sites.items()])

    def parameters(self, vectors: Floats) -> dict[str, Floats]:
        """The sampled and the deterministic sites for (..., size) vectors."""
        if not hasattr(self, "_constrain"):

            def constrain(vector: Array) -> dict[str, Array]:
                return constrain_fn(self._model, (), {}, self._unravel(vector), return_deterministic=True)

            self._constrain = jax.jit(partial(jax.lax.map, constrain))
        rows = vectors.reshape(-1, self.size).astype(self.dtype)
        padded = np.resize(rows, (-(-len(rows) // _CHUNK), _CHUNK, self.size))
        chunks = jax.device_get([self._constrain(chunk) for chunk in padded])
        return {
            name: np.concatenate([chunk[name] for chunk in chunks])[: len(rows)].reshape(
                (*vectors.shape[:-1], *first.shape[1:])
            )
            for name, first in chunks[0].items()
        }


def _work(jaxpr: Any) -> float:
    total = 0.0
    for step in jaxpr.eqns:
        if step.primitive.name == "while" or "callback" in step.primitive.name:
            return math.inf
        inner = [getattr(each, "jaxpr", each) for each in jax.tree.leaves(step.params)]
        total += max(step.params.get("length", 1), 1) * sum(
            _work(each) for each in inner if hasattr(each, "eqns")
        )
        total += sum(math.prod(getattr(each.aval, "shape", ())) for each in (*step.invars, *step.outvars))
    return total


@jax.jit
def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run what `hoist` gave."""
    return function(*arguments)
