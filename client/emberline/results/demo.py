"""Simulated spectra, made from the built-in data, and the configs that retrieve them."""

from hashlib import sha256
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emberline.config.loading import load_config
from emberline.files import staging, write_csv
from emberline.fit.retrieval import Retrieval
from emberline.fit.simulate import inject, with_noise, write_orders
from emberline.results.demo_night import simulated_night
from emberline.results.result import check_output
from emberline.service.connection import Service
from emberline.spectra.frames import write_frames
from emberline_core.errors import EmberlineError

_SEED = 0
_PHASES = np.linspace(0.38, 0.46, 32)  # of the sequence
_EARLIER_CONFIGS = "eb5e0c917dbc42df", "05fe3e9b7af3cfde", "5d817fb7d6af520b"  # how their SHA-256 begins


class Demo(NamedTuple):
    truth: dict[str, float]  # of the config's free parameters
    range_um: tuple[float, float]
    pixels: int
    error: float  # what the file claims; any jitter is on top of it


DEMOS = {
    "clear": Demo(
        {
            "mass": 35,
            "radius": 0.95,
            "rv": 20,
            "vsini": 18,
            "T0": 1300,
            "alpha": 0.1,
            "mmr_CO": 0.005,
            "jitter": 0.02,
        },
        (2.2920, 2.2995),
        450,
        0.02,
    ),
    "cloudy": Demo(
        {"rv": 20, "vsini": 15, "T0": 1400, "log10_mmr_CO": -2.3, "log10_cloud_depth": 0.3},
        (2.2930, 2.2970),
        200,
        0.02,
    ),
    "transit": Demo(
        {"mass": 0.7, "radius": 1.35, "T0": 1400, "log10_mmr_CO": -2.5}, (2.286, 2.330), 30, 15.0
    ),
    "sequence": Demo(
        {"kp": 150, "vsys": -3, "T0": 1700, "log10_mmr_CO": -3.5}, (2.2925, 2.3065), 1000, 0.0012
    ),
}


def _config(case: str) -> bytes:
    return (files("emberline.config") / "demos" / f"{case}.toml").read_bytes()


def check_demo_output(out: Path, *, overwrite: bool) -> None:
    """The demo may replace an earlier demo, which running it again restores, and nothing else unasked."""
    config = out / "config.toml"
    held = config.read_bytes() if config.is_file() else b""
    is_demo = held in map(_config, DEMOS) or sha256(held).hexdigest().startswith(_EARLIER_CONFIGS)
    check_output(out, overwrite=overwrite or is_demo)
    if config.exists() and not (overwrite or is_demo):
        raise EmberlineError(
            f"The demo would replace your {config}. Choose another --out, or add --overwrite."
        )


def prepare_demo(case: str, out: Path, service: Service) -> Path:
    """Write the data and their config into `out`, and return the config's path."""
    truth, range_um, pixels, error = DEMOS[case]
    with staging(out) as scratch:
        path, wavelength = scratch / "config.toml", np.geomspace(*range_um, pixels).round(7)
        path.write_bytes(_config(case))
        # The data come from the direct line sum, so the fit's table is put to the test too.
        fixed = [f"parameters.{name}={value}" for name, value in truth.items()]
        config = load_config(path, [*fixed, "atmosphere.opacity=lpf", "atmosphere.precision=double"])
        assert config.data
        data = config.data.path
        if config.sequence:
            write_frames(data, [simulated_night(wavelength.reshape(2, -1), _PHASES, 1 / error, _SEED)])
            inject(Retrieval(config, service, fixed=True), data)
            return out / path.name
        heading = "flux" if case == "transit" else "flux [F_nu]"
        write_csv(data, {"wavelength": wavelength, heading: np.ones(pixels), "error": np.full(pixels, error)})
        (model,) = Retrieval(config, service, fixed=True).model_orders().values()
        (noisy,) = with_noise(
            [model], _SEED, np.hypot(error, truth.get("jitter", 0)) / np.median(model.flux), observed=False
        )
        noisy.error[:] = error
        comment = "SIMULATED by `emberline demo`. This is not an observation."
        write_orders(data, {"": noisy}, errors=True, comment=comment)
    return out / path.name
