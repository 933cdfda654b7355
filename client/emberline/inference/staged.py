"""A posterior in two stages, a model's pixels and their score, of which the first may be an approximation."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax.tree_util import Partial
from jaxtyping import Array
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from emberline.inference.anchor import Anchor
from emberline.inference.target import Energy, Target, call, finite, hoist
from emberline_core.grid import Floats
from emberline_core.precision import cast

Values = dict[str, Any]

_STEP = 0.003  # of the prior's spread, for differences
_NUDGE = 0.003  # of a pixel, at most


class Staged(Protocol):
    """What `sample_staged` and `laplace_staged` take. Arrays that it closes over should be JAX's.

    It may also have `leads`, from the `Look`s at some prior draws to values that the search should start at.
    """

    @property
    def step(self) -> float:
        """Of the grid, km/s."""

    @property
    def is_exact(self) -> bool:
        """If so, `features`, `exact` and `finer` are never called."""

    @property
    def noise_sites(self) -> set[str]:
        """The sampled sites that `pixels` does not depend on."""

    def sample(self) -> Values:
        """Inside NumPyro, draw every site, and add deterministic ones and any factor but the score."""

    def pixels(self, values: Values) -> Array:
        """The cheap model, which is positive."""

    def score(self, pixels: Array, values: Values) -> Array:
        """The log-likelihood, which is close to quadratic in `pixels`."""

    def features(self, values: Values) -> Array:
        """A vector, in which the exact model over the cheap one is close to linear."""

    def exact(self, draws: list[Values]) -> Floats:
        """The exact model's (draw, pixel) values, on the host."""

    def finer(self) -> "Staged":
        """The same problem with half the step."""


class Look(NamedTuple):
    """The cheap model at one position."""

    values: Values
    pixels: Floats
    features: Floats
    anchored: Floats


class StagedTarget(Target):
    """The anchored model's energy. Its two stages are also compiled apart, which is quick.

    The second serves whatever moves only the noise parameters or the pixels, and is not counted among the
    `evaluations`. The first is counted, although it takes no gradient.
    """

    def __init__(self, problem: Staged) -> None:
        self.problem = problem
        super().__init__(lambda: self.problem.sample())
        self._is_noise = np.repeat(
            [name in problem.noise_sites for name in self._sites],
            [int(np.prod(shape)) for shape in self._sites.values()],
        )
        self.blocks = [each for each in (~self._is_noise, self._is_noise) if each.any()]

    def refine(self) -> None:
        """Halve the step. The anchor is lost."""
        self.problem = self.problem.finer()
        self._trace()

    def _trace(self) -> None:
        problem, origin = self.problem, np.zeros(self.size, self.dtype)

        def values_at(vector: Array) -> Values:
            sites = constrain_fn(problem.sample, (), {}, self._unravel(vector))
            return handlers.substitute(problem.sample, data=sites)()

        def anchored(values: Values, anchor: Anchor | None) -> Array:
            pixels = problem.pixels(values)
            return (
                pixels
                if anchor is None
                else anchor(pixels, problem.features(values), jnp).astype(pixels.dtype)
            )

        def energy(vector: Array, pixels: Callable[[Values], Any]) -> Array:
            def model() -> None:
                values = problem.sample()
                numpyro.factor("likelihood", problem.score(pixels(values), values))

            return potential_energy(model, (), {}, self._unravel(vector))

        def first_stage(vector: Array) -> tuple[Values, Array, Any]:
            values = values_at(vector)
            return (
                values,
                problem.pixels(values),
                np.zeros(0) if problem.is_exact else problem.features(values),
            )

        self._first, _, (_, pixels, features) = hoist(first_stage, origin)
        self._pixel_type = pixels.dtype
        anchor = None
        if not problem.is_exact:
            anchor = cast(Anchor.constant(np.zeros(pixels.size), features.size), self.dtype)
        self._second = hoist(
            jax.value_and_grad(lambda vector, pixels: energy(vector, lambda _: pixels), (0, 1)),
            origin,
            pixels,
        )[0]
        self._whole, self.work, _ = hoist(
            lambda anchor, vector: jax.value_and_grad(energy)(vector, lambda x: anchored(x, anchor)),
            anchor,
            origin,
        )
        self.anchor_to(anchor)

    def anchor_to(self, anchor: Anchor | None) -> None:
        on_device = jax.device_put(cast(anchor, self.dtype))
        self.anchor = jax.device_get(on_device)
        self.potential = Partial(self._whole.func, *self._whole.args, on_device)

    def compile_the_rest(self) -> None:
        super().compile_the_rest()
        origin = np.zeros(self.size)
        self.given(self.look(origin).anchored, origin)

    def leads(self, draws: Floats) -> list[Floats]:
        leads = getattr(self.problem, "leads", None)
        return [self.vector(each) for each in leads(map(self.look, draws))] if leads else []

    def look(self, position: Floats) -> Look:
        self.count()
        # With the noise parameters held, no anchor can come to depend on them.
        vector = np.where(self._is_noise, 0, position).astype(self.dtype)
        values, *arrays = jax.device_get(call(self._first, vector))
        pixels, features = (np.asarray(each, np.float64) for each in arrays)
        return Look(
            values, pixels, features, pixels if self.anchor is None else self.anchor(pixels, features)
        )

    def given(self, pixels: Floats, position: Floats) -> tuple[float, Floats, Floats]:
        """The energy with these pixels for the model's, and its gradients by the position and by them."""
        energy, gradients = call(self._second, position.astype(self.dtype), pixels.astype(self._pixel_type))
        return float(energy), *(np.asarray(each, np.float64) for each in gradients)  # type: ignore[return-value]

    def gain(self, pixels: Floats, others: Floats, position: Floats) -> float:
        """The log-likelihood of `others` less that of `pixels`."""
        (before, _, slope), (after, _, other_slope) = (
            self.given(each, position) for each in (pixels, others)
        )
        # The trapezoid rule is exact for a quadratic, and free of the rounding of two large energies.
        smooth = (slope + other_slope) @ (pixels - others) / 2
        rounding = 16 * np.finfo(self.dtype).eps * (abs(before) + len(pixels))
        return float(smooth) if abs(before - after - smooth) < rounding else before - after

    def around(self, position: Floats, index: int) -> Energy:
        if not self._is_noise[index]:
            return self
        key, held = position[~self._is_noise].tobytes(), getattr(self, "_held", None)
        if held is None or held[0] != key or held[1] is not self.potential:
            held = self._held = key, self.potential, self.look(position).anchored

        def energy(vector: Floats) -> tuple[float, Floats]:
            value, gradient, _ = self.given(held[2], vector)
            return finite(value, gradient * self._is_noise)

        return energy

    def curvature(self, position: Floats, spread: Floats, is_precise: bool = False) -> Floats:
        """The Gauss-Newton Hessian, which leaves out the pixels' second derivatives, in units of `spread`."""
        steps, model = _STEP * np.diag(spread), np.flatnonzero(~self._is_noise)
        pixels = self.look(position).anchored
        size = np.abs(pixels) + 1e-3 * np.abs(pixels).mean()

        def change(step: Floats) -> Floats:
            ahead = self.look(position + step).anchored
            return (ahead - self.look(position - step).anchored) / 2 if is_precise else ahead - pixels

        changes = np.array([change(steps[index]) for index in model])
        changes = np.nan_to_num(changes.reshape(len(model), len(pixels)) / size, posinf=0, neginf=0)
        # The score is probed along orthogonal patterns, so that its errors cannot fill in a degeneracy.
        patterns, mixing = np.linalg.qr(changes.T)
        _, by_position, by_pixels = self.given(pixels, position)
        held, weights = np.zeros((self.size, self.size)), np.zeros((len(mixing), len(mixing)))
        for rank, index in enumerate([*model, *np.flatnonzero(self._is_noise)]):
            if rank < len(mixing):
                nudge = _NUDGE / np.abs(patterns[:, rank]).max()
                _, moved, pulled = self.given(
                    pixels + nudge * size * patterns[:, rank], position + steps[index]
                )
                weights[rank] = (pulled - by_pixels) * size @ patterns / nudge
            else:
                moved = self.given(pixels, position + steps[index])[1]
            held[index] = (moved - by_position) * self.block_of(index) * spread / _STEP
        hessian = _positive(held)
        hessian[np.ix_(model, model)] += mixing.T @ _positive(weights) @ mixing / _STEP**2
        return hessian


def _positive(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2)
    return vectors * np.abs(values) @ vectors.T
