"""Scattering on `Levels`, beside PythonicDISORT with 16 streams."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from PythonicDISORT import pydisort

import emberline as el
from emberline.transfer.patchy import Known
from support.disort import disort

validation = pytest.mark.validation
RANGE = 1e-4, 100.0
ALBEDOS, ASYMMETRIES, GAS = (0.1, 0.5, 0.8, 0.95), (0, 0.5, 0.8), (0.01, 1.0)
CASES = np.array(list(itertools.product(ALBEDOS, ASYMMETRIES, GAS))).T  # one for each wavenumber
solve = jax.jit(lambda transfer, atmosphere: transfer(atmosphere))

PARTICLES = {
    "thin cloud": lambda **shares: el.Cloud(0.3, 0.3, 3.0, **shares),
    "cloud": lambda **shares: el.Cloud(1.0, 3.0, 2.0, **shares),
    "thick, steep cloud": lambda **shares: el.Cloud(0.5, 100.0, 8.0, **shares),
    "haze": lambda **shares: el.Haze(0.5, 0.0, **shares),
}


def column(layers, name, microns=2.0, dtype=float, cases=CASES):
    """The gas has an optical depth of 0.01 or 1 at 1 bar."""
    albedo, asymmetry, gas = cases
    grid = el.Grid((microns, 1.2 * microns), "um", len(gas))
    depth = 1.5 * layers.thickness[:, None] * layers.pressure[:, None] ** 0.5 * gas
    parts = [Known(grid, depth.astype(dtype)), PARTICLES[name](albedo=albedo, asymmetry=asymmetry)]
    return el.Atmosphere(layers, el.PowerLaw(1300.0, 0.12), 1e5, parts, dtype=dtype)


@cache
def expected(name, microns):
    """Emitted, by Richardson's extrapolation; and reflected."""
    coarse, fine = (column(el.Layers(RANGE, count), name, microns) for count in (300, 600))
    return (4 * disort(fine) - disort(coarse)) / 3, disort(fine, starlight=1.0)


def both(streams, atmosphere, starlight=1e9):
    dark, lit = (solve(el.Quadrature(streams, starlight=each), atmosphere) for each in (0.0, starlight))
    return np.array([dark, (lit - dark) / starlight])


def test_the_default_in_float32():
    cases = np.array([(0.95, 0.8, 0.01), (0.8, 0.0, 1.0), (0.5, 0.5, 0.01)]).T
    layered = column(el.Layers(RANGE, 200), "cloud", cases=cases)
    emitted, reflected = both(4, column(el.Levels(RANGE), "cloud", dtype=jnp.float32, cases=cases))
    np.testing.assert_allclose(emitted, disort(layered), rtol=0.01)
    np.testing.assert_allclose(reflected, disort(layered, starlight=1.0), rtol=0.03)


@validation
@pytest.mark.parametrize(
    ("streams", "emitted", "reflected"), [(4, 0.01, 0.1), (6, 0.002, 0.03), (None, 0.001, 0.01)]
)
def test_the_map_of_errors(streams, emitted, reflected):
    """It prints the tables of docs/validation.md. With starlight, the default is 8 streams."""
    scenes = list(itertools.product(PARTICLES, (1.0, 4.0)))
    found = [both(streams, column(el.Levels(RANGE), *scene, jnp.float32)) for scene in scenes]
    errors = np.abs(np.divide(found, [expected(*scene) for scene in scenes]) - 1)
    errors = errors.reshape(len(scenes), 2, len(ALBEDOS), len(ASYMMETRIES), len(GAS))
    print(f"\n{streams or 8} streams, %; by scene", (100 * errors.max(axis=(2, 3, 4))).round(2).tolist())
    for albedo, rows in zip(ALBEDOS, 100 * errors.max(axis=(0, 4)).swapaxes(0, 1), strict=True):
        print(albedo, *(f"{each:.2f}" for each in rows.ravel()), sep=" | ")
    assert errors[:, 0].max() < emitted
    assert errors[:, 1].max() < reflected


@validation
@pytest.mark.filterwarnings("ignore")
def test_even_starlight_gives_the_spherical_albedo():
    """It is a planet's mean over its star's beams. This prints the phase integrals of docs/clouds.md too."""
    cases = np.array(list(itertools.product((0.5, 0.8, 0.95, 0.999), ASYMMETRIES, [0.0]))).T
    found = both(6, column(el.Levels(RANGE), "thick, steep cloud", cases=cases))[1]
    nodes, weights = np.polynomial.legendre.leggauss(16)  # DISORT's own directions
    for albedo, asymmetry, _, own in zip(*cases, found, strict=True):
        moments, spherical, geometric = asymmetry ** np.arange(200), 0, 0
        for index, (mu, weight) in enumerate(zip((nodes + 1) / 2, weights, strict=True)):
            _, up, _, _, intensity = pydisort(
                100.0, albedo, 32, moments, mu * (1 - 1e-7), 1, 0, f_arr=moments[32], NT_cor=True
            )
            spherical += weight * up(0)
            geometric += weight * mu * np.pi * intensity(0, np.pi)[index]
        print(f"albedo {albedo}, asymmetry {asymmetry}: {spherical:.3f}, q = {spherical / geometric:.2f}")
        assert own == pytest.approx(spherical, rel=0.03)
