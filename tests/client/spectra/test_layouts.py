"""Bins, covariances, photometry and the pipelines' layouts, on simulated files."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from emberline.spectra import DataSection, read_spectrum
from emberline.spectra.filters import read_filter
from emberline.spectra.suggestions import suggested_columns
from emberline_core.errors import EmberlineError, EmberlineWarning
from support.observing import write

pytestmark = pytest.mark.filterwarnings("error", "ignore:The column Rp/Rs is a ratio of radii")

WAVE, FLUX, ERROR = np.linspace(2.2, 2.31, 12), np.linspace(1, 2, 12), np.linspace(0.1, 0.2, 12)
COVARIANCE = np.outer(ERROR, ERROR) * 0.5 ** np.abs(np.subtract.outer(range(12), range(12)))
UM = {"unit": "um", "medium": "vacuum"}
# As the pipeline's manual lists them for its step extract_1d, after the first three.
X1D = "FLUX_VAR_POISSON FLUX_VAR_RNOISE FLUX_VAR_FLAT SURF_BRIGHT SB_ERROR SB_VAR_POISSON SB_VAR_RNOISE "
X1D += "SB_VAR_FLAT BACKGROUND BKGD_ERROR BKGD_VAR_POISSON BKGD_VAR_RNOISE BKGD_VAR_FLAT NPIXELS"


@pytest.fixture
def saved(tmp_path):
    def saved(*hdus, data=None, **cards):
        primary = fits.PrimaryHDU(data)
        primary.header.update(cards)
        fits.HDUList([primary, *hdus]).writeto(tmp_path / "a.fits", overwrite=True)
        return tmp_path / "a.fits"

    return saved


def as_init_reads(path, **keys):
    suggested = suggested_columns(DataSection.checked(path=path, **keys), "um")
    return read_spectrum(path, **keys, **suggested)[0]


def assert_values(order, kept=slice(None)):
    found = order.coordinate, order.flux, order.error
    np.testing.assert_allclose(found, np.array([WAVE, FLUX, ERROR])[:, kept], rtol=1e-12)


def extract1d(flags=0, **cards):
    columns = {"WAVELENGTH": WAVE * units.um, "FLUX": FLUX * units.Jy, "FLUX_ERROR": ERROR * units.Jy}
    columns |= dict.fromkeys(X1D.split(), 7 * FLUX) | {"DQ": np.zeros(12, np.uint32) + np.uint32(flags)}
    return fits.BinTableHDU(Table(columns), fits.Header(cards), name="EXTRACT1D")


@pytest.mark.parametrize(("heading", "cell"), [("resolving_power", "2,700"), ("bin_width", "0.01")])
def test_a_column_about_the_instrument_is_not_passed_over_for_a_fault_in_it(tmp_path, heading, cell):
    rows = [f"{x:.2f};{y:.4f};0.1;{cell}\n" for x, y in zip(WAVE, FLUX, strict=True)]
    rows[5] = rows[5].replace("0.01", "O.01")
    (path := tmp_path / "a.csv").write_text("".join([f"wavelength;flux;error;{heading}\n", *rows]))
    with pytest.raises(EmberlineError, match=f"in the column {heading}, line"):
        as_init_reads(path, **UM)


def test_x1d_masks_only_what_must_not_be_used(saved):
    path = saved(extract1d([1, 4, 5, *[0] * 9]), INSTRUME="NIRSPEC", GRATING="G235H")
    with pytest.warns(EmberlineWarning, match="masked 2 of 12"):
        (order,) = read_spectrum(path)
    assert_values(order, [1, *range(3, 12)])
    assert (order.flux_unit, order.medium, order.instrument_mode) == ("Jy", "vacuum", "NIRSpec/G235H")


def test_x1d_extensions_are_orders_only_if_they_say_so(saved):
    orders = read_spectrum(saved(extract1d(SPORDER=1), extract1d(SPORDER=2), EXP_TYPE="NIS_SOSS"))
    assert [(each.name, each.instrument_mode) for each in orders] == [(x, "NIRISS/SOSS") for x in "12"]
    with pytest.raises(EmberlineError, match=r"2 spectra.*data\.extension"):
        read_spectrum(path := saved(extract1d(), extract1d()))
    assert_values(*read_spectrum(path, extension=2))


def test_spextool(saved):
    image = np.array([[WAVE, FLUX, ERROR, 0 * FLUX]] * 2)
    orders = read_spectrum(saved(data=image, XUNITS="um", YUNITS="Wm-2um-1", ORDERS="3,4", RP=2000))
    assert [(each.name, each.resolving_power) for each in orders] == [("3", 2000), ("4", 2000)]
    assert units.Unit(orders[1].flux_unit) == units.Unit("W/(m2 um)")
    assert_values(orders[1])


@pytest.mark.parametrize(
    "axis",
    [
        {"WAT0_001": "system=equispec", "CRVAL1": 2.2, "CRPIX1": 1, "CD1_1": 0.01},
        {"WAT0_001": "system=equispec", "CRVAL1": 2.19, "CD1_1": 0.01},
        {"WAT0_001": "system=multispec", "WAT2_001": 'spec1 = "1 1 0 2.2 1D-2 12 0 INDEF INDEF"'},
        {"WAT0_001": "system=multispec", "WAT2_001": 'spec1 = "1 1 0 4.4 0.02 12 1. 0 9"'},
        {"WAT0_001": "system=multispec", "WAT2_001": 'spec1 = "1 1 2 0 0 12 0 0 9 1 0 1 2 1 12 2.255 .055"'},
    ],
)
def test_irafs_bands(saved, axis):
    names = "spectrum - background fit", "raw - background fit", "background", "sigma - background fit"
    cards = {f"BANDID{number}": name for number, name in enumerate(names, 1)} | axis
    assert_values(
        *read_spectrum(saved(data=np.array([FLUX, 3 * FLUX, 5 * FLUX, ERROR])[:, None], **cards), **UM)
    )


def test_gravitys_covariance_follows_the_pixels_that_are_kept(saved):
    columns = {"WAVELENGTH": WAVE * units.um, "FLUX": FLUX, "COVARIANCE": COVARIANCE}
    columns |= {"CONTRAST": 3 * FLUX, "COVARIANCE_CONTRAST": 9 * COVARIANCE}
    path = saved(fits.BinTableHDU(Table(columns)), INSTRU="GRAVITY")
    (order,), kept = read_spectrum(path, exclude=[2.215, 2.235]), [0, 1, *range(4, 12)]
    assert_values(order, kept)
    np.testing.assert_allclose(order.covariance, COVARIANCE[np.ix_(kept, kept)])


def test_a_covariance_in_a_file_of_its_own(tmp_path):
    def read(matrix):
        np.savetxt(tmp_path / "c.txt", matrix)
        path = write(tmp_path / "a.csv", wavelength=WAVE, flux=FLUX, error=ERROR)
        return read_spectrum(path, covariance=tmp_path / "c.txt", **UM)[0].covariance

    for matrix in (COVARIANCE, COVARIANCE / np.outer(ERROR, ERROR)):
        np.testing.assert_allclose(read(matrix), COVARIANCE)
    for message, matrix in {
        "not positive definite": COVARIANCE - 0.9 * np.diag(ERROR**2),
        "not symmetric": np.triu(COVARIANCE),
        "for 12 rows": COVARIANCE[1:, 1:],
    }.items():
        with pytest.raises(EmberlineError, match=message):
            read(matrix)


@pytest.mark.parametrize(
    ("columns", "half"),
    [
        ({"bin_width": 0.01}, 0.005),
        ({"bin_width": 0.005}, 0.005),
        ({"half_width": 0.002}, 0.002),
        ({"full_width [nm]": 4}, 0.002),
        ({"wave_low": WAVE - 0.02, "wave_high": WAVE + 0.02}, 0.02),
    ],
)
def test_a_width_is_full_or_half_by_its_heading_or_the_spacing(tmp_path, columns, half):
    order = as_init_reads(write(tmp_path / "a.csv", wavelength=WAVE, **columns, depth=FLUX, err=ERROR), **UM)
    np.testing.assert_allclose(1e4 / order.edges, WAVE[:, None] + [half, -half])


def test_a_width_that_nothing_settles_is_asked_for(tmp_path):
    with pytest.raises(EmberlineError, match="full width or half"):
        as_init_reads(
            write(tmp_path / "a.csv", wavelength=WAVE, bin_width=0.002, depth=FLUX, err=ERROR), **UM
        )


@pytest.mark.parametrize(
    ("heading", "power", "kind"),
    [("(rp/rs)**2", 1, "transit"), ("Rp/Rs", 2, "transit"), ("rp^2", 1, "transit"), ("fp/fs", 1, "eclipse")],
)
def test_headings_of_depths(tmp_path, heading, power, kind):
    columns = {"wave": WAVE, heading: FLUX / 10, f"{heading}_err": ERROR / 100}
    (order,) = read_spectrum(write(tmp_path / "a.csv", **columns), **UM)
    np.testing.assert_allclose(order.flux, (FLUX / 10) ** power)
    np.testing.assert_allclose(order.error, power * (FLUX / 10) ** (power - 1) * ERROR / 100)
    assert order._kind == kind


def test_eurekas_widths_are_halves_and_unequal_errors_have_their_mean(tmp_path):
    columns = {"wavelength": WAVE, "bin_width": 0 * WAVE + 0.002, "rp^2_value": FLUX}
    columns |= {"rp^2_errorneg": 0.5 * ERROR, "rp^2_errorpos": 1.5 * ERROR}
    Table(columns).write(tmp_path / "S6.txt", format="ascii.ecsv")
    assert_values(order := as_init_reads(tmp_path / "S6.txt"))
    np.testing.assert_allclose([order.error_below, order.error_above], [0.5 * ERROR, 1.5 * ERROR])
    np.testing.assert_allclose(1e4 / order.edges[:, 0], WAVE + 0.002)


def test_the_exoplanet_archives_ipac_table(tmp_path):
    columns = {"CENTRALWAVELNG": WAVE * units.um, "BANDWIDTH": (0 * WAVE + 0.01) * units.um}
    columns |= {
        f"PL_TRANDEP{x}": y * units.percent for x, y in (("", FLUX), ("ERR1", ERROR), ("ERR2", -ERROR))
    }
    Table(columns).write(tmp_path / "a.tbl", format="ipac")
    assert_values(order := as_init_reads(tmp_path / "a.tbl", medium="vacuum"))
    assert (order.flux_unit, order._kind) == ("%", "transit")
    np.testing.assert_allclose(1e4 / order.edges[:, 0], WAVE + 0.005)


@pytest.mark.parametrize(("system", "jansky"), [("AB", [3631, 3631]), ("Vega", [1594, 179.7])])
def test_magnitudes_in_rows_or_in_columns(tmp_path, system, jansky):
    names = ["2MASS/2MASS.J", "Spitzer/IRAC.I2"]
    line = {names[0]: [15], "2MASS/2MASS.eJ": 0.1, names[1]: 10, "Spitzer/IRAC.eI2": 0.02}
    for columns in ({"filter": names, "mag": [15, 10], "mag_err": [0.1, 0.02]}, line):
        (order,) = read_spectrum(path := write(tmp_path / "a.csv", **columns), flux_unit=system)
        assert (list(order.filters), order.flux_unit) == (names, "Jy")
        np.testing.assert_allclose(order.flux, np.multiply(jansky, [1e-6, 1e-4]), rtol=0.012)
        np.testing.assert_allclose(order.error / order.flux, [0.0921, 0.01842], rtol=1e-3)
        with pytest.raises(EmberlineError, match='"Vega" or "AB"'):
            read_spectrum(path)


def test_headings_with_blanks_and_commas_and_a_stated_resolving_power(tmp_path):
    header = "Resolving power: 2,700\nwavelength (microns) flux(Jy), flux error(Jy)"
    np.savetxt(tmp_path / "a.txt", np.c_[WAVE, FLUX, ERROR], header=header)
    (order,) = read_spectrum(tmp_path / "a.txt", medium="vacuum")
    assert_values(order)
    assert (order.unit, order.flux_unit, order.resolving_power) == ("um", "Jy", 2700)


@pytest.mark.parametrize(
    "cards", [{"HIERARCH ESO DRS TMID": 59000.11}, {"JD-OBS": 2459000.6, "JD-END": 2459000.62}]
)
def test_combined_nods_have_the_middle_of_them_all(saved, cards):
    table = fits.BinTableHDU(Table({"wave": WAVE, "flux": FLUX, "error": ERROR}))
    (order,) = read_spectrum(saved(table, EXPTIME=60, **{"MJD-OBS": 59000.1}, **cards), **UM)
    assert order.mjd == pytest.approx(59000.11, abs=1e-8)


@pytest.mark.parametrize("place", [0, 2])
def test_a_limit_in_the_first_or_last_row_of_photometry_is_not_taken_for_a_title(tmp_path, place):
    rows = ["2MASS.H 15.5 0.1", "WISE.W1 15.1 0.04"]
    rows.insert(place, "2MASS.J >15.7 0.06")
    (tmp_path / "a.txt").write_text("\n".join(["filter mag mag_err", *rows, ""]))
    with pytest.raises(EmberlineError, match=f"line {place + 2} has '>15.7'"):
        read_spectrum(tmp_path / "a.txt", flux_unit="Vega")


@pytest.mark.parametrize("names", [("T", "wave_um"), ("row", "wave_um", "T")])
def test_a_filters_curve_goes_by_its_headings(tmp_path, names):
    columns = {"row": np.arange(1, 13), "wave_um": WAVE, "T": FLUX / 2}
    write(tmp_path / "a.csv", **{name: columns[name] for name in names})
    curve = read_filter(tmp_path / "a.csv")
    np.testing.assert_allclose([1e4 / curve.wavenumber, curve.transmission], [WAVE[::-1], FLUX[::-1] / 2])


def test_the_exoplanet_archives_errors_have_no_unit_and_its_limits_are_masked(tmp_path):
    (tmp_path / "a.tbl").write_text(
        "\\PL_NAME='Toy b'\n\\\n"
        "|CENTRALWAVELNG|BANDWIDTH|ESPECLIPDEP|ESPECLIPDEPERR1|ESPECLIPDEPERR2|ESPECLIPDEPLIM|    AUTHORS|\n"
        "|        double|   double|     double|         double|         double|          long|       char|\n"
        "|       microns|  microns|          %|               |               |              |           |\n"
        "|          null|     null|       null|           null|           null|          null|       null|\n"
        "            3.6      null       0.088           0.015          -0.013              0 Made up 1 1 \n"
        "            4.5      null       0.096           0.018          -0.018              0 Made up 1 1 \n"
        "            5.8      null       0.200            null            null              1 Made up 1 1 \n"
    )
    with pytest.warns(EmberlineWarning, match="masked 1 of 3"):
        order = as_init_reads(tmp_path / "a.tbl", medium="vacuum")
    assert (order.flux_unit, order._kind) == ("%", "eclipse")
    np.testing.assert_allclose([order.flux, order.error], [[0.088, 0.096], [0.014, 0.018]])
