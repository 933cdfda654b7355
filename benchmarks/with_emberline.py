"""Emberline's side, set up as its commands are."""

import json
import warnings
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg  # noqa: F401
from numpyro.distributions.transforms import biject_to
from side import serve
from threadpoolctl import threadpool_limits

import emberline as el
from emberline.cli.startup import configure_jax
from emberline.fit.stage import Stage
from emberline.inference.target import Target


def _gradient(fit, model, point):
    """Its first call traces and compiles."""
    free = sorted(fit.parameters.items())
    vector = np.array([biject_to(prior.support).inv(point[name]) for name, prior in free])
    target = cache(lambda: Target(model))
    threadpool_limits(1, "blas")  # as the sampler does

    def call():
        assert np.isfinite(target()(vector)[0])

    return call


def case1(folder):
    fit, point = (
        el.Fit(Path(folder, "fit.toml")),
        json.loads(Path(folder, "exojax.json").read_text())["point"],
    )
    return _gradient(fit, fit.model, point), lambda: fit.spectrum(point)


def coarse(config, overrides, point):
    fit = el.Fit(config, overrides)
    sampled = Stage(fit._retrieval)
    return _gradient(fit, sampled.model, point), lambda: sampled.bytes_read


def composition(config, point):
    """The gas alone and its gradient, on the levels of the coarse model."""
    retrieval = el.Fit(config)._retrieval

    def total(values):
        gas = retrieval.column.composition(values, retrieval.first[0].layers)
        return sum(jnp.sum(each) for each in jax.tree.leaves(gas[:3]))

    gradient, point = jax.jit(jax.value_and_grad(total)), jax.tree.map(jnp.asarray, point)
    return lambda: jax.block_until_ready(gradient(point)), list


def memory(size):
    """Read this many bytes once."""
    rows, add = jnp.ones((32, int(size) // 128), jnp.float32), jax.jit(lambda rows: sum(rows))
    return lambda: add(rows).block_until_ready(), list


def forward(config, overrides, point):
    spectrum = jax.jit(el.Fit(config, overrides).spectrum)
    return lambda: spectrum(point).block_until_ready(), lambda: spectrum(point)


def reading(dataset):
    """Unpack and parse a list's transitions, and find each one's states."""
    from ingest import States, held, read

    states, path = States(held(next(Path(dataset).glob("*.states")))), next(Path(dataset).glob("*.trans.bz2"))
    len(states)
    return lambda: read(path, states.parse_transitions), list


def table(dataset, folder, pressures, temperatures):
    """The set-up reads, sorts and stores the list. The first call makes a table of it."""
    service, task = el.connect(), np.load(Path(folder, "lines.npz"))
    grid = el.Grid(tuple(task["grid"][[0, -1]]), "cm-1", len(task["grid"]))
    service.lines(dataset, grid.tile(3000, 3002), cutoff=0.01)
    options = {"pressures": pressures, "temperature_range": temperatures[:: len(temperatures) - 1]}
    make = cache(lambda: jax.block_until_ready(service.table(dataset, grid, broadening={"H2": 1}, **options)))
    return make, lambda: make().cross_section(*task["gases"].T)[:, task["points"]]


configure_jax()
warnings.simplefilter("ignore")
serve(case1, coarse, composition, memory, forward, reading, table)
