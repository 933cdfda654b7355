"""A hydrostatic column of gas, and the optical depth of what it holds."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from emberline.arguments import check_kind, checked, one_each
from emberline.atmosphere.composition import atom_count, background_mass
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.sparse import Sparse
from emberline_core.cia import LOSCHMIDT, Cia
from emberline_core.constants import (
    ATOMIC_MASS,
    BAR,
    BOLTZMANN,
    JUPITER_GM,
    JUPITER_RADIUS,
    SPEED_OF_LIGHT_KM_S,
)
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from emberline_core.opacity.alkali import AlkaliDoublet
from emberline_core.opacity.base import CROSS_SECTION_UNIT, Opacity
from emberline_core.opacity.line_shapes import doppler_ratio
from emberline_core.precision import FULL, as_float

LEAST_GRAVITY = 10.0  # cm/s2; any less is more likely a logarithm
LEEWAY = 0.03  # the most, in ln T, by which a level near a kink departs from the profile
_TYPICAL_TEMPERATURE = 1500.0  # K
_BY_LAYER = "For one temperature a layer, use `Spline(layers.pressure, values)`"


def surface_gravity(mass: ArrayLike, radius: ArrayLike) -> Array:
    """Gravity in cm/s2, from Jupiter masses and Jupiter radii."""
    return JUPITER_GM / JUPITER_RADIUS**2 * checked("mass", mass, 0) / checked("radius", radius, 0) ** 2


def checked_gravity(gravity: ArrayLike) -> Array:
    return checked("gravity", gravity, LEAST_GRAVITY, hint="It is in cm/s2: for log g = 5, give 1e5.")


class Constituent(eqx.Module):
    """Something in an atmosphere that absorbs or scatters."""

    @abstractmethod
    def optical_depth(self, atmosphere: "Atmosphere") -> Array:
        """Its vertical extinction, in a shape that broadcasts to (layer, wavenumber)."""

    def scattering(self) -> tuple[ArrayLike, ArrayLike] | None:
        """Its albedo and asymmetry, if it scatters and they are the same everywhere."""
        return None

    @property
    def scatters(self) -> bool:
        return self.scattering() is not None

    def optics(self, atmosphere: "Atmosphere") -> tuple[Array, ...]:
        """Its `optical_depth`, albedo and asymmetry."""
        return self.optical_depth(atmosphere), *map(as_float, self.scattering() or (0.0, 0.0))

    def sparse_optics(self, atmosphere: "Atmosphere", few: Sparse) -> tuple[Array, ...]:
        """The same at a few wavenumbers."""
        return tuple(map(few.pick, self.optics(atmosphere)))


class _Tabulated(Constituent):
    """A constituent whose optical depth is `amount` times `absorption`. An atmosphere sums these in one pass.

    The two are in units that keep both near 1, so that no product in their gradients leaves float32.
    """

    def optical_depth(self, atmosphere: "Atmosphere") -> Array:
        return atmosphere.optical_depth([self])

    @abstractmethod
    def amount(self, atmosphere: "Atmosphere") -> Float[Array, " layer"]:
        """How much each layer holds."""

    @abstractmethod
    def absorption(
        self, temperature: Float[Array, " layer"], layers: Layers
    ) -> Float[Array, "layer wavenumber"]:
        """The optical depth of a unit amount. Only the temperature may carry a gradient."""


def warn_if_unresolved(molecule: str, mass: float, velocity_step: float, sample_step: float) -> None:
    """No grid shows more of a ready-made table than its own points, `sample_step` apart in ln(wavenumber)."""
    width = max(doppler_ratio(mass, _TYPICAL_TEMPERATURE), 0.51 * sample_step) * SPEED_OF_LIGHT_KM_S
    if velocity_step > 2 * width:
        warnings.warn(
            f"The grid's step, {velocity_step:.2g} km/s, does not resolve the lines of {molecule}, so the "
            f"spectrum may err by several per cent. Use {width / 2:.1g} km/s.",
            EmberlineWarning,
            stacklevel=1,
        )


def molecules(molecule: str, mass: float, mmr: ArrayLike, atmosphere: "Atmosphere") -> Float[Array, " layer"]:
    """How many lie in each layer, on an area of CROSS_SECTION_UNIT."""
    mmr = atmosphere.mixing_ratio(molecule, mmr)
    return mmr * atmosphere.column_mass * (CROSS_SECTION_UNIT / (mass * ATOMIC_MASS))


def c_to_o(moles: Sequence[tuple[str, Any]]) -> Array:
    """Of these molecules, each with its amount."""
    return jnp.divide(
        *(sum(atom_count(molecule, atom) * amount for molecule, amount in moles) for atom in "CO")
    )


def pairs(
    pair: Sequence[str], mmr: Mapping[str, ArrayLike], atmosphere: "Atmosphere"
) -> Float[Array, " layer"]:
    """The product of two gases' densities and each layer's height, in amagat2 cm."""
    first, second = (atmosphere.mixing_ratio(gas, mmr[gas]) / background_mass(gas) for gas in pair)
    amagats = atmosphere.layers.pressure * (BAR / (BOLTZMANN * LOSCHMIDT)) / atmosphere.layer_temperature
    density = jnp.multiply(amagats, first * atmosphere.weight)
    return density * second * atmosphere.column_mass / (ATOMIC_MASS * LOSCHMIDT)


class Absorber(_Tabulated):
    """A molecule's lines.

    Args:
        opacity: A `Table`, `Modit`, `Lpf` or `AlkaliDoublet`.
        mmr: Its mass mixing ratio: one value, or one for each layer.
    """

    opacity: Opacity
    mmr: ArrayLike

    def __check_init__(self) -> None:
        check_kind("opacity", self.opacity, Opacity, "a `Table`, or `Lpf(lines, grid)`")
        if not isinstance(self.opacity, AlkaliDoublet):
            step = getattr(self.opacity, "_sample_step", 0.0)
            warn_if_unresolved(self.opacity.molecule, self.opacity.mass, self.grid.velocity_step, step)

    @property
    def grid(self) -> Grid:
        return self.opacity.grid

    def amount(self, atmosphere: "Atmosphere") -> Float[Array, " layer"]:
        return molecules(self.opacity.molecule, self.opacity.mass, self.mmr, atmosphere)

    def absorption(
        self, temperature: Float[Array, " layer"], layers: Layers
    ) -> Float[Array, "layer wavenumber"]:
        return self.opacity.scaled_cross_section(temperature, layers.pressure)


class Collisions(_Tabulated):
    """Collision-induced absorption by one pair of gases.

    Args:
        cia: From `Service.cia`.
        mmr: Mass mixing ratios by name, such as {"H2": 0.74, "He": 0.25}. It must hold both of the pair.
    """

    cia: Cia
    mmr: Mapping[str, ArrayLike]

    def __check_init__(self) -> None:
        check_kind("cia", self.cia, Cia, "what `Service.cia` returns")
        check_kind("mmr", self.mmr, Mapping, 'the gases by name, such as {"H2": 0.74}')
        for gas in self.cia.pair:
            background_mass(gas)
            if gas not in self.mmr:
                raise EmberlineError(
                    f"The {'-'.join(self.cia.pair)} CIA needs the mass mixing ratio of {gas}. "
                    "Add it to the background gases."
                )

    @property
    def grid(self) -> Grid:
        return self.cia.grid

    def amount(self, atmosphere: "Atmosphere") -> Float[Array, " layer"]:
        return pairs(self.cia.pair, self.mmr, atmosphere)

    def absorption(
        self, temperature: Float[Array, " layer"], layers: Layers
    ) -> Float[Array, "layer wavenumber"]:
        return self.cia.coefficient(temperature)


class Atmosphere(eqx.Module):
    """Plane-parallel layers under constant gravity.

    Args:
        layers: The pressures.
        temperature: A function from pressure (bar) to temperature (K), such as a `PowerLaw`. It is called
            at the layers and their boundaries. For a value a layer, use `Spline(layers.pressure, values)`.
        gravity: cm/s2; see `surface_gravity`.
        constituents: What absorbs or scatters, all on one grid.
        mean_molecular_weight: Atomic mass units: one value, or one for each layer.
        dtype: The precision of opacities and transfer. The default is JAX's. `jnp.float32` is about twice
            as fast in 64-bit mode, and errs by about 1e-6.
    """

    layers: Layers
    temperature: Callable[[Any], ArrayLike]
    gravity: ArrayLike
    constituents: Sequence[Constituent]
    mean_molecular_weight: ArrayLike = eqx.field(default=2.33, kw_only=True)
    dtype: DTypeLike = eqx.field(static=True, default=float, kw_only=True)

    def __check_init__(self) -> None:
        check_kind("layers", self.layers, Layers, "a `Layers` or `Levels`")
        check_kind("temperature", self.temperature, Callable, f"a function of pressure. {_BY_LAYER}")
        check_kind("list of constituents", self.constituents, Sequence, "a list")
        for each in self.constituents:
            check_kind("constituent", each, Constituent, "one like `Absorber(opacity, mmr)` or `Collisions`")
        if not jnp.issubdtype(self.dtype, jnp.floating):
            raise EmberlineError(f"The dtype is {self.dtype}. Give float32 or float64.")
        if not (grids := {each.canonical() for each in self._grids()}):
            raise EmberlineError("An atmosphere needs one gas or more. Add an `Absorber` or `Collisions`.")
        if len(grids) > 1:
            raise EmberlineError(
                f"The gases are on {' and '.join(map(str, grids))}. Build all on the same grid."
            )

    def _by_layer(self, name: str, values: ArrayLike) -> Array:
        return one_each(name, values, len(self.layers.pressure), "layers", or_one=True)

    def mixing_ratio(self, gas: str, mmr: ArrayLike) -> Array:
        name = f"mixing ratio of {gas}"
        if callable(mmr):
            raise EmberlineError(f"The {name} is a function. Call it with `layers.pressure`.")
        return self._by_layer(name, checked(name, mmr, 0, 1, "It is neither a logarithm nor a percentage."))

    @property
    def weight(self) -> Array:
        name = "mean molecular weight"
        weight = checked(name, self.mean_molecular_weight, 0.5, 500, "It is in atomic mass units.")
        return self._by_layer(name, weight)

    def _grids(self) -> list[Grid]:
        return [each.grid for each in self.constituents if hasattr(each, "grid")]

    @property
    def grid(self) -> Grid:
        return self._grids()[0]

    @property
    def layer_temperature(self) -> Float[Array, " layer"]:
        return self.layers.sample(partial(self.temperature_at, dtype=float), LEEWAY).astype(self.dtype)

    @property
    def column_mass(self) -> Float[Array, " layer"]:
        """The gas in each layer, g/cm2."""
        return jnp.divide(
            self.layers.thickness * BAR, self._by_layer("gravity", checked_gravity(self.gravity))
        )

    @property
    def c_to_o(self) -> Array:
        """Carbon atoms over oxygen atoms, in the absorbers alone; by layer, if a mixing ratio is."""
        absorbers = [each for each in self.constituents if isinstance(each, Absorber)]
        return c_to_o([(each.opacity.molecule, as_float(each.mmr) / each.opacity.mass) for each in absorbers])

    def temperature_at(self, pressure: ArrayLike, dtype: DTypeLike | None = None) -> Array:
        """The profile at these pressures, by default in the atmosphere's precision."""
        pressure = jnp.asarray(pressure)
        kelvin = jnp.asarray(self.temperature(pressure), self.dtype if dtype is None else dtype)
        if kelvin.shape not in ((), (1,), pressure.shape):
            raise EmberlineError(
                f"The profile gave {kelvin.size} values for {pressure.size} pressures. {_BY_LAYER}."
            )
        return jnp.broadcast_to(kelvin, pressure.shape)

    def optical_depth(self, of: Sequence[Constituent] | None = None) -> Float[Array, "layer wavenumber"]:
        """The vertical optical depth of each layer: of all the constituents together, or `of` some."""
        chosen, temperature = self.constituents if of is None else of, self.layer_temperature
        depth = jnp.zeros((len(temperature), self.grid.points), temperature.dtype)
        if tabulated := [each for each in chosen if isinstance(each, _Tabulated)]:
            amounts = [each.amount(self).astype(temperature.dtype) for each in tabulated]
            depth = _optical_depth(self.layers, tabulated, amounts, temperature)
        return sum((each.optical_depth(self) for each in chosen if not isinstance(each, _Tabulated)), depth)


def scale_rows(
    slope: Float[Array, "n wavenumber"], tangent: Float[Array, " n"]
) -> Float[Array, "n wavenumber"]:
    """slope * tangent[:, None], for derivative rules, written so that reverse mode makes it a matrix product.

    XLA's CPU code computes `slope` in one pass ahead of a product, but step by step ahead of a sum.
    """
    return slope * jnp.dot(tangent[:, None], jnp.ones((1, slope.shape[1]), slope.dtype), precision=FULL)


def _weighted_sum(amounts: list[Array], arrays: list[Array]) -> Array:
    first, *others = (amount[:, None] * array for amount, array in zip(amounts, arrays, strict=True))
    return sum(others, first)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optical_depth(
    layers: Layers, constituents: list[_Tabulated], amounts: list[Array], temperature: Array
) -> Array:
    return _weighted_sum(amounts, [each.absorption(temperature, layers) for each in constituents])


@_optical_depth.defjvp
def _optical_depth_jvp(
    layers: Layers, primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    """All constituents share a layer's temperature, so their slopes are summed first, in one pass."""
    (constituents, amounts, temperature), (_, d_amounts, d_temperature) = primals, tangents
    values, slopes = jax.jvp(
        lambda kelvin: [each.absorption(kelvin, layers) for each in constituents],
        (temperature,),
        (jnp.ones_like(temperature),),
    )
    tangent = _weighted_sum(d_amounts, values) + scale_rows(_weighted_sum(amounts, slopes), d_temperature)
    return _weighted_sum(amounts, values), tangent
