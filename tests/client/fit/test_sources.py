"""What a config says about its sources, and what it is told back."""

import numpy as np
import pytest

import emberline as el
from emberline.config.schema import AtmosphereSection
from emberline.fit.collisions import fetch_cia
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


@pytest.mark.parametrize(("edge", "key"), [(1e-3, None), (0.1, None), (1e-3, "error")])
def test_cia_that_has_died_away_where_it_ends_needs_no_key(edge, key, tmp_path):
    wavenumber = np.arange(4000.0, 5001, 5)
    rows = "".join(f"{x:10.3f} {1e-44 * edge ** ((x - 4000) / 1000):10.3e}\n" for x in wavenumber)
    blocks = (
        f"{'H2-H2':>20}  4000.000  5000.000    201{kelvin:7.1f} 1.000e-44\n{rows}" for kelvin in (500, 2000)
    )
    (path := tmp_path / "made_up.cia").write_text("".join(blocks))
    section = AtmosphereSection(**{"cia_outside": key} if key else {})
    arguments = el.connect(), str(path), el.Grid((4900, 5200), "cm-1", 50), section
    if key or edge > 0.01:
        with pytest.raises(el.EmberlineError, match="covers 4000-5000"):
            fetch_cia(*arguments)
        return
    with pytest.warns(el.EmberlineWarning, match=r"zero beyond 2 um, where its table ends at 0\.1 %"):
        cia = fetch_cia(*arguments)
    np.testing.assert_array_equal(cia.coefficient(1000.0) > 1e-30, cia.grid.wavenumber < 5000)
    with pytest.raises(el.EmberlineError, match="covers 4000-5000"):  # its other end is its peak
        fetch_cia(el.connect(), str(path), el.Grid((3900, 5200), "cm-1", 50), section)
