"""The whole model, as a config builds it."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import emberline as el
from emberline.inference.target import Target
from emberline.results import checks
from emberline.results.diagnostics import VELOCITIES, Emission, cross_correlation, emission
from support.fits import SMALL, SMALL_TRUTH, build, fixing, model

EVERYTHING = [
    "parameters.q1={uniform=[0,1]}",
    "parameters.q2={uniform=[0,1]}",
    "parameters.microturbulence={uniform=[0,2]}",
    "atmosphere.precision=double",
]
GP = [
    "noise.model=gp-rbf",
    "parameters.log10_gp_variance={uniform=[-5,-3]}",
    "parameters.gp_length={uniform=[0.02,0.1]}",
]


@pytest.mark.parametrize(
    "overrides",
    [
        pytest.param(["atmosphere.transfer=two-stream", *GP], marks=pytest.mark.validation),
        ["flux={scale='normalised',continuum_degree=2}"],
        pytest.param(["atmosphere.opacity=lpf"], marks=pytest.mark.validation),
        pytest.param(["atmosphere.opacity=modit"], marks=pytest.mark.validation),
    ],
    ids=["table-two-stream-gp", "table-normalised", "lpf", "modit"],
)
def test_every_gradient_matches_finite_differences_and_is_finite_over_the_prior(small, overrides):
    target = Target(model(build(small, *EVERYTHING, *overrides)))
    draws = target.prior_draws(0, 20)
    for point in draws[:2]:
        expected = [
            (target(point + step)[0] - target(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(target.size)
        ]
        np.testing.assert_allclose(target(point)[1], expected, rtol=1e-4, atol=1e-6 * np.abs(expected).max())
    corners = np.where(draws > np.median(draws, axis=0), 30, -30) * (np.abs(draws).mean(axis=0) < 3)
    corners[:, np.ptp(draws, axis=0) < 0.5] = draws[0, np.ptp(draws, axis=0) < 0.5]  # the mass has no corner
    assert all(np.isfinite(target(point)[0]) for point in [*draws, *np.minimum(corners, 20)])


def test_the_table_gives_lpfs_spectrum_and_single_precision_doubles(small):
    table, exact = build(small), build(small, "atmosphere.opacity=lpf", "atmosphere.precision=double")
    fast, slow = jax.jit(table.spectra), jax.jit(exact.spectra)
    for t0, alpha in [(1100, 0.07), (1100, 0.13), (1500, 0.07), (1500, 0.13), (1234, 0.111)]:
        values = SMALL_TRUTH | {"T0": float(t0), "alpha": alpha, "mmr_CO": 0.02, "radius": 1.5}
        np.testing.assert_allclose(fast(table.exact, values), slow(exact.exact, values), rtol=1e-4)
    assert jax.jit(table.log_likelihood)(table.exact, SMALL_TRUTH | {"T0": 3000.0, "jitter": 0.0}) == -np.inf


def test_the_clear_column_of_a_patchy_sky_is_checked_too(small):
    deck = ["atmosphere.clouds=deck", "parameters.deck_pressure=0.1", "atmosphere.pressure_bar=[1e-5,1]"]
    cover = "parameters.cloud_cover={uniform=[0,1]}"
    retrieval = build(small, *fixing(SMALL_TRUTH), *deck, cover, "atmosphere.opacity=lpf")
    patchy, overcast = (emission(retrieval, retrieval.exact, {"cloud_cover": each}) for each in (0.7, 1.0))
    (finding,) = checks.pressure_findings(patchy)
    assert "through the clear column" in finding
    assert checks.pressure_findings(overcast) == []
    np.testing.assert_allclose(patchy[0].contribution.sum(axis=0), 1, rtol=1e-5)
    assert patchy[0].contribution[-1].mean() > 0.3 > 1e-3 > overcast[0].contribution[-1].mean()


def test_narrowing_a_prior_computes_nothing(small, monkeypatch):
    build(small)
    monkeypatch.setattr(
        "emberline_server.compute.tiling.compute_tiles", lambda *_: pytest.fail("it computed")
    )
    narrower = ["parameters.T0={uniform=[1200,1400]}", "parameters.mmr_CO={uniform=[0,0.001]}"]
    assert build(small, *narrower).service.records[-1]["measured_error"] < 1e-4


@pytest.fixture
def two_orders(small, tmp_path):
    """The small spectrum twice, as orders a and b, and a few pixels of b far away."""
    rows = np.loadtxt(small.parent / "small.csv", delimiter=",", skiprows=2)
    far = rows[:10] + np.array([0.03, 0, 0])
    lines = [
        f"{name},{w},{f},{e}" for name, part in (("a", rows), ("b", np.r_[rows, far])) for w, f, e in part
    ]
    (tmp_path / "small.csv").write_text("\n".join(["order,wavelength,flux,error", *lines]) + "\n")
    (tmp_path / "two.toml").write_text(SMALL)
    return tmp_path / "two.toml"


def test_orders_have_their_own_grid_instrument_offset_and_noise(small, two_orders):
    overrides = [*fixing(SMALL_TRUTH), "atmosphere.opacity=lpf", "grid.velocity_step=0.4"]
    both = build(
        two_orders,
        *overrides,
        "instrument.resolving_power={a=50000,b=30000}",
        "parameters.rv_offset={normal=[0,1]}",
    )
    assert set(both.parameters.free) == {"jitter_a", "jitter_b", "rv_offset_b"}
    (strip,) = both.exact
    assert len(strip.cut.grid.windows) == 2
    assert strip.cut.grid.points < 2500  # the gap alone would take 9000

    values = {"jitter_a": 0.0, "jitter_b": 0.05, "rv_offset_b": 1.5}
    pixels, total = jax.jit(lambda w: (both.spectra(w, values), both.log_likelihood(w, values)))(both.exact)
    a, b = np.split(pixels, [120])
    alone = build(small, *overrides, "instrument.resolving_power=30000", "parameters.rv=21.5").model_orders()[
        ""
    ]
    np.testing.assert_allclose(b[:120], alone.flux, rtol=2e-6)
    assert np.abs(a - alone.flux).max() > 0.01
    first, second = (each.order.flux for each in both.segments)
    assert total == pytest.approx(
        norm(a, 0.02).logpdf(first).sum() + norm(b, np.hypot(0.02, 0.05)).logpdf(second).sum()
    )


def test_several_instruments_inherit_the_top_level_tables(small, tmp_path):
    data = f"data = {{ path = '{small.parent / 'small.csv'}', unit = 'um', medium = 'vacuum' }}"
    text = SMALL[SMALL.index("[instrument]") :] + f"[observations.one]\n{data}\n[observations.two]\n{data}\n"
    (tmp_path / "both.toml").write_text(
        text + "flux = { scale = 'normalised' }\nnoise = { per_order = false }\n"
    )
    retrieval = build(
        tmp_path / "both.toml", "atmosphere.opacity=lpf", "parameters.rv_offset_two={uniform=[-1,1]}"
    )
    assert [(each.name, bool(each.scale.normalised)) for each in retrieval.segments] == [
        ("one", False),
        ("two", True),
    ]
    assert {"jitter_one", "jitter", "rv_offset_two"} == set(retrieval.parameters.free) - set(SMALL_TRUTH)


def test_a_normalised_fit_ignores_the_datas_scale_and_tilt(small):
    retrieval = build(small, "atmosphere.opacity=lpf", "flux={scale='normalised',continuum_degree=1}")
    (segment,) = retrieval.segments
    tilted = segment.order.flux / (3 + 0.2 * (segment.order.wavenumber - 4359))
    np.testing.assert_allclose(
        retrieval.likelihood.predict(tilted, {"jitter": 0.0}).model, segment.order.flux, rtol=1e-9
    )


def posterior_at(values, spread=0.0):
    random = np.random.default_rng(0)
    samples = {
        name: value * (1 + spread * random.standard_normal((2, 500))) for name, value in values.items()
    }
    return el.Posterior(samples, {}, 0)


def test_piling_is_flagged_only_at_bounds_that_physics_does_not_set(small):
    retrieval = build(small, "atmosphere.opacity=lpf", *EVERYTHING)
    posterior = posterior_at(
        SMALL_TRUTH | {"jitter": 0.01, "q1": 0.5, "q2": 0.5, "microturbulence": 1.0}, 0.01
    )
    edge, flat = (
        np.abs(np.random.default_rng(1).normal(size=(2, 500))),
        np.linspace(0, 1, 1000).reshape(2, 500),
    )
    posterior.samples.update(q1=1 - 0.1 * edge, mmr_CO=1e-4 * edge, rv=15 + 10 * flat)
    assert checks.bound_findings(retrieval, posterior) == []
    posterior.samples["T0"] = 1500 - 10 * edge
    (finding,) = checks.bound_findings(retrieval, posterior)
    assert finding.startswith("T0 piles against the upper bound of its prior, 1500")


@pytest.mark.parametrize(
    ("top", "total", "words"), [(1e-4, 50, []), (1e-4, 2, ["below"]), (0.5, 50, ["above"])]
)
def test_a_photosphere_outside_the_pressure_range_is_flagged(top, total, words):
    findings = checks.pressure_findings([Emission(None, None, np.array([[top]]), np.array([[total]]))])
    assert [finding.split()[3] for finding in findings] == words


def test_cross_correlation_peaks_at_the_shift_and_is_in_units_of_the_noise():
    random = np.random.default_rng(0)
    velocity = np.arange(6000.0)
    wavenumber, template = 4300 * np.exp(velocity / 299792.458), random.normal(size=6000)
    signal = 0.5 * np.roll(template, -12) + random.normal(0, 2, 6000)  # lower wavenumbers are redder
    product, power = cross_correlation(wavenumber, signal, template, np.full(6000, 2.0))
    ratio = product / np.sqrt(power)
    assert VELOCITIES[np.argmax(ratio)] == 12
    assert ratio.max() == pytest.approx(0.25 * np.sqrt(6000), abs=3)
    assert np.delete(ratio, np.argmax(ratio)).std() == pytest.approx(1, abs=0.1)
