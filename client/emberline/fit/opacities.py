"""What absorbs in a fit, fetched for the windows of one grid."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import numpy as np

from emberline.atmosphere.atmosphere import Absorber, Collisions, Constituent, molecules, pairs
from emberline.atmosphere.layers import Layers
from emberline.atmosphere.packed import Packed, PackedGases
from emberline.atmosphere.side_by_side import JoinedOpacity, SideBySide
from emberline.fit.collisions import fetch_cia
from emberline.fit.column import Column
from emberline.service.connection import Service
from emberline_core.constants import ATOMIC_MASS, BAR
from emberline_core.errors import EmberlineError, EmberlineWarning, spelt
from emberline_core.grid import Floats, Grid
from emberline_core.opacity.alkali import AlkaliDoublet
from emberline_core.opacity.base import CROSS_SECTION_UNIT, Opacity
from emberline_core.opacity.lpf import Lpf
from emberline_core.opacity.modit import Modit

_COLDEST_MODIT = 20.0  # K
_SLANT = 100.0  # about how much more gas a grazing ray meets than a vertical one
_NEGLIGIBLE = 0.1  # of the tolerance: the optical depth of a whole column that may be left out
_BLURRED = 1 / 5000  # an element, in ln(wavenumber), that averages a table's errors down by _AVERAGING
_AVERAGING, _LOOSEST = 20.0, 2e-3


class Opacities(eqx.Module):
    """Tables and CIA are packed. Opacities that have no table are `direct`, by their absorber's name."""

    packed: Packed
    direct: list[Opacity]
    names: tuple[str, ...] = eqx.field(static=True)  # of `direct`
    tabulated: tuple[tuple[str, str, float], ...] = eqx.field(static=True)  # name, molecule and mass
    cia: tuple[tuple[str, str], ...] = eqx.field(static=True)

    @property
    def grid(self) -> SideBySide:
        return self.packed.grid

    def constituents(self, mmr: Mapping[str, Any], background: Mapping[str, Any]) -> list[Constituent]:
        amounts = [partial(molecules, molecule, mass, mmr[name]) for name, molecule, mass in self.tabulated]
        amounts += [partial(pairs, pair, background) for pair in self.cia]
        with warnings.catch_warnings(
            action="ignore", category=EmberlineWarning
        ):  # the grid was judged before
            direct = [Absorber(each, mmr[name]) for name, each in zip(self.names, self.direct, strict=True)]
        return [PackedGases(self.packed, amounts), *direct]


@dataclass(frozen=True)
class Need:
    """Opacities at these layers, over these (layer, 2) temperatures and to this tolerance.

    The priors are held to their range at the exact model's layers. A coarse model's lie between those and may
    stray beyond it, so its tables keep their end values there.

    A table's own tolerance is for R = 100,000. If `is_lenient`, lists get a wider one for data far coarser.
    """

    column: Column
    layers: Layers
    temperatures: Floats
    tolerance: float
    is_coarse: bool = False
    is_lenient: bool = False

    def table_options(self, name: str, element: float) -> dict[str, Any]:
        """For `Service.table`. A fixed profile has no range of its own, and a table needs one."""
        column, tolerance = self.column, self.tolerance
        if self.is_lenient and element >= _BLURRED and not column.species[name].coverage:
            tolerance = max(tolerance, min(_AVERAGING * tolerance, _LOOSEST))
        return {
            "pressures": self.layers.pressure,
            "temperature_range": np.clip(
                self.temperatures * [0.999, 1.001], *column.species[name].temperature_range
            ),
            "tolerance": tolerance,
            "max_mmr_per_gravity": self._most_mmr_per_gravity(name),
            "method": column.section.table_method,
            **column.absorbers[name].line_options(),
        }

    def _most_mmr_per_gravity(self, name: str) -> float:
        column = self.column
        return column.composition.most(name) / column.gravity.reach[0] * (_SLANT if column.is_transit else 1)

    def fetch(self, service: Service, grid: SideBySide, element: float = 0.0) -> Opacities:
        """`element` is the narrowest of the pixels that will read them."""
        column = self.column
        column.extinction.fetch(service, grid.bounds)
        tabulated = list(column.absorbers) if column.section.opacity == "table" else []
        cia = [self.cia(service, window) for window in grid.windows]  # first, as it is quick and may fail

        def tables() -> Iterator[tuple[int, int, Any, Any]]:
            for gas, name in enumerate(tabulated):
                most = self._most_mmr_per_gravity(name) * self.layers.thickness * BAR * CROSS_SECTION_UNIT
                most /= column.species[name].mass * ATOMIC_MASS * _NEGLIGIBLE * self.tolerance
                source, options = column.absorbers[name].source, self.table_options(name, element)
                for index, window in enumerate(grid.windows):
                    yield gas, index, service.table(source, window, **options), most
            for index, own in enumerate(cia):
                yield from ((gas, index, each, None) for gas, each in enumerate(own, len(tabulated)))

        makers: list[tuple[str, Any]] = [
            (name, partial(self._lines, service, name)) for name in column.absorbers if name not in tabulated
        ]
        makers += [
            (name, partial(AlkaliDoublet, column.species[name].molecule, beyond=each.cutoff))
            for name, each in column.absorbers.items()
            if each.far_wings
        ]
        species = column.species
        return Opacities(
            Packed(grid, tables(), self.is_coarse),
            [
                JoinedOpacity(grid, species[name].molecule, species[name].mass, list(map(make, grid.windows)))  # type: ignore[arg-type]
                for name, make in makers
            ],
            tuple(name for name, _ in makers),
            tuple((name, species[name].molecule, species[name].mass) for name in tabulated),
            tuple(each.pair for each in cia[0]),
        )

    def cia(self, service: Service, grid: Grid) -> list[Any]:
        section = self.column.section
        with spelt("atmosphere.cia_"):
            cia = [fetch_cia(service, source, grid, section) for source in section.cia]
        for index, each in enumerate(cia):
            Collisions(each, dict.fromkeys(self.column.composition.colliders, 0))  # fails if one is missing
            if sorted(each.pair) in [sorted(other.pair) for other in cia[:index]]:
                raise EmberlineError(f"atmosphere.cia lists {'-'.join(each.pair)} twice. Keep one.")
            each.warn_if_beyond(self.temperatures.min(), self.temperatures.max())
        return cia

    def _lines(self, service: Service, name: str, grid: Grid) -> Opacity:
        absorber = self.column.absorbers[name]
        lines = service.lines(absorber.source, grid, **absorber.line_options())
        if self.column.section.opacity == "lpf":
            return Lpf(lines, grid)
        coldest = max(0.999 * self.temperatures.min(), _COLDEST_MODIT)
        return Modit(lines, grid, min_temperature=coldest, max_pressure=1.001 * self.layers.pressure.max())
