"""Tables against the direct sum, and as a JAX function."""

import pickle

import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.special import expn

from emberline.service.connection import connect
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.opacity.table import Table
from emberline_core.requests import TableRequest
from emberline_server.compute.voigt_lines import at_temperature, direct_sum
from support.slow_physics import C2, relative_error, voigt_sum
from support.synthetic import ExomolList, as_bytes, hot_water, par_record

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

GRID = Grid((4345, 4346), "cm-1", 240)
PRESSURES = np.array([1e-4, 0.1, 10.0])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return ExomolList.random(100, 4330, 4360).write(tmp_path_factory.mktemp("lines"))


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    return connect(home=tmp_path_factory.mktemp("home"))


@pytest.fixture(scope="module")
def table(service, folder):
    return service.table(folder, GRID, pressures=PRESSURES, temperature_range=(512, 5000))


def emitted(cross_section, edges, temperature, mmr_per_gravity):
    """The flux of an atmosphere with a continuum, at R = 100,000."""
    opacity = cross_section * mmr_per_gravity / 3e-23 + 1e-7 * edges[1:, None]
    transmission = 2 * expn(3, np.cumsum(opacity * np.diff(edges)[:, None] * 1e6, axis=0))
    planck = 1 / np.expm1(C2 * 4345 / temperature)
    return gaussian_filter1d(planck[0] + np.diff(planck) @ transmission[:-1], 4.4)


def shifted_lines(folder, boltzmann=1):
    random, path = np.random.default_rng(0), folder / "shifted.par"
    energy = random.uniform(0, 4000, 40)
    strength = 10 ** random.uniform(-24, -20, 40) * np.exp(-boltzmann * C2 * energy / 296)
    lines = np.sort(random.uniform(4343, 4348, 40)), strength, energy
    widths = random.uniform(0.02, 0.1, 40), random.uniform(0.3, 0.8, 40), random.uniform(-0.015, 0.003, 40)
    path.write_bytes(
        as_bytes(
            par_record(*line, molecule=1, air=a, n=n, shift=s)
            for *line, a, n, s in zip(*lines, *widths, strict=True)
        )
    )
    return path


def overtaking_lines(folder):
    """Equally strong at 296 K whatever their energy, so that in cold gas one soon outgrows another."""
    return shifted_lines(folder, boltzmann=0)


@pytest.mark.parametrize(
    ("write", "tolerance"),
    [
        pytest.param(overtaking_lines, 1e-4, marks=pytest.mark.validation),
        (shifted_lines, 1e-4),
        (shifted_lines, 3e-3),
        pytest.param(shifted_lines, 2e-5, marks=pytest.mark.validation),
        pytest.param(
            lambda folder: hot_water(8000, 4344.9, 4346.1).write(folder), 1e-4, marks=pytest.mark.validation
        ),
    ],
)
def test_a_spectrum_is_within_the_tolerance_anywhere_in_the_prior(tmp_path, write, tolerance):
    service, source, edges = connect(home=tmp_path), write(tmp_path), np.geomspace(1e-4, 30, 31)
    coldest = 250 if write is overtaking_lines else 400
    pressure, lines = np.sqrt(edges[1:] * edges[:-1]), service.lines(source, GRID)
    table = service.table(
        source, GRID, pressures=pressure, temperature_range=(coldest, 3500), tolerance=tolerance
    )
    errors = []
    for at_one_bar, slope in ((1300, 0.1), (600, 0.12), (330, 0.12), (2000, 0.15), (1500, -0.05)):
        temperature = np.clip(at_one_bar * pressure**slope, coldest, 3500)
        exact = CROSS_SECTION_UNIT * np.concatenate(
            [
                direct_sum(at_temperature(lines, t), 25, GRID.wavenumber, p)
                for t, p in zip(temperature, pressure[:, None], strict=True)
            ]
        )
        found = np.asarray(table.cross_section(temperature, pressure))
        for amount in (1e-9, 1e-7, 1e-5):
            fast, slow = (emitted(each, edges, temperature, amount) for each in (found, exact))
            errors.append(np.abs(fast / slow - 1).max())
    print(f"{max(errors):.1e} for {tolerance:g}, and {table.measured_error:.1e} measured")
    assert max(errors) < 1.5 * table.measured_error
    assert table.measured_error < tolerance or "may still err" in service.records[-1]["notices"][-1]


def test_a_table_is_refined_only_where_it_must_be_and_says_if_that_is_not_enough(tmp_path):
    service, source = connect(home=tmp_path), overtaking_lines(tmp_path)

    def table(low, tolerance):
        span = low, 1.4 * low
        return service.table(
            source, GRID, pressures=[0.01, 0.02], temperature_range=span, tolerance=tolerance
        )

    assert table(1024, 1e-4)._levels.tiles.ladders.density == 8
    refined = table(256, 1.5e-4)
    assert refined._levels.tiles.ladders.density == 16
    assert refined.measured_error < 1.5e-4
    assert not any("may still err" in each for each in service.records[-1]["notices"])
    with pytest.warns(EmberlineWarning, match="may still err by"):
        assert table(256, 1e-5).measured_error > 1e-5


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cross_sections_between_rungs_and_at_the_end_of_the_partition_function(service, folder, table, dtype):
    lines = service.lines(folder, GRID)
    for temperature in [512, 5000, 4900, *np.geomspace(530, 4700, 5)]:
        values = table.cross_section(dtype(temperature), PRESSURES)
        assert values.dtype == dtype
        for row, pressure in zip(values[1:], PRESSURES[1:], strict=True):
            assert relative_error(row, voigt_sum(lines, GRID.wavenumber, temperature, pressure)) < 3e-4


def test_a_table_serves_any_layers_within_its_pressures(service, folder, table):
    others, lines = np.array([3.3, 0.1, 0.0123]), service.lines(folder, GRID)
    found = jax.jit(lambda table, temperature: table.cross_section(temperature, others))(table, 1234.0)
    for row, pressure in zip(found, others, strict=True):
        assert relative_error(row, voigt_sum(lines, GRID.wavenumber, 1234, pressure)) < 1e-3
    copy = pickle.loads(pickle.dumps(table))
    np.testing.assert_array_equal(copy.cross_section(900.0, PRESSURES), table.cross_section(900.0, PRESSURES))


def test_a_whole_table_is_still_a_product(service, folder, table):
    request = TableRequest(**service.records[0]["request"] | {"kind": "table"})
    whole = Table.from_product(service._backend.product(request))
    np.testing.assert_array_equal(
        whole.cross_section(900.0, PRESSURES), table.cross_section(900.0, PRESSURES)
    )


@pytest.mark.validation
def test_a_table_of_every_line_s_own_profile(service, folder):
    table = service.table(folder, GRID, pressures=[0.3], temperature_range=(4500, 5000), method="lpf")
    expected = voigt_sum(service.lines(folder, GRID), GRID.wavenumber, 4800, 0.3)
    assert relative_error(table.cross_section(4800.0, 0.3), expected) < 1e-4


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_tables_slope(service, folder, table, differentiate):
    temperature, lines = np.array([533.0, 1000.0, 3500.0]), service.lines(folder, GRID)
    slope = jax.jit(jax.vmap(differentiate(lambda t: table.cross_section(t, 0.1).sum() * 1e20)))(temperature)
    for function, tolerance in (
        (table.cross_section, 1e-6),
        (lambda *gas: voigt_sum(lines, GRID.wavenumber, *gas), 1e-3),
    ):
        expected = [
            (function(t + 1e-2, 0.1) - function(t - 1e-2, 0.1)).sum() * 1e20 / 2e-2 for t in temperature
        ]
        np.testing.assert_allclose(slope, expected, rtol=tolerance)


def test_leaving_a_table_is_an_error_or_nan_and_never_a_clamped_value(table):
    with pytest.raises(EmberlineError, match="covers 512 to 5000 K"):
        table.cross_section(511.0, 0.1)
    with pytest.raises(EmberlineError, match="does not hold 11 bar"):
        table.cross_section(1000.0, 11)
    with pytest.raises(EmberlineError, match="no derivative with respect to pressure"):
        jax.jacfwd(table.cross_section, 1)(1000.0, 0.1)
    values = jax.jit(table.cross_section)(np.array([511.0, 1000, 5001, 1000]), np.array([0.1, 0.1, 0.1, 11]))
    assert np.isnan(values).all(axis=1).tolist() == [True, False, True, True]


def test_a_table_of_no_lines(service, folder):
    table = service.table(
        folder, Grid((5000, 5001), "cm-1", 50), pressures=[1, 2], temperature_range=(900, 1100)
    )
    assert np.max(table.cross_section(1000.0, np.array([1, 2]))) < 2e-40
