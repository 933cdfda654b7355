"""Emberline's side, set up as its commands are. Usage: with_emberline.py INPUT_FOLDER RESULT_FILE"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import scipy.linalg  # noqa: F401
from side import serve
from threadpoolctl import threadpool_limits

from emberline.cli.startup import configure_jax, release_memory

FOLDER = Path(sys.argv[1])
SETTINGS = json.loads((FOLDER / "fit.json").read_text())
SOLVED = {}  # layers, by case


def gradient(case, *overrides):
    import jax
    from numpyro.distributions.transforms import biject_to

    import emberline as el
    from emberline.config.loading import load_config
    from emberline.fit.retrieval import Retrieval
    from emberline.fit.trimming import Trim
    from emberline.inference.target import Target

    sources = [
        f"absorbers.{name}={{source='{FOLDER / name}.par',broadening={{air=1}}}}" for name in ("CO", "H2O")
    ]
    config = load_config(Path(SETTINGS["data"], "luhman16a", f"{case}.toml"), [*sources, *overrides])
    retrieval = Retrieval(config, el.connect(progress=lambda *_: release_memory()))
    release_memory()
    retrieval.layers, point = Trim(retrieval).layers, SETTINGS["point"]
    release_memory()
    SOLVED[case] = len(retrieval.layers.pressure)
    free = sorted(retrieval.parameters.free.items())
    vector = np.array([biject_to(each.prior.distribution().support).inv(point[name]) for name, each in free])
    return partial(Target(retrieval.model), vector), jax.jit(retrieval.spectra)(retrieval.windows, point)[0]


def many_lines():
    import emberline as el

    task = np.load(FOLDER / "many-task.npz")
    grid = el.Grid(tuple(task["bounds"]), "cm-1", int(task["points"]))
    lines = el.connect().lines(FOLDER / "many.par", grid, broadening={"air": 1})
    gas = np.float32(task["temperature"]), task["pressure"]
    modit = el.Modit(lines, grid, min_temperature=gas[0].min() - 1, max_pressure=gas[1].max() + 1)
    checked = modit.cross_section(*(each[task["checked"]] for each in gas))
    return lambda: modit.cross_section(*gas).block_until_ready(), [(grid.wavenumber, row) for row in checked]


def least_bytes():
    """Read what a gradient of Case I must: four rows of two tables and two of two CIA pairs, each layer."""
    import jax
    import jax.numpy as jnp

    rows, add = jnp.ones((12, SOLVED["case1"] * 4500), jnp.float32), jax.jit(lambda rows: sum(rows))
    return lambda: add(rows).block_until_ready(), [rows.nbytes]


def least_exponentials():
    """Take what it must: one for each table and pair, the Planck function and the transmission."""
    import jax
    import jax.numpy as jnp

    values = jnp.ones(SOLVED["case1"] * 4500, jnp.float32)
    take = jax.jit(lambda x: sum(jnp.exp(x * (-0.1 * n)) for n in range(1, 7)))
    return lambda: take(values).block_until_ready(), [6 * values.size]


def direct():
    import emberline as el

    fit = np.load(FOLDER / "fit.npz")
    grid = el.Grid((fit["grid"][0], fit["grid"][-1]), "cm-1", len(fit["grid"]))
    lpf = el.Lpf(el.connect().lines(FOLDER / "direct.par", grid, broadening={"air": 1}, cutoff=30), grid)
    gas = np.float32(1295 * fit["pressure"] ** 0.099), fit["pressure"]
    return lambda: lpf.cross_section(*gas).block_until_ready(), lpf.cross_section(*gas)[80]


configure_jax()
threadpool_limits(1, "blas")  # as the sampler does
warnings.simplefilter("ignore")
TASKS = {
    "case1": partial(gradient, "case1"),
    "case2": partial(gradient, "case2"),
    "n-stream": partial(gradient, "case1", "atmosphere.transfer=n-stream"),
    "modit": partial(gradient, "case1", "atmosphere.opacity=modit"),
    "direct": direct,
    "many-lines": many_lines,
    "bytes": least_bytes,
    "exponentials": least_exponentials,
}
serve(TASKS, Path(sys.argv[2]))
