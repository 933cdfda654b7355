"""Leave out the layers that no draw from the prior can see: a gradient costs in proportion to the rest."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from emberline.atmosphere.layers import Layers
from emberline.fit.retrieval import Retrieval, Windows
from emberline.parameters.matching import Values
from emberline.transfer.emission import Transfer

_DRAWS = 32
_SHARE_OF_TOLERANCE = 0.25  # for each end; the table has the rest


class Trim(NamedTuple):
    layers: Layers
    error: float  # the largest relative change of a pixel, in the draws


def measure_trim(retrieval: Retrieval) -> Trim:
    """Try cuts at the top and at the bottom, and keep the deepest of each that stays within the tolerance."""
    column = retrieval.column
    layers, count = column.layers, column.layers.count
    section = column.section
    if not section.trim_layers or section.clouds or section.transfer not in ("n-stream", "two-stream"):
        return Trim(layers, 0.0)
    transfer = column.transfer({})
    assert isinstance(transfer, Transfer)
    tops = [layers.trimmed(first, count) for first in np.unique(np.arange(0, 25) * count // 40)]
    bottoms = [layers.trimmed(0, count - cut) for cut in np.unique(np.arange(0, 10) * count // 40)]

    # A layer of no depth does nothing, so one compiled solver tries every cut.
    weights = np.zeros((len(tops) + len(bottoms), count))
    for row, each in zip(weights, tops + bottoms, strict=True):
        row[slice(*each.kept)] = each.thickness / layers.thickness[slice(*each.kept)]

    @jax.jit
    def changes(windows: Windows, key: Any) -> Any:
        values: Values = handlers.seed(retrieval.sample, key)()
        found = []
        for segment, own in zip(retrieval.segments, windows, strict=True):
            for window in own:
                atmosphere = column.atmosphere(values, window.opacities)
                depth, source = atmosphere.optical_depth(), transfer.source(atmosphere)
                flux = jax.lax.map(
                    lambda w, depth=depth, source=source: transfer.solve(depth * w[:, None], source),
                    weights.astype(depth.dtype),
                )
                seen = jax.vmap(segment.observe, (0, None, None))(flux, window.instrument, values)
                found.append(jnp.max(jnp.abs(seen / seen[0] - 1), axis=1))
        return jnp.where(column.is_allowed(values), jnp.max(jnp.stack(found), axis=0), jnp.nan)

    errors = np.array([changes(retrieval.windows, jax.random.key(seed)) for seed in range(_DRAWS)])
    errors = errors[np.isfinite(errors).all(axis=1)]
    if len(errors) < _DRAWS // 4:  # most of the prior is truncated away, and the rest says too little
        return Trim(layers, 0.0)
    top, bottom = (np.maximum.accumulate(part) for part in np.split(errors.max(axis=0), [len(tops)]))
    budget = _SHARE_OF_TOLERANCE * section.table_tolerance
    i, j = np.sum(top <= budget) - 1, np.sum(bottom <= budget) - 1
    return Trim(layers.trimmed(tops[i].kept[0], bottoms[j].kept[1]), float(top[i] + bottom[j]))
