"""A SIMULATED L/T dwarf, with quenched chemistry under a silicate cloud, gives back its truth."""

import numpy as np
import pytest

import emberline as el
from emberline.cli.startup import configure_jax
from support.observing import write

FREE = {  # the truth, and the ends of the prior
    "metallicity": (0.3, -1, 1),
    "c_to_o": (0.5, 0.1, 0.8),
    "log10_quench_pressure": (0.1, -1.5, 1),
    "MgSiO3_settling": (3.0, 0.5, 8),
    "T0": (1350.0, 1200, 1500),
    "logg": (4.8, 4, 5.5),
    "radius": (1.0, 0.7, 1.4),
}


@pytest.mark.validation
@pytest.mark.filterwarnings("ignore::emberline.EmberlineWarning")
@pytest.mark.parametrize("quick", [True, False], ids=["laplace", "sampled"])
def test_metallicity_c_to_o_quenching_and_settling_are_recovered(shared, tmp_path, quick):
    configure_jax()
    wavelength, path = np.exp(np.arange(0.1, 1.6, 1 / 50)), tmp_path / "dwarf.csv"
    config = {
        "data": {"path": str(path), "medium": "vacuum", "flux_unit": "mJy"},
        "instrument": {"band_width": "contiguous"},
        "flux": {"scale": "absolute", "distance_pc": 10},
        "atmosphere": {
            "chemistry": "equilibrium",
            "transfer": "scattering",
            "clouds": ["MgSiO3"],
            "pressure_bar": [1e-3, 40],
            "cia": [str(shared / f"data/cia/{pair}_wide.cia.bz2") for pair in ("H2-H2", "H2-He")],
        },
        "absorbers": {x: {"source": str(shared / f"data/tables/{x}.h5")} for x in ("H2O", "CH4", "CO2")},
        "parameters": {"alpha": 0.18, "kzz": 1e8} | {x: {"uniform": each[1:]} for x, each in FREE.items()},
        "sampler": {"ess": 200, "starts": 2},
        "check": {"draws": 3},
    }
    write(path, wavelength_um=wavelength, flux=1 + 0 * wavelength, error=1.0)
    flux = np.asarray(el.Fit(config).spectrum({name: each[0] for name, each in FREE.items()}))
    error = np.median(flux) / 50
    write(path, wavelength_um=wavelength, flux=np.random.default_rng(0).normal(flux, error), error=error)
    result = el.retrieve(config, out=tmp_path / "run", quick=quick)
    print(result.summary["warnings"], result.summary["gradient_evaluations"])
    for name, (truth, low, high) in FREE.items():
        draws = result.posterior.samples[name]
        print(f"{name}: {truth}, {draws.mean():.3f} ± {draws.std():.3f}")
        assert abs(draws.mean() - truth) < 3 * draws.std(), name
        assert draws.std() < (high - low) / 10, name
    assert result.summary["complete"]
    if not quick:
        assert result.summary["converged"]
        assert result.summary["self_check"]["spread"] < 0.5
