"""hitemp:, hitran: and cia: sources, against the stand-in site."""

import logging

import pytest

from emberline.service.connection import connect
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from support.comparing import GRID, assert_same_lines, leftovers, provenance
from support.sites import EMAIL, PASSWORD, Site
from support.synthetic import as_bytes, cia_file, packed, par_records

CO = "/files/HITEMP/bzip2format/05_HITEMP2019.par.bz2"
RECORDS = par_records(100, codes="12")


@pytest.fixture
def local(service, tmp_path):
    (tmp_path / "co.par").write_bytes(as_bytes(RECORDS))
    return service.lines(tmp_path / "co.par", GRID)


@pytest.fixture
def member(site, home, monkeypatch):
    site.files[CO] = packed(as_bytes(RECORDS), "bz2")
    monkeypatch.setenv("EMBERLINE_HITRAN_EMAIL", EMAIL)
    monkeypatch.setenv("EMBERLINE_HITRAN_PASSWORD", PASSWORD)
    return connect(home=home)


def test_hitemp_logs_in_and_keeps_the_credentials_to_itself(member, site, home, local, caplog):
    site.fail("/login/", 503)
    with caplog.at_level(logging.DEBUG):
        assert_same_lines(member.lines("hitemp:CO", GRID), local)
    everything = caplog.text.encode() + b"".join(
        path.read_bytes() for path in home.rglob("*") if path.is_file()
    )
    assert site.url.encode() in everything
    assert PASSWORD.encode() not in everything
    assert EMAIL.encode() not in everything


@pytest.mark.parametrize("refusal", ["html", "redirect", 403])
def test_hitemp_without_credentials_names_them_and_keeps_nothing(site, online, home, refusal):
    site.files[CO], site.logged_out = packed(as_bytes(RECORDS), "bz2"), refusal
    with pytest.raises(
        EmberlineError, match=r"Set EMBERLINE_HITRAN_EMAIL and EMBERLINE_HITRAN_PASSWORD.*emberline import"
    ):
        online.lines("hitemp:CO", GRID)
    assert not [path for path in home.rglob("*") if path.is_file() and ".locks" not in path.parts]


def test_a_wrong_password_is_named_but_not_shown(member, home, monkeypatch):
    monkeypatch.setenv("EMBERLINE_HITRAN_PASSWORD", "wrong-secret")
    with pytest.raises(EmberlineError, match=r"login was refused.*Check EMBERLINE_HITRAN_EMAIL") as caught:
        connect(home=home).lines("hitemp:CO", GRID)
    assert "wrong-secret" not in str(caught.value)
    assert EMAIL not in str(caught.value)


def test_hitemp_water_comes_in_the_zips_that_the_window_needs(member, site):
    for low, high in [(3500, 4150), (4150, 4500), (4500, 5000)]:
        data = as_bytes(par_records(200, low, high, molecule=1))
        site.files[f"/files/HITEMP/HITEMP-2010/H2O_line_list/01_{low:05d}-{high:05d}_HITEMP2010.zip"] = (
            packed(data, "zip")
        )
    assert member.header("hitemp:H2O", GRID).temperature_range == (1, 5000)
    assert not site.requests
    lines = member.lines("hitemp:H2O", Grid((4480, 4490), "cm-1", 10))
    assert lines.wavenumber[0] < 4500 < lines.wavenumber[-1]
    assert site.gets(".zip") == ["01_04150-04500_HITEMP2010.zip", "01_04500-05000_HITEMP2010.zip"]
    assert [method for method, _, _ in site.requests].count("POST") == 1


@pytest.fixture
def records(site):
    site.records = {
        26: [each for each in RECORDS if each[2] == "1"],
        27: [each for each in RECORDS if each[2] == "2"],
    }


@pytest.mark.usefixtures("records")
def test_hitran_is_asked_by_global_id_and_once_for_windows_that_a_query_covers(site, online, local):
    online.lines("hitran:CO", Grid((4310, 4390), "cm-1", 10))
    assert provenance(online)["files"][0]["url"].endswith("/lbl/api?iso_ids_list=26&numin=4200&numax=4500")
    assert_same_lines(online.lines("hitran:CO", GRID), local)
    assert len(site.requests) == 1
    assert online.lines("hitran:CO", GRID, isotopologue=2).mass == pytest.approx(28.99827)


@pytest.mark.usefixtures("records")
def test_hitran_s_daily_limit_is_not_retried(site, online):
    site.fail("/lbl/", 403)
    with pytest.raises(EmberlineError, match="daily limit"):
        online.lines("hitran:CO", GRID)
    assert len(site.requests) == 1


@pytest.mark.usefixtures("records")
def test_a_reply_that_ends_in_mid_record_is_fetched_again(site, online, local):
    site.fail("/lbl/", "cut")
    assert_same_lines(online.lines("hitran:CO", GRID), local)


@pytest.mark.usefixtures("records")
def test_an_empty_reply_is_not_believed_for_good(site, online, home, local):
    site.fail("/lbl/", *["empty"] * 4)
    with pytest.warns(EmberlineWarning, match="sent no lines"):
        assert len(online.lines("hitran:CO", GRID)) == 0
    assert not leftovers(home)
    assert_same_lines(online.lines("hitran:CO", GRID), local)


def test_a_dead_cia_address_is_shown_and_a_new_root_mends_it(site, online, home, monkeypatch):
    with pytest.raises(
        EmberlineError, match=rf"{site.url}/data/CIA/main/H2-He_2011.cia: .*404.*EMBERLINE_HITRAN_URL"
    ):
        online.cia("cia:H2-He", GRID)
    with Site() as mirror:
        mirror.files["/data/CIA/main/H2-He_2011.cia"] = cia_file("H2-He")
        monkeypatch.setenv("EMBERLINE_HITRAN_URL", mirror.url)
        assert connect(home=home).cia("cia:H2-He", GRID).pair == ("H2", "He")


def test_an_alternate_set_is_not_the_main_one_of_its_name(site, online):
    pairs = {"main": "H2-He", "alternate": "H2-H2"}
    for folder, pair in pairs.items():
        site.files[f"/data/CIA/{folder}/H2-H2_fp0.3_2018.cia"] = cia_file(pair)
        assert "-".join(online.cia(f"cia:{folder}/H2-H2_fp0.3_2018", GRID).pair) == pair
    assert online.records[-1]["provenance"]["source"] == "cia:alternate/H2-H2_fp0.3_2018"


@pytest.mark.parametrize(
    ("call", "source", "message"),
    [
        ("lines", "hitemp:H20", "Did you mean H2O"),
        ("lines", "hitran:nh3", "Did you mean NH3"),
        ("cia", "cia:H2-HE", "Did you mean H2-He"),
        ("lines", "cia:H2-H2", "no source of lines"),
    ],
)
def test_a_misspelt_name_gets_suggestions(site, online, call, source, message):
    with pytest.raises(EmberlineError, match=message):
        getattr(online, call)(source, GRID)
    assert not site.requests
