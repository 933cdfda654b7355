"""Checks on what users pass to the parts. Shapes and fixed values raise an error even under `jit`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from emberline_core.errors import EmberlineError
from emberline_core.precision import as_float, is_concrete


def checked(name: str, value: ArrayLike, low: float, high: float = math.inf, hint: str = "") -> Array:
    """The value. Where it is out of range: an error, or NaN if it is traced."""
    if is_concrete(value):
        known = np.asarray(value, np.float64)
        if (outside := known[~((known >= low) & (known <= high))]).size:
            allowed = f"from {low:g} to {high:g}" if high < math.inf else f"at {low:g} or more"
            raise EmberlineError(f"The {name} is {outside[0]:g}. Keep it {allowed}. {hint}".rstrip())
        return as_float(value)
    value = as_float(value)
    return jnp.where((value >= low) & (value <= high), value, jnp.nan)


def one_each(name: str, values: ArrayLike, count: int, of: str, *, or_one: bool = False) -> Array:
    """The values, if there is one for each of `count` things; or, with `or_one`, one for all."""
    array = as_float(values)
    if array.shape != (count,) and not (or_one and array.shape in ((), (1,))):
        raise EmberlineError(
            f"The {name} has the shape {array.shape}. Give {'one value, or ' * or_one}one for each of the "
            f"{count} {of}."
        )
    return array


def check_kind(name: str, value: Any, kind: Any, wanted: str) -> None:
    if not isinstance(value, kind) or isinstance(value, type):
        found = f"the class {value.__name__}" if isinstance(value, type) else f"a {type(value).__name__}"
        raise EmberlineError(f"The {name} is {found}. Give {wanted}.")
