"""Where one detector ends and the next begins, in a file that does not label them."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from emberline_core.grid import Floats

_GAP = 20.0  # times the spacing of the pixels around it; CRIRES+'s gaps are 130 and more
_NEARBY = 5  # steps on each side that give that spacing, and the fewest pixels of a detector


def between_gaps(coordinate: Floats) -> list[NDArray[np.intp]]:
    """The rows of each detector. A jump back, to an order that overlaps the last, is a gap too."""
    rows = np.flatnonzero(np.isfinite(coordinate) & (coordinate > 0))
    steps = np.diff(coordinate[rows])
    if len(rows) < 2 * _NEARBY:
        return [np.arange(len(coordinate))]
    if min(np.mean(steps > 0), np.mean(steps < 0)) > 0.1:  # the rows are in no order
        rows = rows[np.argsort(coordinate[rows])]
    steps = np.abs(np.diff(coordinate[rows]))
    windows = sliding_window_view(np.pad(steps, _NEARBY, "reflect"), 2 * _NEARBY + 1)
    spacing = np.maximum(np.median(windows[:, :_NEARBY], axis=1), np.median(windows[:, -_NEARBY:], axis=1))
    piece, starts = np.zeros(len(coordinate), int), [0]
    for start in np.flatnonzero((steps > _GAP * spacing) & (spacing > 0)) + 1:
        if starts[-1] + _NEARBY <= start <= len(rows) - _NEARBY:
            starts.append(int(start))
    piece[rows] = np.searchsorted(starts, np.arange(len(rows)), side="right") - 1
    return [np.flatnonzero(piece == number) for number in range(len(starts))]
