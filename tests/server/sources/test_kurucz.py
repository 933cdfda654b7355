import gzip

import numpy as np
import pytest
from scipy.constants import c, e, epsilon_0, k, m_e
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from support.atoms import SODIUM, kurucz_records
from support.comparing import assert_same_lines
from support.slow_physics import C2

GRID = el.Grid((12100, 17000), "cm-1", 2)
pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def strength(gf, lower, wavenumber, temperature, q):
    area = e**2 / (4 * epsilon_0 * m_e * c**2) * 100
    return area * gf * np.exp(-C2 * lower / temperature) * -np.expm1(-C2 * wavenumber / temperature) / q


@pytest.fixture
def read(service, tmp_path):
    def read(content, name="gf1100.all", **options):
        (tmp_path / name).write_bytes(content)
        return service.lines(tmp_path / name, GRID, **options)

    return read


def test_strengths_widths_and_the_partition_function(read):
    with pytest.warns(el.EmberlineWarning, match="summed over the ground level"):
        lines = read(kurucz_records(), broadening={"H": 1})
    assert (lines.molecule, lines.mass) == ("Na", pytest.approx(22.98977))
    np.testing.assert_allclose(lines.wavenumber, [12199.471, 16956.170, 16973.366])
    q = np.exp(-C2 * np.array([0, 16956.170, 16973.366, 29172.837]) / 4000) @ [2, 2, 4, 6]
    expected = strength(10 ** np.array([0.492, -0.194, 0.108]), lines.lower_energy, lines.wavenumber, 4000, q)
    np.testing.assert_allclose(lines.strength(4000), expected, rtol=1e-6)
    at_10_000_k = lines.width[0, 2] * (296 / 1e4) ** lines.width_exponent[0, 2]
    assert at_10_000_k == pytest.approx(10**-7.67 * (1e5 / (k * 1e4) / 1e6) / (4 * np.pi * 100 * c))
    assert lines.einstein_a[2] == pytest.approx(10**7.79)


def test_either_level_may_be_first_or_predicted_and_any_line_end_serves(read):
    turned = [(gf, -up, up_j, low, low_j, *rest) for gf, low, low_j, up, up_j, *rest in SODIUM[::-1]]
    other = read(gzip.compress(kurucz_records(turned).replace(b"     0\n", b"\r\n")), "turned.gz")
    np.testing.assert_array_equal(other.strength(2000), read(kurucz_records()).strength(2000))


def test_rows_of_159_columns_may_stand_among_the_others(read):
    rows = kurucz_records().splitlines(keepends=True)
    mixed = read(b"".join([rows[0][1:], rows[1], rows[2][1:]]), "narrow")
    assert_same_lines(mixed, read(kurucz_records()))


def test_a_species_is_chosen_by_name_from_a_file_of_many(read, tmp_path):
    others = kurucz_records(SODIUM[:1], code=19.0) + kurucz_records(SODIUM[:2], code=20.01)
    gfall = others + kurucz_records()
    assert_same_lines(read(gfall, "gfall.dat", species="Na"), read(kurucz_records()))
    ion = read(gfall, "gfall.dat", species="Ca+")
    assert (ion.molecule, len(ion), ion.mass) == ("Ca+", 2, pytest.approx(40.078))
    for wrong in ("Fe", "sodium"):
        with pytest.raises(el.EmberlineError, match=f"no lines of {wrong}.*Na"):
            read(gfall, "gfall.dat", species=wrong)
    (tmp_path / "gfall.dat.pf").write_text("100 2\n9000 2\n")
    with pytest.raises(el.EmberlineError, match="only one of the 3 species"):
        read(gfall, "gfall.dat", species="Na")


def test_a_partition_function_beside_the_file_is_used(read, tmp_path):
    (tmp_path / "own.pf").write_text("".join(f"{t} 7\n" for t in (100, 1000, 3000, 9000)))
    expected = strength(10**0.108, 0, 16973.366, 2000, 7)
    assert read(kurucz_records(), "own").strength(2000)[2] == pytest.approx(expected)


def test_a_split_line_adds_up_to_its_log_gf(service, shared):
    path = shared / "data/kurucz/gfallvac08oct17_ba"
    lines = service.lines(path, el.Grid((16277, 16278), "cm-1", 2))
    q = np.exp(-C2 * np.array([0, 5674.807, 21952.404]) / 3000) @ [2, 6, 4]
    whole = strength(10**-0.030, 5674.807, 16277.597, 3000, q)
    assert (len(lines), lines.molecule) == (23, "Ba+")
    assert lines.strength(3000).sum() / whole == pytest.approx(1.045, abs=5e-4)
    listed = np.loadtxt(path, usecols=0)
    np.testing.assert_allclose(np.sort(1e7 / lines.wavenumber), listed, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (kurucz_records() + kurucz_records(code=19.0), {}, "mixes 2 species.*K, Na"),
        (kurucz_records() + kurucz_records()[2:], {}, "columns out of place on line 4"),
        (kurucz_records() + kurucz_records()[:90] + b"\n", {}, "cut"),
        (kurucz_records(code=1.05), {}, "No atom has the code 1.05"),
        (kurucz_records(), {"broadening": {"air": 1}}, "known in H, H2, He"),
        (kurucz_records(), {"isotopologue": 2}, "terrestrial mix"),
    ],
    ids=["two-atoms", "slipped", "cut", "no-atom", "air", "isotope"],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(el.EmberlineError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "path", ["/atoms/1100/gf1100.all", "/atoms/1100/gf1100.pos", "/linelists/gfall/gf1100.all"]
)
def test_the_site_is_tried_at_each_address_and_only_once(online, site, path):
    site.files[path] = kurucz_records()
    assert len(online.lines("kurucz:Na", GRID)) == 3
    asked = len(site.requests)
    assert len(online.lines("kurucz:Na", el.Grid((16900, 17000), "cm-1", 2))) == 2
    assert len(site.requests) == asked


def test_wrong_names_and_missing_lists(online, site):
    with pytest.raises(el.EmberlineError, match=r"no atom or ion.*Na"):
        online.lines("kurucz:NA", GRID)
    with pytest.raises(el.EmberlineError, match=r"gf2001\.all.*emberline import"):
        online.lines("kurucz:Ca+", GRID)


def test_the_command_line_chooses_a_species_and_names_its_own_flag(tmp_path):
    (tmp_path / "gfall.dat").write_bytes(kurucz_records(SODIUM[:1], code=19.0) + kurucz_records())
    words = [
        "lines",
        tmp_path / "gfall.dat",
        "--range",
        16900,
        17000,
        "--unit",
        "cm-1",
        "--out",
        tmp_path / "a.csv",
    ]
    words = list(map(str, words))
    assert "Name one with --species" in str(CliRunner().invoke(app, words).exception)
    assert CliRunner().invoke(app, [*words, "--species", "K"]).stdout.startswith("1 lines")
