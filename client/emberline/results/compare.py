"""Fits of the same data, side by side: their evidence and their leave-one-out scores."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import logsumexp

from emberline.results import tables
from emberline.results.result import Result, load_result
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

_FLUX = "flux", "error"
_EVEN = 1.0  # range of a pixel's log-likelihood over the draws
_FEWEST_DRAWS, _WORST_SHAPE = 30, 0.7  # for a Pareto tail to be fitted, and to be trusted
_NUMERICS = 0.5, 0.1  # in ln B, and as a share of it: what a finer model may change without a word


class Comparison:
    """What `compare` returns. Printed, it is a table.

    Attributes:
        rows: For each fit by name, in the order given: `log_evidence`, and `log_bayes_factor` of the first
            fit over this one; `loo`, the leave-one-out score, and `loo_difference`, the first fit's less this
            one's. Each is a dict of `value` and `error`, or None if it cannot be had. `poor_pixels` counts
            those whose score is doubtful, and `is_reliable` is false if the evidence is.
        warnings: Why a number is missing or doubtful.
    """

    rows: dict[str, dict[str, Any]]
    warnings: list[str]

    def __init__(self, rows: dict[str, dict[str, Any]], warnings: list[str]) -> None:
        self.rows, self.warnings = rows, warnings

    def __repr__(self) -> str:
        return "\n".join([self._table(), *(f"Warning: {each}" for each in self.warnings)])

    def _table(self) -> str:
        rows = self.rows.values()

        def numbers(key: str, decimals: int) -> list[str]:
            return [tables.plus_minus(row[key], decimals) if row[key] else "-" for row in rows]

        cells = {
            "fit": list(self.rows),
            "ln Z": numbers("log_evidence", 2),
            "ln B": numbers("log_bayes_factor", 2),
            "LOO": numbers("loo", 1),
            "LOO difference": numbers("loo_difference", 1),
            "": ["" if row["is_reliable"] else "UNRELIABLE" for row in rows],
        }
        return (
            f"{tables.aligned(cells)}\nB is the Bayes factor, and LOO the leave-one-out score. "
            f"A positive ln B or LOO difference favours {next(iter(self.rows))}."
        )


def compare(*fits: str | Path | Result) -> Comparison:
    """Hold the first of some fits of the same data against each of the others.

    Whatever makes a number doubtful is also given as a warning.

    Args:
        *fits: Two or more results, or their folders.
    """
    results = {
        f"fit {number}" if isinstance(each, Result) else str(each): each
        for number, each in enumerate(fits, 1)
    }
    if len(results) < 2:
        raise EmberlineError("A comparison needs two different fits or more. Give each one's folder.")
    loaded = {name: each if isinstance(each, Result) else load_result(each) for name, each in results.items()}
    first, orders = next(iter(loaded)), _common_order(loaded)
    rows, scores, doubts = {}, {}, []
    for name, result in loaded.items():
        summary = result.summary
        own = summary["evidence"]["doubts"]
        row = rows[name] = dict.fromkeys(("log_bayes_factor", "loo", "loo_difference", "poor_pixels"))
        row |= {"log_evidence": summary["log_evidence"], "is_reliable": not own}
        doubts += [f"{name}: {each}" for each in own]
        if result._pointwise is not None:
            scores[name], poor = _leave_one_out(result._pointwise["flux"].values[..., orders[name]])
            row |= {"loo": _total(scores[name]), "poor_pixels": poor}
            doubts += [
                f"{name}: {poor} of {len(scores[name])} pixels each pull the fit too far (Pareto k) for "
                "their leave-one-out scores to be reliable. Look at the largest residuals."
            ] * bool(poor)
        if name != first:
            if first in scores and name in scores:
                row["loo_difference"] = _total(scores[first] - scores[name])
            found, more = _bayes_factor(loaded[first].summary, summary)
            row |= found
            doubts += [f"{first} and {name} {each}" for each in more]
    for message in doubts:
        warnings.warn(message, EmberlineWarning, stacklevel=2)
    return Comparison(rows, doubts)


def _common_order(results: dict[str, Result]) -> dict[str, Any]:
    """For each fit, the indices that put its pixels in one order. It fails if the data differ."""
    orders, data, frames = {}, {}, {}
    for name, result in results.items():
        if "evidence" not in result.summary or "profile" not in result._datasets:
            raise EmberlineError(
                f"{name} is unfinished, or from a release that stored no evidence. Run that fit again."
            )
        frames[name] = result.summary.get("sequences", {}).get("fingerprint")
        spectra = result._datasets.get("spectra")
        columns = np.array([spectra[key].values if spectra else [] for key in (*_FLUX, "coordinate")])
        orders[name] = np.lexsort(columns)
        data[name] = columns[:, orders[name]]
    (first, own), *others = data.items()
    for name, other in others:
        if frames[name] != frames[first]:
            how = "other frames, or another filter"
        elif own.shape != other.shape:
            how = f"{own.shape[1]:,} pixels and {other.shape[1]:,}"
        else:
            differ = ~np.isclose(own, other, rtol=1e-9, atol=0).all(axis=1)
            how = "other " + ("wavelengths" if differ[2] else "fluxes" if differ[0] else "errors")
            if not differ.any():
                continue
        raise EmberlineError(
            f"{first} and {name} are fits of different data ({how}), so they cannot be compared. Give both "
            "the same files, ranges, masks and units."
        )
    return orders


def _bayes_factor(first: dict[str, Any], other: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """What to add to the other's row, and the ends of sentences about the two."""
    if not (first["log_evidence"] and other["log_evidence"]):
        return {}, []
    own, others = (each["evidence"]["flat_priors"] for each in (first, other))
    if unlike := [kind for kind in own | others if own.get(kind) != others.get(kind)]:
        return {}, [
            f"differ in their free {' and '.join(unlike)}. Those have flat priors with no bounds, which "
            "then do not cancel, so there is no Bayes factor. Go by the leave-one-out scores."
        ]
    (value, error), (less, also) = (
        (each["log_evidence"]["value"], each["log_evidence"]["error"]) for each in (first, other)
    )
    value, doubts = value - less, []
    if first["own_term"] or other["own_term"]:
        doubts.append(
            "have a Bayes factor only if a term of your own is the same in both, or is normalised in each."
        )
    if first["self_check"] and other["self_check"]:
        shift = first["self_check"]["mean"] - other["self_check"]["mean"]
        if abs(shift) > max(_NUMERICS[0], _NUMERICS[1] * abs(value)):
            doubts.append(
                f"would differ by about {shift:+.1f} more in ln Z with the self-check's finer model. Use "
                "more grid points or atmosphere.levels_per_dex in both."
            )
    return {"log_bayes_factor": {"value": value, "error": math.hypot(error, also)}}, doubts


def _leave_one_out(pointwise: Floats) -> tuple[Floats, int]:
    """Each pixel's score from (chain, draw, pixel) log-likelihoods, and how many of those are unreliable."""
    from arviz_stats.base import array_stats

    draws = pointwise.reshape(-1, pointwise.shape[-1]).T.astype(float)
    scores, shapes = -logsumexp(-draws, axis=1, b=1 / draws.shape[1]), np.zeros(len(draws))
    # Pareto smoothing is slow, and changes nothing where the weights are all alike.
    if (uneven := np.ptp(draws, axis=1) > _EVEN).any() and draws.shape[1] >= _FEWEST_DRAWS:
        weights, shapes[uneven] = array_stats.psislw(draws[uneven])
        scores[uneven] = logsumexp(draws[uneven] + weights, axis=1)
    return scores, int(np.sum(~(shapes <= min(1 - 1 / math.log10(draws.shape[1] + 10), _WORST_SHAPE))))


def _total(scores: Floats) -> dict[str, float]:
    return {"value": float(scores.sum()), "error": float(scores.std() * math.sqrt(len(scores)))}
