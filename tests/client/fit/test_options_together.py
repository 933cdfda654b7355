"""Options that touch one quantity are together either right or refused: flux scale, weight, abundance."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from astropy import constants, units
from astropy.modeling.models import BlackBody
from scipy.integrate import quad

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from support.synthetic import as_bytes, par_records

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning", "ignore:.*slashes")

WAVELENGTH = np.array([2.15, 2.3, 2.45])
FIXED = {"T0": 1300, "alpha": 0, "radius": 1, "logg": 5, "rv": 0, "vsini": 0}
ABSOLUTE = {"flux.scale": "absolute", "flux.distance_pc": 10}


def black_body(unit, wavelength=WAVELENGTH):
    """1300 K and one Jupiter radius, at 10 pc."""
    flux = (
        np.pi
        * units.sr
        * BlackBody(1300 * units.K)(wavelength * units.um)
        * (constants.R_jup / (10 * units.pc)) ** 2
    )
    return flux.to_value(unit, units.spectral_density(wavelength * units.um))


def build(folder, keys, flux=(1, 1, 1), heading="flux", wavelength=WAVELENGTH, error=0.002):
    """An isothermal atmosphere that shines as a black body, and what building it warned of."""
    rows = np.c_[wavelength, flux, np.multiply(flux, error)]
    np.savetxt(folder / "a.csv", rows, delimiter=",", header=f"wave [um],{heading},error", comments="")
    tables = {
        "data": {"path": folder / "a.csv", "medium": "vacuum"},
        "instrument": {"resolving_power": 2000} if "instrument.band_width" not in keys else {},
        "grid": {"velocity_step": 30},
        "atmosphere": {"layers": 3, "cia": "builtin:H2-H2", "opacity": "lpf", "pressure_bar": [0.1, 10]},
        "parameters": FIXED,
    }
    with warnings.catch_warnings(record=True, action="always") as caught:
        retrieval = Retrieval(load_config(tables, keys), el.connect())
    return retrieval, " ".join(str(each.message) for each in caught)


def model(retrieval):
    return retrieval.model_orders()[""].flux


@pytest.mark.parametrize("unit", ["erg/s/cm2/um", "mJy", "W/m2", "ph/s/cm2/nm"])
def test_a_black_body_is_matched_in_the_files_unit(tmp_path, unit):
    moving = ABSOLUTE | {"parameters.rv": 0}
    retrieval, warned = build(tmp_path, moving, black_body(unit), f"flux [{unit}]")
    np.testing.assert_allclose(model(retrieval), black_body(unit), rtol=1e-5)
    assert "unit" not in warned


def test_the_conversion_is_at_the_observed_wavelength_and_before_the_mean_over_a_band(tmp_path):
    keys = ABSOLUTE | {"instrument.band_width": 0.3, "parameters.rv": 1500}
    found = [
        model(build(tmp_path, keys | {"data.flux_unit": unit}, [1], wavelength=[2.3])[0])[0]
        for unit in ("Jy", "W/m2/um")
    ]

    def mean(power):
        at_rest = lambda x: black_body("Jy", np.exp(x - 1500 / 299792.458)) * np.exp(power * x)  # noqa: E731
        return quad(at_rest, np.log(2.15), np.log(2.45))[0] / np.log(2.45 / 2.15)

    np.testing.assert_allclose(found, [mean(0), mean(-2) * 2.99792458e-12], rtol=1e-5)


def test_a_normalised_scale_takes_the_shape_and_data_with_no_unit_keep_theirs(tmp_path):
    flux = black_body("W/m2/um")
    shaped, warned = build(tmp_path, {"data.flux_unit": "F_lambda"}, flux)
    np.testing.assert_allclose(model(shaped), flux / flux.mean(), rtol=1e-5)
    assert "flux_unit" not in warned
    plain, warned = build(tmp_path, {}, flux)
    np.testing.assert_allclose(model(plain), black_body("Jy") / black_body("Jy").mean(), rtol=1e-5)
    assert "set data.flux_unit" in warned
    assert "flux_unit" not in build(tmp_path, {}, flux, error=0.3)[1]
    assert "flux_unit" not in build(tmp_path, {"flux.continuum_degree": 1}, flux, error=0.02)[1]


# Each option states the truth about data in 1e-3 W/m2/um from 10 pc, or else contradicts it.
TRUE_SCALES = {
    "unit": {"data.flux_unit": "erg/s/cm2/um"},
    "shape": {"data.flux_unit": "F_lambda"},
    "level": {"flux.unit_flux": 1, "flux.at_wavelength_um": 2.2},
    "distance": {"parameters.distance": 10},
    "distance_pc": {"flux.distance_pc": 10},
}
FALSE_SCALES = {
    "other unit": {"data.flux_unit": "Jy"},
    "other level": {"flux.unit_flux": 1e-12, "flux.at_wavelength_um": 2.2},
    "other distance": {"parameters.distance": 20, "flux.distance_pc": 10},
    "free level": {"flux.continuum_degree": 1},
    "depth": {"flux.scale": "depth-ppm"},
}


def test_each_pair_of_options_of_the_flux_scale(tmp_path):
    flux, accepted = black_body("erg/s/cm2/um"), set()
    for pair in itertools.combinations(TRUE_SCALES | FALSE_SCALES, 2):
        first, second = ((TRUE_SCALES | FALSE_SCALES)[name] for name in pair)
        keys = {"flux.scale": "absolute"} | first | second
        keys |= {} if "parameters.distance" in keys else {"flux.distance_pc": 10}
        try:
            (segment,) = build(tmp_path, keys, flux, "flux [erg/s/cm2/um]")[0].segments
        except el.EmberlineError:
            continue
        emitted = np.pi * BlackBody(1300 * units.K)(WAVELENGTH * units.um).value * 2.99792458e10
        shaped = segment.scale.shaped(emitted, type("Pixels", (), {"wavenumber": 1e4 / WAVELENGTH}))
        if pair != ("shape", "other level"):  # which together say that the file's level is to be set aside
            np.testing.assert_allclose(
                segment.scale(shaped, {}, 1.0, 0.0), flux, rtol=1e-6, err_msg=str(pair)
            )
        accepted.add(pair)
    assert {("unit", "level"), ("shape", "level"), ("unit", "distance"), ("level", "distance_pc")} <= accepted


def test_a_depth_in_another_unit_than_the_files_is_refused(tmp_path):
    keys = {"atmosphere.transfer": "transit", "flux.scale": "depth-percent", "parameters.star_radius": 1}
    with pytest.raises(el.EmberlineError, match="are in ppm"):
        build(tmp_path, keys, heading="flux (ppm)")


@pytest.mark.parametrize("gone", [{}, {"data.exclude": [2.21, 2.27]}])
def test_a_masked_bin_leaves_its_neighbours_their_widths(tmp_path, gone):
    wavelength, flux = np.linspace(2.2, 2.38, 10), np.where(np.arange(10) == 6, np.nan, 1)
    contiguous, given = (
        build(tmp_path, gone | {"instrument.band_width": width}, flux, wavelength=wavelength)[0]
        .segments[0]
        .passbands.ends
        for width in ("contiguous", 0.02)
    )
    assert len(given) == 9 - 3 * len(gone)
    np.testing.assert_allclose(contiguous, given, rtol=1e-12)


MASS = {"H": 1.00794, "H2": 2.01588, "He": 4.002602, "N2": 28.0134, "CO": 27.9949}
ATOMS = {
    "atmosphere.h_minus": True,
    "parameters.mmr_Hminus": 0,
    "parameters.electron_vmr": 0,
    "parameters.hydrogen_mmr": 0.6,
}
NITROGEN = {"atmosphere.background_mmr": {"N2": 0.997}, "atmosphere.cia": []}
FREE_WEIGHT = {"atmosphere.mean_molecular_weight": "composition"}
SPLIT = {"atmosphere.background_mmr": {"H": 0.6, "H2": 0.147, "He": 0.25}}


@pytest.fixture
def gas(tmp_path):
    """The gas at 1 bar of an atmosphere with 0.3 % of CO, and the warnings."""
    (tmp_path / "co.par").write_bytes(as_bytes(par_records(2, 4340, 4355)))

    def gas(keys):
        carbon = {"absorbers.CO": {"source": tmp_path / "co.par"}, "parameters.mmr_CO": 0.003}
        retrieval, warned = build(tmp_path, carbon | keys, [1, 1], wavelength=[2.3, 2.3001], error=0.1)
        return jax.tree.map(float, retrieval.column.composition({}, 1.0)), warned, retrieval

    return gas


@pytest.mark.parametrize(
    ("keys", "weight"),
    [
        ({}, 2.33),
        (NITROGEN, 28.01),
        (ATOMS | FREE_WEIGHT, 1.368),
        (SPLIT, 1.368),
        (SPLIT | ATOMS, 1.368),
        (ATOMS, 1.368),
    ],
)
def test_the_weight_follows_the_background_and_its_atoms(gas, keys, weight):
    found, warned, retrieval = gas(keys)
    assert found.weight == pytest.approx(weight, rel=1e-3)
    assert "weigh" not in warned
    atmosphere = retrieval.column.atmosphere({}, retrieval.exact[0].opacities, retrieval.column.layers)
    assert atmosphere.weight == found.weight
    again = Retrieval(load_config(retrieval.config.tables()), el.connect())
    assert again.column.composition({}, 1.0).weight == found.weight


WEIGHTS = {
    "nitrogen": NITROGEN,
    "split": SPLIT,
    "by volume": {"atmosphere.background_vmr": {"H2": 0.5, "N2": 0.5}},
    "half listed": {"atmosphere.background_mmr": {"H2": 0.5}},
    "its own background": {"atmosphere.background_mmr": {"CO": 0.5, "H2": 0.5}},
    "composition": FREE_WEIGHT,
    "light": {"atmosphere.mean_molecular_weight": 2.33},
    "heavy": {"atmosphere.mean_molecular_weight": 28},
    "atoms": ATOMS,
    "rich": {"parameters.mmr_CO": 0.5},
    "twice": {"absorbers.more": {"source": "builtin:CO", "cutoff": 1}, "parameters.mmr_more": 0.6},
    "ratio": {
        "absorbers.rare": {"source": "builtin:CO", "cutoff": 1, "ratio_to": "CO"},
        "parameters.ratio_rare": 2,
    },
    "logarithm": {"parameters.log10_mmr_CO": -1},
    "knots": {"absorbers.CO.knots_bar": [0.1, 10], "parameters.mmr_CO_1": 0.1, "parameters.mmr_CO_2": 0.4},
}


def test_each_pair_of_options_of_the_weight_and_the_abundances(gas):
    """Unless the user is told, the weight is that of the gases, and no gas outnumbers the whole."""
    silent = 0
    for pair in itertools.combinations(WEIGHTS, 2):
        try:
            found, warned, _ = gas(WEIGHTS[pair[0]] | WEIGHTS[pair[1]])
        except el.EmberlineError:
            continue
        if "weigh" in warned:
            continue
        silent += 1
        carbon = found.background.get("CO") or sum(found.absorbers.values())
        gases = found.background | {"CO": carbon}
        mass, moles = sum(gases.values()), sum(mmr / MASS[name] for name, mmr in gases.items())
        if 0.98 < mass < 1.02:
            assert found.weight == pytest.approx(mass / moles, rel=0.05), pair
        assert found.weight * moles < 1.06, pair
    assert silent > 30


def test_a_weight_that_disagrees_is_told(gas):
    assert "weigh about 28" in gas(NITROGEN | WEIGHTS["light"])[1]
    assert "weigh about 2.3" in gas(WEIGHTS["heavy"])[1]
    assert "make up 50%" in gas(WEIGHTS["half listed"])[1]
    assert "default widths" in gas(NITROGEN)[1]
