"""The examples on real spectra run as their pages say, on the opacities that the test data hold."""

import json

import pytest

from support.examples import local_example
from support.servers import emberline

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def fitted(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")

    def fitted(name):
        done = emberline("retrieve", local_example(name, shared, folder), "--out", folder / name / "run")
        assert done.returncode == 0, done.stderr
        print(done.stdout)
        summary = json.loads((folder / name / "run/summary.json").read_text())
        assert summary["complete"]
        return summary

    return fitted


def test_wasp39b_bounds_its_carbon_dioxide(fitted):
    summary = fitted("wasp39b")
    assert summary["converged"]
    assert "upper_limit" not in summary["parameters"]["log10_mmr_CO2"]
    assert not [each for each in summary["warnings"] if "CO2" in each]


@pytest.mark.parametrize("name", ["2mass0415", "hr8799e"])
def test_a_wide_spectrum_is_fitted_within_its_noise(fitted, name):
    summary = fitted(name)
    assert len(summary["chi_square"]) == 2
    assert not [each for each in summary["notes"] if "times the noise" in each]
