"""The unit of a file's flux."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import emberline as el
from emberline.spectra.flux_unit import flux_law

C, H = 2.99792458e10, 6.62607015e-27
# What 1 erg/s/cm2/cm-1 is at 5000 cm-1, in each unit.
PER_UM, JANSKY = 5000**2 / 1e4, 1e23 / C


def read(folder, text, **keys):
    (folder / "a.csv").write_text(text + "\n2.0,1.5,0.1\n2.1,1.5,0.1\n")
    return el.read_spectrum(folder / "a.csv", unit="um", medium="vacuum", **keys)[0]


@pytest.mark.parametrize(
    ("heading", "value"),
    [
        ("flux [erg/s/cm2/um]", PER_UM),
        ("flux(erg/s/cm2/A)", PER_UM / 1e4),
        ("Flux (ergs s-1 cm-2 Å-1)", PER_UM / 1e4),
        ("FLUX [ERG/S/CM2/ANGSTROM]", PER_UM / 1e4),
        ("flux [10^-17 erg/s/cm^2/Ang]", PER_UM * 1e13),
        ("flux [1e-17 erg/sec/cm**2/AA]", PER_UM * 1e13),
        ("F_lambda (W m^{-2} µm^{-1})", PER_UM / 1e3),
        ("flux [W/m2/micron]", PER_UM / 1e3),
        ("flux [W/m2/m]", PER_UM * 1e3),
        ("flux [erg/s/cm2/cm-1]", 1),
        ("flux [erg/s/cm2/Hz]", 1 / C),
        ("flux(Jy)", JANSKY),
        ("flux_mJy", JANSKY * 1e3),
        ("flux [µJy]", JANSKY * 1e6),
        ("FLUX [UJY]", JANSKY * 1e6),
        ("flux [microJy]", JANSKY * 1e6),
        ("flux [MJy]", JANSKY / 1e6),
        ("flux [W/m2]", 5000 / 1e3),
        ("flux [photons/s/cm2/nm]", PER_UM / 1e3 / (H * C * 5000)),
    ],
)
def test_a_heading_gives_the_unit(tmp_path, heading, value):
    power, factor = flux_law(read(tmp_path, f"wave,{heading},error").flux_unit)
    assert factor * 5000.0**power == pytest.approx(value, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("wave,flux [erg/s/A],error", "F_lambda"),
        ("wave,flam,error", "F_lambda"),
        ("wave,F_nu,error", "F_nu"),
        ("WAVE,FLUX (MJY),ERROR (MJY)", "F_nu"),
        ("Wave,Flux (Mjy),Error", "F_nu"),
        ("wave,flux [MJy/sr],error", "F_nu"),
        ("wave,flux,error\num,Jy,Jy", "Jy"),
        ("# Flux in mJy\nwave,flux,error", "mJy"),
        ("wave,flux (ppm),error", "ppm"),
        *(
            (f"wave,{name},error", None)
            for name in ("flux", "flux [ADU]", "flux (normalised)", "flux_A", "counts")
        ),
    ],
)
def test_other_ways_to_say_it_or_not(tmp_path, header, unit):
    assert read(tmp_path, header).flux_unit == unit


def test_ecsv_and_fits_give_the_unit(tmp_path):
    table = Table({"wave": [2.0, 2.1], "flux": [1.0, 1], "err": [9.0, 9]}, units=["um", "Jy", "mJy"])
    for name in ("a.ecsv", "a.fits"):
        table.write(tmp_path / name)
        (order,) = el.read_spectrum(tmp_path / name, medium="vacuum")
        assert (order.flux_unit, order.error[0]) == ("Jy", pytest.approx(0.009))
    header = {"CRVAL1": 2e4, "CRPIX1": 1, "CDELT1": 1, "CUNIT1": "Angstrom", "BUNIT": "erg/cm2/s/A"}
    fits.writeto(tmp_path / "b.fits", np.ones(5), fits.Header(header))
    assert flux_law(el.read_spectrum(tmp_path / "b.fits", medium="air", error=1)[0].flux_unit)[0] == 2


def test_the_config_completes_the_file_and_may_not_contradict_it(tmp_path):
    assert read(tmp_path, "wave,flux,error", flux_unit="mJy").flux_unit == "mJy"
    assert read(tmp_path, "wave,fnu,error", flux_unit="mJy").flux_unit == "mJy"
    assert read(tmp_path, "wave,flux [Jy],error", flux_unit="F_nu").flux_unit == "F_nu"
    for given, message in (
        ("mJy", "declares its flux"),
        ("F_lambda", "declares its flux"),
        ("kg", "no unit of flux"),
    ):
        with pytest.raises(el.EmberlineError, match=message):
            read(tmp_path, "wave,flux [Jy],error", flux_unit=given)


def test_a_file_with_several_things_to_settle_names_them_all(tmp_path):
    (tmp_path / "a.csv").write_text("wave,flux\n2.0,1.5\n2.1,1.5\n")
    with pytest.raises(el.EmberlineError, match=r"data\.error_column.*data\.unit.*data\.medium"):
        el.read_spectrum(tmp_path / "a.csv")
