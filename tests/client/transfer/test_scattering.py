"""The scattering solver, against its limits and against the same equations solved the slow way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import emberline as el
from emberline.transfer.emission import directions
from emberline.transfer.scattering import Optics, diffuse_fluxes, emerging_flux

RANDOM = np.random.default_rng(0)
SOURCE = np.cumsum(RANDOM.random((7, 40)), axis=0)


@jax.jit
def flux(depth, albedo, asymmetry, source):
    return emerging_flux(4, Optics.of(depth, albedo, asymmetry), source)


def slow(depth, albedo, g, source):
    """One column. J, H, the source and the four intensities obey linear equations: shoot through them."""
    peak = np.maximum(g, 0) ** 2
    depth, albedo, g = (
        depth * (1 - albedo * peak),
        albedo * (1 - peak) / (1 - albedo * peak),
        (g - peak) / (1 - peak),
    )
    mu, share = np.transpose(directions(4))
    steps = []
    for d, w, asymmetry, rise in zip(depth, albedo, g, np.diff(source), strict=True):
        slope = np.zeros((8, 8))  # J, H, B, 1, and the intensities
        slope[0, 1], slope[1, [0, 2]], slope[2, 3] = 3 * (1 - w * asymmetry), [1 - w, w - 1], rise / d
        slope[4:, 4:] = np.diag(1 / mu)
        slope[4:, 0], slope[4:, 1], slope[4:, 2] = -w / mu, -3 * w * asymmetry, (w - 1) / mu
        steps.append(expm(-slope * d))
    upward = np.linalg.multi_dot(steps)
    base = source[-1] * np.array([1, 0, 1, 1 / source[-1], 1, 1, 1, 1])  # J + 2 H is the source
    free = np.array([-2, 1, 0, 0, 0, 0, 0, 0])
    falling = np.array([1, -2, 0, 0, 0, 0, 0, 0]) @ upward
    return share @ (upward @ (base - free * (falling @ base) / (falling @ free)))[4:]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 3e-5)])
def test_matches_its_slow_twin(dtype, tolerance):
    depth = 10 ** RANDOM.uniform(-4, 0.5, (6, 40))
    albedo, g = RANDOM.uniform(-0.2, 1.2, (6, 40)).clip(0, 1), RANDOM.uniform(-0.5, 0.95, (6, 40))
    expected = [slow(*column) for column in zip(depth.T, albedo.T, g.T, SOURCE.T, strict=True)]
    found = flux(*(each.astype(dtype) for each in (depth, albedo, g, SOURCE)))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol=tolerance)


def test_without_albedo_it_is_n_stream():
    depth, nothing = 10 ** RANDOM.uniform(-8, 4, (6, 40)), np.zeros((6, 40))
    np.testing.assert_allclose(
        flux(depth, nothing, nothing + 0.5, SOURCE), el.NStream().solve(depth, SOURCE), rtol=1e-11
    )


@pytest.mark.parametrize("albedo", [1.0, 0.999999, 0.5, 0.0])
@pytest.mark.validation
def test_float32_is_accurate_and_its_gradients_finite_at_every_depth(albedo):
    depth = np.geomspace(1e-8, 1e6, 40) * np.ones((6, 1))
    inputs = [
        each.astype(np.float32) for each in (depth, np.full_like(depth, albedo), 0 * depth + 0.6, SOURCE)
    ]
    np.testing.assert_allclose(flux(*inputs), flux(*(each.astype(float) for each in inputs)), rtol=1e-4)
    assert all(np.isfinite(each).all() for each in slopes(*inputs))


@jax.jit
def slopes(*inputs):
    return jax.grad(lambda each: jnp.sum(flux(*each)))(inputs)


def test_at_albedo_one_the_flux_is_the_same_at_every_level():
    depth = (np.geomspace(1e-8, 1e6, 40) * RANDOM.uniform(0.1, 1, (6, 1))).astype(np.float32)
    _, net = diffuse_fluxes(Optics.of(depth, 1 + 0 * depth, 0.5 + 0 * depth), SOURCE.astype(np.float32))
    np.testing.assert_allclose(net, np.broadcast_to(net[0], net.shape), atol=2e-6 * SOURCE.max())
    np.testing.assert_allclose(net[0], SOURCE[-1] / (1 + 0.75 * 0.5 * depth.sum(axis=0)), rtol=1e-5)


def test_derivatives_match_finite_differences():
    inputs = 10 ** RANDOM.uniform(-3, 1.5, (6, 40)), RANDOM.random((6, 40)), RANDOM.random((6, 40)), SOURCE
    for index, slope in enumerate(slopes(*inputs)):
        step = 1e-6 * inputs[index] * RANDOM.standard_normal(slope.shape)
        ahead, behind = (
            flux(*inputs[:index], inputs[index] + s, *inputs[index + 1 :]) for s in (step, -step)
        )
        np.testing.assert_allclose(np.sum(slope * step, axis=0), (ahead - behind) / 2, rtol=1e-4, atol=1e-13)
