"""What a coarse model lacks of the exact one, as a linear function of a few features."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from emberline_core.grid import Floats
from emberline_core.precision import FULL

_REACH = 10.0  # standard deviations of a feature, beyond which the correction levels off
_PENALTIES = 10.0 ** np.arange(-6, 1.1)


class Anchor(NamedTuple):
    """exact / coarse - 1 = offset + features @ slopes. Shapes never change, so a new one compiles nothing."""

    offset: Any  # (pixel,)
    slopes: Any  # (feature, pixel)
    centre: Any  # (feature,)
    gain: Any  # (feature,): one over the standard deviation, or zero

    @classmethod
    def constant(cls, offset: Floats, features: int) -> "Anchor":
        return cls(offset, np.zeros((features, len(offset))), np.zeros(features), np.zeros(features))

    @classmethod
    def fit(cls, features: Floats, ratios: Floats) -> tuple["Anchor", Floats]:
        """By ridge regression on (draw, pixel) values of exact / coarse - 1.

        It also gives the error at each draw of an anchor that was fitted to the others.
        """
        spread = np.where(np.ptp(features, axis=0) > 0, features.std(axis=0), np.inf)
        anchor = cls(None, None, features.mean(axis=0), 1 / spread)
        standard = anchor._standard(features, np)
        mean, count = standard.mean(axis=0), len(features)
        left, values, right = np.linalg.svd(standard - mean, full_matrices=False)
        gram = ratios @ ratios.T

        def unseen(penalty: float) -> Floats:
            rest = np.eye(count) - 1 / count - left * (values**2 / (values**2 + penalty)) @ left.T
            return rest / np.diag(rest)[:, None]

        penalty = min(_PENALTIES, key=lambda each: np.sum(unseen(each) @ gram * unseen(each)))
        slopes = right.T * (values / (values**2 + penalty)) @ left.T @ (ratios - ratios.mean(axis=0))
        anchor = anchor._replace(offset=ratios.mean(axis=0) - mean @ slopes, slopes=slopes)
        return anchor, unseen(penalty) @ ratios

    def _standard(self, features: Any, xp: Any) -> Any:
        standard = xp.clip((features - self.centre) * self.gain, -100 * _REACH, 100 * _REACH)
        return standard / (1 + (standard / _REACH) ** 4) ** 0.25

    def __call__(self, pixels: Any, features: Any, xp: Any = np) -> Any:
        dot = np.dot if xp is np else partial(xp.dot, precision=FULL)
        return pixels + pixels * (self.offset + dot(self._standard(features, xp), self.slopes))
