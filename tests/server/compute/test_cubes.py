"""Cubes from a stream of simulated lines."""

import numpy as np
import pytest

from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.requests import CrossSectionsRequest
from emberline_server.compute import cube, line_sum, tile
from support.slow_physics import local_error, simulated_lines, voigt_sum

GRID = Grid((4345, 4348), "cm-1", 500)
LINES = simulated_lines(32, GRID.bounds, cutoff=4.0)


class Stream:
    def __init__(self, lines, size=1000):
        self.lines, self.size, self.header = lines, size, lines[:0]

    def chunks(self, low, high):
        near = self.lines.near(low, high)
        return (near[start : start + self.size] for start in range(0, len(near), self.size))


def run(request, stream):
    tiles = cube.plan(request, stream)
    return cube.assemble(request, stream, [cube.compute_tile(request, stream, each) for each in tiles])


@pytest.mark.parametrize(("method", "tolerance"), [("lpf", 1e-6), ("modit", 1e-3)])
def test_a_cube_in_tiles_and_chunks_is_the_plain_sum(method, tolerance, monkeypatch):
    monkeypatch.setattr(tile, "_MAX_POINTS", 250)
    monkeypatch.setattr(line_sum, "_WORTH_COMPILING", 0)
    request = CrossSectionsRequest(
        source="x", grid=GRID, method=method, temperatures=[2000, 500], pressures=[1, 1e-3, 5]
    )
    assert len(cube.plan(request, Stream(LINES))) == 2
    found = run(request, Stream(LINES, size=16))["cross_section"]
    for i, j in np.ndindex(2, 3):
        expected = voigt_sum(LINES, GRID.wavenumber, request.temperatures[i], request.pressures[j])
        assert local_error(found[i, j], expected).max() < tolerance


def test_cubes_that_cannot_be_served_fail_in_planning():
    hot = CrossSectionsRequest(source="x", grid=GRID, temperatures=[6000], pressures=[1])
    with pytest.raises(EmberlineError, match="covers 10 to 5000 K, not 6000 K"):
        cube.plan(hot, Stream(LINES))
    huge = CrossSectionsRequest(
        source="x", grid=Grid((4345, 4348), "cm-1", 10**7), temperatures=[1000] * 10, pressures=[1] * 10
    )
    with pytest.raises(EmberlineError, match="limit"):
        cube.plan(huge, Stream(LINES))
