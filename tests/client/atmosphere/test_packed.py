"""Packed tables, against the parts that they stand in for."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import emberline as el
from emberline.atmosphere.atmosphere import molecules, pairs
from emberline.atmosphere.packed import Packed, PackedGases
from emberline.atmosphere.side_by_side import SideBySide

LAYERS, GAS = el.Layers((1e-3, 10), 4), {"H2": 0.74}
WINDOWS = el.Grid((4352, 4353), "cm-1", 150), el.Grid((4600, 4601.057), "cm-1", 150)  # CO ends between them
GRID = SideBySide(WINDOWS, 64)


@pytest.fixture(scope="module")
def tables():
    service, options = (
        el.connect(),
        {"pressures": LAYERS.pressure, "temperature_range": (800, 1600), "cutoff": 3},
    )
    return [
        (service.table("builtin:CO", each, **options), service.cia("builtin:H2-H2", each)) for each in WINDOWS
    ]


def pack(tables, most):
    return Packed(
        GRID, [(gas, k, tables[k][gas], None if gas else np.full(4, most)) for gas in (0, 1) for k in (0, 1)]
    )


def depth(constituents, point):
    return el.Atmosphere(LAYERS, el.PowerLaw(point[0], point[1]), point[2], constituents).optical_depth()


def packed_depth(packed, point, mass=28.0):
    amounts = partial(molecules, "CO", mass, point[3]), partial(pairs, ("H2", "H2"), GAS)
    found = depth([PackedGases(packed, amounts)], point)
    return jnp.c_[found[:, :150], found[:, 192:342]]


def test_values_and_both_kinds_of_derivative_are_those_of_the_parts(tables):
    def plain(point):
        return jnp.hstack(
            [depth([el.Absorber(a, point[3]), el.Collisions(b, GAS)], point) for a, b in tables]
        )

    point, weights = np.array([1300, 0.05, 1e5, 1e-3]), np.random.default_rng(0).uniform(size=(4, 300))

    def everything(function):
        return (
            function(point),
            jax.jvp(function, (point,), (point,))[1],
            jax.grad(lambda x: jnp.sum(function(x) * weights))(point),
        )

    for found, expected in zip(
        *(
            jax.jit(partial(everything, each))()
            for each in (partial(packed_depth, pack(tables, 1e9), mass=tables[0][0].mass), plain)
        ),
        strict=True,
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12 * np.abs(expected).max())


def test_an_absorber_is_left_out_only_where_it_cannot_matter(tables):
    peaks = np.array([table.scaled_cross_section(1600.0, LAYERS.pressure).max() for table, _ in tables])
    assert peaks[0] > 1e6 * peaks[1]
    for most, slots in ((1e-4 / peaks[1], 9), (1e-4 / peaks[0], 6)):  # three to a window; CIA is in both
        assert pack(tables, most).bytes_read(4) == slots * 4 * 4 * 64 * 4


def test_leaving_the_tables_is_an_error_or_nan(tables):
    packed, point = pack(tables, 1e9), np.array([3000, 0.05, 1e5, 1e-3])
    with pytest.raises(el.EmberlineError, match="leave the tables"):
        packed_depth(packed, point)
    assert np.isnan(jax.jit(packed_depth)(packed, point)[:, :150]).all()
