"""Detectors that a file does not label."""

import numpy as np
import pytest

import emberline as el

pytestmark = pytest.mark.filterwarnings("error")
CHIPS = np.concatenate([start + 0.01 * np.arange(100) for start in (2290, 2292.3, 2330)])


def read(folder, wavelength, flux=1.0, **keys):
    np.savetxt(
        folder / "a.dat",
        np.c_[wavelength, flux + 0 * wavelength, 0.1 + 0 * wavelength],
        header="wave flux err",
    )
    return el.read_spectrum(folder / "a.dat", unit="nm", medium="vacuum", **keys)


@pytest.mark.parametrize(
    "rows", [CHIPS, CHIPS[::-1], np.r_[CHIPS[:100], CHIPS[:200] + 0.5]], ids=["up", "down", "overlap"]
)
def test_each_gap_starts_an_order(tmp_path, rows):
    orders = read(tmp_path, rows, split="gaps")
    assert [each.name for each in orders] == ["1", "2", "3"]
    np.testing.assert_array_equal([each.coordinate for each in orders], rows.reshape(3, 100))


def test_gaps_draw_a_warning_until_the_config_decides_or_the_range_avoids_them(tmp_path):
    with pytest.warns(el.EmberlineWarning, match='2 gaps.*data.split = "gaps"'):
        assert len(read(tmp_path, CHIPS)) == 1
    assert len(read(tmp_path, CHIPS, split="none")) == len(read(tmp_path, CHIPS, range=(2300, 2400))) == 1


def test_masks_and_a_change_of_spacing_are_no_gaps(tmp_path):
    assert len(read(tmp_path, CHIPS[:100], split="gaps", exclude=[2290.2, 2290.8])) == 1
    assert len(read(tmp_path, np.r_[CHIPS[:100], 2291.5 + np.arange(50)], split="gaps")) == 1


@pytest.mark.filterwarnings("ignore:.*masked")
def test_a_crires_band_has_21_detectors(shared):
    orders = el.read_spectrum(shared / "data/spectra/DENIS_J0255.dat.gz", medium="vacuum", split="gaps")
    assert len(orders) == 21
    assert all(np.ptp(each.coordinate) < 17 for each in orders)
