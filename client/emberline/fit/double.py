"""Run a function in 64-bit mode for a caller who may be in JAX's default, 32-bit one."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from emberline.parameters.matching import Values
from emberline_core.precision import FULL, is_concrete


def in_64_bits(
    function: Callable[[Any, Values], Any], constants: Any, derivative: Any
) -> Callable[[Values], Any]:
    """`function` of the values alone, compiled. `derivative` is `jax.grad` or `jax.jacfwd`.

    JAX differentiates and lowers in the mode of the outermost caller. So one who traces in 32 bits gets code
    that is lowered already, and a Jacobian that is taken here, both rounded to float32.
    """
    leaves, structure = jax.tree.flatten(constants)

    def widened(leaves: list[Any], values: Values) -> Any:
        return function(
            jax.tree.unflatten(structure, leaves), jax.tree.map(lambda x: jnp.asarray(x, jnp.float64), values)
        )

    compiled = jax.jit(widened)

    @cache
    def lowered(with_slopes: bool, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Any:
        def rounded(leaves: list[Any], values: Values) -> Any:
            found = (derivative(widened, argnums=1) if with_slopes else widened)(leaves, values)
            return jax.tree.map(lambda each: each.astype(jnp.float32), found)

        like = {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes}
        return jax.export.export(jax.jit(rounded))(leaves, like)

    def call(with_slopes: bool, values: Values) -> Any:
        with jax.enable_x64(True):
            code = lowered(with_slopes, tuple((name, each.shape) for name, each in values.items()))
            return sequential_vmap(partial(code.call, leaves))(values)

    narrow = jax.custom_jvp(partial(call, False))

    @narrow.defjvp
    def _(primals: tuple[Values], tangents: tuple[Values]) -> tuple[Any, Any]:
        slopes, changes = call(True, *primals), tangents[0].items()
        terms = (jnp.tensordot(slopes[name], each, each.ndim, precision=FULL) for name, each in changes)
        return narrow(*primals), sum(terms)

    def evaluate(values: Values) -> Any:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return compiled(leaves, values)
        if not is_concrete(values):
            return narrow({name: jnp.asarray(each, jnp.float32) for name, each in values.items()})
        with jax.enable_x64(True), jax.core.eval_context():
            return np.asarray(compiled(leaves, {name: np.asarray(x, float) for name, x in values.items()}))[
                ()
            ]

    return evaluate
