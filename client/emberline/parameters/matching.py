"""Match the config's [parameters] to what the model needs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emberline.parameters.priors import Interval, Prior
from emberline.parameters.quantity import LOG, POSITIVE, Quantity, in_words
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion

Values = Mapping[str, Any]  # of the sampled sites, by name


@dataclass(frozen=True)
class Parameter:
    """One quantity of the model: fixed, or sampled under the name `site`."""

    site: str
    setting: float | Prior
    quantity: Quantity  # as declared: not its logarithm

    @property
    def description(self) -> Quantity:
        """That of the site."""
        return self.quantity.spelt(self.site)

    @property
    def is_free(self) -> bool:
        return isinstance(self.setting, Prior)

    @property
    def prior(self) -> Prior:
        assert isinstance(self.setting, Prior)
        return self.setting

    def is_physical_end(self, bound: float) -> bool:
        """Whether physics, and not just the prior, ends at this value of the site."""
        value = self._linear((bound, bound))[0]
        return any(math.isclose(value, end, abs_tol=1e-300) for end in self.quantity.domain)

    def __call__(self, values: Values) -> Any:
        value: Any = values[self.site] if self.is_free else self.setting
        return 10.0**value if self.site.startswith(LOG) else value

    def _linear(self, ends: Interval) -> Interval:
        if not self.site.startswith(LOG):
            return ends
        low, high = (10.0 ** min(end, 300) if end < math.inf else end for end in ends)
        return low, high

    @property
    def support(self) -> Interval:
        """All that the quantity can be."""
        return self._linear(self.setting.support if isinstance(self.setting, Prior) else (self.setting,) * 2)

    @property
    def reach(self) -> Interval:
        """`support`, less the far tails of a prior with no bounds."""
        return self._linear(self.setting.reach) if isinstance(self.setting, Prior) else self.support


class Parameters:
    """Each part of the model takes the parameters it needs; `finish` reports any left over or missing."""

    def __init__(self, given: Mapping[str, float | Prior]) -> None:
        self._given = given
        self._known: set[str] = set()
        self._missing: dict[str, Quantity] = {}
        self.taken: dict[str, Parameter] = {}
        self.notes: list[str] = []

    @property
    def free(self) -> dict[str, Parameter]:
        return {site: each for site, each in self.taken.items() if each.is_free}

    def along(self, share: float) -> dict[str, float]:
        """Each free site, this share of the way from the low end of its prior's reach to the high one."""
        return {site: float(np.dot(each.prior.reach, [1 - share, share])) for site, each in self.free.items()}

    def has(self, name: str) -> bool:
        self._known |= {name, LOG + name} - self._given.keys()  # what is given must also be taken
        return name in self._given or LOG + name in self._given

    def take(
        self, quantity: Quantity, *, suffixes: Sequence[str] = ("",), separate: bool = False
    ) -> Parameter:
        """The quantity's parameter. One that cannot be negative may be given as `log10_name` instead.

        Args:
            quantity: Its declaration.
            suffixes: Spellings to look for, most particular first, such as "_crires_2", "_crires" and "".
            separate: Sample it under the first suffix, even if its prior stands under a later one.
        """
        name, default = quantity.name, quantity.default
        prefixes = ("", LOG) if quantity.domain[0] >= 0 else ("",)
        self._known |= {prefix + name + suffix for prefix in prefixes for suffix in suffixes}
        for suffix in suffixes:
            found = [prefix for prefix in prefixes if prefix + name + suffix in self._given]
            if len(found) > 1:
                raise EmberlineError(f"parameters has both {name}{suffix} and {LOG}{name}{suffix}. Keep one.")
            if found:
                key = found[0] + name + suffix
                setting = self._given[key]
                site = found[0] + name + suffixes[0] if separate and isinstance(setting, Prior) else key
                if site not in self.taken:
                    self.taken[site] = self._physical(key, Parameter(site, setting, quantity))
                return self.taken[site]
        if default is None:
            self._missing[name] = quantity
        return Parameter(name, math.nan if default is None else default, quantity)

    def _physical(self, key: str, parameter: Parameter) -> Parameter:
        """The parameter, with the tails of a prior that has no bounds cut where physics ends."""
        setting, (low, high) = parameter.setting, parameter.quantity.domain
        if key.startswith(LOG):
            low, high = -math.inf, math.log10(high)
        if isinstance(setting, Prior) and setting.normal:
            physical = 0.0 if low == POSITIVE[0] else low, high
            first, last = np.where(np.isfinite(setting.support), setting.support, physical).tolist()
            if first < last and (np.isfinite(setting.support).any() or low <= setting.normal[0] <= high):
                if setting.reach[0] < first or setting.reach[1] > last:
                    self.notes.append(
                        f"The normal prior of {key} is cut to the physical range [{first:g}, {last:g}]."
                    )
                setting = setting.model_copy(update={"bounds": (first, last)})
        if isinstance(setting, Prior):
            # A prior may end on an open end of the domain, which it never draws.
            inside = math.nextafter(setting.reach[0], math.inf) >= low and setting.reach[1] <= high
        else:
            inside = low <= setting <= high
        if not inside:
            raise EmberlineError(
                f"parameters.{key} is {parameter.setting}, but only values {in_words((low, high))} are "
                "physical. Keep to those."
            )
        return replace(parameter, setting=setting)

    def finish(self, idle: Sequence[str] = ()) -> None:
        """Fail on what is misspelt or missing. Names that start like `idle` belong to parts not in use."""
        faults = []
        for key in [key for key in self._given if key not in self._known]:
            alike = {name for name in self._known if name.startswith(LOG) == key.startswith(LOG)}
            hint = suggestion(key, alike)
            if not key.removeprefix(LOG).startswith(tuple(idle)) or self._missing.keys() & set(idle):
                faults.append(f"parameters.{key} is not a parameter of this model. {hint}")
            else:
                message = f"parameters.{key} is ignored: this model has no use for it."
                warnings.warn(message + f" {hint}" * hint.endswith("?"), EmberlineWarning, stacklevel=2)
        self.check_missing(faults)

    def check_missing(self, others: Sequence[str] = ()) -> None:
        """Fail on what is missing so far, and on any other faults."""
        faults = list(others)
        if self._missing:
            faults.append(
                f"The model needs {', '.join(self._missing)}. Give each a number or a prior under "
                "[parameters], such as:"
            )
            faults += [f"  {each.line()}" for each in self._missing.values()]
        if faults:
            raise EmberlineError("\n".join(faults))
