"""Clouds of real materials, and reflected light, alone and through a config."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import constants
from scipy.optimize import brentq

import emberline as el
from emberline.atmosphere.chemistry.condensation import condensation_temperature, most_condensate
from emberline.atmosphere.condensate import cloud_base
from emberline.atmosphere.side_by_side import SideBySide
from emberline.atmosphere.sparse import sparse
from emberline.config.loading import load_config
from emberline.fit.without import without
from emberline.observation.star import black_body
from emberline.results.checks import cloud_findings
from emberline.transfer.patchy import Known
from support.disort import disort
from support.fits import SMALL, SMALL_TRUTH, atmosphere, build, fixing

validation = pytest.mark.validation
GRID, RANGE, PROFILE = el.Grid((2.05, 3.9), "um", 4), (1e-4, 100.0), el.PowerLaw(1400.0, 0.1)
CLOUDY = ["atmosphere.transfer=scattering", "atmosphere.clouds=['MgSiO3']", "parameters.MgSiO3_settling=2"]
solve = jax.jit(lambda transfer, atmosphere: transfer(atmosphere))


@pytest.fixture(scope="module")
def mie():
    return el.connect().mie("builtin:MgSiO3", GRID)


@pytest.fixture(scope="module")
def levels(small):
    (path := small.with_name("levels.toml")).write_text(SMALL.replace("layers = 20\n", ""))
    return path


def column(layers, *clouds, gravity=1e5, dtype=float):
    gas = layers.thickness[:, None] * layers.pressure[:, None] ** 0.5 * np.array([0.01, 0.1, 1, 0.03])
    return el.Atmosphere(layers, PROFILE, gravity, [Known(GRID, gas.astype(dtype)), *clouds], dtype=dtype)


def test_the_spheres_fall_as_fast_as_the_gas_mixes(mie):
    """In SI. With f_sed = 1 and a narrow distribution, the median is nearly the radius that just floats."""
    layers, mass, gravity, density = el.Layers(RANGE, 4), 2.33 * constants.atomic_mass, 1e3, 2710

    def speed(radius, pressure, kelvin):
        energy, area = constants.k * kelvin, np.pi * 2.827e-10**2
        viscosity = 5 / 16 * np.sqrt(np.pi * mass * energy) / area * (kelvin / 59.7) ** 0.16 / 1.22
        slip = 1 + 1.26 * energy / (2**0.5 * area * pressure * radius)
        inertia = 0.45 * gravity * radius**3 * pressure * mass / energy * density / (54 * viscosity**2)
        return 2 / 9 * slip * gravity * radius**2 * density / viscosity * (1 + inertia**0.4) ** -1.25

    radii = jax.jit(lambda cloud: cloud.radii(column(layers)))
    for kzz, settling, width in [(1e2, 1.0, 1.05), (1e8, 3.0, 2.0), (1e12, 0.5, 1.5)]:
        expected = []
        for state in zip(1e5 * layers.pressure, np.array(PROFILE(layers.pressure)), strict=True):
            mixing = 1e-4 * kzz * mass * gravity / (constants.k * state[1])
            own = np.exp(
                brentq(lambda x, *s: np.log(speed(np.exp(x), *s[1:]) / s[0]), -60, 20, (mixing, *state))
            )
            power = np.log(speed(1.0001 * own, *state) / mixing) / np.log(1.0001)
            expected.append(
                1e6 * own * settling ** (1 / power) * np.exp(-(power + 6) / 2 * np.log(width) ** 2)
            )
        found = radii(el.Condensate(mie, 1e-3, 1.0, settling, kzz=kzz, width=width))
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_base_is_the_deepest_crossing_of_the_curve():
    base = jax.jit(lambda profile: cloud_base("Fe", profile, RANGE, 0.3))
    hot = el.PowerLaw(1800.0, 0.15)
    expected = brentq(lambda bar: float(hot(bar) - condensation_temperature("Fe", bar, 0.3)), *RANGE)
    np.testing.assert_allclose(base(hot), [expected, 1], rtol=2e-3)
    np.testing.assert_allclose(base(el.PowerLaw(3000.0, 0.0)), [RANGE[0], 0], atol=1e-8)
    np.testing.assert_allclose(base(el.PowerLaw(500.0, 0.0)), [RANGE[1], 1], rtol=1e-6)
    inverted = jax.jit(lambda: cloud_base("Fe", lambda bar: jnp.where(bar < 0.01, 3e3, hot(bar)), RANGE, 0.3))
    np.testing.assert_allclose(inverted(), [expected, 1], rtol=2e-3)


def test_its_depth_is_its_mass_times_its_opacity(mie):
    cloud = el.Condensate(mie, 1e-3, 2.0, 3.0, radius=1.0)
    depth = jax.jit(cloud.optical_depth)(column(el.Layers(RANGE, 30))).sum(axis=0)
    np.testing.assert_allclose(depth, mie.opacity(GRID.wavenumber, 1.0)[0] * 1e-3 * 2e6 / 1e5 / 4, rtol=1e-6)
    with pytest.raises(el.EmberlineError, match="`radius` or `kzz`"):
        el.Condensate(mie, 1e-3, 2.0, 3.0)


def test_sparse_points_follow_a_smooth_curve_across_windows():
    windows = tuple(el.Grid((low, low * 1.01), "cm-1", 700) for low in (4000.0, 4030.0, 9000.0))
    for grid in (SideBySide(windows, 256), el.Grid((1, 5), "um", 300)):
        few = sparse(grid)
        found = few.spread(jnp.asarray(few.wavenumber[None] ** 4))[0]
        np.testing.assert_allclose(found, grid.wavenumber**4, rtol=1e-5)
    assert len(sparse(SideBySide(windows, 256)).index) < 25


@validation
@pytest.mark.parametrize(
    ("mmr", "base", "settling", "size"),
    [(3e-3, 3.0, 2.0, {"kzz": 1e8}), (3e-3, 10.0, 6.0, {"kzz": 1e5}), (1e-4, 1.0, 0.5, {"radius": 0.5})],
)
def test_levels_beside_disort_and_beside_many_layers(mie, mmr, base, settling, size):
    clouds = el.Condensate(mie, mmr, base, settling, **size), el.Cloud(20.0, 3.0, 2.0)
    coarse, fine = (column(el.Layers(RANGE, count), *clouds) for count in (300, 600))
    own, expected = (
        column(el.Levels(RANGE), *clouds, dtype=jnp.float32),
        (4 * disort(fine) - disort(coarse)) / 3,
    )
    errors = [solve(el.Quadrature(), own), solve(el.Quadrature(6), own), solve(el.Scattering(), fine)]
    errors = np.abs(np.divide(errors, expected) - 1).max(axis=1)
    transit = el.Transit(1.0, 1.0)
    coarse, fine = (solve(transit, column(el.Layers(RANGE, n), *clouds, gravity=3e3)) for n in (600, 1200))
    found = solve(transit, column(el.Levels(RANGE), *clouds, gravity=3e3, dtype=jnp.float32))
    print(errors, in_transit := np.abs(found / (2 * fine - coarse) - 1).max())
    assert np.all(errors < [0.01, 0.002, 0.06])
    assert in_transit < 5e-5


@validation
@pytest.mark.parametrize("kind", ["emission", "transit"])
def test_gradients_match_finite_differences_and_are_finite_in_float32(mie, kind):
    def spectrum(x, dtype=float):
        profile = el.PowerLaw(1500 * x[0], 0.12)
        base, formed = cloud_base("MgSiO3", profile, RANGE, x[1])
        cloud = el.Condensate(mie, 10 ** x[2] * formed, base, x[3], kzz=10 ** x[4], width=x[5])
        parts = column(el.Levels(RANGE), cloud, dtype=dtype).constituents
        sky = el.Atmosphere(el.Levels(RANGE), profile, 10 ** x[6], parts, dtype=dtype)
        transfer = el.Transit(1.0, 1.0) if kind == "transit" else el.Quadrature(starlight=1e4 * x[7])
        return jnp.sum(jnp.log(transfer(sky)))

    x, both = np.array([1.0, 0.2, -3, 2, 8, 1.6, 4.5, 1]), jax.jit(jax.value_and_grad(spectrum))
    expected = [(both(x + step)[0] - both(x - step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(both(x)[1], expected, rtol=1e-4, atol=1e-8)
    low, high = np.array([[0.3, -1, -10, 0, 2, 1.05, 3.5, 0], [2, 2, -1.5, 10, 12, 3, 5.5, 10]])
    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (300, len(x))).clip(0, 1)
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(lambda x: spectrum(x, jnp.float32)))
        results = np.array([np.hstack(both(each)) for each in low + shares * (high - low)])
    assert np.isfinite(results).all(), (low + shares * (high - low))[~np.isfinite(results).all(axis=1)][:5]


def test_a_config_gives_its_cloud_the_base_and_the_amount_of_the_physics(small):
    keys = ["parameters.kzz=1e8", "parameters.MgSiO3_share=0.5", "parameters.metallicity=0.3"]
    retrieval = build(small, *CLOUDY, *keys, *fixing(SMALL_TRUTH), "atmosphere.opacity=lpf")
    cloud = atmosphere(retrieval, {}).constituents[-1]
    assert cloud.mmr == pytest.approx(0.5 * float(most_condensate("MgSiO3", 0.3)))
    curve = condensation_temperature("MgSiO3", cloud.base, 0.3)
    np.testing.assert_allclose(1300 * cloud.base**0.1, curve, rtol=0.01)
    assert (cloud.kzz, cloud.width, cloud.mie.source) == (1e8, 2, "builtin:MgSiO3")
    assert set(without(retrieval.config, ["MgSiO3"]).parameters) == set(load_config(small).parameters)


@validation
@pytest.mark.parametrize(
    ("keys", "finding"),
    [
        ({"T0": 1500, "kzz": 1e7}, None),
        ({"T0": 900, "kzz": 1e5}, "condenses below the pressure range"),
        ({"T0": 2500, "alpha": 0.01, "MgSiO3_radius": 1}, "does not condense"),
        ({"T0": 1500, "kzz": 1e12}, "larger than 1 mm"),
    ],
)
def test_a_fit_says_when_its_cloud_leaves_the_model(small, keys, finding):
    found = cloud_findings(build(small, *CLOUDY, *fixing(SMALL_TRUTH | keys), "atmosphere.opacity=lpf"), {})
    assert [finding in each for each in found] == [True] * bool(finding)


@validation
def test_a_config_with_a_patchy_cloud_over_a_deck_and_reflected_light(levels):
    keys = {"MgSiO3_radius": 1, "MgSiO3_base": 1, "MgSiO3_mmr": 1e-3, "deck_pressure": 3, "cloud_cover": 0.3}
    keys |= {"semi_major_axis": 0.02, "star_radius": 0.9, "star_temperature": 5500, "phase_integral": 1.5}
    sky = ["atmosphere.clouds=['MgSiO3','deck']", "atmosphere.patchy=MgSiO3", "atmosphere.streams=4"]
    retrieval = build(levels, *CLOUDY, *sky, *fixing(SMALL_TRUTH | keys), "atmosphere.opacity=lpf")
    whole, gravity = atmosphere(retrieval, {}), el.surface_gravity(35, 1.0)
    gas = Known(whole.grid, whole.optical_depth(whole.constituents[:-2]))
    star = black_body(5500, whole.grid.wavenumber) * (0.9 * 6.957e10 / (0.02 * 1.495978707e13)) ** 2
    cloud = el.Condensate(el.connect().mie("builtin:MgSiO3", GRID), 1e-3, 1.0, 2.0, radius=1.0)
    cloudy, clear = (
        solve(
            el.Quadrature(4, starlight=2 / 3 * star),
            el.Atmosphere(whole.layers, el.PowerLaw(1300.0, 0.1), gravity, [gas, el.GreyDeck(3.0), *more]),
        )
        for more in ([cloud], [])
    )
    found = jax.jit(lambda: retrieval.column.spectrum({}, atmosphere(retrieval, {})))()
    np.testing.assert_allclose(found, 0.3 * cloudy + 0.7 * clear, rtol=1e-4)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([], "needs MgSiO3_radius"),
        (["atmosphere.transfer=n-stream"], "The cloud MgSiO3 asks for scattering"),
        (["atmosphere.clouds=MgSi03"], "MgSiO3"),
        (["atmosphere.clouds=dust"], "atmosphere.condensates.dust.source"),
        (["atmosphere.condensates.Fe.density=7"], "condensates names Fe"),
        (["atmosphere.patchy=deck"], "patchy names deck"),
        (["atmosphere.patchy=MgSiO3", "parameters.kzz=1e8"], "needs cloud_cover"),
        (["atmosphere.streams=8"], "no layers"),
        (["parameters.MgSiO3_mmr=1e-3", "parameters.MgSiO3_share=1"], "no use beside"),
        (["parameters.MgSiO3_width=1"], "from 1.05 to 3"),
        (
            ["parameters.kzz=1e8", "atmosphere.condensates.MgSiO3.source=lxmie:MnS"],
            "emberline import MnS.dat",
        ),
        (
            ["atmosphere.transfer=n-stream", "atmosphere.clouds=[]", "parameters.semi_major_axis=1"],
            "reflected",
        ),
    ],
)
def test_mistakes_are_named(small, overrides, message):
    with pytest.raises(el.EmberlineError, match=message):
        build(small, *CLOUDY, *overrides)
