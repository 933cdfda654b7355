"""A simulated night of IGRINS."""

import time

import jax
import numpy as np
from bench import row
from fit_rows import HELD
from inputs import fixing, write_config

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.fit.simulate import inject
from emberline.results.demo_night import simulated_night
from emberline.spectra.frames import write_frames

FRAMES = 80
AMOUNTS = {"H2O": -3.0, "CO": -2.7, "CH4": -5.0, "NH3": -5.0}
PROFILE = {1e-5: 1100, 1e-3: 1300, 0.1: 1900, 10: 2600}  # bar: K
TRUTH = {"kp": 192.0, "vsys": 1.5} | {f"T_{n}": kelvin for n, kelvin in enumerate(PROFILE.values(), 1)}
TRUTH |= {f"log10_mmr_{name}": amount for name, amount in AMOUNTS.items()}


def night(inputs, frames=FRAMES):
    """40 orders of 1800 pixels at R = 45,000 and S/N 100, on a planet like WASP-77 A b."""
    starts, pixels = np.r_[np.geomspace(1.48, 1.78, 20), np.geomspace(1.98, 2.44, 20)], np.arange(1800)
    if inputs.small:
        starts, pixels = starts[-5:-3], pixels[:400]

    def write(folder):
        priors = {"kp": [100, 250], "vsys": [-50, 50]} | {x: [500, 3500] for x in TRUTH if x.startswith("T_")}
        priors |= {f"log10_mmr_{name}": [-10, -1.3] for name in AMOUNTS}
        planet = {"mass": 1.7, "radius": 1.23, "star_radius": 0.91, "star_temperature": 5600, "vsini": 4.5}
        lists = {x: inputs._list(f"igrins-{x}", x, 1e6, 4000, 6800, packed=False) for x in AMOUNTS}
        tables = {
            "data": {"path": "frames.npz"},
            "instrument": {"resolving_power": 45_000},
            "sequence": {"period": 1.36, "exposure": 70},
            "atmosphere": {"temperature": "spline", "temperature_knots_bar": [*PROFILE]},
            "absorbers": {name: {"source": source} for name, source in lists.items()},
            "parameters": planet | {name: {"uniform": each} for name, each in priors.items()},
        }
        tables["atmosphere"] |= {"pressure_bar": [1e-6, 30], "temperature_range": [250, 4500]}
        tables["atmosphere"]["cia"] = inputs.cia()
        wavelengths, phases = starts[:, None] * np.exp(pixels / 1.5e5), np.linspace(0.32, 0.47, frames)
        quality = 500 if inputs.small else 100
        write_frames(folder / "frames.npz", [simulated_night(wavelengths, phases, quality, 0)])
        config = load_config(write_config(folder / "fit.toml", tables), fixing(TRUTH))
        inject(Retrieval(config, el.connect(), fixed=True), folder / "frames.npz")

    return inputs.kept(f"igrins-{frames}", write) / "fit.toml"


def _score_seconds(config):
    """Of the likelihood's gradient by the spectrum, which is all that depends on the frames."""
    retrieval = Retrieval(load_config(config), el.connect())
    (sequence,), pixels = retrieval.sequences, np.zeros(retrieval.sequences[0].stop)
    (trail,), (orbit,), times = sequence.trails, sequence.orbits, []
    gradient = jax.jit(
        jax.grad(lambda x, kp, own: own.gibson(x, orbit.velocity(kp, 0.0, 0.0), orbit.weight), (0, 1))
    )
    for _ in range(20):
        started = time.process_time()
        jax.block_until_ready(gradient(pixels, 192.0, trail))
        times.append(time.process_time() - started)
    return min(times)


@row("{ratio:.2f} times: " + HELD + "; the truth is inside {inside} of 10 intervals")
def igrins(bench):
    config, store = night(bench.inputs), bench.empty("igrins")
    figures = {"tables": bench.command(store, "prepare", config)} | bench.fit(store, "retrieve", config)
    inside = sum(figures["posterior"][x][0] < y < figures["posterior"][x][2] for x, y in TRUTH.items())
    return figures | {"inside": inside, "ratio": figures["seconds"] / bench.figures("band")["seconds"]}


@row("{few:.0f}, {some:.0f} and {many:.0f} ms of CPU for 40, 80 and 160 frames")
def frames(bench):
    with jax.enable_x64(True):
        found = [1e3 * _score_seconds(night(bench.inputs, count)) for count in (40, FRAMES, 160)]
    return dict(zip(("few", "some", "many"), found, strict=True))
