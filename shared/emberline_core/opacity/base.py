"""The interface of every opacity method, with the range check and derivative rule that they share."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from emberline_core.constants import CROSS_SECTION_UNIT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.precision import ByIdentity, as_float, is_concrete


def within(temperature: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """Whether it lies in the range. An end that float32 has rounded outward still does."""
    return (temperature * (1 + 1e-6) >= low) & (temperature * (1 - 1e-6) <= high)


class Opacity(ByIdentity):
    """One molecule's cross-section on a grid, as a differentiable function of temperature and pressure.

    Attributes:
        grid: The wavenumbers.
        molecule: Its formula.
        mass: Its mass in atomic mass units.
    """

    grid: Grid = eqx.field(static=True)
    molecule: str = eqx.field(static=True)
    mass: float = eqx.field(static=True)

    def cross_section(self, temperature: ArrayLike, pressure: ArrayLike) -> Float[Array, "... wavenumber"]:
        """The cross-section in cm2 per molecule, computed in the precision of `temperature`.

        Temperature (K) and pressure (bar) broadcast against each other. Outside the method's valid
        range this raises `EmberlineError`; under `jit`, where it cannot, the result is NaN, which the
        noise models turn into a log-likelihood of minus infinity.
        """
        return self.scaled_cross_section(temperature, pressure) * CROSS_SECTION_UNIT

    def scaled_cross_section(self, temperature: ArrayLike, pressure: ArrayLike) -> Array:
        """`cross_section` in units of 1e-22 cm2."""
        kelvin = as_float(temperature)
        kelvin, bar = jnp.broadcast_arrays(kelvin, jnp.asarray(pressure, kelvin.dtype))
        shape = kelvin.shape
        kelvin, bar = kelvin.ravel(), bar.ravel()
        if is_concrete(self, kelvin, bar):
            covered = np.asarray(_covers(self, kelvin, bar))
            if not covered.all():
                first = covered.argmin()
                raise EmberlineError(self._complaint(float(kelvin[first]), float(bar[first])))
        return _cross_section(self, kelvin, bar).reshape(*shape, self.grid.points)

    @abstractmethod
    def _evaluate(
        self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]
    ) -> Float[Array, "n wavenumber"]:
        """The cross-section in CROSS_SECTION_UNIT.

        Row i may depend on element i of the inputs only, and must be all NaN if that temperature is.
        """

    @abstractmethod
    def _covers(self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]) -> Bool[Array, " n"]:
        """Which pairs lie in the valid range."""

    @abstractmethod
    def _complaint(self, temperature: float, pressure: float) -> str:
        """Why a pair is not covered, and what to do."""


@jax.jit
def _covers(opacity: Opacity, temperature: Array, pressure: Array) -> Array:
    return opacity._covers(temperature, pressure)


@jax.jit
def _cross_section(opacity: Opacity, temperature: Array, pressure: Array) -> Array:
    return _evaluate(
        opacity, jnp.where(opacity._covers(temperature, pressure), temperature, jnp.nan), pressure
    )


@jax.custom_jvp
def _evaluate(opacity: Opacity, temperature: Array, pressure: Array) -> Array:
    return opacity._evaluate(temperature, pressure)


def _evaluate_jvp(primals: tuple[Opacity, Array, Array], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Each row depends on one temperature, so one forward tangent gives the whole Jacobian.

    Reverse mode then needs no tape of the sums over lines. The line data count as constants.
    """
    opacity, temperature, pressure = primals
    ones = jnp.ones_like(temperature)
    value, slope = jax.jvp(lambda t: opacity._evaluate(t, pressure), (temperature,), (ones,))
    tangent = jnp.zeros_like(value)
    if not isinstance(tangents[1], SymbolicZero):
        tangent = slope * tangents[1][:, None]
    if not isinstance(tangents[2], SymbolicZero):
        _, slope = jax.jvp(lambda p: opacity._evaluate(temperature, p), (pressure,), (ones,))
        tangent += slope * tangents[2][:, None]
    return value, tangent


_evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
