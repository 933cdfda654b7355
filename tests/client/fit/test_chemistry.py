"""Chemistry in a config, on SIMULATED tables; and what is derived from free abundances."""

import copy

import jax
import numpy as np
import pytest

import emberline as el
from emberline.atmosphere.chemistry.elements import SOLAR
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.fit.without import without
from support.chemistry import log_ratios, solved
from support.servers import emberline
from support.tables import binned_config, write_config, write_hdf5

MASSES = {"H2O": 18.0106, "CO": 27.9949, "13CO": 28.9983, "CH4": 16.0313, "LiH": 8.0238, "H2": 2.0157}


@pytest.fixture(scope="module")
def transit(tmp_path_factory):
    """Makes a config with chemistry and these absorbers, on 25 levels."""
    folder = tmp_path_factory.mktemp("chemistry")
    paths = {
        name: write_hdf5(folder / f"{name}.h5", mol_name=[name.removeprefix("13").encode()], mol_mass=[mass])
        for name, mass in MASSES.items()
    }

    def make(*names, **parameters):
        config = binned_config(folder, **{name: paths[name] for name in names})
        config["atmosphere"] |= {"chemistry": "equilibrium", "levels_per_dex": 4}
        own = {key: each for key, each in config["parameters"].items() if "mmr" not in key}
        config["parameters"] = (
            own | {"metallicity": 1.0, "c_to_o": 0.4, "T0": 1400, "alpha": 0.05} | parameters
        )
        return config

    return make


def column(config, *overrides):
    return Retrieval(load_config(copy.deepcopy(config), overrides), el.connect()).column


def table(config, *overrides):
    return {key: np.array(each) for key, each in column(config, *overrides).table({}).items()}


def test_absorbers_follow_the_chemistry_or_a_ratio_or_stay_free(transit):
    config = transit("H2O", "CO", "13CO", "CH4", ratio_13CO=9, mmr_CH4=1e-4)
    config["absorbers"]["13CO"]["ratio_to"] = "CO"
    found = table(config)
    wanted = log_ratios(solved(found["pressure_bar"], found["temperature_K"], 1.0, 0.4))
    for name, share in {"H2O": 1, "CO": 0.9, "Na": 1, "H2": 1}.items():
        np.testing.assert_allclose(found[f"vmr_{name}"], share * 10 ** wanted[name], rtol=1e-3)
    np.testing.assert_allclose(found["vmr_CO"] / found["vmr_13CO"], 9)
    np.testing.assert_allclose(found["vmr_CH4"] * MASSES["CH4"] / found["mean_molecular_weight"], 1e-4)
    np.testing.assert_allclose(sum(each for key, each in found.items() if "vmr" in key), 1)
    np.testing.assert_allclose(
        found["mean_molecular_weight"], 1.461 / 0.5855, atol=0.01
    )  # mass and molecules


def test_another_gas_that_is_tied_by_a_ratio_takes_nothing_from_the_main_one(transit):
    config = transit("H2O", "LiH", ratio_LiH=4)
    config["absorbers"]["LiH"]["ratio_to"] = "H2O"
    found = table(config)
    np.testing.assert_allclose(found["vmr_H2O"], table(transit("H2O"))["vmr_H2O"])
    np.testing.assert_allclose(found["vmr_LiH"], found["vmr_H2O"] / 4)


def test_its_parameters_ask_for_the_chemistry(transit):
    config = transit("H2O")
    del config["atmosphere"]["chemistry"]
    with pytest.raises(el.EmberlineError, match=r"c_to_o has no use without atmosphere\.chemistry"):
        column(config)


def test_nitrogen_and_sulphur_can_be_set(transit):
    found = table(transit("H2O", n_to_o=0.5, s_to_o=0.01, T0=700, alpha=0.1))
    hydrogen = 2 * (found["vmr_H2"] + found["vmr_H2O"] + 2 * found["vmr_CH4"])
    nitrogen, oxygen = 2 * found["vmr_N2"] + found["vmr_NH3"], 10 * SOLAR["O"]
    np.testing.assert_allclose(nitrogen / hydrogen, 0.5 * oxygen, rtol=0.01)
    assert 0.5 < (found["vmr_H2S"] / hydrogen)[-1] / (0.01 * oxygen) < 1


@pytest.mark.validation
def test_the_most_of_a_gas_bounds_it_over_the_priors(transit):
    """Tables leave out what cannot matter at that amount."""
    priors = {"metallicity": {"uniform": [-1, 2]}, "c_to_o": {"uniform": [0.1, 1.6]}}
    own = column(transit("H2O", "CO", "CH4", T0={"uniform": [400, 2500]}, **priors))
    corners = np.stack(np.meshgrid([400, 900, 2500], [-1, 2], [0.1, 1, 1.6])).reshape(3, -1).T
    gases = [own.composition(dict(zip(("T0", *priors), x, strict=True)), own.layers) for x in corners]
    for name in own.absorbers:
        assert 0.1 < max(each.absorbers[name].max() for each in gases) / own.composition.most(name) < 1


@pytest.mark.parametrize(
    ("names", "changes", "message"),
    [
        (["LiH"], [], r"has no LiH(.|\n)*log10_mmr_LiH = "),
        (["13CO"], [], "rare isotopologue.*ratio_to"),
        (["H2O"], ["parameters.T0=300"], "chemistry covers 200 to 6000 K.*temperature_range"),
        (["H2O"], ["parameters.quench_pressure=50"], "atmosphere ends at 10"),
        (["H2O"], ["parameters.metallicity=4"], "only values"),
        (["H2O"], ["parameters.c_to_o=0"], "only values"),
        (["H2O", "CO"], ["parameters.mmr_CO=1", "parameters.mmr_H2O=0.5"], "sum to over 1"),
        (["H2O"], ["atmosphere.chemistry=kinetic"], "equilibrium"),
    ],
)
@pytest.mark.filterwarnings("ignore::emberline.EmberlineWarning")
def test_what_the_data_do_not_cover_is_refused(transit, names, changes, message):
    with pytest.raises(el.EmberlineError, match=message):
        column(transit(*names), *changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (["parameters.log10_mmr_H2O=-3"], "Every absorber has a mixing ratio of its own"),
        (["atmosphere.mean_molecular_weight=2.3"], "mean_molecular_weight is ignored"),
        (["parameters.kzz=1e11", "parameters.T0=700"], "quenched below the pressure range"),
    ],
)
def test_what_has_no_effect_is_said(transit, changes, message):
    with pytest.warns(el.EmberlineWarning, match=message):
        column(transit("H2O"), *changes)


def test_a_gas_that_is_left_out_stops_absorbing_and_stays_in_the_chemistry(transit):
    config = transit("H2O", "CO")
    less = without(load_config(config), ["CO"]).tables()
    assert list(less["absorbers"]) == ["H2O"]
    np.testing.assert_allclose(table(less)["vmr_CO"], table(config)["vmr_CO"])


def test_free_abundances_give_the_metallicity_and_c_to_o_of_their_atoms(transit):
    """Three times the Sun's carbon and oxygen, as CO and water."""
    moles = {"CO": 3 * SOLAR["C"], "H2O": 3 * (SOLAR["O"] - SOLAR["C"])}
    config = transit("H2O", "CO", **{f"mmr_{x}": 0.74 / 1.00794 * n * MASSES[x] for x, n in moles.items()})
    del config["atmosphere"]["chemistry"], config["parameters"]["metallicity"], config["parameters"]["c_to_o"]
    found = {each.name: value for each, value in column(config).derived({}).items()}
    assert found["metallicity_gas"] == pytest.approx(np.log10(3), abs=1e-3)
    assert found["c_to_o"] == pytest.approx(SOLAR["C"] / SOLAR["O"])


def test_the_lines_of_hydrogen_leave_the_background_in_the_metallicity(transit):
    config = transit("H2O", "H2", mmr_H2O=0.74 / 1.00794 * SOLAR["O"] * MASSES["H2O"], mmr_H2=1e-3)
    del config["atmosphere"]["chemistry"], config["parameters"]["metallicity"], config["parameters"]["c_to_o"]
    found = {each.name: value for each, value in column(config).derived({}).items()}
    assert found["metallicity_gas"] == pytest.approx(0, abs=1e-3)


def test_the_most_of_a_heavy_gas_that_is_tied_to_a_light_one_bounds_it(transit):
    config = transit("H2", "CO", mmr_H2=1e-3, ratio_CO=2)
    del config["atmosphere"]["chemistry"], config["parameters"]["metallicity"], config["parameters"]["c_to_o"]
    config["absorbers"]["CO"]["ratio_to"] = "H2"
    composition = column(config).composition
    assert composition.most("CO") == pytest.approx(composition({}, 1.0).absorbers["CO"])


def test_the_gas_shows_less_oxygen_than_the_bulk(transit):
    found = {each.name: value for each, value in column(transit("H2O", "CO", "CH4")).derived({}).items()}
    assert "c_to_o" not in found
    assert found["c_to_o_gas"] == pytest.approx(0.4 / 0.83, abs=0.03)
    assert found["metallicity_gas"] == pytest.approx(1 + np.log10((0.83 + 0.4) / (1 + 0.59)), abs=0.02)


@pytest.mark.validation
def test_the_command_writes_the_profile_that_made_the_spectrum(transit, tmp_path):
    """The same spectrum follows from free mixing ratios at knots, with the chemistry's background."""
    config = transit("H2O", "CH4", T0=1000, quench_pressure=1)
    files = "--out", tmp_path / "model.csv", "--profile", tmp_path / "profile.csv"
    assert emberline("spectrum", write_config(tmp_path, config), *files).returncode == 0
    found = np.genfromtxt(files[3], delimiter=",", names=True)
    assert found.dtype.names[:4] == ("pressure_bar", "temperature_K", "mean_molecular_weight", "vmr_H2O")
    for name, absorber in config["absorbers"].items():
        absorber["knots_bar"] = found["pressure_bar"].tolist()
        mmr = found[f"vmr_{name}"] * MASSES[name] / found["mean_molecular_weight"]
        config["parameters"] |= {f"mmr_{name}_{knot}": x for knot, x in enumerate(mmr.tolist(), 1)}
    with pytest.warns(el.EmberlineWarning, match="Every absorber"):
        free = el.Fit(config).spectrum({})
    np.testing.assert_allclose(np.loadtxt(files[1], delimiter=",", skiprows=1)[:, 1], free, atol=1)


@pytest.mark.validation
def test_a_fits_gradient_without_64_bit_mode(transit):
    point = {"metallicity": 0.5, "c_to_o": 0.5, "log10_quench_pressure": -0.3, "T0": 1000.0}
    priors = {name: {"uniform": sorted([0.5 * x, 1.5 * x])} for name, x in point.items()}
    config = transit("H2O", "CH4", **priors)
    config["atmosphere"] |= {"precision": "double", "h_minus": True, "rayleigh": True}
    fit = el.Fit(config)
    with jax.enable_x64(False):
        gradient = jax.grad(fit.log_likelihood)(point)
    for name, x in point.items():
        high, low = (fit.log_likelihood(point | {name: x * (1 + step)}) for step in (1e-5, -1e-5))
        assert float(gradient[name]) == pytest.approx(float(high - low) / (2e-5 * x), rel=1e-3)
