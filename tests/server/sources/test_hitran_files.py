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
    assert "1 of 2 CO lines have no width in H2" in notices(service)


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
        ([par_record(4350), par_record(4351, molecule=1)], {}, "mixes HITRAN's molecules 1, 5"),
        (
            par_records(9, codes="12"),
            {"isotopologue": 3},
            "no isotopologue 3. Set isotopologue to one of 1, 2",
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
