"""The exact model near a posterior, and the coarse one that is sampled."""

import jax
import numpy as np
import pytest

import emberline as el
from emberline.config.loading import load_config
from emberline.fit import exact as module
from emberline.fit.exact import Exact
from emberline.fit.retrieval import Retrieval
from emberline.fit.stage import Stage
from support.fits import SMALL_TRUTH, build

COARSE = "sampler.coarse=true", "grid.velocity_step=0.2", "atmosphere.layers=40"
DRAWS = [SMALL_TRUTH, SMALL_TRUTH | {"T0": 1310, "rv": 24}, SMALL_TRUTH | {"T0": 1100, "alpha": 0.13}]


@pytest.fixture(scope="module")
def retrieval(small):
    return build(small, *COARSE, "flux={scale='normalised'}")


@pytest.fixture(scope="module")
def expected(retrieval):
    spectra = jax.jit(retrieval.spectra)
    return [spectra(retrieval.exact, jax.tree.map(float, each)) for each in DRAWS]


@pytest.mark.parametrize("kept", ["in memory", "on disk", "nowhere"])
def test_tables_for_the_draws_alone_give_the_spectra_of_those_for_the_whole_prior(
    retrieval, expected, monkeypatch, kept
):
    if kept != "in memory":
        monkeypatch.setattr(module, "_MOST_BYTES", 8e6)
        monkeypatch.setattr(module, "_SPARE_DISK", 0 if kept == "on disk" else 1e18)
    exact = Exact(retrieval)
    np.testing.assert_allclose(exact(DRAWS[:2]), expected[:2], rtol=2e-5)
    assert len(exact._held) == {"in memory": 1, "on disk": 2, "nowhere": 0}[kept]
    if kept == "on disk":
        with monkeypatch.context() as patch:
            patch.setattr(retrieval, "strip", None)
            np.testing.assert_allclose(exact(DRAWS[:2]), expected[:2], rtol=2e-5)
    if kept != "nowhere":  # a draw that leaves the tables widens them
        np.testing.assert_allclose(exact(DRAWS[2:]), expected[2:], rtol=2e-5)


@pytest.mark.validation
def test_coarse_data_get_sparser_tables_and_keep_the_tolerance(small, retrieval):
    def asked(fit):
        return fit.need.table_options("CO", fit.views[0].element.min())["tolerance"]

    blurred = build(small, "instrument.resolving_power=4900")
    assert (asked(retrieval), asked(blurred)) == (1e-4, 2e-3)
    direct = build(small, "instrument.resolving_power=4900", "atmosphere.opacity=lpf")
    found, expected = (jax.jit(each.spectra)(each.exact, DRAWS[2]) for each in (blurred, direct))
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_the_coarse_model_reads_less_and_is_near_the_exact_one(retrieval, expected):
    stage = Stage(retrieval)
    assert (stage.step, stage.is_exact) == (pytest.approx(1.6), False)
    assert stage.bytes_read < 0.2 * retrieval.exact[0].opacities.packed.bytes_read(40)
    np.testing.assert_allclose(jax.jit(stage.pixels)(SMALL_TRUTH), expected[0], rtol=1e-2)
    assert stage.finer().step == pytest.approx(0.8)


def test_a_velocity_far_outside_its_prior_never_reads_another_window(retrieval):
    assert np.isnan(jax.jit(retrieval.spectra)(retrieval.first, SMALL_TRUTH | {"rv": 40.0})).all()


def test_a_share_of_the_spectrum_is_spread_over_it_and_keeps_its_windows_apart(retrieval):
    (view,) = retrieval.views
    (cut,) = view.cuts(share=0.25)
    assert len(cut.pixels) == pytest.approx(30, abs=8)
    assert np.ptp(cut.pixels) > 90


def test_pixels_that_read_far_from_themselves_are_placed_in_their_own_windows(small):
    overrides = ["parameters.rv=150", "data.exclude=[2.2935,2.2948]", "atmosphere.opacity=lpf"]
    (strip,) = build(small, *overrides).first
    grid, wavenumber = strip.cut.grid, strip.cut.view.wavenumber
    for speed in (0, 150):
        point = np.round(grid.position(wavenumber) + speed / grid.velocity_step).astype(int)
        np.testing.assert_allclose(grid.wavenumber[point], wavenumber * np.exp(speed / 299792.458), rtol=1e-6)


def test_a_smaller_fit_with_other_priors_and_layers_has_the_same_lattices(small):
    inside = ["data.range=[2.2935,2.294]", "parameters.T0={uniform=[600,700]}", "atmosphere.layers=5"]
    first, second = (Retrieval(load_config(small, each), el.connect()) for each in ([], inside))
    assert (first.views[0].lattice, first.strides) == (second.views[0].lattice, second.strides)
