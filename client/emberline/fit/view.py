"""The observations that share one model spectrum: the grid that they need, whole or in pieces."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from emberline.atmosphere.side_by_side import SideBySide
from emberline.fit.channel import Channel, Pixels
from emberline.fit.segment import Motion, Segment
from emberline.fit.windows import Lattice, check_cover
from emberline.observation.instrument import check_sampling, gaussian_width
from emberline.observation.response import Response
from emberline.observation.rotation import ExactRotation, Rotation
from emberline.parameters.matching import Values
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError

_RUNS = 4
_COARSEST = 20.0  # km/s
_FINE_ENOUGH = 2.3  # km/s; a coarse model starts no finer, unless the instrument cannot be sampled on it
_POINTS_A_DEVIATION, _FEWEST_A_DEVIATION = 2.0, 0.55  # of the instrument's Gaussian
_RESOLVING = 4.6  # km/s; a longer step misses lines at random, and so needs more points to a pixel
_POINTS_UNRESOLVED = 10.0  # to a deviation
_POINTS_A_BAND, _FEWEST_A_BAND = 32.0, 8.0
_POINTS_A_SAMPLE, _FEWEST_A_SAMPLE = 16.0, 4.0  # to each point of a ready-made table


def channels_of(segments: list[Segment], motion: Motion) -> list[Channel]:
    """In the segments' order."""
    alike = itertools.groupby(segments, lambda x: (id(x.observation), x.order.flux_unit, x.passbands.kind))
    return [Channel(list(group), motion) for _, group in alike]


def shared_views(channels: list[Channel], *arguments: Any) -> list["View"]:
    """Channels share a view wherever that takes no more points. `arguments` are the rest of `View`'s."""
    views: list[View] = []
    for channel in channels:
        view = View([channel], *arguments)
        for other in [each for each in views if each.section == view.section]:
            joined = View([*other.channels, *view.channels], *arguments)
            if np.all(joined.points <= other.points + view.points):
                views.remove(other)
                view = joined
        views.append(view)
    return views


class View:
    """Channels that observe one spectrum. Their pixels follow one another.

    Beside ready-made tables whose points are `table_step` km/s apart, a line list need not be resolved. It is
    sampled so much more finely than they are that it adds little to their noise.

    Attributes:
        lattice: That of the exact model.
        is_on_tables: Whether that is `tables`, the points of ready-made tables, so that none is finer.
        samples_lists: Whether it is too coarse for the lines of lists, as the tables are far coarser.
        extent: The two wavenumbers between which each pixel reads a spectrum at rest.
        element: Each pixel's band or resolution element, in ln(wavenumber).
        reads: The least and the most that motion and rotation move those ends, km/s.
        stride: Every how many points of it the coarse model starts with: a power of 2. Both steps follow
            from the instrument and the gases alone, so that fits with other ranges and priors share tiles.
    """

    def __init__(
        self,
        channels: list[Channel],
        motion: Motion,
        widest_step: float,
        tables: Lattice | None,
        table_step: float = 0.0,
    ) -> None:
        self.channels, self.motion = channels, motion
        self.section = section = channels[0].segments[0].observation.grid
        self.wavenumber, self.extent, self.element, deviation, band = (
            np.concatenate([getattr(each, name) for each in channels])
            for name in ("wavenumber", "extent", "element", "narrowest", "bin")
        )
        finest = np.maximum(deviation, band).min()
        exact = np.maximum(deviation / _POINTS_A_DEVIATION, band / _FEWEST_A_BAND).min()
        ample = np.clip(_RESOLVING, deviation / _POINTS_UNRESOLVED, deviation / _POINTS_A_DEVIATION)
        coarsest = np.maximum(
            np.clip(_FINE_ENOUGH, ample, deviation / _FEWEST_A_DEVIATION),
            np.clip(_FINE_ENOUGH, band / _POINTS_A_BAND, band / _FEWEST_A_BAND),
        ).min()
        velocities = np.concatenate([each.velocities for each in channels])
        self.reads = velocities.min() - motion.vsini.reach[1], velocities.max() + motion.vsini.reach[1]
        sampled = min(table_step / _POINTS_A_SAMPLE, finest / _POINTS_A_BAND)
        self.lattice = Lattice.of(section, min(max(widest_step, sampled), exact))
        is_derived = not (section.grid() or section.velocity_step)
        self.samples_lists = is_derived and self.lattice.velocity_step > widest_step
        if tables and is_derived:
            self.lattice = tables if widest_step <= tables.velocity_step <= finest else self.lattice
        self.is_on_tables = self.lattice is tables
        coarsest = max(min(coarsest, _COARSEST), min(table_step / _FEWEST_A_SAMPLE, exact))
        self.stride = 2 ** max(math.floor(math.log2(coarsest / self.lattice.velocity_step)), 0)
        if grid := section.grid():
            check_cover(grid, self.extent, self.reads)
        if np.any(is_sampled := band < self.lattice.velocity_step):
            if not deviation[is_sampled].all():
                raise EmberlineError("A band is narrower than the grid's step. Widen it, or use more points.")
            power = gaussian_width(1.0) / deviation[is_sampled].min()
            check_sampling(grid or self.lattice.windows(self.extent, self.reads)[0], power)

    @cached_property
    def points(self) -> Any:
        """Of the coarse model and of the exact one."""
        both = (self.lattice.windows(self.extent, self.reads, stride) for stride in (self.stride, 1))
        return np.array([sum(each.points for each in windows) for windows in both])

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

    @cached_property
    def starts(self) -> list[int]:
        """Where each channel's pixels start, and then the count of all."""
        return np.cumsum([0, *(len(each.wavenumber) for each in self.channels)]).tolist()

    def scaled(self, flux: Float[Array, " pixel"], values: Values, radius: Any) -> dict[Channel, Array]:
        """`Channel.scaled` for each."""
        spans = zip(self.channels, itertools.pairwise(self.starts), strict=True)
        return {each: each.scaled(flux[start:stop], values, radius) for each, (start, stop) in spans}


@dataclass(frozen=True, eq=False)
class Cut:
    """Some of a view's pixels, or all, with the grid that serves them."""

    view: View
    pixels: Pixels
    grid: SideBySide
    is_coarse: bool

    @classmethod
    def of(cls, view: View, pixels: Pixels, stride: float) -> "Cut":
        return cls(
            view,
            pixels,
            SideBySide.of(view.lattice.windows(view.extent[pixels], view.reads, stride)),
            stride > 1,
        )

    @cached_property
    def _parts(self) -> list[tuple[Channel, Pixels]]:
        """The channels that it has pixels of, and which of their own those are."""
        view = self.view
        parts = np.split(self.pixels, np.searchsorted(self.pixels, view.starts[1:-1]))
        return [
            (x, own - start)
            for x, own, start in zip(view.channels, parts, view.starts, strict=False)
            if len(own)
        ]

    def instrument(self) -> list[Response]:
        return [each.response(self.grid, pixels) for each, pixels in self._parts]  # type: ignore[arg-type]

    @cached_property
    def _room(self) -> tuple[float, float]:
        """The velocities, rotation included, at which every pixel still reads its own window alone."""
        extent, grid = self.view.extent[self.pixels], self.grid
        bounds = np.array([each.bounds for each in grid.windows])[grid.window_of(extent[:, 0])]
        low, high = np.log(bounds / extent).T * SPEED_OF_LIGHT_KM_S
        return low.max(), high.min()

    def observe(
        self, flux: Float[Array, " wavenumber"], instrument: list[Response], values: Values
    ) -> Float[Array, " pixel"]:
        """NaN if a velocity lies so far outside its prior that the grid does not serve it."""
        motion, grid, parts = self.view.motion, self.grid, []
        vsini = motion.vsini(values)
        if motion.vsini.reach[1] > 0:
            rotation = Rotation if self.view.section.grid() else ExactRotation
            flux = rotation(grid, vsini, motion.q1(values), motion.q2(values))(flux)  # type: ignore[arg-type]
        for (channel, pixels), response in zip(self._parts, instrument, strict=True):
            seen = channel.observe(flux, grid, response, pixels, values)  # type: ignore[arg-type]
            rv = channel.velocity(values, pixels)
            parts.append(
                jnp.where((rv - vsini >= self._room[0]) & (rv + vsini <= self._room[1]), seen, jnp.nan)
            )
        return jnp.concatenate(parts)
