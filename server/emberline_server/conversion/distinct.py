"""The few different values among many, without sorting them."""

import numpy as np
from numpy.typing import NDArray

from emberline_core.grid import Floats

_BITS = 16
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing


def distinct(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """`some` and `index` such that values[some][index] are the values. A few may be in `some` many times."""
    bits, every = values.view(np.uint64), np.arange(len(values))
    slot = ((bits ^ bits >> np.uint64(32)) * _GOLDEN >> np.uint64(64 - _BITS)).view(np.int64)
    table = np.empty(1 << _BITS, np.intp)
    table[slot] = every
    alike = table.take(slot)
    alike = np.where(bits.take(alike) == bits, alike, every)
    some, number = np.flatnonzero(alike == every), np.empty_like(every)
    number[some] = np.arange(len(some))
    return some, number.take(alike)
