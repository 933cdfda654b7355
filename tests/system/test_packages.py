"""The wheel, the sdist and a git URL, installed outside the checkout. They need a package index."""

import json
import subprocess
import sys
import time
import zipfile

import pytest

from support.fits import assert_converged, varying
from support.manual import ROOT, commands
from support.servers import EXAMPLE, Server, emberline, environment

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, capture_output=True)
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz"))}


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    """Those of an environment that the tests fill in turn."""
    folder = tmp_path_factory.mktemp("environment")
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    return folder / "bin"


def install(programs, requirement):
    for words in (
        ["uninstall", "--yes", "emberline"],
        ["install", "-c", ROOT / "constraints.txt", requirement],
    ):
        result = emberline(*words, program=programs / "pip", PYTHONPATH="")
        assert result.returncode == 0, result.stderr


def test_the_wheel_holds_the_types_the_page_and_the_citation(built):
    with zipfile.ZipFile(built["wheel"]) as wheel:
        names = wheel.namelist()
    once = "page/index.html", "uPlot.iife.min.js", "uplot/LICENSE.txt", "CITATION.cff", "LICENSE"
    for ending, count in (dict.fromkeys(once, 1) | {"py.typed": 3}).items():
        assert sum(name.endswith(ending) for name in names) == count, ending


def test_the_base_install_says_which_extra_a_local_fit_needs(built, programs, tmp_path):
    install(programs, built["wheel"])
    variables = {"EMBERLINE_HOME": tmp_path, "PYTHONPATH": ""}
    result = emberline("demo", "--out", tmp_path / "demo", program=programs / "emberline", **variables)
    assert (result.returncode, "emberline[server]" in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize(
    ("source", "page"), [("wheel", "tutorial"), ("sdist", "clouds"), ("git", "transits")]
)
def test_an_install_serves_and_its_demo_recovers_the_truth(built, programs, tmp_path, source, page):
    repository = ROOT.as_uri().replace("file://", "git+file://localhost")  # older pips demand a host
    url = repository if source == "git" else built[source].as_uri()
    install(programs, f"emberline[server] @ {url}")
    server = Server(tmp_path / "server", "--workers", 1, PYTHONPATH="")
    server.command[0] = str(programs / "emberline")
    with server:
        assert len(server.hashes(server.finish(EXAMPLE))) == 4
        assert server.http.get("/page/main.js").is_success

    demo, started = commands(f"docs/{page}.md")[0][1:], time.perf_counter()
    variables = environment(EMBERLINE_HOME=tmp_path / "home", PYTHONPATH="")
    subprocess.run([programs / "emberline", *demo], cwd=tmp_path, env=variables, check=True)
    path = next(tmp_path.glob("*demo/summary.json"))
    summary = json.loads(path.read_text())
    print(*demo, f"took {time.perf_counter() - started:.0f} s", summary["self_check"])
    assert_converged(summary)
    for row in varying(summary):
        three_deviations = 0.9 * (row["q95"] - row["q05"])
        assert abs(row["median"] - row["truth"]) < three_deviations
    assert (summary["simulated"], summary["warnings"]) == (True, [])
    assert "simulated data" in path.with_name("report.html").read_text()
