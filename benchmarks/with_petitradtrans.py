"""petitRADTRANS's side."""

import sys
import types
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from side import serve


def refuse(*arguments, **options):
    raise SystemExit(f"petitRADTRANS missed a table: {arguments} {options}")


def forward(folder):
    """The flux alone is timed. It is then smoothed to R = 100,000 and sampled at the pixels."""
    # It starts a download when it misses a table. The stub goes in before its modules bind that.
    stub = sys.modules["petitRADTRANS.cli.prt_cli"] = types.ModuleType("prt_cli")
    stub.download_input_data = stub.get_keeper_files_url_paths = refuse
    from petitRADTRANS.radtrans import Radtrans

    task = dict(np.load(Path(folder, "model.npz")))
    species, ones = task["species"].tolist(), np.ones_like(task["pressure"])
    model = Radtrans(
        pressures=task["pressure"],
        line_species=species,
        line_opacity_mode="lbl",
        wavelength_boundaries=1e4 / task["grid"][[-5, 5]],
        path_input_data=str(Path(folder, "input_data")),
    )
    amounts = {name: amount * ones for name, amount in zip(species, task["amounts"], strict=True)}

    def call():
        return model.calculate_flux(
            temperatures=task["temperature"],
            mass_fractions=amounts,
            mean_molar_masses=2.33 * ones,
            reference_gravity=1e5,
            frequencies_to_wavelengths=False,
        )

    def pixels():
        frequency, flux, _ = call()
        smooth = gaussian_filter1d(flux, 1e-5 / np.sqrt(8 * np.log(2)) / np.log(frequency[0] / frequency[1]))
        return CubicSpline(frequency[::-1] / 2.99792458e10, smooth[::-1])(task["pixels"])

    return call, pixels


serve(forward)
