"""The exact model near a posterior: tables for just those temperatures, a piece of the spectrum at a time."""

import errno
import shutil
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from emberline.fit.opacities import Need
from emberline.fit.retrieval import Retrieval, Strip
from emberline.fit.view import Cut
from emberline.inference.target import same_precision
from emberline.parameters.matching import Values
from emberline_core.grid import Floats
from emberline_core.machine import cores

_MOST_BYTES = 0.8e9  # of tables at one time
_SPARE_DISK = 5e9  # bytes that they leave free
_BYTES = 44  # for each point, layer and gas: a table's rows over a posterior's range of temperatures
_THREADS = 2
_FEW = 2  # strips
# To each side of the draws' temperatures: a share of their range in ln T, and more. Many strips get the wider
# margins, since a draw that leaves them has all put together again.
_MARGINS, _WIDE_MARGINS = (0.25, 0.03), (0.5, 0.15)


class Exact:
    """Spectra for draws, on the host. Tables are kept between calls: in memory if they fit, or else on disk.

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
        self._is_small = sum(cut.grid.points for cut in self._cuts) <= most
        self._held: dict[Cut, Strip | _OnDisk] = {}
        self._tabulated: Floats | None = None  # what those cover, which is rounded outward
        self._covered = self._need.temperatures[:, ::-1] * [2, 0.5]  # nothing
        if need is None and max(retrieval.strides) == 1:
            self._held, self._covered = {x.cut: x for x in retrieval.exact}, self._need.temperatures
            self._cuts, self._is_small = list(self._held), True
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
        observed = {view: np.full((len(draws), len(view.extent)), np.nan) for view in retrieval.views}
        for cut in self._cuts:
            strip = self._strip(cut)

            def observe(row: int, strip: Strip = strip) -> None:
                observed[strip.cut.view][row, strip.cut.pixels] = self._observed(
                    strip, draws[row], shares[row]
                )

            observe(0)  # alone, so that only one thread compiles
            with ThreadPoolExecutor(min(cores(), _THREADS)) as pool:
                list(pool.map(same_precision(observe), range(1, len(draws))))
            del strip, observe
        return list(observed.values())

    def strips_at(self, values: Values) -> list[Strip]:
        """All pixels, on the exact layers, for these values. Its own, unless it has many."""
        self._cover(np.array([self._temperatures(self._physical([values])[0])]))
        is_few = self._is_small or len(self._cuts) <= _FEW
        return list(map(self._strip, self._cuts)) if is_few else self._retrieval.strips_at(values)

    def _strip(self, cut: Cut) -> Strip:
        if held := self._held.get(cut):
            return held.read() if isinstance(held, _OnDisk) else held
        strip = self._retrieval.strip(cut, replace(self._need, temperatures=self._covered))
        if (own := strip.opacities.packed.temperature_range) is not None:
            self._tabulated = own
        with suppress(OSError):  # with no room, it is put together again for each call
            self._held[cut] = strip if self._is_small else _OnDisk(strip, self._retrieval.service._home)
        return strip

    def release(self) -> None:
        """Give back the tables' memory. They are fetched again if they are needed."""
        self._held = {}

    def _cover(self, temperatures: Any) -> None:
        """Widen the range, with room to spare, unless it holds these (draw, layer) temperatures."""
        reach = self._need.temperatures
        kelvin = np.clip(np.nan_to_num(temperatures, nan=0), *reach.T)
        low, high = kelvin.min(axis=0), kelvin.max(axis=0)
        held = self._covered if self._tabulated is None or not self._held else self._tabulated
        if np.all((held[:, 0] <= low) & (high <= held[:, 1])):
            return
        share, more = _MARGINS if len(self._cuts) <= _FEW else _WIDE_MARGINS
        spare = (high / low) ** share * np.exp(more)
        low, high = (
            np.minimum(low / spare, self._covered[:, 0]),
            np.maximum(high * spare, self._covered[:, 1]),
        )
        self._covered, self._held = np.clip(np.c_[low, high], reach[:, :1], reach[:, 1:]), {}


class _OnDisk:
    """A strip whose tables lie in a nameless file. Mapping that is far quicker than unpacking their tiles."""

    def __init__(self, strip: Strip, folder: Path) -> None:
        rows = np.asarray(_rows(strip))
        if shutil.disk_usage(folder).free < rows.nbytes + _SPARE_DISK:
            raise OSError(errno.ENOSPC)
        self._file, self._shape = tempfile.TemporaryFile(dir=folder), rows.shape  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.write(rows.data if rows.size else b" ")
        self._file.flush()
        self._rest = eqx.tree_at(_rows, strip, np.empty(0))

    def read(self) -> Strip:
        rows = np.asarray(np.memmap(self._file, np.float32, "c", shape=self._shape))
        return eqx.tree_at(_rows, self._rest, jax.device_put(rows, may_alias=True))


def _rows(strip: Strip) -> Any:
    return strip.opacities.packed._rows
