"""A ready-made table of cross-sections, whatever its format. Its values stay on disk until they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from emberline_core.coverage import Coverage
from emberline_core.grid import Floats


@dataclass(frozen=True, eq=False)
class OpacityTable:
    """All three axes ascend, and have two values or more."""

    pressure: Floats  # bar
    temperature: Floats  # K
    wavenumber: Floats  # cm-1
    read: Callable[[range, range, range], NDArray[Any]]  # the stored values, by those axes in that order
    unit: float  # of the stored values, in cm2 per molecule or per gram
    is_per_gram: bool
    names: tuple[str, ...] = ()  # what it calls its species, the most trusted first
    mass: float | None = None  # atomic mass units
    doi: str | None = None
    notices: tuple[str, ...] = ()

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.of(self.temperature, self.pressure, self.wavenumber)
