"""Real lists through a plain web server, the Luhman 16 A example from an empty store, and long lists."""

import json
import os
import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest

from emberline.config.loading import load_config
from emberline.service.connection import connect
from emberline_core.constants import SPEED_OF_LIGHT
from emberline_core.grid import Grid
from support.processes import emberline, run_measured
from support.sites import Site
from support.synthetic import ExomolList, write_large_exomol

EXAMPLE = Path(__file__).parents[2] / "examples" / "luhman16a"
XSEC = ["--range", 4345, 4372, "--unit", "cm-1", "--points", 4500, "--pressure", 1]
SHORT = ["--set", "sampler.chains=2", "--set", "sampler.ess=20", "--set", "sampler.max_draws=100"]


@pytest.mark.validation
def test_a_plain_static_server_gives_the_local_folder_s_result_and_is_needed_once(shared, tmp_path):
    (tmp_path / "db").symlink_to(shared / "data" / "exomol")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    environment = {
        "EMBERLINE_HOME": str(tmp_path / "home"),
        "EMBERLINE_EXOMOL_URL": f"http://127.0.0.1:{server.server_port}",
        "EMBERLINE_OFFLINE": "0",
    }

    def xsec(source, temperature):
        result = emberline(
            "xsec",
            source,
            *XSEC,
            "--temperature",
            temperature,
            "--out",
            tmp_path / "x.csv",
            environment=environment,
        )
        assert result.returncode == 0, result.stderr
        return (tmp_path / "x.csv").read_text()

    name, folder = "exomol:CO/12C-16O/Li2015", shared / "data/exomol/CO/12C-16O/Li2015"
    with server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            fetched = xsec(name, 1300)
        finally:
            server.shutdown()
    assert fetched == xsec(name, 1300) == xsec(folder, 1300)
    assert xsec(name, 900) == xsec(folder, 900)


@pytest.mark.parametrize("case", ["case1.toml", "case2.toml"])
def test_the_example_s_configs_are_valid(case):
    config = load_config(EXAMPLE / case, ())
    assert [each.source for each in config.absorbers.values()] == ["exomol:CO", "exomol:H2O"]


def fetch_spectrum(folder, url):
    listing = folder / "data.toml"
    listing.write_text(re.sub(r"https://[^\"]+", url, listing.read_text()))
    command, variables = [sys.executable, EXAMPLE.parent / "fetch.py", folder], {"EMBERLINE_TEST_DATA": ""}
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | variables)


@pytest.fixture
def example(tmp_path):
    return shutil.copytree(EXAMPLE, tmp_path / "example", ignore=shutil.ignore_patterns("*.csv"))


def test_the_example_refuses_another_spectrum(example):
    with Site() as site:
        site.files["/spectrum.csv"] = b"1,2,3\n"
        assert "SHA-256 differs" in fetch_spectrum(example, f"{site.url}/spectrum.csv").stderr
    assert not list(example.glob("*.csv"))


def as_pokazatel(lines):
    """Other water lines under POKAZATEL's name and in its layout, with one width for all."""
    einstein_a = np.exp(lines.log_weight()) * 8 * np.pi * SPEED_OF_LIGHT * lines.wavenumber**2
    j, edges = np.zeros(len(lines)), tuple(range(0, 5001, 100))
    water = ExomolList(lines.wavenumber, lines.lower_energy, einstein_a, j, j, "H2O/1H2-16O/POKAZATEL", edges)
    water.broad = {"H2": ["a0 0.075 0.65 0"]}
    water.partition_function = lambda kelvin: np.exp(lines.isotopologues[0].log_partition_function(kelvin))
    return water


@pytest.mark.validation
def test_the_example_runs_from_an_empty_store_to_a_report(shared, example, tmp_path):
    water = as_pokazatel(connect().lines(shared / "data/hitran/H2O.data", Grid((4250, 4450), "cm-1", 2)))
    with Site() as site:
        site.add_exomol(water)
        site.add_folder("/db/CO", shared / "data/exomol/CO")
        site.files["/spectrum.csv"] = (shared / "data/spectra/luhman16a_detector1.csv").read_bytes()
        for pair in ("H2-H2", "H2-He"):
            site.files[f"/data/CIA/main/{pair}_2011.cia"] = (
                shared / f"data/cia/{pair}_4000-4700.cia"
            ).read_bytes()
        assert fetch_spectrum(example, f"{site.url}/spectrum.csv").returncode == 0
        environment = {**site.environment(), "EMBERLINE_HOME": str(tmp_path / "home")}
        result = emberline(
            "retrieve", example / "case1.toml", "--out", tmp_path / "run", *SHORT, environment=environment
        )
    assert result.returncode == 0, result.stderr
    assert site.gets("POKAZATEL__") == ["1H2-16O__POKAZATEL__04300-04400.trans.bz2"]
    assert "POKAZATEL" in (tmp_path / "run/report.html").read_text()
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert "exomol:H2O/1H2-16O/POKAZATEL" in [each["provenance"]["source"] for each in summary["products"]]
    # The paper's 5-95 % ranges, of two results that depend little on the water's made-up width.
    fitted = summary["parameters"]
    assert 28.0 < fitted["rv"]["median"] < 28.2
    assert 0.60 < fitted["c_to_o"]["median"] < 0.63


@pytest.mark.validation
@pytest.mark.skipif(sys.platform != "linux", reason="peak memory is read from /proc")
def test_memory_is_level_from_a_million_lines_to_ten_million(tmp_path):
    peaks, areas = [], []
    for count in (1_000_000, 10_000_000):
        folder, out = write_large_exomol(tmp_path / str(count), count), tmp_path / f"{count}.csv"
        grid = ["--range", 4200, 4500, "--unit", "cm-1", "--points", 20_000]
        arguments = [
            "xsec",
            folder,
            *grid,
            "--temperature",
            1500,
            "--pressure",
            1,
            "--method",
            "modit",
            "--out",
            out,
        ]
        peaks.append(run_measured(arguments, {"EMBERLINE_HOME": str(tmp_path / "home")})[1])
        wavenumber, sigma = np.loadtxt(out, delimiter=",", skiprows=1).T
        areas.append(np.trapezoid(sigma, wavenumber))
    print(f"peak memory: {peaks[0] / 1e6:.0f} MB and {peaks[1] / 1e6:.0f} MB")
    assert areas[1] / areas[0] == pytest.approx(10, rel=0.05)  # ten times the lines, drawn alike
    assert peaks[1] < min(1.25 * peaks[0], 2e9)
