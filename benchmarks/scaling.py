"""How a gradient's time and memory grow with the fit, on SIMULATED lines. Each fit has a process of its own.

python benchmarks/scaling.py [tenfold] [large]
"""

import os
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from side import peak_memory
from threadpoolctl import threadpool_limits

BASE = {"pixels": 400, "lines": 200, "layers": 30, "species": 1, "orders": 1}
LARGE = {"pixels": 40_000, "lines": 2000, "layers": 60, "species": 5, "orders": 20}
CONFIG = """
data = { path = "data.csv", unit = "cm-1" }
instrument = { resolving_power = 100_000 }
atmosphere = { pressure_bar = [1e-4, 30], trim_layers = false }
[parameters]
logg = { uniform = [4.5, 5.5] }
rv = { uniform = [-10, 10] }
vsini = { uniform = [5, 20] }
T0 = { uniform = [1250, 1350] }
alpha = { uniform = [0.09, 0.11] }
"""
GP = [
    "noise.model=gp-rbf",
    "parameters.gp_variance={uniform=[0,1e-3]}",
    "parameters.gp_length={uniform=[0.02,0.14]}",
]


def measure(folder, pixels, lines, layers, species, orders):
    """Seconds of set-up, of compilation and of the quickest gradient, and the peak memory in GB."""
    os.environ.update(EMBERLINE_HOME=str(folder / "home"), EMBERLINE_URL="")
    from emberline.cli.startup import configure_jax, release_memory

    configure_jax()
    from inputs import simulated_water, write_par

    import emberline as el
    from emberline.config.loading import load_config
    from emberline.fit.retrieval import Retrieval
    from emberline.inference.target import Target

    warnings.simplefilter("ignore")
    order = np.arange(pixels) * orders // pixels
    wavenumber = 4000 * np.exp(5e-6 * np.arange(pixels) + 0.002 * order)
    rows = np.c_[wavenumber, np.ones(pixels), np.full(pixels, 0.02), order]
    np.savetxt(folder / "data.csv", rows, "%.6f,%g,%g,%d", header="wavenumber,flux,error,order", comments="")
    (folder / "fit.toml").write_text(CONFIG)
    overrides = [f"atmosphere.layers={layers}", *GP * (orders > 1)]
    for n in range(species):
        write_par(folder / f"{n}.par", 1, *simulated_water(lines + n, (wavenumber[0], wavenumber[-1])))
        overrides += [f"absorbers.X{n}.source={folder}/{n}.par", f"parameters.mmr_X{n}={{uniform=[0,0.01]}}"]

    times = [time.perf_counter()]
    retrieval = Retrieval(
        load_config(folder / "fit.toml", overrides), el.connect(progress=lambda *_: release_memory())
    )
    release_memory()
    times.append(time.perf_counter())
    target = Target(retrieval.model)
    threadpool_limits(1, "blas")  # as the sampler does
    for _ in range(30):
        assert np.isfinite(target(np.zeros(target.size))[0])
        times.append(time.perf_counter())
    setup, compiling, *gradients = np.diff(times)
    return setup, compiling, min(gradients), peak_memory() / 1e9


def row(title, sizes, base=None):
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(measure, Path(folder), **sizes).result()
    cells = [f"{found[0]:.0f}", f"{found[1]:.0f}", f"{1e3 * found[2]:.2f}", f"{found[3]:.2f}"]
    if base:
        cells = [f"{cell} ({own / other:.1f})" for cell, own, other in zip(cells, found, base, strict=True)]
    print("|", " | ".join([title, *cells]), "|", flush=True)
    return found


if __name__ == "__main__":
    wanted = sys.argv[1:] or ["tenfold", "large"]
    print("| Fit | Tables, s | Compiling, s | Gradient, ms | Peak, GB |")
    if "tenfold" in wanted:
        base = row(", ".join(f"{size} {name}" for name, size in BASE.items()), BASE)
        for name in ("pixels", "lines", "layers", "species"):
            row(f"10 times the {name}", BASE | {name: 10 * BASE[name]}, base)
    if "large" in wanted:
        row("40,000 pixels in 20 orders, 5 species, 60 layers, GP noise", LARGE)
