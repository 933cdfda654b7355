"""Feed damaged files to one reader, under a cap on memory and time. Usage: fuzz.py FORMAT CASES [FIRST_SEED]

A reader may refuse a file with an `EmberlineError`, or return finite numbers. Each other outcome is printed
with its seed.
"""

import gzip
import io
import json
import random
import re
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np

import emberline as el
from support.atoms import kurucz_records
from support.fits import SMALL
from support.synthetic import ExomolList, as_bytes, cia_file, packed, par_records

MEMORY, SECONDS = 3 << 30, 20
GRID = el.Grid((4300, 4400), "cm-1", 5)
WORDS = [
    *b"nan inf -inf 0 -1 1e999 1e308 1e-320 99999999999999999999 . - e # , ; \" ' { [ ] = ~x \\u0000".split(),
    *(b"", b"\0", b"\xff\xfe", b"\r", b"\n", b"\t", "é".encode(), b"[" * 5000, b"9" * 5000),
]


def damaged(data, dice):
    for _ in range(dice.choice([1, 1, 2, 5])):
        at, kind = dice.randrange(len(data) + 1), dice.randrange(8)
        numbers = list(re.finditer(rb"[-+.\deE]*\d", data))
        if kind < 3 and numbers:  # a number goes; the columns may stay in place
            found, word = dice.choice(numbers), dice.choice(WORDS)
            data = data[: found.start()] + word.rjust(len(found[0]) * (kind > 0)) + data[found.end() :]
        elif kind == 3:
            data = data[:at] + dice.choice(WORDS) + data[at:]
        elif kind == 4:
            data = data[:at] + data[at + dice.choice([1, 7, 160, len(data)]) :]
        elif kind == 5:
            lines = data.split(b"\n")
            lines.insert(dice.randrange(len(lines)), dice.choice(lines))
            data = b"\n".join(lines)
        else:
            data = data[:at] + dice.randbytes(1) + data[at + 1 :]
    return data


def lines(path, grid=GRID):
    found = el.connect(home=path.parent / "home").lines(path, grid)
    kelvin = np.clip(1000, *found.temperature_range)
    return [
        found.wavenumber,
        found.strength(kelvin),
        found.width,
        found.width_exponent,
        found.shift,
        found.mass,
    ]


def cia(path):
    from emberline_core.requests import CiaRequest

    service = el.connect(home=path.parent / "home")
    request = CiaRequest(source=service._name(path), grid=GRID)
    return [np.exp(service._product(request)["log_coefficient"])]


def spectrum(path):
    orders = el.read_spectrum(path, unit="um", medium="vacuum")
    return [array for each in orders for array in (each.wavenumber, each.flux, 1 / each.error)]


def config(path):
    from emberline.config.loading import load_config

    load_config(path)
    return []


def profile(path):
    from emberline.spectra.profile_table import read_profile

    return read_profile(path)


def astropy_file(kind):
    from astropy.table import Table

    table = Table({"wavelength": np.linspace(2.29, 2.3, 9), "flux": np.ones(9), "error": np.full(9, 0.1)})
    buffer = io.BytesIO() if kind == "fits" else io.StringIO()
    table.write(buffer, format=kind)
    return buffer.getvalue() if kind == "fits" else buffer.getvalue().encode()


def hapi_header():
    widths = {"molec_id": 2, "local_iso_id": 1, "nu": 12, "sw": 10, "a": 10, "gamma_air": 5, "gamma_self": 5}
    widths |= {"elower": 10, "n_air": 4, "delta_air": 8, "rest": 93}
    return json.dumps(
        {"order": list(widths), "format": {name: f"%{n}s" for name, n in widths.items()}}
    ).encode()


def exomol(suffix):
    import bz2

    files = {
        "set/" + Path(name).name.removesuffix(".bz2"): bz2.decompress(data) if name.endswith("bz2") else data
        for name, data in ExomolList.random(4, hottest=400).files().items()
    }
    if suffix == ".json":
        document = {
            "isotopologue": {"mass_in_Da": 28, "iso_slug": "12C-16O"},
            "dataset": {"max_temperature": 400},
        }
        files["set/12C-16O__Toy.def.json"] = json.dumps(document).encode()
    name = next(name for name in files if name.endswith(suffix))
    return {name: files.pop(name), **files}, lambda path: lines(path.parent)


PAR = as_bytes(par_records(4))
CSV = b"wavelength,flux,error\n" + as_bytes(f"{2.29 + n / 1e3:.3f},1.{n},0.1" for n in range(9))
# format -> (the files, of which the first is damaged; the reader of that one's path)
FORMATS = {
    "par": lambda: ({"a.par": PAR}, lines),
    **{how: lambda how=how: ({f"a.par.{how}": packed(PAR, how)}, lines) for how in ("bz2", "gz", "zip")},
    "hapi": lambda: (
        {"a.header": hapi_header(), "a.data": PAR},
        lambda path: lines(path.with_suffix(".data")),
    ),
    **{
        name: lambda name=name: exomol(f".{name}")
        for name in ("states", "trans", "pf", "broad", "def", "json")
    },
    "kurucz": lambda: (
        {"a.all": kurucz_records()},
        lambda path: lines(path, el.Grid((12e3, 17e3), "cm-1", 2)),
    ),
    "cia": lambda: ({"a.cia": cia_file()}, cia),
    "csv": lambda: ({"a.csv": CSV}, spectrum),
    "csv.gz": lambda: ({"a.csv.gz": gzip.compress(CSV, mtime=0)}, spectrum),
    "ecsv": lambda: ({"a.ecsv": astropy_file("ascii.ecsv")}, spectrum),
    "fits": lambda: ({"a.fits": astropy_file("fits")}, spectrum),
    "profile": lambda: ({"a.txt": b"pressure temperature\n0.01 800\n1 1300\n100 2000\n"}, profile),
    "config": lambda: ({"a.toml": SMALL.encode()}, config),
}


def outcome(files, read):
    """ "read", "refused", or what went wrong."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(data)
        signal.alarm(SECONDS)
        try:
            arrays = read(Path(folder, next(iter(files))))
            return (
                "read" if all(np.isfinite(each).all() for each in arrays) else "numbers that are not finite"
            )
        except el.EmberlineError:
            return "refused"
        except (Exception, KeyboardInterrupt) as error:
            frames = [
                each for each in traceback.extract_tb(error.__traceback__) if "emberline" in each.filename
            ]
            return f"{error!r:.100} in {Path(frames[-1].filename).name}:{frames[-1].lineno}"
        finally:
            signal.alarm(0)


if __name__ == "__main__":
    import resource

    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY, MEMORY))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    cases, first, findings = int(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 0, 0
    for kind in sys.argv[1].split(","):
        files, read = FORMATS[kind]()
        name = next(iter(files))
        assert (sound := outcome(files, read)) == "read", f"the sound {kind} file: {sound}"
        for seed in range(first, first + cases):
            data = damaged(files[name], random.Random(seed))
            found = outcome(files | {name: data}, read)
            if found not in ("read", "refused"):
                findings += 1
                changed = [line[:100] for line in set(data.splitlines()) - set(files[name].splitlines())]
                print(f"{kind}, seed {seed}: {found}", *changed[:3], flush=True)
    sys.exit(findings > 0)
