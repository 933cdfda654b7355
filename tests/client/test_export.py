from pathlib import Path

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline_core import export
from support.exports import PETITRADTRANS_NAMES

CONDITIONS = (
    "builtin:CO --range 4350 4362 --unit cm-1 --temperatures 2000,700 --pressures 1e-4,1,30 --cutoff 3"
)


@pytest.fixture(autouse=True)
def _leave_jax_alone(monkeypatch):
    monkeypatch.setattr("emberline.cli.export.configure_jax", lambda: None)


def run(out, *more):
    arguments = ["export", *CONDITIONS.split(), "--method", "lpf", "--out", out, *more]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout.strip()


def test_a_k_table_gives_the_band_transmission_of_the_line_by_line_one(tmp_path):
    lines, bands = (run(tmp_path, "--format", kind) for kind in ("petitradtrans", "ktable"))
    name = "12C-16O__Emberline.R1e6_2.293-2.299mu.xsec.petitRADTRANS.h5"
    assert lines == str(tmp_path / "opacities/lines/line_by_line/CO/12C-16O" / name)
    with h5py.File(lines) as fine, h5py.File(bands) as coarse:
        assert (fine["xsecarr"].shape[:2], list(fine["t"])) == ((3, 2), [700, 2000])
        index = np.digitize(fine["bin_edges"], coarse["bin_edges"]) - 1
        column, worst = np.geomspace(1e16, 1e28, 49)[:, None, None, None], 0
        for band in range(len(coarse["bin_centers"])):
            exact = np.exp(-column * fine["xsecarr"][:][..., index == band]).mean(axis=-1)
            found = np.exp(-column * coarse["kcoeff"][:, :, band]) @ coarse["weights"][:]
            worst = max(
                worst, np.abs(found - exact).max(), np.abs(found[exact > 0.1] / exact[exact > 0.1] - 1).max()
            )
    print(f"{worst:.1e}")
    assert worst < 0.01
    with pytest.raises(el.EmberlineError, match="--overwrite"):
        run(tmp_path, "--format", "ktable")


@pytest.mark.parametrize(("molecule", "shares", "natural", "expected"), PETITRADTRANS_NAMES)
def test_petitradtrans_names(molecule, shares, natural, expected):
    cube = export.Cube(molecule, 1, "", shares, None, None, np.array([4000, 5000]), None)
    for out in ("data", "data/opacities/lines"):
        path = export.usual_path(Path(out), cube, "petitradtrans", 2.1e5, natural=natural)
        assert path == Path(
            f"data/opacities/lines/line_by_line/{expected}.R2e5_2-2.5mu.xsec.petitRADTRANS.h5"
        )


def test_another_tables_points_are_kept_exactly(tmp_path):
    points = 4340 * np.exp(np.arange(9000) * 1e-6) * (1 + 1e-10 * np.random.default_rng(0).random(9000))
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["bin_edges"] = points
    found = export.wavenumbers_like(tmp_path / "other.h5", 4350, 4362)
    np.testing.assert_array_equal(found, points[(points > 4350) & (points < 4362)])
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["bin_edges"] = np.linspace(4000, 5000, 1000)
    with pytest.raises(el.EmberlineError, match="evenly in log"):
        export.wavenumbers_like(tmp_path / "other.h5", 4000, 5000)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--points", 50], "A bin would hold 18 points"),
        (["--resolving-power", 10], "No bin"),
        (["--temperatures", "hot"], "numbers joined by commas"),
        (["--like", "missing.h5"], "no HDF5 table"),
    ],
)
def test_mistakes_are_named_and_write_nothing(tmp_path, more, message):
    with pytest.raises(el.EmberlineError, match=message):
        run(tmp_path / "out", "--format", "ktable", *more)
    assert not list(tmp_path.iterdir())
