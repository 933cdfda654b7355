"""Continua, scattering, transits, atoms and exported files, beside other people's codes.

Those run in the environment of benchmarks/peers.txt. Each test prints what docs/validation.md quotes.
"""

import itertools
import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import emberline as el
from emberline.atmosphere.continua import rayleigh_cross_section
from emberline.transfer.scattering import Optics, emerging_flux
from emberline_core.opacity.alkali import ATOMS
from support.atoms import kurucz_records
from support.processes import emberline

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning"),
]


@pytest.fixture
def peer(tmp_path):
    """Run code that reads these arrays by name, and return the `result` that it sets."""
    python = Path(
        os.environ.get("EMBERLINE_TEST_PEERS", Path(__file__).parents[2] / ".venv-peers/bin/python")
    )
    if not python.exists():
        pytest.skip("the peers are not installed; `make validate` does that")

    def run(code, **arrays):
        np.savez(tmp_path / "in.npz", **arrays)
        script = (
            f"import numpy as np\nglobals().update(np.load('in.npz'))\n{code}\nnp.save('out.npy', result)"
        )
        environment = os.environ | {"JAX_ENABLE_X64": "1", "HOME": str(tmp_path), "PYTHONPATH": ""}
        subprocess.run(
            [python, "-c", script], cwd=tmp_path, env=environment, check=True, stdout=subprocess.DEVNULL
        )
        return np.load(tmp_path / "out.npy")

    return run


def worst(found, expected):
    error = np.max(np.abs(np.asarray(found) / expected - 1))
    print(f"{error:.1e}")
    return error


def test_rayleigh_beside_exojax_and_pyrat_bay(peer):
    code = """
from exojax.atm.polarizability import polarizability
from exojax.opacity.rayleigh import xsvector_rayleigh_gas
from pyratbay.opacity.rayleigh import Kurucz
result = [xsvector_rayleigh_gas(infrared, polarizability["H2"]), Kurucz(anywhere, "He").cross_section]
"""
    infrared, anywhere = np.linspace(1000, 6000, 9), np.linspace(1000, 30_000, 9)
    hydrogen, helium = peer(code, infrared=infrared, anywhere=anywhere)
    assert worst(rayleigh_cross_section("H2", infrared), hydrogen) < 0.01  # ExoJAX's has no dispersion
    assert worst(rayleigh_cross_section("He", anywhere), helium) < 0.01


@pytest.mark.parametrize("temperature", [1500.0, 3000.0, 6000.0])
def test_h_minus_beside_exojax(peer, temperature):
    """ExoJAX takes the ions from Saha's equation, so this does too."""
    grid, layers, hydrogen, electrons = el.Grid((0.2, 20), "um", 200), el.Layers((0.5, 2), 1), 0.1, 1e-5
    code = """
from exojax.database.hminus import bound_free_absorption, free_free_absorption
result = [bound_free_absorption(each, t) + free_free_absorption(each, t) for each in wavelength]
"""
    per_pair = peer(code, wavelength=1e4 / grid.wavenumber, t=temperature)
    saha = 0.750 * temperature**-2.5 * np.exp(14387.77 / 1.6419 / temperature) * electrons * 1e6
    part = el.HMinus(grid, hydrogen * saha, hydrogen, electrons)
    depth = el.Atmosphere(layers, el.PowerLaw(temperature, 0.0), 1e4, [part]).optical_depth()[0]
    assert worst(depth, per_pair * electrons * 1e6 * hydrogen * 150 / (1.00794 * 1.66053907e-24)) < 0.01


def test_scattering_beside_disort(peer):
    """A slab over a black surface, with a Henyey-Greenstein phase function and 32 streams."""
    albedos, asymmetries, depths = (0.1, 0.5, 0.9, 0.99, 0.99999), (0, 0.5, 0.85), (0.01, 0.1, 1, 3, 10, 100)
    cases = np.array(list(itertools.product(albedos, asymmetries, depths)))
    code = """
from PythonicDISORT import pydisort
result = []
for w, g, d in cases:
    terms = g ** np.arange(33)
    source = np.array([[1.0, 2 / max(d, 1)]])
    up = pydisort(d, w, 32, terms, 0, 0, 0, b_pos=1 + source[0, 1] * d, only_flux=True, f_arr=terms[32],
                  s_poly_coeffs=source)[1]
    result.append(up(0) / np.pi)
"""
    expected, (albedo, g, depth) = peer(code, cases=cases), cases.T[:, None]
    found = emerging_flux(4, Optics.of(depth, albedo, g), np.r_[1 + 0 * depth, 1 + 2 * np.minimum(depth, 1)])
    error = np.reshape(np.asarray(found) / expected - 1, (len(albedos), len(asymmetries), len(depths)))
    for albedo, rows in zip(albedos, error, strict=True):
        largest = rows[np.abs(rows).argmax(axis=0), range(len(depths))]
        print(
            albedo,
            *(f"{100 * each:+.2f}" for each in largest),
            np.abs(100 * rows).max(axis=1).round(2),
            sep=" | ",
        )
    assert np.abs(error).max() < 0.05


def test_a_transit_beside_exojax(peer):
    grid, layers = el.Grid((4340, 4362), "cm-1", 3000), el.Layers((1e-10, 10), 200)
    gas = el.Absorber(el.Lpf(el.connect().lines("builtin:CO", grid), grid), 1e-3)
    profile, gravity = el.PowerLaw(1400.0, 0.03), 1000.0
    found = el.Transit(1.3, 1.0, 10.0)(el.Atmosphere(layers, profile, gravity, [gas]))
    code = """
from exojax.rt import ArtTransPure
art = ArtTransPure(pressure[0], pressure[-1], len(pressure), integration="simpson")
weight, radius = np.full(len(pressure), 2.33), 1.3 * 7.1492e9
local = art.gravity_profile(temperature, weight, radius, g)
depth = art.opacity_profile_xs(cross_section, art.constant_mmr_profile(1e-3), mass, local)
result = art.run(depth, temperature, weight, radius, g) * (radius / 6.957e10) ** 2
"""
    kelvin = profile(layers.pressure)
    arrays = {"pressure": layers.pressure, "temperature": kelvin, "g": gravity, "mass": gas.opacity.mass}
    expected = peer(code, cross_section=gas.opacity.cross_section(kelvin, layers.pressure), **arrays)
    error = np.abs(found - expected).max() / np.ptp(expected)
    print(f"{error:.1e}")
    assert error < 0.01


@pytest.mark.parametrize("alpha", [0.0, 0.04])
def test_a_transit_from_ready_made_tables_beside_taurex(peer, shared, tmp_path, alpha):
    """Emberline fits bins of R = 100 on the grid that it derives.

    TauREx interpolates the cross-section itself, which errs between pressures a dex apart. So it is given
    copies that SciPy has refined in the logarithm. Its rays are of first order, so it has many layers.
    """
    edges = 0.6 * np.exp(np.arange(290) / 100)
    centres = (edges[1:] + edges[:-1]) / 2
    (tmp_path / "bins.csv").write_text("wavelength,flux,error\n" + "".join(f"{x},1,1\n" for x in centres))
    tables, amounts = shared / "data/tables", {"H2O": 1e-3, "CH4": 1e-4, "CO2": 1e-4}
    code = f"""
import h5py
from scipy.interpolate import PchipInterpolator
from taurex import binning, cache, chemistry, contributions, model, planet, stellar
from taurex.data.profiles.temperature.temparray import TemperatureArray
amounts = {amounts}
for name in amounts:
    with h5py.File(f"{tables}/{{name}}.h5") as given, h5py.File(f"{{name}}.h5", "w") as finer:
        p, t = np.geomspace(1e-8, 100, 101), np.arange(500.0, 1501, 25)
        values = PchipInterpolator(np.log(given["t"]), np.log(given["xsecarr"]), axis=1)(np.log(t))
        values = PchipInterpolator(np.log(given["p"]), values)(np.log(p))
        finer["p"], finer["t"], finer["xsecarr"], finer["mol_name"] = p, t, np.exp(values), [name]
        finer["bin_edges"], finer["p"].attrs["units"] = given["bin_edges"][()], "bar"
cache.OpacityCache().set_opacity_path(".")
gas = chemistry.TaurexChemistry(fill_gases=["H2", "He"], ratio=0.17)
for name, amount in amounts.items():
    gas.addGas(chemistry.ConstantGas(name, amount))
levels = np.geomspace(10, 1e-8, 601)
profile = TemperatureArray(1150 * np.sqrt(levels[1:] * levels[:-1]) ** alpha)
transit = model.TransmissionModel(
    planet.Planet(0.28, 1.2), stellar.BlackbodyStar(5400, 0.93), temperature_profile=profile, chemistry=gas,
    nlayers=600, atm_min_pressure=1e-3, atm_max_pressure=1e6, new_path_method=True,
)
transit.add_contribution(contributions.AbsorptionContribution())
transit.build()
wavenumber, depth = transit.model()[:2]
ends = 1e4 / edges[::-1]
binned = binning.FluxBinner((ends[1:] + ends[:-1]) / 2, np.diff(ends)).bindown(wavenumber, depth)[1]
weight = gas.muProfile[0] / 1.66053907e-27
result = np.r_[weight, 1e6 * binned[::-1]]
"""
    weight, *expected = peer(code, edges=edges, alpha=alpha)
    service, grid = el.connect(), el.Grid((1, 2), "um", 2)
    masses = {name: service.header(tables / f"{name}.h5", grid).mass for name in amounts}
    config = {
        "data": {"path": str(tmp_path / "bins.csv"), "unit": "um", "medium": "vacuum"},
        "instrument": {"band_width": "contiguous"},
        "flux": {"scale": "depth-ppm"},
        "atmosphere": {
            "pressure_bar": [1e-8, 10],
            "transfer": "transit",
            "reference_pressure_bar": 10,
            "mean_molecular_weight": weight,
        },
        "absorbers": {name: {"source": str(tables / f"{name}.h5")} for name in amounts},
        "parameters": {"mass": 0.28, "radius": 1.2, "star_radius": 0.93, "T0": 1150, "alpha": alpha}
        | {f"mmr_{name}": amounts[name] * masses[name] / weight for name in amounts},
    }
    difference = np.asarray(el.Fit(config).spectrum({})) - expected
    print(
        f"features {np.ptp(expected):.0f}, mean {difference.mean():.1f}, scatter {difference.std():.1f}, "
        f"largest {np.abs(difference).max():.1f} ppm"
    )
    assert np.abs(difference).max() < 30


def test_atomic_widths_beside_exojax(peer, tmp_path):
    (tmp_path / "sodium").write_bytes(kurucz_records())
    lines = el.connect().lines(tmp_path / "sodium", el.Grid((12100, 17000), "cm-1", 2))
    code = """
from exojax.database.core_atom.broadening import gamma_vald3
atom = 11, 1, nu, low, low + nu, 22.99, 5.139, radiative, 0 * nu, listed
result = [gamma_vald3(t, 0, 0.85, 0.15, *atom) for t in kelvin]
"""
    kelvin, listed = np.array([1000.0, 3000.0]), np.array([0, -7.67, -7.67])
    arrays = {"nu": lines.wavenumber, "low": lines.lower_energy, "radiative": np.log10(lines.einstein_a)}
    expected = peer(code, kelvin=kelvin, listed=listed, **arrays)
    found = lines.width.sum(axis=0) * (296 / kelvin[:, None]) ** 0.7 + lines.einstein_a / (
        4 * np.pi * 2.998e10
    )
    assert worst(found[:, 0], expected[:, 0]) < 0.01  # Unsold's estimate
    # ExoJAX scales a listed rate from 10,000 K with T^0.38, and Kurucz with T^0.3.
    assert worst(found[:, 1:] * (kelvin[:, None] / 1e4) ** 0.08, expected[:, 1:]) < 0.01


@pytest.mark.parametrize(("element", "model"), [("Na", "SodiumVdW"), ("K", "PotassiumVdW")])
def test_alkali_wings_beside_pyrat_bay(peer, element, model):
    """Its centres are air wavelengths and its gf values older, so it runs with both and with ours."""
    atom, kelvin, bar = ATOMS[element], np.array([600.0, 1500, 2500]), np.array([0.01, 1, 20])
    grid = el.Grid((atom.centres[0] - 4000, atom.centres[1] + 4000), "cm-1", 20_000)
    code = f"""
from pyratbay.opacity.alkali import {model}
model = {model}(bar, wn=nu)
result = [model.calc_cross_section(kelvin).copy()]
model.wn0, model.gf = list(centres), list(gf)
result.append(model.calc_cross_section(kelvin))
"""
    own, ours = peer(code, bar=bar, kelvin=kelvin, nu=grid.wavenumber, centres=atom.centres, gf=atom.gf)
    found = np.asarray(el.AlkaliDoublet(element, grid).cross_section(kelvin, bar))
    distance = np.abs(grid.wavenumber[:, None] - atom.centres).min(axis=1)
    assert worst(found[1:, distance > 2], ours[1:, distance > 2]) < 0.01  # it has no natural width
    assert worst(found[:, distance > 200], own[:, distance > 200]) < 0.2


def test_exported_files_open_in_exo_k_and_taurex(peer, tmp_path):
    flags = "--range 4350 4362 --unit cm-1 --points 2000 --temperatures 700,1500,2000 --pressures 0.01,1"
    paths = [
        emberline("export", "builtin:CO", *flags.split(), "--format", kind, "--out", tmp_path).stdout.strip()
        for kind in ("taurex", "petitradtrans", "ktable")
    ]
    code = f"""
import exo_k
from taurex.opacity.hdf5opacity import HDF5Opacity
lines, other, bands = {paths}
opacity = HDF5Opacity(lines, in_memory=True)
table = exo_k.Ktable(filename=bands, p_unit="Pa", kdata_unit="m^2")
assert (opacity.moleculeName, table.mol) == ("CO", "CO")
result = np.r_[
    opacity.opacity(1500, 1e5),
    exo_k.Xtable(filename=other, p_unit="Pa", kdata_unit="m^2").interpolate_kdata(5.0, 1500.0)[0],
    table.interpolate_kdata(5.0, 1500.0)[0] @ table.weights,
]
"""
    grid = el.Grid((4350, 4362), "cm-1", 2000)
    square_metres = (
        el.connect().cross_sections("builtin:CO", grid, temperatures=1500, pressures=1).values.ravel() / 1e4
    )
    index = (np.log(grid.wavenumber / 4350) * 1000).astype(int)
    means = [square_metres[index == band].mean() for band in (0, 1)]
    assert worst(peer(code), np.r_[square_metres, square_metres, means]) < 0.01
