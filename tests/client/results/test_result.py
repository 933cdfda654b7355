"""`el.retrieve` and `el.load_result`, and what a result shows."""

import itertools
import json
import shutil
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray

import emberline as el
from emberline.config.loading import load_config
from emberline.results import diagnostics, tables
from emberline.results.report import _citations
from emberline.results.retrieve import checkpoint_name
from support.fits import SMALL_TRUTH

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

FREE = {
    "parameters": SMALL_TRUTH | {"T0": {"uniform": [1100, 1500]}},
    "parameters.log10_mmr_CO": {"uniform": [-3, -2]},
}


@pytest.fixture(scope="module")
def quick(small, tmp_path_factory):
    """A folder and its result, from a script in 32-bit mode that has a prior of its own."""
    out, stages = tmp_path_factory.mktemp("quick"), []
    with jax.enable_x64(False):
        before = dict(jax.config.values)
        fit = el.Fit(small, FREE, term=lambda values: -0.5 * ((values["T0"] - 1300) / 0.1) ** 2)
        result = el.retrieve(fit, out, quick=True, progress=lambda stage, *_: stages.append(stage))
        assert dict(jax.config.values) == before
    assert stages[-1] == "Writing the report"
    return out, result


def test_the_result_follows_the_data_and_the_users_prior(quick):
    rows, spectra = quick[1].summary["parameters"], quick[1].spectra
    assert rows["T0"]["q95"] - rows["T0"]["q05"] == pytest.approx(0.329, rel=0.15)
    assert rows["log10_mmr_CO"]["median"] == pytest.approx(np.log10(0.005), abs=0.03)
    assert float(((spectra.flux - spectra.model) / spectra.noise).std()) == pytest.approx(1, abs=0.15)
    assert (spectra.without.sel(absorber="CO") >= spectra.model).all()


def test_a_loaded_result_is_the_one_that_was_returned(quick, tmp_path):
    out, result = quick
    loaded = el.load_result(out)
    assert (
        loaded.summary
        == json.loads((out / "summary.json").read_text())
        == json.loads(json.dumps(result.summary))
    )
    assert repr(loaded) == repr(result)
    xarray.testing.assert_identical(loaded.spectra, result.spectra)
    for part in ("samples", "optimum"):
        np.testing.assert_equal(getattr(loaded.posterior, part), getattr(result.posterior, part))
    assert loaded.plot("profile")._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(el.EmberlineError, match="overwrite"):
        loaded.save(out)
    with pytest.raises(el.EmberlineError, match=r"no summary\.json"):
        el.load_result(tmp_path)
    shutil.copy(out / "summary.json", tmp_path)
    (tmp_path / "posterior.nc").write_bytes((out / "posterior.nc").read_bytes()[:999])
    with pytest.raises(el.EmberlineError, match="damaged"):
        el.load_result(tmp_path)


def test_every_output_gives_units_and_meanings_and_a_quick_one_no_chain_statistics(quick):
    out, result = quick
    page = (out / "report.html").read_text()
    assert (result.summary["parameters"]["T0"]["unit"], result.summary["parameters"]["logg"]["unit"]) == (
        "K",
        "log10(cm/s2)",
    )
    assert set(result.summary["timings"]) == {"opacities", "compile", "sampling", "later_opacities", "total"}
    with xarray.open_datatree(out / "posterior.nc") as tree:
        assert tree["posterior"]["T0"].attrs == {"units": "K", "long_name": "temperature at 1 bar"}
    assert r"$\log_{10} X_{\mathrm{CO}}$ &" in tables.latex(result.summary)
    for text in (
        repr(result),
        result._repr_html_(),
        page[page.index("<h2>Param") : page.index("<img", page.index("<h2>Param"))],
    ):
        assert "log10 of the mass fraction of CO" in text
        assert not any(word in text for word in ("ESS", "R-hat", "divergence", "c_to_o"))


def test_a_failure_after_sampling_loses_nothing_and_the_run_can_be_repeated(
    small, quick, tmp_path, monkeypatch
):
    def fail(*_):
        assert el.load_result(tmp_path).posterior.samples["T0"].size  # the draws are there already
        raise MemoryError("too many lines")

    monkeypatch.setattr("emberline.results.retrieve.laplace_staged", lambda *_, **__: quick[1].posterior)
    monkeypatch.setattr(diagnostics, "spectra_dataset", fail)
    monkeypatch.setattr(el.Result, "_write_report", fail)
    for _ in range(2):
        with pytest.warns(el.EmberlineWarning, match="MemoryError: too many lines"):
            el.retrieve(small, tmp_path, overrides=FREE, quick=True)
    assert el.load_result(tmp_path).summary["parameters"] == quick[1].summary["parameters"]


def test_a_checkpoint_has_the_name_that_the_first_release_gave_it():
    tables = {
        "data": {"path": "/a.csv"},
        "instrument": {"resolving_power": 1e5},
        "absorbers": {"CO": {"source": "builtin:CO"}},
    }
    config = load_config(tables | {"parameters": {"T0": {"normal": [900, 9], "bounds": [1, 2000]}}})
    assert checkpoint_name(SimpleNamespace(config=config)) == "checkpoint-e400a19b3dfa.npz"


@pytest.mark.parametrize("name", ["corner", "marginals"])
def test_fifty_awkward_parameters_stay_legible(name):
    random = np.random.default_rng(0)
    places = itertools.cycle(
        [(1e-16, 1e-17), (28.0312, 1e-4), (-3.5, 1), (1295, 10), (0.0057, 3e-4), (0, 1e7)]
    )
    samples = {f"p{k}": random.normal(*next(places), (2, 200)) for k in range(50)}
    samples["p49"] = 1295 + 1e18 * samples["p48"]
    posterior = el.Posterior(samples, {}, 0)
    rows = {
        key: row | {"unit": "cm2/g", "label": f"p_{{{key[1:]}}}", "prior": ""}
        for key, row in posterior.summary().items()
    }
    figure = el.Result({"parameters": rows}, posterior).plot(name)
    figure.draw_without_rendering()
    labels = [
        each for axes in figure.axes for each in (axes.xaxis.label, axes.yaxis.label) if each.get_text()
    ]
    assert {"$p_{48}$", "$p_{49}$"} <= {each.get_text().split()[0] for each in labels}
    assert figure.get_figwidth() < 12
    assert all(figure.bbox.contains(*each.get_window_extent().min) for each in labels)
    ticks = [
        each
        for axes in figure.axes
        for each in axes.get_xticklabels() + axes.get_yticklabels()
        if each.get_text()
    ]
    boxes = [each.get_window_extent() for each in ticks + labels]
    assert len(ticks) > 1.5 * len(labels)
    assert not any(box.count_overlaps(boxes[:index]) for index, box in enumerate(boxes))


def test_one_divergence_is_singular():
    summary = {"converged": True, "method": "nuts", "divergences": 1, "gradient_evaluations": 9, "seconds": 1}
    assert tables.verdict(summary) == "Converged: 9 gradients, 1 divergence, 1 s."


def test_the_report_cites_the_solver_and_the_cloud_that_were_used(small):
    def cited(*overrides):
        config = load_config(small, overrides).tables()
        summary = {"config": config, "method": "laplace", "parameters": {}, "products": []}
        return {
            word for word in ("delta-M", "delta-Eddington", "Ackerman") if word in str(_citations(summary))
        }

    on_levels = 'atmosphere={transfer="scattering", clouds=["MgSiO3"]}'
    assert cited() == set()
    assert cited(on_levels) == {"delta-M", "Ackerman"}
    assert cited(on_levels, "atmosphere.layers=30", "atmosphere.clouds=haze") == {"delta-Eddington"}
