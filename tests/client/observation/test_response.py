"""Rotation, the instrument and the flux scale."""

import jax
import numpy as np
import pytest

import emberline as el
from emberline.observation.rotation import ExactRotation

C = 299792.458
GRID = el.Grid((4345, 4350), "cm-1", 801)
VELOCITY = C * np.log(GRID.wavenumber / GRID.wavenumber[400])
FLUX = 1 - 0.8 * np.exp(-0.5 * (VELOCITY / 2) ** 2) - 0.3 * np.exp(-0.5 * ((VELOCITY - 40) / 1.0) ** 2)
PIXELS = np.random.default_rng(0).uniform(4346.5, 4348.5, 60)
MIDDLE = np.s_[100:-100]


def disc_kernel(vsini, q1, q2):
    """The limb-darkened disc, summed in strips one grid point wide."""
    x, y = np.meshgrid((np.arange(40000) + 0.5) / 20000 - 1, (np.arange(100) + 0.5) / 100)
    mu = np.sqrt((1 - x**2) * (1 - y**2))  # y runs along each chord
    light = (1 - 2 * np.sqrt(q1) * q2 * (1 - mu) - np.sqrt(q1) * (1 - 2 * q2) * (1 - mu) ** 2) * np.sqrt(
        1 - x**2
    )
    kernel = np.bincount(
        np.round(x * vsini / GRID.velocity_step).astype(int).ravel() + 60, light.ravel(), 121
    )
    return kernel / kernel.sum()


@pytest.mark.parametrize(("vsini", "q1", "q2"), [(16.2, 0.8, 0.3), (5.0, 0.0, 0.0), (0.6, 1.0, 1.0)])
def test_rotation_is_the_integral_over_the_disc(vsini, q1, q2):
    rotated = el.Rotation(GRID, vsini, q1, q2)(FLUX)[MIDDLE]
    np.testing.assert_allclose(
        rotated, np.convolve(FLUX, disc_kernel(vsini, q1, q2), "same")[MIDDLE], atol=3e-5
    )
    assert rotated.sum() == pytest.approx(FLUX[MIDDLE].sum(), rel=1e-12)


def test_no_rotation_returns_the_input():
    np.testing.assert_allclose(el.Rotation(GRID, 0.0)(FLUX), FLUX, atol=1e-14)


def test_rotation_marks_the_ends_that_it_cannot_know():
    unknown = np.isnan(el.Rotation(GRID, 10.2 * GRID.velocity_step)(FLUX))
    assert np.flatnonzero(unknown).tolist() == [*range(10), *range(791, 801)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rotation_gradients_are_finite_on_every_edge(dtype):
    slope = jax.jit(jax.grad(lambda p: el.Rotation(GRID, *p)(FLUX.astype(dtype))[400]))
    for steps in (0, 0.25, 0.5, 1, 7, 7.5):
        for q1, q2 in ((0, 0), (1, 1), (0.5, 0.5)):
            assert np.isfinite(slope(np.array([steps * GRID.velocity_step, q1, q2], dtype))).all()


@pytest.mark.parametrize(("rv", "microturbulence"), [(0.0, 0.0), (28.1, 0.0), (-13.0, 2.0)])
def test_the_instrument_is_the_dense_sum_in_the_callers_order(rv, microturbulence):
    width = np.hypot(C / 1e5 / 2.3548200450309493, microturbulence)
    weights = np.exp(-0.5 * ((C * np.log(PIXELS[:, None] / GRID.wavenumber) + rv) / width) ** 2)
    observed = el.Instrument(GRID, PIXELS, 1e5, max_microturbulence=2)(FLUX, rv, microturbulence)
    np.testing.assert_allclose(observed, weights @ FLUX / weights.sum(axis=1), rtol=1e-8)


def test_positive_rv_moves_a_line_to_the_red():
    pixels = GRID.wavenumber[200:600]
    deepest = pixels[np.argmin(el.Instrument(GRID, pixels, 1e5)(FLUX, 30.0))]
    assert C * np.log(deepest / GRID.wavenumber[400]) == pytest.approx(-30, abs=GRID.velocity_step)


def test_the_instruments_cost_does_not_grow_with_the_grid():
    def flops(points):
        grid = el.Grid((4345, 4345 * np.exp(GRID.step * (points - 1))), "cm-1", points)
        call = jax.jit(el.Instrument(grid, PIXELS, 1e5).__call__)
        return call.lower(np.ones(points), 1.0).compile().cost_analysis()["flops"]

    assert flops(80_000) == flops(800)


def test_leaving_the_grid_is_an_error_or_nan():
    instrument = el.Instrument(GRID, PIXELS, 1e5)
    with pytest.raises(el.EmberlineError, match="Widen the grid"):
        instrument(FLUX, 150.0)
    with pytest.raises(el.EmberlineError, match="Widen the grid"):
        instrument(el.Rotation(GRID, 110.0)(FLUX))
    with pytest.raises(el.EmberlineError, match="max_microturbulence"):
        instrument(FLUX, 0.0, 1.0)
    assert np.isnan(jax.jit(instrument.__call__)(FLUX, 150.0)).any()


def test_bad_set_ups_are_refused():
    with pytest.raises(el.EmberlineError, match="too coarse"):
        el.Instrument(GRID, PIXELS, 1e6)
    with pytest.raises(el.EmberlineError, match="to_wavenumber"):
        el.Instrument(GRID, 1e8 / PIXELS, 1e5)
    with pytest.raises(el.EmberlineError, match="vsini"):
        el.Rotation(GRID, -1.0)


def test_absolute_flux():
    """The paper's reference flux: 3e-12 erg/s/cm2/um at 2.29 um and 10 pc is 2.93e4 per cm-1 for Jupiter."""
    assert el.AbsoluteFlux(3e-12, 2.29, 10)(np.array([2.9307e4]), 1.0)[0] == pytest.approx(1, rel=1e-4)
    assert el.AbsoluteFlux(3e-12, 2.29, 20)(np.array([2.9307e4]), 0.5)[0] == pytest.approx(1 / 16, rel=1e-4)


@pytest.mark.parametrize(
    ("vsini", "q1", "q2"), [(16.2, 0.8, 0.3), (1.5, 0.0, 0.0), (0.3, 1.0, 1.0), (0.0, 0.5, 0.5)]
)
def test_a_fits_rotation_has_no_width_of_the_grids_in_it(vsini, q1, q2):
    x, y = np.meshgrid(np.sin(((np.arange(300) + 0.5) / 300 - 0.5) * np.pi), (np.arange(2000) + 0.5) / 2000)
    limb = 1 - np.sqrt((1 - x**2) * (1 - y**2))
    light = np.sum(
        (1 - 2 * np.sqrt(q1) * q2 * limb - np.sqrt(q1) * (1 - 2 * q2) * limb**2) * (1 - x**2), axis=0
    )
    moved = VELOCITY[:, None] - vsini * x[0]
    strips = 1 - 0.8 * np.exp(-0.5 * (moved / 2) ** 2) - 0.3 * np.exp(-0.5 * (moved - 40) ** 2)
    instrument = el.Instrument(GRID, GRID.wavenumber[200:600], 2e5)

    def rotated(speed):
        return instrument(ExactRotation(GRID, speed, q1, q2)(FLUX))

    np.testing.assert_allclose(rotated(vsini), instrument(strips @ light / light.sum()), atol=2e-6)
    slope = jax.jvp(rotated, (vsini + 0.1,), (1.0,))[1]
    np.testing.assert_allclose(slope, (rotated(vsini + 0.1001) - rotated(vsini + 0.0999)) / 2e-4, atol=1e-6)
