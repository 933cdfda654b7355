"""A sky that clouds only partly cover."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.arguments import check_kind, checked
from emberline.atmosphere.atmosphere import Atmosphere, Constituent
from emberline.atmosphere.clouds import Particles
from emberline.atmosphere.levels import Levels
from emberline.parameters.priors import uniform
from emberline.parameters.quantity import FRACTION, declare
from emberline_core.errors import EmberlineError

COVER = declare(
    "cloud_cover", "", "cloudy share of the sky", r"f_\mathrm{cloud}", FRACTION, uniform(0, 1), 1.0
)


def cleared(atmosphere: Atmosphere, keep: Sequence[int] = ()) -> Atmosphere:
    gases = [each for each in atmosphere.constituents if not isinstance(each, Particles)]
    clouds = [each for each in atmosphere.constituents if isinstance(each, Particles)]
    if not set(keep) <= set(range(len(clouds))):
        raise EmberlineError(f"keep is {keep}, and there are {len(clouds)} clouds. Count them from 0.")
    return replace(atmosphere, constituents=gases + [clouds[each] for each in sorted(set(keep))])


class Known(Constituent):
    """An absorber whose optical depth has been computed already."""

    grid: Any = eqx.field(static=True)
    depth: Float[Array, "layer wavenumber"]

    def optical_depth(self, atmosphere: Atmosphere) -> Float[Array, "layer wavenumber"]:
        return self.depth


def _with_gas_known(atmosphere: Atmosphere) -> Atmosphere:
    """So that a gradient goes back through the tables once, and not once for each column."""
    parts = atmosphere.constituents
    rest = [each for each in parts if isinstance(each, Particles) or each.scatters]
    gas = atmosphere.optical_depth([each for each in parts if not any(each is other for other in rest)])
    return replace(atmosphere, constituents=[Known(atmosphere.grid, gas), *rest])


class Patchy(eqx.Module):
    """A mix of two columns: the atmosphere as it is, and the same without its decks, hazes and clouds.

    Args:
        transfer: A way to solve one column, such as `Scattering()` or a `Transit`.
        cover: The cloudy share, from 0 to 1.
        keep: Which decks, hazes and clouds both columns have, by their order from 0.
    """

    transfer: Callable[[Atmosphere], Array]
    cover: ArrayLike
    keep: tuple[int, ...] = eqx.field(static=True, default=(), kw_only=True, converter=tuple)

    def __check_init__(self) -> None:
        check_kind("transfer", self.transfer, Callable, "one such as `Scattering()`")

    def __call__(self, atmosphere: Atmosphere) -> Float[Array, " wavenumber"]:
        if isinstance(atmosphere.layers, Levels):
            atmosphere = _with_gas_known(atmosphere)
        cloudy, clear = self.transfer(atmosphere), self.transfer(cleared(atmosphere, self.keep))
        return clear + checked("cloud cover", self.cover, 0, 1).astype(clear.dtype) * (cloudy - clear)
