"""SIMULATED ready-made tables, whose cross-sections are a formula."""

import json

import h5py
import numpy as np

PRESSURES = np.geomspace(1e-5, 100, 8)
TEMPERATURES = np.array([100.0, 200, 300, 500, 700, 1000, 1400, 1800, 2400, 3000])
WAVENUMBERS = 4000 * np.exp(np.arange(300) / 1000)
WATER = 18.010565
GRAMS = WATER * 1.6605390666e-24


def formula(pressure, temperature, wavenumber):
    """cm2 by (pressure, temperature, wavenumber): a Boltzmann factor, a wing that saturates, and bands."""
    p, t, nu = np.ix_(*map(np.atleast_1d, (pressure, temperature, wavenumber)))
    return 1e-21 * np.exp(-1500 / t + np.sin(nu / 90)) * (1000 / t) ** 1.5 * (p / (1 + p)) ** 0.3


def write_hdf5(path, units=(), **changes):
    """In ExoMolOP's layout. A change to None leaves the dataset out."""
    datasets = {"p": PRESSURES, "t": TEMPERATURES, "bin_edges": WAVENUMBERS, "mol_name": [b"H2O"]} | changes
    if "xsecarr" not in datasets:
        datasets["xsecarr"] = formula(datasets["p"], datasets["t"], datasets["bin_edges"])
    with h5py.File(path, "w") as file:
        for name, values in ({"mol_mass": [WATER]} | datasets).items():
            if values is not None:
                file[name] = values
        for name, unit in ({"p": "bar"} | dict(units)).items():
            if unit:
                file[name].attrs["units"] = unit
    return path


def write_dace(folder, temperatures=(500, 700, 1000, 1400)):
    """From 4300 to 4310 cm-1, and 0.1 to 2.15 bar."""
    folder.mkdir()
    for label, exponent in {"n100": -1, "n066": -2 / 3, "n033": -1 / 3, "p000": 0, "p033": 1 / 3}.items():
        for kelvin in temperatures:
            values = formula(10.0**exponent, kelvin, 4300 + np.arange(1000) / 100) / GRAMS
            values.astype("<f4").tofile(folder / f"Out_04300_04310_{kelvin:05d}_{label}.bin")
    return folder


def binned_config(folder, power=100, **sources):
    """A transit with nothing free, in six bins of this resolving power from 2.28 um."""
    centres = 2.28 * np.exp(np.arange(6) / power)
    (folder / "bins.csv").write_text("wavelength,flux,error\n" + "".join(f"{x},15000,30\n" for x in centres))
    return {
        "data": {"path": str(folder / "bins.csv"), "unit": "um", "medium": "vacuum"},
        "instrument": {"band_width": "contiguous"},
        "flux": {"scale": "depth-ppm"},
        "atmosphere": {"pressure_bar": [1e-5, 10], "transfer": "transit"},
        "absorbers": {name: {"source": str(source)} for name, source in sources.items()},
        "parameters": {"mass": 0.7, "radius": 1.3, "star_radius": 1.1, "T0": 1000, "alpha": 0}
        | {f"mmr_{name}": 1e-3 for name in sources},
    }


def write_config(folder, config):
    def value(each):
        if isinstance(each, dict):
            return "{" + ", ".join(f"{key} = {value(inner)}" for key, inner in each.items()) + "}"
        return json.dumps(each)

    (folder / "fit.toml").write_text("".join(f"{key} = {value(each)}\n" for key, each in config.items()))
    return folder / "fit.toml"
