"""The model grids that an observation needs: windows of a lattice, so that gaps cost nothing."""

import math
from typing import NamedTuple

import numpy as np

from emberline.config.schema import GridSection
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid

_MARGIN = 3  # points beyond what a pixel reads, for rounding


class Lattice(NamedTuple):
    """Point k lies at ln(wavenumber) = origin + k step."""

    origin: float
    step: float

    @classmethod
    def of(cls, section: GridSection, widest: float) -> "Lattice":
        """The config's; or else the shared one whose step is the next below `widest` km/s."""
        if grid := section.grid():
            return cls(math.log(grid.bounds[0]), grid.step)
        if section.velocity_step:
            return cls(0.0, section.velocity_step / SPEED_OF_LIGHT_KM_S)
        return cls(0.0, 2.0 ** math.floor(math.log2(widest / SPEED_OF_LIGHT_KM_S)))

    @property
    def velocity_step(self) -> float:
        return self.step * SPEED_OF_LIGHT_KM_S

    def windows(self, extent: Floats, reads: tuple[float, float], stride: float = 1) -> list[Grid]:
        """Of every `stride`-th point, for pixels with these (pixel, 2) ends that read so many km/s bluer."""
        # A pixel is placed by its own wavenumber, so its window holds that however large rv is.
        step, reads = self.step * stride, (min(reads[0], 0), max(reads[1], 0))
        ends = (
            np.log(extent[np.argsort(extent[:, 0])]) + np.divide(reads, SPEED_OF_LIGHT_KM_S) - self.origin
        ) / step
        first, last = np.floor(ends[:, 0]) - _MARGIN, np.maximum.accumulate(np.ceil(ends[:, 1])) + _MARGIN
        starts = np.flatnonzero(np.r_[True, first[1:] > last[:-1] + 1])
        return [
            Grid(
                (math.exp(self.origin + low * step), math.exp(self.origin + high * step)),
                "cm-1",
                high - low + 1,
            )
            for low, high in zip(first[starts], last[np.r_[starts[1:] - 1, -1]], strict=True)
        ]


def check_cover(grid: Grid, extent: Floats, reads: tuple[float, float]) -> None:
    """Whether the config's own grid holds all that these pixels read."""
    needed = np.array([extent.min(), extent.max()]) * np.exp(np.divide(reads, SPEED_OF_LIGHT_KM_S))
    first, last = grid.position(needed) + np.array([-2, 2])
    if first < 0 or last > grid.points - 1:
        raise EmberlineError(
            f"The grid covers {grid.bounds[0]:.2f}-{grid.bounds[1]:.2f} cm-1, but with the resolving power "
            f"and the priors on rv and vsini the data need {needed[0]:.2f}-{needed[1]:.2f} cm-1 "
            f"({1e4 / needed[1]:.5f}-{1e4 / needed[0]:.5f} um). Widen grid.range, narrow those priors, "
            "or leave [grid] out to have it derived."
        )
