"""`xsec`, `spectrum`, `simulate` and `retrieve` as a user runs them, on the built-in data."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray

import emberline as el
from support.fits import EASY, SMALL_TRUTH, fixing, flags
from support.processes import emberline
from support.slow_physics import relative_error, voigt_sum

XSEC = "xsec builtin:CO --range 2293 2295 --unit nm --points 400 --temperature 1300 --pressure 1".split()  # noqa: SIM905


def test_help_does_not_import_what_is_heavy():
    code = "import sys, emberline.cli; print(sorted({'jax', 'numpy', 'emberline_server'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"


@pytest.mark.validation
def test_the_client_imports_without_what_only_linux_has():
    code = """
import importlib, os, pkgutil, platform, sys
import jax, filelock, zarr
del os.sched_getaffinity, os.fork
platform.libc_ver = lambda: ("", "")
sys.modules.update(resource=None, fcntl=None)
import emberline
from emberline.cli import startup
from emberline_core.machine import cores
for module in pkgutil.walk_packages(emberline.__path__, "emberline."):
    importlib.import_module(module.name)
startup.ctypes = None
startup.configure_jax(), startup.release_memory()
print(cores() == os.cpu_count())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"


def test_the_library_prints_nothing_and_leaves_jax_alone():
    code = (
        "import jax, emberline as el; before = dict(jax.config.values); [getattr(el, n) for n in el.__all__]"
    )
    code += "; grid = el.Grid((4400, 4401), 'cm-1', 9)"
    code += "; el.connect().cross_sections('builtin:CO', grid, temperatures=900, pressures=1)"
    code += "; assert dict(jax.config.values) == before"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout == b""


def test_xsec(tmp_path):
    assert emberline(*XSEC, "--out", tmp_path / "x.csv").returncode == 0
    wavenumber, values = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1).T
    np.testing.assert_allclose(wavenumber, np.geomspace(1e7 / 2295, 1e7 / 2293, 400), rtol=1e-14)
    lines = el.connect().lines("builtin:CO", el.Grid((2293, 2295), "nm", 400))
    assert relative_error(values, voigt_sum(lines, wavenumber, 1300, 1)) < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["--pressure", "-1"], "--pressure is -1"),
        (["--range", "2295", "2293"], "reversed"),
        (["--broadening", "H2=a lot"], "NAME=FRACTION"),
        (["--temperature", "20000"], "partition function"),
    ],
)
def test_a_mistake_gives_status_2_one_message_and_no_output(tmp_path, change, message):
    result = emberline(*XSEC, "--out", tmp_path / "new" / "x.csv", *change)
    assert (result.returncode, result.stderr.count("\n"), list(tmp_path.iterdir())) == (2, 1, [])
    assert message in result.stderr


def test_simulate_adds_seeded_noise_to_an_observation(small, tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        emberline("simulate", small, "--observed", "--noise", 0.16, "--seed", seed, "--out", tmp_path / name)
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    assert (tmp_path / "a").read_text().startswith("# SIMULATED")
    (old,), (new,), (other,) = (
        el.read_spectrum(path, medium="vacuum")
        for path in (small.parent / "small.csv", tmp_path / "a", tmp_path / "c")
    )
    added = 0.16 * np.median(old.flux)
    assert np.std(new.flux - old.flux) == pytest.approx(added, rel=0.2)
    assert np.std(new.flux - other.flux) == pytest.approx(added * np.sqrt(2), rel=0.2)
    np.testing.assert_allclose(new.error, np.hypot(0.02, added))


def test_spectrum_keeps_the_datas_unit_and_order(small, tmp_path):
    rows = np.loadtxt(small.parent / "small.csv", delimiter=",", skiprows=2)[::-1] * [1e3, 1, 1]
    np.savetxt(tmp_path / "nm.txt", rows)
    overrides = [
        *fixing(SMALL_TRUTH),
        f"data.path={tmp_path}/nm.txt",
        "data.unit=nm",
        "atmosphere.opacity=lpf",
    ]
    assert emberline("spectrum", small, *flags(overrides), "--out", tmp_path / "m.csv").returncode == 0
    wavelength, flux = np.loadtxt(tmp_path / "m.csv", delimiter=",", skiprows=1).T
    np.testing.assert_array_equal(wavelength, rows[:, 0])
    assert np.std((rows[:, 1] - flux) / 0.02) == pytest.approx(1, abs=0.15)


def test_retrieve_recovers_the_truth_and_keeps_its_result(small, tmp_path):
    out, data = tmp_path / "run", shutil.copy(small.with_name("small.csv"), tmp_path / "<script>.csv")
    command = [
        "retrieve",
        small,
        "--out",
        out,
        *flags([*EASY, f"data.path={data}", "sampler.ess=100", "sampler.chains=2", "check.draws=4"]),
    ]
    result = emberline(*command)
    assert result.returncode == 0, result.stderr
    summary = json.loads((out / "summary.json").read_text())
    assert summary["converged"]
    assert summary["gradient_evaluations"] > 1000
    (warning,) = summary["warnings"]
    assert "too coarse" in warning  # 20 layers are too few, and the self-check sees that
    assert warning in result.stderr
    for name in ("mass", "rv", "vsini", "T0", "mmr_CO"):
        row = summary["parameters"][name]
        assert abs(row["median"] - SMALL_TRUTH[name]) < row["q95"] - row["q05"]
        assert row["ess_bulk"] >= 100
    with xarray.open_datatree(out / "posterior.nc") as tree:
        draws = tree["posterior"]
        np.testing.assert_allclose(draws["logg"], np.log10(2478.652 * draws["mass"]))
        assert float(draws["T0"].median()) == pytest.approx(summary["parameters"]["T0"]["median"])
    figures = {
        f"{name}.{kind}" for name in ("fit", "corner", "profile", "species") for kind in ("png", "pdf")
    }
    assert {path.name for path in out.iterdir()} == {"summary.json", "posterior.nc", "report.html", *figures}
    page = (out / "report.html").read_text()
    assert page.count("data:image/png") == 4
    assert "The fit converged, with warnings" in page
    assert ("<script>" in page, "&lt;script&gt;.csv" in page) == (False, True)

    again = emberline(*command)
    assert (again.returncode, "--overwrite" in again.stderr) == (2, True)
    assert json.loads((out / "summary.json").read_text()) == summary
