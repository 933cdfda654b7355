"""A fit as the sampler sees it: a coarse model, the exact one to anchor it to, and a finer one to turn to."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpyro
from jaxtyping import Array

from emberline.fit.exact import Exact
from emberline.fit.retrieval import Retrieval
from emberline.fit.velocities import Velocities
from emberline.inference.staged import Look
from emberline.parameters.matching import Values
from emberline_core.grid import Floats


class Stage:
    """The model on every few points of each lattice."""

    def __init__(
        self, retrieval: Retrieval, strides: list[int] | None = None, exact: Exact | None = None
    ) -> None:
        self._retrieval, self._strides = retrieval, strides or retrieval.strides
        self.strips = retrieval.strips(strides) if strides else retrieval.first
        self.exact_model = exact or Exact(retrieval)
        self.step = max(each.cut.grid.velocity_step for each in self.strips)
        self.is_exact = max(self._strides) == 1
        self.noise_sites = {
            site for site, each in retrieval.parameters.free.items() if each.quantity.is_noise
        }
        self.bytes_read = sum(
            each.opacities.packed.bytes_read(len(each.layers.pressure)) for each in self.strips
        )

    def sample(self) -> dict[str, Any]:
        values = self._retrieval.sites()
        numpyro.factor("own_term", self._retrieval.log_extra(values))
        return values

    def pixels(self, values: Values) -> Array:
        return self._retrieval.spectra(self.strips, values)

    def score(self, pixels: Array, values: Values) -> Array:
        return self._retrieval.likelihood(pixels, values)

    def model(self) -> None:
        """With no anchor."""
        values = self.sample()
        numpyro.factor("likelihood", self.score(self.pixels(values), values))

    def features(self, values: Values) -> Array:
        """What may vanish, as a gas may, acts in proportion to itself and not to its logarithm."""
        found = [
            each(values) if each.quantity.domain[0] == 0 else values[site]
            for site, each in self._retrieval.parameters.free.items()
            if site not in self.noise_sites
        ]
        found += [values[each.name] for each in self._retrieval.column.temperature.sites]
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, map(jnp.asarray, found))])

    def leads(self, looks: Iterable[Look]) -> list[Values]:
        """The plane of a sequence's velocities has many false peaks, so it is mapped before any descent."""
        sequences = self._retrieval.sequences
        return Velocities(sequences).leads(looks) if sequences else []

    def exact(self, draws: Sequence[Values]) -> Floats:
        return self.exact_model(draws)

    def finer(self) -> "Stage":
        return Stage(self._retrieval, [max(each // 2, 1) for each in self._strides], self.exact_model)
