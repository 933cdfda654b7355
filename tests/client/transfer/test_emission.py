import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import expn

import emberline as el
from emberline.transfer.radiation import diffuse_absorption, planck_flux

RANDOM = np.random.default_rng(0)
DEPTH = 10 ** RANDOM.uniform(-7, 1, (30, 40)) * np.geomspace(1e-3, 3, 30)[:, None]
SOURCE = RANDOM.uniform(1, 5, (31, 40))


def slow_two_stream(depth, source):
    flux = 0
    for layer, emitted in zip(depth[::-1], source[::-1], strict=True):
        flux = 2 * expn(3, layer) * flux + (1 - 2 * expn(3, layer)) * emitted
    return flux


def slow_n_stream(depth, source):
    """The formal solution, one ray and one layer at a time."""
    flux = 0
    for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
        mu, intensity = (node + 1) / 2, source[-1]
        for layer in reversed(range(len(depth))):
            x = depth[layer] / mu
            rise = np.where(x < 1e-4, x / 2 - x**2 / 3, -np.expm1(-x) / x - np.exp(-x))
            intensity = intensity * np.exp(-x) - np.expm1(-x) * source[layer]
            intensity += rise * (source[layer + 1] - source[layer])
        flux += weight * mu * intensity
    return flux


SOLVERS = [(el.TwoStream(), slow_two_stream, SOURCE[:-1]), (el.NStream(), slow_n_stream, SOURCE)]


def test_diffuse_absorption_and_its_slope():
    x = np.r_[0, np.geomspace(1e-9, 1e6, 400)]
    value, slope = jax.jvp(diffuse_absorption, (x,), (np.ones_like(x),))
    np.testing.assert_allclose(value, 1 - 2 * expn(3, x), atol=4e-7)
    np.testing.assert_allclose(slope, 2 * expn(2, x), rtol=6e-5, atol=1e-6)


def test_planck_flux_integrates_to_stefan_boltzmann_and_so_does_its_slope():
    grid = el.Grid((0.1, 50000), "cm-1", 20000)
    flux, slope = jax.jvp(lambda t: planck_flux(t, grid.wavenumber), (jnp.array([1000.0]),), (jnp.ones(1),))
    assert trapezoid(flux[0], grid.wavenumber) == pytest.approx(5.670374e-5 * 1000.0**4, rel=1e-6)
    assert trapezoid(slope[0], grid.wavenumber) == pytest.approx(4 * 5.670374e-5 * 1000.0**3, rel=1e-6)


@pytest.mark.parametrize(("solver", "slow", "source"), SOLVERS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matches_its_slow_twin(solver, slow, source, dtype):
    flux = jax.jit(solver.solve)(DEPTH.astype(dtype), source.astype(dtype))
    assert flux.dtype == dtype
    np.testing.assert_allclose(flux, slow(DEPTH, source), rtol=2e-5)


@pytest.mark.parametrize(("solver", "slow", "source"), SOLVERS)
def test_derivatives_match_finite_differences_of_the_twin(solver, slow, source):
    steps = DEPTH * RANDOM.normal(size=DEPTH.shape), RANDOM.normal(size=source.shape)

    def moved(function, amount):
        return function(DEPTH + amount[0] * steps[0], source + amount[1] * steps[1])

    expected = np.transpose([(moved(slow, each) - moved(slow, -each)) / 2e-5 for each in 1e-5 * np.eye(2)])
    for differentiate in (jax.jacfwd, jax.jacrev):
        found = jax.jit(differentiate(lambda amount: moved(solver.solve, amount)))(np.zeros(2))
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=2e-6)


@pytest.mark.parametrize(("solver", "slow", "source"), SOLVERS)
def test_float32_survives_a_thin_hot_top_and_extreme_depths(solver, slow, source):
    depth = np.geomspace(1e-12, 1e6, 30)[:, None]
    hot_top = np.geomspace(1e8, 1, len(source))[:, None]
    value, slopes = jax.jit(jax.value_and_grad(lambda *both: solver.solve(*both)[0], (0, 1)))(
        depth.astype(np.float32), hot_top.astype(np.float32)
    )
    assert value == pytest.approx(slow(depth, hot_top)[0], rel=3e-5)
    assert all(np.isfinite(each).all() for each in slopes)
    assert np.isfinite(
        jax.grad(lambda d: solver.solve(d, jnp.float32(hot_top))[0])(jnp.zeros((30, 1), "f"))
    ).all()


@pytest.mark.parametrize("layers", [3, 200])
def test_n_stream_is_exact_for_a_linear_source(layers):
    tau = np.r_[0, np.geomspace(1e-4, 60, layers)][:, None]
    assert el.NStream().solve(np.diff(tau, axis=0), 2 + 3 * tau)[0] == pytest.approx(2 + 2 * 3 / 3, rel=1e-7)


@pytest.mark.parametrize(("layers", "two_stream"), [(1, 0.219), (7, None), (100, 0.140)])
def test_a_slab_of_depth_one(layers, two_stream):
    """A last layer of no depth carries the light from below, and the slab itself is cold."""
    depth, dark = np.full((layers, 1), 1 / layers), np.zeros((layers, 1))
    through = el.NStream().solve(np.r_[depth, [[0.0]]], np.r_[dark, [[0.0], [1.0]]])
    assert through[0] == pytest.approx(0.2194, abs=1e-3)
    if two_stream:
        assert 1 - el.TwoStream().solve(depth, dark + 1)[0] == pytest.approx(two_stream, abs=1e-3)


def test_the_planck_flux_and_its_slope_reach_as_low_as_float32_does():
    grid = el.Grid((12_400, 12_401), "cm-1", 2)
    flux, slope = jax.jvp(
        lambda t: planck_flux(t, grid.wavenumber), (jnp.float32([200]),), (jnp.float32([1]),)
    )
    x = 1.438776877 * 12_400 / 200
    expected = 3.741771852e-5 * 12_400**3 * np.exp(-x)
    assert (flux.dtype, expected) == (jnp.float32, pytest.approx(1.3e-31, rel=0.02, abs=0))
    np.testing.assert_allclose([flux[0, 0], slope[0, 0]], [expected, expected * x / 200], rtol=1e-4)
