"""A fit's evidence and pointwise log-likelihoods, `without`, limits, and `el.compare`."""

import copy
import json
import shutil

import jax
import numpy as np
import pytest
import xarray
from scipy.special import logsumexp
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline.config.loading import load_config
from emberline.fit.without import without
from emberline.results import tables
from emberline.results.evidence import flat_priors
from emberline.results.retrieve import _result_beside
from support.fits import SMALL_TRUTH, build

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

# The data hold CO, and none of the twin. T0 is free over a range that the truncation cuts.
TWIN = {
    "parameters": SMALL_TRUTH | {"T0": {"uniform": [1200, 2400]}},
    "absorbers.twin": {"source": "builtin:CO", "cutoff": 3},
    "parameters.log10_mmr_twin": {"uniform": [-9, -2]},
    "atmosphere.temperature_range": [300, 2400],
    "check.draws": 0,
}


@pytest.fixture(scope="module")
def full(small, tmp_path_factory):
    out, fit = tmp_path_factory.mktemp("runs") / "full", el.Fit(small, TWIN)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(el.Result, "_write_report", lambda *_: None)
        return out, fit, el.retrieve(fit, out)


def by_quadrature(fit, gases):
    """ln Z with the exact model. The prior of T0 ends where the deepest layer reaches 2400 K."""
    hottest = 2400 / fit._retrieval.column.layers.pressure.max() ** SMALL_TRUTH["alpha"]
    temperatures, likelihood = np.arange(1280.0, 1320, 1), jax.jit(fit.log_likelihood)
    grid = np.array([[likelihood({"T0": t} | gas) for t in temperatures] for gas in gases])
    assert grid[:, [0, -1]].max() < grid.max() - 8
    return logsumexp(grid) - np.log(len(gases) * (hottest - 1200))


def edited(result, **changes):
    other = copy.copy(result)
    other.summary, other._datasets = result.summary | changes, dict(result._datasets)
    return other


def test_the_evidence_is_the_exact_models_under_the_truncated_prior(full):
    _, fit, result = full
    found, details = result.summary["log_evidence"], result.summary["evidence"]
    right = by_quadrature(fit, [{"log10_mmr_twin": each} for each in np.arange(-8.9, -2, 0.2)])
    assert result.summary["coarse"]["step"] > 0
    assert details["prior_share"] < 0.4
    assert (details["doubts"], details["flat_priors"]) == ([], {})
    assert abs(found["value"] - right) < 3 * found["error"] < 0.2
    assert f"ln Z = {found['value']:.2f} +- " in repr(result)


def test_arviz_reads_the_pointwise_log_likelihood_and_finds_the_same_score(full):
    arviz = pytest.importorskip("arviz")
    out, fit, result = full
    data = arviz.from_netcdf(out / "posterior.nc")
    for at in ((0, 0), (3, 57)):
        values = {name: result.posterior.samples[name][at] for name in fit.parameters}
        assert abs(data.log_likelihood["flux"].values[at].sum() - fit.log_likelihood(values)) < 0.1
    theirs, ours = arviz.loo(data), el.compare(out, result).rows[str(out)]["loo"]
    assert (theirs.elpd_loo, theirs.se) == pytest.approx((ours["value"], ours["error"]), abs=0.02)
    assert 0.5 < theirs.p_loo < 3


def test_an_undetected_gas_is_a_limit_in_every_output(full):
    out, _, result = full
    row = result.summary["parameters"]["log10_mmr_twin"]
    assert row["upper_limit"] == pytest.approx(row["q95"])
    assert result.summary["warnings"] == []
    limit = f"{row['q95']:.1f}"
    assert f"< {limit} 95 % upper limit" in " ".join(repr(result).split())
    assert f"&lt; {limit}" in result._repr_html_()
    assert f"& $< {limit}$ &" in tables.latex(result.summary)
    with xarray.open_datatree(out / "posterior.nc") as tree:
        assert tree["posterior"]["log10_mmr_twin"].attrs["upper_limit"] == row["upper_limit"]
    (line,) = result.plot("marginals", ["log10_mmr_twin"]).axes[0].lines
    assert line.get_xdata()[0] == row["upper_limit"]


def test_a_value_that_follows_from_fixed_ones_has_no_interval(full):
    columns = tables.columns(full[2].summary)
    index = columns["parameter"].index("logg")
    assert columns["90 % interval"][index] == "fixed"
    assert float(columns["median"][index]) == pytest.approx(4.938, abs=1e-3)


def test_compare_gives_bayes_factors_and_says_when_they_do_not_hold(full):
    result = full[2]
    own, details = result.summary["log_evidence"], result.summary["evidence"]
    worse = edited(result, log_evidence={"value": own["value"] - 3, "error": 0.4})
    found = el.compare(result, worse)
    assert found.rows["fit 2"]["log_bayes_factor"] == pytest.approx(
        {"value": 3, "error": np.hypot(0.4, own["error"])}
    )
    assert found.warnings == []

    found = el.compare(result, edited(worse, evidence=details | {"flat_priors": {"continuum": "1"}}))
    assert found.rows["fit 2"]["log_bayes_factor"] is None
    assert found.rows["fit 2"]["loo_difference"]["value"] == 0
    assert "do not cancel" in found.warnings[0]
    with pytest.warns(el.EmberlineWarning, match="fit 2: It has two modes"):
        assert "UNRELIABLE" in repr(
            el.compare(result, edited(worse, evidence=details | {"doubts": ["It has two modes."]}))
        )
    with pytest.warns(el.EmberlineWarning, match=r"about \+2\.0 more"):
        el.compare(edited(result, self_check={"mean": 7}), edited(worse, self_check={"mean": 5}))


def test_compare_refuses_other_data_but_not_another_order_of_them(full, tmp_path):
    out, _, result = full
    other, spectra = edited(result), result.spectra
    for changed, how in (
        (spectra.isel(pixel=slice(1, None)), "120 pixels and 119"),
        (spectra.assign(flux=spectra.flux + 1e-6 * (np.arange(120) == 7)), "other fluxes"),
        (spectra.assign(error=2 * spectra.error), "other errors"),
    ):
        other._datasets["spectra"] = changed
        with pytest.raises(el.EmberlineError, match=f"different data .{how}"):
            el.compare(result, other)
    other._datasets["spectra"], other._pointwise = (
        each.isel(pixel=slice(None, None, -1)) for each in (spectra, result._pointwise)
    )
    assert el.compare(result, other).rows["fit 2"]["loo_difference"] == {"value": 0, "error": 0}

    with pytest.raises(el.EmberlineError, match="two different fits"):
        el.compare(out, out)
    shutil.copy(out / "posterior.nc", tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps(result.summary))
    assert "0.00 +- " in CliRunner().invoke(app, ["compare", str(out), str(tmp_path)]).stdout
    old = {key: each for key, each in result.summary.items() if "evidence" not in key}
    (tmp_path / "summary.json").write_text(json.dumps(old))
    with pytest.raises(el.EmberlineError, match="stored no evidence"):
        el.compare(out, tmp_path)


def test_flat_priors_cancel_between_models_but_not_between_continua(small):
    def flat(degree, *more):
        free = f"flux={{scale='normalised', continuum_degree={degree}}}"
        return flat_priors(build(small, free, *more))

    assert flat(1) == flat(1, "parameters.T0=1200") != flat(2)
    assert list(flat(0)) == ["continuum"]


def test_without_takes_out_a_part_with_what_is_tied_to_it_and_nothing_else(small):
    deck = {"atmosphere.clouds": ["deck", "haze"], "parameters.cloud_cover": 0.5}
    deck |= {"parameters.log10_deck_pressure": 0, "parameters.haze_opacity": 1, "parameters.haze_slope": 4}
    rare = {"absorbers.CO_2": {"source": "builtin:CO", "ratio_to": "CO"}, "parameters.ratio_CO_2": 90}
    config = load_config(small, deck | rare)

    def lost(*names):
        less = without(config, names)
        return config.parameters.keys() - less.parameters.keys(), [*less.absorbers, *less.atmosphere.clouds]

    assert lost("CO_2") == ({"ratio_CO_2"}, ["CO", "deck", "haze"])
    assert lost("CO") == ({"mmr_CO", "ratio_CO_2"}, ["deck", "haze"])
    assert lost("deck") == ({"log10_deck_pressure"}, ["CO", "CO_2", "haze"])
    assert lost("deck", "haze")[0] == {"log10_deck_pressure", "haze_opacity", "haze_slope", "cloud_cover"}
    config = load_config(small, deck | {"atmosphere.patchy": ["deck"]})
    assert lost("deck")[0] == {"log10_deck_pressure", "cloud_cover"}  # the haze still covers the whole sky
    assert "cloud_cover" not in lost("haze")[0]
    with pytest.raises(el.EmberlineError, match=r"dekc is no absorber or cloud.*deck"):
        lost("dekc")
    with pytest.raises(el.EmberlineError, match=r"cannot do without CO.*nothing in the atmosphere absorbs"):
        without(load_config(small, {"atmosphere.cia": []}), ["CO"])


def test_the_full_fit_is_found_beside_the_new_one(small, full):
    out = full[0].with_name("less")
    assert _result_beside(out, load_config(small, TWIN | {"sampler.seed": 1})) is not None
    assert _result_beside(out, load_config(small, TWIN | {"parameters.rv": 21})) is None


@pytest.mark.validation
def test_a_fit_without_a_gas_starts_from_the_full_one_and_has_the_right_evidence(small, full):
    out = full[0].with_name("less")
    less = el.retrieve(full[0], out, without="twin")
    assert (less.summary["without"], less.summary["started_from_earlier_fit"]) == (["twin"], True)
    found = less.summary["log_evidence"]
    assert abs(found["value"] - by_quadrature(el.Fit(less.summary["config"]), [{}])) < 3 * found["error"]
    assert -1 < el.compare(full[0], out).rows[str(out)]["log_bayes_factor"]["value"] < 0
    assert f"ln Z = {found['value']:.2f}" in (out / "report.html").read_text()
    quick = el.retrieve(small, overrides=TWIN, without="twin", quick=True)
    assert quick.summary["log_evidence"] is None
    assert "without --quick" in el.compare(less, quick).warnings[0]


@pytest.mark.validation
def test_a_gas_that_fills_its_prior_by_a_degeneracy_is_no_limit(small):
    free = {"parameters.log10_mmr_CO": {"uniform": [-2.4, -2.2]}, "parameters.mass": {"uniform": [10, 80]}}
    result = el.retrieve(small, overrides={"parameters": SMALL_TRUTH, "check.draws": 0} | free)
    row = result.summary["parameters"]["log10_mmr_CO"]
    assert row["q05"] < -2.37
    assert "upper_limit" not in row
