"""Broadening by rigid rotation."""

import math
from functools import cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy.fft import next_fast_len
from scipy.interpolate import CubicSpline
from scipy.special import hyp0f1

from emberline.arguments import one_each
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import FRACTION, declare
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.precision import as_float, is_concrete

VSINI = declare("vsini", "km/s", "projected speed of rotation", r"v \sin i", (0.0, 3000.0), uniform(0, 60))
Q1 = declare("q1", "", "strength of the limb darkening", "q_1", FRACTION, uniform(0, 1), 0.0)
Q2 = declare("q2", "", "shape of the limb darkening", "q_2", FRACTION, uniform(0, 1), 0.0)

_STEP, _LAST = 0.125, 4096.0  # radians across vsini; beyond the last, the kernel's transform is under 1e-5


class Rotation(eqx.Module):
    """A rigidly rotating sphere with quadratic limb darkening.

    Args:
        grid: The wavenumbers of the spectra it broadens.
        vsini: The projected equatorial speed, km/s.
        q1, q2: Limb darkening in Kipping's (2013) form, each from 0 to 1. With q1 = 0 there is none.
    """

    grid: Grid = eqx.field(static=True)
    vsini: ArrayLike
    q1: ArrayLike = 0.0
    q2: ArrayLike = 0.0

    def __check_init__(self) -> None:
        physical = self._physical()
        if is_concrete(physical) and not np.all(physical):
            raise EmberlineError(
                f"Rotation has vsini {self.vsini}, q1 {self.q1} and q2 {self.q2}. "
                "Keep vsini from being negative, and q1 and q2 from 0 to 1."
            )

    def _physical(self) -> Array:
        vsini, q1, q2 = as_float(self.vsini), as_float(self.q1), as_float(self.q2)
        return (vsini >= 0) & (q1 >= 0) & (q1 <= 1) & (q2 >= 0) & (q2 <= 1)

    def __call__(self, flux: Float[Array, " wavenumber"]) -> Float[Array, " wavenumber"]:
        """The broadened flux. It is NaN within vsini of either end, where it would need flux off the grid."""
        flux = one_each("flux", flux, self.grid.points, "points of the grid")
        if is_concrete(self.vsini) and np.any(
            2 * np.asarray(self.vsini) >= self.grid.velocity_step * len(flux)
        ):
            raise EmberlineError(
                f"A vsini of {self.vsini} km/s is wider than the grid. Check it, or widen the grid."
            )
        points, length = self.grid.points, 2 * next_fast_len(math.ceil(self.grid.points / 2), real=True)
        vsini, q1, q2 = (jnp.asarray(each, flux.dtype) for each in (self.vsini, self.q1, self.q2))
        reach, root = vsini / self.grid.velocity_step, jnp.sqrt(jnp.maximum(q1, 1e-20))
        transform = self._transform(length, reach, 2 * root * q2, root * (1 - 2 * q2))
        broadened = jnp.fft.irfft(jnp.fft.rfft(flux, length) * transform, length)[:points]
        from_end = np.minimum(np.arange(points), np.arange(points)[::-1])
        return jnp.where((from_end + 0.5 >= reach) & self._physical(), broadened, jnp.nan)

    @staticmethod
    def _transform(length: int, reach: Array, u1: Array, u2: Array) -> Array:
        """Of the kernel integrated over each point's width: smooth in vsini, and it conserves flux."""
        ends = (np.arange(length // 2 + 1) + 0.5).astype(reach.dtype)
        cumulative = _kernel_integral(jnp.minimum(ends / jnp.maximum(reach, 0.25), 1), u1, u2)
        half = jnp.diff(cumulative, prepend=-cumulative[:1]) / (2 * cumulative[-1])
        return jnp.fft.rfft(jnp.concatenate([half, half[-2:0:-1]])).real


class ExactRotation(Rotation):
    """With the kernel's own Fourier transform. A point's width would show where vsini is only a few points.

    The ends of the grid leave a faint ripple from point to point, which any instrument averages out.
    """

    @staticmethod
    def _transform(length: int, reach: Array, u1: Array, u2: Array) -> Array:
        areas = jnp.stack([1 - u1 - u2, 2 / 3 * (u1 + 2 * u2), -u2 / 2])  # of the terms of `_kernel_integral`
        frequency = np.linspace(0, math.pi / _STEP, length // 2 + 1, dtype=reach.dtype)
        position = jnp.minimum(frequency * reach, _LAST / _STEP - 1)
        cell = position.astype(jnp.int32)
        terms = jnp.asarray(_transforms(), reach.dtype)[:, cell]
        return jnp.sum(jnp.polyval(terms, (position - cell)[:, None]) * areas, axis=1) / areas.sum()


@cache
def _transforms() -> Floats:
    """(power, cell, term): cubics for the transforms of r, r^2 and r^3, each of unit area."""
    cells = np.arange(_LAST / _STEP + 1)
    values = hyp0f1(np.array([2, 2.5, 3]), -((cells[:, None] * _STEP / 2) ** 2))
    return CubicSpline(cells, values, bc_type="clamped").c


def _kernel_integral(x: Array, u1: Array, u2: Array) -> Array:
    """The integral from 0 to x of 2 (1 - u1 - u2) r + (pi/2)(u1 + 2 u2) r^2 - (4/3) u2 r^3, r^2 = 1 - x^2."""
    of_r = _circle_integral(x)
    of_r2 = x - x**3 / 3
    of_r3 = (x * (1 - x * x) ** 1.5 + 3 * of_r) / 4
    return 2 * (1 - u1 - u2) * of_r + math.pi / 2 * (u1 + 2 * u2) * of_r2 - 4 / 3 * u2 * of_r3


@jax.custom_jvp
def _circle_integral(x: Array) -> Array:
    """The integral of sqrt(1 - x^2). Its two terms each have an infinite slope at 1, which cancel."""
    return (x * jnp.sqrt(1 - x * x) + jnp.arcsin(x)) / 2


_circle_integral.defjvps(lambda tangent, _, x: tangent * jnp.sqrt(1 - x * x))
