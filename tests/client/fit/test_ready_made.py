"""Fits from ready-made tables: the grid that they get, and what is said of them."""

import tomllib
import warnings

import numpy as np
import pytest

import emberline as el
from emberline.config.first import Wishes, first_config
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.spectra import DataSection
from emberline_core.errors import EmberlineError, EmberlineWarning
from support.tables import PRESSURES, WAVENUMBERS, binned_config, write_hdf5

OWN = el.Grid(WAVENUMBERS[[0, -1]], "cm-1", len(WAVENUMBERS))


@pytest.fixture
def table(tmp_path):
    return write_hdf5(tmp_path / "water.h5")


def planned(config):
    return Retrieval(load_config(config, ()), el.connect())


def test_bins_get_the_tables_own_points_and_no_warning(tmp_path, table):
    def grid(shift):
        other = write_hdf5(
            tmp_path / "co.h5", bin_edges=WAVENUMBERS * np.exp(shift / 1000), mol_name="CO", mol_mass=None
        )
        with warnings.catch_warnings(action="error", category=EmberlineWarning):
            (strip,) = planned(binned_config(tmp_path, H2O=table, CO=other)).first
        return strip.cut.grid.windows[0]

    position = OWN.position(grid(7).wavenumber)
    np.testing.assert_allclose(position, round(position[0]) + np.arange(len(position)), atol=1e-6)
    assert 1 / 5000 < grid(7.5).step < 1 / 2000


def test_a_list_beside_a_coarse_table_is_sampled_and_says_so(tmp_path, table):
    config = binned_config(tmp_path, H2O=table, CO="builtin:CO")
    with warnings.catch_warnings(action="error", category=EmberlineWarning):
        sampled, resolved = planned(config), planned(config | {"grid": {"velocity_step": 0.6}})
    assert 1 / 32_000 < sampled.views[0].lattice.step <= 1 / 16_000
    assert ["lines of CO are sampled" in " ".join(x.notes) for x in (sampled, resolved)] == [True, False]


def test_a_grid_that_skips_the_tables_points_is_warned_of(table):
    grid = el.Grid((4100, 4400), "cm-1", 30)
    opacity = el.connect().table(table, grid, pressures=[1.0], temperature_range=(900, 1000))
    with pytest.warns(EmberlineWarning, match="does not resolve"):
        el.Absorber(opacity, 1e-3)


@pytest.mark.parametrize("power", [300, 20_000])
def test_a_table_too_coarse_for_the_data(tmp_path, table, power):
    with pytest.warns(EmberlineWarning, match=f"H2O is too coarse.*R = 1,000.*reach R = {power:,}"):
        retrieval = planned(binned_config(tmp_path, power, H2O=table))
    assert all(grid.step < 1 / power for _, grid, _ in retrieval.table_requests())


@pytest.mark.parametrize(
    ("section", "keys", "message"),
    [
        ("atmosphere", {"opacity": "lpf"}, 'has no lines.*atmosphere.opacity = "table"'),
        ("atmosphere", {"pressure_bar": [1e-3, 1000]}, "to 100 bar, not .*atmosphere.pressure_bar"),
        ("parameters", {"T0": 3200}, r"the table of H2O covers 100 to 3000 K.*temperature_range"),
        ("H2O", {"broadening": {"H2": 1}}, r"Leave absorbers\.H2O\.broadening out"),
        ("H2O", {"far_wings": True}, "Leave far_wings out"),
    ],
)
def test_what_a_table_cannot_do(tmp_path, table, section, keys, message):
    config = binned_config(tmp_path, H2O=table)
    (config | config["absorbers"])[section].update(keys)
    with pytest.raises(EmberlineError, match=message):
        el.Fit(config)


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_init_keeps_the_atmosphere_inside_the_tables(tmp_path):
    table = write_hdf5(tmp_path / "water.h5", p=PRESSURES[:-1])
    section = DataSection.checked(**binned_config(tmp_path)["data"])
    text, _ = first_config(
        {"": section}, tmp_path, Wishes("emission", 100, None, [f"H2O={table}", "CO=exomolop:CO"], [])
    )
    atmosphere = tomllib.loads(text)["atmosphere"]
    assert (atmosphere["temperature_range"], atmosphere["pressure_bar"]) == ([100, 3000], [1e-5, 10])
    wishes = Wishes("emission", 100, None, [f"H2O={write_hdf5(tmp_path / 'k.h5', kcoeff=[1.0])}"], [])
    with pytest.raises(EmberlineError, match="correlated-k"):
        first_config({"": section}, tmp_path, wishes)


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_a_table_and_a_list_in_one_whole_fit(tmp_path, table):
    config = binned_config(tmp_path, H2O=table, CO="builtin:CO")
    amounts = {"mmr_H2O": 1e-5, "mmr_CO": 1e-3}  # more of the table's continuum would hide the lines
    config["parameters"] |= amounts
    truth = np.asarray(el.Fit(config).spectrum({}))
    path = tmp_path / "bins.csv"
    centres = np.loadtxt(path, delimiter=",", skiprows=1)[:, 0]
    np.savetxt(
        path,
        np.c_[centres, truth, 0 * truth + 10],
        delimiter=",",
        header="wavelength,flux,error",
        comments="",
    )
    config["parameters"] |= {name: {"log_uniform": [1e-6, 1e-2]} for name in amounts}
    summary = el.retrieve(config, tmp_path / "run").summary
    assert summary["complete"], summary["warnings"]
    assert summary["self_check"]["spread"] < 0.5
    assert summary["species"]["H2O"]["line_pairs"] == []
    for name, amount in amounts.items():
        assert summary["parameters"][name]["median"] == pytest.approx(amount, rel=0.1)
