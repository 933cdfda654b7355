"""The CRIRES night of HD 209458 b: with planets put into it, as it is, and shuffled."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import binom, qmc

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.retrieval import Retrieval
from emberline.fit.velocities import Velocities
from emberline.observation.filtering import enough_components
from emberline.results.sequences import DETECTED, WHOLE
from support.fits import EXAMPLES, assert_converged, fixing, flags
from support.servers import emberline

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def config(shared, tmp_path_factory):
    copy = shutil.copytree(EXAMPLES / "hd209458b", tmp_path_factory.mktemp("night") / "hd209458b")
    subprocess.run([sys.executable, EXAMPLES / "fetch.py", copy], check=True, capture_output=True)
    return copy / "fit.toml"


@pytest.fixture(scope="module")
def model(config):
    """The sequence, and its planet's spectrum at these values."""
    overrides = {"parameters.alpha": {"uniform": [-0.04, 0.1]}, "parameters.mmr_CO": {"uniform": [0, 0.01]}}
    retrieval = Retrieval(load_config(config, overrides | {"parameters.line_scale": 1}), el.connect())
    spectra = jax.jit(retrieval.spectra)
    return retrieval.sequences[0], lambda **values: np.array(spectra(retrieval.first, values))


def with_nights(sequence, nights):
    own = object.__new__(type(sequence))
    vars(own).update(
        {key: x for key, x in vars(sequence).items() if key not in ("cleaned", "trails")}, nights=nights
    )
    return own


def test_intervals_hold_the_injected_planet_nine_times_in_ten(model):
    """Each posterior is taken as the Gaussian at its peak, so that one compiled program serves them all."""
    (sequence, spectrum), strength, count = model, 2.5, 100
    sequence = with_nights(sequence, sequence.nights)
    as_init_writes = enough_components(sequence.nights[0].orders, sequence.section)
    sequence.section = sequence.section.model_copy(update={"components": as_init_writes})
    pixels, (orbit,), widths = spectrum(alpha=0.08, mmr_CO=0.005), sequence.orbits, np.array([5, 1, 1])

    @jax.jit
    @jax.value_and_grad
    def energy(x, trail):
        kp, vsys, scale = x * widths
        return -trail.gibson(scale * pixels, orbit.velocity(kp, vsys, 0.0), orbit.weight)

    pulls, strengths, unfiltered, signals = [], [], [], []
    for kp, vsys in qmc.scale(qmc.Halton(2, seed=0).random(count), [90, -45], [230, 45]):
        at, truth = {"kp": kp, "vsys": vsys}, np.array([kp, vsys, strength]) / widths
        own = with_nights(sequence, sequence.injected(strength * pixels, at))
        (trail,) = own.trails
        best = minimize(lambda x, t=trail: jax.device_get(energy(x, t)), truth, jac=True, tol=0.05).x
        hessian = np.array(
            [energy(best + x, trail)[1] - energy(best - x, trail)[1] for x in 0.05 * np.eye(3)]
        )
        errors = np.diag(np.linalg.inv((hessian + hessian.T) / 0.2)) ** 0.5
        pulls.append((best - truth) / errors)
        strengths.append(best[2] / strength)
        signals.append(strength / errors[2])

        seen, cross, power = own.seen(strength * pixels, at, 0), 0, 0
        for number, order, _, _ in own.cleaned[0]:
            plain = order._replace(in_time=order.in_time[:, :0], in_pixels=order.in_pixels[:, :3])
            left = plain.of(seen[number][:, order.pixels])
            cross, power = cross + np.sum(left * order.residual), power + np.sum(left**2)
        unfiltered.append(cross / power)
    inside = np.sum(np.abs(pulls) < 1.645, axis=0)
    print(f"inside {inside}; pulls {np.mean(pulls, 0)} +- {np.std(pulls, 0)}; S/N {np.median(signals):.1f}")
    print(f"{as_init_writes} components")
    print(
        f"strength {np.mean(strengths):.3f} +- {np.std(strengths):.3f}, unfiltered {np.mean(unfiltered):.3f}"
    )
    low, high = binom.interval(0.99, count, 0.9)
    assert np.all((low <= inside) & (inside <= high))
    assert np.mean(strengths) == pytest.approx(1, abs=0.03)
    assert np.mean(unfiltered) < 0.85


def test_shuffled_frames_show_no_planet(model):
    """As a fit would, each takes the template with the highest peak. A bright planet is a control."""
    sequence, spectrum = model
    templates = [spectrum(alpha=x, mmr_CO=y) for x in (-0.04, 0.03, 0.1) for y in (1e-5, 1e-2)]
    (night,), chances = sequence.nights, []

    def chance(nights):
        velocities = Velocities([with_nights(sequence, nights)])
        maps = [velocities.map(each, {}) for each in templates]
        return max(maps, key=lambda each: each.peaks()[0].signal_to_noise).false_alarm()

    for seed in range(20):
        shuffled = night[np.random.default_rng(seed).permutation(59)]
        chances.append(chance([replace(shuffled, series=night.series)]))
    print(np.sort(chances))
    assert min(chances) > DETECTED
    assert chance(sequence.injected(40 * templates[-1], {"kp": 110.0, "vsys": 20.0})) <= DETECTED


def test_the_night_as_it_is(config, tmp_path):
    summary = el.retrieve(config, tmp_path, quick=True).summary
    print(json.dumps(summary["sequences"]), summary["parameters"], summary["warnings"])
    assert summary["complete"]
    assert not summary["simulated"]
    is_detected = summary["sequences"]["templates"][WHOLE]["is_detected"]
    assert is_detected != any("not detected" in each for each in summary["warnings"])
    excess = {each["components"]: each["excess_noise"] for each in summary["sequences"]["components"]}
    assert excess[2] > 1.2 > excess[4]


def test_a_planet_is_injected_and_retrieved_by_the_commands(config, tmp_path):
    truth, frames = {"kp": 190, "vsys": -20, "line_scale": 2.5}, tmp_path / "injected.npz"
    for words in (
        ["simulate", config, "--out", frames, *flags(fixing(truth))],
        [
            "retrieve",
            config,
            "--out",
            tmp_path / "run",
            *flags([f"data.path={frames}", "sequence.components=4"]),
        ],
    ):
        done = emberline(*words)
        assert done.returncode == 0, done.stderr
    print(done.stdout, done.stderr)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert_converged(summary)
    assert summary["simulated"]
    assert summary["sequences"]["templates"]["CO"]["is_detected"]
    for name, value in truth.items():
        row = summary["parameters"][name]
        assert abs(row["median"] - value) < row["q95"] - row["q05"]
