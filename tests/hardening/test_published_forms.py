"""Forms that the providers' own files and tools take."""

import json

import pytest

import emberline as el
from emberline_server.formats.exomol_metadata import read_master
from emberline_server.sources.species import _hapi, main_slug
from emberline_server.store.files import HeldFile
from support.synthetic import as_bytes, par_records

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

GRID = el.Grid((4300, 4400), "cm-1", 5)


@pytest.mark.parametrize("pair", ["eq-H2 -- eq-H2", "H2 -- H2", "n-H2 -- n-H2"])
@pytest.mark.parametrize("width", [20, 0], ids=["aligned", "slipped"])
def test_hitrans_cold_hydrogen_sets_spell_their_pair_with_blanks(tmp_path, pair, width):
    header = f"{pair:>{width}} 4000.0000 4500.0000      2 40.000 3.683e-44 -.999   Para frac, fp=0.3 34"
    (tmp_path / "a.cia").write_bytes(as_bytes([header, "4000.0 1E-45", "4500.0 1E-45"]))
    cia = el.connect().cia(tmp_path / "a.cia", GRID)
    assert (cia.pair, cia.temperature_range) == (("H2", "H2"), (40, 40))


def test_a_table_that_hapi_has_saved_again_keeps_its_widths_in_hydrogen(tmp_path):
    hapi = _hapi()
    (tmp_path / "t.data").write_bytes(as_bytes(f"{row},0.0712,0.60,-0.003" for row in par_records(3)))
    header = hapi.prepareHeader(["par_line", "gamma_H2", "n_H2", "delta_H2"])
    (tmp_path / "t.header").write_text(json.dumps(header))
    hapi.db_begin(str(tmp_path))
    hapi.db_commit()
    assert "extra" not in json.loads((tmp_path / "t.header").read_text())
    lines = el.connect().lines(tmp_path / "t.data", GRID, broadening={"H2": 1})
    assert lines.width[0] * 1.01325 == pytest.approx([0.0712] * 3)


def test_every_isotopologue_of_exomol_finds_the_folder_of_its_main_one(shared):
    path = shared / "data/exomol/exomol.all"
    slugs = {slug for _, slug, *_ in read_master(HeldFile(path.name, path, "", ""))}
    assert set(map(main_slug, slugs)) - slugs == {"1H2_p"}  # of H2+ it has only HD+
