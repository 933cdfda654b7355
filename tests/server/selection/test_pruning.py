"""The three ways to prune."""

import numpy as np
import pytest
from scipy.special import voigt_profile

from emberline_core.cia import LOSCHMIDT
from emberline_core.constants import ATOMIC_MASS, BOLTZMANN, SPEED_OF_LIGHT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_server.selection import pruning
from support.comparing import GRID, assert_same_lines, notices, provenance
from support.synthetic import ExomolList, cia_file

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def budget(error, low=400, high=3000, **more):
    return {"method": "budget", "error": error, "temperature_range": (low, high), **more}


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    return ExomolList.random(12_000).write(tmp_path_factory.mktemp("dense"))


def test_a_floor_applies_at_the_working_temperatures(service, dense):
    every = service.lines(dense, GRID)
    kept = service.lines(
        dense, GRID, prune={"method": "floor", "strength": 1e-25, "temperatures": [500, 2000]}
    )
    strong = np.maximum(every.strength(500), every.strength(2000)) >= 1e-25
    assert_same_lines(kept, every[strong])
    report = provenance(service)["pruning"]
    assert (report["kept"], report["lines"]) == (strong.sum(), len(every))
    lost = [every[~strong].strength(each).sum() / every.strength(each).sum() for each in (500, 2000)]
    np.testing.assert_allclose(report["strength_lost"], lost, rtol=1e-9)


@pytest.mark.parametrize(
    "rule", [budget(1e-3, 300, 2500), {"method": "floor", "strength": 1e-26, "temperatures": [300, 2500]}]
)
def test_a_line_that_matters_only_when_hot_survives(service, tmp_path, rule):
    toy = ExomolList.of((4350.2, 0, 1e-3, 1, 2), (4350.4, 15_000, 1e3, 1, 2), (4350.6, 15_000, 1e-6, 1, 2))
    assert toy.strength(2500).argmax() == 1
    assert toy.strength(300)[1] < 1e-20 * toy.strength(300)[0]
    assert service.lines(toy.write(tmp_path), GRID, prune=rule).wavenumber == pytest.approx([4350.2, 4350.4])


@pytest.mark.parametrize("error", [1e-5, 1e-3, 1e-1])
def test_the_budget_holds_in_every_interval_at_every_temperature(service, dense, error):
    every, kept = service.lines(dense, GRID), service.lines(dense, GRID, prune=budget(error))
    lost, interval = ~np.isin(every.wavenumber, kept.wavenumber), (every.wavenumber - 4320).astype(int)
    worst = 0
    for temperature in np.geomspace(400, 3000, 300):
        strength = every.strength(temperature)
        worst = max(worst, np.max(np.bincount(interval, strength * lost) / np.bincount(interval, strength)))
    assert error / 2 < worst <= error
    assert lost.mean() > 0.1
    assert max(provenance(service)["pruning"]["strength_lost"]) <= error


def test_the_cross_section_meets_the_budget(service, dense):
    grid = Grid((4345, 4355), "cm-1", 1000)
    conditions = {"temperatures": [400, 777, 1500, 3000], "pressures": [0.01, 100]}
    every = service.cross_sections(dense, grid, **conditions)
    kept = service.cross_sections(dense, grid, prune=budget(1e-3), **conditions)
    error = abs(every - kept)
    assert 0 < (error.sum("wavenumber") / every.sum("wavenumber")).max() <= 1e-3
    assert (error.max("wavenumber") / every.max("wavenumber")).max() <= 1e-3
    assert (error / every).sel(pressure=100).max() <= 1e-3  # at every point, once lines are an interval wide


def test_the_choice_depends_on_neither_window_nor_chunks(service, dense, monkeypatch):
    wide = service.lines(dense, Grid((4330, 4370), "cm-1", 9), prune=budget(1e-2))
    monkeypatch.setattr(pruning, "CHUNK_LINES", 50)
    narrow = Grid((4345.4, 4350.7), "cm-1", 9)
    assert_same_lines(service.lines(dense, narrow, prune=budget(1e-2)), wide.near(*narrow.bounds))


def test_use_beyond_the_pruned_temperatures_gets_a_notice_but_rounding_does_not_cause_it(service, tmp_path):
    folder, rule = ExomolList.random(40).write(tmp_path), budget(1e-3, 1000, 1100)
    service.table(folder, GRID, pressures=[1], temperature_range=(1010, 1090), prune=rule)
    assert not notices(service)
    service.cross_sections(folder, GRID, temperatures=[2000], pressures=[1], prune=rule)
    assert "pruned for 1000-1100 K, and are used at 2000-2000 K" in notices(service)


def test_the_photosphere_test_equals_a_search_through_every_layer(service, tmp_path):
    folder, cia_path = ExomolList.random(400).write(tmp_path), tmp_path / "H2-H2.cia"
    cia_path.write_bytes(cia_file())
    every = service.lines(folder, GRID)
    rule = {"method": "photosphere", "mmr": 0.01, "temperature_range": (1500, 1700), "cia": str(cia_path)}
    kept = service.lines(folder, GRID, prune=rule)

    pressure = np.geomspace(1e-8, 1e2, 100)[:, None]
    column = 1e6 * pressure * (1 - 10 ** (-10 / 99)) / 1e5 / ATOMIC_MASS
    hydrogen, cia = 0.74 * 2.33 / 2.01588, service.cia(cia_path, Grid((4320, 4380), "cm-1", 500))

    def peak(depth):
        return np.argmax(np.exp(-np.cumsum(depth, axis=0)) * depth, axis=0)

    visible = np.zeros(len(every), bool)
    for temperature in (1500.0, 1600.0, 1700.0):
        k = (
            np.interp(every.wavenumber.round(), cia.grid.wavenumber, cia.coefficient(temperature))
            / LOSCHMIDT**2
        )
        continuum = k * hydrogen**2 * 1e6 * pressure / (BOLTZMANN * temperature) * column / 2.33
        doppler = (
            every.wavenumber / SPEED_OF_LIGHT * np.sqrt(BOLTZMANN * temperature / (every.mass * ATOMIC_MASS))
        )
        lorentz = pressure * np.sum(every.width * (296 / temperature) ** every.width_exponent, axis=0)
        centre = every.strength(temperature) * voigt_profile(0, doppler, lorentz) * column * 0.01 / every.mass
        visible |= peak(centre) <= peak(continuum) + 2
    assert 0.1 < visible.mean() < 0.9
    assert_same_lines(kept, every[visible])


def test_pruning_an_empty_window_or_everything_is_no_error(service, dense):
    assert len(service.lines(dense, Grid((9000, 9001), "cm-1", 9), prune=budget(1e-3))) == 0
    assert (
        len(service.lines(dense, GRID, prune={"method": "floor", "strength": 1, "temperatures": [500]})) == 0
    )
    assert provenance(service)["pruning"]["strength_lost"] == [1]


def test_pruning_beyond_the_partition_function_is_an_error(service, dense):
    with pytest.raises(EmberlineError, match="covers 10 to 5000 K, not 6000 K"):
        service.lines(dense, GRID, prune=budget(1e-3, high=6000))
