"""Mistakes that newcomers make, none of which may give a plausible number in silence."""

import jax
import numpy as np
import pytest
import xarray

import emberline as el
from emberline.atmosphere.composition import is_other_molecule
from emberline.config.loading import load_config
from emberline.results import checks
from emberline_core.settings import Settings
from emberline_server.store.upkeep import Upkeep
from support.synthetic import as_bytes, par_records

GRID = el.Grid((4345, 4350), "cm-1", 300)


@pytest.mark.parametrize(
    ("pressure", "notice"),
    [(1e5, "drops about 100%.*in bar"), (1e-3, "does not resolve.*about 4[0-9]{2} points")],
)
def test_cross_sections_say_when_lines_are_too_wide_or_too_narrow(pressure, notice):
    with pytest.warns(el.EmberlineWarning, match=notice):
        el.connect().cross_sections(
            "builtin:CO", el.Grid(GRID.range, "cm-1", 99), temperatures=1000, pressures=pressure
        )


def test_air_is_never_the_gas_unannounced(tmp_path):
    (tmp_path / "a.par").write_bytes(as_bytes(par_records(9, 4340, 4355)))
    with pytest.warns(el.EmberlineWarning, match="broadened by air"):
        el.connect().lines(tmp_path / "a.par", GRID)


LAYERS, PIXELS = el.Layers((1e-3, 10), 8), np.linspace(4347, 4348, 40)
SODIUM, HOT = el.AlkaliDoublet("Na", el.Grid((0.58, 0.6), "um", 9)), el.PowerLaw(1300.0, 0.05)


def flux(mmr=1e-5, gravity=1e5, temperature=HOT, **options):
    return el.NStream()(el.Atmosphere(LAYERS, temperature, gravity, [el.Absorber(SODIUM, mmr)], **options))


MISTAKES = {
    "another grid's flux, observed": (lambda: el.Instrument(GRID, PIXELS, 3e4)(np.ones(400)), "300 points"),
    "pixels, rotated": (lambda: el.Rotation(GRID, 10)(np.ones(40)), "300 points"),
    "another grid's flux, in bands": (lambda: el.Bands(GRID, [[4346, 4347]])(np.ones(400)), "300 points"),
    "the grid's flux, normalised": (lambda: el.NormalisedFlux(PIXELS)(np.ones(300)), "40 pixels"),
    "masked data": (lambda: el.GpNoise(PIXELS, 0.1, 0.1, 0.1).log_likelihood(np.ones(30)), "40 pixels"),
    "too few errors": (lambda: el.JitterNoise(np.ones(39)).log_likelihood(PIXELS), "40 pixels"),
    "a model for a basis": (lambda: el.JitterNoise(1).log_likelihood(PIXELS, PIXELS), "NormalisedFlux.basis"),
    "wavelengths": (lambda: el.GpNoise(1e4 / PIXELS, 0.1, 0.1, 0.1), "to_wavenumber"),
    "m/s": (lambda: el.Rotation(GRID, 1e4)(np.ones(300)), "wider than the grid"),
    "log g, even under jit": (jax.jit(lambda: flux(gravity=5.0)), "for log g = 5"),
    "a logarithm of a mixing ratio": (lambda: flux(mmr=-2.3), "neither a logarithm"),
    "too few mixing ratios": (lambda: flux(mmr=[1e-5] * 7), "8 layers"),
    "an array of temperatures": (lambda: flux(temperature=np.ones(8)), "Spline"),
    "a function of that array": (lambda: flux(temperature=lambda _: np.ones(8)), "Spline"),
    "integers": (lambda: flux(dtype=int), "float32"),
    "a bare opacity": (lambda: el.Atmosphere(LAYERS, HOT, 1e5, [SODIUM]), "Absorber"),
    "a class": (lambda: el.Patchy(el.NStream, 0.5), "the class NStream"),
    "swapped arguments": (lambda: el.Lpf(GRID, None), "lines first"),
    "a model with arguments": (lambda: el.sample(lambda y: None, y=1), "partial"),
}


@pytest.mark.parametrize(("mistake", "message"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_in_a_model_is_named(mistake, message):
    with pytest.raises(el.EmberlineError, match=message):
        mistake()


def test_an_unphysical_draw_has_no_likelihood_and_a_list_is_an_array():
    traced = jax.jit(flux)
    assert np.isnan(traced(-1e-9, 1e5)).all()
    assert np.isnan(traced(1e-5, 5.0)).all()
    np.testing.assert_allclose(jax.jit(lambda: flux([1e-5] * 8))(), traced(1e-5, 1e5), rtol=1e-12)


def test_a_grid_that_misses_the_lines_draws_a_warning():
    grid = el.Grid(GRID.range, "cm-1", 60)
    with pytest.warns(el.EmberlineWarning, match="does not resolve the lines of CO"):
        el.Absorber(el.Lpf(el.connect().lines("builtin:CO", grid), grid), 1e-3)


@pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")
def test_a_file_damaged_in_the_store_is_found_discarded_and_taken_again(tmp_path):
    (path := tmp_path / "a.par").write_bytes(as_bytes(par_records(9, 4340, 4355)))
    service, upkeep = el.connect(home=tmp_path), Upkeep(Settings.load(home=tmp_path))
    service._name(path)
    (held,) = (tmp_path / "files").glob("?" * 64)
    held.write_bytes(path.read_bytes()[: 161 * 4])
    assert list(dict(upkeep.damaged_inputs())) == [held]
    with pytest.raises(el.EmberlineError, match="damaged in the store"):
        service.lines(path, GRID)
    assert len(service.lines(path, GRID)) == 9


def test_a_misspelt_variable_draws_a_warning(monkeypatch):
    monkeypatch.setenv("EMBERLINE_STORE_SIZ", "1GB")
    with pytest.warns(el.EmberlineWarning, match="Did you mean STORE_SIZE"):
        el.connect()


@pytest.mark.parametrize(
    ("name", "is_other"), [("H2O", True), ("CO", False), ("OC", False), ("13CO", False), ("water", False)]
)
def test_an_absorbers_name_is_held_against_its_list(name, is_other):
    assert is_other_molecule(name, "CO") == is_other


def test_a_failed_fit_and_correlated_residuals_are_told():
    wavenumber, noise = np.linspace(4340, 4350, 300), np.random.default_rng(0).normal(0, 0.01, 300)
    lines = 1 - 0.5 * np.sin(wavenumber) ** 8

    def told(model, robust=()):
        error, gp = np.full(300, 0.01), np.full(300, np.nan)
        columns = {"flux": lines + noise, "error": error, "noise": error, "model": model, "band_with_gp": gp}
        columns |= {"coordinate": wavenumber, "order": [""] * 300}
        columns |= {"standard_residual": (lines + noise - model) / error}
        spectra = xarray.Dataset({name: ("pixel", each) for name, each in columns.items()})
        return len(checks.match_findings(spectra, robust)), len(checks.residual_notes(spectra))

    assert (told(lines), told(lines**1.3), told(np.full(300, lines.mean()))) == ((0, 0), (0, 1), (1, 1))
    noise[::50] += 5
    assert [told(each, [""]) for each in (lines, lines**1.3, 0 * lines + 0.9)] == [(0, 0), (0, 1), (1, 1)]


def test_setting_a_parameter_replaces_its_other_spelling(small):
    parameters = load_config(small, ["parameters.log10_mmr_CO=-2"]).parameters
    assert (parameters["log10_mmr_CO"], "mmr_CO" in parameters) == (-2, False)
