"""Each kind of observation gives back the truth that made it. All data are SIMULATED."""

import jax
import numpy as np
import pytest
from scipy.special import softmax

import emberline as el
from emberline.cli.startup import configure_jax
from support.observing import C, data, write

pytestmark = [
    pytest.mark.validation,
    pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning"),
]

BINS = {"width_column": "size"}


def imaged(folder, flux):
    """An echelle under the sky, with speckles and outliers; a spectrum with covariance; and photometry."""
    fine, coarse, random = (
        np.geomspace(2.293, 2.299, 400),
        np.linspace(2.29, 2.31, 40),
        np.random.default_rng(1),
    )
    air = 1 - 0.7 * np.exp(-0.5 * ((C * np.log(fine) % 130 - 65) / 6) ** 2)
    host, seen = 1 + 0.3 * np.sin(2e4 * fine), np.zeros(400)
    seen[air > 0.5] = flux[: np.sum(air > 0.5)]
    seen = 30 * (seen + 0.4 * host + 0.01 * random.standard_t(4, 400) + (np.arange(400) % 97 == 1))
    covariance = 1e-4**2 * np.exp(-np.abs(coarse[:, None] - coarse) / 1e-3)
    np.savetxt(folder / "covariance.txt", covariance)
    noisy = flux[-42:-2] + 1.5 * np.linalg.cholesky(covariance) @ random.normal(size=40)
    keys = BINS | {"flux_unit": "Jy", "covariance": str(folder / "covariance.txt")}
    write(folder / "tent.csv", wavelength=[2.29, 2.3, 2.31], transmission=[0, 1, 0])
    bands = {"filter": ["tent", "box"], "low": [2.29, 2.295], "high": [2.31, 2.305], "error": 1e-4}
    photometry = {"path": write(folder / "bands.csv", **bands, flux=random.normal(flux[-2:], 1e-4))}
    photometry |= {"low_edge_column": "low", "high_edge_column": "high", "filter_column": "filter"}
    observations = {
        "echelle": {
            "data": data(folder / "fine.csv", fine, seen, 0.3, {"flux_unit": "F_nu"}),
            "sky": {"transmission": write(folder / "air.csv", wavelength_um=fine, T=air)},
            "flux": {"templates": write(folder / "host.csv", wavelength_um=fine, flux=host)},
            "noise": {"model": "student-t"},
        },
        "ifu": {
            "data": data(folder / "ifu.csv", coarse, noisy, 1e-4, keys, size=5e-4),
            "instrument": {"resolving_power": "NIRSpec/G235H"},
        },
        "camera": {"data": photometry | {"unit": "um", "medium": "vacuum", "flux_unit": "Jy"}},
    }
    free = {
        "T0": (1300, 1100, 1500),
        "log10_mmr_CO": (-2.4, -3, -2),
        "radius": (1.0, 0.7, 1.4),
        "rv": (20, 15, 25),
        "resolving_power_echelle": (45_000, 30_000, 60_000),
        "airmass_ratio_echelle": (1.2, 0.8, 1.6),
        "flux_scale_ifu": (1.1, 0.8, 1.3),
        "error_scale_ifu": (1.5, 0.5, 3),
    }
    tables = {"observations": observations, "flux": {"scale": "absolute", "distance_pc": 10}}
    return tables, {"logg": 5, "alpha": 0.1, "vsini": 4}, free


def transit(folder, flux):
    """Two observations that overlap, with an offset, of a spotted star."""
    first, second = np.r_[1.62, 1.9, 3.6, np.linspace(2.28, 2.32, 9)], np.linspace(2.29, 2.31, 8)
    noisy = np.split(np.random.default_rng(2).normal(flux[:20], 20), [12])
    observations = {
        name: {"data": data(folder / f"{name}.csv", wavelength, depth, 20, BINS, size=4e-3)}
        for name, wavelength, depth in zip("ab", (first, second), noisy, strict=True)
    }
    atmosphere = {"transfer": "transit", "pressure_bar": [1e-7, 10], "rayleigh": True, "cia": []}
    free = {"log10_mmr_CO": (-2.4, -4, -1.5), "radius": (1.35, 1.3, 1.4)}
    free |= {"offset_b": (150, -500, 500), "spot_fraction": (0.08, 0, 0.3)}
    fixed = {"mass": 0.7, "T0": 1300, "alpha": 0, "star_radius": 1.1}
    fixed |= {"star_temperature": 5000, "spot_temperature": 3800}
    return (
        {"observations": observations, "flux": {"scale": "depth-ppm"}, "atmosphere": atmosphere},
        fixed,
        free,
    )


def unequal_noise(random):
    return np.abs(random.normal(size=14)) * np.where(random.random(14) < 0.6, -6, 4)


def eclipse(folder, flux):
    """With unequal errors."""
    noise = unequal_noise(np.random.default_rng(3))
    columns = {"wavelength_um": np.linspace(2.28, 2.32, 14), "flux": flux[:14] + noise, "up": 6, "down": 4}
    table = {"path": write(folder / "x.csv", **columns), "medium": "vacuum"}
    tables = {"data": table | {"upper_error_column": "up", "lower_error_column": "down"}}
    tables |= {"instrument": {"band_width": "contiguous"}, "noise": {"model": "split-normal"}}
    fixed = {"logg": 3.3, "radius": 1.15, "alpha": 0.08, "star_radius": 0.8, "star_temperature": 5000}
    free = {"T0": (1500, 1200, 1800), "log10_mmr_CO": (-2.4, -4, -1.5)}
    return tables | {"flux": {"scale": "eclipse-ppm"}}, fixed, free


def fitted(kind, folder):
    """The fit, its result and the truth."""
    configure_jax()

    def config(flux):
        tables, fixed, free = kind(folder, flux)
        atmosphere = {"pressure_bar": [1e-4, 30], "cia": ["builtin:H2-H2"]} | tables.get("atmosphere", {})
        tables |= {"atmosphere": atmosphere, "absorbers": {"CO": {"source": "builtin:CO"}}}
        tables |= {"parameters": fixed | {name: {"uniform": each[1:]} for name, each in free.items()}}
        return tables | {"sampler": {"ess": 200}, "check": {"draws": 3}}, {x: free[x][0] for x in free}

    tables, truth = config(np.ones(400))
    fixing = {f"parameters.{name}": value for name, value in truth.items()}
    tables, _ = config(np.asarray(el.Fit(tables, fixing).spectrum({})))
    fit = el.Fit(tables)
    assert max(fit._retrieval.strides) > 1
    result = el.retrieve(fit)
    assert result.summary["converged"]
    assert result.summary["complete"]
    assert result.summary["self_check"]["spread"] < 0.5
    return fit, result, truth


@pytest.mark.parametrize("kind", [transit, imaged])
def test_the_truth_is_recovered_through_the_coarse_model(kind, tmp_path):
    fit, result, truth = fitted(kind, tmp_path)
    for name, value in truth.items():
        draws = result.posterior.samples[name]
        print(name, value, draws.mean(), draws.std())
        assert abs(draws.mean() - value) < 3 * draws.std(), name
        assert draws.std() < 0.5 * fit.parameters[name].variance ** 0.5, name


def test_an_eclipse_has_the_posterior_of_a_plain_sum_whose_intervals_cover_the_truth(tmp_path):
    """These data's own noise puts the truth 3.3 deviations out, so coverage is counted over other noise."""
    fit, result, truth = fitted(eclipse, tmp_path)
    grid = np.stack(np.meshgrid(np.linspace(1492, 1508, 41), np.linspace(-2.6, -2.2, 41)), -1).reshape(-1, 2)
    spectrum = jax.jit(fit.spectrum)
    models = np.array([spectrum(dict(zip(truth, point, strict=True))) for point in grid])
    true = np.asarray(spectrum({name: float(value) for name, value in truth.items()}))

    def moments(noise):
        residual = true + noise - models
        weight = softmax(-0.5 * np.sum((residual / np.where(residual < 0, 6, 4)) ** 2, axis=1))
        return (mean := weight @ grid), np.sqrt(weight @ (grid - mean) ** 2)

    mean, deviation = moments(unequal_noise(np.random.default_rng(3)))
    draws = np.array([result.posterior.samples[name].ravel() for name in truth])
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 0.2 * deviation)
    np.testing.assert_allclose(draws.std(axis=1), deviation, rtol=0.15)
    random = np.random.default_rng(0)
    means, deviations = np.swapaxes([moments(unequal_noise(random)) for _ in range(500)], 0, 1)
    covered = np.mean(np.abs(means - list(truth.values())) < 1.645 * deviations, axis=0)
    print(mean, deviation, covered)
    np.testing.assert_allclose(covered, 0.9, atol=0.04)
