"""Local .par files and HAPI tables."""

import json

import jax
import numpy as np
import pytest

from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.opacity.lpf import Lpf
from emberline_server.sources.species import hitran_species, main_slug, slug_species
from support.comparing import GRID, assert_same_lines, notices, provenance
from support.slow_physics import voigt_sum
from support.synthetic import SUFFIX, ExomolList, as_bytes, packed, par_record, par_records

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

HAPI_WIDTHS = {
    **{"molec_id": 2, "local_iso_id": 1, "nu": 12, "sw": 10, "a": 10, "gamma_air": 5, "gamma_self": 5},
    **{"elower": 10, "n_air": 4, "delta_air": 8, "labels": 93},
}


@pytest.fixture
def read(service, tmp_path):
    def read(content, name="lines.par", grid=GRID, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else as_bytes(content))
        return service.lines(tmp_path / name, grid, **options)

    return read


def write_header(path, order, extra=()):
    formats = {name: f"%{width}s" for name, width in HAPI_WIDTHS.items()}
    path.write_text(json.dumps({"order": list(order), "format": formats, "extra": extra}))


@pytest.mark.parametrize(
    ("ending", "how"),
    [(b"\r\n", "plain"), (b"\r\r\n", "plain"), *((b"\n", how) for how in ("bz2", "multi", "gz", "zip"))],
)
def test_the_same_lines_in_any_wrapping_and_order(read, ending, how):
    records = par_records(200, codes="12")
    other = as_bytes([*np.random.default_rng(0).permutation(records), "", " "]).replace(b"\n", ending)
    assert_same_lines(read(packed(other, how), f"other.par{SUFFIX[how]}"), read(records))


def test_widths_and_shifts_are_converted_from_atm_to_bar(read):
    lines = read([par_record(4350, air=0.07, shift=-0.01)])
    assert lines.width.item() == pytest.approx(0.069085, abs=1e-6)
    assert lines.shift.item() == pytest.approx(-0.01 / 1.01325)


def test_a_negative_shift_lowers_the_peak(read):
    grid = Grid((4349.9, 4350.1), "cm-1", 2001)
    sigma = Lpf(read([par_record(4350, shift=-0.01)], grid=grid), grid).cross_section(296.0, 1.01325)
    assert grid.wavenumber[np.argmax(sigma)] == pytest.approx(4349.99, abs=1e-4)


def test_a_negative_exponent_is_kept(read):
    lines = read([par_record(4350, n=-0.2)])
    assert (296 / 1000) ** lines.width_exponent.item() == pytest.approx(1.276, abs=5e-4)


def test_a_line_of_3e_127_survives_single_precision(read):
    lines = read([par_record(4350, "3.186E-127", 51407.0769)])
    with jax.enable_x64(False):
        single = np.asarray(Lpf(lines, GRID).cross_section(3000.0, 1.0))
    assert single.dtype == np.float32
    assert single.max() == pytest.approx(voigt_sum(lines, GRID.wavenumber, 3000, 1).max(), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("spelling", "value"), [("2.700-164", 2.7e-164), ("2.700D-21", 2.7e-21), ("3.186E-127", 3.186e-127)]
)
def test_every_spelling_of_an_exponent(read, spelling, value):
    lines = read([par_record(4350, spelling), par_record(4351, 1e-20)], isotopologue="terrestrial")
    np.testing.assert_allclose(lines.log_strength, np.log([value, 1e-20]), rtol=1e-14)


@pytest.mark.parametrize(("code", "number", "global_id"), [("0", 10, 15), ("A", 11, 120), ("B", 12, 122)])
def test_isotopologue_codes_beyond_nine(read, code, number, global_id):
    records = [par_record(4346 + n, molecule=2, code=each) for n, each in enumerate("10AB")]
    lines = read(records, isotopologue=number)
    (species,) = (each for each in hitran_species() if each.global_id == global_id)
    assert (species.molecule, species.number) == ("CO2", number)
    assert lines.wavenumber.tolist() == [4346 + "10AB".index(code)]
    assert lines.isotopologues[0].name == species.name


def test_abundance_is_applied_once_in_either_format(service, read, tmp_path):
    (tips,) = (each.isotopologue(1) for each in hitran_species() if each.global_id == 27)
    toy = ExomolList.of(
        (4350, 800, 1.5, 4, 5), path="CO/13C-16O/Toy", broad={"air": [f"a0 {0.07 / 1.01325} 0.7 4"]}
    )
    toy.partition_function = lambda temperature: np.exp(tips.log_partition_function(temperature))
    folder = toy.write(tmp_path)
    records = [par_record(4340), par_record(4350, toy.strength(296)[0] * 0.01108364, 800, code="2", a=1.5)]

    def sigma(lines):
        return voigt_sum(lines[lines.wavenumber > 4345], GRID.wavenumber, 1200, 0.1)

    pure = sigma(service.lines(folder, GRID))
    np.testing.assert_allclose(sigma(read(records, isotopologue=2)), pure, rtol=5e-4)  # S has four digits
    np.testing.assert_allclose(sigma(read(records, isotopologue="terrestrial")), 0.01108364 * pure, rtol=5e-4)
    np.testing.assert_allclose(
        sigma(service.lines(folder, GRID, isotopologue="terrestrial")), 0.01108364 * pure, rtol=1e-9
    )
    assert "1.108 % of the terrestrial mix" in notices(service)


def test_a_mix_is_the_sum_of_its_parts(read):
    records = par_records(90, codes="123")
    parts = [voigt_sum(read(records, isotopologue=n), GRID.wavenumber, 1500, 0.01) for n in (1, 3)]
    mix = read(records, isotopologue={"1": 0.7, "3": 0.3})
    np.testing.assert_allclose(
        voigt_sum(mix, GRID.wavenumber, 1500, 0.01), 0.7 * parts[0] + 0.3 * parts[1], rtol=1e-10
    )
    assert mix.mass == pytest.approx(0.7 * 27.994915 + 0.3 * 29.999161)


def test_self_broadening_and_the_fall_back_to_air(service, read):
    records = [par_record(4350, air=0.07, own=0.3), par_record(4351, air=0.06, own=0)]
    lines = read(records, broadening={"H2": 0.5, "self": 0.5})
    np.testing.assert_allclose(lines.width * 2 * 1.01325, [[0.07, 0.06], [0.3, 0.06]])
    fallbacks = provenance(service)["broadening_fallbacks"]
    assert {each["perturber"]: each["lines"] for each in fallbacks} == {"H2": 2, "self": 1}


def test_an_unknown_lower_energy_is_dropped_and_counted(service, read):
    assert len(read([par_record(4350), par_record(4351, lower_energy=-1)])) == 1
    assert provenance(service)["dropped_rows"] == {"unknown lower energy": 1}


def test_a_hapi_header_gives_the_order_of_the_fields(read, tmp_path):
    records = par_records(50)
    write_header(tmp_path / "CO.header", ["sw", *(name for name in HAPI_WIDTHS if name != "sw")])
    assert_same_lines(
        read([each[15:25] + each[:15] + each[25:] for each in records], "CO.data"), read(records)
    )


def test_a_hapi_table_s_extra_widths_are_used(service, read, tmp_path):
    write_header(tmp_path / "CO.header", HAPI_WIDTHS, ["gamma_H2", "n_H2", "gamma_He"])
    lines = read([par_record(4350) + ",0.08,0.6,0.04", par_record(4351) + ",#,#,0.05"], "CO.data")
    np.testing.assert_allclose(
        lines.width * 1.01325, [[0.85 * 0.08, 0.85 * 0.07], [0.15 * 0.04, 0.15 * 0.05]]
    )
    np.testing.assert_allclose(lines.width_exponent, [[0.6, 0.7], [0.7, 0.7]])
    assert "Lines of CO that have no width in H2 take the width in air" in notices(service)
    assert provenance(service)["broadening_fallbacks"][0]["lines"] == 1


def test_a_window_beyond_the_file_is_empty_with_a_notice(service, read):
    assert len(read(par_records(20), grid=Grid((6000, 6010), "cm-1", 10))) == 0
    assert "has lines only from 430" in notices(service)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (as_bytes(par_records(9))[:-40], {}, "ends in the middle of a line"),
        (
            [par_record(4350), par_record(4351)[:100], par_record(4352)],
            {},
            "shorter than 160 characters on line 2",
        ),
        ([par_record(4350) + par_record(4351)], {}, "longer than 160 characters on line 1"),
        ([par_record(4350), par_record(4351, "1.0E-2x")], {}, "no number for the field sw on line 2"),
        ([par_record(4350, code="Z")], {}, "unknown molecule or isotopologue code"),
        ([par_record(4350), par_record(4351, molecule=1)], {}, "mixes 2 species.*CO, H2O"),
        (
            par_records(9, codes="12"),
            {"isotopologue": 3},
            "no isotopologue 3. Set `isotopologue` to one of 1, 2",
        ),
        (b"", {}, "has no lines"),
        (bytes(range(256)), {}, "is not text"),
    ],
)
def test_bad_files_are_named(read, content, options, message):
    with pytest.raises(EmberlineError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("slug", "molecule", "number", "mass", "main"),
    [
        ("1H-2H-16O", "H2O", 4, 19.01674, "1H2-16O"),
        ("16O-12C-18O", "CO2", 3, 45.99408, "12C-16O2"),
        ("15N-14N-16O", "N2O", 3, 44.99810, "14N2-16O"),
        ("1H3_p", "H3+", 1, 3.02348, "1H3_p"),
        ("48Ti-16O", "TiO", 1, 63.94286, "48Ti-16O"),
        ("46Ti-16O", "TiO", None, 61.94754, "48Ti-16O"),
    ],
)
def test_what_an_exomol_name_implies(slug, molecule, number, mass, main):
    species = slug_species(slug)
    assert (species.molecule, species.number, main_slug(slug)) == (molecule, number, main)
    assert species.mass == pytest.approx(mass, abs=2e-4)


def test_a_gas_named_as_its_own_broadener_takes_the_self_width(service, tmp_path):
    path, grid = tmp_path / "co2.par", Grid((2350, 2351), "cm-1", 2)
    path.write_bytes(as_bytes([par_record(2350, 1e-18, 100, molecule=2, air=0.07, own=0.1)]))
    options = {"temperatures": 296, "pressures": 1.01325, "isotopologue": "terrestrial"}
    peak = service.cross_sections(path, grid, broadening={"CO2": 1}, **options).values[0, 0, 0]
    assert peak == pytest.approx(1e-18 / (np.pi * 0.1), rel=1e-3, abs=0)
    assert provenance(service)["broadening_fallbacks"] == []


@pytest.mark.parametrize(
    ("molecule", "gas", "width"), [(23, {"HCN": 1}, 0.09), (45, None, 0.85 * 0.09 + 0.15 * 0.07)]
)
def test_any_molecule_may_broaden_itself_and_hydrogen_does_by_default(
    service, tmp_path, molecule, gas, width
):
    (tmp_path / "own.par").write_bytes(as_bytes([par_record(4350, molecule=molecule)]))
    lines = service.lines(tmp_path / "own.par", GRID, broadening=gas)
    assert lines.width.sum() == pytest.approx(width / 1.01325)


def test_a_molecule_is_chosen_by_name_from_a_file_of_many(service, tmp_path):
    water, carbon_monoxide = par_records(30, molecule=1), par_records(20, seed=1)
    (tmp_path / "all.par").write_bytes(as_bytes(water + carbon_monoxide))
    (tmp_path / "co.par").write_bytes(as_bytes(carbon_monoxide))
    chosen = service.lines(tmp_path / "all.par", GRID, species="CO")
    assert_same_lines(chosen, service.lines(tmp_path / "co.par", GRID))
    for source in (tmp_path / "co.par", "builtin:CO"):
        with pytest.raises(EmberlineError, match="no lines of H2O"):
            service.lines(source, GRID, species="H2O")


@pytest.fixture
def pieces(tmp_path):
    """Write water's lines as a folder of pieces, each (name, first wavenumber, last)."""
    records = par_records(300, 4000, 5000, molecule=1)
    (tmp_path / "whole.par").write_bytes(as_bytes(records))

    def write(*parts):
        (tmp_path / "pieces").mkdir(exist_ok=True)
        for name, low, high in parts:
            rows = as_bytes(each for each in records if low <= float(each[3:15]) < high)
            (tmp_path / "pieces" / name).write_bytes(packed(rows, "zip" if name.endswith("zip") else "plain"))
        return tmp_path / "pieces"

    return write


@pytest.mark.parametrize(
    ("name", "read"), [("01_{}-{}_HITEMP2010.par", 2), ("01_0{}-0{}_HITEMP2010.zip", 2), ("from{}.par", 3)]
)
def test_a_folder_of_pieces_is_one_list(service, pieces, tmp_path, name, read):
    folder = pieces(*((name.format(*ends), *ends) for ends in ((4000, 4340), (4340, 4700), (4700, 5000))))
    if "HITEMP" in name:
        pieces(("01_04000-04340_HITEMP2010.zip", 4000, 4340))  # left beside what it held
    lines = service.lines(folder, GRID)
    assert len(provenance(service)["files"]) == read
    assert "piece" not in notices(service).replace("upload:pieces", "")
    assert_same_lines(lines, service.lines(tmp_path / "whole.par", GRID))


def test_a_piece_that_is_missing_or_there_twice_is_named(service, pieces):
    folder = pieces(("01_4000-4300_HITEMP2010.par", 4000, 4300), ("01_4700-5000_HITEMP2010.par", 4700, 5000))
    with pytest.raises(EmberlineError, match="no piece for 4300-4700"):
        service.lines(folder, GRID)
    pieces(("excerpt.par", 4600, 4700))
    service.lines(folder, GRID)
    assert "Check that no piece is missing" in notices(service)
    pieces(("01_04000-04300_HITEMP2010.zip", 4000, 4300))
    with pytest.raises(EmberlineError, match="count twice"):
        service.lines(folder, GRID)


@pytest.mark.parametrize(
    "rows",
    [
        [
            "   Damping parameters",
            "Elm Ion   WL_vac(A)  log gf*",
            "'Na 1',   5891.5833,  0.108,  0.0000,  0.5,",
        ],
        [f"{'SF6':>20}  925.0000  955.0000      3  295.0  760.0 1.000E-17", " 1.000E-18 2.000E-18 1.000E-18"],
        [f" {nu:11.6f} 1.0000D-18 .0700  100.0000".ljust(251) + "0" for nu in (2350, 4350)],
    ],
    ids=["VALD", "xsc", "GEISA"],
)
def test_another_format_is_called_unknown(service, tmp_path, rows):
    (tmp_path / "lines.txt").write_bytes(as_bytes(rows))
    with pytest.raises(EmberlineError, match=r"unknown format.*ExoMol.*HITRAN.*Kurucz"):
        service.lines(tmp_path / "lines.txt", GRID)


def test_every_window_gets_the_same_notices(service, tmp_path):
    (tmp_path / "short.par").write_bytes(as_bytes(par_records(50, 4330, 4370)))
    for bounds in ((4320, 4335), (4350, 4390)):
        service.lines(tmp_path / "short.par", Grid(bounds, "cm-1", 2), broadening={"H2": 1})
    first, second = (each["notices"] for each in service.records)
    assert len(first) == 2
    assert first == second
