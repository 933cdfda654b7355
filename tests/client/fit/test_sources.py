"""What a config says about its sources, and what it is told back."""

import numpy as np
import pytest

import emberline as el
from support.fits import SMALL, build
from support.synthetic import as_bytes, cia_rows, par_records


@pytest.fixture
def config(tmp_path):
    spectrum = np.c_[np.geomspace(2.2930, 2.2952, 120), [1] * 120, [0.02] * 120]
    np.savetxt(tmp_path / "small.csv", spectrum, delimiter=",")
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def test_an_absorber_takes_its_own_name_from_a_file_of_several_species(config, tmp_path):
    records = par_records(5, 4357, 4360, molecule=1) + par_records(3, 4357, 4360)
    (tmp_path / "all.par").write_bytes(as_bytes(records))
    overrides = f"absorbers.CO.source={tmp_path}/all.par", "atmosphere.opacity=lpf"
    (lines,) = (
        each for each in build(config, *overrides).service.records if each["request"]["kind"] == "lines"
    )
    assert lines["provenance"]["lines"] == 3
    with pytest.raises(el.EmberlineError, match=r"no lines of NH3\. Correct absorbers\.CO\.species"):
        build(config, *overrides, "absorbers.CO.species=NH3")


def test_a_grid_beyond_the_cia_names_the_configs_key(config, tmp_path):
    (tmp_path / "far.cia").write_bytes(as_bytes(cia_rows("H2-H2", [(300, [100, 200], [1e-45, 1e-45])])))
    with pytest.raises(el.EmberlineError, match=r'with atmosphere\.cia_outside = "zero"'):
        build(config, f"atmosphere.cia=['{tmp_path}/far.cia']")
