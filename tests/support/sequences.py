"""Simulated nights, and their configs."""

import numpy as np

from emberline.results.demo_night import simulated_night

PHASES = np.linspace(0.38, 0.46, 24)
TRUTH = {"kp": 160.0, "vsys": -4.0, "line_scale": 1.0}


def night(phase=PHASES, signal_to_noise=500.0, seed=0, pixels=300):
    """Two orders at the CO band head, with no planet."""
    wavelengths = np.array([2.2932, 2.2972])[:, None] * np.exp(np.arange(pixels) * 2 / 3e5)
    return simulated_night(wavelengths, phase, signal_to_noise, seed)


def arrays(frames):
    """As a user might save them."""
    return {
        "wavelength_um": np.array([each.coordinate for each in frames.orders]),
        "flux": np.array([each.flux for each in frames.orders]),
        "phase": frames.series["phase"],
        "berv": -frames.series["star_velocity"],
    }


def config(path, **parameters):
    """A fixed atmosphere, with TRUTH's parameters free."""
    planet = {
        "mass": 1.1,
        "radius": 1.3,
        "star_radius": 0.7,
        "star_temperature": 4800,
        "T0": 1700,
        "alpha": 0.08,
    }
    free = {"kp": {"uniform": [100, 220]}, "vsys": {"uniform": [-30, 30]}, "line_scale": {"uniform": [0, 4]}}
    return {
        "data": {"path": str(path), "medium": "vacuum"},
        "instrument": {"resolving_power": 60_000},
        "sequence": {"period": 2.2, "exposure": 600},
        "atmosphere": {"pressure_bar": [1e-6, 30], "layers": 20, "cia": ["builtin:H2-H2"]},
        "absorbers": {"CO": {"source": "builtin:CO", "cutoff": 3}},
        "parameters": planet | {"mmr_CO": 1e-3} | free | parameters,
    }
