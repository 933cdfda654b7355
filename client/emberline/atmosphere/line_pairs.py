"""Which pairs of lines make the best thermometers."""

from typing import NamedTuple

import numpy as np

from emberline_core.constants import C2
from emberline_core.lines import Lines


class LinePair(NamedTuple):
    """Two lines, cm-1, and d ln(hot line's strength / cold line's) / d ln T."""

    hot: float
    cold: float
    sensitivity: float


def line_pairs(lines: Lines, temperature: float, *, count: int = 5, weakest: float = 0.03) -> list[LinePair]:
    """The pairs whose strength ratio changes fastest with temperature, best first.

    Only lines inside the list's window count, and only those at least `weakest` times as strong at
    `temperature` (K) as the strongest there. The derivative is exact: it keeps stimulated emission.
    """
    lines = lines[(lines.wavenumber >= lines.window[0]) & (lines.wavenumber <= lines.window[1])]
    strength = lines.strength(temperature)
    lines = lines[strength >= weakest * strength.max(initial=0)]
    x = C2 * lines.wavenumber / temperature
    ends = np.clip(temperature * np.array([0.999, 1.001]), *lines.temperature_range)
    q_slope = np.array(
        [np.diff(each.log_partition_function(ends)) / np.diff(np.log(ends)) for each in lines.isotopologues]
    )
    slope = C2 * lines.lower_energy / temperature - x / np.expm1(x) - q_slope[lines.isotopologue, 0]

    order = np.argsort(slope)
    pairs = [
        LinePair(float(lines.wavenumber[hot]), float(lines.wavenumber[cold]), float(slope[hot] - slope[cold]))
        for hot in order[-count:]
        for cold in order[:count]
        if slope[hot] > slope[cold]
    ]
    return sorted(pairs, key=lambda pair: -pair.sensitivity)[:count]
