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
from support.tables import write_dace, write_hdf5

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
    return numbers_of(orders)


def numbers_of(orders):
    found = [(x.wavenumber, x.flux, 1 / x.error, x.edges, x.covariance, x.resolving_power) for x in orders]
    return [array for each in found for array in each if array is not None]


def as_init_reads(path, **keys):
    from emberline.spectra import DataSection
    from emberline.spectra.suggestions import suggested_columns

    keys = {"medium": "vacuum", **keys}
    keys |= suggested_columns(DataSection.checked(path=path, **keys), "um")
    return numbers_of(el.read_spectrum(path, **keys))


def with_covariance(path):
    return as_init_reads(path.with_name("a.csv"), unit="um", covariance=path)


def filter_curve(path):
    from emberline.spectra.filters import read_filter

    return list(vars(read_filter(path)).values())


def sky(path):
    from emberline.observation.curves import read_curves
    from emberline.spectra import DataSection

    curves = read_curves(DataSection(path=path), "sky", {"unit": "um", "medium": "vacuum"}, "trans")
    return [each.wavenumber for each in curves]


def table(path, home):
    grid, service = el.Grid((4301, 4309), "cm-1", 5), el.connect(home=home / "home")
    found = service.table(path, grid, pressures=[1.0], temperature_range=(900, 950))
    return [found.cross_section(np.array([920.0]), np.array([1.0]))]


def spheres(path):
    mie = el.connect(home=path.parent / "home").mie(path, el.Grid((300, 310), "um", 2))
    return mie.opacity(1e4 / 305, 0.1, 1.5)


def written(write, name):
    """The files that a writer leaves at that name."""
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, name))
        return {str(x.relative_to(folder)): x.read_bytes() for x in sorted(Path(folder).rglob("*.*"))}


def pipeline_file(kind):
    from astropy.io import fits
    from astropy.table import Table

    def image(data, **cards):
        return fits.PrimaryHDU(data, fits.Header(cards))

    def rows(name, **more):
        columns = Table({"WAVELENGTH": WAVE, "FLUX": FLUX, **more}, units={"WAVELENGTH": "um"})
        return fits.BinTableHDU(columns, name=name)

    axis = {"WAT0_001": "system=multispec", "WAT1_001": "label=Wavelength units=microns"}
    axis["WAT2_001"] = 'spec1 = "1 1 2 0 0 9 0 0 9 1 0 1 2 1 9 2.255 .055"'
    parts = {
        "x1d": [
            image(None, INSTRUME="NIRSPEC", GRATING="G235H"),
            rows("EXTRACT1D", FLUX_ERROR=FLUX / 9, DQ=np.zeros(9, np.uint32)),
        ],
        "spextool": [
            image(np.array([[WAVE, FLUX, FLUX]] * 2), XUNITS="um", YUNITS="Jy", ORDERS="3,4", RP=200)
        ],
        "iraf": [image(np.array([[FLUX], [FLUX]]), BANDID1="spectrum", BANDID2="sigma", **axis)],
        "gravity": [image(None, INSTRU="GRAVITY"), rows("SPECTRUM", COVARIANCE=COVARIANCE)],
    }
    return written(fits.HDUList(parts[kind]).writeto, "a.fits")


def archive_table(path):
    from astropy.table import Table

    columns = {"CENTRALWAVELNG": WAVE, "BANDWIDTH": 0 * WAVE + 0.00125, "PL_TRANDEP": FLUX}
    columns |= {"PL_TRANDEPERR1": FLUX / 9, "PL_TRANDEPERR2": -FLUX / 8}
    Table(columns, units=["um", "um", "%", "%", "%"]).write(path, format="ipac")


def nights(data, table=None):
    from emberline.observation.nights import read_nights
    from emberline.spectra import DataSection
    from emberline.spectra.sequence_section import SequenceSection

    sequence = SequenceSection(table=table, period=2.2, transit_time=2_459_000.0)
    found = read_nights(DataSection(path=data, medium="vacuum"), sequence)
    return [x for each in found for x in (*each.series.values(), *(y.wavenumber for y in each.orders))]


def sequence(form):
    """Six frames of two orders. A zip's checksums catch most damage, so arrays are also damaged apart."""
    import h5py
    from astropy.io import fits

    from emberline.spectra.frames import Frames, Stack, write_frames

    wave, flux = np.linspace(2.29, 2.3, 64).reshape(2, 32), 1 + np.arange(384.0).reshape(2, 6, 32) / 1e3
    series = {"phase": 0.4 + np.arange(6) / 500, "berv": np.arange(6.0)}
    cube = {"flux": flux, "wavelength_um": wave, "snr": flux * 99, **series}
    times = b"file,BJD,BERV (km/s)\n" + as_bytes(f"{n}.fits,2459000.9{n},1.{n}" for n in range(6))

    def write(folder):
        folder.mkdir()
        if form == "h5":
            with h5py.File(folder / "a.h5", "w") as file:
                file.update(cube)
        elif form == "fits":
            images = [fits.ImageHDU(each, name=key) for key, each in cube.items()]
            fits.HDUList([fits.PrimaryHDU(), *images]).writeto(folder / "a.fits")
        elif form == "npz":
            np.savez(folder / "a.npz", **cube)
        elif form == "simulated":
            own = {"number": np.arange(1, 7), "phase": series["phase"], "star_velocity": series["berv"]}
            orders = [Stack(str(n), wave[n], 1e4 / wave[n], flux[n], flux[n] / 99) for n in range(2)]
            write_frames(folder.with_name("a.zip"), [Frames(orders, "um", "vacuum", own, {})])
            with np.load(folder.with_name("a.zip")) as file:
                for key, each in file.items():
                    np.save(folder / key, each)
            folder.with_name("a.zip").unlink()
        elif form == "npy":
            for key, each in cube.items():
                np.save(folder / key, each)
        else:
            for n in range(6):
                cards = {"MJD-OBS": 59000.4 + n / 100, "EXPTIME": 300, "RA": 330.8, "DEC": 18.9}
                columns = [
                    fits.Column("wave", "D", "um", array=wave[0] + n * 1e-5),
                    fits.Column("flux", "D", array=flux[0, n]),
                ]
                primary = fits.PrimaryHDU(header=fits.Header(cards | {"TELESCOP": "VLT"}))
                fits.HDUList([primary, fits.BinTableHDU.from_columns(columns)]).writeto(folder / f"{n}.fits")

    files = written(write, "night")
    if form == "table":
        return {"times.csv": times} | files, lambda path: nights(path.with_name("night"), path)
    return files, lambda path: nights(path if len(files) == 1 else path.parent)


def one_array(form, name):
    files, read = sequence(form)
    return {f"night/{name}.npy": b""} | files, read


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


WAVE, FLUX, COVARIANCE = np.linspace(2.29, 2.3, 9), np.linspace(1, 2, 9), 0.01 * np.eye(9) + 0.001
CURVE = b"wavelength trans\n2.0 0\n2.1 0.8\n2.3 0.9\n2.4 0\n"
MAGNITUDES = b"filter,mag,mag_err\n2MASS/2MASS.J,15.1,0.1\nSpitzer/IRAC.I2,10.2,0.02\n"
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
    **{
        name: lambda name=name: (pipeline_file(name), as_init_reads)
        for name in ("x1d", "spextool", "iraf", "gravity")
    },
    "ipac": lambda: (written(archive_table, "a.tbl"), as_init_reads),
    "photometry": lambda: ({"a.csv": MAGNITUDES}, lambda path: as_init_reads(path, flux_unit="Vega")),
    "covariance": lambda: (
        written(lambda path: np.savetxt(path, COVARIANCE, "%.3f"), "c.txt") | {"a.csv": CSV},
        with_covariance,
    ),
    "filter": lambda: ({"a.dat": CURVE}, filter_curve),
    "sky": lambda: ({"a.dat": CURVE}, sky),
    **{f"night.{x}": lambda x=x: sequence(x) for x in ("npz", "h5", "fits", "folder", "table")},
    **{f"night.{x}": lambda x=x: one_array("npy", x) for x in ("flux", "wavelength_um", "snr", "phase")},
    **{
        f"simulated.{x}": lambda x=x: one_array("simulated", x)
        for x in ("simulated_sequence_version", "orders", "unit", "flux_0", "wavelength_1", "number")
    },
    "hdf5": lambda: (
        written(lambda path: write_hdf5(path, bin_edges=np.linspace(4300, 4310, 6)), "a.h5"),
        lambda path: table(path, path.parent),
    ),
    "dace": lambda: (written(write_dace, "1H2-16O__Toy"), lambda path: table(path.parent, path.parents[1])),
    "optical": lambda: ({"a.lnk": b"3 2.5\n290 1.5 0.01\n300 1.6 0.02\n320 1.7 0.04\n"}, spheres),
    "profile": lambda: ({"a.txt": b"pressure temperature\n0.01 800\n1 1300\n100 2000\n"}, profile),
    "config": lambda: ({"a.toml": SMALL.encode()}, config),
}


def outcome(files, read, seconds=SECONDS):
    """ "read", "refused", or what went wrong."""
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_bytes(data)
        signal.alarm(seconds)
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
        sound = outcome(files, read, 0)  # with time to import and compile
        assert sound == "read", f"the sound {kind} file: {sound}"
        for seed in range(first, first + cases):
            data = damaged(files[name], random.Random(seed))
            found = outcome(files | {name: data}, read)
            if found not in ("read", "refused"):
                findings += 1
                changed = [line[:100] for line in set(data.splitlines()) - set(files[name].splitlines())]
                print(f"{kind}, seed {seed}: {found}", *changed[:3], flush=True)
    sys.exit(findings > 0)
