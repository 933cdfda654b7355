"""The equilibrium solver and quenching, against what must hold whatever the constants."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from emberline.atmosphere.chemistry import species
from emberline.atmosphere.chemistry.condensation import condensation_temperature
from emberline.atmosphere.chemistry.equilibrium import SOLIDS, equilibrium
from emberline.atmosphere.chemistry.quenching import log_lags, quenched
from emberline.atmosphere.chemistry.species import ELEMENTS, GASES, gas_named
from support.chemistry import MAIN, elements, log_ratios, solved

PRESSURE = np.geomspace(1e-4, 100, 25)  # one shape throughout, so that the solver compiles once
DWARF = 1300 * PRESSURE**0.12
GAS_ATOMS, SOLID_ATOMS = (np.array([species.atoms(name) for name in names]) for names in (GASES, SOLIDS))


def assert_conserved(state, metallicity, c_to_o):
    """Each level's gas, with all that has condensed there and below, holds the deep gas's atoms."""
    deep = np.array([elements(metallicity, c_to_o)[name] for name in ELEMENTS])
    gases = np.exp(state.log_gases)
    atoms = gases @ GAS_ATOMS + np.cumsum(state.solids[::-1] @ SOLID_ATOMS, axis=0)[::-1]
    np.testing.assert_allclose(atoms[:, :-1] / deep, 1, rtol=1e-5)
    assert np.all(
        np.abs(atoms[:, -1]) <= 1e-5 * gases @ np.abs(GAS_ATOMS[:, -1]) + 1e-16
    )  # ions are not followed below that


def random_columns(count):
    """Smooth, inverted and jagged profiles, over all that the parameters may be."""
    random = np.random.default_rng(0)
    for _ in range(count):
        knots = random.uniform(*np.log(species.TEMPERATURE_RANGE), random.choice([1, 2, 4, 25]))
        temperature = np.exp(np.interp(np.linspace(0, 1, 25), np.linspace(0, 1, len(knots)), knots))
        pressure = np.geomspace(10 ** random.uniform(-12, -3), 10 ** random.uniform(-1, 4), 25)
        c_to_o = random.choice([1, random.uniform(0.1, 1.6), 10 ** random.uniform(-3, 1)])
        yield pressure, temperature, random.uniform(-3, 3), c_to_o


@pytest.mark.parametrize(
    ("count", "condensation"),
    [(40, True), *(pytest.param(2000, each, marks=pytest.mark.validation) for each in (True, False))],
)
def test_any_column_is_solved_and_keeps_its_atoms_and_charge(count, condensation):
    for pressure, temperature, *bulk in random_columns(count):
        assert_conserved(solved(pressure, temperature, *bulk, condensation), *bulk)


def test_hydrogen_dissociates_and_carbon_reacts_as_in_the_janaf_tables():
    """From log10 Kf at 1000 and 3000 K: H -8.644 and -0.803; CO 10.461, H2O 10.060 and CH4 -1.019."""
    cool, hot = (log_ratios(solved(PRESSURE, kelvin + 0 * PRESSURE)) for kelvin in (1000, 3000))
    bar = np.log10(PRESSURE)
    for found, wanted in ((cool, -8.644), (hot, -0.803)):
        np.testing.assert_allclose(found["H"] - found["H2"] / 2 + bar / 2, wanted, atol=0.01)
    reforming = cool["CO"] + 3 * cool["H2"] - cool["CH4"] - cool["H2O"] + 2 * bar
    np.testing.assert_allclose(reforming, 10.461 - 10.060 + 1.019, atol=0.02)


def test_rock_takes_a_sixth_of_the_oxygen_and_the_metals_go_where_their_clouds_form():
    state, deep = solved(PRESSURE, DWARF), elements(0, 0.59)
    left = dict(zip(ELEMENTS, (np.exp(state.log_gases) @ GAS_ATOMS).T, strict=False))
    assert 1 - left["O"][0] / deep["O"] == pytest.approx(0.172, abs=0.005)  # as in FastChem
    for element, cloud in {"Fe": "Fe", "Mg": "Mg2SiO4", "Na": "Na2S", "K": "KCl"}.items():
        excess = DWARF / condensation_temperature(cloud, PRESSURE)
        assert np.all(left[element][excess > 1.03] > 0.9 * deep[element])
        assert np.all(left[element][excess < 0.85] < 0.1 * deep[element])


@pytest.mark.parametrize("kelvin", [199, 6001, np.nan])
def test_nothing_is_extrapolated(kelvin):
    logs = solved(PRESSURE, np.where(np.arange(25) == 10, kelvin, DWARF)).log_gases[:, GASES.index("CO")]
    assert np.isnan(logs[:11]).all()
    assert np.isfinite(logs[11:]).all()


def test_the_derivatives_are_those_of_finite_differences():
    def logs(point):
        kelvin, metallicity, c_to_o, kzz = point
        bulk = elements(0, 0.59)
        bulk = {name: x * 10 ** (metallicity * (name not in ("H", "He"))) for name, x in bulk.items()}
        state = equilibrium(PRESSURE, kelvin * DWARF, bulk | {"C": bulk["O"] * c_to_o}, condensation=True)
        amounts = quenched(state, log_lags(PRESSURE, kelvin * DWARF, metallicity, 1e5, 2.3, 10**kzz))
        shown = np.array([GASES.index(name) for name in (*MAIN, "Na", "K", "TiO", "FeH", "H-")])
        return jnp.log(amounts[:, shown] + 1e-15)

    weights = np.random.default_rng(0).normal(size=(25, 10))
    total = jax.jit(jax.value_and_grad(lambda point: jnp.sum(weights * logs(point))))
    for point in np.array([[1, 0, 0.59, 6], [0.7, 1, 0.3, 9], [1.5, -0.5, 1.2, 8]]):
        slopes = [(total(point + step)[0] - total(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
        np.testing.assert_allclose(total(point)[1], slopes, rtol=1e-4, atol=1e-4)


_quenched = jax.jit(quenched)


def test_quenched_gases_keep_the_amounts_of_the_quench_level():
    state = solved(PRESSURE, DWARF)
    after = np.log10(_quenched(state, dict.fromkeys(("CO", "NH3", "HCN"), np.log(PRESSURE[18] / PRESSURE))))
    for name in ("CO", "CH4", "NH3", "N2", "HCN", "CO2"):
        own, before = after[:, GASES.index(name)], state.log_gases[:, GASES.index(name)] / np.log(10)
        np.testing.assert_allclose(own[:19], before[18], atol=0.01)
        np.testing.assert_allclose(own[19:], before[19:], atol=0.01)


@pytest.mark.parametrize(("kelvin", "kzz"), [(0.7, 1e4), (0.7, 1e7), (1, 1e8)])
def test_mixing_quenches_methane_where_its_time_equals_the_reactions(kelvin, kzz):
    def lag(bar):
        at = kelvin * 1300 * bar**0.12
        time = 1 / (bar / (1.5e-6 * np.exp(42000 / at)) + bar**2 / (40 * np.exp(25000 / at)))
        return np.log(time * kzz / (8.314e7 * at / (2.3 * 1e5)) ** 2)

    state, place = solved(PRESSURE, kelvin * DWARF), GASES.index("CH4")
    after = _quenched(state, log_lags(PRESSURE, kelvin * DWARF, 0.0, 1e5, 2.3, kzz))
    wanted = np.interp(np.log(brentq(lag, 1e-3, 100)), np.log(PRESSURE), state.log_gases[:, place])
    assert np.log(after[0, place]) == pytest.approx(wanted, abs=0.01)


def test_quenching_keeps_the_atoms():
    """Quenched carbon is kept from forming graphite higher up."""
    for kelvin, metallicity, c_to_o in itertools.product((0.7, 1, 1.4), (-1, 0, 2), (0.1, 0.59)):
        state = solved(PRESSURE, kelvin * DWARF, metallicity, c_to_o)
        after = _quenched(state, log_lags(PRESSURE, kelvin * DWARF, float(metallicity), 1e5, 2.3, 1e7))
        places = [ELEMENTS.index(name) for name in "HCNO"]
        atoms = GAS_ATOMS[:, places]
        wanted = np.exp(state.log_gases) @ atoms
        wanted[:, 1] = elements(metallicity, c_to_o)["C"]
        np.testing.assert_allclose(after @ atoms, wanted, rtol=0.02)


def test_a_formula_is_known_in_any_order():
    names = "COS", "HS", "H2O", "SO3", "LiH", "H3+"
    assert list(map(gas_named, names)) == ["OCS", "SH", "H2O", None, None, None]
