"""Where each cloud forms in a gas of scaled solar composition, and how much of it there can be."""

import math
from typing import Any

import jax.numpy as jnp

from emberline.atmosphere.chemistry.elements import MASS, SOLAR, formula_mass, scaled
from emberline.atmosphere.composition import atom_count
from emberline_core.errors import EmberlineError, suggestion

# log10(saturation) = a / T - b + c log10(P / bar) + d metallicity, for the scarcest element. From the vapour
# pressures of Visscher et al. (2010), Morley et al. (2012) and Wakeford et al. (2017).
CONDENSATES = {
    "Al2O3": (45893, 23.035, 1.0, 2.66),
    "Fe": (20995, 11.535, 1.0, 1.0),
    "Mg2SiO4": (32488, 19.095, 1.2, 2.4),
    "MgSiO3": (28665, 17.685, 1.0, 2.0),
    "SiO2": (28265, 17.423, 1.0, 2.0),
    "Cr": (20353, 13.414, 1.0, 1.0),
    "MnS": (23810, 17.877, 1.0, 2.0),
    "Na2S": (13889, 14.095, 1.0, 1.5),
    "ZnS": (15873, 20.017, 1.0, 2.0),
    "KCl": (11382, 14.306, 1.0, 1.0),
}


def _curve(name: str) -> tuple[float, float, float, float]:
    if name not in CONDENSATES:
        raise EmberlineError(f"No condensation curve is known for {name}. {suggestion(name, CONDENSATES)}")
    return CONDENSATES[name]


def most_condensate(name: str, metallicity: Any = 0.0) -> Any:
    """Its mass fraction if all of its scarcest element condenses."""
    _curve(name)
    atoms = scaled(metallicity)
    key = min(
        (each for each in SOLAR if atom_count(name, each)), key=lambda x: SOLAR[x] / atom_count(name, x)
    )
    return atoms[key] / atom_count(name, key) * formula_mass(name) / sum(atoms[x] * MASS[x] for x in atoms)


def log_saturation(name: str, temperature: Any, pressure: Any, metallicity: Any = 0.0) -> Any:
    """ln of that element's whole amount over what the vapour can hold: positive where the cloud forms."""
    a, b, c, d = _curve(name)
    return math.log(10) * (a / temperature - b + d * metallicity) + c * jnp.log(pressure)


def condensation_temperature(name: str, pressure: Any, metallicity: Any = 0.0) -> Any:
    """K, below which the cloud forms at this pressure (bar)."""
    a, b, c, d = _curve(name)
    return a / (b - c * jnp.log10(pressure) - d * metallicity)
