"""Real line lists against results that were computed independently."""

import jax
import numpy as np
import pytest

import emberline as el
from support.fits import REFERENCE, atmosphere, build, fixing
from support.slow_physics import local_error, relative_error

GRID = el.Grid((4345, 4372), "cm-1", 4500)
GASES = [(500, 1e-3), (1300, 1), (2500, 30)]
pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def reference(shared, name):
    return np.loadtxt(shared / "reference" / f"{name}.csv", delimiter=",", skiprows=1).T[1:]


@pytest.mark.parametrize("method", ["lpf", "modit"])
@pytest.mark.parametrize(
    ("name", "source", "gas"),
    [
        ("xsec_co_li2015_h2", "exomol/CO/12C-16O/Li2015", "H2"),
        ("xsec_co_hitemp_air", "hitran/05_HITEMP2019_4100-4400.par", "air"),
    ],
)
def test_cross_sections(shared, name, source, gas, method):
    temperatures, pressures = np.transpose(GASES)
    cube = el.connect().cross_sections(
        shared / "data" / source,
        GRID,
        temperatures=temperatures,
        pressures=pressures,
        method=method,
        broadening={gas: 1},
    )
    for values, expected in zip(np.diagonal(cube).T, reference(shared, name), strict=True):
        worst, typical = relative_error(values, expected), np.quantile(local_error(values, expected), 0.99)
        print(f"worst {worst:.1e}, 99 % {typical:.1e}, area {values.sum() / expected.sum() - 1:.1e}")
        assert worst < 1e-4 if method == "lpf" else typical < 0.01
        assert values.sum() == pytest.approx(expected.sum(), rel=1e-3)


@pytest.mark.parametrize(
    ("opacity", "tolerance"),
    [
        ("lpf", 1e-4),
        pytest.param("table", 1e-4, marks=pytest.mark.validation),
        pytest.param("modit", 1e-3, marks=pytest.mark.validation),
    ],
)
def test_the_luhman_16_a_spectrum(shared, opacity, tolerance):
    retrieval = build(shared / "luhman16a/case1.toml", *fixing(REFERENCE), f"atmosphere.opacity={opacity}")
    error = relative_error(retrieval.model_orders()[""].flux, reference(shared, "luhman16a_model")[0])
    print(f"{opacity}: {error:.1e}")
    assert error < tolerance


@pytest.mark.parametrize(
    ("case", "values", "expected"),
    [
        ("case1", {"jitter": 0.0134}, 2205.63),
        ("case2", {"log10_gp_variance": -3.8, "log10_gp_length": -1.1}, 3111.95),
    ],
)
def test_the_log_likelihoods(shared, case, values, expected):
    likelihood = build(shared / f"luhman16a/{case}.toml", "atmosphere.opacity=lpf").likelihood
    found = jax.jit(likelihood.__call__)(reference(shared, "luhman16a_model")[0], values)
    print(f"{case}: {found:.3f}")
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.validation
def test_the_outgoing_flux_without_64_bit_mode(shared):
    with jax.enable_x64(False):
        retrieval = build(shared / "luhman16a/case1.toml", "atmosphere.opacity=lpf")
        flux = el.TwoStream()(atmosphere(retrieval, REFERENCE))
    window, whole = retrieval.exact[0].cut.grid.windows[0], retrieval.config.grid.grid()
    first = round(float(whole.position(window.bounds[0])))
    error = relative_error(
        flux[: window.points], reference(shared, "luhman16a_outgoing_flux")[0][first:][: window.points]
    )
    print(f"{error:.1e}")
    assert error < 1e-4


@pytest.mark.validation
@pytest.mark.parametrize("method", ["lpf", "modit"])
def test_one_table_serves_the_whole_prior(shared, method):
    table = build(shared / "luhman16a/case1.toml", f"atmosphere.table_method={method}")
    exact = build(shared / "luhman16a/case1.toml", "atmosphere.opacity=lpf", "atmosphere.precision=double")
    cases = [REFERENCE | {"T0": t0, "alpha": alpha} for t0 in (1000, 1700) for alpha in (0.05, 0.15)]
    for seed in range(20):
        keys = jax.random.split(jax.random.key(seed), len(REFERENCE))
        priors = (table.parameters.free[name].prior.distribution() for name in REFERENCE)
        cases.append(
            {name: prior.sample(key) for name, prior, key in zip(REFERENCE, priors, keys, strict=True)}
        )
    fast, slow = jax.jit(table.spectra), jax.jit(exact.spectra)
    cases = [{name: float(value) for name, value in case.items()} for case in cases]
    error = max(relative_error(fast(table.exact, case), slow(exact.exact, case)) for case in cases)
    print(f"{error:.1e}")
    assert error < 1e-4


@pytest.mark.validation
def test_a_table_from_300_to_4000_k_serves_any_profile_inside(shared):
    overrides = [
        *fixing(REFERENCE),
        "atmosphere.temperature_range=[300,4000]",
        "parameters.T0={normal=[1300,300]}",
    ]
    table = build(shared / "luhman16a/case1.toml", *overrides)
    exact = build(
        shared / "luhman16a/case1.toml", *overrides, "atmosphere.opacity=lpf", "atmosphere.precision=double"
    )
    random, x = np.random.default_rng(0), np.linspace(0, 1, 100)
    profiles = [np.geomspace(300, 4000, 100), np.geomspace(4000, 300, 100), 310 + 500 * x**3, 3000 + 990 * x]
    profiles += [np.interp(x, np.linspace(0, 1, 8), random.uniform(300, 4000, 8)) for _ in range(6)]

    def spectrum(retrieval):
        @jax.jit
        def compute(strip, temperature):
            a = retrieval.column.atmosphere({"T0": 1300.0}, strip.opacities, strip.layers)
            a = el.Atmosphere(a.layers, lambda _: temperature, a.gravity, a.constituents, dtype=a.dtype)
            return strip.cut.observe(el.TwoStream()(a), strip.instrument, {})

        return [np.asarray(compute(retrieval.exact[0], profile)) for profile in profiles]

    error = max(map(relative_error, spectrum(table), spectrum(exact)))
    print(f"{error:.1e}")
    assert error < 1e-4


@pytest.mark.validation
def test_n_stream_converges_at_second_order(shared):
    overrides = [*fixing(REFERENCE), "atmosphere.opacity=lpf", "atmosphere.transfer=n-stream"]
    overrides += ["atmosphere.layer_pressure=middle", "atmosphere.precision=double"]
    spectra = [
        build(shared / "luhman16a/case1.toml", *overrides, f"atmosphere.layers={count}")
        .model_orders()[""]
        .flux
        for count in (50, 100, 200, 400)
    ]
    changes = np.abs(np.diff(np.log(spectra), axis=0)).max(axis=1)
    print(f"changes {changes}, orders {-np.diff(np.log2(changes))}")
    np.testing.assert_allclose(-np.diff(np.log2(changes)), 2, atol=0.1)
