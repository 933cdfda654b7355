"""FITS and ECSV."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS

from emberline.spectra import read_spectrum
from emberline_core.errors import EmberlineError, EmberlineWarning

pytestmark = pytest.mark.filterwarnings("error")

WAVE = np.linspace(2300, 2311, 12)
FLUX = np.linspace(1, 2, 12)
ERROR = np.linspace(0.1, 0.2, 12)
AXIS = {"CRVAL1": 2302.0, "CRPIX1": 3, "CDELT1": 1.0, "CUNIT1": "nm", "CTYPE1": "WAVE"}


@pytest.fixture
def write(tmp_path):
    def write(*hdus, name="spectrum.fits", data=None, **cards):
        primary = fits.PrimaryHDU(data)
        primary.header.update({key: value for key, value in cards.items() if value is not None})
        fits.HDUList([primary, *hdus]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


def table(shape=(12,), name=None, **extra):
    columns = {"ERR": ERROR, "WAVE": WAVE * units.nm, "FLUX": FLUX}
    return fits.BinTableHDU(
        Table({key: each.reshape(shape) for key, each in columns.items()} | extra), name=name
    )


def image(name, values, **cards):
    return fits.ImageHDU(values, fits.Header(cards), name=name)


def assert_whole(orders, names=("",), medium="vacuum"):
    assert [(order.name, order.unit, order.medium) for order in orders] == [(n, "nm", medium) for n in names]
    for key, expected in (("coordinate", WAVE), ("flux", FLUX), ("error", ERROR)):
        np.testing.assert_allclose(np.concatenate([getattr(order, key) for order in orders]), expected)


@pytest.mark.parametrize(
    ("shape", "extra", "names"),
    [
        ((12,), {}, [""]),
        ((1, 12), {}, [""]),
        ((2, 6), {}, ["1", "2"]),
        ((2, 6), {"ORDER": [72, 71]}, ["72", "71"]),
    ],
)
def test_a_table_has_a_row_for_each_pixel_or_for_each_order(write, shape, extra, names):
    assert_whole(read_spectrum(write(table(shape, **extra), name="s.fits.gz"), medium="vacuum"), names)


def test_orders_of_varying_length(write):
    named = {"wave_nm": WAVE, "flux": FLUX, "err": ERROR}
    columns = [fits.Column(key, "PD()", array=np.array([v[:5], v[5:]], object)) for key, v in named.items()]
    with pytest.warns(EmberlineWarning, match="no valid wavelength"):
        assert_whole(read_spectrum(write(fits.BinTableHDU.from_columns(columns), VACUUM=True)), ["1", "2"])


def test_a_table_can_declare_air(write):
    hdu = table()
    hdu.header["TUCD2"] = "em.wl;obs.atmos"
    assert_whole(read_spectrum(write(hdu)), medium="air")
    with pytest.raises(EmberlineError, match='as "air", but'):
        read_spectrum(write(table(), AIRORVAC="air"), medium="vacuum")


def test_several_spectra_need_the_extension_key(write):
    path = write(table(name="A"), table(name="B"), VACUUM=True)
    with pytest.raises(EmberlineError, match=r"1 \(A\), 2 \(B\). Set data.extension"):
        read_spectrum(path)
    assert_whole(read_spectrum(path, extension="b"))
    assert [order.name for order in read_spectrum(path, extension=[2, "A"])] == ["B", "A"]
    with pytest.raises(EmberlineError, match="matches no extension"):
        read_spectrum(path, extension=5)
    with pytest.raises(EmberlineError, match="holds no data"):
        read_spectrum(path, extension=0)


def test_images_of_wavelength_flux_and_variance(write):
    named = {"WAVELENGTH": WAVE, "FLUX": FLUX, "VAR": ERROR**2}
    hdus = [image(key, values.reshape(3, 4)) for key, values in named.items()]
    hdus[0].header["BUNIT"] = "nm"
    assert_whole(read_spectrum(write(*hdus), medium="vacuum"), ["1", "2", "3"])


@pytest.mark.parametrize(
    ("cards", "medium"),
    [
        ({}, "vacuum"),
        ({"CTYPE1": "AWAV"}, "air"),
        ({"CD1_1": 1.0, "CDELT1": 7.0}, "vacuum"),
        ({"PC1_1": 0.5, "CDELT1": 2.0}, "vacuum"),
        (
            {
                "CTYPE1": "LINEAR",
                "CUNIT1": None,
                "WAT1_001": "wtype=linear units=nanometers",
                "VACUUM": False,
            },
            "air",
        ),
    ],
)
def test_an_image_with_a_linear_axis(write, cards, medium):
    assert_whole(read_spectrum(write(image("ERRS", ERROR), data=FLUX, **AXIS | cards)), medium=medium)


def test_logarithmic_axes(write):
    path = write(data=FLUX, **AXIS | {"CTYPE1": "WAVE-LOG", "CDELT1": 30.0})
    metres = WCS(fits.getheader(path)).wcs_pix2world(np.arange(12), 0)[0]
    np.testing.assert_allclose(read_spectrum(path, error=1)[0].coordinate, metres * 1e9, rtol=1e-13)
    path = write(data=FLUX, **AXIS | {"DC-FLAG": 1, "CRVAL1": 3.0, "CDELT1": 0.1})
    assert read_spectrum(path, error=1)[0].coordinate[[2, 7]] == pytest.approx([1000, 10**3.5])


@pytest.mark.parametrize(
    ("data", "cards", "message"),
    [
        (None, {}, "holds no data"),
        (FLUX, {"CRPIX1": None}, "CRPIX1 is missing"),
        (FLUX, {"PC1_1": "one"}, "PC1_1 is missing or no number"),
        (FLUX, {"CTYPE1": "WAVE-TAB"}, "neither linear nor logarithmic"),
        (FLUX, {"CTYPE1": "MULTISPE"}, "neither linear nor logarithmic"),
        (FLUX, {}, "data.signal_to_noise"),
        (FLUX.reshape(3, 4), {}, "no wavelengths"),
    ],
)
def test_an_image_that_is_not_a_whole_spectrum_is_refused(write, data, cards, message):
    with pytest.raises(EmberlineError, match=message):
        read_spectrum(write(data=data, **AXIS | cards))


@pytest.mark.parametrize("size", [20, 2000, 2900, 5800, 5763 + 2880, 8640 + 100, 11520 + 50])
def test_a_cut_fits_file_is_refused(write, size):
    path = write(table(), image("PREVIEW", np.ones((4, 4))), VACUUM=True)
    assert_whole(read_spectrum(path))
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(EmberlineError, match="cut off"):
        read_spectrum(path)


def test_a_malformed_card_that_is_not_needed_does_no_harm(write):
    path = write(table(), VACUUM=True, SEEING=0.75)
    path.write_bytes(path.read_bytes().replace(b"0.75", b"0.7?", 1))
    assert_whole(read_spectrum(path))


def test_igrins_layouts(write):
    wave, flux, variance = (each.reshape(2, 6) for each in (WAVE / 1e3, FLUX, ERROR**2))
    named = {"SPEC_DIVIDE_A0V": flux, "SPEC_DIVIDE_A0V_VARIANCE": variance, "WAVELENGTH": wave}
    named |= {"TGT_SPEC": 9 * flux, "MASK": np.ones((2, 6))}
    plain = [image(key, values) for key, values in named.items()]
    archived = [image("SCI", values, EXTDESC=key) for key, values in named.items()]
    for hdus in (plain, archived):
        first, second = read_spectrum(write(*hdus, INSTRUME="IGRINS"))
        assert (first.unit, first.medium, first.resolving_power, second.name) == ("um", "vacuum", 45_000, "2")
        np.testing.assert_allclose([second.flux, second.error], [FLUX[6:], ERROR[6:]])
    older = write(*plain[2:4], data=flux, INSTRUME="IGRINS")
    np.testing.assert_array_equal(read_spectrum(older, signal_to_noise=100)[0].flux, FLUX[:6])


def test_crires_layout(write):
    def chip(number, rows):
        columns = {"02_01_SPEC": FLUX[rows], "02_01_ERR": ERROR[rows], "02_01_WL": WAVE[rows]}
        return fits.BinTableHDU(Table(columns), name=f"CHIP{number}.INT1")

    orders = read_spectrum(write(chip(1, slice(6)), chip(2, slice(6, 12))))
    assert_whole(orders, ["CHIP1_02_01", "CHIP2_02_01"])


def test_real_igrins_files(shared):
    path = shared / "data/spectra/SDCK_20201202_0059.spec_a0v.fits"
    with pytest.warns(EmberlineWarning, match="2,372 with no finite flux"):
        orders = read_spectrum(path)
    flux, variance, wave = (fits.getdata(path, number)[6] for number in (1, 2, 3))
    good = np.isfinite(flux)
    assert len(orders) == 26
    np.testing.assert_allclose(orders[6].wavenumber, 1e4 / wave[good])
    np.testing.assert_allclose([orders[6].flux, orders[6].error ** 2], [flux[good], variance[good]])
    with pytest.raises(EmberlineError, match=path.name):
        read_spectrum(path.with_name("SDCK_20201202_0059.sn.fits"))


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_ecsv(tmp_path, delimiter):
    path = tmp_path / "spectrum.ecsv"
    columns = {"wavelength": WAVE * units.nm, "flux": FLUX * units.Jy, "uncertainty": ERROR * 1e3 * units.mJy}
    source = Table(columns, meta={"medium": "air"})
    source.write(path, delimiter=delimiter)
    assert_whole(read_spectrum(path), medium="air")

    whole = path.read_text()
    path.write_bytes(whole.encode("utf-16"))
    assert_whole(read_spectrum(path), medium="air")
    for lost in (4, 9, len(whole) - 40):
        path.write_text(whole[:-lost])
        with pytest.raises(EmberlineError, match="cut off"):
            read_spectrum(path)

    source["flux"] = MaskedColumn(FLUX, mask=FLUX == 1, unit="Jy")
    source.write(path, overwrite=True)
    with pytest.warns(EmberlineWarning, match="1 with no finite flux"):
        assert read_spectrum(path)[0].flux[0] == FLUX[1]
