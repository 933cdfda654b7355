"""Text tables in every dialect give the clean file's numbers, or a message that names the cause."""

import gzip
import re

import numpy as np
import pytest

from emberline.spectra import read_spectrum, table, text
from emberline_core.errors import EmberlineError, EmberlineWarning

pytestmark = pytest.mark.filterwarnings("error")

WAVE = [2287.5541, 2287.5667, 2287.5793, 2287.5919, 2287.6045]
FLUX = [0.8489, 1.0723, -0.0548, 0.9787, 0.9978]
ERROR = [0.0352, 0.0223, 0.0228, 0.0144, 0.0181]
HEADER = "wave[nm],flux,error\n"


def rows(pattern="{w},{f},{e}"):
    values = enumerate(zip(WAVE, FLUX, ERROR, strict=True))
    return "".join(pattern.format(i=i, w=w, f=f, e=e, v=e * e, iv=e**-2) + "\n" for i, (w, f, e) in values)


CLEAN = HEADER + rows()
SEMICOLONS = CLEAN.replace(",", ";")
SPACED = rows("{w} {f} {e}")


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        path = tmp_path / "spectrum.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_spectrum(path, **{"medium": "vacuum"} | keys)

    return read


def assert_clean(orders):
    (order,) = orders
    assert (order.name, order.unit) == ("", "nm")
    np.testing.assert_allclose([order.coordinate, order.flux, order.error], [WAVE, FLUX, ERROR], rtol=1e-13)


DIALECTS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("# Müller, 5 °C\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    **{f"newline {ending!r}": CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\r\r\n", "\n\n")},
    "no final newline": CLEAN.rstrip(),
    **{
        f"separator {mark!r}": CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", ", ", "\t\t", " ; ")
    },
    "decimal comma": SEMICOLONS.replace(".", ","),
    "decimal comma and blanks": CLEAN.replace(",", " ").replace(".", ","),
    "decimal comma and quotes": HEADER + rows('"{w}","{f}","{e}"').replace(".", ","),
    "decimal comma in one column": SEMICOLONS.replace("2287.", "2287,"),
    "thousands": SEMICOLONS.replace("2287.", "2,287."),
    "thousands, continental": SEMICOLONS.replace(".", ",").replace("2287", "2.287"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran": HEADER + rows("{w:.8E},{f:.8E},{e:.8E}").replace("E", "D"),
    "titles": "sep=,\nLuhman 16 A, flux from 2 nights,,\n2014,,\n,,\n" + CLEAN,
    "footer": CLEAN + ",,\nExported on 3 May 2024\n",
    "comments": "# flux and error\n" + HEADER + "# A normalised spectrum\n" + rows("{w},{f},{e} # ok, 1"),
    "closing separator": HEADER + rows("{w},{f},{e},"),
    "labels and empty cells": "chip,note," + HEADER + rows("A,,{w},{f},{e},"),
    "total row": "chip," + HEADER + rows("A,{w},{f},{e}") + "Total,11437.9,3.8,0.11\n",
    "column order": "Flux Error,Flux,Wavelength (nm)\n" + rows("{e},{f},{w}"),
    "index and notes": ",wave_nm,flux,err,note\n" + rows('{i},{w},{f},{e},"fine, really"'),
    "commented header": "# wave [nm]  flux  flux_err\n" + SPACED,
    "headings with blanks": "Wavelength (nm)   Normalised flux   Flux error\n" + SPACED,
    "header with other separator": "# Columns: lambda / nm, F_lambda, sigma\n" + SPACED,
    "unit row": "wave,flux,err\nnm,-,-\n" + rows(),
    "unit comment": "# Wavelength unit: nm\nwave,flux,err\n" + rows(),
    "markdown": "| wave (nm) | flux | err |\n|---|---|---|\n" + rows("| {w} | {f} | {e} |"),
    "ipac": "\\a = 1\n|wave|flux|err|\n|double|double|double|\n|nm| | |\n" + SPACED,
    "repeated header": CLEAN.replace("2287.5793", HEADER + "2287.5793"),
    "variance": "wave_nm,flux,flux_var\n" + rows("{w},{f},{v}"),
    "inverse variance": "wave_nm,flux,ivar\n" + rows("{w},{f},{iv}"),
    "error beside S/N": "wave_nm,flux,S/N,e_flux\n" + rows("{w},{f},7,{e}"),
    "error in another unit": "wave_nm,flux [Jy],err [mJy]\n" + rows("{w},{f},{e}e3"),
}


@pytest.mark.parametrize("name", DIALECTS)
def test_a_dialect_gives_the_clean_result(read, name):
    assert_clean(read(DIALECTS[name]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows of numbers"),
        (HEADER, "no rows of numbers"),
        (b"PK\x03\x04rest", "Save the spectrum as CSV"),
        (HEADER + "1,1,1.5e-15\n2,1,1.25e-15\n3,1,1.125e-1", "cut off"),
        ("note," + HEADER + '"two\n' + rows("ok,{w},{f},{e}").replace("ok", 'lines",', 1), "line 3"),
        (CLEAN + "\0\0\0", "not a text file"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (gzip.compress(CLEAN.encode())[:-12], "cut off"),
        (CLEAN.replace("0.9787", "0.97B7"), "line 5 has '0.97B7'"),
        (CLEAN.replace("2287.5541", "2287.55x1"), "line 2 has '2287.55x1'"),
        (CLEAN.replace("0.9787", "0.9_787"), "line 5"),
        (CLEAN.replace("0.9787,", ""), "line 5"),
        (CLEAN.replace("0.8489,", ""), "line 2"),
        (CLEAN.replace("0.9787", "0,9787"), "line 5"),
        (SEMICOLONS.replace("1.0723", "1,072"), "data.decimal"),
        (CLEAN.replace(".", ","), "data.wavelength_column"),
        ("wave_nm,flux_a,flux_b,err\n" + rows("{w},{f},{f},{e}"), "data.flux_column"),
        ("wave_nm,flux,telluric\n" + rows(), "data.error_column"),
        ("wave_nm,flux,rel_err\n" + rows(), "data.error_column"),
        ("wave_nm,flux,error (%)\n" + rows(), "data.error_column"),
        ("wave_nm,flux,wave_err\n" + rows(), "data.error_column"),
        ("wave_nm,flux [Jy],err [K]\n" + rows(), "Save both in one unit"),
        ("log_wave_nm,flux,err\n" + rows(), "data.wavelength_column"),
        ("# order wave flux err\n" + SPACED, "data.wavelength_column"),
        (rows("1,{w},{f},{e}"), "data.order_column"),
        (rows("{w},{e},{f}"), "data.flux_column"),
        (rows("{i},{w},{f}"), "data.wavelength_column"),
        ("wave,flux,err\n" + rows(), "data.unit"),
        ("wave_A,flux,err\n" + rows(), "data.unit"),
        ("wave_0.1nm,flux,err\n" + rows(), "data.unit"),
        ("# wavelengths in um\n" + CLEAN, "as nm and as um"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused(read, content, message):
    with pytest.raises(EmberlineError, match=re.escape(message)):
        read(content)


@pytest.mark.parametrize("pattern", ["{w},{f},{e}", "{w} {f} {e:.3e}", "{w};{f};{e:.5f}"])
@pytest.mark.parametrize("label", ["", "A"])
def test_a_cut_anywhere_in_the_last_row_is_an_error(read, pattern, label):
    separator = pattern[3]
    header = ("chip," * len(label) + HEADER).replace(",", separator)
    content = header + rows((label + separator) * len(label) + pattern).rstrip()
    for end in range(content.rindex("\n") + 2, len(content)):
        with pytest.raises(EmberlineError, match="cut off"):
            read(content[:end])


def test_a_cut_that_cannot_be_told_from_a_short_number_is_mentioned(read):
    with pytest.warns(EmberlineWarning, match="may be cut off"):
        read(CLEAN.replace("0.0352", "0.03")[:-2])


def test_columns_without_headings_are_taken_in_order_with_a_warning(read):
    with pytest.warns(EmberlineWarning, match="wavelength, flux, error"):
        assert_clean(read(SPACED, unit="nm"))
    keys = {"wavelength_column": 3, "flux_column": 1, "error_column": 2}
    assert_clean(read(rows("{f} {e} {w}"), unit="nm", **keys))


def test_the_keys_settle_what_headings_leave_open(read):
    content = "λ (nm);Fluss;Modell;Fehler\n" + rows("{w};{f};1;{e}")
    assert_clean(read(content, flux_column="fluss", error_column="Fehler"))
    with pytest.raises(EmberlineError, match="Did you mean Fluss"):
        read(content, flux_column="Flus")
    with pytest.raises(EmberlineError, match="same column"):
        read(content, flux_column=2, error_column="Fluss")
    with pytest.raises(EmberlineError, match="may belong to another"):
        read("wave_nm,flux_a,err_a,flux_b\n" + rows("{w},1,{e},{f}"), flux_column="flux_b")


@pytest.mark.parametrize(("decimal", "first"), [(",", 2.287), (".", 2287)])
def test_a_comma_before_three_digits_needs_the_key(read, decimal, first):
    content = "wave_nm;flux;err\n2,287;10;1\n2,288;11;1\n"
    with pytest.raises(EmberlineError, match=r"data\.decimal"):
        read(content)
    assert read(content, decimal=decimal)[0].coordinate[0] == first


def test_a_column_that_groups_thousands_once_does_so_throughout(read):
    assert read("wave_nm;flux;err\n2287.5;12,722;1\n2288.5;12,414.4;1\n")[0].flux.tolist() == [12722, 12414.4]


def test_an_encoding_can_be_given(read):
    content = ("wave_nm,поток,err\n" + rows()).encode("cp1251")
    assert_clean(read(content, encoding="cp1251", flux_column="поток"))
    with pytest.raises(EmberlineError, match="unknown"):
        read(content, encoding="klingon")


def test_read_text_decodes_and_unifies_newlines(tmp_path):
    path = tmp_path / "config.toml"
    path.write_bytes('a = "µm"\r\nb = 1\r'.encode("utf-16"))
    assert text.read_text(path) == 'a = "µm"\nb = 1\n'
    with pytest.raises(EmberlineError, match="does not exist"):
        text.read_text(tmp_path / "absent")
    with pytest.raises(EmberlineError, match="is a folder"):
        text.read_text(tmp_path)


@pytest.mark.parametrize(("module", "limit"), [(text, "MAX_BYTES"), (table, "MAX_PIXELS")])
def test_size_is_limited(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 4)
    with pytest.raises(EmberlineError, match="Save the part you need"):
        read(CLEAN)
