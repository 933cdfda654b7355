from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers

import emberline as el
from emberline_core.product import Product, Variable
from support.slow_physics import C2, simulated_lines, voigt_sum

GRID = el.Grid((4345, 4347), "cm-1", 300)
LINES = simulated_lines(8, GRID.bounds, cutoff=2.0)
LAYERS = el.Layers((1e-3, 10), 5)


def cia(pair=("H2", "He")):
    """1e-45 cm5 at 500 K and 4e-45 at 1500 K."""
    logarithm = np.log([[1e-45], [4e-45]]) + np.zeros(GRID.points)
    arrays = {
        "log_coefficient": logarithm,
        "temperature": np.array([500.0, 1500]),
        "wavenumber": GRID.wavenumber,
    }
    variables = {name: Variable((), values) for name, values in arrays.items()}
    return el.Cia.from_product(Product(variables, {"pair": pair, "temperature_range": [500, 1500]}))


def test_the_two_conventions_for_layers():
    middle, bottom = el.Layers((1e-2, 1e2), 2), el.Layers((1e-2, 1e2), 3, "bottom")
    np.testing.assert_allclose([middle.pressure, middle.thickness], [[0.1, 10], [0.99, 99]])
    np.testing.assert_allclose([bottom.pressure, bottom.thickness], [[0.01, 1, 100], [0.0099, 0.99, 99]])
    with pytest.raises(el.EmberlineError, match="positive"):
        el.Layers((-1, 10), 5)


def test_jupiters_gravity():
    assert el.surface_gravity(1, 1) == pytest.approx(2478.65, abs=0.01)
    assert el.surface_gravity(8, 2) == pytest.approx(2 * 2478.65, abs=0.02)


def test_molecular_optical_depth():
    atmosphere = el.Atmosphere(LAYERS, el.PowerLaw(1000, 0.1), 1e5, [el.Absorber(el.Lpf(LINES, GRID), 0.01)])
    for depth, pressure, thickness in zip(
        atmosphere.optical_depth(), LAYERS.pressure, LAYERS.thickness, strict=True
    ):
        column = 0.01 * thickness * 1e6 / (1e5 * 28 * 1.66053907e-24)
        expected = column * voigt_sum(LINES, GRID.wavenumber, 1000 * pressure**0.1, pressure)
        np.testing.assert_allclose(depth, expected, rtol=2e-6)


@pytest.mark.parametrize("x64", [False, True])
def test_cia_optical_depth_is_k_n1_n2_dz(x64):
    """85 % H2 and 15 % He by volume weigh 2.314, and ln k is linear in temperature."""
    weight = 0.85 * 2.01588 + 0.15 * 4.002602
    assert weight == pytest.approx(2.314, abs=5e-4)
    mmr = {"H2": 0.85 * 2.01588 / weight, "He": 0.15 * 4.002602 / weight}
    with jax.enable_x64(x64):
        atmosphere = el.Atmosphere(
            LAYERS, lambda _: 1000.0, 1e5, [el.Collisions(cia(), mmr)], mean_molecular_weight=weight
        )
        depth = atmosphere.optical_depth()
    density = LAYERS.pressure * 1e6 / (1.380649e-16 * 1000)
    height = LAYERS.thickness * 1e6 / (density * weight * 1.66053907e-24 * 1e5)
    np.testing.assert_allclose(depth[:, 0], 2e-45 * 0.85 * 0.15 * density**2 * height, rtol=5e-6)


def test_cia_holds_its_edge_values_with_a_warning():
    with pytest.warns(el.EmberlineWarning, match="covers 500 to 1500 K"):
        beyond = cia().coefficient(np.array([100.0, 3000.0]))
    np.testing.assert_array_equal(beyond, cia().coefficient(np.array([500.0, 1500.0])))


def test_what_an_atmosphere_refuses():
    with pytest.raises(el.EmberlineError, match="mixing ratio of He"):
        el.Collisions(cia(), {"H2": 1.0})
    other = el.Absorber(el.Lpf(LINES, el.Grid(GRID.bounds, "cm-1", 299)), 0.01)
    with pytest.raises(el.EmberlineError, match="same grid"):
        el.Atmosphere(
            LAYERS, el.PowerLaw(1000, 0), 1e5, [other, el.Collisions(cia(("H2", "H2")), {"H2": 1.0})]
        )


def test_c_to_o_counts_atoms():
    gases = [
        el.Absorber(el.Lpf(replace(LINES, molecule=name), GRID), 0.01) for name in ("CO2", "C2H2", "CaOH")
    ]
    assert el.Atmosphere(LAYERS, el.PowerLaw(1000, 0), 1e5, gases).c_to_o == pytest.approx(3 / 3)
    assert el.Atmosphere(LAYERS, el.PowerLaw(1000, 0), 1e5, gases[::2]).c_to_o == pytest.approx(1 / 3)


@pytest.mark.parametrize("transfer", [el.TwoStream(), el.NStream()])
def test_the_contribution_function_peaks_near_depth_one(transfer):
    layers = el.Layers((1e-2, 1e3), 100)
    atmosphere = el.Atmosphere(layers, lambda _: 1000.0, 1e5, [el.Collisions(cia(("H2", "H2")), {"H2": 1.0})])
    contribution = jax.jit(lambda: transfer.contribution(atmosphere))()[:, 0]
    assert contribution.sum() == pytest.approx(1)
    assert 0.4 < atmosphere.optical_depth()[: np.argmax(contribution) + 1, 0].sum() < 1


@pytest.mark.parametrize("length", [1.0, 10**0.5])
def test_the_gp_profile_has_the_papers_covariance(length):
    """It is linear in its sites, so its covariance follows exactly from its Jacobian."""
    pressure, arguments = (
        np.geomspace(1e-8, 1e2, 30),
        {"pressure_range": (1e-8, 1e2), "temperature_range": (-1e5, 1e5)},
    )
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        drawn = el.GpProfile.sample(1300.0, 1000.0, length, **arguments)

    def profile(pivots, modes):
        return replace(drawn, pivots=pivots, modes=modes)(pressure)

    centre = np.full(3, 1300.0), np.zeros(len(drawn.modes))
    by_pivots, by_modes = jax.jit(jax.jacfwd(profile, (0, 1)))(*centre)
    covariance = by_pivots @ trace["T_pivots"]["fn"].covariance_matrix @ by_pivots.T + by_modes @ by_modes.T
    x = np.log10(pressure)
    np.testing.assert_allclose(covariance, 1e6 * np.exp(-0.5 * ((x[:, None] - x) / length) ** 2), atol=10)
    np.testing.assert_allclose(profile(*centre), 1300, atol=1e-6)
    np.testing.assert_allclose(drawn(np.array([0.1, 1, 10])), drawn.pivots, atol=1e-6)


def test_the_gp_profile_bends_into_its_bounds():
    def at_one_bar(temperature):
        return el.GpProfile(temperature, 0.0, 1.0, np.full(3, temperature), np.zeros(5), (200, 4200), 20.0)(
            1.0
        )

    assert at_one_bar(600.0) == pytest.approx(600 + 0.000134 * 4000, abs=0.01)
    assert 200 < at_one_bar(-500.0) < 200.1
    assert 4199.9 < at_one_bar(5000.0) < 4200


def test_the_best_line_pair_comes_first():
    centre = np.array([4340.0, 4345.2, 4345.6, 4346.0, 4346.4, 4346.8])
    energy = np.array([20000.0, 3000, 100, 9000, 6000, 15000])  # the first is outside, the last too weak
    strength = np.array([1, 1, 0.5, 0.2, 1, 1e-3])
    log_strength = np.log(1e-20 * strength) - C2 * energy * (1 / 296 - 1 / 1300)
    lines = replace(LINES[:6], wavenumber=centre, lower_energy=energy, log_strength=log_strength)
    first, second, *_ = el.line_pairs(lines, 1300.0)
    assert [first[:2], second[:2]] == [(4346.0, 4345.6), (4346.0, 4345.2)]
    ratio = [
        np.log(each[3] / each[2]) for each in (lines.strength(1300 * 0.9999), lines.strength(1300 * 1.0001))
    ]
    assert first.sensitivity == pytest.approx((ratio[1] - ratio[0]) / 2e-4, rel=1e-6)
    assert el.line_pairs(lines[:0], 1300.0) == []


def test_c_to_o_counts_molecules_and_not_their_mass():
    def gas(molecule, mass):
        lines = replace(LINES, molecule=molecule, isotopologues=(replace(LINES.isotopologues[0], mass=mass),))
        return el.Absorber(el.Lpf(lines, GRID), mass * 1e-4)

    atmosphere = el.Atmosphere(LAYERS, el.PowerLaw(1000, 0), 1e5, [gas("CO", 28.0), gas("H2O", 18.0)])
    assert atmosphere.c_to_o == pytest.approx(1 / 2)
