"""From the model's grid to the bands of a low-resolution spectrum."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import one_each
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.precision import ByIdentity, as_float, is_concrete


class Bands(ByIdentity):
    """The mean over each band, evenly in log wavenumber. It stands in for an `Instrument`.

    Args:
        grid: The wavenumbers of the spectra it observes. It must still resolve the lines.
        edges: (band, 2) wavenumbers, cm-1 in vacuum. Bands may overlap and come in any order.
    """

    grid: Grid = eqx.field(static=True)
    _edges: Float[Array, "band 2"]  # in points, where point n covers n to n + 1

    def __init__(self, grid: Grid, edges: HostArray) -> None:
        ends, (low, high) = np.asarray(edges, np.float64), grid.bounds
        if ends.shape[1:] != (2,) or not np.all((ends >= low) & (ends <= high)):
            raise EmberlineError(
                f"The bands must be pairs of wavenumbers inside the grid, {low:g}-{high:g} cm-1. "
                "Convert wavelengths with `to_wavenumber`, or widen the grid."
            )
        position = grid.position(np.sort(ends)) + 0.5
        if np.diff(position).min() < 1:
            raise EmberlineError("A band is narrower than the grid's step. Widen it, or use more points.")
        self.grid, self._edges = grid, jnp.asarray(position)

    def __call__(self, flux: Float[Array, " wavenumber"], rv: ArrayLike = 0.0) -> Float[Array, " band"]:
        """The means at a redshift of `rv` km/s. Leaving the grid is an error, or NaN under `jit`."""
        flux = one_each("flux", flux, self.grid.points, "points of the grid").astype(self._edges.dtype)
        position = self._edges + as_float(rv) / self.grid.velocity_step
        point = jnp.clip(jnp.floor(position).astype(jnp.int32), 0, self.grid.points - 1)
        known, level = jnp.isfinite(flux), jnp.nanmean(flux)  # sums of the rest keep their digits in float32
        rest = jnp.where(known, flux - level, 0)
        integral = jnp.cumsum(rest)[point] - rest[point] * (point + 1 - position)
        unknown = jnp.cumsum(~known)[point]
        is_whole = (unknown[:, 0] == unknown[:, 1]) & known[point[:, 0]]
        is_whole &= (position[:, 0] >= 0) & (position[:, 1] <= self.grid.points)
        if is_concrete(is_whole) and not is_whole.all():
            raise EmberlineError(
                f"{np.sum(~is_whole)} bands need flux that is off the grid or NaN. Widen the grid beyond "
                "them by rv and vsini."
            )
        return jnp.where(is_whole, level + (jnp.diff(integral) / jnp.diff(self._edges))[:, 0], jnp.nan)
