"""The code in the manual runs."""

import json
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack

import numpy as np
import pytest
import typer

import emberline as el
from emberline.cli import app
from emberline.config.schema import Config
from emberline.results.demo import prepare_demo
from support.fits import SMALL
from support.manual import PAGES, ROOT, blocks, commands, text
from support.servers import BIN, LOOPBACK, Process, Server, emberline, environment, free_port
from support.synthetic import ExomolList, as_bytes, packed, par_records

HERE = "README index python tutorial own-model results spectra export line-lists builtin-data server http-api"
HERE += " sequences evidence simulate"
# test_packages.py runs these pages' demos, and test_lists_at_size.py the example's README.
# `make bench` is the page on performance.
ELSEWHERE = "clouds transits transfer performance"


def run(page, language, folder, *, then="", replacing=(), **variables):
    """What the page's code in that language prints."""
    source = "\n".join([*blocks(page, language), then])
    for old, new in replacing:
        source = source.replace(old, str(new))
    program = [sys.executable, "-c"] if language == "python" else ["sh", "-e", "-c"]
    variables = {"EMBERLINE_HOME": folder / "home", "NO_PROXY": "*", **variables}
    variables["PATH"] = f"{BIN}:{environment()['PATH']}"
    return subprocess.check_output([*program, source], cwd=folder, env=environment(**variables), text=True)


def test_no_page_has_code_that_these_tests_miss():
    with_code = {(ROOT / page).stem for page in PAGES if blocks(page, "sh") or blocks(page, "python")}
    assert with_code == {*HERE.split(), *ELSEWHERE.split()}
    for page in PAGES:
        assert set(re.findall(r"^```(\w+)", text(page), re.MULTILINE)) <= {"sh", "python", "toml", "text"}
        assert not re.search(r"\n\n {4}\S", re.sub(r"```.*?```", "", text(page), flags=re.DOTALL)), page


def test_every_command_has_valid_flags_and_every_target_exists():
    for page in PAGES:
        for program, *words in commands(page):
            if program == "emberline":
                command = typer.main.get_command(app)
                while hasattr(command, "commands"):
                    command = command.commands[words.pop(0)]
                command.make_context(page, words)
        for target in re.findall(r"(?:^|`)make (\w+)", text(page), re.MULTILINE):
            assert f"\n{target}:" in text("Makefile"), page


def test_every_piece_of_a_config_is_valid():
    for piece in [tomllib.loads(block) for page in PAGES for block in blocks(page, "toml")]:
        tables = tomllib.loads(SMALL)
        if "observations" in piece:
            del tables["data"]
        Config.checked(**tables | {name: tables.get(name, {}) | table for name, table in piece.items()})


def test_the_page_of_parameters_is_that_of_their_declarations():
    assert text("docs/parameters.md") == runpy.run_path(ROOT / "tools/parameter_page.py")["page"]()


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text(page)):
            assert ((ROOT / page).parent / target).exists(), f"{page}: {target}"


@pytest.mark.validation
def test_fits_from_python_in_the_readme_and_the_manual(tmp_path):
    prepare_demo("clear", tmp_path / "emberline-demo", el.connect())
    assert "temperature at 1 bar" in run("README.md", "python", tmp_path)
    assert (tmp_path / "corner.png").stat().st_size
    printed = run(
        "docs/python.md", "python", tmp_path, then="print(float(residual.std()), gradient['T0'] != 0)"
    )
    spread, has_slope = printed.split()[-2:]
    assert (float(spread), has_slope) == (pytest.approx(0.028, rel=0.15), "True")


@pytest.mark.validation
@pytest.mark.parametrize(
    ("page", "result"), [("clouds", "flux"), ("transfer", "flux"), ("transits", "depth")]
)
def test_the_examples_of_clouds_and_transits(tmp_path, page, result):
    assert float(run(f"docs/{page}.md", "python", tmp_path, then=f"print({result}.min())")) > 0


@pytest.mark.validation
def test_the_page_on_time_series(tmp_path):
    run("docs/sequences.md", "sh", tmp_path)
    summary = json.loads((tmp_path / "sequence-demo/summary.json").read_text())
    assert (summary["converged"], summary["warnings"]) == (True, [])
    assert summary["sequences"]["templates"]["CO"]["is_detected"]
    for row in summary["parameters"].values():
        assert abs(row["median"] - row["truth"]) <= 0.9 * (row["q95"] - row["q05"]) + 1e-9
    assert all((tmp_path / name).stat().st_size for name in ("night.toml", "injected.npz"))


@pytest.mark.validation
def test_writing_your_own_model(tmp_path):
    converged, row = run("docs/own-model.md", "python", tmp_path).split(" ", 1)
    t0 = json.loads(row.replace("'", '"'))
    assert converged == "True"
    assert abs(t0["median"] - 1300) < t0["q95"] - t0["q05"]


@pytest.mark.validation
def test_the_tutorial_and_the_pages_that_go_on_from_it(tmp_path):
    run("docs/tutorial.md", "sh", tmp_path)
    for name in ("quick", "run"):
        summary = json.loads((tmp_path / name / "summary.json").read_text())
        assert summary["parameters"]["rv"]["median"] == pytest.approx(20, abs=0.5)
    assert summary["converged"]
    assert "ln B" in run("docs/evidence.md", "sh", tmp_path)
    assert float(run("docs/evidence.md", "python", tmp_path)) > 100
    rv = run("docs/results.md", "python", tmp_path)
    assert np.fromstring(rv.strip("[]\n"), sep=" ") == pytest.approx([20] * 3, abs=1)


@pytest.mark.validation
def test_simulating_a_spectrum(tmp_path):
    prepare_demo("clear", tmp_path / "demo", el.connect())
    run("docs/simulate.md", "sh", tmp_path)
    model, mock = (
        el.read_spectrum(tmp_path / name, medium="vacuum", error=1)[0].flux
        for name in ("model.csv", "mock.csv")
    )
    assert np.std(mock - model) / np.median(model) == pytest.approx(0.05, rel=0.15)


@pytest.mark.validation
def test_cross_sections_for_other_codes(tmp_path):
    run("docs/export.md", "sh", tmp_path)
    assert all(next(tmp_path.glob(each)).stat().st_size for each in ("lines.csv", "tables/*.h5"))
    assert 1e-21 < float(run("docs/export.md", "python", tmp_path)) < 1e-18


@pytest.mark.validation
@pytest.mark.parametrize(
    ("page", "result"),
    [("index", "co.csv"), ("spectra", "dwarf.toml"), ("line-lists", "co.parquet")],
)
def test_a_pages_commands_on_simulated_files(tmp_path, page, result):
    rows = np.c_[np.linspace(2.29, 2.3, 9), np.ones(9), np.full(9, 0.1)]
    np.savetxt(tmp_path / "dwarf.csv", rows, delimiter=",", header="wavelength_um,flux,error", comments="")
    (tmp_path / "05_HITEMP2019.par.bz2").write_bytes(packed(as_bytes(par_records(4)), "bz2"))
    (folder := tmp_path / "CO/12C-16O/Li2015").mkdir(parents=True)
    for name, data in ExomolList.random().files().items():
        (folder / name.rpartition("/")[2].replace("Toy", "Li2015")).write_bytes(data)
    run(f"docs/{page}.md", "sh", tmp_path)
    run(f"docs/{page}.md", "python", tmp_path)
    assert next(tmp_path.glob(result)).stat().st_size


@pytest.mark.validation
def test_the_commands_that_reproduce_the_built_in_data(shared, tmp_path):
    variables = {"EMBERLINE_HOME": tmp_path, "EMBERLINE_TEST_DATA": shared}
    printed = run("docs/builtin-data.md", "sh", ROOT, replacing=[("DATA", shared / "data")], **variables)
    assert "skipped" not in printed


@pytest.mark.validation
@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not on PATH")
def test_the_http_page(tmp_path):
    with Server(tmp_path, "--workers", 1) as server:
        port = [(":8000", f":{server.port}")]
        (tmp_path / "CO.par").write_bytes(as_bytes(par_records(4)))
        replies = run("docs/http-api.md", "sh", tmp_path, replacing=port)
        job, _, upload = json.loads(f"[{replies.replace('}{', '},{')}]")
        assert server.follow(job)["url"]
        assert server.finish({**job["request"], "source": upload["source"]})["notices"]
        assert 1e-21 < float(run("docs/http-api.md", "python", tmp_path, replacing=port)) < 1e-18


@pytest.mark.validation
def test_the_servers_page_on_loopback(tmp_path):
    """But for pip, which test_packages.py runs, and for Caddy and Docker, which have never been run."""
    port = str(free_port())
    _, create, serve, doctor, scheduler, serve_cluster, worker = (
        [re.sub(r"HOST|0\.0\.0\.0", LOOPBACK, word).replace("8786", port) for word in words[1:]]
        for words in commands("docs/server.md")
        if words[0] in ("emberline", "dask")
    )
    token = emberline(*create, EMBERLINE_HOME=tmp_path / "home").stdout.strip()

    def check(flags):
        with Server(tmp_path, *flags[1:]) as server:
            server.wait_for_workers(1)
            member = {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path / "member"}
            assert emberline(*doctor, EMBERLINE_TOKEN=token, **member).returncode == 0
            assert emberline(*doctor, **member).returncode == 1

    check([*serve, "--workers", 1])
    with ExitStack() as stack:
        scheduler += ["--port", port]
        stack.enter_context(Process([BIN / "dask", *scheduler], tmp_path / "log")).wait_for_port(int(port))
        stack.enter_context(Process([BIN / "emberline", *worker], tmp_path / "log"))
        check(serve_cluster)
