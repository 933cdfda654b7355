"""Faults on the way from a site to the store: each is recovered from or named, and none is kept."""

import errno
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from emberline.service.connection import connect
from emberline_core.errors import EmberlineError
from emberline_core.settings import Settings
from emberline_server.download import transfer
from emberline_server.download.downloader import CONNECTIONS_PER_SITE
from emberline_server.engine import Engine
from support.comparing import GRID, assert_same_lines, leftovers, notices, provenance
from support.synthetic import ExomolList, cia_file

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

TOY, STATES = "exomol:CO/12C-16O/Toy", "12C-16O__Toy.states.bz2"


@pytest.fixture
def expected(site, tmp_path):
    return connect(home=tmp_path / "other").lines(site.add_exomol(ExomolList.random()).write(tmp_path), GRID)


def test_a_cut_connection_is_resumed_however_often_it_is_cut(site, online, home, expected):
    site.fail(STATES, *["cut"] * 7)
    assert_same_lines(online.lines(TOY, GRID), expected)
    ranges = [asked for method, path, asked in site.requests if method == "GET" and STATES in path]
    assert ranges[:2] == [None, f"bytes={len(site.files[f'/db/CO/12C-16O/Toy/{STATES}']) // 2 + 1}-"]
    assert not leftovers(home)


@pytest.mark.parametrize("file", [STATES, ".pf"])
@pytest.mark.parametrize("faults", [["cut"], ["cut-unsized"], [429, 429], [500, 502, 503], ["empty"]])
def test_passing_faults_are_retried(site, online, expected, file, faults):
    site.ranges = False
    site.fail(file, *faults)
    assert_same_lines(online.lines(TOY, GRID), expected)
    assert len(site.gets(file)) == len(faults) + 1


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        (["cut"] * 4, "connection failed"),
        ([429] * 4, "429 Too Many Requests"),
        ([403], "403 Forbidden"),
        (["html"], "a web page came in place of the file"),
        (["corrupt"], "corrupt.*discarded"),
    ],
)
def test_a_lasting_fault_is_named_and_the_next_run_needs_no_help(
    site, online, home, expected, faults, message
):
    site.ranges = False
    site.fail(STATES, *faults)
    with pytest.raises(EmberlineError, match=f"{STATES}.*{message}.*emberline import"):
        online.lines(TOY, GRID)
    assert not (home / "downloads" / f"{STATES}.json").exists()
    assert_same_lines(online.lines(TOY, GRID), expected)
    assert not leftovers(home)


def test_retries_back_off_and_obey_the_site(monkeypatch):
    waits, faults = [], [transfer.TransferError("", transient=True, wait=wait) for wait in (7, 0, 0)]
    monkeypatch.setattr("time.sleep", waits.append)

    def action():
        if faults:
            raise faults.pop()
        return "done"

    assert transfer.with_retries(action, 0.5) == "done"
    assert waits == [0.5, 1, 7]


def test_half_a_file_is_not_joined_to_a_newer_version(site, online, tmp_path):
    site.add_exomol(ExomolList.random(seed=1))
    site.fail(STATES, "cut", 403)
    with pytest.raises(EmberlineError):
        online.lines(TOY, GRID)
    newer = site.add_exomol(ExomolList.random(seed=2))
    assert_same_lines(online.lines(TOY, GRID), online.lines(newer.write(tmp_path), GRID))


@pytest.mark.parametrize("listing", [True, False])
def test_the_size_is_told_and_checked_before_a_large_file_starts(site, home, expected, monkeypatch, listing):
    site.listing, reports = listing, []
    service = connect(home=home, progress=lambda *report: reports.append(report))
    service.header(TOY, GRID)
    with monkeypatch.context() as patch:
        patch.setattr(
            shutil, "disk_usage", lambda _, usage=shutil.disk_usage: usage(home)._replace(free=3000)
        )
        with pytest.raises(
            EmberlineError, match=r"Downloading 2 files needs [\d.]+ kB, and .* has 3 kB free"
        ):
            service.lines(TOY, GRID)
    assert reports[-1][0].startswith("To download: 2 files")
    assert not site.gets(".bz2")
    assert_same_lines(service.lines(TOY, GRID), expected)
    done, total = [report[1:] for report in reports if STATES in report[0]][-1]
    assert done == total > 0


@pytest.mark.parametrize("stage", ["Downloading 12C-16O__Toy.trans", "Reading", "Sorting", "Computing"])
def test_a_disk_that_fills_at_any_stage_loses_nothing(site, online, home, tmp_path, expected, stage):
    def fill(description, done, total):
        if description.startswith(stage) and done:
            raise OSError(errno.ENOSPC, "No space left on device")

    conditions = {"temperatures": [1000], "pressures": [1]}
    with pytest.raises(EmberlineError, match=r"No space left on device.*EMBERLINE_HOME"):
        connect(home=home, progress=fill).cross_sections(TOY, GRID, **conditions)
    assert not list(home.glob("products/*"))[1:]  # only the folder of locks, if that
    undisturbed = connect(home=tmp_path / "other").cross_sections(TOY, GRID, **conditions)
    assert online.cross_sections(TOY, GRID, **conditions).equals(undisturbed)
    assert not leftovers(home)


def test_equal_requests_at_once_fetch_each_file_once(site, home, expected):
    site.delay = 0.02
    with ThreadPoolExecutor(4) as pool:
        for lines in pool.map(lambda _: connect(home=home).lines(TOY, GRID), range(4)):
            assert_same_lines(lines, expected)
    assert sorted(site.gets(".bz2")) == [STATES, "12C-16O__Toy.trans.bz2"]


def test_a_site_sees_only_a_few_connections(site, home):
    site.delay = 0.15
    site.files = {f"/data/CIA/main/H2-H2_{year}.cia": cia_file() for year in range(2000, 2008)}
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda year: connect(home=home).cia(f"cia:H2-H2_{year}", GRID), range(2000, 2008)))
    assert len(site.gets()) == 8
    assert site.most_at_once <= CONNECTIONS_PER_SITE


def test_offline_uses_only_what_is_held(site, online, home, expected, monkeypatch):
    online.lines(TOY, GRID)
    site.requests.clear()
    monkeypatch.setenv("EMBERLINE_OFFLINE", "1")
    offline = connect(home=home)
    assert_same_lines(offline.lines(TOY, GRID, cutoff=25.0, isotopologue=1, refresh=True), expected)
    with pytest.raises(EmberlineError, match=r"EMBERLINE_OFFLINE is set.*emberline import H2-H2_2011.cia"):
        offline.cia("cia:H2-H2", GRID)
    assert not site.requests


def test_files_fetched_by_hand_stand_in_for_downloads(service, home, tmp_path):
    folder = ExomolList.random().write(tmp_path)
    engine = Engine(Settings(home=home))
    assert len(engine.stand_ins.adopt([*folder.iterdir(), Path(__file__)]).adopted) == 4
    service.lines(TOY, GRID)
    assert "have no width in H2" in notices(service)
    engine.stand_ins.adopt(list(folder.parent.glob("*.broad")))
    assert_same_lines(service.lines(folder, GRID), service.lines(TOY, GRID))
    assert provenance(service)["source"] == TOY


def test_an_import_replaces_what_answered_before(site, online, home, tmp_path):
    site.add_exomol(ExomolList.random(seed=1))
    online.lines(TOY, GRID)
    folder = ExomolList.random(seed=2).write(tmp_path)
    Engine(Settings(home=home)).stand_ins.adopt(list(folder.iterdir()))
    assert_same_lines(online.lines(TOY, GRID), online.lines(folder, GRID))


def test_a_password_in_a_site_s_address_is_not_recorded_or_shown(site, home, expected, monkeypatch):
    monkeypatch.setenv("EMBERLINE_EXOMOL_URL", site.url.replace("://", "://me:secret@"))
    service = connect(home=home)
    service.lines(TOY, GRID)
    with pytest.raises(EmberlineError, match="404") as caught:
        service.lines("exomol:CO/12C-16O/Other", GRID)
    assert "secret" not in f"{caught.value}{service.records}"
