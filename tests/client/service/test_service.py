"""The client's side of the service."""

import sys

import numpy as np
import pytest

from emberline.service import bundle
from emberline.service.connection import connect
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from emberline_server.compute import cube, tiling
from support.comparing import GRID
from support.slow_physics import relative_error, voigt_sum
from support.synthetic import ExomolList, as_bytes, par_records


@pytest.fixture
def service(tmp_path):
    return connect(home=tmp_path / "home")


@pytest.fixture
def folder(tmp_path):
    return ExomolList.random(60, hottest=2500).write(tmp_path)


def forbid_computing(monkeypatch):
    for module in (cube, tiling):
        monkeypatch.setattr(module, "plan", lambda *_: pytest.fail("something was computed"))


def test_cross_sections_come_in_the_caller_s_order_and_only_once(service, folder, monkeypatch, capfd):
    conditions = {"temperatures": [1500, 600], "pressures": np.array([1, 0.01, 10])}
    cube = service.cross_sections(folder, GRID, **conditions)
    assert cube.dims == ("temperature", "pressure", "wavenumber")
    assert (cube.temperature.values.tolist(), cube.attrs["units"]) == ([1500, 600], "cm2")
    assert relative_error(cube[1, 2], voigt_sum(service.lines(folder, GRID), GRID.wavenumber, 600, 10)) < 1e-5
    forbid_computing(monkeypatch)
    assert service.cross_sections(str(folder), GRID, **conditions).equals(cube)
    assert capfd.readouterr() == ("", "")


def test_a_table_s_ranges_are_rounded_outward_and_a_held_one_serves_less(service, folder, monkeypatch):
    table = service.table(
        folder,
        GRID,
        pressures=[0.1, 1],
        temperature_range=[(900, 1100), (1024, 2490)],
        max_mmr_per_gravity=3e-7,
    )
    np.testing.assert_allclose(table.temperature_range, [(2**9.75, 2**10.25), (1024, 2500)])
    assert service.records[-1]["request"]["max_mmr_per_gravity"] == 1e-6
    forbid_computing(monkeypatch)
    service.table(
        folder,
        GRID,
        pressures=[0.1, 1],
        temperature_range=(1050, 1050),
        tolerance=1e-3,
        max_mmr_per_gravity=1e-8,
    )
    assert len(service.records) == 1
    assert service.records[0]["measured_error"] < 1e-4


def test_a_table_beyond_the_partition_function_is_an_error(service, folder):
    with pytest.raises(EmberlineError, match="covers 10 to 2500 K"):
        service.table(folder, GRID, pressures=[1], temperature_range=(1000, 2501))


def test_notices_are_repeated_on_cached_use(service):
    for _ in range(2):
        with pytest.warns(EmberlineWarning, match="one default width"):
            service.lines("builtin:CO", GRID, broadening={"H2": 1})
    assert "Li, G." in service.records[0]["citations"][0]


@pytest.mark.parametrize(("call", "source"), [("lines", "builtin:CO"), ("cia", "builtin:H2-H2")])
def test_built_in_sources_have_a_valid_range(service, call, source):
    assert getattr(service, call)(source, GRID)
    with pytest.raises(EmberlineError, match="cm-1"):
        getattr(service, call)(source, Grid((9000, 9010), "cm-1", 10))


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_an_edited_file_is_a_new_source_even_if_its_hash_was_remembered(service, tmp_path, monkeypatch):
    monkeypatch.setattr(bundle, "_REMEMBER_ABOVE", 0)
    path = tmp_path / "my lines.par"
    for count in (30, 40, 40):
        path.write_bytes(as_bytes(par_records(count)))
        assert len(service.lines(path, GRID, cutoff=99)) == count
    assert len(service.lines(service.records[0]["request"]["source"], GRID, cutoff=98)) == 30


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (lambda folder: folder.with_name("Tog"), "does not exist. Did you mean Toy"),
        (lambda folder: folder.parent, "Did you mean .*Toy"),
        (lambda folder: next(folder.glob("*.trans.bz2")), "Give its folder"),
        (lambda folder: "https://example.org/lines.par", "is no source"),
        (lambda folder: "upload:nothing", "No upload is called"),
    ],
)
def test_a_wrong_source_is_explained(service, folder, source, message):
    with pytest.raises(EmberlineError, match=message):
        service.lines(source(folder), GRID)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"broadning": {}}, "Did you mean broadening"),
        ({"isotopologue": "natural"}, "'natural' is no isotopologue"),
        ({"isotopologue": 0}, "numbers from 1"),
        ({"isotopologue": {1: 0.9, 2: 0.9}}, "sum to 1.8"),
        ({"prune": {"method": "budget", "error": 1e-3}}, "temperature_range: this key is required"),
    ],
)
def test_a_wrong_option_is_explained(service, options, message):
    with pytest.raises(EmberlineError, match=message):
        service.lines("builtin:CO", GRID, **options)


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("EMBERLINE_OFFLINE", "perhaps")
    with pytest.raises(EmberlineError, match="EMBERLINE_OFFLINE is invalid"):
        connect()


def test_without_the_server_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "emberline_server.engine", None)
    with pytest.raises(EmberlineError, match=r"emberline\[server\]"):
        connect()
