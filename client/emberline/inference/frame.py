"""The coordinates in which the chains move: ones in which the posterior is close to a unit Gaussian.

Three maps lead from those white coordinates to NumPyro's. A matrix mixes them. A monotone spline stretches
each that is skewed by itself, as an upper limit is. Then a shear adds to each parameter a cubic function of
those less constrained than it, since degeneracies between temperature, radius and mixing ratios are thin and
curved. All three are exact changes of variable, so a poor frame costs only time.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from emberline_core.grid import Floats
from emberline_core.precision import FULL

LANDMARKS = 400  # warm-up draws that the cubics are fitted to
_REACH, _CELL = 4.0, 1 / 16
KNOTS = np.arange(-_REACH - _CELL, _REACH + 1.5 * _CELL, _CELL)

_dot = partial(jnp.dot, precision=FULL)


class Frame(NamedTuple):
    """Shapes never change, so a new frame compiles nothing. A cubic is a kernel sum over the landmarks."""

    centre: Any  # (size,)
    scale: Any  # (size, size)
    quantiles: Any  # (size, knot): control points of each B-spline; zero where there is none
    order: Any  # (size,)
    squash: Any  # (4, size): the centre and width inside a tanh, and the mean and spread outside it
    slopes: Any  # (2, size, size): of each parameter on the earlier ones, and on their features
    relevance: Any  # (size, size): of each feature to each parameter; zero unless it comes earlier
    landmarks: Any  # (landmark, size) features
    weights: Any  # (size, landmark)

    @classmethod
    def linear(cls, centre: Floats, scale: Floats) -> "Frame":
        size = len(scale)
        return cls(
            centre=centre,
            scale=scale,
            quantiles=np.zeros((size, len(KNOTS))),
            order=np.arange(size, dtype=np.int32),
            squash=np.outer([0.0, 1, 0, 1], np.ones(size)),
            slopes=np.zeros((2, size, size)),
            relevance=np.zeros((size, size)),
            landmarks=np.zeros((LANDMARKS, size)),
            weights=np.zeros((size, LANDMARKS)),
        )

    @property
    def is_stretched(self) -> Any:
        return self.quantiles[:, -1] > self.quantiles[:, 0]

    def place(self, white: Array) -> tuple[Array, Array]:
        """The position, and the logarithm of the Jacobian but for a constant."""
        straight, slope, _ = self.stretch(self.centre + _dot(self.scale, white), jnp)

        def shear(position: Array, index: Array) -> tuple[Array, None]:
            features = self.features(position, jnp)
            similarity = _dot(self.landmarks, self.relevance[index] * features)
            line = _dot(self.slopes[0, index], position) + _dot(self.slopes[1, index], features)
            return position.at[index].add(line + _dot(self.weights[index], (1 + similarity) ** 3)), None

        return lax.scan(shear, straight, self.order)[0], jnp.log(slope).sum()

    def placed(self, white: Floats) -> tuple[Floats, Floats]:
        """`place` for (draw, size) on the host, with the log-density that unit Gaussian draws have there."""
        positions, slope, _ = self.stretch(self.centre + white @ self.scale.T)
        for index in self.order:
            features = self.features(positions)
            positions[:, index] += positions @ self.slopes[0, index] + features @ self.slopes[1, index]
            if self.weights[index].any():
                similarity = features * self.relevance[index] @ self.landmarks.T
                positions[:, index] += (1 + similarity) ** 3 @ self.weights[index]
        density = -np.sum((white**2 + np.log(2 * np.pi)) / 2 + np.log(slope), axis=1)
        return positions, density - np.linalg.slogdet(self.scale)[1]

    def whiten(self, positions: Floats) -> Floats:
        """The inverse of `place`, for (draw, size) positions on the host."""
        return np.linalg.solve(self.scale, (self.unstretch(self.straighten(positions)) - self.centre).T).T

    def features(self, position: Any, xp: Any = np) -> Any:
        centre, width, mean, spread = self.squash
        return (xp.tanh((position - centre) / width) - mean) / spread

    def straighten(self, positions: Floats) -> Floats:
        features = self.features(positions)
        straight = positions - positions @ self.slopes[0].T - features @ self.slopes[1].T
        for index in np.flatnonzero(self.weights.any(axis=1)):
            similarity = features * self.relevance[index] @ self.landmarks.T
            straight[:, index] -= (1 + similarity) ** 3 @ self.weights[index]
        return straight

    def stretch(self, mixed: Any, xp: Any = np) -> tuple[Any, Any, Any]:
        """The splines, which go on straight beyond their knots, and their first two derivatives."""
        inside = xp.clip(mixed, -_REACH, _REACH)
        cell = xp.clip(xp.floor((inside + _REACH) / _CELL).astype(int), 0, len(KNOTS) - 4)
        t = (inside + _REACH) / _CELL - cell
        points = self.quantiles[xp.arange(len(self.scale))[:, None], cell[..., None] + xp.arange(4)]
        a, b, c = (points[..., k + 1] - points[..., k] for k in range(3))
        value = points[..., 1] + (-((1 - t) ** 3) * a + (1 + t * (3 + t * (3 - 2 * t))) * b + t**3 * c) / 6
        slope = ((1 - t) ** 2 * a + (1 + 2 * t * (1 - t)) * b + t**2 * c) / (2 * _CELL)
        bend = (inside == mixed) * ((t - 1) * a + (1 - 2 * t) * b + t * c) / _CELL**2
        value = xp.where(self.is_stretched, value + slope * (mixed - inside), mixed)
        return value, xp.where(self.is_stretched, slope, 1), bend

    def unstretch(self, straight: Floats) -> Floats:
        if not self.is_stretched.any():
            return straight
        mixed = np.zeros_like(straight)
        for step in 2.0 ** np.arange(12, -36, -1):
            mixed += step * np.sign(straight - self.stretch(mixed)[0])
        return np.where(self.is_stretched, mixed, straight)
