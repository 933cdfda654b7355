import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import emberline as el

RANDOM = np.random.default_rng(0)
PIXELS = RANDOM.permutation(4350 + np.cumsum(RANDOM.uniform(0.02, 0.03, 211) + (np.arange(211) == 90)))
ERROR = RANDOM.uniform(0.005, 0.02, 211)
RESIDUAL = RANDOM.normal(0, 0.02, 211)
BASIS = np.column_stack([np.ones(211), PIXELS - 4353])
LENGTHS = [0.01, 0.07, 0.165, 0.18, 0.3, 3.0]  # every rung of the ladder, and dense


def kernel(variance, length):
    return variance * np.exp(-0.5 * ((PIXELS[:, None] - PIXELS) / length) ** 2)


def dense(residual, error, variance, length):
    return multivariate_normal(cov=kernel(variance, length) + np.diag(error**2)).logpdf(residual)


def banded(residual, error, variance, length, **options):
    return el.GpNoise(PIXELS, error, variance, length, **options).log_likelihood(residual)


def test_jitter():
    expected = norm(0, np.hypot(ERROR, 0.01)).logpdf(RESIDUAL).sum()
    assert el.JitterNoise(ERROR, 0.01).log_likelihood(RESIDUAL) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("length", LENGTHS)
def test_banded_is_dense(length):
    assert banded(RESIDUAL, ERROR, 1e-3, length) == pytest.approx(
        dense(RESIDUAL, ERROR, 1e-3, length), abs=1e-6
    )


@pytest.mark.validation
def test_banded_without_64_bit_mode():
    with jax.enable_x64(False):
        found = [banded(RESIDUAL, ERROR, 1e-3, length) for length in LENGTHS]
    np.testing.assert_allclose(found, [dense(RESIDUAL, ERROR, 1e-3, length) for length in LENGTHS], atol=0.01)


def test_gradients_match_finite_differences_of_dense():
    direction = RANDOM.normal(0, 0.01, 211)

    def moved(function, p, length):
        return function(
            RESIDUAL + p[0] * direction, ERROR * (1 + p[1] * direction), 1e-3 * (1 + p[2]), length + p[3]
        )

    slopes = jax.jit(
        lambda length: [d(lambda p: moved(banded, p, length))(jnp.zeros(4)) for d in (jax.grad, jax.jacfwd)]
    )
    for length in LENGTHS:
        expected = [
            (moved(dense, step, length) - moved(dense, -step, length)) / 2e-6 for step in 1e-6 * np.eye(4)
        ]
        np.testing.assert_allclose(slopes(length), [expected, expected], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("variance", [0.0, 1e-3])
def test_marginalising_a_basis_is_the_limit_of_a_wide_prior(variance):
    noise = el.GpNoise(PIXELS, ERROR, variance, 0.07, max_length=0.07) if variance else el.JitterNoise(ERROR)
    covariance = kernel(variance, 0.07) + np.diag(ERROR**2) + 9 * BASIS @ BASIS.T
    shifted = RESIDUAL + BASIS @ [0.03, 0.01]
    expected = multivariate_normal(cov=covariance).logpdf(shifted) + np.log(2 * np.pi * 9)
    assert noise.log_likelihood(shifted, BASIS) == pytest.approx(expected, abs=1e-3)
    np.testing.assert_allclose(noise.best_fit(BASIS @ [0.03, 0.01], BASIS), BASIS @ [0.03, 0.01], atol=1e-10)


def test_prediction_is_the_textbook_conditional():
    signal = kernel(1e-3, 0.15)
    gain = signal @ np.linalg.inv(signal + np.diag(ERROR**2))
    mean, spread = el.GpNoise(PIXELS, ERROR, 1e-3, 0.15).predict(RESIDUAL)
    np.testing.assert_allclose(mean, gain @ RESIDUAL, atol=1e-9)
    np.testing.assert_allclose(spread, np.sqrt(np.diag(signal - gain @ signal)), rtol=1e-6)


def test_an_invalid_model_or_length_has_no_probability():
    broken = np.where(np.arange(211) == 5, np.nan, RESIDUAL)
    assert el.JitterNoise(ERROR).log_likelihood(broken) == -np.inf
    assert banded(broken, ERROR, 1e-3, 0.1) == -np.inf
    assert banded(RESIDUAL, ERROR, 1e-3, 1.0, max_length=0.07) == -np.inf


def test_matern_is_dense_from_far_below_a_pixel_to_far_beyond_the_order():
    pixels = np.where(np.arange(211) < 4, PIXELS[4], PIXELS)  # five at one wavenumber

    @jax.jit
    def fast(variance, length):
        noise = el.GpNoise(pixels, ERROR, variance, length, kernel="matern32")
        return noise.log_likelihood(RESIDUAL), *noise.predict(RESIDUAL)

    for variance, length in [(1e-3, 1e-9), (1e-3, 0.07), (1.0, 3.0), (1e-3, 1e6), (0.0, 0.07)]:
        x = np.sqrt(3) * np.abs(pixels[:, None] - pixels) / length
        signal = variance * (1 + x) * np.exp(-x)
        covariance = signal + np.diag(ERROR**2)
        gain = np.linalg.solve(covariance, signal).T
        value, mean, spread = fast(variance, length)
        assert value == pytest.approx(multivariate_normal(cov=covariance).logpdf(RESIDUAL), abs=1e-7)
        np.testing.assert_allclose(mean, gain @ RESIDUAL, atol=1e-10)
        np.testing.assert_allclose(spread**2, np.diag(signal - gain @ signal), atol=1e-12)


def test_an_unknown_kernel_is_refused():
    with pytest.raises(el.EmberlineError, match="'rbf' or 'matern32'"):
        el.GpNoise(PIXELS, ERROR, 1e-3, 0.1, kernel="matern")
