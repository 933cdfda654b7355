"""A sequence as part of a fit."""

import json
import tomllib

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.fit.simulate import inject
from emberline.fit.velocities import Velocities
from emberline.inference.staged import Look
from emberline.observation.star import black_body
from support.fits import fixing, flags
from support.sequences import PHASES, TRUTH, arrays, config, night

GEOMETRY = {"scaled_semi_major_axis": 8, "radius_ratio": 0.18, "impact_parameter": 0.3}


def retrieval_of(tables, *overrides, fixed=False):
    return Retrieval(load_config(tables, ["sampler.coarse=false", *overrides]), el.connect(), fixed=fixed)


def injected(tables, folder, truth=TRUTH):
    inject(retrieval_of(tables, *fixing(truth), fixed=True), folder / "injected.npz")
    return tables | {"data": {"path": str(folder / "injected.npz")}}


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    np.savez(path := tmp_path_factory.mktemp("night") / "night.npz", **arrays(night(signal_to_noise=900)))
    return config(path)


def test_an_injected_planet_is_found_where_it_was_put_and_as_strong(empty, tmp_path):
    inject(fixed := retrieval_of(empty, *fixing(TRUTH), fixed=True), tmp_path / "injected.npz")
    pixels = np.concatenate([each.flux for each in fixed.model_orders().values()])
    retrieval = retrieval_of(empty | {"data": {"path": str(tmp_path / "injected.npz")}})
    (sequence,), lengths = retrieval.sequences, [len(each.order.flux) for each in fixed.modelled]
    parts = zip(retrieval.modelled, fixed.modelled, np.split(pixels, np.cumsum(lengths)[:-1]), strict=True)
    pixels = np.concatenate([np.interp(x.order.wavenumber, own.order.wavenumber, y) for x, own, y in parts])
    assert sequence.nights[0].is_simulated
    lead, *_ = Velocities([sequence]).leads([Look({}, pixels, None, None)])
    orbit, score = sequence.orbits[0], jax.jit(retrieval.likelihood.__call__)
    assert orbit.velocity(*lead.values(), 0, np) == pytest.approx(orbit.velocity(160, -4, 0, np), abs=2)
    half, whole = (float(score(each * pixels, TRUTH)) for each in (0.5, 1.0))
    power = 8 * half - 4 * whole  # of the parabola that the log-likelihood is
    assert power > 100
    assert (whole + power / 2) / power == pytest.approx(1, abs=3 / power**0.5)
    assert score(pixels, TRUTH | {"vsys": 200.0}) == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (["parameters.rv=3"], "in place of rv"),
        (["atmosphere.transfer=transit"], "needs the light curve"),
        (
            ["atmosphere.transfer=transit", "sequence.scaled_semi_major_axis=8", "sequence.radius_ratio=0.1"],
            "not in tr",
        ),
        (["sequence.components=22"], "Lower sequence.components"),
        (["sequence.exposure=1e5"], "Give it in seconds"),
        (["noise.model=gp-rbf"], "no use for noise.model"),
        (["data.width_column=w"], "no use for data.width_column"),
        (["sequence.likelihood=brogi-line", "parameters.error_scale=2"], "error_scale is not a parameter"),
    ],
)
def test_a_fault_of_the_config_is_named(empty, change, message):
    with pytest.raises(el.EmberlineError, match=message):
        _ = retrieval_of(empty, *change).likelihood


def test_a_missing_speed_is_asked_for(empty):
    parameters = {key: each for key, each in empty["parameters"].items() if key != "kp"}
    with pytest.raises(el.EmberlineError, match="The model needs kp"):
        retrieval_of(empty | {"parameters": parameters})


def test_init_tells_a_transit_from_the_phases_and_asks_for_what_it_lacks(empty, tmp_path):
    def init(path, *more):
        words = ["init", path, "--kind", "sequence", "--out", tmp_path / "fit.toml", "--overwrite", *more]
        with pytest.warns(el.EmberlineWarning):
            return CliRunner().invoke(app, list(map(str, words)))

    assert "24 frames at the phases 0.380 to 0.460" in init(empty["data"]["path"]).output
    assert {"kp", "vsys", "line_scale"} < retrieval_of(tmp_path / "fit.toml").parameters.free.keys()
    np.savez(path := tmp_path / "transit.npz", **arrays(night(PHASES - 0.42)))
    assert "--set sequence." in str(init(path).exception)
    init(path, *flags(f"sequence.{key}={x}" for key, x in (GEOMETRY | {"components": 9}).items()))
    written = tomllib.loads((tmp_path / "fit.toml").read_text())
    assert (written["atmosphere"]["transfer"], written["sequence"]["components"]) == ("transit", 9)
    assert retrieval_of(tmp_path / "fit.toml").sequences[0].orbits[0].weight.min() < -1


@pytest.mark.validation
def test_the_nodes_hold_an_ordinary_eclipse_and_none_of_the_stars_lines(empty, tmp_path):
    wavenumber = np.arange(4200, 4500, 0.01)
    flux = black_body(4800, wavenumber, np) * (1 + 0.3 * np.sin(20 * wavenumber))
    np.savetxt(
        tmp_path / "star.csv", np.c_[wavenumber, flux], delimiter=",", header="wavenumber,flux", comments=""
    )
    plain = retrieval_of(empty, *fixing(TRUTH), fixed=True).model_orders()["1"]
    rows = np.c_[plain.coordinate, plain.flux, plain.flux]
    np.savetxt(tmp_path / "eclipse.csv", rows, delimiter=",", header="wavelength_um,flux,error", comments="")
    atmosphere = {key: each for key, each in empty["parameters"].items() if key not in TRUTH}
    ordinary = {key: each for key, each in empty.items() if key != "sequence"}
    ordinary |= {"data": {"path": tmp_path / "eclipse.csv", "medium": "vacuum"}, "flux": {"scale": "eclipse"}}
    fit = el.Fit(ordinary | {"parameters": atmosphere | {"rv": 0, "vsini": 0}})
    assert np.array(fit.spectrum({})) == pytest.approx(plain.flux, rel=2e-4)
    del atmosphere["star_temperature"]
    star = {"spectrum": {"path": tmp_path / "star.csv", "unit": "cm-1", "flux_unit": "erg/s/cm2/cm-1"}}
    with_lines = retrieval_of(empty | {"star": star, "parameters": atmosphere | TRUTH}, fixed=True)
    assert with_lines.model_orders()["1"].flux == pytest.approx(plain.flux, rel=1e-3)


@pytest.mark.validation
def test_a_joint_fit_adds_its_parts_and_has_right_gradients(empty, tmp_path):
    """The ordinary spectrum has an rv, which must not move the sequence."""
    rows = np.c_[np.linspace(2.292, 2.3, 9), np.full(9, 2e-3), np.full(9, 2e-4)]
    np.savetxt(tmp_path / "eclipse.csv", rows, delimiter=",", header="wavelength_um,flux,error", comments="")
    tables = injected(empty, tmp_path)
    own = {key: tables.pop(key) for key in ("data", "instrument", "sequence")}
    own["sequence"] = own["sequence"] | {"likelihood": "brogi-line"}
    low = {"data": {"path": tmp_path / "eclipse.csv", "medium": "vacuum"}, "flux": {"scale": "eclipse"}}
    low["instrument"] = {"band_width": "contiguous"}
    free = {"T0": {"uniform": [1600, 1800]}, "phase_offset": {"uniform": [-0.01, 0.01]}, "vsini": 4}
    parameters, at = tables["parameters"] | free, TRUTH | {"T0": 1690.0, "phase_offset": 1e-4}

    def fit(observations, parameters):
        keys = {"atmosphere.precision": "double", "grid.velocity_step": 0.5, "sampler.coarse": False}
        return el.Fit(tables | {"observations": observations, "parameters": parameters}, keys)

    joint = fit({"night": own, "low": low}, parameters | {"rv": 40})
    others = {key: each for key, each in parameters.items() if key not in (*TRUTH, "phase_offset")}
    parts = fit({"night": own}, parameters).log_likelihood(at)
    parts += fit({"low": low}, others | {"rv": 40}).log_likelihood({"T0": at["T0"]})
    assert float(joint.log_likelihood(at)) == pytest.approx(float(parts), abs=0.01)
    assert len(joint.spectrum(at)) == sum(len(each.flux) for each in joint.orders)
    slopes = jax.grad(joint.log_likelihood)(at)
    for name, step in {"kp": 1e-2, "vsys": 1e-2, "line_scale": 1e-3, "T0": 0.1, "phase_offset": 1e-5}.items():
        ahead, behind = (joint.log_likelihood(at | {name: at[name] + x}) for x in (step, -step))
        assert float(slopes[name]) == pytest.approx(float(ahead - behind) / 2 / step, rel=1e-3)


@pytest.mark.validation
def test_a_transit_in_two_nights_is_retrieved_with_a_spectrum_and_reported(empty, tmp_path):
    nights = [arrays(night(PHASES - 0.42 + 1e-3 * seed, 900, seed)) for seed in (1, 2)]
    both = {key: np.concatenate([x[key] for x in nights], -2 if key == "flux" else 0) for key in nights[0]}
    both |= {"wavelength_um": nights[0]["wavelength_um"], "night": np.repeat([1, 2], len(PHASES))}
    np.savez(tmp_path / "nights.npz", **both)
    tables = config(tmp_path / "nights.npz")
    tables["sequence"] |= GEOMETRY | {"filter": "sysrem"}
    tables["atmosphere"]["transfer"] = "transit"
    del tables["parameters"]["star_temperature"]
    tables = injected(tables, tmp_path)
    rows = np.c_[np.linspace(2.293, 2.299, 4), np.full(4, 0.038), np.full(4, 1e-3)]
    np.savetxt(tmp_path / "depths.csv", rows, delimiter=",", header="wavelength_um,flux,error", comments="")
    low = {"data": {"path": tmp_path / "depths.csv", "medium": "vacuum"}, "flux": {"scale": "depth"}}
    own = {key: tables.pop(key) for key in ("data", "instrument", "sequence")}
    tables["observations"] = {"frames": own, "low": low | {"instrument": {"band_width": "contiguous"}}}
    el.retrieve(tables, tmp_path / "run", quick=True)

    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert summary["complete"], summary["warnings"]
    for name, truth in TRUTH.items():
        row = summary["parameters"][name]
        assert abs(row["median"] - truth) < row["q95"] - row["q05"] < 0.5 * max(truth, 4)
    found = summary["sequences"]
    assert (summary["simulated"], summary["pixels"], found["nights"], found["frames"]) == (True, 4, 2, 48)
    assert found["templates"]["CO"]["is_detected"]
    assert [each["components"] for each in found["components"]] == [1, 2, 3, 4, 5, 8]
    assert all(abs(x["strength"] - 1) < 3 * x["strength_error"] for x in found["components"][1:])
    assert (tmp_path / "run/report.html").read_text().count("<img") == 8
    result = el.load_result(tmp_path / "run")
    assert result.plot("velocities").axes[0].get_title() == "whole model: detected"
    with pytest.warns(el.EmberlineWarning, match="quick fit"):
        assert len(el.compare(result, tmp_path / "run").rows) == 2
    result.summary["sequences"]["fingerprint"] = "another"
    with pytest.raises(el.EmberlineError, match="another filter"):
        el.compare(result, tmp_path / "run")
