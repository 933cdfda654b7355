"""Thermal emission, with or without scattering, as an integral over `Levels`.

The flux is the mean of the source function, weighted by 2 E2(tau) dtau, with what is left of the weight on
the black body below. Dividing by the sum of the weights makes it exact for an isothermal gas, and keeps it
between the least and the greatest source however poorly the nodes resolve the column.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from emberline.atmosphere.atmosphere import Atmosphere
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.sparse import sparse
from emberline.transfer.diffuse import Medium, emerging, moments
from emberline.transfer.emission import Flux, Source
from emberline.transfer.escape import TINY, escape, transmission
from emberline.transfer.nodes import Field, Nodes, at_least, stacked
from emberline.transfer.radiation import planck_flux
from emberline.transfer.scattering import Scattering, incident
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.precision import FULL

STREAMS, REFLECTING_STREAMS, MOST_STREAMS = 4, 8, 12
_LONG = 10_000  # points


class Quadrature(eqx.Module):
    """Emission from an atmosphere on `Levels`, with scattering if a constituent scatters.

    The gas below the last level shines as a black body.

    Args:
        streams: How many directions the scattered light has, up and down together: 4, 6, ... 12.
            Default: 4; or 8 with `starlight`, whose reflection errs by up to 9 % with 4.
        starlight: The flux that falls on the top, alike from all directions, in erg/s/cm2/cm-1: one value, or
            one for each wavenumber. What is reflected of it joins the result.
    """

    streams: int | None = eqx.field(static=True, default=None)
    starlight: ArrayLike | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        allowed = None, *range(STREAMS, MOST_STREAMS + 1, 2)
        if not isinstance(self.streams, int | None) or self.streams not in allowed:
            raise EmberlineError(
                f"streams is {self.streams!r:.30}. Give an even number from {STREAMS} to {MOST_STREAMS}."
            )

    def __call__(self, atmosphere: Atmosphere) -> Flux:
        """The flux that leaves the top, erg/s/cm2/cm-1."""
        nodes = Nodes(atmosphere)
        if any(each.scatters for each in atmosphere.constituents):
            source = planck_flux(nodes.temperature, atmosphere.grid.wavenumber)
            return self._scattered(nodes, atmosphere, source)
        gas = atmosphere.optical_depth(nodes.smooth)
        arrays = nodes.temperature, jnp.asarray(nodes.least_above, gas.dtype), *stacked(nodes.parts(gas), gas)
        return _emitted(atmosphere.grid, nodes.weights, *arrays)

    def _scattered(self, nodes: Nodes, atmosphere: Atmosphere, source: Field) -> Flux:
        """All but the gas is summed at a few wavenumbers. The rest is done a tile at a time, in the cache."""
        few, dtype = sparse(atmosphere.grid), source.dtype
        streams = self.streams or (STREAMS if self.starlight is None else REFLECTING_STREAMS)
        gas = atmosphere.optical_depth([each for each in nodes.smooth if not each.scatters])
        others = [(nodes.of_gas, each) for each in nodes.smooth if each.scatters]
        others += [(nodes.profile(each), each) for each in nodes.sharp]
        thin = scattered = jnp.zeros((), dtype)
        for matrices, each in others:
            density, above = (jnp.asarray(one, dtype).reshape(nodes.count, -1) for one in matrices)
            depth, albedo, asymmetry = (one.astype(dtype) for one in each.sparse_optics(atmosphere, few))
            absorbing, own = depth * (1 - albedo), jnp.stack(moments(streams, depth * albedo, asymmetry))
            thin += jnp.stack([_product(density, absorbing), _product(above, absorbing + own[0])])
            scattered += _product(density, own)
        of_gas, to_least = jnp.asarray(jnp.stack(nodes.of_gas), dtype), jnp.asarray(nodes.least_above, dtype)

        def tile(arrays: tuple[Array, ...]) -> Flux:
            gas, source, starlight, weights, thin, scattered = arrays
            rows = jnp.vstack([gas, weights])
            absorbing, above = (_product(jnp.hstack([of_gas[k], thin[k]]), rows) for k in range(2))
            above = at_least(above, _product(to_least, gas))
            scattering = [_product(each, weights) for each in scattered]
            return emerging(nodes.weights, Medium(at_least(absorbing), scattering, above, source, starlight))

        whole = gas, source, incident(self.starlight, atmosphere)[None]
        scattered = jnp.where(scattered[0] < 0, 0, scattered)
        by_tile = [jnp.moveaxis(each[..., few.members], -2, 0) for each in (thin, scattered)]
        return few.joined(lax.map(tile, (*map(few.tiled, whole), few.weights.astype(dtype), *by_tile)))

    def levels(self, layers: Layers) -> Floats:
        """The pressures, bar, that `contribution` refers to."""
        return Scattering().levels(layers)

    def contribution(self, atmosphere: Atmosphere) -> Source:
        """The share of the flux from each of `levels`, to second order. Each column sums to 1."""
        return Scattering().contribution(atmosphere)

    def end_depths(self, atmosphere: Atmosphere) -> Float[Array, "2 wavenumber"]:
        """The optical depth of the first level's layer, and of the whole column."""
        return Scattering().end_depths(atmosphere)


def _mean_source(wavenumber: Any, rule: Floats, temperature: Array, *factors: Array) -> Flux:
    """Where a shifted line sweeps past a point the polynomials ring, and would lay the bottom bare."""
    to_least, to_density, to_above, rows = factors
    source = planck_flux(temperature, wavenumber)
    above = at_least(_product(to_above, rows), _product(to_least, rows[: to_least.shape[1]]))
    weight, through = at_least(_product(to_density, rows)) * escape(above), transmission(above[-1])
    rule = rule.astype(weight.dtype)
    total = _product(rule, weight * source) + through * source[-1] + TINY * source[0]
    return total / (_product(rule, weight) + through + TINY)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _emitted(grid: Any, rule: Floats, *arrays: Array) -> Flux:
    """A long spectrum goes a tile at a time, which spares a dozen arrays of nodes by points."""
    if grid.points < _LONG:
        return _mean_source(grid.wavenumber, rule, *arrays)
    few, (*others, rows) = sparse(grid), arrays

    def tile(own: tuple[Array, Array]) -> Flux:
        return _mean_source(own[0][0], rule, *others, own[1])

    return few.joined(lax.map(tile, (few.tiled(grid.wavenumber[None]), few.tiled(rows))))


@partial(_emitted.defjvp, symbolic_zeros=True)
def _emitted_jvp(grid: Any, rule: Floats, primals: Any, tangents: Any) -> tuple[Flux, Flux]:
    """On a CPU, XLA's derivative of whole arrays is the faster."""
    moving = {k: each for k, each in enumerate(tangents) if not isinstance(each, SymbolicZero)}

    def whole(own: dict[int, Array]) -> Flux:
        return _mean_source(grid.wavenumber, rule, *(own.get(k, x) for k, x in enumerate(primals)))

    return jax.jvp(whole, ({k: primals[k] for k in moving},), (moving,))


def _product(matrix: ArrayLike, rows: Array) -> Array:
    return jnp.matmul(matrix, rows, precision=FULL)
