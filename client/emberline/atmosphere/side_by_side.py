"""Windows of one lattice, laid end to end so that one program serves them all."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from emberline_core.grid import Floats, Grid
from emberline_core.opacity.base import Opacity


@dataclass(frozen=True)
class SideBySide:
    """It stands in for a `Grid`. Each window is padded to whole tiles with copies of its last point.

    Whatever mixes points mixes neighbouring windows too, so each needs a margin around its pixels.

    Attributes:
        windows: Ascending, with one step.
        tile: How many points a tile has.
    """

    windows: tuple[Grid, ...]
    tile: int

    @classmethod
    def of(cls, windows: Sequence[Grid]) -> "SideBySide":
        """With the tile that wastes least. A CPU's must fit its cache, and a GPU gains from large ones."""
        sizes = np.arange(16, (1024 if jax.default_backend() == "cpu" else 16384) + 1, 16)
        tiles = sum(-(-each.points // sizes) for each in windows)
        return cls(tuple(windows), int(sizes[np.argmin(tiles * (sizes + sizes[-1] // 16))]))

    @cached_property
    def first_tiles(self) -> list[int]:
        """Of each window, and then the count of all tiles."""
        return np.cumsum([0, *(math.ceil(each.points / self.tile) for each in self.windows)]).tolist()

    @property
    def points(self) -> int:
        return self.first_tiles[-1] * self.tile

    @property
    def bounds(self) -> tuple[float, float]:
        return self.windows[0].bounds[0], self.windows[-1].bounds[1]

    @property
    def velocity_step(self) -> float:
        return self.windows[0].velocity_step

    @cached_property
    def wavenumber(self) -> Floats:
        return np.concatenate(
            [np.pad(each.wavenumber, (0, -each.points % self.tile), "edge") for each in self.windows]
        )

    def window_of(self, wavenumber: ArrayLike) -> np.ndarray:
        return np.searchsorted(
            [each.bounds[0] for each in self.windows[1:]], np.asarray(wavenumber), side="right"
        )

    def position(self, wavenumber: ArrayLike) -> Floats:
        window, starts = self.window_of(wavenumber), np.array([each.bounds[0] for each in self.windows])
        inside = np.log(np.asarray(wavenumber) / starts[window]) / self.windows[0].step
        return inside + np.array(self.first_tiles)[window] * self.tile

    def canonical(self) -> "SideBySide":
        return self


class JoinedOpacity(Opacity):
    """One opacity for each window, for methods that have no table."""

    parts: list[Opacity]

    def _evaluate(self, temperature: Array, pressure: Array) -> Array:
        found = [each._evaluate(temperature, pressure) for each in self.parts]
        tile = cast(SideBySide, self.grid).tile
        return jnp.concatenate(
            [jnp.pad(each, ((0, 0), (0, -each.shape[1] % tile)), "edge") for each in found], axis=1
        )

    def _covers(self, temperature: Array, pressure: Array) -> Array:
        return jnp.all(jnp.stack([each._covers(temperature, pressure) for each in self.parts]), axis=0)

    def _complaint(self, temperature: float, pressure: float) -> str:
        return self.parts[0]._complaint(temperature, pressure)
