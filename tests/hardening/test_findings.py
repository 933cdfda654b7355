"""What fuzzing and reading the parsers found, and that users' text stays text."""

import gzip
import io
import json
import logging
import random
import zipfile
from pathlib import Path

import pytest

import emberline as el
from emberline.cli.console import fail
from emberline.config.loading import load_config
from emberline.files import write_csv
from emberline_server.formats import text, unpacking
from emberline_server.jobs import logs
from emberline_server.store import files
from support import fuzz
from support.fits import SMALL
from support.synthetic import as_bytes, par_record

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def read(folder, kind, damage):
    sound, reader = fuzz.FORMATS[kind]()
    first = next(iter(sound))
    for name, data in (sound | {first: damage(sound[first])}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(data)
    return reader(folder / first)


def broken_zip(method):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr("a.par", fuzz.PAR)
    return buffer.getvalue()[:50] + bytes(20) + buffer.getvalue()[70:]


FINDINGS = {
    "a huge strength": ("par", lambda _: as_bytes([par_record(4350, "     1e308")]), "beyond that of any"),
    "an infinite Einstein A": ("par", lambda data: data.replace(b"1.000E+00", b"      inf"), "not finite"),
    "a molecule that is no count": ("par", lambda data: b"-1" + data[2:], "unknown molecule"),
    "a zip of broken lzma": ("zip", lambda _: broken_zip(zipfile.ZIP_LZMA), "corrupt"),
    "a zip of broken bz2": ("zip", lambda _: broken_zip(zipfile.ZIP_BZIP2), "corrupt"),
    "a deep header": ("hapi", lambda _: b"[" * 100_000, "not a whole HAPI header"),
    "a deep definition": ("json", lambda _: b'{"a":' + b"[" * 100_000, "not whole JSON"),
    "a deep config": ("config", lambda data: data + b"a = " + b"[" * 5000, "not valid TOML"),
    "a number of 5000 digits": ("config", lambda data: data + b"a = " + b"9" * 5000, "not valid TOML"),
    "a number beyond float64": ("config", lambda data: data + b"q1 = " + b"9" * 400, "finite number"),
    "a null in a path": ("config", lambda data: data.replace(b"small", rb"\u0000"), "null character"),
    "a band too few": ("iraf", lambda data: fuzz.damaged(data, random.Random(38)), "NAXIS"),
    "an infinite correlation": (
        "gravity",
        lambda data: fuzz.damaged(data, random.Random(29)),
        "missing values",
    ),
    "a filter's wavelength that overflows": ("filter", lambda data: data.replace(b"2.3", b"1e-320"), "curve"),
}


@pytest.mark.parametrize(("kind", "damage", "message"), FINDINGS.values(), ids=FINDINGS)
def test_a_finding_is_refused_with_its_cause(tmp_path, kind, damage, message):
    with pytest.raises(el.EmberlineError, match=message):
        read(tmp_path, kind, damage)


def test_an_error_whose_square_is_zero_is_masked(tmp_path):
    *_, weights = read(tmp_path, "csv", lambda data: data.replace(b"1.2,0.1", b"1.2,1e-320"))
    assert weights.tolist() == [10] * 8


def test_a_path_may_start_with_a_tilde_that_is_no_user(tmp_path):
    (tmp_path / "a.toml").write_text(SMALL.replace("small.csv", "~$a.csv"))
    assert load_config(tmp_path / "a.toml").data.path == tmp_path / "~$a.csv"


@pytest.mark.parametrize(
    ("module", "limit", "kind"), [(text, "_LARGEST_TABLE", "cia"), (unpacking, "_LARGEST_DOCUMENT", "def")]
)
def test_a_file_that_is_held_whole_may_not_unpack_beyond_its_limit(
    tmp_path, monkeypatch, module, limit, kind
):
    monkeypatch.setattr(module, limit, 100_000)
    with pytest.raises(el.EmberlineError, match="unpacks to over 100 kB"):
        read(tmp_path, kind, lambda data: gzip.compress(data + b"\n" * 100_000))


def test_a_large_file_is_copied_where_it_cannot_be_linked(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(files, "LINK_ABOVE", 0)
    monkeypatch.setattr(Path, "symlink_to", refuse)
    assert len(read(tmp_path, "par", bytes)[0]) == 4


def test_text_is_no_formula_in_a_csv_file(tmp_path):
    write_csv(tmp_path / "a.csv", {"@name": ["=1+1", "CO"], "value": [-1.5, 2]}, "one\n=two")
    assert (tmp_path / "a.csv").read_text() == "# one\n# =two\n'@name,value\n'=1+1,-1.5\nCO,2\n"


def test_text_cannot_steer_a_terminal_or_forge_a_log_entry(capsys):
    hostile = 'µ\x1b[2J\r\n{"level": "error"}'
    fail(hostile)
    assert capsys.readouterr().err == 'Error: µ [2J \n{"level": "error"}\n'
    line = logs._JsonFormatter().format(logging.makeLogRecord({"msg": hostile, "levelname": "INFO"}))
    assert (line.isprintable(), json.loads(line)["message"]) == (True, hostile)


@pytest.mark.parametrize(
    ("name", "value"), [("ALL_PROXY", "socks://127.0.0.1:1"), ("SSL_CERT_FILE", "absent")]
)
def test_network_settings_that_httpx_refuses_are_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(el.EmberlineError, match=name):
        el.connect("http://127.0.0.1:1")


def test_a_user_name_in_the_address_does_not_replace_the_token():
    with pytest.raises(el.EmberlineError, match="replace the token"):
        el.connect("http://user:secret@127.0.0.1:1", token="abc")
