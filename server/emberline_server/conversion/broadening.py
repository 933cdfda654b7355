"""From a provider's columns to the common ones: strengths per molecule, and widths in the chosen gas."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from emberline_core.constants import ATMOSPHERE_BAR, C2, REFERENCE_TEMPERATURE
from emberline_core.errors import EmberlineError, suggestion
from emberline_core.grid import Floats
from emberline_server.conversion.distinct import distinct
from emberline_server.formats.exomol_metadata import Definition
from emberline_server.formats.exomol_tables import WidthTables
from emberline_server.store.merging import Rows

Gas = dict[str, float]  # perturber -> mole fraction
Fallbacks = Counter[tuple[str, str]]  # (perturber, what stood in for its width) -> lines

HYDROGEN_AND_HELIUM = {"H2": 0.85, "He": 0.15}
AIR = {"air": 1.0}
PERTURBERS = ("H2", "He", "air", "self", "Ar", "CH4", "CO", "CO2", "CS", "H", "H2O", "N2", "NH3", "NO", "O2")
_LAST_RESORT = 0.07, 0.5  # cm-1/bar and the exponent, as most ExoMol definition files give them


def checked_gas(gas: Gas, also_known: Collection[str] = ()) -> Gas:
    """The perturbers that are present, in a fixed order. A misspelt one must not become a fallback."""
    known = {*PERTURBERS, *also_known}
    for name in gas.keys() - known:
        raise EmberlineError(f"The broadening gas {name!r} is unknown. {suggestion(name, known)}")
    return {name: share for name, share in sorted(gas.items()) if share > 0}


def aliases(perturber: str, molecule: str) -> tuple[str, ...]:
    """The names that a list may keep a perturber's widths under: a gas in itself is also "self"."""
    return ("self", molecule) if perturber in ("self", molecule) else (perturber,)


class ExomolWidths:
    """One perturber's width of each line: by code a1, then m0, then a0, then from the definition file."""

    def __init__(self, perturber: str, molecule: str, tables: WidthTables, definition: Definition) -> None:
        self._perturber = perturber
        self._tables = {}
        for code, table in tables.items():
            keys = _key(*np.array(list(table)).T)
            order = np.argsort(keys)
            self._tables[code] = keys[order], np.array(list(table.values()))[order].T
        self._beyond = next(filter(None, map(definition.beyond.get, aliases(perturber, molecule))), None)
        width, exponent = definition.default_width, definition.default_exponent
        self._default = width or _LAST_RESORT[0], _LAST_RESORT[1] if exponent is None else exponent
        self._default_name = "the definition file's default" if width else "a generic value"

    def __call__(self, j_lower: Floats, j_upper: Floats, counts: np.ndarray, fallbacks: Fallbacks) -> Floats:
        """(half-width, exponent) for each pair of J, which `counts` lines have."""
        result = np.empty((2, len(j_lower)))
        left = np.arange(len(j_lower))
        for code in (code for code in ("a1", "m0", "a0") if code in self._tables):
            low, up = j_lower[left], j_upper[left]
            wanted = _key(low, up) if code == "a1" else _key(low + (up > low) if code == "m0" else low)
            keys, values = self._tables[code]
            index = keys.searchsorted(wanted).clip(max=len(keys) - 1)
            result[:, left] = values[:, index]
            left = left[keys[index] != wanted]

        def fall_back(which: np.ndarray, pair: tuple[float, float], name: str) -> None:
            if which.size:
                result[:, which] = np.array(pair)[:, None]
                used = f"{name} ({pair[0]:g} cm-1/bar, exponent {pair[1]:g})"
                fallbacks[self._perturber, used] += int(counts[which].sum())

        if self._beyond:
            high = j_lower[left] > self._beyond[0]
            name = f"the definition file's value beyond J = {self._beyond[0]:g}"
            fall_back(left[high], self._beyond[1:], name)
            left = left[~high]
        fall_back(left, self._default, self._default_name)
        return result


def _key(first: Floats, second: Floats | float = 0.0) -> Floats:
    """One exact number for one or two quantum numbers that are multiples of a half."""
    return np.round(2 * first) * 2**20 + np.round(2 * second)


@dataclass(frozen=True)
class ExomolConverter:
    """For rows of `TRANS_COLUMNS`, which are all of one isotopologue."""

    index: int
    log_share_over_q: float  # at 296 K
    gas: Gas
    widths: Sequence[ExomolWidths]

    def __call__(self, rows: Rows, fallbacks: Fallbacks) -> Rows:
        wavenumber, log_weight, lower_energy, einstein_a, j_lower, j_upper = rows
        beta = C2 / REFERENCE_TEMPERATURE
        thermal = np.log(-np.expm1(-beta * wavenumber)) - beta * lower_energy
        some, index = distinct(j_lower * 2**20 + j_upper)
        pairs = [
            widths(j_lower[some], j_upper[some], np.bincount(index), fallbacks) for widths in self.widths
        ]
        shared = [share * pair[0] for share, pair in zip(self.gas.values(), pairs, strict=True)]
        return np.stack(
            [
                *(wavenumber, log_weight + thermal + self.log_share_over_q, lower_energy, einstein_a),
                *(np.zeros_like(wavenumber), np.full_like(wavenumber, self.index)),
                *(each.take(index) for each in (*shared, *(pair[1] for pair in pairs))),
            ]
        )


@dataclass(frozen=True)
class HitranConverter:
    """For rows of a `ParReader`. A perturber's missing width, exponent or shift is air's."""

    columns: Sequence[str]
    scales: dict[int, float]  # local number -> the share wanted over the terrestrial abundance
    gas: Gas
    molecule: str

    def __call__(self, rows: Rows, fallbacks: Fallbacks) -> Rows:
        numbers = rows[self.columns.index("local_iso_id")].astype(int)
        position = np.full(16, -1)
        position[list(self.scales)] = range(len(self.scales))
        wanted = position[numbers] >= 0
        index = position[numbers[wanted]]
        field = dict(zip(self.columns, rows if wanted.all() else rows[:, wanted], strict=True))
        absent = np.full(len(index), np.nan)
        widths, exponents, shift = [], [], np.zeros(len(index))
        for name, share in self.gas.items():
            width = exponent = own_shift = absent
            for alias in aliases(name, self.molecule):
                other = [field.get(f"{kind}_{alias.lower()}", absent) for kind in ("gamma", "n", "delta")]
                width = np.where(width > 0, width, other[0])
                exponent = np.where(np.isfinite(exponent), exponent, other[1])
                own_shift = np.where(np.isfinite(own_shift), own_shift, other[2])
            known = width > 0
            if name != "air" and not known.all():
                fallbacks[name, "the width in air"] += int(np.count_nonzero(~known))
            widths.append(np.where(known, width, field["gamma_air"]) * share / ATMOSPHERE_BAR)
            exponents.append(np.where(known & np.isfinite(exponent), exponent, field["n_air"]))
            shift += np.where(np.isfinite(own_shift), own_shift, field["delta_air"]) * share / ATMOSPHERE_BAR
        log_strength = np.log(field["sw"]) + np.log(list(self.scales.values()))[index]
        return np.stack(
            [field["nu"], log_strength, field["elower"], field["a"], shift, index, *widths, *exponents]
        )
