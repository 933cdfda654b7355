"""The way down to a peak when the likelihood is a sum of squares."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from emberline.inference.peak import WIDEST, Peak
from emberline.inference.staged import StagedTarget
from emberline_core.grid import Floats

_MOST_STEPS = 400
_STALE = 20  # steps, after which the Hessian is measured again
_LONGEST = 3.0  # step, in the prior's standard deviations
_STIFF = 30.0  # times the curvature along a step, for a direction to count as a wall
_ENOUGH = 0.003  # in energy


def gauss_newton(
    target: StagedTarget,
    position: Floats,
    spread: Floats,
    is_done: Callable[[float, Floats], bool] = lambda *_: False,
) -> tuple[float, Floats]:
    """The lowest energy and its position, by steps within a trust region, or until it `is_done`.

    A Hessian costs an evaluation for each parameter, so BFGS keeps it up to date for a few steps.
    """
    energy, gradient = target(position)
    radius, age, when_measured = 1.0, _STALE, np.inf
    for _ in range(_MOST_STEPS):
        if not np.isfinite(energy) or is_done(energy, position):
            break
        if age >= _STALE:
            if energy > when_measured - 0.05:
                break
            hessian = target.curvature(position, spread) + np.eye(target.size) / WIDEST**4
            radius, age, when_measured = max(radius, 0.1), 0, energy
        slope = gradient * spread
        step = _within(radius, hessian, slope)
        hoped = -slope @ step - step @ hessian @ step / 2
        if hoped < _ENOUGH:
            if energy > when_measured - 1:
                break
            age = _STALE
            continue
        new_energy, new_gradient = target(position + spread * step)
        if hoped > 0.3 and energy - 0.1 * hoped < new_energy < np.inf:
            # A straight step leaves a curved valley. Go back down its wall before judging it.
            stiffer = hessian + _STIFF * (step @ hessian @ step) / (step @ step) * np.eye(target.size)
            back = _within(float(np.linalg.norm(step)) / 2, stiffer, new_gradient * spread)
            if (state := target(position + spread * (step + back)))[0] < new_energy:
                step, (new_energy, new_gradient) = step + back, state
        gain, change = energy - new_energy, new_gradient * spread - slope
        if max(float(hoped), abs(gain)) < 0.3:
            gain = float(-(slope + change / 2) @ step)  # the energy's own rounding may be larger
        pushed = hessian @ step
        if gain > -3 * hoped and change @ step > 0:
            hessian += np.outer(change, change) / (change @ step) - np.outer(pushed, pushed) / (pushed @ step)
        length = float(np.linalg.norm(step))
        if gain < 0.1 * hoped:
            radius = length / (2 if gain > -3 * hoped else 4)
        elif gain > 0.6 * hoped:
            radius = min(max(radius, 2 * length), _LONGEST)
        if gain > 0:
            position, energy, gradient = position + spread * step, new_energy, new_gradient
        age += 1
    return energy, position


def gauss_newton_peak(target: StagedTarget, energy: float, position: Floats, spread: Floats) -> Peak:
    """As `measure`. On a curved ridge this is the curvature of its floor, wherever a descent ended."""
    hessian, scale = target.curvature(position, spread, is_precise=True), np.diag(spread)
    for block in target.blocks:
        values, vectors = np.linalg.eigh(hessian[np.ix_(block, block)])
        scale[np.ix_(block, block)] = spread[block, None] * vectors / np.sqrt(np.maximum(values, WIDEST**-2))
    return Peak(position, scale, energy)


def _within(radius: float, hessian: Floats, slope: Floats) -> Floats:
    """The step to a quadratic's least value, if need be shortened as by Levenberg and Marquardt."""
    values, vectors = np.linalg.eigh(hessian)
    values, along = np.maximum(values, 1e-3), slope @ vectors

    def excess(damping: float) -> float:
        return float(np.linalg.norm(along / (values + damping))) - radius

    most = 2 * np.linalg.norm(slope) / radius
    damping = brentq(excess, 0, most, rtol=1e-3, maxiter=500) if excess(0) > 0 else 0
    return -vectors @ (along / (values + damping))
