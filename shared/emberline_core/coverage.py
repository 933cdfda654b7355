"""What a ready-made table of cross-sections covers, and how finely."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from emberline_core.grid import Floats

ON_A_POINT = 0.2  # of a step
FEWEST_SAMPLES = 8  # of unresolved lines, in a resolution element

_DOPPLER_LIMIT = 1e-3  # bar; at lower pressures the core of a line no longer changes
_KNOTS = 33
_NO_STEP = 1e-12


@dataclass(frozen=True)
class Coverage:
    """Temperatures in K, pressures in bar, and the step in ln(wavenumber) at a few wavenumbers (cm-1).

    `even_step` is the one step that reaches all its points from the first, or 0 if there is none.
    """

    temperature: tuple[float, float]
    pressure: tuple[float, float]
    wavenumber: tuple[float, ...]
    step: tuple[float, ...]
    even_step: float

    @classmethod
    def of(cls, temperature: Floats, pressure: Floats, wavenumber: Floats) -> Self:
        """From a table's ascending axes. Each step is a median, so that a hole does not count as one."""
        knots = np.geomspace(wavenumber[0], wavenumber[-1], _KNOTS)
        steps = [
            float(np.median(np.diff(np.log(wavenumber[max(index - 3, 0) : index + 4]))))
            for index in wavenumber.searchsorted(knots)
        ]
        kelvin, bar = ((float(axis[0]), float(axis[-1])) for axis in (temperature, pressure))
        even, step = np.linspace(np.log(knots[0]), np.log(knots[-1]), len(wavenumber), retstep=True)
        is_even = np.abs(np.log(wavenumber) - even).max() < ON_A_POINT * step
        return cls(kelvin, bar, tuple(knots.tolist()), tuple(steps), float(step * is_even))

    @classmethod
    def of_a_formula(cls, temperature: tuple[float, float], deepest: float) -> Self:
        return cls(temperature, (0.0, deepest), (1.0, 1e6), (_NO_STEP, _NO_STEP), 0.0)

    @property
    def is_formula(self) -> bool:
        """Whether it has no points of its own, and is exact at any."""
        return max(self.step) <= _NO_STEP

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        fields: Any = {name: tuple(each) if np.ndim(each) else each for name, each in record.items()}
        return cls(**fields)

    @property
    def holds_below(self) -> bool:
        """Whether the lowest pressure may stand in for lower ones."""
        return self.pressure[0] <= _DOPPLER_LIMIT * (1 + 1e-6)

    def step_at(self, wavenumber: ArrayLike) -> Floats:
        return np.exp(np.interp(np.log(wavenumber), np.log(self.wavenumber), np.log(self.step)))


# Chubb et al. 2021. It serves for planning, before a file is at hand.
EXOMOLOP = Coverage((100.0, 3400.0), (1e-5, 100.0), (200.0, 33_333.0), (1 / 15_000,) * 2, 1 / 15_000)
