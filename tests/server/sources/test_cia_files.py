"""CIA tables, from file to product."""

import numpy as np
import pytest

from emberline_core.cia import LOSCHMIDT
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Grid
from support.comparing import GRID
from support.synthetic import SUFFIX, as_bytes, cia_file, cia_rows, packed


@pytest.fixture
def read(service, tmp_path):
    def read(content, grid=GRID, name="pair.cia", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else as_bytes(content))
        return service.cia(tmp_path / name, grid, **options)

    return read


def coefficient(cia, temperature):
    """In cm5/molecule2."""
    return np.asarray(cia.coefficient(np.float64(temperature))) / LOSCHMIDT**2


def flat(temperature, low, high, value):
    return temperature, [low, (low + high) / 2, high], [value] * 3


def test_the_logarithm_is_bilinear(read):
    blocks = [(1000, [4000, 5000], [1e-46, 4e-46]), (2000, [4000, 5000], [9e-46, 36e-46])]
    grid = Grid((4000, 5000), "cm-1", 7)
    cia = read(cia_rows("H2-He", blocks), grid)
    assert (cia.pair, cia.temperature_range) == (("H2", "He"), (1000, 2000))
    np.testing.assert_allclose(
        coefficient(cia, 1500), 3e-46 * 4 ** ((grid.wavenumber - 4000) / 1000), rtol=1e-5
    )


def test_each_band_has_its_own_temperatures_in_any_order(read):
    blocks = [
        flat(400, 200, 300, 4e-46),
        flat(100, 100, 200, 1e-45),
        flat(200, 200, 300, 1e-46),
        flat(300, 100, 200, 9e-45),
    ]
    cia = read(cia_rows("N2-N2", blocks), Grid((150, 250), "cm-1", 2))
    assert cia.temperature_range == (200, 300)
    np.testing.assert_allclose(coefficient(cia, 200), [3e-45, 1e-46], rtol=1e-5)
    with pytest.warns(EmberlineWarning, match="edge value"):
        np.testing.assert_allclose(coefficient(cia, 400), [9e-45, 4e-46], rtol=1e-5)


def test_beyond_the_wavenumbers_is_an_error_unless_zero_is_asked_for(read):
    rows, grid = (
        cia_rows("H2-H2", [flat(300, 100, 200, 1e-45), flat(300, 300, 400, 1e-45)]),
        Grid((160, 360), "cm-1", 3),
    )
    with pytest.raises(EmberlineError, match="covers 100-200, 300-400 cm-1"):
        read(rows, grid)
    np.testing.assert_allclose(
        coefficient(read(rows, grid, outside="zero"), 300), [1e-45, 0, 1e-45], rtol=1e-5, atol=1e-90
    )


def test_a_hole_in_a_block_is_a_gap_between_bands(read):
    wavenumber = [*range(2000, 2801, 100), *range(3900, 5001, 100)]
    rows = cia_rows("H2-H2", [(t, wavenumber, [1e-45] * len(wavenumber)) for t in (200, 400)])
    grid = Grid((2700, 4000), "cm-1", 3)
    with pytest.raises(EmberlineError, match=r'covers 2000-2800, 3900-5000 cm-1.*outside = "zero"'):
        read(rows, grid)
    found = coefficient(read(rows, grid, outside="zero"), 300)
    np.testing.assert_allclose(found, [1e-45, 0, 1e-45], rtol=1e-5, atol=1e-90)


def test_a_hole_at_one_temperature_is_served_by_the_others(read):
    whole = np.arange(2000, 5001, 10.0)
    holed = whole[(whole <= 2800) | (whole >= 3900) | (whole == 3300)]
    blocks = [
        (t, nu, [k] * len(nu)) for t, nu, k in ((100, whole, 1e-45), (200, holed, 7e-45), (300, whole, 4e-45))
    ]
    cia = read(cia_rows("H2-H2", blocks), Grid((2700, 3500), "cm-1", 3))
    np.testing.assert_allclose(coefficient(cia, 200), [7e-45, 2e-45, 2e-45], rtol=1e-5)


@pytest.mark.parametrize(
    "wavenumber",
    [
        np.geomspace(10, 10_000, 30),
        np.r_[10:100:1, 100:1000:20, 1000:10_001:500],
        np.r_[10:5000:500, 5000:5010:0.25, 5015:5030:0.25, 5500:10_001:500],
    ],
    ids=["logarithmic", "coarser", "masked-rows"],
)
def test_uneven_rows_are_no_hole(read, wavenumber):
    rows = cia_rows("H2-H2", [(300, wavenumber, [1e-45] * len(wavenumber))])
    np.testing.assert_allclose(
        coefficient(read(rows, Grid((11, 9999), "cm-1", 20_000)), 300), 1e-45, rtol=1e-5
    )


def test_header_fields_may_touch_and_rows_may_have_a_third_column(read):
    header, *rows = cia_rows("H2-H2", [(10000, [100000.0, 200000.0], [1e-45, 1e-45])])
    assert "100000.000200000.000      210000.0" in header
    cia = read([header, *(f"{row} 1e-47" for row in rows)], Grid((1e5, 2e5), "cm-1", 2))
    np.testing.assert_allclose(coefficient(cia, 10000), 1e-45, rtol=1e-5)


def test_negative_values_count_as_zero_with_a_notice(read):
    with pytest.warns(EmberlineWarning, match="negative values"):
        cia = read(cia_rows("O2-O2", [(300, [4000, 4350, 4700], [1e-45, -6e-48, 1e-45])]))
    assert 0 <= coefficient(cia, 300).min() < 1e-90


@pytest.mark.parametrize("how", ["bz2", "gz", "zip"])
def test_any_wrapping(read, how):
    other = read(packed(cia_file().replace(b"\n", b"\r\n") + b"\r\n", how), name=f"pair.cia{SUFFIX[how]}")
    np.testing.assert_array_equal(coefficient(other, 1234), coefficient(read(cia_file()), 1234))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows[:-1], "has 14 rows, not the 15 of the header on line 49"),
        (lambda rows: rows[:3] + rows[4:], "has 14 rows, not the 15 of the header on line 1"),
        (lambda rows: rows[1:], "has no CIA header"),
        (lambda rows: as_bytes(rows)[:-2], "ends in the middle of a line"),
        (lambda rows: rows + cia_rows("H2-He", [flat(300, 1, 2, 1e-45)]), "mixes the pairs"),
        (lambda rows: [], "is empty"),
    ],
)
def test_bad_files_are_named(read, spoil, message):
    with pytest.raises(EmberlineError, match=message):
        read(spoil(cia_file().decode().splitlines()))
