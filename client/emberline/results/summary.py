"""What summary.json holds."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from emberline.fit.retrieval import Retrieval
from emberline.inference.posterior import Posterior

FORMAT_VERSION = 1

_NO_EVIDENCE = "The run stopped before its evidence. The same command finishes it."
_QUICK = "A quick fit has no evidence and no leave-one-out score. Run it without --quick."


def summarise(
    retrieval: Retrieval, posterior: Posterior, truth: Mapping[str, float] | None
) -> dict[str, Any]:
    """All that the draws alone tell. The checks fill in the rest."""
    is_sampled, taken = bool(posterior.sample_stats), retrieval.parameters.taken
    described = {site: each.description for site, each in retrieval.parameters.free.items()}
    described |= {each.name: each for each in retrieval.column.derived(posterior.optimum)}
    described |= {each.name: each for each in retrieval.column.temperature.sites}
    known = None if truth is None else retrieval.with_derived(truth)
    rows: dict[str, dict[str, Any]] = dict(posterior.summary())
    for name, row in rows.items():
        quantity = described[name.partition("[")[0]]
        row |= {"unit": quantity.unit, "meaning": quantity.meaning, "label": quantity.label}
        row |= {"prior": str(taken[name].setting)} if name in retrieval.parameters.free else {}
        row |= {"truth": float(known[name])} if known else {}
        if not is_sampled and name in posterior.optimum:
            row["optimum"] = posterior.optimum[name].tolist()
    rank = {name: (each.is_noise, index) for index, (name, each) in enumerate(described.items())}
    chains, draws = next(iter(posterior.samples.values())).shape[:2]
    return {
        "format_version": FORMAT_VERSION,
        "method": "nuts" if is_sampled else "laplace",
        "simulated": truth is not None or any(x.nights[0].is_simulated for x in retrieval.sequences),
        "complete": True,
        "converged": posterior.converged,
        "warnings": list(posterior.problems),
        "parameters": dict(sorted(rows.items(), key=lambda item: rank[item[0].partition("[")[0]])),
        "fixed": {
            site: {"value": each.setting, "unit": each.description.unit, "meaning": each.description.meaning}
            for site, each in taken.items()
            if not each.is_free
        },
        "own_term": retrieval.term is not None,
        "log_evidence": None,
        "evidence": {"doubts": [_NO_EVIDENCE if is_sampled else _QUICK]},
        "gradient_evaluations": posterior.gradient_evaluations,
        "divergences": posterior.divergences,
        "chains": chains,
        "draws": draws,
        "pixels": sum(len(each.order.flux) for each in retrieval.segments),
        "trimming": {"layers_solved": [0, len(retrieval.column.layers.pressure)], "measured_error": 0.0},
        "coarse": posterior._correction or None,
        "self_check": None,
        "chi_square": None,
        "photosphere": None,
        "bolometric": None,
        "species": {},
        "products": list(retrieval.service.records),
        "config": retrieval.config.tables(),
        "versions": {name: version(name) for name in ("emberline", "jax", "numpyro", "numpy", "scipy")},
    }
