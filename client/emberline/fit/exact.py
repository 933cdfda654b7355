"""The exact model near a posterior: tables for just those temperatures, a piece of the spectrum at a time."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from emberline.fit.opacities import Need
from emberline.fit.retrieval import Retrieval, Strip
from emberline.inference.target import same_precision
from emberline.parameters.matching import Values
from emberline_core.grid import Floats
from emberline_core.machine import cores

_MOST_BYTES = 1.2e9  # of tables at one time
_BYTES = 28  # for each point, layer and gas: a table's rows over a narrow range of temperatures
_THREADS = 2  # each holds a dozen arrays of layers by points
_MARGIN = 0.03  # in ln T, beyond one and a half times the range of the draws


class Exact:
    """Spectra for draws, on the host. If all tables fit in memory together, they are kept between calls.

    Args:
        retrieval: The fit.
        need: In place of the fit's own layers and tolerance.
        stride: 0.5 for twice the points.
        share: Of the spectrum, to compute. The rest is NaN.
    """

    def __init__(
        self, retrieval: Retrieval, need: Need | None = None, stride: float = 1, share: float = 1
    ) -> None:
        self._retrieval, self._need = retrieval, need or retrieval.need
        column, pressure = retrieval.column, self._need.layers.pressure
        most = _MOST_BYTES * stride / (_BYTES * len(pressure) * (len(column.absorbers) + 2))
        self._cuts = [cut for view in retrieval.views for cut in view.cuts(stride, most, share)]
        self._keeps = sum(cut.grid.points for cut in self._cuts) <= most
        self._held: list[Strip] = []
        self._covered = self._need.temperatures[:, ::-1] * [2, 0.5]  # nothing
        if need is None and max(retrieval.strides) == 1:
            self._held, self._covered = retrieval.exact, self._need.temperatures
            self._cuts = [each.cut for each in self._held]
        self.points = sum(cut.grid.points for cut in self._cuts)
        self.work = self.points * len(pressure)
        self._temperatures = jax.jit(column.layer_temperature)
        self._observed, self._scaled = jax.jit(retrieval.observed), jax.jit(retrieval.scaled)

    def __call__(self, draws: Sequence[Values], shares: Sequence[Mapping[str, float]] = ()) -> Floats:
        """(draw, pixel). `shares` multiply the absorbers that they name, in the first draws."""
        return self.scaled(self.observed(draws, shares), draws)

    def _physical(self, draws: Sequence[Values]) -> list[Values]:
        """Just what the spectrum depends on, so that every draw meets the same compiled code."""
        retrieval = self._retrieval
        sites = [site for site, each in retrieval.parameters.free.items() if not each.quantity.is_noise]
        sites += [each.name for each in retrieval.column.temperature.sites]
        return [{site: np.asarray(draw[site], float) for site in sites} for draw in draws]

    def scaled(self, observed: list[Floats], draws: Sequence[Values]) -> Floats:
        rows = enumerate(self._physical(draws))
        return np.array([self._scaled([each[row] for each in observed], draw) for row, draw in rows])

    def observed(self, draws: Sequence[Values], shares: Sequence[Mapping[str, float]] = ()) -> list[Floats]:
        """(draw, pixel) for each view, before the flux's scale."""
        retrieval, draws = self._retrieval, self._physical(draws)
        whole = dict.fromkeys(retrieval.column.absorbers, 1.0)
        shares = [whole | dict(each) for each in [*shares, *[{}] * (len(draws) - len(shares))]]
        self._cover(np.array([self._temperatures(each) for each in draws]))
        need = replace(self._need, temperatures=self._covered)
        if self._keeps and not self._held:
            self._held = [retrieval.strip(cut, need) for cut in self._cuts]
        observed = {view: np.full((len(draws), len(view.extent)), np.nan) for view in retrieval.views}
        for index, cut in enumerate(self._cuts):
            strip = self._held[index] if self._held else retrieval.strip(cut, need)

            def observe(row: int, strip: Strip = strip) -> None:
                observed[strip.cut.view][row, strip.cut.pixels] = self._observed(
                    strip, draws[row], shares[row]
                )

            observe(0)  # alone, so that only one thread compiles
            with ThreadPoolExecutor(min(cores(), _THREADS)) as pool:
                list(pool.map(same_precision(observe), range(1, len(draws))))
            del strip, observe
        return list(observed.values())

    def release(self) -> None:
        """Give back the tables' memory. They are fetched again if they are needed."""
        self._held = []

    def _cover(self, temperatures: Any) -> None:
        """Widen the range, with room to spare, unless it holds these (draw, layer) temperatures."""
        reach = self._need.temperatures
        kelvin = np.clip(np.nan_to_num(temperatures, nan=0), *reach.T)
        low, high = kelvin.min(axis=0), kelvin.max(axis=0)
        packed = [each.opacities.packed.temperature_range for each in self._held]
        if all(
            np.all((each[:, 0] <= low) & (high <= each[:, 1]))
            for each in packed or [self._covered]
            if each is not None
        ):
            return
        spare = (high / low) ** 0.25 * np.exp(_MARGIN)
        low, high = (
            np.minimum(low / spare, self._covered[:, 0]),
            np.maximum(high * spare, self._covered[:, 1]),
        )
        self._covered, self._held = np.clip(np.c_[low, high], reach[:, :1], reach[:, 1:]), []
