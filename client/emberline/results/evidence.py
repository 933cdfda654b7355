"""What a fit stores for comparing it with another: its evidence, and each pixel's log-likelihood."""

import hashlib
from functools import partial
from typing import Any

import jax
import numpy as np
from xarray import Dataset

from emberline.fit.retrieval import Retrieval
from emberline.inference.evidence import Drawn, Estimate, log_evidence, prior_share
from emberline.inference.posterior import Posterior
from emberline.inference.sampler import threads
from emberline.inference.staged import StagedTarget
from emberline.parameters.matching import Values
from emberline_core.progress import Progress

_BUDGET = 0.1  # of the run's gradients
_MOST_NUMBERS = 10**7  # of pointwise log-likelihoods, which are 4 bytes each
_FEWEST_DRAWS = 200  # that have them, however many the pixels

_UNCONVERGED = "The fit has not converged, so its evidence may be wrong by far more than its error."
_ONE_MODE = "The posterior has several modes, and the evidence counts only those that were sampled."
_UNBRIDGED = (
    "The posterior is too far from the sampler's Gaussian for the evidence's error to hold. "
    "Raise sampler.warmup and sampler.ess."
)


def flat_priors(retrieval: Retrieval) -> dict[str, str]:
    """A hash for each kind of term that has a flat prior. Where two fits' agree, those priors cancel."""
    found: dict[str, list[bytes]] = {}
    for segment in retrieval.segments:
        for kind, terms in segment.marginalised.items():
            place = segment.order.coordinate
            # Moments to a few digits, since another machine may round the terms differently.
            words = [f"{x:.5g}" for x in (*terms.shape, place.min(), *terms**2 @ (place - place.min()))]
            found.setdefault(kind, []).append(f"{words}".encode())
    return {kind: hashlib.sha256(b"".join(sorted(each))).hexdigest()[:12] for kind, each in found.items()}


def evidence(retrieval: Retrieval, posterior: Posterior, drawn: Drawn, report: Progress) -> dict[str, Any]:
    """`log_evidence` and `evidence`, for the summary."""
    options, column = retrieval.config.sampler, retrieval.column
    with threads(options.chains) as side_by_side:
        budget = _BUDGET * posterior.gradient_evaluations
        found = log_evidence(drawn, budget, options.seed, side_by_side, report)

    def is_allowed(values: Values) -> Any:
        """Mixing ratios that sum to over 1 cut the prior just as `temperature_range` does."""
        is_possible = column.composition.is_possible(values, column.layers)
        return is_possible & (column.is_allowed(values) if column.is_truncated else True)

    share = Estimate(0.0, 0.0)
    if column.is_truncated or sum(map(column.composition.most, column.absorbers)) > 1:
        each_allowed = jax.jit(partial(jax.lax.map, is_allowed, batch_size=100))
        share = prior_share(drawn.target, each_allowed, options.seed)
    doubts = {
        _UNCONVERGED: bool(posterior.problems),
        _ONE_MODE: any("second solution," in each for each in posterior.problems),
        _UNBRIDGED: not found.is_bridged,
    }
    return {
        "log_evidence": found.estimate.times(share, -1)._asdict(),
        "evidence": {
            "doubts": [doubt for doubt, holds in doubts.items() if holds],
            "evaluations": found.evaluations,
            "prior_share": float(np.exp(share.value)),
            "flat_priors": flat_priors(retrieval),
        },
    }


def pointwise(retrieval: Retrieval, posterior: Posterior, drawn: Drawn) -> Dataset:
    """ArviZ's group `log_likelihood`, from the anchored model. Of many pixels it holds every few draws."""
    target, (chains, length, _) = drawn.target, drawn.kept.shape
    assert isinstance(target, StagedTarget)
    pixels = sum(len(each.order.flux) for each in retrieval.segments)
    most = -(-max(_MOST_NUMBERS // pixels, _FEWEST_DRAWS) // chains)
    picks = np.linspace(0, length - 1, min(most, length)).round().astype(int)
    found, score = np.empty((chains, len(picks), pixels), np.float32), jax.jit(retrieval.likelihood.pointwise)

    def fill(place: tuple[int, ...]) -> None:
        at = place[0], picks[place[1]]
        values = {name: each[at] for name, each in posterior.samples.items()}
        found[place] = score(target.look(drawn.kept[at]).anchored, values)

    first, *rest = np.ndindex(found.shape[:2])
    fill(first)  # alone, so that only one thread compiles
    with threads(chains) as side_by_side:
        list(side_by_side(fill, rest))
    return Dataset({"flux": (("chain", "draw", "pixel"), found)}, {"chain": np.arange(chains), "draw": picks})
