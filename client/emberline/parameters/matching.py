"""Match the config's [parameters] to what the model needs."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from emberline.parameters.priors import Interval, Prior
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion

Values = Mapping[str, Any]  # of the sampled sites, by name

ANY = (-math.inf, math.inf)
POSITIVE = (math.ulp(0.0), math.inf)
NOT_NEGATIVE = (0.0, math.inf)
FRACTION = (0.0, 1.0)

_LOG = "log10_"


@dataclass(frozen=True)
class Parameter:
    """One quantity of the model: fixed, or sampled under the name `site`."""

    site: str
    setting: float | Prior
    domain: Interval  # what is physical, for the quantity and not for its logarithm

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
        return any(math.isclose(value, end, abs_tol=1e-300) for end in self.domain)

    def __call__(self, values: Values) -> Any:
        value: Any = values[self.site] if self.is_free else self.setting
        return 10.0**value if self.site.startswith(_LOG) else value

    def _linear(self, ends: Interval) -> Interval:
        if not self.site.startswith(_LOG):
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
        self._missing: list[str] = []
        self.taken: dict[str, Parameter] = {}
        self.notes: list[str] = []

    @property
    def free(self) -> dict[str, Parameter]:
        return {site: each for site, each in self.taken.items() if each.is_free}

    def has(self, name: str) -> bool:
        self._known |= {name, _LOG + name}
        return name in self._given or _LOG + name in self._given

    def take(
        self,
        name: str,
        domain: Interval,
        default: float | None = None,
        *,
        suffixes: Sequence[str] = ("",),
        separate: bool = False,
    ) -> Parameter:
        """The parameter `name`. One that cannot be negative may be given as `log10_name` instead.

        Args:
            name: Its plain name.
            domain: What is physical.
            default: Its value if the config has none. Without one it is required.
            suffixes: Spellings to look for, most particular first, such as "_crires_2", "_crires" and "".
            separate: Sample it under the first suffix, even if its prior stands under a later one.
        """
        prefixes = ("", _LOG) if domain[0] >= 0 else ("",)
        self._known |= {prefix + name + suffix for prefix in prefixes for suffix in suffixes}
        for suffix in suffixes:
            found = [prefix for prefix in prefixes if prefix + name + suffix in self._given]
            if len(found) > 1:
                raise EmberlineError(
                    f"parameters has both {name}{suffix} and {_LOG}{name}{suffix}. Keep one."
                )
            if found:
                key = found[0] + name + suffix
                setting = self._given[key]
                site = found[0] + name + suffixes[0] if separate and isinstance(setting, Prior) else key
                if site not in self.taken:
                    self.taken[site] = self._physical(key, Parameter(site, setting, domain))
                return self.taken[site]
        if default is None:
            self._missing.append(name)
        return Parameter(name, math.nan if default is None else default, domain)

    def _physical(self, key: str, parameter: Parameter) -> Parameter:
        """The parameter, with the tails of a prior that has no bounds cut where physics ends."""
        setting, (low, high) = parameter.setting, parameter.domain
        if key.startswith(_LOG):
            low, high = -math.inf, math.log10(high)
        if (
            isinstance(setting, Prior)
            and setting.normal
            and not setting.bounds
            and low <= setting.normal[0] <= high
        ):
            low = 0.0 if low == POSITIVE[0] else low
            if setting.reach[0] < low or setting.reach[1] > high:
                self.notes.append(
                    f"The normal prior of {key} is cut to the physical range [{low:g}, {high:g}]."
                )
            return Parameter(
                parameter.site, setting.model_copy(update={"bounds": (low, high)}), parameter.domain
            )
        if isinstance(setting, Prior):
            # A prior may end on an open end of the domain, which it never draws.
            inside = math.nextafter(setting.reach[0], math.inf) >= low and setting.reach[1] <= high
        else:
            inside = low <= setting <= high
        if not inside:
            allowed = "above 0" if low == POSITIVE[0] else f"from {low:g} to {high:g}".replace("to inf", "up")
            raise EmberlineError(
                f"parameters.{key} is {setting}, but only values {allowed} are physical. Keep to those."
            )
        return parameter

    def finish(self, idle: Sequence[str] = ()) -> None:
        """Fail on what is misspelt or missing. Names that start like `idle` belong to parts not in use."""
        for key in [key for key in self._given if key not in self._known]:
            if not key.removeprefix(_LOG).startswith(tuple(idle)):
                plain = {name for name in self._known if name.startswith(_LOG) == key.startswith(_LOG)}
                raise EmberlineError(
                    f"parameters.{key} is not a parameter of this model. {suggestion(key, plain)}"
                )
            warnings.warn(f"parameters.{key} is ignored: this model has no use for it.", EmberlineWarning, 2)
        if self._missing:
            raise EmberlineError(
                f"The model needs {', '.join(dict.fromkeys(self._missing))}. "
                "Give each a number or a prior under [parameters]."
            )
