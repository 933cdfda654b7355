"""builtin:Na and builtin:K: the resonance doublets as formulas. They serve as ready-made tables do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from emberline_core.coverage import Coverage
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.lines import Isotopologue, Lines
from emberline_core.opacity import alkali
from emberline_core.opacity.base import CROSS_SECTION_UNIT
from emberline_core.requests import CrossSectionsRequest, LineRequest, TableRequest
from emberline_server.sources import base

SOURCES = {f"builtin:{element}": element for element in alkali.ATOMS}

VERSION = 1  # raise it when the numbers change
_FLOOR = 1e-44  # cm2; tiles hold logarithms
_CITATION = "Burrows, A., Marley, M. S., & Sharp, C. M. 2000, ApJ 531, 438 (alkali wings)"


@dataclass(frozen=True)
class Doublet:
    """The `CrossSections` of one element."""

    element: str

    def name(self, low: float, high: float) -> Any:
        return ["doublet", VERSION, self.element]

    def on(self, wavenumber: Floats) -> Callable[[Floats, Floats], NDArray[Any]]:
        return partial(self._values, wavenumber)

    def _values(self, wavenumber: Floats, temperatures: Floats, pressures: Floats) -> NDArray[Any]:
        import jax

        out = np.full((len(temperatures), len(pressures), len(wavenumber)), _FLOOR / CROSS_SECTION_UNIT)
        offsets = np.subtract.outer(alkali.ATOMS[self.element].centres, wavenumber)
        if np.abs(offsets).min() <= alkali.REACH:
            with jax.enable_x64(True):
                for row, kelvin in zip(out, temperatures, strict=True):
                    kelvins = np.full(len(pressures), kelvin)
                    row += np.asarray(alkali.compiled(self.element, offsets, kelvins, np.asarray(pressures)))
        return out.astype(np.float32)


def open_doublet(request: LineRequest) -> tuple[Doublet, Lines, base.Origin]:
    """The formula, a header without lines, and where it came from."""
    element, (low, high) = SOURCES[request.source], alkali.TEMPERATURE_RANGE
    base.sole_species(request, request.source, [element])
    if isinstance(request, TableRequest | CrossSectionsRequest):
        kelvin = request.temperature_ranges if isinstance(request, TableRequest) else request.temperatures
        if np.min(kelvin) < low or np.max(kelvin) > high or max(request.pressures) > alkali.MAX_PRESSURE:
            raise EmberlineError(
                f"{request.source} covers {low:g} to {high:g} K and up to {alkali.MAX_PRESSURE:g} bar. Keep "
                "the atmosphere inside that range."
            )
    only = Isotopologue(element, alkali.ATOMS[element].mass, 1.0, np.array([low, high]), np.ones(2))
    header = base.merged_stream(request, element, [only], {"default": 1.0}, []).header
    coverage = Coverage.of_a_formula((low, high), alkali.MAX_PRESSURE)
    origin = base.Origin([request.source], {request.source: str(VERSION)}, citations=[_CITATION])
    return Doublet(element), replace(header, coverage=coverage), origin
