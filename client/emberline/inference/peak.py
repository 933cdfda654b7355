"""One peak of the posterior: the way down to it in energy, and its curvature."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from emberline.inference.target import Energy, Target
from emberline_core.grid import Floats

WIDEST = 2.0  # no direction is taken to be wider than this many prior standard deviations

Map = Callable[[Callable[..., Any], Iterable[Any]], Iterable[Any]]


class Peak(NamedTuple):
    """The Laplace approximation: position + scale @ (unit Gaussian)."""

    position: Floats
    scale: Floats
    energy: float

    @property
    def log_mass(self) -> float:
        """Of the Gaussian, but for a constant."""
        return float(np.linalg.slogdet(self.scale)[1] - self.energy)

    @property
    def deviation(self) -> Floats:
        """The standard deviation of each element."""
        return np.linalg.norm(self.scale, axis=1)

    @property
    def width(self) -> Floats:
        """The standard deviation of each element while the others are held."""
        return 1 / np.linalg.norm(np.linalg.inv(self.scale), axis=0)

    def distance(self, position: Floats) -> float:
        """In standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.scale, position - self.position)))


def descend(
    target: Energy, start: Floats, basis: Floats, is_done: Callable[[float, Floats], bool] = lambda *_: False
) -> tuple[float, Floats]:
    """The lowest energy and its position, by BFGS along the columns of `basis`, or until it `is_done`."""
    done = False

    def along_basis(step: Floats) -> tuple[float, Floats]:
        energy, gradient = target(start + basis @ step)
        return min(energy, 1e30), gradient @ basis

    def look(intermediate_result: Any) -> None:
        nonlocal done
        if done := is_done(intermediate_result.fun, start + basis @ intermediate_result.x):
            raise StopIteration

    energy, step = np.inf, np.zeros(basis.shape[1])
    for _ in range(5):  # a line search that meets a wall or float32 noise ends BFGS early: start afresh
        result = minimize(
            along_basis, step, jac=True, method="BFGS", callback=look, options={"gtol": 0.05, "maxiter": 500}
        )
        stalled, energy, step = result.fun > energy - 0.1, result.fun, result.x
        if result.success or stalled or done:
            break
    return energy, start + basis @ step


def measure(target: Target, energy: float, position: Floats, spread: Floats, side_by_side: Map) -> Peak:
    """The peak at the end of a descent. `spread` is the prior's."""
    scale = np.diag(spread) / 100
    for _ in range(2):  # the second pass takes steps that suit each direction
        hessian = _hessian(target, position, scale, side_by_side)
        to_prior_units = np.linalg.solve(scale, np.diag(spread))
        values, vectors = np.linalg.eigh(to_prior_units.T @ hessian @ to_prior_units)
        scale = spread[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), WIDEST**-2))
    return Peak(position, scale, energy)


def _hessian(energy: Energy, position: Floats, basis: Floats, side_by_side: Map) -> Floats:
    """From central differences of the gradient along the columns of `basis`, so nothing more is compiled."""

    def curvature(direction: Floats) -> Floats:
        for step in 0.2 / 4.0 ** np.arange(8):
            (ahead, rising), (behind, falling) = (energy(position + s * direction) for s in (step, -step))
            if np.isfinite(ahead + behind):
                return (rising - falling) / (2 * step)
        return np.zeros(len(position))  # the peak lies against a wall

    hessian = np.array(list(side_by_side(curvature, basis.T))) @ basis
    return (hessian + hessian.T) / 2
