"""Features combined at random, against a slow twin. All data are simulated.

The twin's atmosphere sums every line directly, in float64 on many more pressures, and is seen at rest in
narrow bins of Jy or of depth. NumPy and Astropy then move, rotate, convert and observe that.
"""

import random

import jax
import numpy as np
import pytest
from astropy import constants, units
from astropy.modeling.models import BlackBody
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import emberline as el
from emberline.fit import exact
from emberline.fit.stage import Stage
from support.observing import C, data
from support.synthetic import as_bytes, par_records

pytestmark = [pytest.mark.validation, pytest.mark.filterwarnings("ignore::emberline.EmberlineWarning")]

PIXELS = 2.2940 * np.exp(np.arange(24) * 9 / C)  # um
FINE = 2.2940 * np.exp(np.arange(-130, 340, 0.25) / C)
STAR = {"star_radius": 0.9, "star_temperature": 5200}

# (keys of [atmosphere], parameters)
PROFILES = [
    ({}, {"T0": 1250, "alpha": 0.08}),
    ({"temperature": "guillot"}, {"T_int": 400, "T_eq": 1200, "kappa_ir": 0.01, "gamma": 0.4}),
    (
        {"temperature": "spline", "temperature_knots_bar": [1e-4, 0.03, 1, 30]},
        {"T_1": 900, "T_2": 1150, "T_3": 1400, "T_4": 2100},
    ),
]
GASES = [
    ({}, {"mmr_CO": 3e-3, "mmr_H2O": 1e-3}),
    ({"mean_molecular_weight": "composition"}, {"mmr_CO": 0.05, "mmr_H2O": 0.1}),
    ({"chemistry": "equilibrium"}, {"metallicity": 0.5, "c_to_o": 0.6}),
    ({"chemistry": "equilibrium"}, {"metallicity": -0.2, "c_to_o": 0.4, "quench_pressure": 3}),
]
CLOUD = {"cloud_base": 0.8, "cloud_depth": 2, "cloud_settling": 3, "cloud_slope": 1}
SILICATE = {"MgSiO3_settling": 2, "MgSiO3_radius": 0.5, "MgSiO3_base": 1.5, "MgSiO3_mmr": 3e-4}
CLOUDS = [
    ({}, {}),
    ({"clouds": ["deck"]}, {"deck_pressure": 0.3}),
    ({"clouds": ["cloud", "haze"]}, CLOUD | {"haze_opacity": 0.02, "cloud_cover": 0.7}),
    ({"clouds": ["cloud"], "transfer": "scattering"}, CLOUD | {"cloud_albedo": 0.7, "cloud_asymmetry": 0.4}),
    ({"clouds": ["MgSiO3"], "transfer": "scattering"}, SILICATE),
    (
        {"clouds": ["MgSiO3", "deck"], "transfer": "scattering"},
        SILICATE | {"deck_pressure": 3, "cloud_cover": 0.5},
    ),
]
SCALES = ["mJy", "W/m2/um", "ph/s/cm2/nm", "normalised", "eclipse-ppm", "depth-percent"]


def mean_in_pixels(position, flux, resolving_power, width):
    """`position` is ln(wavelength), ascending, and `width` each bin's own in um."""
    if width is None:
        weights = np.exp(
            -4 * np.log(2) * ((position - np.log(PIXELS)[:, None]) * resolving_power[:, None]) ** 2
        )
        return weights @ flux / weights.sum(axis=1)
    low, high = np.log(PIXELS - width / 2), np.log(PIXELS + width / 2)
    if resolving_power is None:
        step = position[1] - position[0]
        area = CubicSpline(position + step / 2, np.cumsum(flux) * step)
        return (area(high) - area(low)) / (high - low)
    deviation = 1 / (resolving_power[:, None] * np.sqrt(8 * np.log(2)))
    weights = ndtr((high[:, None] - position) / deviation) - ndtr((low[:, None] - position) / deviation)
    return weights @ flux / weights.sum(axis=1)


def rotated(position, flux, vsini):
    """Of a uniform disc, as the mean of its strips."""
    angle = np.pi * np.arange(1, 200) / 200
    strips = [np.interp(position - vsini / C * np.cos(each), position, flux) for each in angle]
    return np.average(strips, axis=0, weights=np.sin(angle) ** 2)


@pytest.mark.parametrize("seed", range(18))
def test_a_random_config_matches_its_slow_twin(tmp_path, monkeypatch, seed):
    dice, scale = random.Random(seed), SCALES[seed % len(SCALES)]
    (tmp_path / "water.par").write_bytes(as_bytes(par_records(12, 4354, 4361, molecule=1)))
    parts = [dice.choice(each) for each in (PROFILES, GASES)] + [CLOUDS[(seed + seed // 6) % len(CLOUDS)]]
    atmosphere = {"pressure_bar": [1e-4, 30], "cia": ["builtin:H2-H2"]}
    physical = {"mass": 3, "radius": 1.2}
    for keys, parameters in parts:
        atmosphere, physical = atmosphere | keys, physical | parameters
    is_transit = scale.startswith("depth")
    if is_transit:
        atmosphere, physical = atmosphere | {"transfer": "transit"}, physical | {"star_radius": 0.9}
    sources = {"CO": "builtin:CO", "H2O": str(tmp_path / "water.par")}
    absorbers = {name: {"source": source, "cutoff": 3} for name, source in sources.items()}

    twin = {
        "data": data(tmp_path / "fine.csv", FINE, keys={} if is_transit else {"flux_unit": "Jy"}),
        "instrument": {"band_width": "contiguous"},
        "grid": {"velocity_step": 0.125},
        "flux": {"scale": "depth"} if is_transit else {"scale": "absolute", "distance_pc": 10},
        "atmosphere": atmosphere | {"opacity": "lpf", "precision": "double", "levels_per_dex": 30},
        "absorbers": absorbers,
        "parameters": physical,
    }
    at_rest = np.asarray(el.Fit(twin).spectrum({}))

    motion = {"rv": dice.uniform(-40, 40)} | ({} if is_transit else {"vsini": dice.choice([0, 4, 17])})
    power, width = dice.choice(
        [
            (np.full(24, 9e4), None),
            (np.linspace(2e4, 5e4, 24), None),
            (None, 1.2e-4),
            (np.full(24, 3e4), 6e-5),
        ]
    )
    position = np.log(FINE) + motion["rv"] / C
    flux, microns = rotated(position, at_rest, motion.get("vsini", 0)), np.exp(position) * units.um
    keys, section, own = {}, {"scale": scale}, {}
    if scale == "eclipse-ppm":
        star = (
            np.pi
            * units.sr
            * BlackBody(5200 * units.K)(microns)
            * (0.9 * constants.R_sun / (10 * units.pc)) ** 2
        )
        planet, star = (mean_in_pixels(position, each, power, width) for each in (flux, star.to_value("Jy")))
        expected, own = 1e6 * planet / star, STAR
    elif is_transit:
        expected = 100 * mean_in_pixels(position, flux, power, width)
    else:
        unit = "W/m2/um" if scale == "normalised" else scale
        flux = (flux * units.Jy).to_value(unit, units.spectral_density(microns))
        expected = mean_in_pixels(position, flux, power, width)
        keys = {"flux_unit": unit}
        if scale == "normalised":
            expected = expected / expected.mean()
        else:
            section, own = (
                {"scale": "absolute"},
                {"parallax": 40, "flux_scale": 1.1, "offset": expected[0] / 50},
            )
            expected = expected * 0.4**2 * 1.1 + own["offset"]

    columns = ({} if power is None else {"R": power}) | ({} if width is None else {"span": width})
    keys |= {
        key: name
        for key, name in (("resolving_power_column", "R"), ("width_column", "span"))
        if name in columns
    }
    values = {
        name: value for name, value in physical.items() if name.startswith(("T", "mmr", "met", "clo", "Mg"))
    }
    values |= {"rv": motion["rv"]}
    priors = {name: {"uniform": sorted([0.8 * value, 1.2 * value])} for name, value in values.items()}
    fit = el.Fit(
        {
            "data": data(tmp_path / "seen.csv", PIXELS, expected, np.ptp(expected) / 30, keys, **columns),
            "flux": section,
            "atmosphere": atmosphere,
            "absorbers": absorbers,
            "parameters": physical | motion | own | priors,
        }
    )
    found = np.asarray(fit.spectrum(values))
    size = np.ptp(expected) * 10 if is_transit else expected.max()
    print(f"{scale}, {atmosphere}: {np.abs(found - expected).max() / size:.1e}")
    assert np.ptp(expected) > 1e-3 * expected.max()
    np.testing.assert_allclose(found, expected, rtol=0, atol=3e-4 * size)

    # The sampler's two models: the exact one in pieces, and the coarse one, which that has to mend.
    monkeypatch.setattr(exact, "_MOST_BYTES", 2e6)
    stage = Stage(fit._retrieval)
    np.testing.assert_allclose(stage.exact([values])[0], found, rtol=0, atol=1e-4 * size)
    np.testing.assert_allclose(jax.jit(stage.pixels)(values), found, rtol=0, atol=0.1 * size)

    direction = {name: 0.003 * value * dice.choice([-1, 1]) for name, value in values.items()}
    ahead, behind = (
        np.asarray(fit.spectrum({name: values[name] + sign * step for name, step in direction.items()}))
        for sign in (1, -1)
    )
    change = (ahead - behind) / 2
    gradient = jax.grad(lambda each: fit.spectrum(each) @ change)({k: float(x) for k, x in values.items()})
    assert sum(gradient[name] * step for name, step in direction.items()) == pytest.approx(
        change @ change, rel=0.01
    )
