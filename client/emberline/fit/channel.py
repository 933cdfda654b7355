"""Orders that share an instrument and a unit: the way from a spectrum on a grid to their pixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from emberline.fit.segment import Motion, Segment
from emberline.observation.instrument import gaussian_width
from emberline.observation.response import REACH, Response
from emberline.parameters.matching import Parameter, Values
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.grid import Floats, Grid

Pixels = NDArray[np.intp]


class Channel:
    """Its segments' pixels follow one another. These attributes have a row for each pixel.

    Attributes:
        narrowest: The least standard deviation of its Gaussian, km/s; 0 if it has none.
        bin: The width of its bin or its curve, km/s; 0 if it has neither.
        extent: The two wavenumbers between which it reads a spectrum at rest.
        element: Its bin or its resolution element, whichever is the wider, in ln(wavenumber).
    """

    def __init__(self, segments: list[Segment], motion: Motion) -> None:
        self.segments, self._motion, self._scale = segments, motion, segments[0].scale
        passbands = [each.passbands for each in segments]
        self._counts = np.array([len(each.order.flux) for each in segments])
        self._segment_of = np.repeat(np.arange(len(segments)), self._counts)
        self.wavenumber = np.concatenate([each.order.wavenumber for each in segments])
        self._ends = np.concatenate([each.ends for each in passbands])
        self._width = np.concatenate([each.width for each in passbands])
        self._sharpness = [each.sharpness for each in passbands]
        self._least_sharp, sharpest = np.transpose([each.reach for each in self._sharpness])[
            :, self._segment_of
        ]
        self.narrowest, turbulence = self._width / sharpest, motion.microturbulence.reach[1]
        self._widest = np.hypot(self._width / self._least_sharp, turbulence) * (self._width > 0)
        self.bin = np.diff(np.log(self._ends))[:, 0] * SPEED_OF_LIGHT_KM_S
        self.extent = self._ends * np.exp(np.outer(self._widest, [-REACH, REACH]) / SPEED_OF_LIGHT_KM_S)
        self.element = np.maximum(self.bin / SPEED_OF_LIGHT_KM_S, self.narrowest / gaussian_width(1.0))
        # A detector counts photons, whatever the unit that the result is given in.
        self._curves = [
            replace(curve, wavenumber=x, transmission=y * (x / x[0]) ** -self._scale.power)
            for each in passbands
            for curve in each.curves or ()
            for x, y in [curve.refined()]
        ]
        if self._scale.star:
            self._scale.star.check_cover(self.extent.ravel())

    def response(self, grid: Grid, pixels: Pixels) -> Response:
        curves = [self._curves[each] for each in pixels] if self._curves else None
        return Response(grid, self._ends[pixels], self._widest[pixels], curves)

    def _each(self, parameters: Sequence[Parameter], values: Values, pixels: Any = slice(None)) -> Any:
        """The segments' values: one for all, or one for each of these pixels."""
        if all(each == parameters[0] for each in parameters):
            return parameters[0](values)
        return jnp.array([each(values) for each in parameters], float)[self._segment_of[pixels]]

    @property
    def velocities(self) -> Floats:
        """(segment, 2): the least and the most that `velocity` can be."""
        return np.add(self._motion.rv.reach, [each.rv_offset.reach for each in self.segments])

    def velocity(self, values: Values, pixels: Any = slice(None)) -> Any:
        return self._motion.rv(values) + self._each([x.rv_offset for x in self.segments], values, pixels)

    def observe(
        self,
        flux: Float[Array, " wavenumber"],
        grid: Grid,
        response: Response,
        pixels: Pixels,
        values: Values,
    ) -> Float[Array, " pixel"]:
        """Before the scale. It is NaN for a Gaussian so far outside its prior that the response cuts it."""
        own, widest = self._width[pixels], self._widest[pixels]
        own = (own if np.ptp(own) else own[0]) / self._each(self._sharpness, values, pixels)
        width = jnp.sqrt(own**2 + self._motion.microturbulence(values) ** 2) if widest.any() else 0.0
        seen = response(self._scale.shaped(flux, grid), self.velocity(values, pixels), width).astype(float)
        seen *= self._scale.by_the_star(
            lambda light: response(light.astype(flux.dtype), 0.0, own), grid, values
        )
        return jnp.where(width <= widest * (1 + 1e-6), seen, jnp.nan)

    def scaled(self, flux: Float[Array, " pixel"], values: Values, radius: Any) -> Float[Array, " pixel"]:
        """In the data's unit if that is known, and otherwise with a mean of 1 in each order."""
        segments = self.segments
        flux = self._scale(flux, values, radius, self.velocity(values))
        if segments[0].throughput is not None:
            flux *= self._joined("throughput")
        if any(each.airmass_ratio.setting != 1 for each in segments):
            ratio = self._each([each.airmass_ratio for each in segments], values)
            flux *= jnp.exp(np.log(self._joined("transmission")) * (ratio - 1))
        offset = self._each([each.offset for each in segments], values)
        if not self._scale.normalised:
            return flux * self._each([each.flux_scale for each in segments], values) + offset
        sums = jnp.zeros(len(segments), flux.dtype).at[self._segment_of].add(flux, indices_are_sorted=True)
        flux *= (self._counts / sums)[self._segment_of]
        if all(each.offset.setting == 0 for each in segments):
            return flux
        return (
            flux + (1 - flux) * offset / np.array([x.order.flux.mean() for x in segments])[self._segment_of]
        )

    def _joined(self, name: str) -> Floats:
        return np.concatenate([getattr(each, name) for each in self.segments])
