"""The batched likelihood against dense Cholesky solves of one order at a time. The data are simulated."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import cho_factor, cho_solve

import emberline as el
from emberline.fit.likelihood import Likelihood
from emberline.observation.noise import ERROR_SCALE, GP_LENGTH, GP_VARIANCE, JITTER
from emberline.parameters.matching import Parameter
from emberline.parameters.priors import uniform

MODELS = ["jitter", "gp-rbf", "gp-matern32"]


def simulated(kinds, size=1.0):
    """Segments of (noise model, pixels, degree or None), a model of them, and the noise's parameters.

    Pixels are shuffled and uneven, with a gap and with repeats.
    """
    random, segments, models, values = np.random.default_rng(1), [], [], {}

    def free(site, quantity, value, prior):
        values[site] = value
        return Parameter(site, prior, quantity)

    for i, (noise, pixels, degree) in enumerate(kinds):
        steps = random.uniform(0.02, 0.03, pixels) * (np.arange(pixels) % 17 != 5) + (np.arange(pixels) == 30)
        wavenumber = random.permutation(4300 + 50 * i + np.cumsum(steps))
        shape = 1 + 0.2 * np.sin(9 * wavenumber)
        error = size * random.uniform(0.01, 0.03, pixels)
        flux = size * shape + 1.5 * error * random.normal(size=pixels)
        models.append(size * shape if degree is None else shape / shape.mean())
        variance = np.log10(size**2 * random.uniform(1e-4, 1e-3))
        gp = (
            free(f"log10_gp_variance_{i}", GP_VARIANCE, variance, uniform(-60, 0)),
            free(f"gp_length_{i}", GP_LENGTH, [0.03, 0.25, 0.1][i % 3], uniform(0.01, 0.27)),
        )
        x = np.interp(wavenumber, [wavenumber.min(), wavenumber.max()], [-1, 1])
        segments.append(
            SimpleNamespace(
                order=SimpleNamespace(wavenumber=wavenumber, flux=flux, error=error, covariance=None),
                scale=SimpleNamespace(normalised=degree is not None),
                polynomials=np.zeros((0, pixels))
                if degree is None
                else np.polynomial.legendre.legvander(x, degree).T,
                templates=np.zeros((0, pixels)),
                error_scale=Parameter("", 1.0, ERROR_SCALE),
                degree=degree,
                jitter=free(f"jitter_{i}", JITTER, size * random.uniform(0.005, 0.02), uniform(0, 1))
                if i != 1
                else Parameter("jitter", 0.01 * size, JITTER),
                gp=None if noise == "jitter" else gp,
                observation=SimpleNamespace(noise=SimpleNamespace(model=noise)),
            )
        )
    return segments, np.concatenate(models), values


def dense(segments, pixels, values):
    """The log-likelihood, and the fields of the prediction."""
    total, predictions = 0.0, []
    ends = np.cumsum([len(each.order.flux) for each in segments])
    for segment, model in zip(segments, np.split(pixels, ends[:-1]), strict=True):
        order = segment.order
        white = np.hypot(order.error, segment.jitter(values))
        signal = np.zeros((len(model), len(model)))
        if segment.gp:
            x = np.abs(order.wavenumber[:, None] - order.wavenumber) / segment.gp[1](values)
            is_rbf = segment.observation.noise.model == "gp-rbf"
            shape = np.exp(-0.5 * x**2) if is_rbf else (1 + 3**0.5 * x) * np.exp(-(3**0.5) * x)
            signal = segment.gp[0](values) * shape
        factor = cho_factor(signal + np.diag(white**2))
        if segment.degree is not None:
            x = np.interp(order.wavenumber, [order.wavenumber.min(), order.wavenumber.max()], [-1, 1])
            basis = model[:, None] * np.polynomial.legendre.legvander(x, segment.degree)
            precision = basis.T @ cho_solve(factor, basis)
            model = basis @ np.linalg.solve(precision, basis.T @ cho_solve(factor, order.flux))
            total -= 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1]
        solution = cho_solve(factor, order.flux - model)
        total -= 0.5 * (order.flux - model) @ solution + np.log(np.diag(factor[0]) * (2 * np.pi) ** 0.5).sum()
        spread = np.sqrt(np.diag(signal - signal @ cho_solve(factor, signal)))
        predictions.append(
            [model, signal @ solution, spread, white, (order.flux - model - signal @ solution) / white]
        )
    return total, np.concatenate(predictions, axis=1)


def alike(noise, size=1.0):
    return simulated([(noise, pixels, 2) for pixels in (90, 130, 41)], size)


def moved(function, pixels, values):
    """`function` of a step in each parameter, and in two directions of the model."""
    directions = np.random.default_rng(2).normal(0, 0.02, (2, len(pixels)))

    def at(step):
        changed = {site: x * (1 + step[2 + i]) for i, (site, x) in enumerate(values.items())}
        return function(pixels + step[:2] @ directions, changed)

    return at, np.zeros(2 + len(values))


def differences(function, origin, step=1e-6):
    return np.array([function(origin + h) - function(origin - h) for h in step * np.eye(len(origin))]) / (
        2 * step
    )


def test_observations_that_differ_in_noise_scale_and_length():
    matern = "gp-matern32"
    segments, pixels, values = simulated(
        [
            *[(matern, 60, None), ("jitter", 50, 0), ("gp-rbf", 40, None), (matern, 1, None)],
            *[("jitter", 3, None), (matern, 2, None), ("jitter", 70, 0), (matern, 3, None)],
        ]
    )
    likelihood, (value, prediction) = Likelihood(segments), dense(segments, pixels, values)
    found = jax.jit(lambda *x: (likelihood(*x), likelihood.predict(*x)))(pixels, values)
    assert found[0] == pytest.approx(value, abs=1e-8)
    np.testing.assert_allclose(found[1], prediction, atol=1e-10)


@pytest.mark.parametrize(
    "noise", [pytest.param(each, marks=[pytest.mark.validation] * (each != "gp-matern32")) for each in MODELS]
)
def test_value_gradient_and_prediction_for_chains_under_vmap(noise):
    segments, pixels, values = alike(noise)
    likelihood = Likelihood(segments)
    fast, origin = moved(likelihood, pixels, values)
    predict, _ = moved(likelihood.predict, pixels, values)
    slow, _ = moved(lambda *x: dense(segments, *x), pixels, values)
    chains = np.array([origin, origin + 0.05, origin, origin])
    chains[2, 6] = -0.8  # the second order's length, which then needs a smaller block
    chains[3, 0] = np.nan
    (value, gradient), prediction = jax.jit(jax.vmap(lambda x: (jax.value_and_grad(fast)(x), predict(x))))(
        chains
    )
    assert value[3] == -np.inf
    for i, chain in enumerate(chains[:3]):
        assert value[i] == pytest.approx(slow(chain)[0], abs=1e-7)
        np.testing.assert_allclose(np.array(prediction)[:, i], slow(chain)[1], atol=1e-9)
        np.testing.assert_allclose(gradient[i], differences(lambda x: slow(x)[0], chain), 1e-5, 1e-5)


CHEAP_BY_DEFAULT = ["jitter", pytest.param("gp-rbf", marks=pytest.mark.validation), "gp-matern32"]


@pytest.mark.parametrize("noise", CHEAP_BY_DEFAULT)
def test_forward_mode_and_hessian_vector_products(noise):
    segments, pixels, values = alike(noise)
    fast, origin = moved(Likelihood(segments), pixels, values)
    both = jax.jit(lambda x, direction: jax.jvp(jax.value_and_grad(fast), (x,), (direction,)))
    for direction in (np.eye(len(origin))[0], np.linspace(1, -1, len(origin))):
        _, found = both(origin, direction)
        above, below = (both(origin + h * direction, direction)[0] for h in (1e-6, -1e-6))
        for slope, high, low in zip(found, above, below, strict=True):
            np.testing.assert_allclose(slope, (high - low) / 2e-6, 1e-5, 1e-5)


@pytest.mark.validation
@pytest.mark.parametrize("noise", MODELS)
def test_derivatives_of_the_prediction(noise):
    segments, pixels, values = alike(noise)
    weights, likelihood = np.random.default_rng(3).normal(size=(5, len(pixels))), Likelihood(segments)
    fast, origin = moved(lambda *x: jnp.sum(weights * jnp.stack(likelihood.predict(*x))), pixels, values)
    slow, _ = moved(lambda *x: np.sum(weights * dense(segments, *x)[1]), pixels, values)
    for mode in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(mode(fast))(origin), differences(slow, origin), 1e-5, 1e-7)


@pytest.mark.parametrize("noise", CHEAP_BY_DEFAULT)
def test_tiny_data_in_float32(noise):
    segments, pixels, values = simulated([(noise, 90, None), (noise, 70, None)], size=1e-20)
    with jax.enable_x64(False):
        likelihood = Likelihood(segments)
        value, gradient = jax.jit(jax.value_and_grad(likelihood))(pixels, values)
    assert value.dtype == np.float32
    assert value == pytest.approx(dense(segments, pixels, values)[0], abs=0.01)
    step = 1e-26 * np.random.default_rng(4).normal(size=len(pixels))
    change = dense(segments, pixels + step, values)[0] - dense(segments, pixels - step, values)[0]
    assert np.asarray(gradient, float) @ step == pytest.approx(change / 2, rel=1e-3)


@pytest.mark.parametrize("noise", MODELS)
def test_the_gradient_lowers_for_cuda_at_full_precision(noise):
    segments, pixels, values = alike(noise)
    with jax.enable_x64(False):
        gradient = jax.jit(jax.grad(Likelihood(segments), (0, 1)))
        text = jax.export.export(gradient, platforms=["cuda"])(pixels, values).mlir_module()
    assert "lapack" not in text
    assert all(line.count("HIGHEST") == 2 for line in text.splitlines() if "stablehlo.dot" in line)


def test_more_orders_add_no_loops_and_chains_keep_the_choice_of_block():
    def program(orders):
        segments, pixels, values = simulated(
            [(noise, 130 - i, 1) for noise in MODELS for i in range(orders)],
        )
        chains = {site: np.full(2, x) for site, x in values.items()}
        return jax.jit(jax.vmap(Likelihood(segments), (None, 0))).lower(pixels, chains).as_text()

    one, many = program(1), program(7)
    assert many.count("stablehlo.while") == one.count("stablehlo.while") > 0
    assert many.count("stablehlo.case") == 1


def test_a_model_of_the_wrong_length_is_refused():
    segments, pixels, values = alike("jitter")
    with pytest.raises(el.EmberlineError, match="261 pixels"):
        Likelihood(segments)(pixels[:-1], values)
