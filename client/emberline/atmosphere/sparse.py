"""The few points of a grid at which what is smooth in wavelength is computed."""

import math
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline_core.precision import FULL

_STEP = 0.002  # the most in ln(wavenumber) between two of them, unless the grid's own step is wider
_TILE = 256  # points; on a CPU, a tile's arrays should stay in the cache


class Sparse:
    """Straight lines join these points. The grid is cut into tiles, each of which has only a few of them.

    Attributes:
        index: Of each point, in the grid.
        wavenumber: Of each point.
        members: (tile, few): the points that each tile needs.
        weights: (tile, few, point in the tile): the share of each.
    """

    def __init__(self, wavenumber: np.ndarray, tile: int) -> None:
        self._points = points = len(wavenumber)
        steps = np.diff(np.log(wavenumber))
        along = np.r_[0, np.cumsum(np.where(steps < 0, 1, steps))]
        furthest, index = along.searchsorted(along + _STEP, "right") - 1, [0]
        while index[-1] < points - 1:
            index.append(max(furthest[index[-1]], index[-1] + 1))
        self.index, self.wavenumber = np.array(index), wavenumber[index]

        tiles = -(-points // tile)
        self._shape = tiles, min(-(-points // (16 * tiles)) * 16, tile)
        self._spare = math.prod(self._shape) - points
        padded = np.pad(along, (0, self._spare), "edge").reshape(self._shape)
        place = np.asarray(np.interp(padded, along[index], np.arange(len(index))))
        first = np.floor(place[:, :1]).astype(int)
        members = first + np.arange(np.max(np.ceil(place) - first) + 1, dtype=int)
        self.members = np.minimum(members, len(index) - 1)
        self.weights = np.maximum(1 - np.abs(place[:, None] - members[..., None]), 0)

    def pick(self, values: Any) -> Array:
        """These points, of values whose last axis broadcasts to the grid."""
        values = jnp.atleast_1d(values)
        return values[..., self.index if values.shape[-1] > 1 else 0 * self.index]

    def tiled(self, values: Float[Array, "row wavenumber"]) -> Float[Array, "tile row point"]:
        padded = jnp.pad(values, ((0, 0), (0, self._spare)), "edge")
        return padded.reshape(len(values), *self._shape).swapaxes(0, 1)

    def joined(self, values: Float[Array, "... tile point"]) -> Float[Array, "... wavenumber"]:
        return values.reshape(*values.shape[:-2], -1)[..., : self._points]

    def spread(self, values: Float[Array, "row few"]) -> Float[Array, "row wavenumber"]:
        """From these points to all."""
        weights = self.weights.astype(values.dtype)
        return self.joined(jnp.einsum("rtf,tfp->rtp", values[:, self.members], weights, precision=FULL))


@lru_cache(maxsize=4)
def sparse(grid: Any) -> Sparse:
    return Sparse(grid.wavenumber, _TILE if jax.default_backend() == "cpu" else 64 * _TILE)
