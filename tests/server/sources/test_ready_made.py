"""Ready-made tables as sources: their formats, their interpolation and their faults."""

import shutil

import h5py
import jax
import numpy as np
import pytest

import emberline as el
from emberline.service.connection import open_backend
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.progress import silent
from emberline_core.settings import Settings
from emberline_server.store import files
from support.processes import emberline
from support.tables import GRAMS, PRESSURES, TEMPERATURES, WATER, WAVENUMBERS, formula, write_dace, write_hdf5

pytestmark = pytest.mark.filterwarnings("error::emberline_core.errors.EmberlineWarning")

OWN = el.Grid(WAVENUMBERS[[0, -1]], "cm-1", len(WAVENUMBERS))
BETWEEN = el.Grid((4100, 5000), "cm-1", 777)
NARROW = el.Grid((4301, 4309), "cm-1", 50)
CUBE = formula(PRESSURES, TEMPERATURES, WAVENUMBERS)
POKAZATEL = "/db/H2O/1H2-16O/POKAZATEL/1H2-16O__POKAZATEL__R15000_0.3-50mu.xsec.TauREx.h5"


def cube(service, source, grid=OWN, kelvin=1000.0, bar=1.0, **options):
    found = service.cross_sections(source, grid, temperatures=kelvin, pressures=bar, **options)
    return found.values.swapaxes(0, 1)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"p": PRESSURES * 1e5, "units": {"p": "Pa"}},
        {"p": PRESSURES / 1.01325, "units": {"p": np.bytes_("atm")}},
        {"xsecarr": CUBE / 1e4, "units": {"xsecarr": "m^2/molecule"}},
        {"xsecarr": CUBE / GRAMS, "units": {"xsecarr": "cm^2/g"}},
        {"xsecarr": CUBE.astype("f4"), "t": TEMPERATURES.astype(int), "mol_name": "H2O"},
        {"bin_edges": WAVENUMBERS * 100, "units": {"bin_edges": "m^-1", "t": "kelvin"}},
        {"bin_edges": WAVENUMBERS[::-1], "p": PRESSURES[::-1], "xsecarr": CUBE[::-1, :, ::-1]},
    ],
)
def test_every_spelling_gives_the_tables_own_values(service, tmp_path, changes):
    path = write_hdf5(tmp_path / "a.h5", **{"xsecarr": CUBE} | changes)
    np.testing.assert_allclose(cube(service, path, OWN, TEMPERATURES, PRESSURES), CUBE, rtol=1e-6)
    part = cube(service, path, OWN.tile(20, 60), TEMPERATURES[1], PRESSURES[6])
    np.testing.assert_allclose(part, CUBE[6:7, 1:2, 20:60], rtol=1e-6)


def test_between_the_nodes_it_follows_the_formula(service, tmp_path):
    path, kelvin, bar = (
        write_hdf5(tmp_path / "a.h5"),
        np.geomspace(100, 3000, 37),
        np.geomspace(1e-5, 100, 31),
    )
    for temperatures, pressures, allowed in ((kelvin, 1.0, 0.01), (1000.0, bar, 0.01), (1000.0, 1.0, 1e-4)):
        expected = formula(pressures, temperatures, BETWEEN.wavenumber)
        found = cube(service, path, BETWEEN, temperatures, pressures)
        np.testing.assert_allclose(found, expected, rtol=allowed)
    # A value does not depend on what else was asked for.
    alone = cube(service, path, BETWEEN, kelvin[20], bar[17])
    np.testing.assert_allclose(alone[0, 0], cube(service, path, BETWEEN, kelvin, bar)[17, 20], rtol=1e-6)


def test_a_floor_or_a_jump_does_not_ring(service, tmp_path):
    values = np.where(TEMPERATURES[:, None] < 600, 0, 1e-20) + 0 * CUBE
    found = cube(service, write_hdf5(tmp_path / "a.h5", xsecarr=values), kelvin=np.geomspace(100, 3000, 200))
    assert found.max() <= 1.000001e-20
    assert np.all(np.diff(found, axis=1) >= -1e-6 * found[:, 1:])
    assert found[0, 0].max() < 1e-40


def test_samples_of_unresolved_lines_keep_their_distribution(service, tmp_path):
    samples = 1e-22 * np.exp(3 * np.random.default_rng(0).normal(size=len(WAVENUMBERS)))
    path = write_hdf5(tmp_path / "a.h5", xsecarr=samples + 0 * CUBE)
    found = cube(service, path, el.Grid(OWN.range, "cm-1", 6000)).ravel()
    assert found.mean() == pytest.approx(samples.mean(), rel=0.02, abs=0)
    assert np.log(found).std() == pytest.approx(np.log(samples).std(), rel=0.01)


@pytest.mark.validation
def test_an_exported_table_gives_back_its_line_list(service, tmp_path):
    """At petitRADTRANS's resolving power, and between its points, temperatures and pressures."""
    flags = "--range 4350 4353 --unit cm-1 --points 690 --format petitradtrans"
    nodes = "--temperatures 600,800,1000,1250,1500,1800 --pressures 0.001,0.01,0.1,1,10"
    path = emberline("export", "builtin:CO", *f"{flags} {nodes}".split(), "--out", tmp_path).stdout.strip()
    grid = el.Grid((4350.1, 4352.9), "cm-1", 1111)
    for kelvin, bar, allowed in ((1000.0, 0.01, 0.005), (1100.0, 0.01, 0.005), (1100.0, 0.3, 0.08)):
        found, expected = (cube(service, each, grid, kelvin, bar) for each in (path, "builtin:CO"))
        assert np.abs(found - expected).max() < allowed * expected.max()
    assert service.header(path, grid).mass == service.header("builtin:CO", grid).mass


def test_a_table_of_tiles_and_its_gradient(service, tmp_path):
    path, bar = write_hdf5(tmp_path / "a.h5"), np.array([1e-5, 0.003, 0.7, 100])
    table = service.table(path, BETWEEN, pressures=bar, temperature_range=(100, 3000))
    assert (table.molecule, table.mass) == ("H2O", WATER)
    for kelvin in (100.0, 777.0, 3000.0):
        expected = cube(service, path, BETWEEN, kelvin, bar)[:, 0]
        np.testing.assert_allclose(table.cross_section(kelvin, bar), expected, rtol=2e-3)
    slope = jax.grad(lambda kelvin: jax.numpy.log(table.cross_section(kelvin, 0.7)[5]))
    for kelvin in (699.9, 700.1, 850.0):
        assert slope(kelvin) == pytest.approx(1500 / kelvin**2 - 1.5 / kelvin, abs=2e-5)
    assert not len(service._strong_lines(path, BETWEEN, 1000.0))


def test_a_dace_folder(service, tmp_path, home, monkeypatch):
    monkeypatch.setattr(files, "LINK_ABOVE", 10_000)  # more than a file, and less than all
    folder = write_dace(tmp_path / "1H2-16O__POKAZATEL_e2b")
    kelvin, bar = [500, 850], [0.1, 10 ** (-2 / 3), 0.6]
    expected = formula(bar, kelvin, NARROW.wavenumber)
    np.testing.assert_allclose(cube(service, folder, NARROW, kelvin, bar), expected, rtol=1e-3)
    assert sum(path.is_symlink() for path in (home / "files").iterdir()) == 20

    unnamed = shutil.copytree(folder, tmp_path / "download")
    with pytest.raises(EmberlineError, match="does not say which molecule"):
        cube(service, unnamed, NARROW)
    heavy = cube(service, unnamed, NARROW, species="2H2-16O") / cube(service, folder, NARROW)
    np.testing.assert_allclose(heavy, 20.0231 / WATER, rtol=1e-5)
    with pytest.raises(EmberlineError, match="holds H2O, not CO"):
        cube(service, folder, NARROW, species="CO")


def test_a_damaged_dace_folder(service, tmp_path):
    folder = write_dace(tmp_path / "H2O")
    file = folder / "Out_04300_04310_00700_n033.bin"
    with pytest.raises(EmberlineError, match="Give its folder"):
        cube(service, file, NARROW)
    file.write_bytes(file.read_bytes()[:2000])
    with pytest.raises(
        EmberlineError, match=r"00700_n033\.bin has 2,000 bytes where its name calls for 4,000"
    ):
        cube(service, folder, NARROW)
    file.unlink()
    with pytest.raises(EmberlineError, match=r"lacks 1 of its files, such as that for 700 K and 0\.464 bar"):
        cube(service, folder, NARROW)


@pytest.mark.parametrize(
    ("name", "changes", "molecule", "mass"),
    [
        ("13C-16O__Li2015.R15000.h5", {"mol_name": "CO"}, "CO", 28.9983),
        ("a.h5", {"mol_name": "CO", "key_iso_ll": "12C-18O__Li2015"}, "CO", 29.9992),
        ("C-O-NatAbund__Li2015.h5", {"mol_name": None}, "CO", 28.010),
        ("12C-16O__mislabelled.hdf5", {"mol_name": "CH4"}, "CH4", 16.043),
        ("no_suffix", {"mol_name": "H3_p"}, "H3+", 3.024),
    ],
)
def test_the_species_of_a_table_without_a_mass(service, tmp_path, name, changes, molecule, mass):
    header = service.header(write_hdf5(tmp_path / name, mol_mass=None, **changes), OWN)
    assert (header.molecule, header.mass) == (molecule, pytest.approx(mass, abs=2e-3))


def spoilt(value):
    values = CUBE.copy()
    values[5, 5, 100] = value
    return values


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"xsecarr": CUBE[:, :, :-1]}, "cut or transposed"),
        ({"xsecarr": CUBE.swapaxes(0, 1)}, "cut or transposed"),
        ({"t": TEMPERATURES[[0, 2, 1, *range(3, 10)]]}, "The t of a.h5 is not sorted"),
        ({"bin_edges": np.roll(WAVENUMBERS, 5)}, "The bin_edges of a.h5 is not sorted"),
        ({"p": PRESSURES * 1e5}, "runs from 1 to 1e.07 bar, which cannot be"),
        ({"units": {"p": "psi"}}, "gives its p in 'psi'"),
        ({"units": {"p": "MPa"}}, "gives its p in 'MPa'"),
        ({"units": {"bin_edges": "micron"}}, "gives its bin_edges in 'micron'"),
        ({"units": {"xsecarr": "cm^2/mol"}}, "gives its xsecarr in"),
        ({"xsecarr": CUBE / GRAMS}, "Check the unit of its values"),
        ({"units": {"xsecarr": "cm2/g"}}, "as small as those per molecule"),
        ({"xsecarr": spoilt(np.nan)}, "nan cm2 per molecule at 1000 K, 1 bar and 4420.68 cm-1"),
        ({"xsecarr": spoilt(-1e-22)}, "-1e-22 cm2 per molecule"),
        ({"xsecarr": None}, "has no xsecarr"),
        ({"t": [1000.0]}, "not a list of 2 to"),
        ({"temperature_grid_type": [b"pressure-dependent"]}, "other temperatures at each pressure"),
        ({"xsecarr": h5py.ExternalLink("other.h5", "xsecarr")}, "only links to its xsecarr"),
        ({"mol_name": None}, "does not say which molecule"),
        ({"bin_edges": np.delete(WAVENUMBERS, slice(100, 150))}, "has no points from 4416.2"),
    ],
)
def test_a_wrong_table_is_refused(service, tmp_path, changes, message):
    path = write_hdf5(tmp_path / "a.h5", **changes)
    before = path.read_bytes()
    with pytest.raises(EmberlineError, match=message):
        cube(service, path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("size", [0, 5, 100, 3000, -1])
def test_a_cut_file_is_refused(service, tmp_path, size):
    path = write_hdf5(tmp_path / "a.h5")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(EmberlineError, match=r"a\.h5 is (cut short|damaged).*copy it again"):
        cube(service, path)


def test_a_k_table_names_its_cross_sections(service, tmp_path):
    name = "1H2-16O__POKAZATEL__R1000_0.3-50mu.ktable.petitRADTRANS.h5"
    path = write_hdf5(tmp_path / name, xsecarr=None, kcoeff=CUBE[..., None])
    with pytest.raises(EmberlineError, match=f"correlated-k.*{POKAZATEL.rpartition('/')[2]}.*exomolop:H2O"):
        cube(service, path)


def test_nothing_is_extrapolated_in_silence(service, tmp_path):
    path = write_hdf5(tmp_path / "a.h5")
    for keys, message in (
        ({"kelvin": 3001}, "covers 100 to 3000 K, not 3001 K"),
        ({"kelvin": 99}, "not 99 K"),
        ({"bar": 101}, "to 100 bar, not 101 bar"),
        ({"grid": el.Grid((3990, 4100), "cm-1", 10)}, "covers 4000 to 5394.04 cm-1"),
    ):
        with pytest.raises(EmberlineError, match=message):
            cube(service, path, **keys)
    with pytest.raises(EmberlineError, match=r"a\.h5 covers 100 to 3000 K"):
        service.table(path, OWN, pressures=[1], temperature_range=(500, 3100))
    with pytest.warns(EmberlineWarning, match="stand in at lower pressures"):
        low = cube(service, path, bar=1e-8)
    np.testing.assert_allclose(low, CUBE[:1, 5:6], rtol=1e-6)
    with pytest.raises(EmberlineError, match=r"covers 0\.1 to 100 bar, not 0\.01 bar"):
        cube(service, write_hdf5(tmp_path / "deep.h5", p=PRESSURES[4:]), bar=0.01)


def test_what_needs_lines_is_refused(service, tmp_path):
    path = write_hdf5(tmp_path / "a.h5")
    floor = {"method": "floor", "strength": 1e-30, "temperatures": [1000]}
    for name, value in {"broadening": {"H2": 1}, "cutoff": 100, "prune": floor, "isotopologue": 2}.items():
        with pytest.raises(EmberlineError, match=f"ready-made table.*Leave `{name}` out"):
            cube(service, path, **{name: value})
    for source in (path, "exomolop:H2O"):
        with pytest.raises(EmberlineError, match=r'has no lines.*opacity = "table"'):
            service.lines(source, OWN)


def test_exomolop_is_downloaded_once(site, online, tmp_path, home):
    site.files[POKAZATEL] = write_hdf5(tmp_path / "a.h5").read_bytes()
    site.fail("xsec", "cut-unsized", "cut")
    np.testing.assert_allclose(cube(online, "exomolop:H2O"), CUBE[5:6, 5:6], rtol=1e-6)
    record, asked = online.records[-1], len(site.requests)
    assert record["provenance"]["source"] == "exomolop:H2O/1H2-16O/POKAZATEL"
    assert any("Chubb" in each for each in record["citations"])
    for name in ("exomolop:H2O", "exomolop:H2O/1H2-16O/POKAZATEL"):
        cube(online, name, kelvin=800)
    assert len(site.requests) == asked
    sources = open_backend(Settings.load(home=home), silent).sources("exomolop:H2")
    assert {name: held for name, held, _ in sources} == {
        "exomolop:H2O": True,
        "exomolop:H2O2": False,
        "exomolop:H2S": False,
    }


@pytest.mark.parametrize(
    ("name", "stem"),
    [
        ("CO", "CO/12C-16O/Li2015/C-O-NatAbund__Li2015"),
        ("CO2", "CO2/12C-16O2/UCL-4000/12C-16O2__UCL-4000"),
        ("NaH", "NaH/23Na-1H/Rivlin/23Na-1H__Rivlin"),
    ],
)
def test_exomolop_finds_other_spellings_and_datasets(site, online, tmp_path, name, stem):
    content = write_hdf5(tmp_path / "a.h5", mol_name=name, mol_mass=None).read_bytes()
    site.files[f"/db/{stem}.R15000_0.3-50mu.xsec.TauREx.h5"] = content
    site.files["/db/NaH/23Na-1H/Rivlin/23Na-1H__Rivlin.trans.bz2"] = b""
    assert online.header(f"exomolop:{name}", OWN).molecule == name
    with pytest.raises(EmberlineError, match="no table for exomolop:CH4 in CH4/12C-1H4/MM or"):
        online.header("exomolop:CH4", OWN)


def test_a_table_fetched_by_hand_stands_in(service, tmp_path, home):
    with pytest.raises(EmberlineError, match="emberline import 1H2-16O__POKAZATEL__R15000"):
        cube(service, "exomolop:H2O")
    path = write_hdf5(tmp_path / POKAZATEL.rpartition("/")[2])
    assert open_backend(Settings.load(home=home), silent).adopt([path]).adopted == [path.name]
    np.testing.assert_allclose(cube(service, "exomolop:H2O"), CUBE[5:6, 5:6], rtol=1e-6)
