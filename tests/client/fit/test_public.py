"""`el.Fit`, as a script uses it: with JAX in its default, 32-bit mode."""

import tomllib

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy.stats import norm

import emberline as el
from support.fits import REFERENCE, SMALL, SMALL_TRUTH

POINT = {name: float(value) for name, value in SMALL_TRUTH.items()} | {"jitter": 0.01}
DOUBLE = {"atmosphere.precision": "double"}


@pytest.fixture(autouse=True)
def _in_32_bits():
    with jax.enable_x64(False):
        yield


@pytest.fixture(scope="module")
def fit(small):
    with jax.enable_x64(False):
        tables = tomllib.loads(SMALL)
        return el.Fit(
            tables, DOUBLE | {"data.path": small.with_name("small.csv"), "atmosphere.layers": np.int64(20)}
        )


def assert_gradient(function, point, rtol):
    gradient = jax.jit(jax.grad(function))(point)
    for name, value in point.items():
        ahead, behind = (function(point | {name: value * (1 + step)}) for step in (1e-5, -1e-5))
        assert gradient[name] * value == pytest.approx((ahead - behind) / 2e-5, rel=rtol, abs=rtol), name


def test_the_likelihood_is_that_of_the_spectrum_and_has_the_gradient_of_finite_differences(fit):
    (order,) = fit.orders
    spectrum = fit.spectrum(SMALL_TRUTH)
    expected = norm(spectrum, np.hypot(0.02, 0.01)).logpdf(order.flux).sum()
    assert (spectrum.dtype, fit.log_likelihood(POINT)) == (np.float64, pytest.approx(expected, abs=1e-8))
    assert_gradient(fit.log_likelihood, POINT, 2e-3)
    slope = jax.jit(jax.grad(lambda t0: fit.spectrum(SMALL_TRUTH | {"T0": t0}).sum()))(1300.0)
    ahead, behind = (fit.spectrum(SMALL_TRUTH | {"T0": t0}).sum() for t0 in (1300.1, 1299.9))
    assert slope == pytest.approx((ahead - behind) / 0.2, rel=1e-5)
    batch = jax.jit(jax.vmap(lambda t0: fit.log_likelihood(POINT | {"T0": t0})))(np.array([1300.0, 1310.0]))
    np.testing.assert_allclose(batch, [expected, fit.log_likelihood(POINT | {"T0": 1310})], rtol=1e-5)
    assert not jax.config.jax_enable_x64


def test_the_model_is_the_priors_and_the_likelihood_with_the_users_term(fit, small):
    own = el.Fit(small, DOUBLE, term=lambda values: -0.5 * ((values["logg"] - 4.5) / 0.1) ** 2)
    prior = float(sum(own.parameters[name].log_prob(value) for name, value in POINT.items()))
    term = -0.5 * ((np.log10(2478.652 * 35) - 4.5) / 0.1) ** 2
    assert float(log_density(own.model, (), {}, POINT)[0]) == pytest.approx(
        prior + fit.log_likelihood(POINT) + term, abs=1e-3
    )
    assert own.parameters["T0"].icdf(0.25) == 1200
    with pytest.raises(el.EmberlineError, match="Did you mean logg"):
        el.Fit(small, term=lambda values: values["log_g"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (POINT | {"vsin": 3.0}, "Did you mean vsini"),
        (SMALL_TRUTH, "lack jitter"),
        (POINT | {"T0": np.ones(3)}, "jax.vmap"),
        ([1, 2], "Give a dict"),
    ],
)
def test_a_mistake_in_the_values_is_named(fit, values, message):
    with pytest.raises(el.EmberlineError, match=message):
        fit.log_likelihood(values)


def test_it_describes_itself(fit):
    assert "120 pixels" in repr(fit)
    assert "T0 = { uniform = [1100, 1500] }  # temperature at 1 bar; K" in repr(fit)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_the_likelihood_of_luhman_16_a(shared):
    point = {name: float(value) for name, value in REFERENCE.items()} | {"jitter": 0.0134}
    config = shared / "luhman16a/case1.toml"
    assert jax.jit(el.Fit(config).log_likelihood)(point) == pytest.approx(2205.63, abs=0.05)
    assert_gradient(el.Fit(config, DOUBLE).log_likelihood, point, 2e-3)
