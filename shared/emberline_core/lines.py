"""A list of spectral lines on the host, in float64, in the same form whatever its source."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import CubicSpline

from emberline_core.constants import C2, REFERENCE_TEMPERATURE
from emberline_core.coverage import Coverage
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.product import Product, Variable

DEFAULT_CUTOFF = 25.0  # cm-1

PER_LINE = {
    "wavenumber": "cm-1",
    "log_strength": "ln(cm/molecule)",
    "lower_energy": "cm-1",
    "einstein_a": "s-1",
    "shift": "cm-1/bar",
    "isotopologue": "",
    "width": "cm-1/bar",
    "width_exponent": "",
}


@dataclass(frozen=True, eq=False)
class Isotopologue:
    """What the lines of one isotopologue share."""

    name: str
    mass: float  # atomic mass units
    abundance: float  # its share of the molecules in the list; already part of the strengths
    temperature: Floats  # K, ascending
    partition_function: Floats

    def log_partition_function(self, temperature: ArrayLike) -> Floats:
        """ln Q, by a cubic spline in ln T. It is never extrapolated."""
        wanted = np.asarray(temperature, dtype=np.float64)
        low, high = self.temperature[[0, -1]]
        if not np.all((wanted >= low) & (wanted <= high)):
            worst = wanted.min() if wanted.min() < low else wanted.max()
            raise EmberlineError(
                f"The partition function of {self.name} covers {low:g} to {high:g} K, not {worst:g} K. "
                "Keep temperatures inside that range, or use a line list that reaches further."
            )
        return self._spline(np.log(wanted))

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(np.log(self.temperature), np.log(self.partition_function))


@dataclass(frozen=True, eq=False, repr=False)
class Lines:
    """The lines of one molecule in one background gas, in ascending wavenumber.

    Attributes:
        molecule: Its formula, such as "H2O".
        isotopologues: Masses, abundances and partition functions.
        wavenumber: Unshifted centres, cm-1.
        log_strength: ln of the strength at 296 K in cm per molecule, abundance included.
        lower_energy: cm-1.
        einstein_a: s-1, for the natural width. An atom's is the damping constant of both levels.
        shift: Pressure shift, cm-1/bar.
        isotopologue: Each line's index into `isotopologues`.
        width: (perturber, line) half-widths at 296 K in cm-1/bar, each already multiplied by its
            perturber's share of the gas, so that they add.
        width_exponent: (perturber, line) n in (296 K / T)^n.
        cutoff: A line reaches this far from its unshifted centre, cm-1.
        window: The wavenumbers, cm-1, for which the list holds every line within `cutoff`.
        coverage: None, but for the header of a ready-made table, which has no lines: what that covers.
    """

    molecule: str
    isotopologues: tuple[Isotopologue, ...]
    wavenumber: Floats
    log_strength: Floats
    lower_energy: Floats
    einstein_a: Floats
    shift: Floats
    isotopologue: NDArray[np.int8]
    width: Floats
    width_exponent: Floats
    cutoff: float
    window: tuple[float, float]
    coverage: Coverage | None = None

    def __len__(self) -> int:
        return len(self.wavenumber)

    def __repr__(self) -> str:
        return f"<{len(self):,} lines of {self.molecule} for {self.window[0]:g}-{self.window[1]:g} cm-1>"

    def __getitem__(self, which: slice | NDArray[Any]) -> Self:
        """The lines picked by a slice, a mask or indices."""
        return replace(self, **{name: getattr(self, name)[..., which] for name in PER_LINE})

    @property
    def mass(self) -> float:
        """The mean mass of a molecule, atomic mass units."""
        shares = [each.abundance for each in self.isotopologues]
        return float(np.average([each.mass for each in self.isotopologues], weights=shares))

    @property
    def temperature_range(self) -> tuple[float, float]:
        """The temperatures, K, that every partition function covers."""
        return (
            max(float(each.temperature[0]) for each in self.isotopologues),
            min(float(each.temperature[-1]) for each in self.isotopologues),
        )

    def log_weight(self) -> Floats:
        """ln(g A / 8 pi c nu^2), abundance included: the strength without its thermal factors."""
        return self.log_strength - self._log_thermal_factor(REFERENCE_TEMPERATURE)

    def strength(self, temperature: float) -> Floats:
        """Line strengths at one temperature, cm per molecule."""
        return np.exp(self.log_weight() + self._log_thermal_factor(temperature))

    def _log_thermal_factor(self, temperature: float) -> Floats:
        log_q = np.array([each.log_partition_function(temperature) for each in self.isotopologues])
        stimulated = np.log(-np.expm1(-C2 * self.wavenumber / temperature))
        return stimulated - C2 * self.lower_energy / temperature - log_q[self.isotopologue]

    def near(self, low: float, high: float) -> Self:
        """The lines that reach any wavenumber from `low` to `high`."""
        slack = 1e-12 * high
        if low < self.window[0] - slack or high > self.window[1] + slack:
            raise EmberlineError(
                f"These lines were fetched for {self.window[0]:g}-{self.window[1]:g} cm-1, which does not "
                f"cover {low:g}-{high:g} cm-1. Ask the service for the lines of this grid."
            )
        reach = (self.wavenumber >= low - self.cutoff) & (self.wavenumber <= high + self.cutoff)
        return replace(self[reach], window=(low, high))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Chunks of one list, joined and sorted."""
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], -1) for name in PER_LINE
        }
        return replace(parts[0], **joined)[np.argsort(joined["wavenumber"], kind="stable")]

    def to_product(self) -> Product:
        variables = {}
        for name, units in PER_LINE.items():
            values = getattr(self, name)
            variables[name] = Variable(("perturber", "line")[-values.ndim :], values, units)
        for index, each in enumerate(self.isotopologues):
            axis = f"partition_temperature_{index}"
            variables[axis] = Variable((axis,), each.temperature, "K")
            variables[f"partition_function_{index}"] = Variable((axis,), each.partition_function)
        attributes = {
            "molecule": self.molecule,
            "isotopologues": [
                {"name": each.name, "mass": each.mass, "abundance": each.abundance}
                for each in self.isotopologues
            ],
            "cutoff": self.cutoff,
            "window": list(self.window),
        }
        if self.coverage:
            attributes["coverage"] = asdict(self.coverage)
        return Product(variables, attributes)

    @classmethod
    def from_product(cls, product: Product) -> Self:
        attributes = product.attributes
        isotopologues = tuple(
            Isotopologue(
                **each,
                temperature=product[f"partition_temperature_{index}"],
                partition_function=product[f"partition_function_{index}"],
            )
            for index, each in enumerate(attributes["isotopologues"])
        )
        return cls(
            molecule=attributes["molecule"],
            isotopologues=isotopologues,
            cutoff=attributes["cutoff"],
            window=tuple(attributes["window"]),
            coverage=Coverage.from_record(attributes["coverage"]) if "coverage" in attributes else None,
            **{name: product[name] for name in PER_LINE},
        )
