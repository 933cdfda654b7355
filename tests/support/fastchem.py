"""FastChem as an oracle, with its own constants."""

import numpy as np
import pytest

from emberline.atmosphere.chemistry.elements import SOLAR
from emberline.atmosphere.chemistry.species import REACTING, basis
from emberline_core.constants import BAR, BOLTZMANN

_HILL = {"H2O": "H2O1", "CO": "C1O1", "CH4": "C1H4", "NH3": "H3N1", "CO2": "C1O2", "H2S": "H2S1"}
_HILL |= {"HCN": "C1H1N1_hcn", "C2H2": "C2H2", "PH3": "H3P1", "HF": "F1H1", "SiO": "O1Si1", "OH": "H1O1"}
_HILL |= {"TiO": "O1Ti1", "VO": "O1V1", "FeH": "Fe1H1", "CrH": "Cr1H1", "H-": "H1-"}
NAMES = _HILL | {name: name for name in ("H2", "H", "Na", "K", "Fe", "e-")}
# FastChem has JANAF's enthalpies for these, and NASA has later ones: for C2H, 566 kJ/mol in place of 477.
DISPUTED = {"C2H1": "C2H", "H2Mg1O2": "MgO2H2", "Al1H1O1_aloh": "AlOH"}


def _with_nasas(original, copy):
    lines, kelvin = original.read_text().splitlines(), np.geomspace(500, 3500, 50)
    form = np.c_[1 / kelvin, np.log(kelvin), kelvin**0, kelvin, kelvin**2]
    for theirs, ours in DISPUTED.items():
        (place,) = (index for index, line in enumerate(lines) if line.startswith(f"{theirs} "))
        terms = np.linalg.lstsq(form / form.max(0), basis(kelvin) @ REACTING[ours])[0] / form.max(0)
        lines[place + 1] = " ".join(map(str, terms))
    place = next(index for index, line in enumerate(lines) if line.startswith("C3H1 "))
    lines[place + 1] = "0 0 -100 0 0"
    copy.write_text("\n".join(lines) + "\n")
    return copy


class FastChem:
    def __init__(self, shared, scratch=None):
        """Given a scratch folder, it takes NASA's constants for the gases of DISPUTED, and has no C3H."""
        self.module, folder = pytest.importorskip("pyfastchem"), shared / "data" / "chemistry"
        files = [folder / name for name in ("asplund_2021.dat", "logK.dat", "logK_condensates.dat")]
        if scratch:
            files[1] = _with_nasas(files[1], scratch / "logK.dat")
        self.solver = self.module.FastChem(*map(str, files), 0)
        self.solar = np.array(self.solver.getElementAbundances())
        self.symbols = [self.solver.getElementSymbol(index) for index in range(len(self.solar))]
        own = [self.solar[self.symbols.index(name)] for name in SOLAR]
        np.testing.assert_allclose(np.divide(own, own[0]), list(SOLAR.values()), rtol=1e-6)

    def __call__(self, pressure, temperature, metallicity, c_to_o, rainout=False):
        """log10 of the volume mixing ratios by name, from the top down. NaN where it does not converge."""
        amounts = self.solar * np.where(np.isin(self.symbols, ["H", "He", "e-"]), 1, 10.0**metallicity)
        amounts[self.symbols.index("C")] = c_to_o * amounts[self.symbols.index("O")]
        self.solver.setElementAbundances(amounts)
        given, found = self.module.FastChemInput(), self.module.FastChemOutput()
        given.pressure, given.temperature, given.rainout_condensation = (
            pressure[::-1],
            temperature[::-1],
            rainout,
        )
        self.solver.calcDensities(given, found)
        ratios = np.array(found.number_densities)[::-1] / (pressure * BAR / BOLTZMANN / temperature)[:, None]
        ratios[np.array(found.fastchem_flag)[::-1] != 0] = np.nan
        logs = np.log10(np.maximum(ratios, 1e-99))
        return {name: logs[:, self.solver.getGasSpeciesIndex(hill)] for name, hill in NAMES.items()}
