"""Cross-sections at every pair of a request's temperatures and pressures."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from emberline_core.grid import Floats
from emberline_core.product import Product, Variable
from emberline_core.requests import CrossSectionsRequest
from emberline_server.compute.line_sum import LineStream, check_temperatures, line_sum
from emberline_server.compute.tile import Tile, check_size, split, split_grid

_PAIRS_A_TILE = 64


def _pairs(request: CrossSectionsRequest) -> Floats:
    return np.reshape(np.meshgrid(request.temperatures, request.pressures, indexing="ij"), (2, -1))


def plan(request: CrossSectionsRequest, stream: LineStream) -> list[Tile]:
    pairs = len(request.temperatures) * len(request.pressures)
    check_size(pairs, request.grid)
    check_temperatures(stream, np.array(request.temperatures))
    return [
        Tile(rows, points)
        for points in split_grid(request.grid)
        for rows in split(pairs, math.ceil(pairs / _PAIRS_A_TILE))
    ]


def compute_tile(request: CrossSectionsRequest, stream: LineStream, tile: Tile) -> Floats:
    temperature, pressure = _pairs(request)[:, tile.rows]
    grid = request.grid.tile(tile.points.start, tile.points.stop)
    return np.asarray(
        line_sum(stream, grid, request.method, temperature, pressure, min(request.temperatures))
    )


def assemble(request: CrossSectionsRequest, stream: LineStream, tiles: Iterable[Floats]) -> Product:
    shape = len(request.temperatures), len(request.pressures), request.grid.points
    cube = np.empty((shape[0] * shape[1], shape[2]))
    for (rows, points), tile in zip(plan(request, stream), tiles, strict=True):
        cube[rows.start : rows.stop, points.start : points.stop] = tile
    about = {"molecule": stream.header.molecule, "mass": stream.header.mass, "method": request.method}
    return cube_product(request, cube.reshape(shape), about)


def cube_product(request: CrossSectionsRequest, cube: Floats, about: dict[str, Any]) -> Product:
    variables = {
        "cross_section": Variable(("temperature", "pressure", "wavenumber"), cube, "cm2"),
        "temperature": Variable(("temperature",), np.array(request.temperatures), "K"),
        "pressure": Variable(("pressure",), np.array(request.pressures), "bar"),
        "wavenumber": Variable(("wavenumber",), request.grid.wavenumber, "cm-1"),
    }
    return Product(variables, about)
