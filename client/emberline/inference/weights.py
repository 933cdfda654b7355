"""The draws' weights, which are the exact model's likelihood over the anchored one's."""

from typing import Any

import numpy as np
from scipy.special import ndtri, softmax
from scipy.stats import rankdata

from emberline_core.grid import Floats

_BENDS = 0.1, 1.0  # the variance of the quadratic terms over that of the linear ones
_PENALTIES = 10.0 ** np.arange(-4, 1.1, 0.5)


def predicted(positions: Floats, log_weights: Floats) -> tuple[Floats, float]:
    """The log-weights with each NaN filled in, and the standard deviation of that guess's error.

    The guess is a quadratic in the normal scores of the (draw, size) positions, by ridge regression. Its
    error is measured at each known draw, with that one left out. No position may repeat.
    """
    scores, is_known = ndtri(rankdata(positions, axis=0) / (len(positions) + 1)), ~np.isnan(log_weights)
    alike, mean = scores @ scores[is_known].T / scores.shape[1], log_weights[is_known].mean()
    error, guess = np.inf, np.zeros(len(scores))
    for bend in _BENDS:
        kernel = 1 + alike + bend * alike**2
        values, vectors = np.linalg.eigh(kernel[is_known])
        for penalty in _PENALTIES:
            shrunk = vectors / (np.abs(values) + penalty)
            terms = shrunk @ ((log_weights[is_known] - mean) @ vectors)
            if (unseen := np.sqrt(np.mean((terms / np.sum(shrunk * vectors, axis=1)) ** 2))) < error:
                error, guess = unseen, kernel @ terms
    return np.where(is_known, log_weights, mean + guess), float(error)


def effective_share(log_weights: Floats) -> float:
    """Kish's effective number of draws, over their number."""
    return float(1 / np.sum(softmax(log_weights) ** 2) / log_weights.size)


def resample(log_weights: Floats, seed: int) -> Any:
    """(chain, draw) indices of equally weighted draws. They keep their order, so ESS counts the repeats."""
    chains, count = log_weights.shape
    evenly = (np.arange(count) + np.random.default_rng([seed, 5]).random((chains, 1))) / count
    edges = np.cumsum(softmax(log_weights, axis=1), axis=1)[:, :-1]
    return np.array([np.searchsorted(*each, "right") for each in zip(edges, evenly, strict=True)])
