"""Collision-induced absorption on a grid, from blocks with their own temperatures and wavenumbers."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.product import Product, Variable
from emberline_core.requests import CiaRequest
from emberline_server.formats.cia_blocks import CiaBlock

FLOOR = 1e-99  # cm5/molecule2; it stands for zero, and for the negative values of measured sets


def _stretches(blocks: Sequence[CiaBlock], wavenumber: Floats) -> Iterator[tuple[slice, list[CiaBlock]]]:
    """Runs of points that the same blocks cover, and those blocks: the first at each temperature."""
    starts = wavenumber.searchsorted([block.wavenumber[0] * (1 - 1e-12) for block in blocks])
    stops = wavenumber.searchsorted([block.wavenumber[-1] * (1 + 1e-12) for block in blocks], side="right")
    edges = np.unique([0, len(wavenumber), *starts, *stops])
    for start, stop in pairwise(edges):
        covering = {
            blocks[n].temperature: blocks[n]
            for n in np.flatnonzero((starts <= start) & (stops >= stop))[::-1]
        }
        yield slice(start, stop), [covering[temperature] for temperature in sorted(covering)]


def log_coefficient(blocks: Sequence[CiaBlock], temperature: Floats, wavenumber: Floats) -> Floats:
    """ln k by (temperature, wavenumber), bilinear. It holds the edge beyond a band's temperatures."""
    result = np.full((len(temperature), len(wavenumber)), np.log(FLOOR))
    for points, covering in _stretches(blocks, wavenumber):
        if not covering:
            continue
        place = np.interp(temperature, [block.temperature for block in covering], range(len(covering)))
        result[:, points] = 0
        for index, block in enumerate(covering):
            weight = 1 - np.abs(place - index)
            if (rows := weight > 0).any():
                values = np.interp(
                    wavenumber[points], block.wavenumber, np.log(block.coefficient.clip(FLOOR))
                )
                result[rows, points] += weight[rows, None] * values
    return result


def cia_product(request: CiaRequest, pair: str, blocks: Sequence[CiaBlock]) -> Product:
    wavenumber = request.grid.wavenumber
    low, high = request.grid.bounds
    stretches = [covering for _, covering in _stretches(blocks, wavenumber)]
    if request.outside == "error" and not all(stretches):
        bands = sorted({(round(block.wavenumber[0], 2), round(block.wavenumber[-1], 2)) for block in blocks})
        raise EmberlineError(
            f"The {pair} absorption of {request.source} covers {', '.join(f'{a:g}-{b:g}' for a, b in bands)} "
            f"cm-1, not all of {low:g}-{high:g} cm-1. Narrow the grid, use another table, or ask for zero "
            'there with `outside = "zero"`.'
        )
    stretches = [covering for covering in stretches if covering]
    used = [block for covering in stretches for block in covering]
    temperature = np.unique([block.temperature for block in used or blocks])
    coolest = max((covering[0].temperature for covering in stretches), default=float(temperature[0]))
    hottest = min((covering[-1].temperature for covering in stretches), default=float(temperature[-1]))
    notices = []
    if any(
        (each.coefficient[(each.wavenumber >= low) & (each.wavenumber <= high)] < 0).any() for each in used
    ):
        notices.append(f"The {pair} table has negative values. They count as zero.")
    values = log_coefficient(blocks, temperature, wavenumber)
    variables = {
        "log_coefficient": Variable(("temperature", "wavenumber"), values, "ln(cm5/molecule2)"),
        "temperature": Variable(("temperature",), temperature, "K"),
        "wavenumber": Variable(("wavenumber",), wavenumber, "cm-1"),
    }
    attributes = {"pair": pair.split("-"), "temperature_range": [coolest, hottest], "notices": notices}
    return Product(variables, attributes)
