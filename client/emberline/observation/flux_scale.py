"""From flux at the top of the atmosphere to the data's units."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from numpy.typing import ArrayLike as HostArray

from emberline.arguments import checked, one_each
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import ANY, DATA_UNIT, POSITIVE, declare
from emberline_core.constants import JUPITER_RADIUS, PARSEC

DISTANCE = declare("distance", "pc", "distance", "d", POSITIVE, uniform(1, 100))
PARALLAX = declare(
    "parallax", "mas", "parallax, in place of the distance", r"\varpi", POSITIVE, uniform(10, 1000)
)
OFFSET = declare("offset", DATA_UNIT, "offset added to the model", r"\delta", ANY, uniform(-1e-3, 1e-3), 0.0)
AIRMASS_RATIO = declare(
    "airmass_ratio",
    "",
    "the target's airmass over that of the sky's files",
    "X",
    POSITIVE,
    uniform(0.5, 2),
    1.0,
)
FLUX_SCALE = declare("flux_scale", "", "factor on the model", "s_F", POSITIVE, uniform(0.8, 1.2), 1.0)


class AbsoluteFlux(eqx.Module):
    """Data on a known scale.

    Args:
        unit_flux: The flux density, erg/s/cm2/um, that a data value of 1 stands for.
        at_wavelength_um: The wavelength at which it does. The data are proportional to flux per wavenumber.
        distance_pc: The distance to which it refers.
    """

    unit_flux: ArrayLike
    at_wavelength_um: float
    distance_pc: ArrayLike

    def __call__(self, flux: Float[Array, " pixel"], radius: ArrayLike) -> Float[Array, " pixel"]:
        """`flux` is in erg/s/cm2/cm-1 and `radius` in Jupiter radii."""
        dilution = (JUPITER_RADIUS / PARSEC) ** 2 * 1e4 / self.at_wavelength_um**2 / self.unit_flux
        return (
            flux * dilution * (checked("radius", radius, 0) / checked("distance", self.distance_pc, 0)) ** 2
        )


class NormalisedFlux(eqx.Module):
    """Data whose scale, and perhaps the shape of whose continuum, is unknown.

    Pass `basis(model)` to a noise model's `log_likelihood`, which then marginalises over them.

    Args:
        wavenumber: The pixels, cm-1.
        degree: That of the polynomial which multiplies the model. 0 is a scale alone.
    """

    _polynomials: Float[Array, "pixel term"]

    def __init__(self, wavenumber: HostArray, degree: int = 0) -> None:
        pixels = np.asarray(wavenumber, np.float64)
        x = np.interp(pixels, [pixels.min(), pixels.max()], [-1, 1])
        self._polynomials = jnp.asarray(np.polynomial.legendre.legvander(x, degree))

    def __call__(self, flux: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
        """The flux over its mean."""
        flux = one_each("flux", flux, len(self._polynomials), "pixels")
        return flux / jnp.mean(flux)

    def basis(self, model: Float[Array, " pixel"]) -> Float[Array, "pixel term"]:
        """The model times each polynomial."""
        return one_each("model", model, len(self._polynomials), "pixels")[:, None] * self._polynomials
