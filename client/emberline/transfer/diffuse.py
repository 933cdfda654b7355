"""Scattered light on the nodes of a quadrature, by discrete ordinates.

The directions are Gauss's in each hemisphere. The light is held as its moments in the polynomials that are
orthonormal over them: U are the even ones, and V the fluxes that the odd ones carry. Then
dU/dx = T V and dV/dx = C (U - B), where C is diagonal and T is positive definite. Intensities are times pi.

Numerov's scheme of fourth order makes that a symmetric system in Y = U - T C (U - B) / 12, which one sweep
down and one up solve. Symmetry means that the same sweeps give the adjoint light, and so the whole Jacobian.
The flux is then the integral of the source function, so with no scatterer it is that of a clear sky.

A vector here is a list of arrays, and a symmetric matrix a dict of its upper half: XLA vectorises those well.
"""

from functools import cache, partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.polynomial.legendre import legvander

from emberline.transfer.emission import Flux, directions
from emberline.transfer.escape import TINY, escape, transmission
from emberline.transfer.nodes import Field, at_least
from emberline_core.grid import Floats
from emberline_core.precision import FULL

Vector = list[Array]
Matrix = dict[tuple[int, int], Array]

_THICKEST = 1e5  # optical depth in one step; the cube of more would leave float32 too little room


class Medium(NamedTuple):
    """At each node. Densities are optical depths per step, without the forward peak of the scattering."""

    absorbing: Field
    scattering: list[Field]  # the density times each Legendre moment of the phase function
    above: Field
    source: Field
    starlight: Float[Array, "1 wavenumber"]  # the flux that falls on the top, alike from all directions


def moments(streams: int, scattering: Array, asymmetry: Any) -> list[Array]:
    """Of Henyey and Greenstein's phase function, less its peak (Wiscombe 1977, J. Atmos. Sci. 34, 1408)."""
    peak = jnp.maximum(asymmetry, 0) ** streams
    return [scattering * (asymmetry**order - peak) for order in range(streams)]


class _Ordinates(NamedTuple):
    cosines: Floats
    leaving: Floats  # (direction, moment): its share of the flux from a unit of that moment's source
    odd: Floats  # from V to the odd moments
    edge: Floats  # from U to V, where no light enters


@cache
def _ordinates(streams: int) -> _Ordinates:
    mu, share = np.transpose(directions(streams // 2))
    weight = share / mu / 2  # of the hemisphere
    root = np.sqrt(np.tile(weight / 2, 2))[:, None]
    orthonormal, triangle = np.linalg.qr(root * legvander(np.r_[mu, -mu], streams - 1))
    values = (orthonormal * np.sign(np.diag(triangle)) / root)[: len(mu)]
    flux = values[:, ::2].T * weight * mu
    return _Ordinates(
        mu, 2 * weight[:, None] * values, np.linalg.inv(flux @ values[:, 1::2]), flux @ values[:, ::2]
    )


def _dot(weights: Any, arrays: Any) -> Any:
    """`weights` are fixed, and many are zero."""
    return sum(float(w) * each for w, each in zip(weights, arrays, strict=True) if abs(w) > 1e-12)


def _times(matrix: Matrix, vector: Vector) -> Vector:
    return [
        sum(matrix[min(i, j), max(i, j)] * each for j, each in enumerate(vector))  # type: ignore[misc]
        for i in range(len(vector))
    ]


def _inverse(matrix: Matrix) -> Matrix:
    """By Gauss and Jordan. A positive definite matrix needs no pivoting."""
    size = max(matrix)[0] + 1
    for k in range(size):
        column, over = [matrix[min(i, k), max(i, k)] for i in range(size)], 1 / matrix[k, k]
        scaled = [-over if i == k else each * over for i, each in enumerate(column)]
        matrix = {
            (i, j): scaled[i + j - k] if k in (i, j) else each - scaled[i] * column[j]
            for (i, j), each in matrix.items()
        }
    return {key: -each for key, each in matrix.items()}


_plus, _minus = (partial(jax.tree.map, each) for each in (jnp.add, jnp.subtract))


class _System(NamedTuple):
    """At node i, V[i] - V[i - 1] = sink Y[i] - supply. Below it, Y[i + 1] - Y[i] = across V[i].

    The flux is `direct`, plus the sums of Y and of V with their weights. V[-1] is 0.
    """

    sink: Matrix
    across: Matrix
    supply: Vector
    weights: tuple[Vector, Vector]
    direct: Field


def _between(values: Field) -> Field:
    """The integral from each node to the next, to fourth order; 0 after the last."""
    wide = jnp.concatenate([values[:1], values, values[-1:]])
    return jnp.pad((13 * (values[:-1] + values[1:]) - wide[:-3] - wide[3:]) / 24, ((0, 1), (0, 0)))


def _system(rule: Floats, medium: Medium) -> tuple[_System, Field]:
    """The system, and the weights of a mean, by whose sum its flux is divided."""
    absorbing, scattering, above, source, starlight = medium
    ordinates, size = _ordinates(len(scattering)), len(scattering) // 2
    pairs = list(combinations_with_replacement(range(size), 2))
    loss = [absorbing] + [at_least(absorbing + scattering[0] - each) for each in scattering[1:]]
    loss = [jnp.minimum(each, _THICKEST) for each in loss]
    even, odd = loss[::2], ordinates.odd
    own = {(i, j): _dot(odd[:, i] * odd[:, j], loss[1::2]) / 12 for i, j in pairs}
    gaps = [at_least(_between(each)) for each in loss[1::2]]

    top, bottom = np.eye(len(source), dtype=source.dtype)[[0, -1], :, None]
    ends, entering = top + bottom, top * starlight + bottom * source
    inner = {(i, j): (1 - ends / 2) * even[i] * ((i == j) + own[i, j] * even[j]) for i, j in pairs}
    edge = ordinates.edge.astype(source.dtype)

    # What leaves the top from a unit of each moment. The first two matter most, and are exact.
    decays = [jnp.exp(above * float(-1 / mu)) for mu in ordinates.cosines]
    leaving = [escape(above), 3**0.5 * transmission(above)]
    leaving += [_dot(weights, decays) for weights in ordinates.leaving.T[2:]]
    seen, share = jax.tree.map(jnp.multiply, scattering, leaving), rule.astype(source.dtype)[:, None]
    on_u = [share * each for each in seen[::2]]
    on_y = [a + c * b for a, b, c in zip(on_u, _times(own, on_u), even, strict=True)]
    on_odd = [_between(each) for each in seen[1::2]]

    weight = share * (absorbing + scattering[0]) * leaving[0] + bottom * leaving[1] / 3**0.5 + top * TINY
    return _System(
        {key: inner[key] + ends * edge[key] for key in pairs},
        {(i, j): _dot(odd[:, i] * odd[:, j], gaps) for i, j in pairs},
        [inner[0, i] * source + edge[0, i] * entering for i in range(size)],
        (on_y, [_dot(weights, on_odd) for weights in odd.T]),
        (weight - on_y[0]) * source,
    ), weight


def _sum(field: Field) -> Flux:
    """Over the nodes. On a CPU, a matrix product is the fastest way."""
    return jnp.dot(jnp.ones(len(field), field.dtype), field, precision=FULL)


def _inner(first: Any, second: Any) -> Any:
    return sum(jax.tree.leaves(jax.tree.map(jnp.multiply, first, second)))


def _solve(system: _System, *, with_adjoint: bool) -> list[tuple[Vector, Vector]]:
    """Y and V; and then those of the adjoint, whose sources are the weights.

    Above each node, Y = impedance V + offset. Only positive definite matrices are added and inverted, so no
    digit is lost however thin or thick the steps are.
    """
    sources = [(system.supply, None), system.weights][: 1 + with_adjoint]

    def down(above: Any, node: Any) -> tuple[Any, Any]:
        (admittance, offsets), (sink, across, own) = above, node
        impedance = _inverse(_plus(admittance, sink))
        levels = [
            _times(impedance, _plus(_times(admittance, offset), supply))
            for offset, (supply, _) in zip(offsets, own, strict=True)
        ]
        offsets = [y if rise is None else _plus(y, rise) for y, (_, rise) in zip(levels, own, strict=True)]
        below = _inverse(_plus(impedance, across)), offsets
        return below, (impedance, below[0], levels)

    def up(below: Any, node: Any) -> tuple[Any, Any]:
        (impedance, admittance, levels), rises, is_inside = node
        flows = [
            _times(admittance, _minus(deeper, y if rise is None else _plus(y, rise)))
            for deeper, y, rise in zip(below, levels, rises, strict=True)
        ]
        flows = jax.tree.map(lambda each: each * is_inside, flows)
        found = [_plus(_times(impedance, v), y) for v, y in zip(flows, levels, strict=True)]
        return found, list(zip(found, flows, strict=True))

    count = len(system.supply[0])
    nothing = jax.tree.map(lambda each: jnp.zeros_like(each[0]), (system.sink, [y for y, _ in sources]))
    _, swept = lax.scan(down, nothing, (system.sink, system.across, sources))
    is_inside = (np.arange(count) < count - 1).astype(system.direct.dtype)
    return lax.scan(up, nothing[1], (swept, [rise for _, rise in sources], is_inside), reverse=True)[1]


def emerging(rule: Floats, medium: Medium) -> Flux:
    """The flux at the top. `rule` has the nodes' weights in an integral."""

    @jax.custom_jvp
    def flux(medium: Medium) -> Flux:
        system, weight = _system(rule, medium)
        return _sum(system.direct + _inner(system.weights, _solve(system, with_adjoint=False)[0])) / _sum(
            weight
        )

    @flux.defjvp
    def flux_jvp(primals: tuple[Medium], tangents: tuple[Medium]) -> tuple[Flux, Flux]:
        """Wavenumbers do not mix, so one pull-back gives the slope of each in its own column."""
        (system, weight), pull_back = jax.vjp(partial(_system, rule), primals[0])
        (y, v), (adjoint_y, adjoint_v) = _solve(system, with_adjoint=True)
        total = _sum(weight)
        value = _sum(system.direct + _inner(system.weights, (y, v))) / total

        def outer(a: Vector, b: Vector, sign: int) -> Matrix:
            return {(i, j): sign * (a[i] * b[j] + (a[j] * b[i] if i < j else 0)) for i, j in system.sink}

        slopes = _System(
            outer(adjoint_y, y, -1), outer(adjoint_v, v, 1), adjoint_y, (y, v), jnp.ones_like(weight)
        )
        (jacobian,) = pull_back((slopes, jnp.broadcast_to(-value, weight.shape)))
        change = sum(
            jnp.sum(each, axis=0)
            for each in jax.tree.leaves(jax.tree.map(jnp.multiply, jacobian, tangents[0]))
        )
        return value, change / total

    return flux(medium)
