"""Write the chemistry's table of equilibrium constants.

    python tools/chemistry_table.py thermo.inp

thermo.inp, which may be compressed with xz, is data/thermo.inp of https://github.com/nasa/cea.
"""

import argparse
import lzma
import math
import re
from pathlib import Path

import numpy as np
from scipy import constants

from emberline.atmosphere.chemistry import species
from emberline.atmosphere.chemistry.elements import MASS
from emberline.atmosphere.composition import atom_count
from emberline_core.constants import C2

R, ROOM = constants.R, 298.15
T = np.geomspace(*species.TEMPERATURE_RANGE, 400)
HEAD = """\
# Written by tools/chemistry_table.py: a name, its phase, and the terms of ln K over `species.basis`.
# Refitted from the thermodynamic data of NASA's CEA (McBride, Zehe & Gordon 2002, NASA/TP-2002-211556), which
# is under the Apache License 2.0: see LICENSE-constants.txt. CH4 and the last nine rows are not NASA's.
"""

# NASA's names; after a colon, ours where it differs.
GASES = """
e- H H+ H- H2 O O+ O2 OH OH- H2O C C+ CH CH2 CH3 CH4 C2 C2- C2H C2H2,acetylene:C2H2 C2H4 C2H6 C3 CO CO2
HCHO,formaldehy:H2CO CH3OH N N2 NH NH2 NH3 NO N2O CN CN- HCN HNC S S+ S- S2 SH SH- H2S SO SO2 CS CS2 COS:OCS P
P+ P2 P4 PH PH2 PH3 PN PO PS CP P4O6 F HF CL CL- HCL Na Na+ NaH NaOH NaCL Na2CL2 NaF NaCN Na2O2H2 K K+ KH KOH
KCL K2CL2 KF KCN Mg Mg+ MgH MgO MgOH Mg(OH)2:MgO2H2 MgS MgCL MgF MgF2 Si Si+ Si- SiH SiH2 SiH3 SiH4 SiO SiO2
SiS SiN SiC2 Si2C SiF SiH3F Fe Fe+ Fe- FeO Fe(OH)2:FeO2H2 FeCL2 AL AL+ ALH ALH3 ALO ALOH
AL2O ALS ALCL ALF Ca Ca+ CaH CaO CaOH CaOH+ Ca(OH)2:CaO2H2 CaS CaCL CaCL2 CaF CaF2 Ti Ti+ TiO
TiO+ TiO2 TiCL TiCL2 V V+ VO VO2 Cr Cr+ CrO
"""
CONDENSATES = """
AL2O3 MgAL2O4 ALN Mg2SiO4 MgSiO3 MgO MgS SiO2 SiC Fe CaS TiO2 Ti2O3 Ti3O5 MgTiO3 TiC TiN VO V2O3 VN V Cr Cr2O3
Na2S NaCL KCL NaF H3PO4 H2O C
"""

# Methane is JANAF's (Chase 1998), as in most planetary chemistry: the range in K, and A to G of Shomate's
# equation. NASA's is anharmonic, and gives 0.05 dex more at 2000 K and 0.14 at 3000 K.
METHANE = [
    (298.0, 1300.0, (-0.703029, 108.4773, -42.52157, 5.862788, 0.678565, -76.84376, 158.7163)),
    (1300.0, 6000.0, (85.81217, 11.26467, -2.114146, 0.138190, -26.42221, -153.5327, 224.4143)),
]

# What NASA lacks. Minerals: the enthalpy of formation (kJ/mol) and the entropy (J/mol/K) at 298.15 K, and
# a, b and c of the heat capacity a + b T - c / T^2.
MINERALS = {
    "CaTiO3": (-1660.6, 93.6, 127.5, 5.69e-3, 28.0e5),
    "CaSiO3": (-1634.8, 81.7, 111.5, 15.06e-3, 27.3e5),
    "Ca2SiO4": (-2307.5, 127.6, 145.9, 40.75e-3, 26.2e5),
    "Ca2Al2SiO7": (-3985.0, 210.1, 266.7, 33.47e-3, 62.8e5),
    "MnS": (-214.2, 78.2, 47.7, 7.53e-3, 0.0),
    "ZnS": (-206.0, 57.7, 50.9, 5.19e-3, 5.69e5),
}
# Hydrides: the dissociation energy (eV), the vibrational and rotational constants (cm-1), and the energy
# (cm-1) and the weight of each low electronic term.
HYDRIDES = {
    "FeH": (
        1.598,
        1764,
        6.5,
        [(0, 2), (191, 2), (425, 2), (695, 2), (1000, 8), (2200, 12), (3500, 4), (4000, 18)],
    ),
    "CrH": (1.93, 1595, 6.13, [(0, 6), (11200, 4), (11550, 6)]),
}


def read(path):
    """By name and whether condensed, each interval's temperatures and coefficients; and H / R at 0 K."""
    with (lzma.open if path.suffix == ".xz" else open)(path, "rt") as file:
        lines = iter([line for line in file if not line.startswith("!")][2:])
    found, cold = {}, {}
    while not (line := next(lines)).startswith("END"):
        name, header = line.split()[0], next(lines)
        is_condensed = int(header[50:52]) > 0
        name = re.sub(r"\([^(]*\)$", "", name) if is_condensed else name  # its phases join
        for _ in range(int(header[:2])):
            ends, text = next(lines), (next(lines)[:80] + next(lines)).replace("D", "E")
            terms = [float(text[16 * index : 16 * index + 16]) for index in (0, 1, 2, 3, 4, 5, 6, 8, 9)]
            found.setdefault((name, is_condensed), []).append((float(ends[:11]), float(ends[11:22]), terms))
            cold[name, is_condensed] = (float(header[65:80]) - float(ends[65:80].strip() or 0)) / R
    return found, cold


def gibbs(intervals):
    """G / RT. Below a species' intervals its heat capacity holds. Above them it has none, and so fades."""
    within = np.clip(T, intervals[0][0], intervals[-1][1])
    index = np.searchsorted([high for _, high, _ in intervals], within)
    a, t, ln = np.array([terms for *_, terms in intervals])[index].T, within, np.log(within)
    capacity = sum(a[power + 2] * t**power for power in range(-2, 5)) * (t > T)
    enthalpy = -a[0] / t + a[1] * ln + sum(a[n + 1] * t**n / n for n in range(1, 6)) + a[7]
    entropy = -a[0] / t**2 / 2 - a[1] / t + a[2] * ln + sum(a[n + 2] * t**n / n for n in range(1, 5)) + a[8]
    return (enthalpy + capacity * (T - t)) / T - entropy - capacity * np.log(T / t)


def shomate(a, b, c, d, e, f, g):
    """As NASA's nine coefficients."""
    return np.array([1e6 * e, 0, a, b / 1e3, c / 1e6, d / 1e9, 0, 1e3 * f, g - a * math.log(1e3)]) / R


def mineral(enthalpy, entropy, a, b, c):
    terms = np.array([-c, 0, a, b, 0, 0, 0, 0, 0]) / R
    terms[7] = (1e3 * enthalpy - c / ROOM - a * ROOM - b * ROOM**2 / 2) / R
    terms[8] = (entropy - c / ROOM**2 / 2 - a * math.log(ROOM) - b * ROOM) / R
    return gibbs([(ROOM, 3000.0, terms)])


def hydride(name, cold, energy, vibration, rotation, terms):
    """A rigid rotor and harmonic oscillator."""
    metal = name.removesuffix("H")
    mass = (MASS[metal] + MASS["H"]) * constants.atomic_mass
    motion = (2 * math.pi * mass * constants.k * T / constants.h**2) ** 1.5 * constants.k * T / constants.bar
    inner = T / (C2 * rotation) / -np.expm1(-C2 * vibration / T)
    inner *= sum(weight * np.exp(-C2 * level / T) for level, weight in terms)
    enthalpy = cold[metal, False] + cold["H", False] - energy * constants.eV / constants.k
    return enthalpy / T - np.log(motion * inner)


def log_constants(path):
    """By name and whether condensed: ln K of forming it from gaseous atoms and electrons, at 1 bar."""
    nasa, cold = read(path)
    energies = {}
    for names, is_condensed in ((GASES, False), (CONDENSATES, True)):
        for theirs, _, ours in (each.partition(":") for each in names.split()):
            name = ours or theirs.replace("AL", "Al").replace("CL", "Cl")
            energies[name, is_condensed] = gibbs(nasa[theirs, is_condensed])
    energies["CH4", False] = gibbs([(low, high, shomate(*terms)) for low, high, terms in METHANE])
    energies |= {(name, False): hydride(name, cold, *each) for name, each in HYDRIDES.items()}
    energies |= {(name, True): mineral(*each) for name, each in MINERALS.items()}
    # The vapour pressure of silicon monoxide, in dyn/cm2, is exp(32.52 - 49520 K / T): Gail et al. 2013.
    energies["SiO", True] = energies["SiO", False] + 32.52 - 49520 / T - math.log(1e6)
    atoms = {name: gibbs(nasa[name.upper() if name in ("Al", "Cl") else name, False]) for name in MASS}
    return {
        (name, is_condensed): sum(atom_count(name, atom) * own for atom, own in atoms.items())
        + (name.count("-") - name.count("+")) * energies["e-", False]
        - energy
        for (name, is_condensed), energy in energies.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("thermo", type=Path)
    basis, rows, errors = species.basis(T), [], {"gas": 0, "condensed": 0}
    for (name, is_condensed), values in log_constants(parser.parse_args().thermo).items():
        phase = "condensed" if is_condensed else "gas"
        counts = (T < 3000) | (not is_condensed)  # little condenses in hotter gas
        weight = np.where(counts, 1, 0.1)
        terms = np.linalg.lstsq(basis * weight[:, None], values * weight)[0].round(4) + 0.0
        errors[phase] = max(errors[phase], np.abs(basis @ terms - values)[counts].max() / math.log(10))
        rows.append(" ".join([name, phase, *(f"{x:.10g}" for x in terms)]))
    species.TABLE.write_text(HEAD + "\n".join(rows) + "\n", encoding="utf-8")
    print(
        *(f"Largest error of the series, {phase}: {each:.3f} dex" for phase, each in errors.items()), sep="\n"
    )


if __name__ == "__main__":
    main()
