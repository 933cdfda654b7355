"""Whole fits, as `make validate` runs them. Each prints the figures that docs/validation.md quotes."""

import json
import os
import signal
import subprocess
import sys
import time
from unittest.mock import Mock

import jax
import numpy as np
import pytest
import xarray
from scipy.stats import binomtest

import emberline as el
from emberline.cli.startup import configure_jax
from emberline.fit.exact import Exact
from emberline.fit.simulate import with_noise, write_orders
from emberline.results import checks
from support.fits import (
    EASY,
    EXAMPLES,
    SMALL,
    SMALL_TRUTH,
    assert_converged,
    build,
    fixing,
    flags,
    local_sources,
    model,
)
from support.processes import COMMAND, emberline, run_measured

pytestmark = pytest.mark.validation

# The 5, 50 and 95 % points of an independent implementation's chain of 1000 draws, on the same files.
EXPECTED = {
    "case1": {
        "T0": (1277, 1294, 1314),
        "alpha": (0.0937, 0.0993, 0.1053),
        "mmr_CO": (5.15e-3, 5.63e-3, 6.19e-3),
        "mmr_H2O": (2.12e-3, 2.24e-3, 2.37e-3),
        "c_to_o": (0.601, 0.618, 0.636),
        "radius": (0.826, 0.872, 0.920),
        "rv": (27.91, 28.03, 28.15),
        "vsini": (14.99, 15.72, 16.64),
        "jitter": (0.0164, 0.0171, 0.0178),
    },
    "case2": {
        "T0": (1251, 1302, 1357),
        "alpha": (0.088, 0.102, 0.120),
        "mmr_CO": (4.23e-3, 5.34e-3, 6.93e-3),
        "mmr_H2O": (1.86e-3, 2.14e-3, 2.49e-3),
        "c_to_o": (0.569, 0.615, 0.665),
        "radius": (0.72, 0.85, 0.98),
        "rv": (27.82, 28.04, 28.25),
        "vsini": (15.57, 16.22, 17.01),
    },
}


def retrieve(config, out, *overrides, environment=None):
    seconds, memory = run_measured(["retrieve", config, "--out", out, *flags(overrides)], environment or {})
    summary = json.loads((out / "summary.json").read_text())
    print(f"\n{config.name}: {seconds:.0f} s, {memory / 1e9:.2f} GB", end=", ")
    print(
        {
            key: summary[key]
            for key in ("gradient_evaluations", "divergences", "draws", "self_check", "warnings")
        }
    )
    for name, row in summary["parameters"].items():
        if "[" not in name:
            print(
                f"  {name:22}", *(f"{row[key]:.5g}" for key in ("q05", "median", "q95", "ess_bulk", "r_hat"))
            )
    return summary | {"memory": memory}


def assert_near(medians, expected):
    for name, (low, median, high) in expected.items():
        assert medians[name] == pytest.approx(median, abs=(high - low) / 4), name


def medians(summary):
    return {name: row["median"] for name, row in summary["parameters"].items()}


def points(summary):
    return {name: (row["q05"], row["median"], row["q95"]) for name, row in summary["parameters"].items()}


@pytest.mark.parametrize("case", ["case1", "case2"])
def test_luhman_16_a(shared, tmp_path, case):
    empty = {"EMBERLINE_HOME": str(tmp_path / "home")}
    summary = retrieve(shared / f"luhman16a/{case}.toml", tmp_path / "run", environment=empty)
    assert_converged(summary)
    assert_near(medians(summary), EXPECTED[case])
    assert summary["warnings"] == []
    assert summary["memory"] < 2e9
    if case == "case2":
        assert medians(summary)["log10_gp_variance"] == pytest.approx(-3.64, abs=0.05)
        assert medians(summary)["log10_gp_length"] == pytest.approx(-0.94, abs=0.05)


def test_the_python_example_makes_the_same_fit(shared):
    data = shared / "data"
    arguments = [data / "spectra/luhman16a_detector1.csv", "--co", data / "exomol/CO/12C-16O/Li2015"]
    arguments += [
        "--water",
        data / "hitran/H2O.data",
        "--water-broadening",
        "air",
        "--cia",
        *data.glob("cia/H2-*"),
    ]
    printed = subprocess.check_output([sys.executable, EXAMPLES / "own_model.py", *arguments], text=True)
    print(printed)
    assert_near({line.split()[0]: float(line.split()[1]) for line in printed.splitlines()}, EXPECTED["case1"])


def test_nuts_through_lpf_and_modit_gives_the_tables_posterior(small, tmp_path):
    short = [*EASY, "check.draws=0", "sampler.chains=2", "sampler.ess=200", "atmosphere.layers=10"]
    expected = points(retrieve(small, tmp_path / "table", *short))
    for method in ("lpf", "modit"):
        summary = retrieve(small, tmp_path / method, *short, f"atmosphere.opacity={method}", "sampler.seed=1")
        assert_converged(summary, ess=200)
        assert_near(medians(summary), expected)
        for name, (low, _, high) in points(summary).items():
            assert high - low == pytest.approx(expected[name][2] - expected[name][0], rel=0.3)


@pytest.mark.parametrize(
    "coarse",
    [["grid.velocity_step=3"], ["atmosphere.table_tolerance=0.1", "atmosphere.temperature_range=[100,8000]"]],
)
def test_the_self_check_flags_a_model_made_coarse_on_purpose(small, tmp_path, monkeypatch, coarse):
    overrides = ["data.error=0.0002", "parameters.jitter=0", "atmosphere.transfer=two-stream", *coarse, *EASY]
    if len(coarse) > 1:
        overrides += ["parameters.T0={normal=[1300,300]}", "grid.velocity_step=0.1"]
    fine = build(small, *overrides[:3], "grid.velocity_step=0.1", "atmosphere.opacity=lpf")
    (order,) = (each.order for each in fine.segments)
    order.flux[:] = fine.spectra(fine.exact, SMALL_TRUTH)
    write_orders(tmp_path / "clean.csv", {"": with_noise([order], 0, None, observed=False)[0]}, errors=True)
    overrides.append(f"data.path={tmp_path}/clean.csv")

    def findings(*more):
        retrieval = build(small, *overrides, *more)
        accuracy = checks.measure_accuracy(retrieval, el.laplace(model(retrieval)), Exact(retrieval))
        print(accuracy)
        return checks.accuracy_findings(accuracy)

    with monkeypatch.context() as patch:
        # Even the loosest tolerance makes a table that is good enough here.
        patch.setattr("emberline_core.ladders.DENSITIES", (2, 8, 16))
        assert "too coarse" in findings()[0]
    assert findings("grid.velocity_step=0.1", "atmosphere.table_tolerance=1e-5") == []


def test_the_self_check_measures_what_more_streams_would_change(small):
    (config := small.with_name("streams.toml")).write_text(SMALL.replace("layers = 20\n", ""))
    cloud = {"cloud_base": 0.1, "cloud_depth": 10, "cloud_settling": 2, "jitter": 0}
    overrides = ["atmosphere.transfer=scattering", "atmosphere.clouds=cloud", *fixing(SMALL_TRUTH | cloud)]
    overrides += ["parameters.cloud_albedo={uniform=[0,1]}"]
    draws = [{"cloud_albedo": np.array(each)} for each in (0.9, 0.92, 0.94)]
    default, finer = (build(config, *overrides, *more) for more in ([], ["atmosphere.streams=6"]))
    exact, score = Exact(default), jax.jit(default.likelihood.__call__)
    pairs = zip(Exact(finer)(draws), exact(draws), draws, strict=True)
    expected = [score(better, draw) - score(own, draw) for better, own, draw in pairs]
    print(accuracy := checks.measure_accuracy(default, Mock(draws=lambda _: draws), exact), expected)
    assert accuracy.spread == pytest.approx(np.std(expected, ddof=1), rel=0.1)
    assert "atmosphere.streams" in checks.accuracy_findings(accuracy)[0]


def test_a_killed_run_resumes_to_the_draws_of_an_undisturbed_one(small, tmp_path):
    overrides = flags([*EASY, "check.draws=0", "sampler.ess=2000"])
    assert emberline("retrieve", small, "--out", tmp_path / "calm", *overrides).returncode == 0
    arguments = ["retrieve", str(small), "--out", str(tmp_path / "killed"), *overrides]
    # A job in a shell's background ignores Ctrl-C, and so do its children.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    command = [*COMMAND[:-1], listen + COMMAND[-1], *arguments]
    for stop in (signal.SIGINT, signal.SIGKILL):
        started = time.time()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            while not any(each.stat().st_mtime > started for each in tmp_path.glob("killed/*.npz")):
                assert process.poll() is None
                time.sleep(0.01)
            os.kill(process.pid, stop)
            assert "Traceback" not in process.stderr.read()
        assert not (tmp_path / "killed/summary.json").exists()
    assert emberline(*arguments).returncode == 0
    calm, killed = (
        xarray.load_dataset(tmp_path / name / "posterior.nc", group="posterior")
        for name in ("calm", "killed")
    )
    xarray.testing.assert_equal(calm, killed)


def test_intervals_cover_truths_drawn_from_the_prior(small, tmp_path):
    configure_jax()  # its cache of compiled code serves all the fits
    retrieval = build(small, *EASY)
    (segment,), spectra = retrieval.segments, jax.jit(retrieval.spectra)
    priors = {name: each.prior.distribution() for name, each in retrieval.parameters.free.items()}
    covered = dict.fromkeys(priors, 0)
    for seed in range(50):
        keys = iter(jax.random.split(jax.random.key(seed), len(priors)))
        truth = {name: float(prior.sample(next(keys))) for name, prior in priors.items()}
        noise = np.random.default_rng(seed).normal(0, np.hypot(segment.order.error, truth["jitter"]))
        segment.order.flux[:] = spectra(retrieval.exact, truth) + noise
        vars(retrieval).pop("likelihood", None)  # it holds the data
        summary = el.sample(model(retrieval), seed=seed, chains=2, ess=100).summary()
        for name, value in truth.items():
            covered[name] += summary[name]["q05"] < value < summary[name]["q95"]
    print(covered)
    assert all(binomtest(count, 50, 0.9).pvalue > 0.01 / len(covered) for count in covered.values())
    assert 0.84 < np.mean(list(covered.values())) / 50 < 0.96


def test_four_detectors_from_init(shared, tmp_path):
    data = shared / "data"
    sources = [
        "--absorber",
        f"CO={data}/exomol/CO/12C-16O/Li2015",
        "--absorber",
        f"H2O={data}/hitran/H2O.data",
    ]
    sources += [word for path in data.glob("cia/H2-*") for word in ("--cia", path)]
    config = tmp_path / "four.toml"
    spectrum = data / "spectra/luhman16a_four_detectors.dat"
    assert emberline("init", spectrum, "--out", config, "--resolving-power", 1e5, *sources).returncode == 0
    summary = retrieve(config, tmp_path / "run")
    assert_converged(summary)
    one = {name: row[1] for name, row in EXPECTED["case2"].items()}
    assert medians(summary)["rv"] == pytest.approx(
        one["rv"] + 0.35, abs=1
    )  # this file lies 0.35 km/s to the red
    assert medians(summary)["vsini"] == pytest.approx(one["vsini"], abs=2)


def test_the_profile_in_100_layers(shared, tmp_path):
    summary = retrieve(EXAMPLES / "luhman16a/profile.toml", tmp_path, *local_sources(shared))
    assert_converged(summary, ess=200, r_hat=1.05)
    pressure = np.geomspace(1e-8, 1e2, 100)
    low, median, high = np.transpose([points(summary)[f"T[{layer}]"] for layer in range(100)])
    for layer in (0, 20, 40, 50, 59, 69, 74, 79, 84, 89, 99):
        power_law = 1294 * pressure[layer] ** 0.0993
        print(f"{pressure[layer]:.2g} bar:", np.round([median[layer], (high - low)[layer], power_law]))
    assert (high - low)[79] < (high - low)[0] / 5  # the data speak near 1 bar, and the prior far above


@pytest.mark.parametrize("widths", ["exomol", "hitemp"])
def test_the_spectroscopic_mass(shared, tmp_path, widths):
    hitemp = [f"absorbers.CO.source={shared}/data/hitran/05_HITEMP2019_4100-4400.par"] * (widths == "hitemp")
    assert_converged(
        retrieve(EXAMPLES / f"luhman16a/mass_{widths}.toml", tmp_path, *local_sources(shared), *hitemp)
    )


def test_the_coronagraph_mock(shared, tmp_path):
    mock = ["--observed", "--noise", 0.16, "--seed", 0, "--out", tmp_path / "mock.csv"]
    assert emberline("simulate", shared / "luhman16a/case1.toml", *mock).returncode == 0
    overrides = [*local_sources(shared), f"data.path={tmp_path}/mock.csv"]
    summary = retrieve(EXAMPLES / "luhman16a/coronagraph.toml", tmp_path / "run", *overrides)
    assert_converged(summary)
    assert medians(summary)["c_to_o"] == pytest.approx(0.62, abs=0.17)  # twice the paper's 90 % half-width
