"""From the model's grid to a spectrograph's pixels."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import one_each
from emberline.observation.response import REACH, Response
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import declare
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.precision import ByIdentity, as_float, is_concrete

_SPEEDS = (-3000.0, 3000.0)  # km/s; the Doppler shift here is not relativistic
RV = declare(
    "rv", "km/s", "radial velocity, after any barycentric_velocity", "v_r", _SPEEDS, uniform(-100, 100)
)
RV_OFFSET = declare("rv_offset", "km/s", "velocity added to rv", r"\Delta v", _SPEEDS, uniform(-5, 5), 0.0)
TURBULENCE = declare(
    "microturbulence", "km/s", "extra Gaussian broadening (sd)", r"\xi", (0.0, _SPEEDS[1]), uniform(0, 5), 0.0
)

_NARROWEST = 0.8  # points per standard deviation; sampling a Gaussian this finely errs by 7e-6


def gaussian_width(resolving_power: float, microturbulence: float = 0.0) -> float:
    """The standard deviation, km/s."""
    return math.hypot(SPEED_OF_LIGHT_KM_S / (math.sqrt(8 * math.log(2)) * resolving_power), microturbulence)


def gaussian_reach(resolving_power: float, microturbulence: float = 0.0) -> float:
    """How far from a pixel the instrument reads the model, km/s."""
    return REACH * gaussian_width(resolving_power, microturbulence)


def check_sampling(grid: Grid, resolving_power: float) -> None:
    width = gaussian_width(resolving_power) / grid.velocity_step
    if width < _NARROWEST:
        raise EmberlineError(
            f"The grid is too coarse for a resolving power of {resolving_power:g}. Give it at least "
            f"{math.ceil(grid.points * _NARROWEST / width)} points, and enough to resolve the lines."
        )


class Instrument(ByIdentity):
    """A Gaussian profile centred on each pixel. Its cost is pixels times the profile's width in points.

    Args:
        grid: The wavenumbers of the spectra it observes.
        wavenumber: The pixels, cm-1 in vacuum, in any order. Results keep that order.
        resolving_power: Wavenumber over the profile's full width at half maximum. It is one fixed number.
        max_microturbulence: The most, in km/s, that a call will add.
    """

    grid: Grid = eqx.field(static=True)
    resolving_power: float = eqx.field(static=True)
    max_microturbulence: float = eqx.field(static=True)
    _response: Response

    def __init__(
        self, grid: Grid, wavenumber: HostArray, resolving_power: float, max_microturbulence: float = 0.0
    ) -> None:
        if not is_concrete(resolving_power) or np.ndim(resolving_power):
            raise EmberlineError(
                "The resolving power must be one fixed number. Fit `microturbulence` instead."
            )
        if not 0 < resolving_power < math.inf:
            raise EmberlineError(f"The resolving power is {resolving_power}. Make it positive and finite.")
        check_sampling(grid, resolving_power)
        pixels, (low, high) = np.asarray(wavenumber, np.float64), grid.bounds
        if pixels.ndim != 1 or not np.all((pixels >= low) & (pixels <= high)):
            raise EmberlineError(
                f"The pixels must be a list of wavenumbers inside the grid, {low:g}-{high:g} cm-1. "
                "Convert wavelengths with `to_wavenumber`, or widen the grid."
            )
        self.grid, self.resolving_power = grid, float(resolving_power)
        self.max_microturbulence = float(max_microturbulence)
        widest = gaussian_width(self.resolving_power, self.max_microturbulence)
        self._response = Response(grid, np.c_[pixels, pixels], widest)

    def __call__(
        self, flux: Float[Array, " wavenumber"], rv: ArrayLike = 0.0, microturbulence: ArrayLike = 0.0
    ) -> Float[Array, " pixel"]:
        """The flux at the pixels.

        Args:
            flux: On the grid, at rest.
            rv: km/s; positive is a redshift.
            microturbulence: A standard deviation in km/s, added to the profile's in quadrature.

        A pixel that would need flux from off the grid raises an error, or is NaN under `jit`.
        """
        flux = one_each("flux", flux, self.grid.points, "points of the grid")
        width = jnp.sqrt(gaussian_width(self.resolving_power) ** 2 + as_float(microturbulence) ** 2)
        narrow_enough = jnp.abs(as_float(microturbulence)) <= self.max_microturbulence
        observed = jnp.where(narrow_enough, self._response(flux, rv, width).astype(flux.dtype), jnp.nan)
        if is_concrete(observed) and not narrow_enough:
            raise EmberlineError(f"Build the Instrument with max_microturbulence={microturbulence} or more.")
        if is_concrete(observed) and np.isnan(flux).all():
            raise EmberlineError("The flux is NaN everywhere. Compute it outside `jit`, to be told why.")
        if is_concrete(observed) and np.isnan(observed).any():
            reach = gaussian_reach(self.resolving_power, self.max_microturbulence) + self.grid.velocity_step
            raise EmberlineError(
                f"{np.isnan(observed).sum()} pixels need flux that is off the grid or NaN. Widen the grid "
                f"beyond the pixels by rv, vsini and {reach:.0f} km/s for the instrument."
            )
        return observed
