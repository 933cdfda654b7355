"""Cubes and tables from a stream of simulated lines."""

import jax
import numpy as np
import pytest

from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.table import Table
from emberline_core.requests import CrossSectionsRequest, TableRequest
from emberline_server import compute
from emberline_server.compute import tile
from support.slow_physics import local_error, relative_error, simulated_lines, voigt_sum

GRID = Grid((4345, 4348), "cm-1", 500)
LINES = simulated_lines(32, GRID.bounds, cutoff=4.0)
PRESSURES = np.array([1e-4, 0.1, 10.0])


class Stream:
    def __init__(self, lines, size=1000):
        self.lines, self.size, self.header = lines, size, lines[:0]

    def count(self, low, high):
        return len(self.lines.near(low, high))

    def chunks(self, low, high):
        near = self.lines.near(low, high)
        return (near[start : start + self.size] for start in range(0, len(near), self.size))


def run(request, stream):
    tiles = compute.plan(request, stream)
    return compute.assemble(request, stream, [compute.compute_tile(request, stream, each) for each in tiles])


def table(lines=LINES, bounds=(300, 4000), **more):
    request = TableRequest(
        source="x", grid=GRID, pressures=PRESSURES, temperature_ranges=[bounds] * 3, **more
    )
    return Table.from_product(run(request, Stream(lines)))


@pytest.fixture(scope="module")
def wide_table():
    return table()


@pytest.mark.parametrize(("method", "tolerance"), [("lpf", 1e-6), ("modit", 1e-3)])
def test_a_cube_in_tiles_and_chunks_is_the_plain_sum(method, tolerance, monkeypatch):
    monkeypatch.setattr(tile, "_MAX_POINTS", 250)
    request = CrossSectionsRequest(
        source="x", grid=GRID, method=method, temperatures=[2000, 500], pressures=[1, 1e-3, 5]
    )
    assert len(compute.plan(request, Stream(LINES))) == 2
    cube = run(request, Stream(LINES, size=16))["cross_section"]
    for i, j in np.ndindex(2, 3):
        expected = voigt_sum(LINES, GRID.wavenumber, request.temperatures[i], request.pressures[j])
        assert local_error(cube[i, j], expected).max() < tolerance


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_table_meets_its_tolerance_between_nodes_and_at_its_ends(wide_table, dtype):
    assert 0 < wide_table.measured_error <= 1e-4
    for temperature in [300, 4000, *np.geomspace(307, 3900, 25)]:
        values = wide_table.cross_section(dtype(temperature), PRESSURES[1:])
        assert values.dtype == dtype
        for row, pressure in zip(values, PRESSURES[1:], strict=True):
            assert relative_error(row, voigt_sum(LINES, GRID.wavenumber, temperature, pressure)) < 1.5e-4


def test_a_tighter_tolerance_refines_further(wide_table):
    loose = table(tolerance=1e-2)
    assert loose._coefficients.size < wide_table._coefficients.size / 2
    assert 1e-4 < loose.measured_error <= 1e-2


@pytest.mark.validation
def test_a_table_built_with_modit():
    values = table(bounds=(900, 1500), method="modit").cross_section(1234.0, PRESSURES)
    for row, pressure in zip(values, PRESSURES, strict=True):
        assert local_error(row, voigt_sum(LINES, GRID.wavenumber, 1234.0, pressure)).max() < 5e-4


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_tables_slope(wide_table, differentiate):
    def total(opacity, temperature):
        return opacity.cross_section(temperature, 0.1).sum() * 1e20

    temperature = np.array([333.0, 1000.0, 3500.0])
    slope = jax.jit(jax.vmap(differentiate(lambda t: total(wide_table, t))))(temperature)
    for opacity, tolerance in ((wide_table, 1e-6), (Lpf(LINES, GRID), 1e-3)):
        expected = [(total(opacity, t + 1e-2) - total(opacity, t - 1e-2)) / 2e-2 for t in temperature]
        np.testing.assert_allclose(slope, expected, rtol=tolerance)


def test_leaving_a_table_is_an_error_or_nan_and_never_a_clamped_value(wide_table):
    with pytest.raises(EmberlineError, match="covers 300 to 4000 K"):
        wide_table.cross_section(4001.0, 0.1)
    with pytest.raises(EmberlineError, match=r"does not hold 0\.2 bar"):
        wide_table.cross_section(1000.0, 0.2)
    with pytest.raises(EmberlineError, match="no derivative with respect to pressure"):
        jax.jacfwd(wide_table.cross_section, 1)(1000.0, 0.1)
    values = jax.jit(wide_table.cross_section)(
        np.array([299.0, 1000, 4001, 1000]), np.array([0.1, 0.1, 0.1, 0.2])
    )
    assert np.isnan(values).all(axis=1).tolist() == [True, False, True, True]


def test_a_table_of_no_lines():
    assert np.max(table(LINES[:0]).cross_section(1000.0, PRESSURES)) < 2e-40


def test_requests_that_cannot_be_served_fail_in_planning():
    with pytest.raises(EmberlineError, match="covers 10 to 5000 K, not 6000 K"):
        table(bounds=(300, 6000))
    huge = CrossSectionsRequest(
        source="x", grid=Grid((4345, 4348), "cm-1", 10**7), temperatures=[1000] * 10, pressures=[1] * 10
    )
    with pytest.raises(EmberlineError, match="limit"):
        compute.plan(huge, Stream(LINES))
