"""Ordinary requests at the edges of what the fast methods were made for."""

import numpy as np
import pytest

from emberline_core.grid import Grid
from emberline_core.opacity import modit
from support.slow_physics import relative_error, voigt_sum
from support.synthetic import ExomolList, as_bytes, par_record

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


@pytest.mark.validation
def test_a_table_reaches_past_the_cut_off_of_a_band_head(service):
    """The cold layer makes the faintest cross-section of the hot one count, and past 4385 there is none."""
    grid = Grid((4340, 4420), "cm-1", 2000)
    table = service.table(
        "builtin:CO",
        grid,
        pressures=[1, 4],
        temperature_range=[(110, 200), (700, 2700)],
        max_mmr_per_gravity=3e-5,
        method="modit",
    )
    lines = service.lines("builtin:CO", grid)
    for temperature in (700.0, 1234.0, 2700.0):
        found, expected = (
            table.cross_section(temperature, 4),
            voigt_sum(lines, grid.wavenumber, temperature, 4),
        )
        assert relative_error(found, expected) < 3e-4
        assert np.abs(found - expected)[grid.wavenumber > 4386].max() < 1e-10 * expected.max()


def test_a_few_lines_near_zero_wavenumber_need_no_long_convolution(service, tmp_path, monkeypatch):
    monkeypatch.setattr(modit, "convolve_block", lambda *_: pytest.fail("millions of points are convolved"))
    path, grid = tmp_path / "low.par", Grid((0.1, 5), "cm-1", 2000)
    path.write_bytes(as_bytes(par_record(each, 1e-22, 10.0, molecule=11) for each in (0.3, 0.79, 3, 19.9)))
    lines = service.lines(path, grid)
    expected = voigt_sum(lines, grid.wavenumber, 296, 1)
    for found in (
        service.cross_sections(path, grid, temperatures=296, pressures=1, method="modit").values[0, 0],
        modit.Modit(lines, grid).cross_section(296.0, 1.0),
        service.table(path, grid, pressures=1, temperature_range=(280, 320), method="modit").cross_section(
            296.0, 1.0
        ),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("grid", "pressure", "temperature", "options"),
    [
        (Grid((4300, 4400), "cm-1", 2), 1.0, 900.0, {}),
        (Grid((4349.99, 4350.01), "cm-1", 3000), 1e-3, 900.0, {}),
        (Grid((4345, 4355), "cm-1", 400), 1e-14, 900.0, {}),
        (Grid((4345, 4355), "cm-1", 400), 1e5, 900.0, {}),
        (Grid((4345, 4355), "cm-1", 400), 0.5, 10.0, {}),
        (Grid((4345, 4355), "cm-1", 400), 0.5, 900.0, {"cutoff": 1e300}),
        (Grid((4345, 4355), "cm-1", 400), 0.5, 900.0, {"cutoff": 0.01}),
    ],
    ids=["two points", "a tiny step", "a vacuum", "a crush", "the coldest", "no cut-off", "a tiny cut-off"],
)
def test_a_table_at_an_extreme(service, tmp_path, grid, pressure, temperature, options):
    dataset = ExomolList.random(200, 4290, 4410)
    dataset.lower_energy /= 200
    folder = dataset.write(tmp_path)
    span = temperature, 1.1 * temperature
    table = service.table(folder, grid, pressures=pressure, temperature_range=span, **options)
    expected = voigt_sum(
        service.lines(folder, grid, **options), grid.wavenumber, 1.03 * temperature, pressure
    )
    assert relative_error(table.cross_section(1.03 * temperature, pressure), expected, floor=1e-3) < 1e-3
