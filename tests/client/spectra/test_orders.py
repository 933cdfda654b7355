"""Units, media, masks and orders."""

import subprocess
import sys
import tomllib

import numpy as np
import pytest

from emberline.spectra import read_spectrum
from emberline.spectra.axis import refractive_index
from emberline_core.errors import EmberlineError, EmberlineWarning

pytestmark = pytest.mark.filterwarnings("error")

MICRONS = np.linspace(2.300, 2.309, 10)
FLUX = np.linspace(1, 2, 10)
ERROR = np.full(10, 0.1)
C = 299_792.458


@pytest.fixture
def write(tmp_path):
    def write(header="wave_um_vac,flux,err", *columns):
        rows = zip(*(columns or (MICRONS, FLUX, ERROR)), strict=True)
        path = tmp_path / "spectrum.csv"
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]), encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("heading", "unit", "values"),
    [
        ("wavelength_micron", "um", MICRONS),
        ("Wavelength (µm)", "um", MICRONS),
        ("waveNm", "nm", MICRONS * 1e3),
        ("WAVE [nm; vacuum]", "nm", MICRONS * 1e3),
        ("lambda (Å)", "angstrom", MICRONS * 1e4),
        ("wl [A]", "angstrom", MICRONS * 1e4),
        ("wave [1e-10 m]", "angstrom", MICRONS * 1e4),
        ("wavenumber_cm-1", "cm-1", 1e4 / MICRONS),
        ("nu (1/cm)", "cm-1", 1e4 / MICRONS),
        ("wavenumber [cm⁻¹]", "cm-1", 1e4 / MICRONS),
        ("wave [m]", "m", MICRONS * 1e-6),
        ("frequency [THz]", "THz", C * 1e-3 / MICRONS),
    ],
)
def test_any_unit_gives_the_same_wavenumbers(write, heading, unit, values):
    for header, keys in ((heading, {}), (heading, {"unit": unit}), ("x", {"unit": unit})):
        (order,) = read_spectrum(write(f"{header},flux,err", values, FLUX, ERROR), medium="vacuum", **keys)
        assert order.unit == unit
        np.testing.assert_array_equal(order.coordinate, values)
        np.testing.assert_allclose(order.wavenumber, 1e4 / MICRONS, rtol=1e-14)


def test_flux_follows_the_files_row_order(write):
    (order,) = read_spectrum(write("wave_um_vac,flux,err", MICRONS[::-1], FLUX[::-1], ERROR))
    np.testing.assert_array_equal(order.flux, FLUX[::-1])
    np.testing.assert_allclose(order.wavenumber, 1e4 / MICRONS[::-1])


def test_unit_and_medium_are_never_guessed_or_overruled(write):
    for header, keys, message in [
        ("wave", {"medium": "air"}, "Set data.unit"),
        ("wave_um", {}, "Set data.medium"),
        ("wave_um_vac", {"unit": "cm-1"}, 'as "um", but data.unit is "cm-1"'),
        ("wave_um_vac", {"medium": "air"}, 'as "vacuum", but data.medium is "air"'),
        ("# Wavelengths are in air\nwave_um", {"medium": "vacuum"}, 'as "air", but'),
        ("# not converted to vacuum wavelengths\nwave_um", {}, "Set data.medium"),
        ("wave_vac", {"unit": "kg"}, "not a unit of wavelength"),
        ("wave_air", {"unit": "nm"}, "not defined below"),
    ]:
        with pytest.raises(EmberlineError, match=message):
            read_spectrum(write(f"{header},flux,err"), **keys)
    with pytest.warns(EmberlineWarning, match="despite its name"):
        read_spectrum(write("wavelength,flux,err"), unit="cm-1")


def test_23000_angstrom_in_vacuum_is_6_28_shorter_in_air(write):
    path = write("wave,flux,err", [23_000 - 6.28, 23_001], [1, 1], [1, 1])
    (order,) = read_spectrum(path, unit="angstrom", medium="air")
    assert 1e8 / order.wavenumber[0] == pytest.approx(23_000, abs=0.005)
    in_air = 1e8 / order.wavenumber / refractive_index(order.wavenumber)
    np.testing.assert_allclose(in_air, order.coordinate, rtol=1e-14)


def test_the_refractive_index_agrees_with_an_independent_formula():
    """Birch and Downs 1994, as the VALD database quotes it."""
    microns = np.geomspace(0.3, 5, 50)
    other = 1 + 8.34254e-5 + 2.406147e-2 / (130 - microns**-2) + 1.5998e-4 / (38.9 - microns**-2)
    assert np.abs(refractive_index(1e4 / microns) - other).max() * C < 0.005


def test_a_positive_barycentric_correction_is_a_redshift_and_leaves_the_range_alone(write):
    (order,) = read_spectrum(write(), barycentric_velocity=30, range=(2.2999, 2.3011))
    np.testing.assert_array_equal(order.coordinate, MICRONS[:2])
    np.testing.assert_allclose((1e4 / order.wavenumber / MICRONS[:2] - 1) * C, 30)


def test_bad_pixels_in_range_are_counted_by_reason_in_one_warning(write):
    wave = ["", *MICRONS[1:]]
    flux = [1, "nan", "#N/A", 1, 1, 1, 1, 8, 9, "nan"]
    error = [1, 1, 1, 0, -1, "inf", 1, 1, 1, 1]
    path = write("wave_um_vac,flux,err,dq", wave, flux, error, [0, 0, 0, 0, 0, 0, 4, 0, 0, 0])
    with pytest.warns(EmberlineWarning) as caught:
        (order,) = read_spectrum(path, mask_column="dq", exclude=[2.3085, 2.4])
    assert order.flux.tolist() == [8, 9]
    assert [str(each.message) for each in caught] == [
        "spectrum.csv: masked 7 of 9 pixels: 1 with no valid wavelength, 1 with a flag in the mask column, "
        "2 with no finite flux, 1 with no finite error, 2 with a zero or negative error."
    ]


def test_flags_apply_only_when_asked(write):
    path = write("wave_um_vac,flux,err,mask", MICRONS, FLUX, ERROR, [True] + [False] * 9)
    with pytest.warns(EmberlineWarning, match="mask_column"):
        assert len(read_spectrum(path)[0].flux) == 10
    with pytest.warns(EmberlineWarning, match="masked 1 of 10"):
        assert read_spectrum(path, mask_column="mask")[0].flux[0] == FLUX[1]


def test_errors_can_come_from_signal_to_noise_or_the_config(write):
    (order,) = read_spectrum(write("wave_um_vac,flux,SNR", MICRONS, FLUX, [50] * 10))
    np.testing.assert_allclose(order.error, FLUX / 50)
    path = write("wave_um_vac,flux", MICRONS, FLUX)
    with pytest.raises(EmberlineError, match="signal_to_noise"):
        read_spectrum(path)
    np.testing.assert_allclose(read_spectrum(path, error=0.2)[0].error, 0.2)
    np.testing.assert_allclose(read_spectrum(path, signal_to_noise=30)[0].error, 1.5 / 30)
    with pytest.warns(EmberlineWarning, match="1 with a flux of exactly zero"):
        read_spectrum(write("wave_um_vac,flux", MICRONS, FLUX - 1), error=0.2)


def test_orders_are_split_named_and_selected(write):
    path = write(
        "order,chip,wave_um_vac,flux,err",
        [7.0] * 6 + [8.0] * 4,
        ["a-1"] * 3 + ["b"] * 7,
        MICRONS,
        FLUX,
        ERROR,
    )

    def sizes(**keys):
        return {order.name: len(order.flux) for order in read_spectrum(path, **keys)}

    assert sizes() == {"7_a_1": 3, "7_b": 3, "8_b": 4}
    assert sizes(range=(2.3065, 2.4)) == {"8_b": 3}
    assert sizes(order_column="order", orders=[7]) == {"7": 6}
    with pytest.raises(EmberlineError, match="Did you mean 8_b"):
        sizes(orders=["8b"])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["a-1"] * 5 + ["a+1"] * 5, "both be named"),
        ([1] * 9 + [""], "row 10 has no"),
        (range(10), "10 orders"),
    ],
)
def test_labels_that_make_no_orders_are_refused(write, labels, message):
    with pytest.raises(EmberlineError, match=message):
        read_spectrum(write("wave_um_vac,flux,err,order", MICRONS, FLUX, ERROR, labels))


def test_unlabelled_overlapping_orders_are_mentioned(write):
    with pytest.warns(EmberlineWarning, match="order_column"):
        read_spectrum(write("wave_um_vac,flux,err", np.r_[MICRONS[:6], MICRONS[4:8]], FLUX, ERROR))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"range": (2300, 2309)}, "covers 2.3 to 2.309 um"),
        ({"exclude": [(2, 3)]}, "covers 2.3 to 2.309 um"),
        ({"range": (3, 2)}, "reversed"),
        ({"exclude": [(3, 2)]}, "reversed"),
        ({"error": 1, "signal_to_noise": 1}, "Keep one"),
        ({"barycentric_velocity": 12_000}, "barycentric_velocity"),
        ({"extension": 1}, "not a FITS file"),
        ({"units": "um"}, "Did you mean unit"),
    ],
)
def test_bad_keys_are_refused(write, keys, message):
    with pytest.raises(EmberlineError, match=message):
        read_spectrum(write(), **keys)


def test_a_text_table_loads_neither_jax_nor_astropy(write):
    code = "import sys, emberline.spectra as s; s.read_spectrum(sys.argv[1]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, write()], text=True).split()
    assert {"jax", "astropy", "numpy"}.intersection(loaded) == {"numpy"}


def test_the_papers_config_selects_the_reference_pixels(shared):
    keys = tomllib.loads((shared / "luhman16a/case1.toml").read_text())["data"]
    (order,) = read_spectrum(shared / "luhman16a" / keys.pop("path"), **keys)
    reference = np.loadtxt(shared / "reference/luhman16a_model.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(order.coordinate, reference[:, 0])


def test_four_detectors(shared):
    with pytest.warns(EmberlineWarning, match="8 with a zero or negative error"):
        orders = read_spectrum(shared / "data/spectra/luhman16a_four_detectors.dat", medium="vacuum")
    assert {order.name: len(order.flux) for order in orders} == {"1": 1024, "2": 1024, "3": 1020, "4": 1020}
