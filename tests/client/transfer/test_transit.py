import jax
import numpy as np
import pytest
from scipy.constants import atomic_mass, k
from scipy.integrate import quad, solve_ivp

import emberline as el

GRID = el.Grid((0.4, 2.0), "um", 5)
JUPITER, SUN = 7.1492e9, 6.957e10


def hazy(layers, temperature, gravity, weight=2.3, opacity=0.01):
    """A haze of known opacity, in a gas that does nothing."""
    gas = [el.Rayleigh(GRID, {"H2": 0.0}), el.Haze(opacity, 4.0)]
    return el.Atmosphere(layers, temperature, gravity, gas, mean_molecular_weight=weight)


def radius_of(atmosphere, radius=1.2):
    return np.sqrt(jax.jit(el.Transit.__call__)(el.Transit(radius, 1.0, 0.1), atmosphere)) * SUN


@pytest.mark.parametrize("count", [50, 100, 300])
def test_the_isothermal_radius(count):
    """de Wit & Seager 2013. The gravity is high, so that the scale height barely changes."""
    height, radius = k * 1e3 / (2.3 * atomic_mass * 1e3) * 100, 1.2 * JUPITER
    opacity = 0.5 * (GRID.wavenumber / 1e4) ** 4
    grazing = opacity * 0.1e6 / 1e5 * np.sqrt(2 * np.pi * radius / height)
    expected = radius + height * (np.log(grazing) + np.euler_gamma)
    error = (
        radius_of(hazy(el.Layers((1e-9, 10), count), el.PowerLaw(1e3, 0), 1e5, opacity=0.5)) - expected
    ) / height
    print(f"{count} layers: {np.abs(error).max():.4f} scale heights")
    assert np.abs(error).max() < 0.02


def test_a_puffy_planet_against_direct_integration():
    gravity, radius, profile = 500.0, 1.2 * JUPITER, lambda bar: 1500 * bar**0.03

    def rise(log_p, r):
        return -k * 1e7 * profile(np.exp(log_p)) / (2.3 * atomic_mass * 1e3 * gravity) * (r / radius) ** 2

    log_p = np.linspace(np.log(1e-8), np.log(10), 3000)
    base = solve_ivp(rise, [np.log(0.1), log_p[-1]], [radius], rtol=1e-10).y[:, -1]
    r = solve_ivp(rise, log_p[[-1, 0]], base, t_eval=log_p[::-1], rtol=1e-10).y[0]
    log_density = np.log(np.exp(log_p) * 1e6 * 2.3 * atomic_mass * 1e3 / (k * 1e7 * profile(np.exp(log_p))))[
        ::-1
    ]

    def blocked(b, opacity):
        x = np.linspace(0, np.sqrt(r[-1] ** 2 - b**2), 2000)
        return (
            -2
            * b
            * np.expm1(-2 * opacity * np.trapezoid(np.exp(np.interp(np.hypot(x, b), r, log_density)), x))
        )

    areas = [quad(blocked, r[0], r[-1], (0.01 * (nu / 1e4) ** 4,), epsrel=1e-6)[0] for nu in GRID.wavenumber]
    expected = np.sqrt(r[0] ** 2 + areas)
    found = radius_of(hazy(el.Layers((1e-8, 10), 200), el.PowerLaw(1500, 0.03), gravity))
    np.testing.assert_allclose(found, expected, atol=0.005 * -rise(0, radius), rtol=0)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_gradients_of_temperature_gravity_radius_and_mean_mass(differentiate):
    @jax.jit
    def depth(x):
        atmosphere = hazy(el.Layers((1e-7, 10), 10), el.PowerLaw(1200 * x[0], 0.05), 1e3 * x[1], 2.3 * x[3])
        return el.Transit(1.2 * x[2], 1.0)(atmosphere)

    expected = np.transpose([(depth(1 + step) - depth(1 - step)) / 2e-6 for step in 1e-6 * np.eye(4)])
    np.testing.assert_allclose(jax.jit(differentiate(depth))(np.ones(4)), expected, rtol=1e-5)


def test_an_unbound_gas_and_a_reference_outside_the_layers():
    atmosphere = hazy(el.Layers((1e-9, 10), 5), el.PowerLaw(3000, 0), 30.0)
    with pytest.raises(el.EmberlineError, match="not bound"):
        el.Transit(1.0, 1.0)(atmosphere)
    assert np.isnan(radius_of(atmosphere)).all()
    with pytest.raises(el.EmberlineError, match="outside the layers"):
        el.Transit(1.0, 1.0, 100.0)(atmosphere)


def test_bands_are_means_in_log_wavenumber_and_move_with_rv():
    grid, edges = el.Grid((4000, 5000), "cm-1", 20_000), np.array([[4800, 4700], [4100, 4750.0]])
    bands, flux = el.Bands(grid, edges), np.log(grid.wavenumber) ** 2
    low, high = np.log(edges).T + 100 / 299792.458
    np.testing.assert_allclose(bands(flux, 100.0), (high**3 - low**3) / (3 * (high - low)), rtol=1e-9)
    with pytest.raises(el.EmberlineError, match="1 bands need flux"):
        bands(flux, 1.4e4)
    with pytest.raises(el.EmberlineError, match="1 bands need flux"):
        bands(np.where(np.arange(grid.points) == 5000, np.nan, flux))
