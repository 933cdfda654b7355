"""`emberline init` writes a config that the fit accepts."""

import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline.config.loading import load_config
from emberline.config.proposal import BUILTIN_RANGES
from emberline.fit.column import Column
from emberline.fit.retrieval import Retrieval
from emberline.fit.segment import read_segments
from emberline.parameters.matching import Parameters
from emberline.spectra import read_orders
from emberline_core.errors import EmberlineError
from emberline_server.builtin import carbon_monoxide, hydrogen_continuum
from support.observing import write


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spectrum(start=2290.0, header="chip wave[nm] flux err", level=1.0, name="dwarf.dat"):
    """Two detectors of 50 pixels, two to a resolution element at R = 50,000."""
    rows = [np.repeat([1, 2], 50), start * np.exp(np.arange(100) * 1e-5), [level] * 100, [level / 50] * 100]
    np.savetxt(name, np.transpose(rows), header=header)
    return name


def init(*arguments):
    """What the command prints, and its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = CliRunner().invoke(app, ["init", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output, " ".join(str(each.message) for each in caught)


def free_parameters(config):
    """Fails if the model lacks a parameter or has no use for one."""
    parameters = Parameters(config.parameters)
    scales = [each.flux.scale for each in config.each_observation().values()]
    Column(config, parameters, needs_radius=bool({"absolute", "eclipse"} & set(scales)))
    read_segments(config, parameters)
    parameters.finish()
    return set(parameters.free)


@pytest.mark.filterwarnings("ignore::emberline.EmberlineWarning")
@pytest.mark.parametrize(("heading", "level"), [("fp/fs", 1e-3), ("flux(mJy)", 2), ("depth", 0.02)])
def test_its_priors_stay_within_a_line_lists_temperatures(tmp_path, heading, level):
    path = write(
        tmp_path / "a.csv", wavelength_um=np.linspace(2, 4.5, 60), **{heading: level}, err=level / 50
    )
    init(path, "--absorber", "CO=builtin:CO", "--cia", "builtin:H2-H2")
    assert Retrieval(load_config("a.toml"), el.connect()).need.temperatures.max() < 9000


def test_with_no_flags_it_needs_no_network_and_says_what_it_assumed(tmp_path):
    printed, warned = init(spectrum())
    config, text = load_config("dwarf.toml"), (tmp_path / "dwarf.toml").read_text()
    assert "100 pixels in 2 orders" in printed
    assert "emberline retrieve dwarf.toml" in printed
    assert all(phrase in warned for phrase in ("assumes vacuum", "assumes 50,000", "CO alone"))
    assert text.count("ASSUMED") == 2
    assert 'path = "dwarf.dat"' in text
    assert (config.absorbers["CO"].source, config.atmosphere.cia) == ("builtin:CO", ("builtin:H2-H2",))
    assert {"logg", "log10_mmr_CO", "rv", "jitter_2"} <= free_parameters(config)


def test_the_commented_water_lines_work(tmp_path):
    init(spectrum(), "--out", "a.toml")
    path = tmp_path / "a.toml"
    path.write_text(re.sub(r"(?m)^# (.*H2O)", r"\1", path.read_text()))
    assert "log10_mmr_H2O" in free_parameters(load_config(path))


def test_flags_reach_the_config(tmp_path):
    (tmp_path / "wäter.par").touch()
    name = spectrum(header="chip wave signal2 other", name='my "best".dat')
    flags = "--unit nm --medium air --resolving-power 8e4 --range 2290 2292 --order 2 --out sub/fit.toml"
    sources = "--absorber H2O=wäter.par --absorber 13CO=exomol:CO/13C-16O --cia cia:H2-He"
    _, warned = init(name, *flags.split(), *sources.split(), "--set", "data.error_column=other")
    config = load_config("sub/fit.toml")
    assert not warned
    assert config.data.model_dump(exclude_defaults=True) == {
        "path": tmp_path / name,
        "unit": "nm",
        "medium": "air",
        "range": (2290, 2292),
        "orders": ("2",),
        "error_column": "other",
    }
    assert config.instrument.resolving_power == 80_000
    assert config.absorbers["H2O"].source == str(tmp_path / "wäter.par")
    assert config.atmosphere.cia == ("cia:H2-He",)
    assert {"log10_mmr_H2O", "log10_mmr_13CO"} == {name for name in free_parameters(config) if "mmr" in name}


@pytest.mark.parametrize(
    ("start", "power", "sources"),
    [
        (4700, 5e4, "builtin:CO exomol:H2O"),
        (1150, 5e4, "exomol:H2O exomol:CH4"),
        (900, 5e4, "exomol:H2O builtin:K"),
        (4400, 1800, "exomolop:CO exomolop:H2O exomolop:CO2"),
        (4400, 2700, "builtin:CO exomol:H2O exomol:CO2"),
    ],
)
def test_it_proposes_the_gases_of_the_range_from_tables_that_are_fine_enough(start, power, sources):
    init(spectrum(start), "--resolving-power", power)
    config = load_config("dwarf.toml")
    assert [each.source for each in config.absorbers.values()] == sources.split()
    assert config.atmosphere.cia == ("cia:H2-H2", "cia:H2-He")
    assert config.atmosphere.cia_outside == ("zero" if start < 1000 else "error")


def test_its_built_in_ranges_are_the_servers():
    assert BUILTIN_RANGES["builtin:CO"] == carbon_monoxide.VALID_RANGE
    assert BUILTIN_RANGES["builtin:H2-H2"] == hydrogen_continuum.VALID_RANGE


@pytest.mark.parametrize("level", [1e-16, 1e5])
def test_the_jitter_prior_follows_the_flux(level):
    init(spectrum(level=level))
    assert load_config("dwarf.toml").parameters["jitter"].exponential == pytest.approx(10 / level)


def test_it_overwrites_only_when_asked_and_never_the_spectrum(tmp_path):
    (tmp_path / "dwarf.toml").write_text("mine")
    with pytest.raises(EmberlineError, match="--overwrite"):
        init(spectrum())
    assert (tmp_path / "dwarf.toml").read_text() == "mine"
    with pytest.raises(EmberlineError, match="spectrum itself"):
        init("dwarf.dat", "--out", "dwarf.dat", "--overwrite")
    init("dwarf.dat", "--overwrite")
    assert load_config("dwarf.toml").data.unit == "nm"


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("chip wave flux err", "", "use --unit"),
        ("chip wave_nm flux other", "", "use --set data.error_column=VALUE"),
        ("chip wave_nm flux err", "--medium water", "medium"),
        ("chip wave_nm flux err", "--range 1 2", "It covers 2290"),
        ("chip wave_nm flux err", "--resolving-power -5", "positive"),
        ("chip wave_nm flux err", "--absorber exomol:CO", "NAME=SOURCE"),
        ("chip wave_nm flux err", "--cia absent.cia", "does not exist"),
        ("chip wave_nm flux err", "--set parameters.T0=1", "only data.KEY"),
    ],
)
def test_a_mistake_writes_nothing(tmp_path, header, flags, message):
    with pytest.raises(EmberlineError, match=message):
        init(spectrum(header=header), *flags.split())
    assert not (tmp_path / "dwarf.toml").exists()


@pytest.mark.filterwarnings("ignore:.*masked")
@pytest.mark.parametrize(
    ("name", "flags", "power", "jitter"),
    [
        ("luhman16a_four_detectors.dat", ["--resolving-power", 100_000], 100_000, "jitter_4"),
        ("SDCK_20201202_0059.spec_a0v.fits", ["--order", 7], 45_000, "jitter_7"),
    ],
)
def test_real_spectra(shared, name, flags, power, jitter):
    init(shared / "data/spectra" / name, "--out", "real.toml", *flags)
    config = load_config("real.toml")
    assert config.instrument.resolving_power == power
    assert jitter in free_parameters(config)


def test_it_writes_the_flux_unit_and_splits_unlabelled_detectors(tmp_path):
    wavelength = np.concatenate([start + 0.02 * np.arange(30) for start in (2290, 2300, 2310)])
    np.savetxt("a.dat", np.c_[wavelength, [2.0] * 90, [0.1] * 90], header="wave(nm) flux(mJy) err(mJy)")
    printed, warned = init("a.dat")
    config = load_config("a.toml")
    assert (config.data.split, config.data.flux_unit) == ("gaps", "mJy")
    assert ("3 orders" in printed, "gap" in warned) == (True, False)
    assert (
        "vsini = { uniform = [0, 60] }  # projected speed of rotation; km/s"
        in (tmp_path / "a.toml").read_text()
    )


def test_it_names_every_flag_that_a_file_needs():
    with pytest.raises(EmberlineError, match=r"use --set data\.error_column=VALUE and --unit\.$"):
        init(spectrum(header="chip wave flux other"))


def bins(name, heading, level, start=1.0):
    wavelength = start + 0.02 * np.arange(30)
    rows = np.c_[wavelength, [0.02] * 30, level * (1 + 0.01 * np.sin(9 * wavelength)), [level / 100] * 30]
    np.savetxt(name, rows, header=f"wave(um) bin_width {heading} error")
    return name


@pytest.mark.filterwarnings("ignore:.*has no flux unit")
@pytest.mark.parametrize(
    ("heading", "level", "flags", "scale"),
    [
        ("transit_depth", 0.02, [], "depth"),
        ("depth(ppm)", 2e4, [], "depth-ppm"),
        ("flux", 0.02, [], "depth"),
        ("flux", 2e4, ["--kind", "transit"], "depth-ppm"),
        ("flux", 0.02, ["--kind", "emission"], "normalised"),
        ("fp/fs", 1e-3, [], "eclipse"),
        ("flux(mJy)", 0.02, ["--distance", 9], "absolute"),
    ],
)
def test_it_tells_the_kind_and_leaves_out_what_cannot_matter(heading, level, flags, scale):
    _, warned = init(bins("a.dat", heading, level), *flags)
    config = load_config("a.toml")
    assert (config.flux.scale, config.data.width_column) == (scale, "bin_width")
    assert (config.atmosphere.transfer == "transit") == scale.startswith("depth")
    assert not free_parameters(config) & {"rv", "vsini"}
    assert " air" not in warned


def test_several_files_get_an_offset_and_must_be_of_one_kind():
    init(
        bins("b_blue.dat", "transit_depth", 0.02),
        bins("b_red.dat", "transit_depth", 0.02, 4),
        "--out",
        "b.toml",
    )
    free = free_parameters(load_config("b.toml"))
    assert free >= {"offset_red", "error_scale_blue", "error_scale_red", "log10_mmr_CO2"}
    assert "offset_blue" not in free
    with pytest.raises(EmberlineError, match="differ in kind"):
        init("b_blue.dat", bins("day.dat", "fp/fs", 1e-3))


def columns(*numbers, **options):
    return lambda path: np.genfromtxt(path, usecols=numbers, **options)


def headed(*names, **options):
    return lambda path: np.ma.filled(
        np.ma.column_stack([Table.read(path, **options)[x] for x in names]), np.nan
    )


def unequal(read):
    return lambda path: np.c_[(rows := read(path))[:, :2], np.abs(rows[:, 2:]).mean(axis=1)]


def gravity(path):
    table = Table.read(path, unit_parse_strict="silent")
    return np.c_[table["WAVELENGTH"], table["FLUX"], np.diag(table["COVARIANCE"]) ** 0.5]


PLAIN, CSV = columns(0, 1, 2), columns(0, 1, 2, delimiter=",", skip_header=1)
PUBLIC = {
    "data/spectra/0415-0935_IRS_spectrum.dat": PLAIN,
    "data/spectra/0415-0935_IRTF_SpeX.dat": PLAIN,
    "data/spectra/0415-0935_NIRSpec_spectrum.dat": PLAIN,
    "data/spectra/DENIS_J0255.dat.gz": PLAIN,
    "data/spectra/HD189733b_emission_JWST.txt": unequal(columns(0, 2, 3, 4, encoding="utf-8")),
    "data/spectra/HR8799e_Spectra.fits": gravity,
    "data/spectra/L3_spectrum.fits": lambda path: fits.getdata(path).T,
    "data/spectra/WASP39b_NIRSpec_PRISM_bins_scale1.dat --unit um": columns(0, 2, 3, delimiter=","),
    "data/spectra/WASP39b_niriss_soss1.txt --unit um": columns(0, 2, 3),
    "data/spectra/hr8799e_photometry.txt --unit um": columns(3, 4, delimiter=","),
    "faults/archive.tbl": unequal(
        headed("CENTRALWAVELNG", "PL_TRANDEP", "PL_TRANDEPERR1", "PL_TRANDEPERR2", format="ipac")
    ),
    "faults/bb_flam.csv": CSV,
    "faults/eureka_s6.txt": unequal(
        headed("wavelength", "rp^2_value", "rp^2_errorneg", "rp^2_errorpos", format="ascii.ecsv")
    ),
    "faults/masked_bin.csv": CSV,
    "faults/mixed_header.txt": PLAIN,
    "faults/three_chips.dat": PLAIN,
    "faults/transit.csv": columns(0, 2, 3, delimiter=",", skip_header=1),
    "faults/x1d.fits": headed("WAVELENGTH", "FLUX", "FLUX_ERROR", unit_parse_strict="silent"),
}


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
@pytest.mark.parametrize("command", PUBLIC)
def test_public_files_give_the_values_that_numpy_or_astropy_reads(shared, command):
    name, *flags = command.split()
    init(shared / name, "--out", "a.toml", *flags)
    config = load_config("a.toml")
    assert free_parameters(config)
    found = np.vstack([np.c_[each.coordinate, each.flux, each.error] for each in read_orders(config.data)])
    rows = PUBLIC[command](shared / name)
    rows = rows[np.isfinite(rows).all(axis=1) & (rows[:, -1] > 0)]
    np.testing.assert_allclose(found[:, -rows.shape[1] :], rows, rtol=1e-12)


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_a_catalogues_line_of_magnitudes(shared):
    init(path := shared / "data/spectra/0415-0935_photometry.dat", "--out", "a.toml")
    (order,) = read_orders(load_config("a.toml").data)
    rows = np.genfromtxt(path)[1:].reshape(-1, 2)
    magnitudes = -2.5 * np.log10(order.flux / [each.vega_jy for each in order.curves])
    np.testing.assert_allclose(magnitudes, rows[rows[:, 1] > 0, 0])
