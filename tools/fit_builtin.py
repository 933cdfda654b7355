"""Fit the constants of `emberline_server.builtin` to the real data, and print them as Python.

    python tools/fit_builtin.py DATA

DATA holds exomol/CO/12C-16O (the Li2015 list and its .broad files), cia/H2-H2_4000-4700.cia and
optical/MgSiO3_amorph_glass.dat.
No fit starts from the constants that are in the package.
"""

import argparse
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.typing import NDArray
from scipy.optimize import least_squares

from emberline_core.constants import C2
from emberline_core.grid import Floats
from emberline_server.builtin import carbon_monoxide as co
from emberline_server.builtin import diatomic, enstatite, hydrogen_continuum
from emberline_server.builtin.diatomic import Integers

# Terms of the (potential, rotation) series. Each fit starts from the one before; the last is kept.
CURVE_TERMS = ((6, 1), (8, 2), (12, 3))
DIPOLE_TERMS = 9
CONTINUUM_SHAPE = (9, 4)
GAS = {"H2": 0.85, "He": 0.15}
WIDTH_TEMPERATURE = 1500.0  # K


@dataclass(frozen=True)
class LineList:
    """An ExoMol list. `upper` and `lower` index the levels."""

    energy: Floats
    j: Integers
    v: Integers
    upper: Integers
    lower: Integers
    einstein_a: Floats

    @property
    def fitted(self) -> NDArray[np.bool_]:
        """The levels that the fits may see. The rest, and every line that touches one, are held out."""
        held_out = (self.j % 4 >= 2) | (self.v % 3 == 2)
        return ~held_out & (self.j <= co.MAX_J) & (self.energy < co.MAX_ENERGY)


def read_lines(folder: Path) -> LineList:
    energy, j, v = np.loadtxt(folder / "12C-16O__Li2015.states.bz2", usecols=(1, 3, 4)).T
    upper, lower, rate = np.loadtxt(folder / "12C-16O__Li2015.trans.bz2", usecols=(0, 1, 2)).T
    return LineList(energy, j.astype(int), v.astype(int), upper.astype(int) - 1, lower.astype(int) - 1, rate)


def fit_curves(data: LineList) -> tuple[Floats, Floats]:
    """The potential and the rotational correction, from level energies."""
    morse = 92000 * (1 - np.exp(-2.29 * (co.RADIUS - co.BOND_LENGTH))) ** 2  # a rough start
    potential = np.linalg.lstsq(potential_terms(CURVE_TERMS[0][0]), morse)[0]
    rotation = np.zeros(1)
    for potential_count, rotation_count in CURVE_TERMS:
        potential, rotation = refine_curves(
            data,
            np.pad(potential, (0, potential_count - len(potential))),
            np.pad(rotation, (0, rotation_count - len(rotation))),
        )
    return potential, rotation


def potential_terms(count: int) -> Floats:
    return polyvander(co.STRETCH, count + 1)[:, 2:].astype(np.float64)


def refine_curves(data: LineList, potential: Floats, rotation: Floats) -> tuple[Floats, Floats]:
    j, v, energy = data.j[data.fitted], data.v[data.fitted], data.energy[data.fitted]
    split = len(potential)
    rotation_terms = co.RIGID_ROTATION[:, None] * polyvander(co.STRETCH, len(rotation) - 1)

    @lru_cache(maxsize=1)
    def levels(*terms: float) -> diatomic.Levels:
        return co.levels(terms[:split], terms[split:])

    def jacobian(terms: Floats) -> Floats:
        """By the Hellmann-Feynman theorem, an energy's derivative is the expectation of the term."""
        density = levels(*terms).wavefunction ** 2
        by_potential = (density[j, :, v] - density[0, :, 0]) @ potential_terms(split)
        by_rotation = (j * (j + 1))[:, None] * (density[j, :, v] @ rotation_terms)
        return np.hstack([by_potential, by_rotation])

    start = np.concatenate([potential, rotation])
    best = least_squares(lambda terms: levels(*terms).energy[j, v] - energy, start, jacobian, x_scale="jac").x
    return best[:split], best[split:]


def fit_dipole(data: LineList, levels: diatomic.Levels) -> Floats:
    """The dipole moment curve, from the relative errors of transition moments."""
    delta_v = data.v[data.upper] - data.v[data.lower]
    used = data.fitted[data.upper] & data.fitted[data.lower] & (delta_v >= 1) & (delta_v <= co.MAX_DELTA_V)
    upper, lower = ((data.j[level], data.v[level]) for level in (data.upper[used], data.lower[used]))
    wavenumber = levels.energy[upper] - levels.energy[lower]
    rate_at_one_debye = diatomic.einstein_a(wavenumber, np.ones_like(wavenumber), upper[0], lower[0])
    moment = np.sqrt(data.einstein_a[used] / rate_at_one_debye)
    powers = polyvander(co.STRETCH, DIPOLE_TERMS - 1).T
    design = np.column_stack([levels.moment(power, upper, lower) / moment for power in powers])

    # A rate gives only the size of a moment. Its sign comes from the curve, starting with a rough one.
    dipole = np.pad([-0.12, 3.6, 1.6, -3.0], (0, DIPOLE_TERMS - 4))
    for _ in range(10):
        dipole = np.linalg.lstsq(design, np.sign(design @ dipole))[0]
    return dipole


def average_width(folder: Path, data: LineList) -> tuple[float, float]:
    """One half-width and exponent for the gas, weighted by the populations of the levels of v = 0."""
    j, energy = data.j[data.v == 0], data.energy[data.v == 0]
    population = (2 * j + 1) * np.exp(-C2 * energy / WIDTH_TEMPERATURE)
    population /= population.sum()
    width = weighted_exponent = 0.0
    for name, share in GAS.items():
        widths, exponents, rows = np.loadtxt(folder / f"12C-16O__{name}.broad", usecols=(1, 2, 3)).T
        part = share * population * np.interp(j, rows, widths)
        width += part.sum()
        weighted_exponent += part @ np.interp(j, rows, exponents)
    return width, weighted_exponent / width


def fit_continuum(path: Path) -> Floats:
    """The series, from the first temperature and every second one after it, up to the repeated rows."""
    rows = [row.split() for row in path.read_text().splitlines()]
    temperature = np.array([row[4] for row in rows if len(row) > 2], dtype=float)
    values = np.array([row for row in rows if len(row) == 2], dtype=float).reshape(len(temperature), -1, 2)
    used = np.flatnonzero(temperature < hydrogen_continuum.MAX_TEMPERATURE)[::2]
    terms = hydrogen_continuum.terms(temperature[used], values[0, :, 0], CONTINUUM_SHAPE)
    target = np.log(values[used, :, 1]).ravel()
    return np.linalg.lstsq(terms.reshape(len(target), -1), target)[0].reshape(CONTINUUM_SHAPE)


def rounded(values: Any, spec: str) -> Any:
    """A number or an array as nested tuples, each number cut to a format such as ".6g"."""
    return tuple(rounded(each, spec) for each in values) if np.ndim(values) else float(format(values, spec))


def fit_enstatite(path: Path) -> Floats:
    wavelength, n, k = np.loadtxt(path).T
    used = (wavelength >= enstatite.KNOTS[0]) & (wavelength <= enstatite.KNOTS[-1])
    # The rows are joined as the service joins any file's, so that the splines cannot swing between them.
    fine = np.interp(np.arange(0, used.sum() - 0.9, 0.25), np.arange(used.sum()), np.log(wavelength[used]))
    values = [np.interp(fine, np.log(wavelength[used]), each) for each in (n[used], np.log(k[used]))]
    return np.linalg.lstsq(enstatite.terms(np.exp(fine)), np.transpose(values))[0].T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="DATA")
    folder = parser.parse_args().data
    isotopologue, cia = folder / "exomol/CO/12C-16O", folder / "cia/H2-H2_4000-4700.cia"
    for path in (isotopologue / "Li2015", cia):
        if not path.exists():
            parser.error(f"{path} is missing; DATA must be the folder that holds exomol/ and cia/")

    data = read_lines(isotopologue / "Li2015")
    potential, rotation = fit_curves(data)
    width, exponent = average_width(isotopologue, data)
    print("# carbon_monoxide.py")
    print("POTENTIAL =", rounded(potential, ".3f"))
    print("ROTATION =", rounded(rotation, ".9f"))
    print("DIPOLE =", rounded(fit_dipole(data, co.levels(potential, rotation)), ".6f"))
    print("WIDTH =", rounded(width, ".3g"))
    print("WIDTH_EXPONENT =", rounded(exponent, ".3g"))
    print("# hydrogen_continuum.py")
    print("SERIES =", rounded(fit_continuum(cia), ".4f"))
    print("# enstatite.py")
    print("SERIES =", rounded(fit_enstatite(folder / "optical/MgSiO3_amorph_glass.dat"), ".3f"))


if __name__ == "__main__":
    main()
