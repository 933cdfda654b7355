"""exomol: sources, against the stand-in site."""

import numpy as np
import pytest

from emberline.service.connection import connect
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.lines import Lines
from emberline_core.product import read_product
from emberline_core.requests import LinesRequest
from emberline_core.settings import Settings
from emberline_server import engine
from emberline_server.sources.base import open_workspace
from emberline_server.sources.exomol_catalogue import listed
from emberline_server.store.disk import write_record
from support.comparing import GRID, assert_same_lines, notices, provenance
from support.synthetic import ExomolList, exomol_master

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

TOY = "exomol:CO/12C-16O/Toy"
HUNDREDS = tuple(range(0, 8001, 100))


@pytest.mark.parametrize("listing", [True, False])
def test_only_the_files_that_the_wings_reach_are_fetched(site, online, tmp_path, listing):
    site.listing = listing
    toy = site.add_exomol(ExomolList.random(low=4200, high=4500, edges=HUNDREDS))
    grid = Grid((4380, 4390), "cm-1", 10)
    assert_same_lines(online.lines(toy.write(tmp_path), grid), online.lines(TOY, grid))
    assert site.gets(".trans") == [
        f"12C-16O__Toy__{span}.trans.bz2" for span in ("04300-04400", "04400-04500")
    ]
    assert all(
        file["url"].startswith(site.url) and len(file["sha256"]) == 64 for file in provenance(online)["files"]
    )


def test_another_window_of_held_files_asks_the_site_nothing(site, online):
    site.add_exomol(ExomolList.random(edges=HUNDREDS, broad={}))
    online.lines("exomol:CO", GRID)
    site.requests.clear()
    assert len(online.lines("exomol:CO", Grid((4360, 4361), "cm-1", 10)))
    assert not site.requests


def test_the_temperature_range_needs_no_large_file(site, online):
    site.add_exomol(ExomolList.random(hottest=2500))
    assert online.header(TOY, GRID).temperature_range == (10, 2500)
    with pytest.raises(EmberlineError, match="10 to 2500 K"):
        online.cross_sections(TOY, GRID, temperatures=[3000], pressures=[1])
    assert not site.gets(".bz2")


def test_a_short_name_is_the_recommended_set_and_is_recorded_in_full(site, online):
    for path in ("CO/12C-16O/Li2015", "CO/12C-16O/Better", "CO/13C-16O/Better"):
        site.add_exomol(ExomolList.random(path=path))
    site.not_recommended = {"Li2015"}
    online.lines("exomol:CO", GRID)
    assert provenance(online)["source"] == "exomol:CO/12C-16O/Better"


def test_without_a_listing_the_master_file_and_then_the_table_resolve_a_name(site, online):
    site.listing = False
    site.files["/db/exomol.all"] = exomol_master("H3+/1H3_p/Mine")
    for name, path in {"H3+": "H3_p/1H3_p/Mine", "TiO": "TiO/48Ti-16O/Toto"}.items():
        site.add_exomol(ExomolList.random(path=path))
        assert online.lines(f"exomol:{name}", GRID).molecule == name
        assert provenance(online)["source"] == f"exomol:{path}"


def test_superseded_sets_of_the_master_file_are_passed_over(site, online):
    site.listing = False
    site.files["/db/exomol.all"] = exomol_master(
        *("NH3/14N-1H3/BYTe/20170131", "NH3/14N-1H3/CoYuTe/20191022", "CH4/12C-1H4/YT10to10/20170131"),
        *("AlH/27Al-1H/AlHambra/20180515", "AlH/27Al-1H/AloHa/20240307", "TiO/48Ti-16O/Later/20300101"),
    )
    for path in ("NH3/14N-1H3/CoYuTe", "CH4/12C-1H4/MM", "AlH/27Al-1H/AloHa", "TiO/48Ti-16O/Later"):
        site.add_exomol(ExomolList.random(3, path=path))
        online.lines(f"exomol:{path.partition('/')[0]}", GRID)
        assert f"exomol:{path} is a guess" in notices(online)


@pytest.mark.parametrize("faults", [[503, 503], [404], ["html"]])
def test_a_guess_gives_way_once_the_listing_answers(site, online, faults):
    for path in ("CO/12C-16O/Li2015", "CO/12C-16O/Better"):
        site.add_exomol(ExomolList.random(3, path=path))
    site.not_recommended = {"Li2015"}
    site.fail("/api/", *faults)
    for dataset in ("Li2015", "Better"):
        online.lines("exomol:CO", GRID)
        assert provenance(online)["source"] == f"exomol:CO/12C-16O/{dataset}"
    assert "guess" not in notices(online)


def test_a_guess_that_the_first_release_kept_is_not_served(site, online, home, monkeypatch):
    """That release took the listing for absent for good, and indexed its guess."""
    for path in ("CO/12C-16O/Li2015", "CO/12C-16O/Better"):
        site.add_exomol(ExomolList.random(3, path=path))
    site.not_recommended = {"Li2015"}
    with monkeypatch.context() as patch:
        patch.setitem(engine._VERSIONS, "selection", 1)
        old = engine.Engine(Settings.load(home=home))
        guess = old.run(LinesRequest(source="exomol:CO/12C-16O/Li2015", grid=GRID))
        old._index.add(LinesRequest(source="exomol:CO", grid=GRID), guess)
    absent = {"absent_from": f"{site.url}/api/?molecule=CO&datatype=linelist", "date": "2026-01-01"}
    write_record(home / "downloads/exomol_CO.listing.json", absent)
    online.lines("exomol:CO", GRID)
    assert provenance(online)["source"] == "exomol:CO/12C-16O/Better"
    assert Lines.from_product(old.products.read(guess)).molecule == "CO"


def test_a_listing_that_kept_a_request_waiting_is_left_alone_until_a_refresh(site, home, monkeypatch):
    monkeypatch.setenv("EMBERLINE_DOWNLOAD_TIMEOUT", "0.05")
    site.add_exomol(ExomolList.random(3))
    settings, site.delay = Settings.load(home=home), 0.3
    with open_workspace(settings) as workspace:
        assert not listed(workspace.downloader, "CO")
    settings, site.delay = settings.model_copy(update={"download_timeout": 30}), 0
    for refresh in (False, True):
        with open_workspace(settings, refresh=refresh) as workspace:
            assert len(listed(workspace.downloader, "CO")) == refresh


@pytest.mark.parametrize("local", [True, False])
@pytest.mark.parametrize(
    ("suffix", "declared", "gas"),
    [
        ("air_a0", {}, None),
        ("air_a0", {}, {"air": 1}),
        ("Voronin", {"Label for a particular broadener": "Air"}, {"air": 1}),
        ("self", {}, {"H2O": 1}),
        ("H2O", {}, {"self": 1}),
    ],
)
def test_widths_are_found_under_each_of_their_names(site, online, tmp_path, local, suffix, declared, gas):
    named = declared and {**declared, "Filename of particular broadener": f"1H2-16O__{suffix}.broad"}
    options = {"path": "H2O/1H2-16O/Toy", "broad": {suffix: ["a0 0.1234 0.7 1"]}, "definition": named}
    toy = site.add_exomol(ExomolList.of((4350, 10, 1, 1, 2), **options))
    lines = online.lines(toy.write(tmp_path) if local else f"exomol:{toy.path}", GRID, broadening=gas)
    assert lines.width.tolist() == [[0.1234]]


def test_the_listing_names_width_files_and_their_codes_add_up(site, online):
    broad = {"air_m0": ["m0 0.11 0.7 2"], "air_a1": ["a1 0.12 0.7 5 6"]}
    toy = site.add_exomol(ExomolList.of((4350, 10, 1, 1, 2), (4351, 10, 1, 5, 6), broad=broad))
    assert online.lines(f"exomol:{toy.path}", GRID).width.tolist() == [[0.11, 0.12]]


@pytest.mark.parametrize("faults", [[500, 500], ["html"], [403]])
def test_a_broken_listing_does_not_stop_a_download(site, online, faults):
    site.add_exomol(ExomolList.random(path="CO/12C-16O/Li2015"))
    site.fail("/api/", *faults)
    assert len(online.lines("exomol:CO", GRID))


def test_hdo_is_found_under_water_with_its_uneven_files(site, online):
    site.listing = False
    site.add_exomol(ExomolList.random(path="H2O/1H-2H-16O/VTT", edges=(2750, 3500, 4500, 5500)))
    assert online.lines("exomol:H2O/1H-2H-16O", Grid((4300, 4400), "cm-1", 10)).molecule == "H2O"
    assert [path for method, path, _ in site.requests if method == "GET" and ".trans" in path] == [
        "/db/H2O/1H-2H-16O/VTT/1H-2H-16O__VTT__03500-04500.trans.bz2"
    ]


def test_the_listing_wins_over_a_wrong_definition_file(site, online):
    wrong = {"Maximum wavenumber (in cm-1)": 14999.68}
    site.add_exomol(ExomolList.random(path="SO2/32S-16O2/ExoAmes", edges=HUNDREDS, definition=wrong))
    assert len(online.lines("exomol:SO2", GRID))
    assert site.gets(".trans") == ["32S-16O2__ExoAmes__04300-04400.trans.bz2"]


@pytest.mark.parametrize(("listing", "message"), [(True, "lists no line file"), (False, "404")])
def test_a_missing_line_file_is_an_error(site, online, listing, message):
    site.listing = listing
    site.add_exomol(ExomolList.random(edges=HUNDREDS))
    del site.files["/db/CO/12C-16O/Toy/12C-16O__Toy__04300-04400.trans.bz2"]
    with pytest.raises(EmberlineError, match=message):
        online.lines(TOY, GRID)


def test_no_broad_file_and_half_integer_j_give_recorded_widths(site, online):
    site.add_exomol(ExomolList.of((4350, 10, 1, 2.5, 3.5), path="CaH/40Ca-1H/Toy"))
    assert online.lines("exomol:CaH", GRID).width.sum() == pytest.approx(0.05)
    assert [(each["perturber"], each["used"]) for each in provenance(online)["broadening_fallbacks"]] == [
        (gas, "the definition file's default (0.05 cm-1/bar, exponent 0.4)") for gas in ("H2", "He")
    ]


def test_a_broad_file_that_fails_to_arrive_is_no_fallback(site, online):
    site.add_exomol(ExomolList.random())
    site.fail("H2.broad", *[503] * 4)
    with pytest.raises(EmberlineError, match="503"):
        online.lines(TOY, GRID)
    online.lines(TOY, GRID)
    assert not notices(online)


def test_isotopologues_by_number_by_share_and_as_on_earth(site, online):
    main = site.add_exomol(ExomolList.random(200))
    minor = site.add_exomol(ExomolList.random(100, seed=1, path="CO/13C-16O/Toy", broad={}))
    wide = Grid((4300, 4400), "cm-1", 10)
    assert len(online.lines("exomol:CO", wide, isotopologue=2)) == 100
    assert not notices(online)  # it took the main isotopologue's widths
    for choice, shares in [({1: 0.9, 2: 0.1}, (0.9, 0.1)), ("terrestrial", (0.9865444, 0.01108364))]:
        lines = online.lines("exomol:CO", wide, isotopologue=choice)
        assert np.all(np.diff(lines.wavenumber) >= 0)
        totals = np.bincount(lines.isotopologue, lines.strength(1000))
        np.testing.assert_allclose(
            totals, np.multiply(shares, [main.strength(1000).sum(), minor.strength(1000).sum()])
        )


def test_a_molecule_that_hitran_lacks_is_numbered_by_abundance(site, online):
    for mass in (46, 47, 48):
        site.add_exomol(ExomolList.random(20, path=f"TiO/{mass}Ti-16O/Toto"))
    assert online.header("exomol:TiO", GRID, isotopologue=2).isotopologues[0].name == "46Ti-16O"
    mix = online.header("exomol:TiO", GRID, isotopologue="terrestrial").isotopologues
    assert [each.abundance for each in mix] == pytest.approx([0.7354, 0.0823, 0.0742], abs=2e-4)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("exomol:H20", "Did you mean .*H2O"),
        ("exomol:co", "Did you mean CO"),
        ("exomol:CO/12C-16", "Did you mean 12C-16O"),
        ("exomol:CO/12C-16O/Tog", "Did you mean CO/12C-16O/Toy"),
        ("exomol:CO/../x", "not a dataset's name"),
        ("exmol:CO", "Did you mean exomol:"),
    ],
)
def test_a_misspelt_name_gets_suggestions(site, online, source, message):
    site.add_exomol(ExomolList.random())
    with pytest.raises(EmberlineError, match=message):
        online.lines(source, GRID)


def test_refresh_makes_a_new_product_only_if_a_file_changed_and_keeps_the_old(site, online, home):
    site.add_exomol(ExomolList.random(seed=1))
    old = online.lines(TOY, GRID)
    online.lines(TOY, GRID, refresh=True)
    (first,) = online.records
    site.add_exomol(ExomolList.random(seed=2))
    assert_same_lines(online.lines(TOY, GRID), old)
    new = online.lines(TOY, GRID, refresh=True)
    assert online.records[-1]["id"] != first["id"]
    assert not np.array_equal(new.wavenumber, old.wavenumber)
    assert_same_lines(connect(home=home).lines(TOY, GRID), new)
    assert_same_lines(Lines.from_product(read_product(home / "products" / f"{first['id']}.zarr")), old)
