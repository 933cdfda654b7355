"""From the model's grid to the bands of a low-resolution spectrum."""

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import one_each
from emberline.observation.response import Response
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.precision import ByIdentity, is_concrete


class Bands(ByIdentity):
    """The mean over each band, evenly in log wavenumber. It stands in for an `Instrument`.

    Args:
        grid: The wavenumbers of the spectra it observes. It must still resolve the lines.
        edges: (band, 2) wavenumbers, cm-1 in vacuum. Bands may overlap and come in any order.
    """

    grid: Grid = eqx.field(static=True)
    _response: Response

    def __init__(self, grid: Grid, edges: HostArray) -> None:
        ends, (low, high) = np.asarray(edges, np.float64), grid.bounds
        if ends.shape[1:] != (2,) or not np.all((ends >= low) & (ends <= high)):
            raise EmberlineError(
                f"The bands must be pairs of wavenumbers inside the grid, {low:g}-{high:g} cm-1. "
                "Convert wavelengths with `to_wavenumber`, or widen the grid."
            )
        if np.diff(grid.position(np.sort(ends))).min() < 1:
            raise EmberlineError("A band is narrower than the grid's step. Widen it, or use more points.")
        self.grid, self._response = grid, Response(grid, np.sort(ends))

    def __call__(self, flux: Float[Array, " wavenumber"], rv: ArrayLike = 0.0) -> Float[Array, " band"]:
        """The means at a redshift of `rv` km/s. Leaving the grid is an error, or NaN under `jit`."""
        flux = one_each("flux", flux, self.grid.points, "points of the grid").astype(float)
        means = self._response(flux, rv)
        if is_concrete(means) and np.isnan(means).any():
            raise EmberlineError(
                f"{np.isnan(means).sum()} bands need flux that is off the grid or NaN. Widen the grid beyond "
                "them by rv and vsini."
            )
        return means
