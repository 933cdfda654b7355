"""Transfer on `Levels`, against the second-order solvers on so many layers that they have converged."""

import os
from dataclasses import replace
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.special import expn

import emberline as el
from emberline.atmosphere.atmosphere import LEEWAY
from emberline.atmosphere.levels import PER_DEX
from emberline.config.loading import load_config
from emberline.fit.vertical import KINKED_PER_DEX, Vertical
from emberline.transfer.escape import escape
from emberline.transfer.patchy import Known, cleared
from emberline_core.elementary import arctan

BAR = 2e-4
RANGE, GRID = (1e-5, 100.0), el.Grid((4358, 4361), "cm-1", 300)
TABLE = np.geomspace(*RANGE, 2801)  # every profile is given as a table, so that all share one compilation
validation = pytest.mark.validation


def madhusudhan(pressure):
    x = np.minimum(np.log(pressure / 1e-5), 13.0)
    middle = np.maximum(x - 9.3, 0)
    return 900 + (np.minimum(x, 9.3) / 0.7) ** 2 + middle * (middle + 4.6) / 0.25**2


SMOOTH = {
    "power law": el.PowerLaw(1300.0, 0.1),
    "Eddington": lambda pressure: 1000 * (0.75 * (2 / 3 + pressure)) ** 0.25,
    "steep": lambda pressure: 500 + 650 * pressure**0.29,
    "inverted": el.Guillot(200.0, 1500.0, 0.01, 4.0, 1e3),
    "7 knots": el.Spline(np.geomspace(*RANGE, 7), np.array([700, 750, 900, 1000, 1500, 2100, 2900.0])),
}
KINKED = {
    "inner knots": el.Spline([1e-3, 0.03, 0.3, 3], np.array([800, 950, 1250, 1900.0])),
    "table": el.Spline([1e-5, 0.01, 0.4, 2, 100], np.array([700, 800, 1100, 1700, 2900.0]), cubic=False),
    "Madhusudhan": madhusudhan,
    "abundance": SMOOTH["power law"],
}
CLOUDS = {
    "clear": [],
    "deck": [el.GreyDeck(0.3)],
    "cloud": [el.Cloud(1.0, 3.0, 2.0, 1.0)],
    "thin cloud": [el.Cloud(0.1, 1.0, 6.0, 0.0)],
    "steep cloud": [el.Cloud(0.5, 100.0, 10.0, 0.0)],
}
TRANSIT = el.Transit(1.2, 1.0)
solve = jax.jit(lambda transfer, atmosphere: transfer(atmosphere))


@pytest.fixture(scope="module")
def column():
    """Makes atmospheres of real CO and water lines if they are at hand, or else of the built-in CO."""
    data = Path(os.environ.get("EMBERLINE_TEST_DATA", Path(__file__).parents[4] / "shared")) / "data"
    real = [data / "exomol/CO/12C-16O/Li2015", data / "hitran/H2O.data"]
    service = el.connect()
    lines = [service.lines(each, GRID, cutoff=2.0) for each in (real if data.is_dir() else ["builtin:CO"])]
    opacities, cia = [el.Lpf(each, GRID) for each in lines], service.cia("builtin:H2-H2", GRID)
    depth = jax.jit(el.Atmosphere.optical_depth)

    @cache
    def clear(layers, name):
        profile = el.Spline(TABLE, (SMOOTH | KINKED)[name](TABLE), cubic=False)
        shares = np.array([1e-4, 1e-3, 2e-2] if name == "abundance" else [4e-3] * 3)
        mmr = layers.sample(el.Spline([0.01, 0.3, 3], shares, cubic=False))
        gases = [*(el.Absorber(each, mmr) for each in opacities), el.Collisions(cia, {"H2": 0.74})]
        return profile, depth(el.Atmosphere(layers, profile, 1e5, gases))

    def column(layers, name, clouds="clear", gravity=1e5, dtype=float):
        profile, gas = clear(layers, name)
        parts = [Known(GRID, (gas * (1e5 / gravity)).astype(dtype)), *CLOUDS[clouds]]
        return el.Atmosphere(layers, profile, gravity, parts, dtype=dtype)

    return column


def converged(column, name, clouds="clear", gravity=1e5):
    """Richardson's extrapolation. With nothing that scatters, `Scattering` is `NStream`."""
    coarse, fine = (
        solve(el.Scattering(16), column(el.Layers(RANGE, count), name, clouds, gravity))
        for count in (560, 1120)
    )
    return (4 * fine - coarse) / 3


def error(label, found, expected):
    """The largest, at a resolving power of 100,000."""
    found, expected = np.asarray(found, float), np.asarray(expected)
    sigma = 299792.458 / 1e5 / 2.355 / GRID.velocity_step
    worst = np.abs(gaussian_filter1d(found, sigma) / gaussian_filter1d(expected, sigma) - 1).max()
    print(f"{label}: {worst:.1e}, or {np.abs(found / expected - 1).max():.1e} at one wavenumber")
    return worst


def default(column, name, *others):
    return column(el.Levels(RANGE, KINKED_PER_DEX if name in KINKED else PER_DEX), name, *others, jnp.float32)


def test_the_escape_function_and_its_slope():
    x = np.geomspace(1e-3, 50, 300)
    value, slope = jax.jit(lambda x: jax.jvp(escape, (x,), (jnp.ones_like(x),)))(x)
    assert np.all(np.abs(value / (2 * expn(2, x)) - 1) < 1e-5 * (1 + 0.3 / x))
    ahead, behind = jax.jit(escape)(np.outer([1 + 1e-6, 1 - 1e-6], x))
    np.testing.assert_allclose(slope, (ahead - behind) / (2e-6 * x), rtol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-7), (np.float64, 1e-15)])
def test_the_arctangent_on_the_vectors_that_the_commands_ask_for(dtype, tolerance):
    x = np.sinh(np.linspace(-12, 12, 1001)).astype(dtype)
    found = jax.jit(arctan, compiler_options={"xla_cpu_prefer_vector_width": 512})(x)
    np.testing.assert_allclose(found, np.arctan(x), rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "clouds", "gravity"),
    [
        *((name, "clear", 1e5) for name in SMOOTH | KINKED),
        ("power law", "clear", 1e3),  # line cores form at the top
        ("power law", "clear", 1e8),  # the bottom shines through
        ("power law", "steep cloud", 1e5),
        *(
            pytest.param(name, clouds, 1e5, marks=validation)
            for name in ("power law", "7 knots", "inverted")
            for clouds in list(CLOUDS)[1:]
            if (name, clouds) != ("power law", "steep cloud")
        ),
    ],
)
def test_the_default_flux_in_float32(column, name, clouds, gravity):
    found = solve(el.Quadrature(), default(column, name, clouds, gravity))
    assert found.dtype == jnp.float32
    assert error(f"{name}, {clouds}, {gravity:g}", found, converged(column, name, clouds, gravity)) < BAR


@pytest.mark.parametrize(
    ("name", "clouds"),
    [
        ("inverted", "clear"),
        pytest.param("Madhusudhan", "clear", marks=validation),
        pytest.param("inverted", "deck", marks=validation),
        pytest.param("inverted", "steep cloud", marks=validation),
    ],
)
def test_the_default_transit_in_float32(column, name, clouds):
    coarse, fine = (solve(TRANSIT, column(el.Layers(RANGE, n), name, clouds, 1e3)) for n in (560, 1120))
    found = solve(TRANSIT, default(column, name, clouds, 1e3))
    assert (
        error(f"transit, {name}, {clouds}", found, 2 * fine - coarse) < BAR / 4
    )  # layers are of first order


@validation
def test_the_error_falls_faster_than_the_fifth_power(column):
    """Beyond 4 levels a dex, the difference from the reference levels off near 3e-5."""
    expected, densities = converged(column, "steep"), [2, 3, 4]
    errors = [
        error(f"{n} a dex", solve(el.Quadrature(), column(el.Levels(RANGE, n), "steep")), expected)
        for n in densities
    ]
    assert np.all(np.diff(np.log(errors)) / np.diff(np.log(densities)) < -5)


def toy(x, transfer, clouds, dtype=float):
    """Its parameters are x, or their logarithms."""
    levels, grid = el.Levels(RANGE), el.Grid((1, 5), "um", 6)
    shape = levels.thickness[:, None] * levels.pressure[:, None] ** np.linspace(-0.5, 1, 6)
    profile = el.Spline([1e-5, 0.01, 1, 30], jnp.exp(x[:4]))
    parts = [Known(grid, (jnp.exp(x[4]) * shape).astype(dtype))]
    if clouds:
        albedo = x[9] if clouds == "scattering" else None
        parts += [el.Cloud(*jnp.exp(x[5:7]), x[7], x[8], albedo=albedo, asymmetry=x[10])]
        transfer = el.Patchy(transfer, 0.7)
    return jnp.log(transfer(el.Atmosphere(levels, profile, 1e4, parts, dtype=dtype)))


TYPICAL = np.r_[np.log([1800, 900, 1300, 2200]), 0, -0.5, 1, 3, 1, 0.7, 0.4]
WIDE = np.transpose(
    [*[np.log([300, 3000])] * 4, (-25, 20), (-14, 7), (-8, 7), (0, 10), (0, 6), (0, 1), (-1, 1)]
)
TOYS = [
    pytest.param(el.Quadrature(), None, id="clear"),
    pytest.param(el.Quadrature(), "absorbing", id="cloudy"),
    pytest.param(el.Quadrature(), "scattering", id="scattering", marks=validation),
    pytest.param(TRANSIT, "absorbing", id="transit", marks=validation),
]


@pytest.mark.parametrize(("transfer", "clouds"), TOYS)
@pytest.mark.parametrize("differentiate", [jax.jacrev, pytest.param(jax.jacfwd, marks=validation)])
def test_gradients_match_finite_differences(transfer, clouds, differentiate):
    both = jax.jit(differentiate(lambda x: (toy(x, transfer, clouds),) * 2, has_aux=True))
    steps = 1e-5 * np.eye(len(TYPICAL))
    expected = np.transpose([(both(TYPICAL + step)[1] - both(TYPICAL - step)[1]) / 2e-5 for step in steps])
    np.testing.assert_allclose(both(TYPICAL)[0], expected, rtol=1e-5, atol=1e-8)


@validation
@pytest.mark.parametrize(("transfer", "clouds"), TOYS)
def test_float32_is_finite_all_over_wide_priors(transfer, clouds):
    """A third of the values are at an end of their range."""
    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (500, len(TYPICAL))).clip(0, 1)
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(lambda x: jnp.sum(toy(x, transfer, clouds, jnp.float32))))
        results = np.array([np.hstack(both(x)) for x in WIDE[0] + shares * (WIDE[1] - WIDE[0])])
    assert np.isfinite(results).all()


def test_a_smooth_profile_keeps_its_values_and_no_kink_leaves_the_leeway():
    levels = el.Levels(RANGE)
    np.testing.assert_allclose(levels.sample(SMOOTH["steep"]), SMOOTH["steep"](levels.pressure), rtol=1e-7)
    cliff = el.Spline([0.9, 1.1], np.array([300, 3000.0]), cubic=False)
    change = np.log(levels.sample(cliff, LEEWAY) / cliff(levels.pressure))
    assert 0.9 * LEEWAY < np.abs(change).max() <= LEEWAY * (1 + 1e-12)


@validation
def test_patches_contributions_and_end_depths(column):
    atmosphere, transfer = column(el.Levels(RANGE), "power law", "cloud"), el.Quadrature()
    mixed = 0.3 * solve(transfer, atmosphere) + 0.7 * solve(transfer, cleared(atmosphere))
    np.testing.assert_allclose(solve(el.Patchy(transfer, 0.3), atmosphere), mixed, rtol=1e-10)
    for each in (transfer, TRANSIT):
        shares = jax.jit(type(each).contribution)(each, atmosphere)
        assert len(shares) == len(each.levels(atmosphere.layers))
        np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-6)
    whole = column(el.Layers(RANGE, 560), "power law", "cloud").optical_depth().sum(axis=0)
    np.testing.assert_allclose(transfer.end_depths(atmosphere)[1], whole, rtol=0.1)


def test_mistakes():
    atmosphere = el.Atmosphere(el.Levels(RANGE), SMOOTH["steep"], 1e5, [el.HMinus(GRID, 1e-10)])
    with pytest.raises(el.EmberlineError, match="use `NStream`"):
        el.Quadrature()(replace(atmosphere, layers=el.Layers(RANGE, 10)))
    with pytest.raises(el.EmberlineError, match="from 2 to 100"):
        el.Levels(RANGE, 150)


@pytest.mark.parametrize(
    ("keys", "transfer", "counts"),
    [
        ({}, el.Quadrature, (36, 71)),
        ({"transfer": "scattering"}, el.Quadrature, (36, 71)),
        ({"temperature": "spline", "temperature_knots_bar": (1e-5, 1, 100)}, el.Quadrature, (36, 71)),
        ({"temperature": "spline", "temperature_knots_bar": (1e-5, 1, 10)}, el.Quadrature, (71, 141)),
        ({"temperature": "madhusudhan-seager"}, el.Quadrature, (71, 141)),
        ({"layers": 150}, el.NStream, (150, 300)),
        ({"layer_pressure": "middle", "transfer": "scattering"}, el.Scattering, (150, 71)),
        ({"transfer": "two-stream"}, el.TwoStream, (150, 150)),
    ],
)
def test_a_configs_choice(small, keys, transfer, counts):
    config = load_config(small)
    config = config.model_copy(update={"atmosphere": type(config.atmosphere)(**keys)})
    assert type(Vertical(config).emission(Vertical(config).layers)) is transfer
    assert tuple(Vertical(config, refinement).layers.count for refinement in (1, 2)) == counts


def test_a_long_spectrum_in_tiles_is_the_one_that_its_gradient_has():
    grid, levels = el.Grid((2000, 9000), "cm-1", 10_007), el.Levels(RANGE, 3)
    depth = levels.thickness[:, None] * np.random.default_rng(0).lognormal(size=grid.points)

    def flux(kelvin):
        gas = Known(grid, jnp.asarray(depth, jnp.float32))
        return el.Quadrature()(
            el.Atmosphere(levels, el.PowerLaw(kelvin, 0.1), 1e5, [gas, el.Cloud(1.0, 3.0, 2.0, 1.0)])
        )

    whole = jax.jit(lambda kelvin: jax.jvp(flux, (kelvin,), (1.0,))[0])(1300.0)
    np.testing.assert_allclose(jax.jit(flux)(1300.0), whole, rtol=1e-5)


@pytest.mark.parametrize(("per_dex", "bar"), [(3, 0.1), (PER_DEX, 0.02)])
def test_a_line_that_pressure_shifts_past_a_point_never_lays_the_bottom_bare(per_dex, bar):
    """One of HITRAN's water lines, whose shift is 4.6 times its width at 1700 K. Errors are at one point."""
    grid = el.Grid((4958.5, 4958.8), "cm-1", 100)

    def flux(transfer, layers):
        pressure = layers.pressure[:, None]
        width, distance = np.hypot(0.0045 * pressure, 0.01), grid.wavenumber - 4958.8 + 0.0208 * pressure
        depth = layers.thickness[:, None] * (0.02 * width / (distance**2 + width**2) + 0.011 * pressure)
        return transfer(el.Atmosphere(layers, el.PowerLaw(1114.0, 0.126), 1e5, [Known(grid, depth)]))

    expected = flux(el.NStream(8), el.Layers((1e-4, 100), 1500))
    error = np.abs(flux(el.Quadrature(), el.Levels((1e-4, 100), per_dex)) / expected - 1)
    assert error.max() < bar
