"""The commands that deal with line lists, as a user runs them."""

import csv
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pyarrow import parquet
from typer.testing import CliRunner

from emberline.cli import app
from emberline.service.connection import connect
from emberline_core.errors import EmberlineError
from support.comparing import GRID, assert_same_lines, in_reach, leftovers
from support.processes import COMMAND, emberline
from support.sites import EMAIL, PASSWORD, Site
from support.synthetic import (
    ExomolList,
    as_bytes,
    cia_file,
    exomol_master,
    packed,
    par_records,
    write_large_exomol,
)

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

WINDOW = ["--range", "4345", "4355", "--unit", "cm-1"]


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("EMBERLINE_HOME", str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def site(monkeypatch):
    with Site() as site:
        for name, value in site.environment().items():
            monkeypatch.setenv(name, value)
        yield site


def invoke(*arguments):
    """In this process, which is quicker."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_lines_writes_the_same_numbers_as_csv_and_parquet(tmp_path):
    toy = ExomolList.random()
    for name in ("out.csv", "out.parquet"):
        result = invoke(
            "lines",
            toy.write(tmp_path),
            *WINDOW,
            "--temperature",
            1500,
            "--floor",
            1e-24,
            "--out",
            tmp_path / name,
        )
    strength = toy.strength(1500)[in_reach(toy.wavenumber)]
    assert f"kept {np.sum(strength >= 1e-24)} of {len(strength)} lines" in result.stdout
    table = parquet.read_table(tmp_path / "out.parquet").to_pydict()
    np.testing.assert_allclose(
        sorted(table["strength_1500K"]), np.sort(strength[strength >= 1e-24]), rtol=1e-8
    )
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {name: [row[name] for row in rows] for name in rows[0]} == {
        name: list(map(str, values)) for name, values in table.items()
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--floor", 1e-30], "Add --temperature K"),
        (["--budget", 0.1], "Add --temperature-range"),
        (["--floor", 1, "--budget", 0.1], "Give one"),
    ],
)
def test_lines_explains_incomplete_pruning_flags(tmp_path, flags, message):
    with pytest.raises(EmberlineError, match=message):
        invoke("lines", "builtin:CO", *WINDOW, *flags, "--out", tmp_path / "out.csv")


def test_a_truncated_file_gives_status_2_one_message_and_no_output(tmp_path):
    (tmp_path / "co.par.bz2").write_bytes(packed(as_bytes(par_records(500)), "bz2")[:-100])
    result = emberline("lines", tmp_path / "co.par.bz2", *WINDOW, "--out", tmp_path / "out.csv")
    assert result.returncode == 2
    assert result.stderr.splitlines() == [
        "Error: co.par.bz2 is cut short: its bz2 stream has no end. Fetch or copy it again."
    ]
    assert not (tmp_path / "out.csv").exists()


def test_imported_files_serve_their_sources_offline_after_they_are_deleted(tmp_path):
    path = tmp_path / "05_HITEMP2019.par.bz2"
    path.write_bytes(packed(as_bytes(par_records(50)), "bz2"))
    name = invoke("import", path).stdout.splitlines()[-1]
    path.unlink()
    assert_same_lines(connect().lines("hitemp:CO", GRID), connect().lines(name, GRID))
    folder = ExomolList.random(path="CO/12C-16O/Li2015").write(tmp_path)
    invoke("import", *folder.iterdir(), folder.parent)
    assert_same_lines(connect().lines("exomol:CO", GRID), connect().lines(folder, GRID))
    held = [line.split()[0] for line in invoke("sources", "--held").stdout.splitlines()]
    assert {name, "hitemp:CO", "exomol:CO/12C-16O/Li2015"} < set(held)
    assert "hitemp:H2O" not in held


def test_a_saved_login_page_is_not_imported(tmp_path):
    (tmp_path / "05_HITEMP2019.par.bz2").write_text("<html>Log in</html>")
    with pytest.raises(EmberlineError, match="a web page"):
        invoke("import", tmp_path / "05_HITEMP2019.par.bz2")


def test_sources_finds_a_molecule_in_every_catalogue(site):
    site.add_exomol(ExomolList.random(path="CO/12C-16O/New"))
    names = [line.split()[0] for line in invoke("sources", "co").stdout.splitlines()]
    assert names[:5] == ["builtin:CO", "exomol:CO/12C-16O/New", "exomolop:CO", "hitemp:CO", "hitran:CO"]
    assert "hitemp:CO2" in names


def test_doctor_tries_each_site_and_names_what_fails(site, home, monkeypatch):
    site.add_exomol(ExomolList.random(path="CO/12C-16O/Li2015"))
    site.records[26] = par_records(50)
    site.files |= {
        "/db/exomol.all": exomol_master("CO/12C-16O/Li2015"),
        "/data/CIA/main/H2-H_2011.cia": cia_file("H2-H"),
        "/files/HITEMP/bzip2format/13_HITEMP2020.par.bz2": packed(
            as_bytes(par_records(50, 3300, 3600, molecule=13)), "bz2"
        ),
    }
    assert invoke("doctor", "--no-kernels").exit_code == 0
    assert not site.requests
    site.fail("/lbl/", 403)
    result = invoke("doctor", "--upstream", "--no-kernels")
    assert result.exit_code == 1
    assert "FAILED  HITRAN lines" in result.stdout
    assert "skipped HITEMP" in result.stdout
    monkeypatch.setenv("EMBERLINE_HITRAN_EMAIL", EMAIL)
    monkeypatch.setenv("EMBERLINE_HITRAN_PASSWORD", PASSWORD)
    lines = invoke("doctor", "--upstream", "--no-kernels").stdout.splitlines()
    assert [line.split()[0] for line in lines if "Kernels" not in line] == ["ok"] * 8
    assert not home.exists()


@pytest.mark.validation
def test_two_processes_fetch_each_file_once(site, tmp_path):
    site.add_exomol(ExomolList.random())
    site.delay = 0.2
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(
                lambda n: emberline("lines", "exomol:CO", *WINDOW, "--out", tmp_path / f"{n}.csv"), (0, 1)
            )
        )
    assert [result.returncode for result in results] == [0, 0]
    assert (tmp_path / "0.csv").read_text() == (tmp_path / "1.csv").read_text()
    assert len(site.gets(".bz2")) == 2


@pytest.mark.validation
@pytest.mark.parametrize("moment", ["lines/*.runs/checkpoint.json", "lines/*.partial/c"])
def test_a_kill_during_ingest_needs_no_repair(tmp_path, home, moment):
    folder = write_large_exomol(tmp_path, 3_000_000)
    arguments = ["lines", str(folder), *WINDOW, "--cutoff", "0.1", "--out", str(tmp_path / "out.parquet")]
    with subprocess.Popen([*COMMAND, *arguments]) as process:
        while process.poll() is None and not list(home.glob(moment)):
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    assert not list(home.glob("*/*.zarr"))
    undisturbed = connect(home=tmp_path / "other").lines(folder, GRID, cutoff=0.1)
    resumed = connect().lines(folder, GRID, cutoff=0.1)
    assert_same_lines(resumed, undisturbed)
    assert not leftovers(home)


def test_a_write_that_the_disk_refuses_is_named_and_needs_no_repair(site, tmp_path, home):
    toy = site.add_exomol(ExomolList.random(3000))
    arguments = ["lines", "exomol:CO", *WINDOW, "--out", str(tmp_path / "out.csv")]
    # Files may not pass 100 kB, which lets the downloads through and stops the ingest.
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)); "
    environment = {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"}
    result = subprocess.run(
        [*COMMAND[:2], limit + COMMAND[2], *arguments], capture_output=True, text=True, env=environment
    )
    assert result.returncode == 2
    assert "cannot be used" in result.stderr
    assert_same_lines(connect().lines("exomol:CO", GRID), connect().lines(toy.write(tmp_path), GRID))
    assert not leftovers(home)
