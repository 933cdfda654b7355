"""The profiles that a config can name."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

from emberline.atmosphere.choices import PROFILES, chosen
from emberline.atmosphere.gravity import Gravity
from emberline.config.schema import AtmosphereSection
from emberline.parameters.matching import Parameters

KNOTS = (1e-3, 0.03, 2.0, 30.0)
PRESSURE = np.geomspace(1e-5, 100, 29)


def choice(name, **given):
    """With its default priors, but for those given."""
    kind = chosen(PROFILES, name)
    priors = {each.name: each.prior for quantity in kind.quantities for each in quantity.at(KNOTS)}
    parameters = Parameters(priors | {"logg": 4.0} | given)
    section = AtmosphereSection(temperature=name, temperature_knots_bar=KNOTS if kind.key else None)
    return kind(parameters, section, Gravity(parameters, needs_radius=False)), parameters


@pytest.mark.parametrize("name", sorted(set(PROFILES) - {"gp", "table"}))
def test_a_profile_keeps_within_its_reach_and_has_the_gradient_of_finite_differences(name):
    profile, parameters = choice(name)
    random, free = np.random.default_rng(0), parameters.free
    shares = np.r_[random.uniform(size=(300, len(free))), random.integers(2, size=(300, len(free)))]
    ends = np.array([each.prior.support for each in free.values()])
    points = ends[:, 0] * (1 - shares) + ends[:, 1] * shares

    @jax.jit
    def temperature(point):
        return profile.profile(dict(zip(free, point, strict=True)))(PRESSURE)

    drawn, (low, high) = np.array([temperature(each) for each in points]), profile.reach(PRESSURE).T
    assert np.all((np.maximum(drawn, 0) >= low * (1 - 1e-9)) & (drawn <= high * (1 + 1e-9)))
    assert np.all(high < 3 * drawn.max(axis=0))
    steps = np.diag(1e-6 * points[0])
    differences = [(temperature(points[0] + h) - temperature(points[0] - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose((jax.jacrev(temperature)(points[0]) * points[0]).T, differences, atol=1e-4)


@pytest.mark.parametrize("p2", [1e-4, 0.1], ids=["plain", "inverted"])
def test_madhusudhan_and_seagers_profile_solves_their_equations(p2):
    """They give the pressure as a function of the temperature."""
    profile, _ = choice("madhusudhan-seager", T_top=900, alpha1=0.6, alpha2=0.4, P1=1e-2, P2=p2, P3=10)
    found = np.asarray(profile.profile({})(PRESSURE))
    t1 = 900 + (np.log(1e-2 / 1e-5) / 0.6) ** 2
    t2 = t1 - (np.log(1e-2 / p2) / 0.4) ** 2
    upper, middle = PRESSURE <= 1e-2, (PRESSURE > 1e-2) & (PRESSURE <= 10)
    np.testing.assert_allclose(1e-5 * np.exp(0.6 * np.sqrt(found[upper] - 900)), PRESSURE[upper], rtol=1e-6)
    rise = np.sign(PRESSURE[middle] - p2) * np.sqrt(np.abs(found[middle] - t2))
    np.testing.assert_allclose(p2 * np.exp(0.4 * rise), PRESSURE[middle], rtol=1e-6)
    np.testing.assert_allclose(found[PRESSURE > 10], t2 + (np.log(10 / p2) / 0.4) ** 2)
    np.testing.assert_allclose(profile.reach(PRESSURE), np.c_[found, found])


def test_the_gradient_profile_is_the_integral_of_its_gradients():
    slopes = [0.0, -0.05, 0.2, 0.1]
    profile, _ = choice("gradient", T0=1300, **{f"gradient_{k + 1}": each for k, each in enumerate(slopes)})
    integrals = [
        quad(np.interp, 0, np.log(each), (np.log(KNOTS), slopes), epsabs=1e-10, limit=200)[0]
        for each in PRESSURE
    ]
    np.testing.assert_allclose(profile.profile({})(PRESSURE), 1300 * np.exp(integrals), rtol=1e-7)
