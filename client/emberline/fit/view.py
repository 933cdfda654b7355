"""The orders of one observation together: the grid that they need, and the way from it to their pixels."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from emberline.atmosphere.side_by_side import SideBySide
from emberline.config.schema import GridSection
from emberline.fit.segment import Motion, Segment
from emberline.fit.windows import Lattice, check_cover
from emberline.observation.bands import Bands
from emberline.observation.instrument import FittedInstrument, check_sampling, gaussian_reach, gaussian_width
from emberline.observation.rotation import ExactRotation, Rotation
from emberline.parameters.matching import Values
from emberline_core.constants import SPEED_OF_LIGHT_KM_S

_RUNS = 6
_COARSEST = 20.0  # km/s
_FINE_ENOUGH = 2.3  # km/s; a coarse model starts no finer, unless the instrument cannot be sampled on it
_POINTS_A_DEVIATION, _FEWEST_A_DEVIATION = 2.0, 0.55  # of the instrument's Gaussian
_POINTS_A_BAND, _FEWEST_A_BAND = 32.0, 8.0


class View:
    """Segments that share an instrument and a unit. Their pixels follow one another.

    Attributes:
        lattice: That of the exact model.
        is_on_tables: Whether that is `tables`, the points of ready-made tables, so that none is finer.
        element: Each pixel's band or resolution element, in ln(wavenumber).
        stride: Every how many points of it the coarse model starts with: a power of 2. Both steps follow
            from the instrument and the gases alone, so that fits with other ranges and priors share tiles.
    """

    def __init__(
        self,
        segments: list[Segment],
        motion: Motion,
        section: GridSection,
        widest_step: float,
        tables: Lattice | None,
    ) -> None:
        self.segments, self.motion = segments, motion
        self.counts = np.array([len(each.order.flux) for each in segments])
        self.segment_of = np.repeat(np.arange(len(segments)), self.counts)
        self.wavenumber = np.concatenate([each.order.wavenumber for each in segments])
        self.powers = np.array([each.resolving_power for each in segments if each.resolving_power])
        if self.powers.size:
            self.extent = np.outer(self.wavenumber, [1, 1])
            self.reach = gaussian_reach(self.powers.min(), motion.microturbulence.reach[1])
            self.element = 1 / self.powers[self.segment_of]
            finest = gaussian_width(self.powers.max())
            exact = finest / _POINTS_A_DEVIATION
            coarsest = min(finest / _FEWEST_A_DEVIATION, max(exact, _FINE_ENOUGH))
        else:
            self.extent, self.reach = np.concatenate([np.asarray(each.edges) for each in segments]), 0.0
            self.element = np.diff(np.log(self.extent))[:, 0]
            finest = self.element.min() * SPEED_OF_LIGHT_KM_S
            exact, coarsest = finest, min(finest / _FEWEST_A_BAND, max(finest / _POINTS_A_BAND, _FINE_ENOUGH))
        offsets, broadening = [each.rv_offset.reach for each in segments], motion.vsini.reach[1] + self.reach
        self.reads = (
            motion.rv.reach[0] + np.min(offsets) - broadening,
            motion.rv.reach[1] + np.max(offsets) + broadening,
        )
        self.lattice = Lattice.of(section, min(widest_step, exact))
        if tables and section == GridSection() and widest_step <= tables.velocity_step <= finest:
            self.lattice = tables
        self.is_on_tables = self.lattice is tables
        self.stride = 2 ** max(
            math.floor(math.log2(min(coarsest, _COARSEST) / self.lattice.velocity_step)), 0
        )
        self.has_own_grid = section.grid() is not None
        if grid := section.grid():
            check_cover(grid, self.extent, self.reads)
        if self.powers.size:
            check_sampling(grid or self.lattice.windows(self.extent, self.reads)[0], self.powers.max())

    def cuts(self, stride: float = 1, most_points: float = math.inf, share: float = 1) -> list["Cut"]:
        """One for all pixels, or as many as keep each grid near `most_points`.

        A `share` under 1 takes that much of the spectrum, in a few runs spread over it.
        """
        whole = Cut.of(self, np.arange(len(self.extent)), stride)
        along = whole.grid.position(self.wavenumber) / whole.grid.points
        is_taken = (along - along.min()) * _RUNS % 1 < share
        part = (along * math.ceil(share * whole.grid.points / most_points)).astype(int)
        return [
            Cut.of(self, np.flatnonzero(is_taken & (part == each)), stride)
            for each in np.unique(part[is_taken])
        ]

    def velocity(self, values: Values, pixels: Any = slice(None)) -> Any:
        """One for all, or one for each of these pixels."""
        offsets = [each.rv_offset for each in self.segments]
        if all(each == offsets[0] for each in offsets):
            return self.motion.rv(values) + offsets[0](values)
        return (
            self.motion.rv(values)
            + jnp.array([each(values) for each in offsets], float)[self.segment_of[pixels]]
        )

    def scaled(self, flux: Float[Array, " pixel"], values: Values, radius: Any) -> Float[Array, " pixel"]:
        """In the data's unit if that is known, and otherwise with a mean of 1 in each order."""
        scale = self.segments[0].scale
        flux = scale(flux, values, radius, self.velocity(values))
        if not scale.normalised:
            return flux
        sums = jnp.zeros(len(self.counts), flux.dtype).at[self.segment_of].add(flux, indices_are_sorted=True)
        return flux * (self.counts / sums)[self.segment_of]


@dataclass(frozen=True, eq=False)
class Cut:
    """Some of a view's pixels, or all, with the grid that serves them."""

    view: View
    pixels: NDArray[np.intp]
    grid: SideBySide
    is_coarse: bool

    @classmethod
    def of(cls, view: View, pixels: NDArray[np.intp], stride: float) -> "Cut":
        return cls(
            view,
            pixels,
            SideBySide.of(view.lattice.windows(view.extent[pixels], view.reads, stride)),
            stride > 1,
        )

    def instrument(self) -> FittedInstrument | Bands:
        view, grid = self.view, self.grid
        if not view.powers.size:
            return Bands(grid, view.extent[self.pixels])  # type: ignore[arg-type]
        powers, turbulence = view.powers[view.segment_of[self.pixels]], view.motion.microturbulence.reach[1]
        return FittedInstrument(grid, view.wavenumber[self.pixels], powers, turbulence)  # type: ignore[arg-type]

    @cached_property
    def _room(self) -> tuple[float, float]:
        """The velocities, rotation included, at which every pixel still reads its own window alone."""
        extent, grid = self.view.extent[self.pixels], self.grid
        bounds = np.array([each.bounds for each in grid.windows])[grid.window_of(extent[:, 0])]
        low, high = np.log(bounds / extent).T * SPEED_OF_LIGHT_KM_S
        return low.max() + self.view.reach, high.min() - self.view.reach

    def observe(
        self, flux: Float[Array, " wavenumber"], instrument: Any, values: Values
    ) -> Float[Array, " pixel"]:
        """NaN if a velocity lies so far outside its prior that the grid does not serve it."""
        motion, grid = self.view.motion, self.grid
        rv, vsini = self.view.velocity(values, self.pixels), motion.vsini(values)
        if motion.vsini.reach[1] > 0:
            rotation = Rotation if self.view.has_own_grid else ExactRotation
            flux = rotation(grid, vsini, motion.q1(values), motion.q2(values))(flux)  # type: ignore[arg-type]
        flux = self.view.segments[0].scale.shaped(flux, grid)  # type: ignore[arg-type]
        if isinstance(instrument, Bands):
            seen = instrument(flux, jnp.asarray(rv)[..., None])
        else:
            seen = instrument(flux, rv, motion.microturbulence(values)).astype(float)
        return jnp.where((rv - vsini >= self._room[0]) & (rv + vsini <= self._room[1]), seen, jnp.nan)
