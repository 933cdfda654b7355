"""The one declaration of a parameter, which the config, `init`, the results and the manual all read."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from emberline.parameters.priors import Interval, Prior, uniform

ANY = (-math.inf, math.inf)
POSITIVE = (math.ulp(0.0), math.inf)
NOT_NEGATIVE = (0.0, math.inf)
FRACTION = (0.0, 1.0)

LOG = "log10_"
DATA_UNIT = "FLUX"  # stands for the unit of an observation's data

DECLARED: list["Quantity"] = []


@dataclass(frozen=True)
class Quantity:
    """What a parameter stands for. NAME, KNOT and PRESSURE in its texts are filled in by the fit.

    Attributes:
        name: Its key under [parameters].
        unit: "" if it has none.
        meaning: A few words.
        label: LaTeX, for math mode.
        domain: What is physical.
        prior: A wide one to start from. None for a quantity that is only derived from others.
        default: Its value if the config has none. Without one it is required.
        is_noise: Whether it leaves the model spectrum as it is.
    """

    name: str
    unit: str
    meaning: str
    label: str
    domain: Interval = ANY
    prior: Prior | None = None
    default: float | None = None
    is_noise: bool = False

    def of(self, name: str) -> "Quantity":
        """That of one absorber."""
        formula = re.sub(r"(?<=[A-Za-z])(\d+)", r"_{\1}", name.replace("_", r"\_"))
        texts = {key: getattr(self, key).replace("NAME", name) for key in ("name", "meaning")}
        return replace(self, **texts, label=self.label.replace("NAME", rf"\mathrm{{{formula}}}"))

    def at(self, knots: Sequence[float]) -> list["Quantity"]:
        """One for each of these pressures, if it is a quantity at knots."""
        if not self.name.endswith("KNOT"):
            return [self]
        return [
            replace(
                self,
                name=self.name.removesuffix("KNOT") + str(number),
                meaning=self.meaning.replace("PRESSURE", f"{pressure:g} bar"),
                label=self.label.replace("KNOT", str(number)),
            )
            for number, pressure in enumerate(knots, 1)
        ]

    def spelt(self, key: str) -> "Quantity":
        """As it stands under `key`: perhaps as a logarithm, and perhaps for one order alone."""
        unit, meaning, label = self.unit, self.meaning, self.label
        if order := key.removeprefix(LOG).removeprefix(self.name)[1:]:
            meaning, label = f"{meaning}, in {order}", rf"{label}\ (\mathrm{{{order.replace('_', '.')}}})"
        if key.startswith(LOG):
            unit, meaning = f"log10({unit})" if unit else "dex", f"log10 of the {meaning}"
            label = rf"\log_{{10}} {label}"
        return replace(self, name=key, unit=unit, meaning=meaning, label=label)

    def line(self, prior: Prior | None = None) -> str:
        """Its line in a config: with this prior, or else with the one to start from."""
        spelt = self
        if not prior and (prior := self.prior) and prior.log_uniform:
            spelt, prior = self.spelt(LOG + self.name), uniform(*map(math.log10, prior.log_uniform))
        return f"{spelt.name} = {prior}  # {spelt.meaning}" + f"; {spelt.unit}" * bool(spelt.unit)


def declare(name: str, unit: str, meaning: str, label: str, *more: Any, **options: Any) -> Quantity:
    """A `Quantity`, which the manual's table then lists."""
    DECLARED.append(Quantity(name, unit, meaning, label, *more, **options))
    return DECLARED[-1]


def in_words(domain: Interval) -> str:
    low, high = domain
    if low == POSITIVE[0]:
        return "above 0" + f", up to {high:g}" * (high < math.inf)
    return "of any size" if domain == ANY else f"from {low:g} to {high:g}".replace("to inf", "up")
