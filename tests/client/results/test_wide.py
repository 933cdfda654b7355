"""What the report says of a wide spectrum with covariance, bins and photometry. All is SIMULATED."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from astropy import constants, units

import emberline as el
from emberline.fit.exact import Exact
from emberline.results import checks, diagnostics, figures
from emberline.results.bolometric import bolometric, filled
from support.observing import data, write
from support.tables import write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

BEST = {"radius": np.array(1.0), "error_scale_blue": np.array(2.0)}
POSTERIOR = SimpleNamespace(optimum=BEST, draws=lambda _: [BEST, BEST | {"radius": np.array(np.nan)}])
BLUE, RED = np.geomspace(1, 3, 12), np.geomspace(4, 9, 9)
COVARIANCE = 1e-6 * 0.7 ** np.abs(np.subtract.outer(range(12), range(12)))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    table = write_hdf5(folder / "water.h5", bin_edges=300 * np.exp(np.arange(430) / 100))
    np.savetxt(folder / "c.txt", COVARIANCE)
    keys = {"flux_unit": "Jy", "width_column": "size"}
    own = keys | {"covariance": str(folder / "c.txt")}
    band = write(folder / "f.csv", filter=["box"], wave_low=3.2, wave_high=3.8, flux=0.02, error=1e-3)
    observations = {
        "blue": data(folder / "b.csv", BLUE, 0.02, 1e-3, own, size=0.1 * BLUE),
        "red": data(folder / "r.csv", RED, 0.02, 1e-3, keys, size=0.1 * RED),
        "camera": {"path": band, "unit": "um", "medium": "vacuum", "flux_unit": "Jy"},
    }

    def fitted(**observations):
        parameters = {
            "logg": 4.5,
            "T0": 1200,
            "alpha": 0.08,
            "mmr_H2O": 1e-3,
            "radius": {"uniform": [0.5, 2]},
        }
        return el.Fit(
            {
                "observations": {name: {"data": each} for name, each in observations.items()},
                "flux": {"scale": "absolute", "distance_pc": 10},
                "atmosphere": {"pressure_bar": [1e-4, 50]},
                "absorbers": {"H2O": {"source": str(table)}},
                "parameters": parameters | {"error_scale_blue": {"uniform": [0.5, 3]}},
            }
        )

    return SimpleNamespace(fit=fitted(**observations), of=fitted, observations=observations)


def test_the_luminosity_is_all_the_light_that_a_telescope_would_gather(fitted, tmp_path):
    edges = np.geomspace(0.48, 32, 141)
    ends = {"flux_unit": "Jy", "low_edge_column": "low", "high_edge_column": "high"}
    whole = data(tmp_path / "a.csv", (edges[1:] + edges[:-1]) / 2, keys=ends, low=edges[:-1], high=edges[1:])
    hertz = -np.diff((edges * units.um).to(units.Hz, units.spectral()))
    light = np.sum(np.asarray(fitted.of(blue=whole).spectrum(BEST)) * units.Jy * hertz) * (10 * units.pc) ** 2
    found = bolometric(fitted.fit._retrieval, POSTERIOR)
    kelvin = (light / constants.R_jup**2 / constants.sigma_sb).si.value ** 0.25
    assert found["effective_temperature"]["median"] == pytest.approx(kelvin, rel=1e-3)
    suns = (4 * np.pi * light / constants.L_sun).si.value
    assert 10 ** found["log10_luminosity"]["median"] == pytest.approx(suns, rel=4e-3)
    red = fitted.of(blue=fitted.observations["red"])
    assert bolometric(red._retrieval, POSTERIOR) is None


def test_gaps_in_a_black_body_are_filled_with_it():
    wavenumber = np.r_[np.geomspace(1000, 2000, 300), np.geomspace(4000, 9000, 300)]
    flux, runs = 3.741772e-5 * wavenumber**3 / np.expm1(1.438777 * wavenumber / 1500), np.s_[:300, 300:]
    total = filled(wavenumber, flux, runs) + sum(np.trapezoid(flux[x], wavenumber[x]) for x in runs)
    assert total == pytest.approx(5.670374e-5 * 1500**4, rel=1e-3)


def test_chi_square_and_the_figure(fitted):
    retrieval = fitted.fit._retrieval
    spectra = diagnostics.spectra_dataset(retrieval, POSTERIOR, Exact(retrieval))
    residual = 0.02 - np.asarray(fitted.fit.spectrum(BEST))[:12]
    value = residual @ np.linalg.solve(COVARIANCE, residual)
    expected = {"value": value, "with_fitted_noise": value / 4, "pixels": 12}
    assert diagnostics.chi_square(retrieval, spectra)["blue"] == pytest.approx(expected, rel=1e-4)
    np.testing.assert_allclose(spectra["band"][1], spectra["model"])  # the draw with no spectrum is left out
    top, _ = figures.fit_figure(spectra, simulated=True).axes
    bars = {each.get_label(): each.lines[2][0].get_segments() for each in top.containers}
    assert (top.get_xscale(), len(bars["model in filters"])) == ("log", 1)
    np.testing.assert_allclose(np.array(bars["simulated red"])[..., 0], np.outer(RED, [0.95, 1.05]))
    np.testing.assert_allclose(bars["simulated camera"][0][:, 0], [3.2, 3.8], rtol=1e-3)


def test_residuals_are_judged_by_the_covariance():
    def spectra(residual, standard):
        columns = {"flux": residual, "model": 0 * residual, "error": 1 + 0 * residual}
        columns |= {"standard_residual": standard, "band_with_gp": np.nan * residual}
        columns |= {"coordinate": np.arange(300), "order": ["ifu"] * 300}
        return xarray.Dataset({name: ("pixel", each) for name, each in columns.items()})

    wave, white = 4 * np.sin(np.arange(300) / 30), np.random.default_rng(0).normal(size=300)
    explained, unexplained = spectra(wave, white), spectra(wave, wave)
    assert checks.match_findings(explained)
    assert not checks.match_findings(explained, whitened={"ifu": white @ white})
    assert not checks.scatter_notes(explained) + checks.residual_notes(explained, ["ifu"])
    assert f"of ifu are {np.mean(wave**2) ** 0.5:.1f} times the noise" in checks.scatter_notes(unexplained)[0]
    assert not checks.scatter_notes(unexplained, robust=["ifu"])
    assert "covariance does not explain" in checks.residual_notes(unexplained, ["ifu"])[0]
