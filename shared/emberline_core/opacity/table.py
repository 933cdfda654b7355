"""A table of cross-sections at fixed pressures: ln(cross-section) as a cubic spline in ln T at each."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from emberline_core import spline
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.opacity.base import Opacity, within
from emberline_core.precision import is_concrete
from emberline_core.product import Product
from emberline_core.tiles import Tiles

_PRESSURE_MATCH = 1e-5  # relative


class _Levels:
    """Where a table came from, and so how to make one at other pressures. A copy by pickle has lost that."""

    def __init__(self, tiles: Tiles | None = None, pressures: Any = (), ranges: Any = ()) -> None:
        order = np.argsort(pressures)
        self.tiles, self._pressures, self._ranges = (
            tiles,
            np.asarray(pressures)[order],
            np.asarray(ranges)[order],
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _Levels, ()

    def __deepcopy__(self, _: Any) -> "_Levels":
        return self

    def ranges_at(self, pressures: Floats) -> Floats | None:
        """The temperatures of the levels around each. None if all are levels, or any is outside them."""
        below = self._pressures.searchsorted(pressures * (1 + _PRESSURE_MATCH)) - 1
        above = self._pressures.searchsorted(pressures * (1 - _PRESSURE_MATCH))
        if np.all(below >= above) or below.min() < 0 or above.max() == len(self._pressures):
            return None
        both = np.c_[self._ranges[below], self._ranges[above]]
        return np.c_[both.min(axis=1), both.max(axis=1)]


class Table(Opacity):
    """The method for fits, from `Service.table`. Its cost depends on neither the lines nor the range.

    It holds the pressures it was built for, each over its own range of temperatures. It serves any between
    them too, if JAX does not trace them: it then reads its tiles again, at each call or compilation.

    Attributes:
        pressure: Those pressures, bar.
        temperature_range: The lowest and highest temperature at each, K.
        measured_error: The relative error that interpolation makes in a spectrum, at its worst place.
    """

    pressure: Float[Array, " pressure"]
    temperature_range: Float[Array, "pressure 2"]
    measured_error: float = eqx.field(static=True)
    _intervals: Int[Array, " pressure"]
    _first_row: Int[Array, " pressure"]
    _coefficients: Float[Array, "row wavenumber"]
    _levels: _Levels | None = eqx.field(static=True, default=None)
    _sample_step: float = eqx.field(static=True, default=0.0)  # in ln(wavenumber), of a ready-made source

    @classmethod
    def _from_tiles(cls, tiles: Tiles, grid: Grid, pressures: Floats, ranges: Floats) -> "Table":
        return cls._from(tiles.table(grid, pressures, ranges), _Levels(tiles, pressures, ranges))

    @classmethod
    def from_product(cls, product: Product) -> "Table":
        return cls._from(product, None)

    @classmethod
    def _from(cls, product: Product, levels: _Levels | None) -> "Table":
        wavenumber, intervals = product["wavenumber"], product["intervals"]
        return cls(
            grid=Grid((wavenumber[0], wavenumber[-1]), "cm-1", len(wavenumber)),
            molecule=product.attributes["molecule"],
            mass=product.attributes["mass"],
            pressure=jnp.asarray(product["pressure"]),
            temperature_range=jnp.asarray(product["temperature_range"]),
            measured_error=product.attributes["measured_error"],
            _intervals=jnp.asarray(intervals, jnp.int32),
            _first_row=jnp.asarray(np.cumsum(intervals + 3) - (intervals + 3), jnp.int32),
            _coefficients=jnp.asarray(product["coefficients"]),
            _levels=levels,
            _sample_step=product.attributes.get("sample_step", 0.0),
        )

    def scaled_cross_section(self, temperature: ArrayLike, pressure: ArrayLike) -> Array:
        if self._levels and self._levels.tiles and is_concrete(pressure):
            wanted = np.unique(np.asarray(pressure, float))
            if (ranges := self._levels.ranges_at(wanted)) is not None:
                table = Table.from_product(self._levels.tiles.table(self.grid, wanted, ranges))
                return table.scaled_cross_section(temperature, pressure)
        return super().scaled_cross_section(temperature, pressure)

    def _level(self, pressure: Float[Array, " n"]) -> Int[Array, " n"]:
        return jnp.argmin(jnp.abs(_fixed(pressure)[:, None] / self.pressure - 1), axis=1)

    def _evaluate(
        self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]
    ) -> Float[Array, "n wavenumber"]:
        level = self._level(pressure)
        low, high = self.temperature_range[level].T.astype(temperature.dtype)
        intervals = self._intervals[level]
        position = jnp.log(temperature / low) / jnp.log(high / low) * intervals
        return jnp.exp(spline.evaluate(self._coefficients, position, intervals, self._first_row[level]))

    def _covers(self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]) -> Bool[Array, " n"]:
        level = self._level(pressure)
        low, high = self.temperature_range[level].T
        held = jnp.abs(pressure / self.pressure[level] - 1) < _PRESSURE_MATCH
        return held & within(temperature, low, high)

    def _complaint(self, temperature: float, pressure: float) -> str:
        level = np.argmin(np.abs(pressure / np.asarray(self.pressure) - 1))
        nearest, (low, high) = float(self.pressure[level]), np.asarray(self.temperature_range)[level]
        if not abs(pressure / nearest - 1) < _PRESSURE_MATCH:
            return (
                f"The table of {self.molecule} does not hold {pressure:g} bar; its nearest pressure is "
                f"{nearest:g} bar. Build it at the pressures you use, such as `layers.pressure`."
            )
        return (
            f"The table of {self.molecule} covers {low:.0f} to {high:.0f} K at {pressure:g} bar, "
            f"not {temperature:g} K. Build it with a wider temperature_range."
        )


@jax.custom_jvp
def _fixed(pressure: Array) -> Array:
    return pressure


@_fixed.defjvp
def _refuse_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise EmberlineError("A table has no derivative with respect to pressure. Use Lpf or Modit for that.")
