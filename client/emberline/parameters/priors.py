"""A parameter's prior, as the config file spells it."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, field_serializer, model_validator

from emberline_core.schema import Positive, Record

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

Interval = tuple[float, float]
_End = Annotated[float, Field(allow_inf_nan=True)]

# A prior with no bounds is taken to end where this little of it is left: 1e-9.
_NORMAL_REACH = 6.0
_EXPONENTIAL_REACH = 21.0


class Prior(Record):
    """Exactly one of the four kinds. `bounds` cuts a normal."""

    uniform: Interval | None = None
    log_uniform: tuple[Positive, Positive] | None = None
    normal: tuple[float, Positive] | None = None  # mean, standard deviation
    exponential: Positive | None = None  # rate
    bounds: tuple[_End, _End] | None = None

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (
            sum(kind is not None for kind in (self.uniform, self.log_uniform, self.normal, self.exponential))
            != 1
        ):
            raise ValueError("give a number, or exactly one of uniform, log_uniform, normal and exponential.")
        if self.bounds and not self.normal:
            raise ValueError("bounds go with a normal prior only. Remove them.")
        low, high = self.support
        if not low < high:
            raise ValueError(f"the range [{low:g}, {high:g}] is reversed or empty. Put the low end first.")
        return self

    @field_serializer("bounds", when_used="json-unless-none")
    def _json_has_no_infinity(self, bounds: Interval) -> list[float | str]:
        return [end if math.isfinite(end) else str(end) for end in bounds]

    @property
    def support(self) -> Interval:
        unbounded = (0.0 if self.exponential else -math.inf, math.inf)
        return self.uniform or self.log_uniform or self.bounds or unbounded

    @property
    def reach(self) -> Interval:
        """The finite interval that the grid must serve."""
        if self.exponential:
            return 0.0, _EXPONENTIAL_REACH / self.exponential
        if not self.normal:
            return self.support
        (mean, deviation), (low, high) = self.normal, self.support
        tail = _NORMAL_REACH * deviation
        return max(low, min(mean, high) - tail), min(high, max(mean, low) + tail)

    def distribution(self) -> "Distribution":
        """NumPyro's."""
        import numpyro.distributions as dist

        from emberline.parameters.truncated import TruncatedNormal

        if self.uniform:
            return dist.Uniform(*self.uniform)
        if self.log_uniform:
            return dist.LogUniform(*self.log_uniform)
        if self.normal:
            return TruncatedNormal(*self.normal, *self.support)
        return dist.Exponential(self.exponential)

    def __str__(self) -> str:
        """As a config spells it."""

        def spelt(value: Any) -> str:
            return f"[{', '.join(map(spelt, value))}]" if isinstance(value, tuple) else f"{value:.10g}"

        return f"{{ {', '.join(f'{kind} = {spelt(value)}' for kind, value in self if value is not None)} }}"


def uniform(low: float, high: float) -> Prior:
    return Prior(uniform=(low, high))


def log_uniform(low: float, high: float) -> Prior:
    return Prior(log_uniform=(low, high))
