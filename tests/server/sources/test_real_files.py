"""The providers' own files, and cross-sections computed from them independently."""

import numpy as np
import pytest

from emberline_core.grid import Grid
from emberline_core.settings import Settings
from emberline_server.formats.cia_blocks import read_cia
from emberline_server.formats.exomol_metadata import read_definition, read_master
from emberline_server.sources.base import open_workspace
from emberline_server.sources.exomol_catalogue import guessed
from emberline_server.store.files import HeldFile
from support.comparing import notices
from support.slow_physics import relative_error, voigt_sum

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

EVERYTHING = Grid((1, 50_000), "cm-1", 2)
LI2015, HITEMP = "exomol/CO/12C-16O/Li2015", "hitran/05_HITEMP2019_4100-4400.par"


def held(path):
    return HeldFile(path.name, path, "", "")


@pytest.mark.parametrize(
    ("path", "grid", "count"),
    [
        (LI2015, EVERYTHING, 125_496),
        ("exomol/H2O/1H2-16O/SAMPLE", Grid((4325, 4375), "cm-1", 2), 197),
        (HITEMP, EVERYTHING, 12_992),
        ("hitran/H2O.data", EVERYTHING, 12_351),
    ],
)
def test_every_line_is_read(service, shared, path, grid, count):
    assert len(service.lines(shared / "data" / path, grid, isotopologue="terrestrial")) == count


def test_cah_has_half_integer_j_and_no_partition_function(service, shared):
    lines = service.lines(shared / "data/exomol/CaH/40Ca-1H/Yadin", EVERYTHING)
    assert "partition function is summed from its 1,892 states" in notices(service)
    assert lines.molecule == "CaH"
    assert np.all(lines.strength(2000) > 0)


def test_summing_the_states_reproduces_the_published_partition_function(service, shared, tmp_path):
    for path in (shared / "data" / LI2015).glob("*.bz2"):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    summed, published = (
        service.header(path, EVERYTHING).isotopologues[0] for path in (tmp_path, shared / "data" / LI2015)
    )
    temperatures = [296, 1000, 3000]
    np.testing.assert_allclose(
        summed.log_partition_function(temperatures), published.log_partition_function(temperatures), atol=2e-5
    )


@pytest.mark.parametrize(
    ("path", "gas", "reference"), [(LI2015, "H2", "li2015_h2"), (HITEMP, "air", "hitemp_air")]
)
def test_a_plain_voigt_sum_of_the_lines_gives_the_reference(service, shared, path, gas, reference):
    grid = Grid((4345, 4372), "cm-1", 4500)
    lines = service.lines(shared / "data" / path, grid, broadening={gas: 1})
    _, *columns = np.loadtxt(shared / f"reference/xsec_co_{reference}.csv", delimiter=",", skiprows=1).T
    for conditions, expected in zip([(500, 1e-3), (1300, 1), (2500, 30)], columns, strict=True):
        assert relative_error(voigt_sum(lines, grid.wavenumber, *conditions), expected) < 1e-4


def test_the_cia_files(service, shared):
    pair, blocks = read_cia(held(shared / "data/cia/N2-N2_2011.cia"))
    assert (pair, len(blocks)) == ("N2-N2", 20)
    assert {len(block.wavenumber) for block in blocks} == {582, 9543, 2806}
    overlap = service.cia(shared / "data/cia/N2-N2_2011.cia", Grid((2300, 2400), "cm-1", 50))
    assert overlap.temperature_range == (228.2, 362.5)
    for partner in ("H2", "He"):
        cia = service.cia(shared / f"data/cia/H2-{partner}_4000-4700.cia", Grid((4000, 4700), "cm-1", 50))
        assert (cia.pair, cia.temperature_range) == (("H2", partner), (200, 3800))


def test_the_master_and_a_definition_file(shared):
    datasets = read_master(held(shared / "data/exomol/exomol.all"))
    assert {("H2O", "1H-2H-16O", "VTT"), ("H3_p", "1H3_p", "MiZATeP")} < {each[:3] for each in datasets}
    assert len(datasets) == 193
    definition = read_definition(held(shared / "data/exomol/H2O/1H2-16O/SAMPLE/1H2-16O__SAMPLE.def"))
    assert (definition.files, definition.max_wavenumber, definition.mass) == (412, 41200, 18.010565)
    assert definition.beyond == {"H2": (50, 0.0209, 0.027), "He": (50, 0.0042, 0.02)}


def test_the_master_file_of_2024_gives_no_superseded_set(shared, site, home):
    site.listing, site.files["/db/exomol.all"] = False, (shared / "data/exomol/exomol_2024.all").read_bytes()
    with open_workspace(Settings.load(home=home)) as workspace:
        chosen = {entry.slug: entry.dataset for entry in guessed(workspace.downloader)}
    expected = {"14N-1H3": "CoYuTe", "12C-1H4": "MM", "15N-1H3": "CoYuTe-15", "24Mg-1H": "XAB"}
    assert {slug: chosen[slug] for slug in expected} == expected
