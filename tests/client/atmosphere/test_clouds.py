"""Continua, clouds, profiles and mixtures, alone and through a config."""

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import emberline as el
from emberline.atmosphere.continua import rayleigh_cross_section
from emberline.inference.target import Target
from emberline.spectra.profile_table import read_profile
from support.atoms import kurucz_records
from support.fits import SMALL, SMALL_TRUTH, build, fixing, model
from support.slow_physics import simulated_lines

GRID, LAYERS = el.Grid((0.5, 2.0), "um", 3), el.Layers((1e-4, 1e2), 30)
CLOUD = ["atmosphere.clouds=['deck','haze','cloud']", "parameters.log10_deck_pressure={uniform=[0,1]}"]
CLOUD += [
    f"parameters.{name}={{uniform=[0.2,0.8]}}"
    for name in (
        "cloud_base",
        "cloud_depth",
        "cloud_settling",
        "cloud_albedo",
        "cloud_asymmetry",
        "cloud_cover",
    )
]
CLOUD += ["parameters.haze_opacity={uniform=[0,0.1]}", "parameters.haze_slope={uniform=[1,4]}"]
TRANSIT = """
data = { path = "bands.csv", unit = "um", medium = "vacuum" }
instrument = { band_width = "contiguous" }
flux = { scale = "depth-ppm" }
absorbers = { CO = { source = "builtin:CO", cutoff = 1 } }
parameters = { mass = 0.7, radius = 1.3, star_radius = 1.1, T0 = 1400, alpha = 0, mmr_CO = 1e-3 }
[atmosphere]
transfer = "transit"
pressure_bar = [1e-6, 10]
layers = 12
opacity = "lpf"
rayleigh = true
"""


def atmosphere(*parts):
    return el.Atmosphere(LAYERS, el.PowerLaw(2000.0, 0.0), 1e4, [el.HMinus(GRID, 1e-10), *parts])


def depth_above(part):
    return np.cumsum(atmosphere().optical_depth([part]), axis=0)


def test_rayleigh_against_static_polarisabilities():
    for gas, polarisability in (("H2", 0.8023e-24), ("He", 0.20506e-24)):  # CRC Handbook
        expected = 128 * np.pi**5 / 3 * polarisability**2 * 1000.0**4
        assert rayleigh_cross_section(gas, np.array(1000.0)) / expected == pytest.approx(1, abs=0.01)
    column = 0.7 * (100 - 1e-4) * 1e6 / 1e4 / (2.01588 * 1.66053907e-24)
    expected = column * rayleigh_cross_section("H2", GRID.wavenumber)
    np.testing.assert_allclose(depth_above(el.Rayleigh(GRID, {"H2": 0.7}))[-1], expected, rtol=1e-7)


def test_h_minus_peaks_at_4e_17_cm2_and_stops_at_its_threshold():
    grid = el.Grid((0.85, 1.7), "um", 2)
    depth = el.Atmosphere(LAYERS, el.PowerLaw(1500.0, 0.0), 1e4, [el.HMinus(grid, 1e-9)]).optical_depth()
    per_ion = depth.sum(axis=0) / (1e-9 * 1e4 / 1.674e-24)
    np.testing.assert_allclose(per_ion, [0, 4.0e-17], rtol=0.01)
    with pytest.warns(el.EmberlineWarning, match="1400 to 10080 K"):
        el.Atmosphere(LAYERS, el.PowerLaw(900.0, 0.0), 1e4, [el.HMinus(grid, 0, 0.1, 1e-6)]).optical_depth()
    with pytest.raises(el.EmberlineError, match=r"from 0\.1823 um up"):
        el.HMinus(el.Grid((0.1, 1), "um", 2), 1e-9)


def test_decks_hazes_and_clouds_have_the_depths_that_they_say():
    below, colour = LAYERS.boundaries[1:, None], GRID.wavenumber / 1e4
    np.testing.assert_allclose(depth_above(el.GreyDeck(10.0))[:, :1], (below / 10) ** 4)
    np.testing.assert_allclose(depth_above(el.Haze(0.1, 2.0)), 0.1 * (below - 1e-4) * 100 * colour**2)
    expected = 5 * np.minimum(below, 1) ** 3 * colour
    away = np.abs(np.log(below[:, 0])) > 1
    np.testing.assert_allclose(depth_above(el.Cloud(1.0, 5.0, 2.0, 1.0))[away], expected[away], rtol=1e-4)


def test_a_patchy_sky_mixes_two_columns_and_scatterers_need_the_right_solver():
    cloudy = atmosphere(el.Cloud(0.1, 5.0, 1.0, albedo=0.9))
    solve = jax.jit(lambda transfer, column: transfer(column))
    dimmed, clear = solve(el.Scattering(), cloudy), solve(el.NStream(), atmosphere())
    assert np.all(dimmed < 0.7 * clear)  # an isothermal cloud that only absorbed would change nothing
    np.testing.assert_allclose(solve(el.Patchy(el.Scattering(), 0.3), cloudy), 0.3 * dimmed + 0.7 * clear)
    with pytest.warns(el.EmberlineWarning, match="does not scatter"):
        solve(el.NStream(), cloudy)
    with pytest.raises(el.EmberlineError, match=r"albedo is 1\.5"):
        el.Haze(0.1, albedo=1.5).scattering()


def test_guillots_profile_conserves_energy():
    """dT^4/dtau follows from the flux: that from within, and the starlight not yet absorbed."""
    profile, depth = el.Guillot(200.0, 1500.0, 0.01, 0.4, 1e4), np.geomspace(1e-3, 1e2, 6)
    slant = np.sqrt(3) * 0.4
    slope = jax.vmap(jax.grad(lambda bar: profile(bar) ** 4))(depth)
    expected = 0.75 * (200**4 + 1500**4 * (1 - slant**2 / 3) * np.exp(-slant * depth))
    np.testing.assert_allclose(slope, expected, rtol=1e-9)
    assert profile(1e-12) ** 4 == pytest.approx(200**4 / 2 + 1500**4 * (0.5 + slant / 4))


def test_a_spline_passes_through_its_knots_and_holds_beyond_them():
    knots, values, between = [1e-3, 0.1, 1, 30], [600, 1100, 900, 2000], np.geomspace(1e-3, 30, 17)
    expected = np.exp(CubicSpline(np.log(knots), np.log(values), bc_type="natural")(np.log(between)))
    np.testing.assert_allclose(el.Spline(knots, values)(between), expected)
    np.testing.assert_allclose(
        el.Spline(knots, values, cubic=False)(np.array([1e-5, 0.01])), [600, np.sqrt(66e4)]
    )
    with pytest.raises(el.EmberlineError, match="ascending"):
        el.Spline(knots[::-1], values)


def test_mean_molecular_weight_tells_volume_from_mass():
    assert el.Mixture({"H2": 0.85, "He": 0.15}, by_volume=True).mean_molecular_weight == pytest.approx(
        2.314, abs=1e-3
    )
    grid = el.Grid((4345, 4352), "cm-1", 10)
    mixture = el.Mixture(
        {"H2": 3, "He": 1}, [el.Absorber(el.Lpf(simulated_lines(2), grid), np.array([0, 0.6]))]
    )
    np.testing.assert_allclose(mixture.mmr["He"], [0.25, 0.1])
    assert mixture.mean_molecular_weight[1] == pytest.approx(1 / (0.3 / 2.01588 + 0.1 / 4.002602 + 0.6 / 28))


@pytest.mark.parametrize(
    "overrides",
    [
        [
            *("atmosphere.temperature=spline", "atmosphere.temperature_knots_bar=[1e-3,0.1,1,30]"),
            *(f"parameters.T_{knot}={{uniform=[{400 * knot},{500 * knot}]}}" for knot in (1, 2, 3, 4)),
        ],
        [
            *("atmosphere.temperature=guillot", "parameters.T_int={uniform=[100,500]}"),
            *("parameters.T_eq={uniform=[900,1500]}", "parameters.log10_gamma={uniform=[-1,1]}"),
            "parameters.log10_kappa_ir={uniform=[-3,-1]}",
        ],
    ],
    ids=["spline", "guillot"],
)
def test_profiles_stay_within_the_reach_that_their_tables_are_built_for(small, overrides):
    config = small.with_name("no-power-law.toml")
    config.write_text(SMALL.replace("T0 =", "# T0 ="))
    retrieval = build(config, "atmosphere.opacity=lpf", *overrides)
    choice, pressure, random = (
        retrieval.column.temperature,
        retrieval.column.layers.pressure,
        np.random.default_rng(0),
    )
    draws = {name: random.choice(each.prior.reach, 300) for name, each in retrieval.parameters.free.items()}
    profiles = jax.vmap(lambda values: choice.profile(values)(pressure))(draws)
    low, high = choice.reach(pressure).T
    assert np.all((profiles > low * (1 - 1e-9)) & (profiles < high * (1 + 1e-9)))
    assert np.all(high < 1.4 * profiles.max(axis=0))


@pytest.mark.parametrize(
    "text", ["1e-5 500\n1e3 2000\n", "# a model\nT [K];Pressure (bar)\n2000,0;1000\n500,0;0,00001\n"]
)
def test_a_profile_table(tmp_path, text):
    (tmp_path / "profile").write_text(text)
    np.testing.assert_allclose(read_profile(tmp_path / "profile"), [[1e-5, 1e3], [500, 2000]])
    (tmp_path / "profile").write_text("pressure (Pa),T\n1,500\n1e8,2000\n")
    with pytest.raises(el.EmberlineError, match=r"pressure \(bar\)"):
        read_profile(tmp_path / "profile")


def test_a_table_and_knots_can_spell_out_the_plain_model(small, tmp_path):
    config, pressure = small.with_name("spelt-out.toml"), np.array([1e-4, 1, 1e2])
    config.write_text(SMALL.replace("T0 =", "# T0 =").replace("mmr_CO =", "# mmr_CO ="))
    np.savetxt(tmp_path / "profile.txt", np.c_[pressure, 1300 * pressure**0.1])
    values = {name: value for name, value in SMALL_TRUTH.items() if name not in ("T0", "mmr_CO")}
    spelt = build(
        config,
        *fixing(values | {"mmr_CO_1": 0.005, "mmr_CO_2": 0.005}),
        *("atmosphere.temperature=table", f"atmosphere.temperature_table={tmp_path}/profile.txt"),
        *("absorbers.CO.knots_bar=[0.01,1]", "atmosphere.opacity=lpf", "atmosphere.transfer=scattering"),
    )
    plain = build(small, *fixing(SMALL_TRUTH), "atmosphere.opacity=lpf")
    np.testing.assert_allclose(spelt.model_orders()[""].flux, plain.model_orders()[""].flux, rtol=1e-5)


@pytest.mark.validation
def test_every_gradient_of_a_cloudy_fit_matches_finite_differences(small):
    gases = ["atmosphere.rayleigh=true", "atmosphere.h_minus=true", "parameters.log10_mmr_Hminus=-10"]
    gases += ["parameters.hydrogen_mmr=0.01", "parameters.log10_electron_vmr={uniform=[-7,-5]}"]
    settings = ["transfer=scattering", "precision=double", "mean_molecular_weight=composition"]
    target = Target(model(build(small, *CLOUD, *gases, *(f"atmosphere.{each}" for each in settings))))
    draws = target.prior_draws(0, 20)
    expected = [
        (target(draws[0] + s)[0] - target(draws[0] - s)[0]) / 2e-5 for s in 1e-5 * np.eye(target.size)
    ]
    np.testing.assert_allclose(target(draws[0])[1], expected, rtol=1e-4, atol=1e-7 * np.abs(expected).max())
    assert all(np.isfinite(target(each)[0]) for each in draws)


@pytest.fixture
def transit(tmp_path):
    (tmp_path / "transit.toml").write_text(TRANSIT)
    np.savetxt(tmp_path / "bands.csv", [[2.2945, 1, 1], [2.2935, 1, 1], [2.2925, 1, 1]], delimiter=",")
    return tmp_path / "transit.toml"


def test_a_transit_config_is_its_parts(transit):
    retrieval = build(transit)
    grid, layers = retrieval.exact[0].cut.grid.windows[0], el.Layers((1e-6, 10), 12)
    gas = [el.Absorber(el.Lpf(el.connect().lines("builtin:CO", grid, cutoff=1), grid), 1e-3)]
    gas.append(el.Rayleigh(grid, {"H2": 0.74, "He": 0.25}))
    column = el.Atmosphere(layers, el.PowerLaw(1400.0, 0.0), el.surface_gravity(0.7, 1.3), gas)
    bands = el.Bands(grid, 1e4 / np.array([[2.294, 2.295], [2.293, 2.294], [2.292, 2.293]]))
    expected = jax.jit(lambda: 1e6 * bands(el.Transit(1.3, 1.1)(column)))()
    np.testing.assert_allclose(retrieval.model_orders()[""].flux, expected, rtol=1e-6)


def test_far_wings_begin_where_the_lists_lines_end(transit, tmp_path):
    (tmp_path / "sodium").write_bytes(kurucz_records())
    np.savetxt(tmp_path / "bands.csv", [[0.58915, 1, 1], [0.5950, 1, 1]], delimiter=",")
    sodium = f"absorbers={{CO={{source='{tmp_path}/sodium', far_wings=true}}}}"
    retrieval = build(transit, sodium, "instrument={band_width=1e-4}")
    (strip,) = retrieval.exact
    (wing, core), (lines, wings) = strip.cut.grid.windows, strip.opacities.direct
    lines, wings = (each.cross_section(1400.0, 1.0) for each in (lines, wings))
    assert not wings[-core.points :].any()
    assert not lines[: wing.points].any()
    whole = el.AlkaliDoublet("Na", wing).cross_section(1400.0, 1.0)
    np.testing.assert_allclose(wings[: wing.points], whole, rtol=1e-12)
    assert whole.min() > 0


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["flux={}"], "a transit needs flux.scale"),
        (["atmosphere.transfer=n-stream"], 'needs atmosphere.transfer = "transit"'),
        (["atmosphere.transfer=n-stream", "flux={}"], "rayleigh asks for scattering"),
        (["atmosphere.reference_pressure_bar=100"], "outside atmosphere.pressure_bar"),
        (["atmosphere.clouds=cloud"], "needs cloud_base, cloud_depth, cloud_settling"),
        (["atmosphere.temperature=spline"], "temperature_knots_bar go together"),
        (["atmosphere.background_vmr={H2=1}", "atmosphere.mean_molecular_weight=2.3"], "sets the weight"),
        (["absorbers.CO.far_wings=true"], "known for Na and K"),
        (["parameters.vsini=3"], "vsini is not a parameter"),
    ],
)
def test_mistakes_are_named(transit, overrides, message):
    with pytest.raises(el.EmberlineError, match=message):
        build(transit, *overrides)
