"""Leave out the layers that the priors cannot see: a gradient costs in proportion to the rest."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from emberline.fit.retrieval import Retrieval, Windows
from emberline.parameters.matching import Values
from emberline.transfer.emission import Transfer

_DRAWS, _CORNERS = 16, 48
_SHARE_OF_TOLERANCE = 0.25  # for each end; the table has the rest


class Trim:
    """Tries cuts at the top and at the bottom, and keeps the deepest of each that is within the tolerance.

    The worst case lies where several parameters are at an end, so most trials are corners of the prior.

    Attributes:
        layers: What is left.
        error: The largest relative change of a pixel in all trials so far.
    """

    def __init__(self, retrieval: Retrieval) -> None:
        self._retrieval, section = retrieval, retrieval.column.section
        self.layers = layers = retrieval.column.layers
        self.error, count = 0.0, layers.count
        if not section.trim_layers or section.clouds or section.transfer not in ("n-stream", "two-stream"):
            return
        tops = [layers.trimmed(first, count) for first in np.unique(np.arange(0, 25) * count // 40)]
        bottoms = [layers.trimmed(0, count - cut) for cut in np.unique(np.arange(0, 10) * count // 40)]

        # A layer of no depth does nothing, so one compiled solver tries every cut.
        self._weights = np.zeros((len(tops) + len(bottoms), count))
        for row, each in zip(self._weights, tops + bottoms, strict=True):
            row[slice(*each.kept)] = each.thickness / layers.thickness[slice(*each.kept)]
        self._compiled = jax.jit(self._changes)

        draw, random = jax.jit(lambda key: handlers.seed(retrieval.sample, key)()), np.random.default_rng(0)
        trials = jax.device_get([draw(jax.random.key(seed)) for seed in range(_DRAWS + _CORNERS)])
        self._like = trials[0]
        ends = [retrieval.parameters.along(share) for share in (1e-4, 1 - 1e-4)]
        for trial in trials[_DRAWS:]:
            trial.update({site: ends[random.integers(2)][site] for site in ends[0]})
        errors = self._errors(trials)
        if len(errors) < _DRAWS // 2:  # most of the prior is truncated away, and the rest says too little
            return
        top, bottom = (np.maximum.accumulate(part) for part in np.split(errors.max(axis=0), [len(tops)]))
        budget = _SHARE_OF_TOLERANCE * section.table_tolerance
        i, j = (max(int(np.sum(each <= budget)) - 1, 0) for each in (top, bottom))
        self._cuts = [i, len(tops) + j]
        self.layers, self.error = (
            layers.trimmed(tops[i].kept[0], bottoms[j].kept[1]),
            float(top[i] + bottom[j]),
        )

    def check(self, draws: Iterable[Values]) -> None:
        """Try these values too."""
        if self.layers.kept != (0, self.layers.count):
            self.error = float(self._errors(draws)[:, self._cuts].sum(axis=1).max(initial=self.error))

    def _errors(self, trials: Iterable[Values]) -> Any:
        """(trial, cut), for the trials that the priors allow."""
        alike = (
            {site: np.asarray(each[site], like.dtype) for site, like in self._like.items()} for each in trials
        )
        errors = np.array([self._compiled(self._retrieval.windows, values) for values in alike])
        return errors[np.isfinite(errors).all(axis=1)]

    def _changes(self, windows: Windows, values: Values) -> Any:
        column, found = self._retrieval.column, []
        transfer = column.transfer(values)
        assert isinstance(transfer, Transfer)
        for segment, own in zip(self._retrieval.segments, windows, strict=True):
            for window in own:
                atmosphere = column.atmosphere(values, window.opacities)
                depth, source = atmosphere.optical_depth(), transfer.source(atmosphere)
                flux = jax.lax.map(
                    lambda w, depth=depth, source=source: transfer.solve(depth * w[:, None], source),
                    self._weights.astype(depth.dtype),
                )
                seen = jax.vmap(segment.observe, (0, None, None))(flux, window.instrument, values)
                found.append(jnp.max(jnp.abs(seen / seen[0] - 1), axis=1))
        return jnp.where(column.is_allowed(values), jnp.max(jnp.stack(found), axis=0), jnp.nan)
