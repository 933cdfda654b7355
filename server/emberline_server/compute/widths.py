"""A few widths that stand in for those of many lines.

A profile is an analytic function of width + i shift. It is interpolated by a polynomial in the root of that
number, which is exact in the far wings, on nodes that are picked one by one from the lines themselves.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The roots of the widths at which a Lorentzian of some distance and pressure is singular, over a typical one.
_POLES = np.outer(np.geomspace(0.2, 5, 15), np.sqrt([1j, -1j])).ravel()


class Widths(NamedTuple):
    nodes: NDArray[Any]
    basis: NDArray[Any]  # (node, line): Newton's polynomials
    to_nodes: NDArray[Any]  # (node, polynomial): turns those into each line's weights on the nodes
    error: NDArray[Any]  # of each line's profile, times its importance


def pick_widths(width: NDArray[Any], importance: NDArray[Any], tolerance: float, most: int) -> Widths:
    """Add the line that is served worst, until all are served to `tolerance` or there are `most` nodes.

    `importance` is the root of a line's share of the strength around it.
    """
    root = np.sqrt(width.astype(np.complex64 if np.iscomplexobj(width) else np.float32))
    importance = importance.astype(np.float32)
    chosen = [int(np.argmax(importance))]
    typical = float(np.abs(root).mean()) or 1.0
    at_poles, rows = np.ones(len(_POLES)), [np.ones_like(root)]
    while True:
        following = rows[-1] * (root - root[chosen[-1]])
        at_poles = at_poles * np.abs(typical * _POLES - root[chosen[-1]])
        error = np.abs(following) * importance / max(float(at_poles.min()), 1e-30)
        worst = int(np.argmax(error))
        # Many unimportant lines may err alike. Three nodes make the wings exact, whatever a core's error.
        overall = max(error[worst], error @ importance / (importance @ importance))
        if len(chosen) == most or overall <= (tolerance if len(chosen) >= 3 else 1e-4 * tolerance):
            break
        chosen.append(worst)
        rows.append(following)
    basis = np.array(rows)
    return Widths(
        width[chosen], basis, np.linalg.inv(basis[:, chosen].astype(np.result_type(width, float))), error
    )
