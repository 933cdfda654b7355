"""The inputs that both sides get: the Luhman 16 A fit, with real CO lines and SIMULATED water lines.

The paper had 13,874 POKAZATEL lines in this window. Only lines inside the grid are kept, since ExoJAX's
MODIT and PreMODIT take no others.
"""

import json
import warnings
from pathlib import Path

import numpy as np

import emberline as el
from emberline.config.loading import load_config
from emberline.spectra import read_orders
from emberline_core.constants import ATMOSPHERE_BAR, C2

POINT = {
    **{"mass": 33.2, "radius": 0.88, "rv": 28.1, "vsini": 16.2, "q1": 0.8, "q2": 0.3, "T0": 1295.0},
    **{"alpha": 0.099, "mmr_CO": 0.0057, "mmr_H2O": 0.0023},
    **{"jitter": 0.0134, "log10_gp_variance": -3.8, "log10_gp_length": -1.1},
}
WATER_LINES, DIRECT_LINES = 13_874, 538


def write_par(path: Path, molecule: int, *columns: np.ndarray) -> None:
    """From centres, strengths at 296 K, lower energies, widths per bar and their exponents."""
    with path.open("w") as file:
        for centre, strength, energy, width, exponent in sorted(zip(*columns, strict=True)):
            air = f"{width * ATMOSPHERE_BAR:.4f}"[1:]
            record = f"{molecule:2}1{centre:12.6f}{strength:10.3E} 1.000E+00{air}0.100"
            file.write(f"{record}{energy:10.4f}{exponent:4.2f}0.000000".ljust(146) + "    1.0    1.0\n")


def simulated_water(count: int, bounds: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """Many weak hot lines and a few strong ones, with the spread of widths that water has in H2."""
    random = np.random.default_rng(count)
    energy, narrow = 15_000 * random.random(count) ** 0.5, random.random(count)
    at_1300_k = 10 ** (-22.3 - 3.5 * random.random(count) ** 0.4 - energy / 5000)
    strength = at_1300_k * 13 * np.exp(-C2 * energy * (1 / 296 - 1 / 1300))
    return random.uniform(*bounds, count), strength, energy, 0.09 - 0.069 * narrow, 0.7 - 0.67 * narrow


def write_many_lines(folder: Path) -> el.Lines:
    """A million SIMULATED water lines, and the gases to compute them in."""
    bounds, pressure = (4000.0, 4700.0), np.geomspace(1e-3, 10, 100)
    write_par(folder / "many.par", 1, *simulated_water(1_000_000, bounds))
    gas = {"temperature": 1295 * pressure**0.099, "pressure": pressure, "checked": [0, 74, 99]}
    np.savez(folder / "many-task.npz", bounds=bounds, points=70_000, abundance=0.997317, **gas)
    return el.connect().lines(folder / "many.par", el.Grid(bounds, "cm-1", 2), broadening={"air": 1})


def write_inputs(data: Path, folder: Path) -> None:
    config, service = load_config(data / "luhman16a" / "case1.toml"), el.connect()
    grid, (order,) = config.grid.grid(), read_orders(config.data)
    warnings.simplefilter("ignore", el.EmberlineWarning)
    co = service.lines(config.absorbers["CO"].source, grid, broadening={"H2": 1})
    co = co[(co.wavenumber > grid.bounds[0]) & (co.wavenumber < grid.bounds[1]) & (co.log_strength > -220)]
    columns = co.wavenumber, np.exp(co.log_strength), co.lower_energy, co.width[0], co.width_exponent[0]
    write_par(folder / "CO.par", 5, *columns)
    write_par(folder / "H2O.par", 1, *simulated_water(WATER_LINES, grid.bounds))
    write_par(folder / "direct.par", 1, *simulated_water(DIRECT_LINES, grid.bounds))
    for name in ("CO", "H2O", "direct"):
        lines = service.lines(folder / f"{name}.par", grid, broadening={"air": 1})
        (only,) = lines.isotopologues
        arrays = {
            key: getattr(lines, key) for key in ("wavenumber", "log_strength", "lower_energy", "einstein_a")
        }
        arrays |= {"width": lines.width[0], "exponent": lines.width_exponent[0], "mass": only.mass}
        np.savez(folder / f"{name}.npz", temperature=only.temperature, q=only.partition_function, **arrays)
    layers = el.Layers(config.atmosphere.pressure_bar, config.atmosphere.layers, "bottom")
    arrays = {key: getattr(layers, key) for key in ("pressure", "thickness", "boundaries")}
    arrays["grid"] = grid.wavenumber
    np.savez(folder / "fit.npz", pixels=order.wavenumber, flux=order.flux, error=order.error, **arrays)
    (folder / "fit.json").write_text(
        json.dumps({"point": POINT, "cia": config.atmosphere.cia, "data": str(data)})
    )
