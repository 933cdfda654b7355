"""Smooth opacities of the gas itself: Rayleigh scattering, and the negative hydrogen ion."""

import math
import warnings
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.composition import BACKGROUND_MASS
from emberline.parameters.priors import log_uniform
from emberline.parameters.quantity import FRACTION, declare
from emberline_core.cia import LOSCHMIDT
from emberline_core.constants import ATOMIC_MASS, BAR, C2
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats, Grid
from emberline_core.precision import FULL, is_concrete

H_MINUS = declare(
    "mmr_Hminus", "", "mass fraction of H-", r"X_\mathrm{H^-}", FRACTION, log_uniform(1e-14, 1e-6)
)
HYDROGEN = declare(
    "hydrogen_mmr", "", "mass fraction of atomic H", r"X_\mathrm{H}", FRACTION, log_uniform(1e-6, 0.1)
)
ELECTRONS = declare(
    "electron_vmr", "", "electrons' share of the pressure", "x_e", FRACTION, log_uniform(1e-10, 1e-3)
)

_UNIT = 1e-26  # cm2; with it, cross-sections and columns both fit float32

# At one amagat, n - 1 is the sum of a / (b - wavelength^-2), with the wavelength in um.
_REFRACTIVITY = {
    "H2": [(0.0148956, 180.7), (0.0049037, 92.0)],  # Peck & Huang 1977, JOSA 67, 1550
    "He": [(0.01470091, 423.98)],  # Mansfield & Peck 1969, JOSA 59, 199
    "H": [
        (0.009175, 81.5)
    ],  # one pole that matches the atom's polarisability, 4.5 + 26.58 w^2 in atomic units
}
_RAYLEIGH_SHORTEST = 0.17  # um

# John 1988, A&A 193, 189.
_THRESHOLD = 1.6419  # um
_BOUND_FREE = (152.519, 49.534, -118.858, 92.536, -34.194, 4.982)
_FREE_FREE_JOIN, _FREE_FREE_SHORTEST = 0.3645, 0.1823  # um
_FREE_FREE_TEMPERATURES = 1400.0, 10080.0
# A row for each power of 5040 K / T, from 1 in steps of 1/2; a column for each of the wavelength.
_WAVELENGTH_POWERS = np.array([2, 0, -1, -2, -3, -4])
_FREE_FREE_LONG = [
    (0, 0, 0, 0, 0, 0),
    (2483.346, 285.827, -2054.291, 2827.776, -1341.537, 208.952),
    (-3449.889, -1158.382, 8746.523, -11485.632, 5303.609, -812.939),
    (2200.040, 2427.719, -13651.105, 16755.524, -7510.494, 1132.738),
    (-696.271, -1841.400, 8624.970, -10051.530, 4400.067, -655.020),
    (88.283, 444.517, -1863.865, 2095.288, -901.788, 132.985),
]
_FREE_FREE_SHORT = [
    (518.1021, -734.8666, 1021.1775, -479.0721, 93.1373, -6.4285),
    (473.2636, 1443.4137, -1977.3395, 922.3575, -178.9275, 12.3600),
    (-482.2089, -737.1616, 1096.8827, -521.1341, 101.7963, -7.0571),
    (115.5291, 169.6374, -245.6490, 114.2430, -21.9972, 1.5097),
    (0, 0, 0, 0, 0, 0),
    (0, 0, 0, 0, 0, 0),
]


def _check_reach(grid: Grid, shortest: float, what: str) -> None:
    if 1e4 / grid.bounds[1] < shortest:
        raise EmberlineError(
            f"The formula for {what} holds from {shortest:g} um up, and the grid starts at "
            f"{1e4 / grid.bounds[1]:.4g} um. Narrow the range."
        )


def _column(atmosphere: Atmosphere, mmr: ArrayLike, gas: str) -> Float[Array, " layer"]:
    """Particles per cm2 in each layer, times _UNIT."""
    column = (
        atmosphere.mixing_ratio(gas, mmr)
        * atmosphere.column_mass
        * (_UNIT / (BACKGROUND_MASS[gas] * ATOMIC_MASS))
    )
    return column.astype(atmosphere.dtype)


def rayleigh_cross_section(gas: str, wavenumber: Floats) -> Floats:
    """cm2, from the refractive index. H2's anisotropy, which adds about 3 % as Raman light, is left out."""
    square = (1 + sum(a / (b - (wavenumber / 1e4) ** 2) for a, b in _REFRACTIVITY[gas])) ** 2
    return 24 * math.pi**3 * (wavenumber**2 / LOSCHMIDT * (square - 1) / (square + 2)) ** 2


class Rayleigh(Constituent):
    """Rayleigh scattering by H2, He and H, from 0.17 um up.

    Args:
        grid: The wavenumbers.
        mmr: Mass mixing ratios by name, such as {"H2": 0.74, "He": 0.25}.
    """

    grid: Grid = eqx.field(static=True)
    mmr: Mapping[str, ArrayLike]

    def __check_init__(self) -> None:
        _check_reach(self.grid, _RAYLEIGH_SHORTEST, "Rayleigh scattering")
        if not self.mmr or set(self.mmr) - set(_REFRACTIVITY):
            raise EmberlineError(
                f"Rayleigh scattering is known for H2 and He, and for H, and the gases are {list(self.mmr)}. "
                "Give only those."
            )

    def scattering(self) -> tuple[ArrayLike, ArrayLike]:
        return 1.0, 0.0

    def optical_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        columns = jnp.stack([_column(atmosphere, mmr, gas) for gas, mmr in self.mmr.items()], axis=1)
        cross_sections = np.array([rayleigh_cross_section(gas, self.grid.wavenumber) for gas in self.mmr])
        return jnp.dot(columns, (cross_sections / _UNIT).astype(columns.dtype), precision=FULL)


class HMinus(Constituent):
    """Bound-free and free-free absorption by H-, after John (1988), from 0.1823 um up.

    The free-free fit covers 1400 to 10,080 K, and holds its edge value beyond them.

    Args:
        grid: The wavenumbers.
        mmr: The mass mixing ratio of H-, for the bound-free part.
        hydrogen_mmr: That of atomic hydrogen, for the free-free part.
        electron_vmr: The electrons' share of the pressure, likewise.
    """

    grid: Grid = eqx.field(static=True)
    mmr: ArrayLike
    hydrogen_mmr: ArrayLike = 0.0
    electron_vmr: ArrayLike = 0.0

    def __check_init__(self) -> None:
        _check_reach(self.grid, _FREE_FREE_SHORTEST, "H-")

    def optical_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        temperature, wavelength = atmosphere.layer_temperature, 1e4 / self.grid.wavenumber
        dtype, electrons = (
            temperature.dtype,
            jnp.multiply(
                atmosphere.mixing_ratio("electrons", self.electron_vmr), atmosphere.layers.pressure * BAR
            ),
        )
        if is_concrete(temperature, electrons) and np.any(electrons):
            self.warn_if_beyond(float(temperature.min()), float(temperature.max()))

        excess = np.maximum(1 / wavelength - 1 / _THRESHOLD, 0)
        detachment = wavelength**3 * excess**1.5 * np.polyval(_BOUND_FREE[::-1], np.sqrt(excess))  # 1e-18 cm2
        stimulated = jnp.exp(-(C2 / temperature)[:, None] * self.grid.wavenumber.astype(dtype))
        ions = _column(atmosphere, self.mmr, "H")[:, None]
        bound_free = ions * (detachment * (1e-18 / _UNIT)).astype(dtype) * (1 - stimulated)

        powers = wavelength ** _WAVELENGTH_POWERS[:, None]
        terms = np.where(wavelength > _FREE_FREE_JOIN, _FREE_FREE_LONG @ powers, _FREE_FREE_SHORT @ powers)
        theta = (5040 / jnp.clip(temperature, *_FREE_FREE_TEMPERATURES))[:, None]
        weights = theta ** (1 + np.arange(len(terms)) / 2).astype(dtype)
        per_pair = jnp.dot(weights, (terms * (1e-29 / _UNIT)).astype(dtype), precision=FULL)  # cm4/dyn
        pairs = _column(atmosphere, self.hydrogen_mmr, "H") * electrons.astype(dtype)
        return bound_free + pairs[:, None] * per_pair

    @staticmethod
    def warn_if_beyond(coldest: float, hottest: float) -> None:
        """Warn if these temperatures leave the free-free fit's range."""
        low, high = _FREE_FREE_TEMPERATURES
        if coldest < low or hottest > high:
            warnings.warn(
                f"The fit to H- free-free absorption covers {low:g} to {high:g} K. "
                "Colder or hotter layers take its edge value.",
                EmberlineWarning,
                stacklevel=1,
            )
