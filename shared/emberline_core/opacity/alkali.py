"""The resonance doublets of sodium and potassium, whose wings reach thousands of cm-1."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from emberline_core.constants import ATMOSPHERE_BAR, C2, ELECTRON_RADIUS, SPEED_OF_LIGHT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.opacity.base import CROSS_SECTION_UNIT, Opacity, within
from emberline_core.opacity.line_shapes import doppler_ratio
from emberline_core.opacity.voigt import hjerting

REACH = 4500.0  # cm-1 from a line's centre
TEMPERATURE_RANGE = 100.0, 4000.0  # K; the partition function counts only the doublet's own levels
MAX_PRESSURE = 1000.0  # bar


class _Atom(NamedTuple):
    mass: float
    centres: tuple[float, float]  # cm-1, in vacuum, of the levels with J = 1/2 and 3/2
    gf: tuple[float, float]
    width: float  # cm-1/atm at 2000 K, in H2
    detuning: float  # cm-1 at 500 K


# Levels and oscillator strengths are NIST's; widths and detunings are those of Burrows et al. (2000).
ATOMS = {
    "Na": _Atom(22.98977, (16956.170, 16973.366), (0.640, 1.282), 0.071, 30.0),
    "K": _Atom(39.0983, (12985.186, 13042.896), (0.668, 1.340), 0.14, 20.0),
}


class AlkaliDoublet(Opacity):
    """The doublet of Na at 589 nm or of K at 768 nm, after Burrows, Marley & Sharp 2000, ApJ 531, 438.

    Each line is a Voigt profile out to a detuning of some tens of cm-1. Beyond, it falls as distance^-3/2
    times exp(-h c distance / k T), out to 4500 cm-1. It is for gas rich in H2, at 100 to 4000 K. It has no
    satellites, and it is not renormalised: above about 30 bar the width nears the detuning, and the area is
    no longer the line's strength.

    Args:
        element: "Na" or "K".
        grid: The wavenumbers.
        beyond: Leave out what lies within this many cm-1 of each line. Give the cut-off of a line list that
            holds the doublet, and the two add up to the whole.
    """

    _beyond: float = eqx.field(static=True)

    def __init__(self, element: str, grid: Grid, *, beyond: float = 0.0) -> None:
        if element not in ATOMS:
            raise EmberlineError(f"Far wings are known for Na and K, not for {element}. Use its lines alone.")
        self.grid, self.molecule, self.mass, self._beyond = grid, element, ATOMS[element].mass, float(beyond)

    def _covers(self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]) -> Bool[Array, " n"]:
        return within(temperature, *TEMPERATURE_RANGE) & (pressure >= 0) & (pressure <= MAX_PRESSURE)

    def _complaint(self, temperature: float, pressure: float) -> str:
        low, high = TEMPERATURE_RANGE
        return (
            f"The wings of {self.molecule} cover {low:g} to {high:g} K and up to {MAX_PRESSURE:g} bar, "
            f"not {temperature:g} K and {pressure:g} bar. Keep the atmosphere inside that range."
        )

    def _evaluate(
        self, temperature: Float[Array, " n"], pressure: Float[Array, " n"]
    ) -> Float[Array, "n wavenumber"]:
        offsets = np.subtract.outer(ATOMS[self.molecule].centres, self.grid.wavenumber)
        return _doublet(self.molecule, offsets, temperature, pressure, self._beyond)


def _doublet(element: str, offsets: Any, temperature: Array, pressure: Array, beyond: float = 0.0) -> Array:
    """(n, wavenumber), at (line, wavenumber) offsets from the two centres."""
    atom, kelvin = ATOMS[element], temperature[:, None]
    width = atom.width / ATMOSPHERE_BAR * pressure[:, None] * (kelvin / 2000) ** -0.7
    detuning = atom.detuning * (kelvin / 500) ** 0.6
    excited = [jnp.exp(-C2 * centre / kelvin) for centre in atom.centres]
    partition_function = 2 + 2 * excited[0] + 4 * excited[1]
    total = 0 * kelvin
    for centre, offset, gf, weight, boltzmann in zip(
        atom.centres, abs(offsets), atom.gf, (2, 4), excited, strict=True
    ):
        reached = (offset <= REACH) & ((offset > beyond) | (beyond == 0))
        distance, doppler = (
            offset.astype(kelvin.dtype),
            centre * doppler_ratio(atom.mass, 1) * kelvin**0.5,
        )
        einstein_a = 8 * math.pi**2 * ELECTRON_RADIUS * SPEED_OF_LIGHT * centre**2 * gf / weight
        damping = (width + einstein_a / (4 * math.pi * SPEED_OF_LIGHT)) / doppler
        inner, outer = jnp.minimum(distance, detuning), jnp.maximum(distance, detuning)
        fall = jnp.exp(1.5 * jnp.log(detuning / outer) - C2 * (outer - detuning) / kelvin)
        strength = math.pi * ELECTRON_RADIUS / CROSS_SECTION_UNIT * gf * (1 - boltzmann) / partition_function
        total += (
            reached * strength / (math.sqrt(math.pi) * doppler) * hjerting(inner / doppler, damping) * fall
        )
    return total


compiled = jax.jit(_doublet, static_argnums=0)
