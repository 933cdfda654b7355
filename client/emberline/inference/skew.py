"""Each parameter's monotone map, chosen again from the chains' draws.

A profile that was traced from the peak can be rough, or end too soon, and the chains then crawl. A parameter
that is not alone has no profile at all, although it may lean against a bound of its prior.
"""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from emberline.inference.frame import KNOTS, Frame
from emberline_core.grid import Floats

# The slope of each map is exp(asinh(k w)). One tail is exponential and the other a wall, like Gumbel's.
_SKEWS = np.outer([-1, 1], [0.1, 0.2, 0.35, 0.5, 0.8]).ravel()
_SHAPES = cumulative_trapezoid(np.exp(np.arcsinh(np.outer(_SKEWS, KNOTS))), KNOTS, initial=0)
_WHITE = np.r_[-1e4, np.linspace(KNOTS[0], KNOTS[-1], 1000), 1e4]
_WORTHWHILE = 0.93  # of the misfit with no map


def best_maps(old: Frame, positions: Floats, gradients: Floats, dtype: Any) -> tuple[Floats, Floats]:
    """For each parameter, the `quantiles` of the best among no map, the old one and a few smooth ones.

    It also gives their misfits: the spread of the draws times that of the gradients, which is 1 for a
    Gaussian that is independent of the rest.
    """
    low, middle, high = np.quantile(positions, [0.159, 0.5, 0.841], axis=0)[..., None]
    choices = [old.quantiles]
    for shape in _SHAPES:
        left, centre, right = np.interp([-1, 0, 1], KNOTS, shape)
        choices.append(middle + (high - low) / (right - left) * (shape - centre))
    best, least = np.zeros_like(old.quantiles), _WORTHWHILE * positions.std(axis=0) * gradients.std(axis=0)
    for quantiles in choices:
        values, slopes, bends = old._replace(quantiles=quantiles).stretch(
            np.outer(_WHITE, np.ones(len(best)))
        )
        for index in np.flatnonzero(np.all(np.diff(quantiles.astype(dtype)) > 0, axis=1)):
            white = np.interp(positions[:, index], values[:, index], _WHITE)
            slope, bend = (np.interp(white, _WHITE, each[:, index]) for each in (slopes, bends))
            if (misfit := white.std() * np.std(gradients[:, index] * slope - bend / slope)) < least[index]:
                best[index], least[index] = quantiles[index], misfit
    return best, least
