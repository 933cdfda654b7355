"""Error scales, covariances, offsets, templates and robust noise, against SciPy. The data are simulated."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import emberline as el
from support.observing import Observer, data, write

SIZE = 40
RANDOM = np.random.default_rng(5)
WAVELENGTH = RANDOM.permutation(np.linspace(2.2, 2.21, SIZE))
MODEL = 1 + 0.3 * np.sin(3000 * WAVELENGTH)
MODEL /= MODEL.mean()
ERROR = RANDOM.uniform(0.02, 0.04, SIZE)
FLUX = MODEL + 1.5 * ERROR * RANDOM.normal(size=SIZE)
COVARIANCE = np.outer(ERROR, ERROR) * np.exp(-np.abs(WAVELENGTH[:, None] - WAVELENGTH) / 1e-3)
BANDS = {"band_width": 2.5e-4}
DEPTH = {"atmosphere": {"transfer": "transit"}, "flux": {"scale": "depth"}}
NOISE = {"error_scale": {"uniform": [0.5, 3]}, "jitter": {"uniform": [0, 1]}}
VALUES = {"error_scale": 1.4, "jitter": 0.01}


def assert_agrees(observer, plain, values, tolerance=1e-8, slope=1e-6):
    """In value, and in the gradient by each parameter and along one change of the model."""
    direction, likelihood = np.cos(np.arange(SIZE)), observer.likelihood

    def at(function):
        return lambda x: function(MODEL + x[0] * direction, dict(zip(values, x[1:], strict=True)))

    origin = np.array([0.0, *values.values()])
    value, gradient = jax.jit(jax.value_and_grad(at(likelihood)))(origin)
    assert value == pytest.approx(at(plain)(origin), abs=tolerance)
    fast, steps = jax.jit(at(likelihood)), 1e-6 * np.eye(len(origin))
    reference = at(plain) if tolerance < 1e-6 else fast
    np.testing.assert_allclose(
        gradient, [(reference(origin + h) - reference(origin - h)) / 2e-6 for h in steps], slope
    )


def marginal(flux, covariance, basis):
    """Under a flat prior on each column's coefficient."""
    precision = basis.T @ np.linalg.solve(covariance, basis)
    best = basis @ np.linalg.solve(precision, basis.T @ np.linalg.solve(covariance, flux))
    peak = stats.multivariate_normal(best, covariance).logpdf(flux)
    return peak - 0.5 * np.linalg.slogdet(precision / (2 * np.pi))[1], best


def test_a_covariance_with_an_error_scale_a_free_level_and_templates(tmp_path):
    np.savetxt(tmp_path / "covariance.txt", COVARIANCE)
    grid = np.linspace(2.19, 2.22, 3001)
    host = write(tmp_path / "host.csv", wavelength_um=grid, flux=7e5 * (2 + np.cos(900 * grid)))
    keys = {"covariance": str(tmp_path / "covariance.txt"), "flux_unit": "F_nu"}
    table = data(tmp_path / "x.csv", WAVELENGTH, FLUX, ERROR, keys)
    observer = Observer(NOISE, data=table, instrument=BANDS, flux={"templates": host, "template_degree": 1})
    templates = observer.segments[0].templates.T
    shape, x = 2 + np.cos(900 * WAVELENGTH), np.interp(1 / WAVELENGTH, [1 / 2.21, 1 / 2.2], [-1, 1])
    np.testing.assert_allclose(templates, np.c_[shape, shape * x] / np.mean(shape**2) ** 0.5, atol=1e-6)

    def noise(values):
        return values["error_scale"] ** 2 * COVARIANCE + values["jitter"] ** 2 * np.eye(SIZE)

    assert_agrees(observer, lambda x, values: marginal(FLUX, noise(values), np.c_[x, templates])[0], VALUES)
    likelihood, basis = observer.likelihood, np.c_[MODEL, templates]
    found, each = jax.jit(lambda *x: (likelihood.predict(*x), likelihood.pointwise(*x)))(MODEL, VALUES)
    whole, best = marginal(FLUX, noise(VALUES), basis)
    np.testing.assert_allclose(found.model, best, rtol=1e-9)
    assert found.standard @ found.standard == pytest.approx(
        (FLUX - best) @ np.linalg.solve(noise(VALUES), FLUX - best)
    )
    without = marginal(FLUX[1:], noise(VALUES)[1:, 1:], basis[1:])[0]
    assert each[0] == pytest.approx(whole - without)


def student(flux, model, values):
    scale = np.hypot(values["error_scale"] * ERROR, values["jitter"])
    return stats.t.logpdf(flux, values["degrees_of_freedom"], model, scale).sum(axis=-1)


def split(flux, model, values):
    above, below = (np.hypot(values["error_scale"] * ERROR * x, values["jitter"]) for x in (1.3, 0.8))
    own = np.where(model > flux, above, below)
    return (stats.norm.logpdf(flux, model, own) + np.log(2 * own / (above + below))).sum(axis=-1)


@pytest.mark.parametrize("is_free", [False, True])
@pytest.mark.parametrize("law", [student, split])
def test_noise_that_is_not_gaussian(law, is_free, tmp_path):
    flux, parameters, values = FLUX.copy(), NOISE, VALUES
    if law is student:
        flux[[3, 17]] = 300, -2
        parameters = NOISE | {"degrees_of_freedom": {"uniform": [1, 30]}}
        values = VALUES | {"degrees_of_freedom": 3.0}
    path = write(
        tmp_path / "x.csv", wavelength_um=WAVELENGTH, flux=flux, a=1.3 * ERROR, b=0.8 * ERROR, e=ERROR
    )
    keys = {"error_column": "e"} if law is student else {"upper_error_column": "a", "lower_error_column": "b"}
    observer = Observer(
        parameters,
        data={"path": path, "medium": "vacuum"} | keys,
        instrument=BANDS,
        noise={"model": "student-t" if law is student else "split-normal"},
        **({} if is_free else DEPTH),
    )
    if not is_free:
        return assert_agrees(observer, lambda *x: law(flux, *x), values)
    levels = np.linspace(0.9, 1.1, 2001)[:, None]
    # Laplace's method errs by a number of the order of one over the root of the pixels, or less.
    assert_agrees(
        observer, lambda x, y: logsumexp(law(flux, levels * x, y)) + np.log(1e-4), values, 0.1, 1e-4
    )
    level = jax.jit(observer.likelihood.predict)(MODEL, values).model / MODEL
    np.testing.assert_allclose(level, levels[law(flux, levels * MODEL, values).argmax(), 0], atol=1e-4)


def test_each_observation_has_its_own_offset_and_scale_and_an_order_may_too(tmp_path):
    orders = np.where(WAVELENGTH < 2.205, 1, 2)
    tables = {
        name: {"data": data(tmp_path / f"{name}.csv", WAVELENGTH, keys={"flux_unit": "Jy"}, order=orders)}
        for name in "ab"
    }
    wide = {"uniform": [0.1, 2]}
    parameters = {"offset": wide, "offset_b_2": wide, "flux_scale_b": wide, "error_scale_a": wide}
    parameters |= {"parallax": {"normal": [100, 1]}}
    observer = Observer(parameters, observations=tables, instrument=BANDS, flux={"scale": "absolute"})
    values = {"offset_a": 0.1, "offset_b": 0.2, "offset_b_2": 0.3, "flux_scale_b": 1.5, "parallax": 200.0}
    assert set(observer.parameters.free) == {*values, "error_scale_a_1", "error_scale_a_2"}
    assert observer.parameters.free["offset_a"].quantity.unit == "Jy"
    level = 1e7 / 2.99792458e10 * 1e23 * (7.1492e9 / (5 * 3.0856775814913673e18)) ** 2
    expected = {"a_1": level + 0.1, "a_2": level + 0.1, "b_1": 1.5 * level + 0.2, "b_2": 1.5 * level + 0.3}
    found = observer(values, spectrum=lambda x: 1e7 + 0 * x)
    np.testing.assert_allclose(
        found, [expected[x.name] for x in observer.segments for _ in x.order.flux], 1e-6
    )


def test_an_offset_on_a_free_scale_is_in_the_datas_unit(tmp_path):
    table = data(tmp_path / "x.csv", WAVELENGTH, 50.0, keys={"flux_unit": "F_nu"})
    observer = Observer({"offset": {"uniform": [0, 20]}}, data=table, instrument=BANDS)
    function = jax.jit(observer.function())
    np.testing.assert_allclose(50 * function({"offset": 10.0}), 40 * function({"offset": 0.0}) + 10, 1e-9)


def test_mistakes_are_named(tmp_path):
    def matrix(name, values):
        np.savetxt(tmp_path / name, values)
        return table | {"covariance": str(tmp_path / name)}

    table = data(tmp_path / "x.csv", WAVELENGTH, FLUX, ERROR)
    host = write(tmp_path / "host.csv", wavelength_um=np.linspace(2.19, 2.22, 30), flux=1.0)
    short = write(tmp_path / "short.csv", wavelength_um=np.linspace(2.19, 2.205, 30), flux=1.0)
    for message, tables in {
        "not positive definite": {"data": matrix("a.txt", 2 * COVARIANCE - np.diag(ERROR**2))},
        "cannot use": {"data": matrix("b.txt", COVARIANCE), "noise": {"model": "gp-matern32"}},
        "two errors for each pixel": {"noise": {"model": "split-normal"}},
        "a sum of the others": {"flux": {"templates": [host, host]}},
        "short.csv, covers 2.19-2.205 um": {"flux": {"templates": [short]}},
        "flux_scale is not a parameter": {"parameters": {"flux_scale": 1.1}},
        "log10_rv_offset_1 is not a parameter": {"parameters": {"log10_rv_offset_1": 0.1}},
    }.items():
        with pytest.raises(el.EmberlineError, match=message):
            Observer(**{"data": table, "instrument": BANDS} | tables)
