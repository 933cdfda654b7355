"""Reading a sequence: each form gives the same nights, and each fault is mended or named."""

import h5py
import numpy as np
import pytest
from astropy.io import fits

import emberline as el
from emberline.observation.nights import read_nights
from emberline.spectra import DataSection
from emberline.spectra.frames import write_frames
from emberline.spectra.sequence_section import SequenceSection
from support.sequences import PHASES, arrays, night

NIGHT = night(pixels=60)
ORBIT = {"period": 2.2, "transit_time": 2_459_000.0}


def read(path, **keys):
    return read_nights(DataSection(path=path, medium="vacuum"), SequenceSection(**keys))


def saved(folder, **changes):
    own = {key: each for key, each in (arrays(NIGHT) | changes).items() if each is not None}
    np.savez(folder / "night.npz", **own)
    return folder / "night.npz"


def assert_same(found, expected=NIGHT):
    for key in ("phase", "star_velocity"):
        assert found.series[key] == pytest.approx(expected.series[key], abs=1e-8)
    for own, other in zip(found.orders, expected.orders, strict=True):
        assert own.wavenumber == pytest.approx(other.wavenumber, rel=1e-12)
        assert own.flux == pytest.approx(other.flux, rel=1e-12)


@pytest.mark.parametrize("form", ["npz", "npy", "h5", "fits", "frames first", "shuffled", "simulated"])
def test_each_form_of_a_cube(tmp_path, form):
    own, path = arrays(NIGHT), tmp_path / "night"
    if form == "npy":
        path.mkdir()
        for key, each in own.items():
            np.save(path / key, each)
    elif form == "h5":
        with h5py.File(path, "w") as file:
            file.update({f"night/{key}": each for key, each in own.items()})
    elif form == "fits":
        table = fits.BinTableHDU.from_columns(
            [fits.Column(x, "D", array=own.pop(x)) for x in ("phase", "berv")]
        )
        images = [fits.ImageHDU(each, name=key) for key, each in own.items()]
        fits.HDUList([fits.PrimaryHDU(), *images, table]).writeto(path)
    elif form == "simulated":
        write_frames(path, [NIGHT])
    else:
        rows = np.random.default_rng(0).permutation(len(PHASES)) if form == "shuffled" else slice(None)
        flux = own["flux"].swapaxes(0, 1) if form == "frames first" else own["flux"][:, rows]
        path = saved(tmp_path, flux=flux, phase=PHASES[rows], berv=own["berv"][rows])
    (found,) = read(path)
    assert_same(found)
    assert found.is_simulated == (form == "simulated")


def test_the_configs_ephemeris_is_used_before_the_files_phases_or_is_said_to_be_idle(tmp_path):
    path = saved(tmp_path, phase=PHASES + 0.003, bjd=2_459_000 + 2.2 * PHASES)
    assert_same(*read(path, **ORBIT))
    with pytest.warns(el.EmberlineWarning, match="transit_time is ignored"):
        (found,) = read(path, phase_column="phase", **ORBIT)
    assert found.series["phase"] == pytest.approx(PHASES + 0.003)


def test_wavelengths_that_are_corrected_already_are_not_corrected_twice(tmp_path):
    images = [fits.ImageHDU(each, name=key) for key, each in arrays(NIGHT).items()]
    first = fits.PrimaryHDU(header=fits.Header({"SPECSYS": "BARYCENT"}))
    fits.HDUList([first, *images]).writeto(path := tmp_path / "night.fits")
    with pytest.raises(el.EmberlineError, match="barycentric_applied"):
        read(path)
    assert not read(path, barycentric_applied=True)[0].series["star_velocity"].any()
    assert_same(*read(path, barycentric_column="berv"))


def test_a_folder_of_spectra_goes_by_its_table(tmp_path):
    own, rows = arrays(NIGHT), ["file,BJD,BERV (m/s)"]
    for frame, phase in enumerate(PHASES):
        columns = np.c_[own["wavelength_um"].ravel(), own["flux"][:, frame].ravel(), np.repeat([1, 2], 60)]
        name = f"frame_{7 * frame % 24}.csv"
        np.savetxt(tmp_path / name, columns, delimiter=",", header="wavelength_um,flux,order", comments="")
        rows.append(f"{name},{2_459_000 + 2.2 * (phase + 31)},{1e3 * own['berv'][frame]}")
    (table := tmp_path / "times.csv").write_text("\n".join([*rows, ""]))
    assert_same(*read(tmp_path, table=table, **ORBIT))
    (tmp_path / "frame_7.csv").unlink()
    with pytest.raises(el.EmberlineError, match=r"lists 'frame_7.csv'"):
        read(tmp_path, table=table, **ORBIT)


@pytest.mark.validation
def test_a_headers_time_and_place_give_astropys_phase_and_velocity(tmp_path):
    from astropy import units
    from astropy.coordinates import EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    own, starts = arrays(NIGHT), 57_000.1 + np.arange(6) / 100
    for frame, start in enumerate(starts):
        header = fits.Header(
            {"MJD-OBS": start, "EXPTIME": 300, "RA": 330.8, "DEC": 18.9, "TELESCOP": "ESO-VLT-U1"}
        )
        columns = [fits.Column("wavelength", "D", "um", array=own["wavelength_um"][0])]
        columns += [fits.Column("flux", "D", array=own["flux"][0, frame])]
        tables = [fits.PrimaryHDU(header=header), fits.BinTableHDU.from_columns(columns)]
        fits.HDUList(tables).writeto(tmp_path / f"{frame}.fits")
    (found,) = read(tmp_path, period=2.2, transit_time=2_457_000.0)
    site, star = EarthLocation.from_geodetic(-70.404, -24.627, 2635), SkyCoord(330.8, 18.9, unit="deg")
    with iers.conf.set_temp("auto_download", False):
        time = Time(starts + 150 / 86_400, format="mjd", location=site)
        bjd, correction = (
            (time.tdb + time.light_travel_time(star)).jd,
            star.radial_velocity_correction(obstime=time),
        )
    assert found.series["phase"] == pytest.approx((bjd - 2_457_000) / 2.2, abs=0.05 / 86_400 / 2.2)
    assert found.series["star_velocity"] == pytest.approx(-correction.to_value(units.km / units.s), abs=0.01)


@pytest.mark.parametrize("key", ["bjd", "night"])
def test_nights_are_parted_by_their_times_or_their_numbers(tmp_path, key):
    second = np.arange(len(PHASES)) % 2
    own = (
        {"bjd": 2_459_000 + 2.2 * (PHASES + 5 * second), "phase": None} if key == "bjd" else {"night": second}
    )
    for first, found in enumerate(read(saved(tmp_path, **own), **(ORBIT if key == "bjd" else {}))):
        assert_same(found, NIGHT[first::2])


@pytest.mark.parametrize("row", ["{}", "frame.fits,{}"])
def test_a_table_may_have_one_column_of_numbers(tmp_path, row):
    (table := tmp_path / "times.csv").write_text("\n".join([*map(row.format, ["phase", *PHASES]), ""]))
    assert_same(*read(saved(tmp_path, phase=None), table=table))


@pytest.mark.parametrize(
    ("header", "turn"),
    [("# phase", 1), ("# A night\n# phase (rad)", 2 * np.pi), ("Title\nphase [degrees]", 360)],
)
def test_one_column_of_phases_may_have_comments_and_a_unit(tmp_path, header, turn):
    np.savetxt(tmp_path / "t.txt", turn * PHASES, header=header, comments="")
    assert_same(*read(saved(tmp_path, phase=None), table=tmp_path / "t.txt"))


def test_a_fault_in_the_table_names_the_table(tmp_path):
    (tmp_path / "t.txt").write_text("# Phases\nphase\n0.4\n0.4.1\n")
    with pytest.raises(el.EmberlineError, match=r"in t\.txt, line 4 has"):
        read(saved(tmp_path, phase=None), table=tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("key", "value"),
    [("flux_0", np.ones((24, 59))), ("unit", "K"), ("orders", np.frombuffer(b"\xff" * 8, "<U1"))],
    ids=["shape", "unit", "text"],
)
def test_a_damaged_simulation_is_refused(tmp_path, key, value):
    write_frames(path := tmp_path / "a.npz", [NIGHT])
    with np.load(path) as file:
        own = dict(file) | {key: value}
    np.savez(path, **own)
    with pytest.raises(el.EmberlineError, match=r"damaged|not a unit"):
        read(path)


def test_arrays_are_capped_together(tmp_path, monkeypatch):
    monkeypatch.setattr("emberline.spectra.named_arrays._MOST_BYTES", 30_000)
    read(saved(tmp_path))
    with pytest.raises(el.EmberlineError, match="Save the orders that you need"):
        read(saved(tmp_path, spare=np.zeros(2000)))


def test_a_transits_phases_run_through_zero(tmp_path):
    (found,) = read(saved(tmp_path, phase=(PHASES - 0.42) % 1))
    assert found.series["phase"] == pytest.approx(PHASES - 0.42)


def test_empty_frames_are_left_out(tmp_path):
    flux = arrays(NIGHT)["flux"]
    flux[:, 2], flux[:, 4] = np.nan, 0
    with pytest.warns(el.EmberlineWarning, match=r"frames \[3, 5\]"):
        (found,) = read(saved(tmp_path, flux=flux), exclude_frames=(1,))
    assert_same(found, NIGHT[np.delete(np.arange(24), [0, 2, 4])])


def test_frames_with_their_own_wavelengths_are_resampled(tmp_path):
    wavelength = arrays(NIGHT)["wavelength_um"][:, None] * (1 + 3e-6 * np.linspace(-1, 1, 24)[:, None])
    with pytest.warns(el.EmberlineWarning, match="resampled"):
        (found,) = read(saved(tmp_path, wavelength_um=wavelength, flux=2 + np.sin(2e4 * wavelength)))
    for order in found.orders:
        assert np.isnan(order.flux).sum() <= 24
        assert np.nanmax(np.abs(order.flux - 2 - np.sin(2e4 * order.coordinate))) < 1e-3


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"phase": None}, {}, "have no times"),
        ({"phase": np.where(np.arange(24) == 6, np.nan, PHASES)}, {}, r"frames \[7\] have no phase"),
        ({"phase": PHASES[1:]}, {}, "24 frames, but 23 values of phase"),
        ({"phase": PHASES.round(2)}, {}, "have the same time"),
        ({"phase": 360 * PHASES}, {}, "in orbits"),
        ({"phase": None, "bjd": 2_459_000 + PHASES}, {}, "sequence.period"),
        ({"phase": None, "bjd": 9_000 + PHASES}, ORBIT, "same day"),
        ({"berv": None}, {}, "no barycentric velocities"),
        ({"berv": np.full(24, 12e3)}, {}, "in km/s"),
        ({"flux": np.full((2, 24, 60), np.nan)}, {}, "flux is missing"),
        ({"flux": np.random.default_rng(0).normal(size=(2, 24, 60))}, {}, "scatters about zero"),
        ({"snr": np.ones((3, 60))}, {}, "does not go with"),
        ({"flux": np.ones((2, 24, 50))}, {}, "does not go with"),
        ({"flux": None, "a": np.ones((2, 24, 60)), "b": np.ones((2, 24, 60))}, {}, "data.flux_column"),
        ({"flux": np.array([{}])}, {}, "more than plain arrays"),
        ({}, {"phase_column": "phi"}, "there are only"),
        ({}, {"exclude_frames": (30,)}, "just 24 frames"),
        ({}, {"exclude_frames": tuple(range(4, 25))}, "needs 5"),
        ({}, {"exclude_frames": tuple(range(1, 25))}, "every frame"),
    ],
)
def test_a_fault_is_named(tmp_path, changes, keys, message):
    with pytest.raises(el.EmberlineError, match=message):
        read(saved(tmp_path, **changes), **keys)
