"""Tiles and condensed lines are made once, whoever asks and however, and survive what befalls the store."""

import errno
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from typer.testing import CliRunner

from emberline.cli.store import store
from emberline.service.connection import connect
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.settings import Settings
from emberline_core.tiles import Tiles
from emberline_server.compute import lists, tiling
from emberline_server.conversion.stream import Part
from emberline_server.store import library
from emberline_server.store.upkeep import Upkeep
from support.synthetic import ExomolList, hot_water

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def lattice(low, high, step=2.0**-17):
    first, last = np.round(np.log([low, high]) / step)
    return Grid(tuple(np.exp([first * step, last * step])), "cm-1", last - first + 1)


WIDE, NARROW = lattice(4340, 4365), lattice(4352, 4356)
LIST = ExomolList.random(60, edges=(4300, 4320, 4385, 4400))


@pytest.fixture
def folder(tmp_path):
    return LIST.write(tmp_path)


def ask(service, source, grid=WIDE, pressures=(0.1, 1), span=(900, 1400), **options):
    table = service.table(source, grid, pressures=pressures, temperature_range=span, **options)
    return np.asarray(table.cross_section(1100.0, pressures[-1]))


def tiles(home):
    return {path: path.stat().st_mtime_ns for path in home.glob("library/tiles/*/*")}


def forbid(monkeypatch, *, tiles=True):
    monkeypatch.setattr(lists, "condense", lambda *_: pytest.fail("lines were condensed"))
    if tiles:
        monkeypatch.setattr(tiling, "compute_tiles", lambda *_: pytest.fail("a tile was computed"))


@pytest.mark.parametrize(
    "prune", [None, {"method": "budget", "error": 1e-3, "temperature_range": (800, 1500)}]
)
def test_a_request_inside_another_computes_no_tile(service, folder, tmp_path, monkeypatch, prune):
    """It has other layers, a copy of the list, and a window that needs fewer of its files."""
    first = ask(service, folder, prune=prune)
    copy = shutil.copytree(folder.parent, tmp_path / "copy") / folder.name
    copy = copy.rename(copy.with_name("Mine"))
    forbid(monkeypatch)
    inside = np.flatnonzero(np.isin(WIDE.wavenumber.round(6), NARROW.wavenumber.round(6)))
    second = ask(service, copy, NARROW, (0.2, 0.37, 1), (1000, 1200), prune=prune)
    np.testing.assert_allclose(second, first[inside], rtol=1e-4)
    coarse = lattice(4352, 4356, 2.0**-15)
    inside = np.flatnonzero(np.isin(WIDE.wavenumber.round(6), coarse.wavenumber.round(6)))
    np.testing.assert_allclose(
        ask(service, copy, coarse, tolerance=1e-2, prune=prune), first[inside], rtol=1e-4
    )


def test_any_run_of_an_explicit_grid_shares_its_tiles(service, folder, monkeypatch):
    grid = Grid((2290, 2301), "nm", 777)
    whole = ask(service, folder, grid)
    forbid(monkeypatch)
    np.testing.assert_allclose(ask(service, folder, grid.tile(100, 333)), whole[100:333], rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"broadening": {"He": 1}}, {"cutoff": 5}, {"isotopologue": {1: 0.5}}], ids=str
)
def test_other_line_options_get_other_tiles(service, folder, options):
    assert np.abs(ask(service, folder, NARROW, **options) / ask(service, folder, NARROW) - 1).max() > 0.1


def test_a_wider_range_or_a_hotter_prior_computes_only_the_new_tiles(service, home, tmp_path, monkeypatch):
    folder = ExomolList.random(60).write(tmp_path)
    ask(service, folder, lattice(4340, 4341, 2.0**-19))
    wider = lattice(4340, 4365, 2.0**-19)
    for options in ({"grid": wider}, {"grid": wider, "span": (900, 2500)}):
        before = tiles(home)
        request = service._tiles_request(folder, wider, (0.1, 1), options.get("span", (900, 1400)))
        cost = service._backend.cost(request)
        assert tiles(home) == before
        ask(service, folder, **options)
        assert before.items() < tiles(home).items()
        assert (cost.tiles, cost.missing_tiles) == (len(tiles(home)), len(tiles(home)) - len(before))
        assert cost.is_condensed == ("span" in options)
        assert service._backend.cost(request).missing_tiles == 0
        forbid(monkeypatch, tiles=False)


def test_a_reader_fetches_only_the_tiles_that_it_reads(service, folder, home):
    expected = ask(service, folder, pressures=(1e-4, 1), span=(600, 2500))
    asked = []
    held = Tiles(service.records[-1], lambda names: asked.extend(names) or service._backend.tiles(names))
    every_fourth = Grid(tuple(WIDE.wavenumber[[3, 43]]), "cm-1", 11)
    found = held.at(every_fourth, np.array([1100.0]), np.array([1.0]))
    np.testing.assert_allclose(found[0] * 1e-22, expected[3:44:4], rtol=1e-4)
    assert 0 < len(asked) < len(tiles(home)) / 10


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")], ids=repr
)
def test_a_stop_or_a_full_disk_loses_nothing(service, folder, home, tmp_path, monkeypatch, fault):
    expected, replacing = ask(connect(home=tmp_path / "other"), folder), library.replacing

    @contextmanager
    def write_a_few(path):
        with replacing(path) as file:
            if "tiles" in path.parts and len(list(home.glob("library/tiles/*/[!.]*"))) >= 3:
                file.write(bytes(10))
                raise fault
            yield file

    with monkeypatch.context() as patch:
        patch.setattr(library, "replacing", write_a_few)
        with pytest.raises((KeyboardInterrupt, EmberlineError)) as raised:
            ask(service, folder)
    assert isinstance(fault, KeyboardInterrupt) or "No space left" in str(raised.value)
    kept = tiles(home)
    assert len(kept) >= 3
    assert not list(home.rglob("*.partial"))
    forbid(monkeypatch, tiles=False)
    np.testing.assert_allclose(ask(service, folder), expected, rtol=5e-5)
    assert kept.items() < tiles(home).items()


def test_trimmed_or_damaged_files_are_made_again(service, folder, home):
    expected, upkeep = ask(service, folder, NARROW), Upkeep(Settings(home=home))
    for path in [*tiles(home), *home.glob("library/condensed/*")]:
        path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    assert len(damaged := dict(upkeep.damaged_inputs())) > len(tiles(home))
    np.testing.assert_array_equal(ask(service, folder, NARROW), expected)
    assert len(dict(upkeep.damaged_inputs())) < len(damaged)
    upkeep.trim(0)
    assert not tiles(home)
    np.testing.assert_array_equal(ask(service, folder, NARROW), expected)


def test_the_strongest_lines_come_from_the_condensed_form(service, tmp_path, monkeypatch):
    folder = hot_water(6000, 4353, 4353.5).write(tmp_path)
    lines = service.lines(folder, NARROW)
    monkeypatch.setattr(lists, "_SURVEYED", 1000)
    ask(service, folder, NARROW)
    assert service.records[-1]["provenance"]["lines"] == 6000
    assert 0 < service.records[-1]["provenance"]["condensing_error"] < 3e-3
    monkeypatch.setattr(Part, "rows", lambda *_: pytest.fail("lines were read"))
    found = service._strong_lines(folder, NARROW, 1200).strength(1200)
    assert len(found) < 600
    np.testing.assert_allclose(np.sort(found)[-20:], np.sort(lines.strength(1200))[-20:], rtol=1e-6)


def test_dropped_lines_are_not_missed_inside_their_window(site, online, home, tmp_path, monkeypatch):
    site.add_exomol(LIST)
    source, environment = f"exomol:{LIST.path}", {"EMBERLINE_HOME": str(home)}
    assert "still needed" in str(CliRunner().invoke(store, ["drop", source], env=environment).exception)
    ask(online, source)
    other = connect(home=tmp_path / "other")
    expected, lines = ask(other, source, NARROW, span=(900, 2500)), other.lines(source, NARROW)

    files = len(list(home.glob("files/*")))
    assert "Freed" in CliRunner().invoke(store, ["drop", source], env=environment).stdout
    assert not list(home.glob("lines/*.zarr"))
    assert len(list(home.glob("files/*"))) == files - 3
    with monkeypatch.context() as patch:
        patch.setenv("EMBERLINE_OFFLINE", "1")
        offline = connect(home=home)
        np.testing.assert_allclose(ask(offline, source, NARROW, span=(900, 2500)), expected, rtol=1e-4)
        np.testing.assert_allclose(
            offline.lines(source, NARROW).strength(900), lines.strength(900), rtol=1e-6
        )
        with pytest.raises(EmberlineError, match="not held"):
            ask(offline, source, lattice(4330, 4335))
    assert ask(online, source, lattice(4330, 4335)).min() > 0
