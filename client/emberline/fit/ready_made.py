"""What a fit makes of absorbers that are ready-made tables, whose points are fixed."""

import math
import warnings
from collections.abc import Collection, Mapping

import numpy as np

from emberline.fit.windows import Lattice
from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.coverage import FEWEST_SAMPLES, ON_A_POINT
from emberline_core.errors import EmberlineWarning
from emberline_core.grid import Floats
from emberline_core.lines import Lines
from emberline_core.opacity.line_shapes import doppler_ratio

_TYPICAL_TEMPERATURE = 1500.0  # K
_WIDTHS_A_STEP = 2.42  # so that a grid has over two points to each of a table's, which then weigh about alike


def sampled(species: Collection[Lines]) -> list[Lines]:
    """Those that set the grid. The broad doublets, which are formulas, do so only if they are alone."""
    return [each for each in species if not (each.coverage and each.coverage.is_formula)] or list(species)


def sample_width(species: Lines) -> float:
    """km/s: the line width that asks for a grid as fine as the table needs. It is zero for a line list."""
    return min(species.coverage.step) * SPEED_OF_LIGHT_KM_S / _WIDTHS_A_STEP if species.coverage else 0.0


def finest_step(species: Collection[Lines]) -> float:
    """km/s between the points of the finest table, or zero if there is none."""
    steps = [min(each.coverage.step) for each in species if each.coverage and not each.coverage.is_formula]
    return min(steps, default=0.0) * SPEED_OF_LIGHT_KM_S


def shared_lattice(species: Collection[Lines]) -> Lattice | None:
    """That of the tables' own points, if every absorber is a table and all have the same."""
    species = sampled(species)
    covered = [each.coverage for each in species if each.coverage and each.coverage.even_step]
    if not covered or len(covered) < len(species):
        return None
    lattice = Lattice(math.log(covered[0].wavenumber[0]), covered[0].even_step)
    for each in covered:
        first, last = np.log(each.wavenumber)[[0, -1]] - lattice.origin
        start = round(first / lattice.step)
        numbers = np.array([start, start + round((last - first) / each.even_step)])
        if np.abs(np.divide([first, last], lattice.step) - numbers).max() > ON_A_POINT:
            return None
    return lattice


def warn_if_coarse(species: Mapping[str, Lines], wavenumber: Floats, element: Floats) -> None:
    """Of each table that has too few points in these resolution elements, which are in ln(wavenumber)."""
    faults: dict[str, list[str]] = {}
    for name, each in species.items():
        if each.coverage is None:
            continue
        step = each.coverage.step_at(wavenumber)
        needed = np.where(step < 2 * doppler_ratio(each.mass, _TYPICAL_TEMPERATURE), 2, FEWEST_SAMPLES)
        if (excess := needed * step / element).max() > 1:
            worst = excess.argmax()
            own, served, data = (
                f"{float(f'{1 / width[worst]:.2g}'):,.0f}" for width in (step, needed * step, element)
            )
            fault = f"R = {own}, which serves up to about R = {served}, and the data reach R = {data}"
            faults.setdefault(fault, []).append(name)
    for fault, names in faults.items():
        subject = f"tables of {', '.join(names)} are" if names[1:] else f"table of {names[0]} is"
        message = (
            f"The {subject} too coarse for these data. The points are at {fault}. The model then has noise "
            "of its own, which can bias the fit. Use a finer table or a line list, or bin the data."
        )
        warnings.warn(message, EmberlineWarning, stacklevel=1)


def sampling_notes(species: Mapping[str, Lines], steps: list[float]) -> list[str]:
    """For line lists that are sampled at these steps, in km/s, because they stand beside tables."""
    if not steps:
        return []
    return [
        f"The lines of {', '.join(name for name, each in species.items() if not each.coverage)} are sampled "
        f"every {max(steps):.2g} km/s and not resolved, as the tables' own points are "
        f"{finest_step(species.values()):.0f} km/s apart. grid.velocity_step sets a finer step."
    ]
