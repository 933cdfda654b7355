"""Exported tables and a cloudy spectrum, in petitRADTRANS itself. It runs in an environment of its own."""

import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
from scipy.constants import atomic_mass

import emberline as el
from emberline.transfer.patchy import Known, cleared
from emberline_core import export
from emberline_server.builtin import enstatite
from support.disort import disort
from support.exports import PETITRADTRANS_NAMES
from support.fits import atmosphere, build
from support.processes import emberline
from support.tables import write_config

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


CLOUDY = """
from petitRADTRANS.chemistry import clouds

task, name, gas = dict(np.load("task.npz")), "MgSiO3(s)_amorphous", "12C-16O__Emberline"
pressure, kelvin, ones = task["pressure"], task["temperature"], np.ones_like(task["pressure"])
cosines, weights = np.polynomial.legendre.leggauss(6)
model = Radtrans(
    pressures=pressure, line_species=[gas], cloud_species=[name], line_opacity_mode="lbl",
    wavelength_boundaries=[1.15, 3.8], path_input_data="input_data", scattering_in_emission=True,
    emission_angle_grid=[(cosines + 1) / 2, weights / 2],
)

def solve(mmr, kzz=None):
    size = {"cloud_particles_mean_radii": {name: 1e-4 * task["radius"]}}
    if kzz:
        size = {"eddy_diffusion_coefficients": kzz * ones, "cloud_f_sed": {name: task["settling"]}}
    frequency, flux, more = model.calculate_flux(
        kelvin, {gas: ones, name: mmr}, task["weight"], reference_gravity=1e5,
        cloud_particle_radius_distribution_std=2.0, frequencies_to_wavelengths=False, **size,
    )
    return {
        "wavenumber": (frequency[::-1] / 2.99792458e10).tolist(),
        "flux": (2.99792458e10 * flux[::-1]).tolist(),
        "radius": (1e4 * more["cloud_particles_mean_radii"][:, 0]).tolist() if kzz else None,
    }

def settled(base, mmr):
    return np.where(pressure < base, mmr * (pressure / base) ** task["settling"], 0)

base = clouds.simple_cdf(name, pressure, kelvin, 0.0, 0.55)
mmr = task["share"] * clouds.return_cloud_mass_fraction(name, 0.0, 0.55)
print("its base and amount:", base, mmr, "for", task["base"])
result = {
    "clear": solve(0 * ones),
    "the same cloud": solve(task["mmr"]),
    "a sharp base": solve(settled(*task["base"])),
    "its radii": solve(task["mmr"], task["kzz"]),
    "its radii for a third of kzz": solve(task["mmr"], task["kzz"] / 3),
    "its base, amount and radii": solve(settled(base, mmr), task["kzz"]),
    "thick": solve(task["mmr"] / task["share"]),
}
"""


def write_spheres(folder):
    """Of the built-in silicate, straight from miepython. A bin is a mean, which stills the ripple."""
    import miepython

    edges, microns = np.geomspace(1e-7, 0.01, 201), np.geomspace(4.0, 1.1, 40)
    sizes, (own, n, k) = np.geomspace(1e-7, 0.01, 8001)[1::2], enstatite.table()
    pairs = zip(np.interp(microns, own, n - 1j * k), microns, strict=True)
    whole, scattered, _, g = np.transpose(
        [miepython.efficiencies_mx(index, 2e4 * np.pi * sizes / each) for index, each in pairs], (1, 2, 0)
    )
    each = np.array([whole - scattered, scattered, scattered * g]) * 0.75 / sizes[:, None] / enstatite.DENSITY
    absorption, scattering, forward = each.reshape(3, 200, 20, -1).mean(axis=2)
    radius, name = np.sqrt(edges[1:] * edges[:-1]), "Mg-Si-O3-NatAbund(s)_amorphous"
    (folder := folder / "opacities/continuum/clouds/MgSiO3(s)_amorphous" / name).mkdir(parents=True)
    with h5py.File(folder / f"{name}__Mie.R39_0.1-250mu.cotable.petitRADTRANS.h5", "w") as file:
        file.update(wavenumbers=1e4 / microns, particle_radius_bins=edges, particles_radii=radius)
        file.update(particles_density=enstatite.DENSITY, asymmetry_parameters=forward / scattering)
        file.update(absorption_opacities=absorption, scattering_opacities=scattering)


def write_gas(folder, column, points):
    """A table of one made-up gas, whose row at each layer's pressure is the opacity of all its gases."""
    opacity = jax.jit(lambda: cleared(column).optical_depth() / column.column_mass[:, None])()
    axes = np.array([100.0, 5000.0]), column.layers.pressure, column.grid.wavenumber[:points]
    values = np.tile(np.asarray(opacity, float)[:, :points] * atomic_mass * 1e3, (2, 1, 1))
    cube = export.Cube("CO", 1.0, "made up", {"12C-16O": 1}, *axes, values)
    (path := export.usual_path(folder, cube, "petitradtrans", 1e6, natural=False)).parent.mkdir(parents=True)
    export.write(path, cube)


def test_a_cloudy_quenched_spectrum(petitradtrans, shared, tmp_path):
    """A fit's default, beside 400 layers there. It prints the table of docs/validation.md."""
    (tmp_path / "bins.csv").write_text("".join(f"{x},1,0.1\n" for x in np.geomspace(1.15, 3.8, 120)))
    cia = [f"{shared}/data/cia/H2-{each}_wide.cia.bz2" for each in ("H2", "He")]
    share = 0.05
    parameters = {
        "logg": 5,
        "T0": 1300,
        "alpha": 0.13,
        "metallicity": 0,
        "c_to_o": 0.55,
        "MgSiO3_share": share,
    }
    config = {
        "data": {"path": "bins.csv", "unit": "um", "medium": "vacuum"},
        "instrument": {"band_width": "contiguous"},
        "atmosphere": {"pressure_bar": [1e-4, 100], "transfer": "scattering", "cia": cia}
        | {"chemistry": "equilibrium", "clouds": ["MgSiO3"]},
        "absorbers": {each: {"source": f"{shared}/data/tables/{each}.h5"} for each in ("H2O", "CH4", "CO2")},
        "parameters": parameters | {"quench_pressure": 10, "kzz": 1e7, "MgSiO3_settling": 2},
    }
    path = write_config(tmp_path, config)
    own, fine = (atmosphere(build(path, *more), {}) for more in ([], ["atmosphere.layers=400"]))
    cloud, points = fine.constituents[-1], fine.grid.windows[0].points
    write_gas(tmp_path / "input_data", fine, points)
    write_spheres(tmp_path / "input_data")
    pressure = fine.layers.pressure
    task = {
        "pressure": pressure,
        "temperature": fine.layer_temperature,
        "weight": fine.weight,
        "mmr": np.diff(cloud.above(np.log(fine.layers.boundaries))) / fine.layers.thickness,
        "radius": jax.jit(lambda: cloud.radii(fine))(),
        "base": [cloud.base, cloud.mmr],
        "share": share,
        "settling": cloud.settling,
        "kzz": cloud.kzz,
    }
    np.savez(tmp_path / "task.npz", **{key: np.asarray(each, float) for key, each in task.items()})
    theirs = petitradtrans(CLOUDY)
    wavenumber, solve = np.array(theirs["clear"]["wavenumber"]), jax.jit(lambda how, column: how(column))
    gas = Known(own.grid, jax.jit(lambda: cleared(own).optical_depth())())

    def ours(*clouds, column=None, how=None):
        flux = solve(how or el.Quadrature(), column or replace(own, constituents=[gas, *clouds]))
        return np.interp(wavenumber, own.grid.wavenumber[:points], flux[:points])

    def difference(case, flux, label=""):
        """In bins of R = 100."""
        bins = np.arange(0, len(flux), 10)
        ratio = np.add.reduceat(theirs[case]["flux"], bins) / np.add.reduceat(flux, bins) - 1
        print(f"{case}{label}: {ratio.mean():+.2%}, from {ratio.min():+.2%} to {ratio.max():+.2%}")
        return np.abs(ratio).max()

    thick = replace(cloud, mmr=cloud.mmr / share)
    fluxes = {"clear": ours(), "cloudy": ours(cloud), "thick": ours(thick)}
    found = {case: difference(case, fluxes.get(case, fluxes["cloudy"])) for case in theirs}
    print("the clouds dim by up to", [np.max(1 - each / fluxes["clear"]) for each in fluxes.values()])
    assert np.max(1 - fluxes["cloudy"] / fluxes["clear"]) > 0.3

    layered = Known(fine.grid, jax.jit(lambda: cleared(fine).optical_depth())())
    flux = ours(column=replace(fine, constituents=[layered]), how=el.NStream(6))
    on_layers = difference("clear", flux, ", on the same layers")

    seen = (pressure < cloud.base) & (pressure > cloud.base / 5)
    cases = "its radii", "its radii for a third of kzz"
    radii = np.divide([theirs[case]["radius"] for case in cases], task["radius"])[:, seen]
    print(cases, "over ours:", np.quantile(radii, [0, 1], axis=1).T)

    # DISORT decides, where the thick clouds differ most.
    worst = np.argmax(theirs["thick"]["flux"] / fluxes["thick"])
    grid = el.Grid((wavenumber[worst], 1.0001 * wavenumber[worst]), "cm-1", 2)
    there = Known(grid, layered.depth[:, [np.argmin(np.abs(fine.grid.wavenumber - wavenumber[worst]))] * 2])
    exact = disort(replace(fine, constituents=[there, thick]))[0]
    ratios = [each[worst] / exact for each in (fluxes["thick"], theirs["thick"]["flux"])]
    print(f"at {1e4 / wavenumber[worst]:.3f} um, ours and theirs over DISORT's:", ratios)

    assert on_layers < 0.001
    assert max(found["clear"], found["the same cloud"]) < 0.015
    np.testing.assert_allclose(radii[1], 1, rtol=0.1)
    assert ratios[0] == pytest.approx(1, abs=0.015)
