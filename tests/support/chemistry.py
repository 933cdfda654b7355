"""The solver's results as volume mixing ratios."""

import jax
import numpy as np

from emberline.atmosphere.chemistry.elements import scaled
from emberline.atmosphere.chemistry.equilibrium import equilibrium
from emberline.atmosphere.chemistry.species import GASES

MAIN = "H2O", "CO", "CH4", "NH3", "CO2"


def elements(metallicity, c_to_o):
    found = scaled(np.float64(metallicity))
    return jax.tree.map(np.float64, found | {"C": found["O"] * c_to_o})


def solved(pressure, temperature, metallicity=0.0, c_to_o=0.59, condensation=True):
    with jax.enable_x64(True):
        state = equilibrium(pressure, temperature, elements(metallicity, c_to_o), condensation=condensation)
        return jax.device_get(state)


def log_ratios(state):
    """log10 of each gas's share of the molecules, by name."""
    logs = state.log_gases - np.log(np.exp(state.log_gases).sum(axis=1, keepdims=True))
    return dict(zip(GASES, logs.T / np.log(10), strict=True))
