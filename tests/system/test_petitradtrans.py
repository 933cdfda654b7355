"""Exported tables, in petitRADTRANS itself. It runs in an environment of its own."""

import json
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.constants import atomic_mass

import emberline as el
from emberline_core import export
from support.exports import PETITRADTRANS_NAMES
from support.processes import emberline

pytestmark = pytest.mark.validation

# It starts a browser and a download when it misses a table. The stubs go in before its modules bind them.
PREAMBLE = """
import json, sys, types
import numpy as np

def refuse(*arguments, **options):
    raise SystemExit(f"petitRADTRANS missed a table: {arguments} {options}")

stub = sys.modules["petitRADTRANS.cli.prt_cli"] = types.ModuleType("prt_cli")
stub.download_input_data = stub.get_keeper_files_url_paths = refuse
from petitRADTRANS.radtrans import Radtrans

def load(name, microns):
    return Radtrans(
        pressures=np.array([0.01, 1.0]), line_species=[name], line_opacity_mode="lbl",
        wavelength_boundaries=microns, path_input_data="input_data",
    )
"""


@pytest.fixture
def petitradtrans(tmp_path):
    """Run code beside `tmp_path`/input_data, and return the `result` that it sets."""
    default = Path(__file__).parents[2] / ".venv-petitradtrans/bin/python"
    python = Path(os.environ.get("EMBERLINE_TEST_PETITRADTRANS", default))
    if not python.exists():
        pytest.skip("petitRADTRANS is not installed; `make validate` builds it, given gfortran or micromamba")

    def run(code):
        script = f"{PREAMBLE}\n{code}\njson.dump(result, open('out.json', 'w'))"
        environment = os.environ | {"HOME": str(tmp_path), "PYTHONPATH": ""}
        subprocess.run([python, "-c", script], cwd=tmp_path, env=environment, check=True, input=b"")
        return json.loads((tmp_path / "out.json").read_text())

    return run


def test_it_finds_an_export_and_reads_our_cross_sections(petitradtrans, tmp_path):
    flags = "--range 4350 4362 --unit cm-1 --temperatures 700,1500,2000 --pressures 0.01,0.1,1 --method lpf"
    out = tmp_path / "input_data"
    result = emberline("export", "builtin:CO", *flags.split(), "--format", "petitradtrans", "--out", out)
    assert "line_species=['12C-16O__Emberline']" in result.stderr
    code = """
result = []
for name in ("CO", "12C-16O__Emberline"):
    model = load(name, [2.2935, 2.298])
    wavelength, _, more = model.calculate_flux(
        temperatures=np.array([700.0, 1500.0]), mass_fractions={name: np.ones(2)},
        mean_molar_masses=np.full(2, 28.0), reference_gravity=1e3, return_opacities=True,
    )
    result.append([(1 / wavelength).tolist(), *np.reshape(more["opacities"], (-1, 2)).T.tolist()])
"""
    for wavenumber, *layers in np.array(petitradtrans(code))[..., ::-1]:
        grid = el.Grid((wavenumber[0], wavenumber[-1]), "cm-1", len(wavenumber))
        ours = el.connect().cross_sections("builtin:CO", grid, temperatures=[700, 1500], pressures=[0.01, 1])
        expected = ours.values[[0, 1], [0, 1]] / (27.994915 * atomic_mass * 1e3)
        print(f"{np.abs(layers / expected - 1).max():.1e} at {len(wavenumber)} points")
        np.testing.assert_allclose(layers, expected, rtol=1e-4)


def test_it_finds_every_kind_of_species(petitradtrans, tmp_path):
    axes = np.array([500.0, 1000]), np.array([0.01, 1]), 4000 * np.exp(np.arange(3000) * 1e-6)
    names = []
    for mass, (molecule, shares, natural, _) in enumerate(PETITRADTRANS_NAMES, start=1):
        cube = export.Cube(molecule, mass, "made up", shares, *axes, np.full((2, 2, 3000), atomic_mass * 1e3))
        path = export.usual_path(tmp_path / "input_data", cube, "petitradtrans", 1e6, natural=natural)
        path.parent.mkdir(parents=True, exist_ok=True)
        export.write(path, cube)
        names.append(path.name.partition(".")[0])
    code = f"""
tables = [load(name, [2.495, 2.498]).lines_loaded_opacities["opacity_grid"][name] for name in {names}]
result = [float(table.mean()) for table in tables]
"""
    np.testing.assert_allclose(petitradtrans(code), 1 / np.arange(1, len(names) + 1), rtol=1e-6)
