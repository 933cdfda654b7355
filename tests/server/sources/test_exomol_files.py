"""Local ExoMol folders."""

import bz2
import json

import numpy as np
import pytest

from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from emberline_server.conversion import stream
from emberline_server.formats import unpacking
from emberline_server.store import line_store
from support.comparing import GRID, assert_same_lines, in_reach, leftovers, notices, provenance
from support.slow_physics import relative_error, voigt_sum
from support.synthetic import SUFFIX, ExomolList, as_bytes, packed

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

STEM = "12C-16O__Toy"
H2 = {"broadening": {"H2": 1}}


def rewrite(folder, kind, data, how="plain"):
    for path in folder.glob(f"*.{kind}*"):
        path.unlink()
    (folder / f"{STEM}.{kind}{SUFFIX[how]}").write_bytes(packed(data, how))


@pytest.fixture
def toy():
    return ExomolList.random()


@pytest.fixture
def folder(toy, tmp_path):
    return toy.write(tmp_path / "db")


def test_lines_follow_the_formula(service, toy, folder):
    lines = service.lines(folder, GRID)
    order = np.argsort(toy.wavenumber)
    order = order[in_reach(toy.wavenumber[order])]
    np.testing.assert_allclose(lines.wavenumber, toy.wavenumber[order], rtol=1e-13)
    np.testing.assert_allclose(lines.strength(1500), toy.strength(1500)[order], rtol=1e-8)
    width = np.array([[0.08], [0.04]]) - toy.j_lower[order] / 2000
    np.testing.assert_allclose(lines.width, [[0.85], [0.15]] * width, rtol=1e-12)
    assert lines.molecule == "CO"
    assert lines.mass == pytest.approx(27.994915, rel=1e-7)
    assert not notices(service)


def shuffled(rows):
    return as_bytes(np.random.default_rng(1).permutation(rows))


SPELLINGS = {
    "LF": as_bytes,
    "CRLF": lambda rows: as_bytes(rows).replace(b"\n", b"\r\n"),
    "CR": lambda rows: as_bytes(rows).replace(b"\n", b"\r"),
    "blank last lines": lambda rows: as_bytes(rows) + b"\n  \n\r\n",
    "no last newline": lambda rows: as_bytes(rows)[:-1],
    "shuffled": shuffled,
    "tabs": lambda rows: as_bytes("\t".join(row.split()) for row in rows),
    "ragged": lambda rows: as_bytes(" " * (n % 3) + row for n, row in enumerate(rows)),
    "D exponents": lambda rows: as_bytes(rows).replace(b"E", b"D"),
    "byte-order mark": lambda rows: b"\xef\xbb\xbf" + as_bytes(rows),
    "UTF-16": lambda rows: as_bytes(rows).decode().encode("utf-16"),
}


@pytest.mark.parametrize(
    ("spelling", "how"),
    [*((name, "plain") for name in SPELLINGS), *(("CRLF", how) for how in ("bz2", "multi", "gz", "zip"))],
)
def test_the_same_lines_in_any_wrapping(service, toy, folder, spelling, how):
    expected = service.lines(folder, GRID)
    rewrite(folder, "trans", SPELLINGS[spelling](toy.trans_rows()), how)
    rewrite(folder, "states", SPELLINGS[spelling](toy.states_rows()), how)
    assert_same_lines(service.lines(folder, GRID), expected)


@pytest.mark.parametrize(("block", "run", "chunk"), [(30, 5, 64), (100, 40, 17), (4000, 1000, 150)])
def test_the_same_lines_in_any_chunk_size(service, toy, folder, monkeypatch, block, run, chunk):
    expected = service.lines(folder, GRID)
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", block)
    monkeypatch.setattr("emberline_server.formats.ingest.RUN_ROWS", run)
    monkeypatch.setattr(line_store, "CHUNK_ROWS", chunk)
    monkeypatch.setattr(stream, "CHUNK_LINES", 64)
    rewrite(folder, "trans", shuffled(toy.trans_rows()))
    assert_same_lines(service.lines(folder, GRID), expected)


def test_cross_sections_do_not_depend_on_how_the_lines_are_streamed(service, folder, monkeypatch):
    monkeypatch.setattr(stream, "CHUNK_LINES", 64)
    cube = service.cross_sections(folder, GRID, temperatures=[1500], pressures=[1])
    assert relative_error(cube[0, 0], voigt_sum(service.lines(folder, GRID), GRID.wavenumber, 1500, 1)) < 1e-5


def test_a_fourth_column_is_not_needed_and_not_trusted(service, toy, folder):
    expected = service.lines(folder, GRID)
    rewrite(folder, "trans", as_bytes(toy.trans_rows(fourth_column=True)))
    assert_same_lines(service.lines(folder, GRID), expected)
    rewrite(folder, "trans", as_bytes(f"{row} 1.0" for row in toy.trans_rows()))
    assert_same_lines(service.lines(folder, GRID), expected)


def test_split_files_and_an_unpacked_copy_give_each_line_once(service, folder, tmp_path):
    split = ExomolList.random(edges=(4200, 4330, 4350, 4500)).write(tmp_path / "split")
    copy = split / f"{STEM}__04330-04350.trans"
    copy.write_bytes(bz2.decompress(copy.with_suffix(".trans.bz2").read_bytes()))
    (split / f"{STEM}_v2.trans").write_bytes(copy.read_bytes())
    assert_same_lines(service.lines(folder, GRID), service.lines(split, GRID))
    assert f"Left out, as no part of {STEM}: {STEM}_v2.trans" in notices(service)


def test_a_missing_split_file_is_an_error_under_the_grid_and_a_notice_under_its_wings(service, tmp_path):
    folder = ExomolList.random(edges=(4200, 4330, 4350, 4500)).write(tmp_path)
    (folder / f"{STEM}__04200-04330.trans.bz2").unlink()
    with pytest.warns(EmberlineWarning, match="no .trans file for 0-4330"):
        service.lines(folder, GRID)
    (folder / f"{STEM}__04350-04500.trans.bz2").unlink()
    with pytest.raises(EmberlineError, match=r"no \.trans file for 4350-4355"):
        service.lines(folder, GRID)


def test_a_split_file_of_no_bytes_is_an_error(service, tmp_path):
    folder = ExomolList.random(edges=(4200, 4350, 4500)).write(tmp_path)
    (folder / f"{STEM}__04200-04350.trans.bz2").write_bytes(b"")
    with pytest.raises(EmberlineError, match="has no lines"):
        service.lines(folder, GRID)


def test_suffixes_may_be_in_capitals(service, folder):
    expected = service.lines(folder, GRID)
    for path in list(folder.parent.rglob("*.*")):
        stem, dot, suffixes = path.name.partition(".")
        path.rename(path.with_name(stem + dot + suffixes.upper()))
    assert_same_lines(service.lines(folder, GRID), expected)
    assert provenance(service)["versions"]


def test_rows_that_cannot_be_used_are_dropped_and_counted(service, tmp_path):
    rows = [
        (4350, 100, 1, 1, 2),
        (0, 200, 1, 1, 2),
        (-3, 300, 1, 1, 2),
        (4351, 9, 0, 1, 2),
        (4352, 9, np.nan, 1, 2),
    ]
    folder = ExomolList.of(*rows).write(tmp_path)
    cube = service.cross_sections(folder, GRID, temperatures=[1000], pressures=[1])
    assert np.isfinite(cube).all()
    assert cube.min() > 0
    assert provenance(service)["dropped_rows"] == {
        "wavenumber not above zero": 2,
        "no strength": 1,
        "energy or Einstein A not finite": 1,
    }
    assert "2 for wavenumber not above zero" in notices(service)


def test_code_m0_gives_p_and_q_their_own_row_and_r_the_next(service, tmp_path):
    broad = {"H2": [f"m0 {m / 100:.4f} 0.5 {m}" for m in range(1, 10)]}
    rows = [(4346, 0, 1, 5, 4), (4347, 0, 1, 5, 5), (4348, 0, 1, 5, 6), (4349, 0, 1, 9, 10)]
    lines = service.lines(ExomolList.of(*rows, broad=broad).write(tmp_path), GRID, **H2)
    np.testing.assert_allclose(lines.width[0], [0.05, 0.05, 0.06, 0.05])
    np.testing.assert_allclose(lines.width_exponent[0], [0.5, 0.5, 0.5, 0.4])
    assert [each["lines"] for each in provenance(service)["broadening_fallbacks"]] == [1]


def test_widths_come_from_a1_then_m0_then_a0_then_the_definition(service, tmp_path):
    broad = [
        "a0 0.03 0.3 1",
        "a0 0.03 0.3 2",
        "a0 0.03 0.3 3",
        "m0 0.02 0.2 2",
        "m0 0.02 0.2 3",
        "a1 0.01 0.1 1 2",
        "a3 9 9 1 2 0 0",
    ]
    definition = {
        "Filename of particular broadener": "12C-16O__H2.broad",
        "Maximum J for which pressure broadening parameters provided": 5,
        'Value of Lorentzian half-width for J" > Jmax': 0.04,
        'Value of temperature exponent for lines with J" > Jmax': 0.04,
    }
    rows = [(4346 + n, 0, 1, j, j + 1) for n, j in enumerate([1, 2, 3, 6, 4])]
    lines = service.lines(
        ExomolList.of(*rows, broad={"H2": broad}, definition=definition).write(tmp_path), GRID, **H2
    )
    np.testing.assert_allclose(lines.width[0], [0.01, 0.02, 0.03, 0.04, 0.05])
    assert "have no width in H2 take the definition file's value beyond J = 5" in notices(service)


def test_air_is_the_default_gas_where_the_list_has_nothing_else(service, tmp_path):
    lines = service.lines(
        ExomolList.of((4350, 0, 1, 1, 2), broad={"air": ["a0 0.06 0.7 1"]}).write(tmp_path), GRID
    )
    assert lines.width.tolist() == [[0.06]]


def test_a_minor_isotopologue_takes_the_main_one_s_widths(service, folder, tmp_path):
    minor = ExomolList.random(path="CO/13C-16O/Toy", broad={}).write(tmp_path / "db")
    np.testing.assert_array_equal(service.lines(minor, GRID).width, service.lines(folder, GRID).width)
    with pytest.raises(EmberlineError, match="no isotopologue 1"):
        service.lines(minor, GRID, isotopologue=1)


def test_a_misspelt_gas_is_no_fallback(service, folder):
    with pytest.raises(EmberlineError, match="Did you mean He"):
        service.lines(folder, GRID, broadening={"HE": 1})


def test_a_wrong_mass_in_the_definition_is_overruled(service, tmp_path):
    folder = ExomolList.random(definition={"Isotopologue mass (Da) and (kg)": "12.0 1e-26"}).write(tmp_path)
    assert service.lines(folder, GRID).mass == pytest.approx(27.9949, rel=1e-5)
    assert "a mass of 12" in notices(service)


def test_a_json_definition_is_preferred(service, tmp_path):
    folder = ExomolList.of((4350, 0, 1, 1, 2)).write(tmp_path)
    broad = {"default_Lorentzian_half-width": 0.033, "default_temperature_exponent": 0}
    (folder / f"{STEM}.def.json").write_text(json.dumps({"dataset": {"version": 20260101}, "broad": broad}))
    lines = service.lines(folder, GRID, **H2)
    assert (lines.width.item(), lines.width_exponent.item()) == (0.033, 0)
    assert provenance(service)["versions"] == {STEM: "20260101"}


def test_a_missing_partition_function_is_summed(service, toy, folder):
    (folder / f"{STEM}.pf").unlink()
    (each,) = service.lines(folder, GRID).isotopologues
    _, energy, degeneracy = np.loadtxt(toy.states_rows(), usecols=(0, 1, 2)).T
    expected = np.sum(degeneracy * np.exp(-1.438776877 * energy / 1234))
    assert np.exp(each.log_partition_function(1234)) == pytest.approx(expected, rel=1e-6)
    assert "summed from its 600 states" in notices(service)


def test_a_partition_function_is_never_extrapolated(service, tmp_path):
    folder = ExomolList.random(path="CH4/12C-1H4/Toy", hottest=2500).write(tmp_path)
    with pytest.raises(EmberlineError, match="covers 10 to 2500 K, not 3000 K"):
        service.cross_sections(folder, GRID, temperatures=[3000], pressures=[1])


def test_a_line_outside_the_window_counts_as_in_a_wider_run(service, tmp_path):
    folder = ExomolList.of((4340, 0, 100, 1, 2), (4350, 0, 1e-3, 1, 2)).write(tmp_path)
    wide = Grid((4330, 4370), "cm-1", 801)
    whole, part = (
        service.cross_sections(folder, grid, temperatures=[1000], pressures=[1])
        for grid in (wide, wide.tile(300, 500))
    )
    np.testing.assert_allclose(part.values, whole.values[..., 300:500], rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "spoil", "how", "message"),
    [
        ("trans", lambda data: data[:-5], "plain", "ends in the middle of a line"),
        (
            "trans",
            lambda data: data.replace(b"E-03", b"X-03", 1),
            "gz",
            r"no number for the Einstein A on line \d",
        ),
        ("trans", lambda data: b"1 2\n" + data, "plain", "fewer than 3 columns"),
        ("trans", lambda data: b"", "plain", "has no lines"),
        ("states", lambda data: data[: len(data) // 2], "plain", r"has no state 302, which line 151 of"),
        ("states", lambda data: data + data, "plain", "has state 1 twice"),
        ("states", lambda data: b"<!DOCTYPE html>\n<html>", "plain", "is a web page"),
    ],
)
def test_damaged_content_is_named(service, home, toy, folder, kind, spoil, how, message):
    rewrite(folder, kind, spoil(as_bytes(getattr(toy, f"{kind}_rows")())), how)
    with pytest.raises(EmberlineError, match=f"{STEM}.{kind}.* {message}"):
        service.lines(folder, GRID)
    assert not leftovers(home)


@pytest.mark.parametrize("how", ["bz2", "multi", "gz", "zip"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[: len(data) // 2],
        lambda data: data[:-3],
        lambda data: data[:99] + b"xx" + data[101:],
    ],
)
def test_a_damaged_archive_is_refused(service, toy, folder, how, spoil):
    rewrite(folder, "trans", as_bytes(toy.trans_rows()), how)
    (path,) = folder.glob("*.trans*")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(EmberlineError, match=path.name):
        service.lines(folder, GRID)


def test_a_plain_file_with_fewer_lines_than_declared_gets_a_notice(service, tmp_path):
    service.lines(ExomolList.random(definition={"Total number of transitions": 400}).write(tmp_path), GRID)
    assert "has 300 lines, and its definition file declares 400" in notices(service)


@pytest.mark.parametrize(("slug", "name"), [("Li", "Li"), ("Li_p", "Li+"), ("Li_II", "Li+")])
def test_an_exoatom_dataset_has_the_mass_of_its_definition(service, tmp_path, slug, name):
    contents = {
        "adef.json": json.dumps({"species": {"mass_in_Da": 6.941}, "dataset": {"name": "NIST"}}),
        "pf": "100 2\n1000 2\n3000 2",
        "states": "1 0.0 2 0.5\n2 14904.0 4 1.5",
        "trans": "2 1 3.7e7 14904.0",
    }
    (tmp_path / "NIST").mkdir()
    for ending, content in contents.items():
        (tmp_path / "NIST" / f"{slug}__NIST.{ending}").write_text(content + "\n")
    lines = service.lines(tmp_path / "NIST", Grid((14900, 14910), "cm-1", 2))
    assert (lines.molecule, lines.mass) == (name, 6.941)
    assert lines.strength(1000)[0] == pytest.approx(4.42e-13, rel=1e-3, abs=0)
