"""Gases that the data do not show. Their amounts are reported as limits."""

from typing import Any

import jax
import numpy as np

from emberline.atmosphere.composition import MMR, MMR_AT_KNOT, RATIO
from emberline.fit.exact import Exact
from emberline.fit.retrieval import Retrieval
from emberline.inference.posterior import Posterior

_LEAST = (0.005, 0.01, 0.015)  # quantiles of a gas's amount, at which it is taken out
_COST = 2.0  # in log-likelihood, at the 1 % point of a Gaussian that lies three deviations from zero
_NEAR = 0.5  # of the prior below the 95 % point: a gas whose 1 % point lies higher is not tried
_PRIORS_OWN = 0.85  # of the prior, that lies within a limit which the data did little to set


def limits(retrieval: Retrieval, posterior: Posterior, exact: Exact) -> dict[str, dict[str, Any]]:
    """What to add to the summary's rows, by site.

    A gas is undetected if the draws that hold least of it fit about as well with none. The draws alone cannot
    tell, since a plain detection also reaches the low end of its prior if it is degenerate with gravity.
    """
    samples = {name: each.reshape(-1, *each.shape[2:]) for name, each in posterior.samples.items()}
    rows, draws = {}, []
    for name, absorber in retrieval.config.absorbers.items():
        amount = RATIO if absorber.ratio_to else MMR_AT_KNOT if absorber.knots_bar else MMR
        own = {each.name for each in amount.of(name).at(absorber.knots_bar or ())}
        free = {site: each for site, each in retrieval.parameters.free.items() if each.quantity.name in own}
        shares = {
            site: np.asarray(each.prior.distribution().cdf(samples[site])) for site, each in free.items()
        }
        key, point = "upper_limit", 0.95
        if absorber.ratio_to:  # the less of the isotopologue, the higher its ratio
            shares, key, point = {site: 1 - each for site, each in shares.items()}, "lower_limit", 0.05
        if not shares or any(np.quantile(x, 0.01) > _NEAR * np.quantile(x, 0.95) for x in shares.values()):
            continue
        ranked = np.argsort(np.max(list(shares.values()), axis=0))
        for index in ranked[(np.array(_LEAST) * len(ranked)).astype(int)]:
            draws.append({site: each[index] for site, each in samples.items()})
        rows[name] = {
            site: {
                key: float(np.quantile(samples[site], point)),
                "is_set_by_prior": bool(np.quantile(each, 0.95) > _PRIORS_OWN),
            }
            for site, each in shares.items()
        }
    if not rows:
        return {}
    pixels, score = (
        exact(draws * 2, [{name: 0.0} for name in rows for _ in _LEAST]),
        jax.jit(retrieval.likelihood.__call__),
    )
    absent, present = np.reshape(list(map(score, pixels, draws * 2)), (2, len(rows), len(_LEAST)))
    costs = zip(rows.values(), np.median(present - absent, axis=1), strict=True)
    return {site: row for each, cost in costs if cost < _COST for site, row in each.items()}
