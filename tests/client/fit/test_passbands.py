"""Each kind of response, from a config, against plain integrals. All data are simulated."""

from pathlib import Path

import jax
import numpy as np
import pytest
from astropy.io import fits
from scipy.special import erf

import emberline as el
from emberline.observation.resolving_power import MODES, of_mode
from emberline.observation.response import Response
from emberline.spectra.filters import find_filter, read_filter
from support.observing import C, Observer, data, ripples, write

WAVELENGTH = np.array([2.2, 2.2003, 2.201, 2.21, 2.23, 2.2302])
WIDTH = np.array([1e-3, 3e-4, 4e-3, 2e-4, 1e-2, 1e-3])  # with gaps and overlaps
POWERS = np.array([300, 2700, 1000, 8e4, 150, 2e4])
CURVE = np.array([2.19, 2.195, 2.2, 2.23, 2.2301, 2.25]), np.array([0, 0.5, 0.9, 0.7, 0.2, 0])
RV = 13.3
DEPTH = {"atmosphere": {"transfer": "transit"}, "flux": {"scale": "depth"}}
JUPITER_AT_10_PC = (7.1492e9 / 3.0856775814913673e19) ** 2


def plain(wavelength, width=0.0, power=None, rv=RV, spectrum=ripples):
    """The Gaussian and then the bin, on 100,000 points. Velocities are c ln(wavelength)."""
    sigma = C / power / 2.354820045 if power else 0.0
    low, high = C * np.log(wavelength + np.array([-width, width]) / 2)
    v = np.linspace(low - 8 * sigma, high + 8 * sigma, 200_001)[1::2]
    weights = np.exp(-0.5 * ((v - low) / sigma) ** 2) if not width else np.ones_like(v)
    if width and power:
        weights = erf((v - low) / sigma / 2**0.5) - erf((v - high) / sigma / 2**0.5)
    return np.average(spectrum(1e4 / np.exp((v - rv) / C)), weights=weights)


def observations(folder):
    """One of each kind of spectrum, and the widths and resolving powers that it stands for."""

    def own(name, keys=(), **instrument):
        table = data(folder / f"{name}.csv", WAVELENGTH, keys=keys, size=WIDTH, R=POWERS)
        return {"data": table, "instrument": instrument}

    curve = write(folder / "curve.csv", wavelength_um=[2.1, 2.3], R=[500, 2500])
    bins, column = {"width_column": "size"}, {"resolving_power_column": "R"}
    return {
        "constant": (own("constant", resolving_power=5e4), 0, 5e4),
        "fitted": (own("fitted"), 0, 3210),
        "column": (own("column", column), 0, POWERS),
        "curve": (own("curve_data", resolving_power=curve), 0, 1.2 * (500 + 1e4 * (WAVELENGTH - 2.1))),
        "mode": (own("mode", resolving_power="g235m"), 0, 850 + 430 * (WAVELENGTH - 2) - 0.08),
        "bins": (own("bins", bins), WIDTH, None),
        "both": (own("both", bins | column), WIDTH, POWERS),
        "band": (own("band", band_width=2e-3, resolving_power=1e5), 2e-3, 1e5),
    }


FREE = {"rv": {"uniform": [0, 20]}, "resolving_power_fitted": {"uniform": [2000, 4000]}}
FREE |= {"resolving_power_scale_curve": {"uniform": [1, 1.5]}}
VALUES = {"rv": RV, "resolving_power_fitted": 3210.0, "resolving_power_scale_curve": 1.2}


@pytest.fixture
def every_kind(tmp_path):
    kinds = observations(tmp_path)
    expected = [
        plain(*pixel)
        for _, width, power in kinds.values()
        for pixel in zip(*np.broadcast_arrays(WAVELENGTH, width, power), strict=True)
    ]
    return Observer(FREE, observations={name: x[0] for name, x in kinds.items()}, **DEPTH), expected


def test_every_kind_against_a_plain_integral_on_one_shared_grid(every_kind):
    observer, expected = every_kind
    assert len(observer.views) == 1
    np.testing.assert_allclose(observer(VALUES), expected, rtol=1e-4)


@pytest.mark.validation
def test_every_kind_in_pieces_and_with_a_flat_spectrum(every_kind):
    observer, expected = every_kind
    assert len(observer.views[0].cuts(most_points=3000)) > 2
    np.testing.assert_allclose(observer(VALUES, most_points=3000), expected, rtol=1e-4)
    np.testing.assert_allclose(observer(VALUES, spectrum=lambda x: 0.7 + 0 * x), 0.7, rtol=1e-6)


@pytest.mark.parametrize("kind", ["gaussian", "bin", "both", "curve"])
def test_gradients_and_a_flat_spectrum(kind, tmp_path):
    grid = el.Grid((2.18, 2.26), "um", 4000)
    ends = 1e4 / (WAVELENGTH[:, None] + WIDTH[:, None] * [0.5, -0.5] * (kind != "gaussian"))
    width, curves = (kind in ("gaussian", "both")) * np.array([300, 40, 100, 4, 200, 9.0]), None
    if kind == "curve":
        curves = [
            read_filter(Path(write(tmp_path / "x.csv", wavelength=CURVE[0], transmission=CURVE[1])))
        ] * 6
        ends = np.array([each.wavenumber[[0, -1]] for each in curves])
    response, flux = Response(grid, ends, 1.1 * width, curves), ripples(grid.wavenumber)
    direction, weights = np.random.default_rng(0).normal(size=4000), np.arange(1.0, 7)

    def total(x, flux):
        return weights @ response(flux + x[2] * direction, x[0], width * x[1])

    both, origin = jax.jit(jax.value_and_grad(total)), np.array([RV, 1.0, 0.0])
    differences = [both(origin + h, flux)[0] - both(origin - h, flux)[0] for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(both(origin, flux)[1], np.divide(differences, 2e-5), rtol=1e-5, atol=1e-9)
    assert both(origin, np.ones(4000))[0] == pytest.approx(weights.sum(), rel=1e-12)


def photometry(folder, unit, name="own", **more):
    write(folder / "own.csv", wavelength=CURVE[0] * 1e4, transmission=CURVE[1])
    columns = {
        "filter": [name, "none"],
        "low": [2.19, 2.0],
        "high": [2.25, 2.4],
        "flux": 1,
        "error": 1,
    } | more
    keys = {"filter_column": "filter", "low_edge_column": "low", "high_edge_column": "high", "unit": "um"}
    return {"path": write(folder / "bands.csv", **columns), "medium": "vacuum", "flux_unit": unit} | keys


def test_a_filter_and_a_top_hat_count_photons_in_any_unit(tmp_path):
    tables = {name: {"data": photometry(tmp_path, unit)} for name, unit in [("a", "Jy"), ("b", "W/m2/um")]}
    rv = 150.0  # so fast that it matters whether the unit is converted before the shift or after it
    observer = Observer({"rv": rv}, observations=tables, flux={"scale": "absolute", "distance_pc": 10})
    x = np.linspace(2.0, 2.4, 800_001)[1::2]
    flux = ripples(1e4 / x * np.exp(rv / C)) * JUPITER_AT_10_PC
    curves = [np.interp(x, *CURVE), np.ones_like(x)]
    per_frequency = [np.average(flux / 2.99792458e10 * 1e23, weights=each / x) for each in curves]
    per_wavelength = [np.average(flux * 1e4 / x**2 * 1e-3, weights=each * x) for each in curves]
    np.testing.assert_allclose(observer(), per_frequency + per_wavelength, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "pivot", "jansky"),  # Cohen et al. 2003, Reach et al. 2005 and Jarrett et al. 2011
    [("2MASS/2MASS.J", 1.235, 1594), ("Spitzer/IRAC.I2", 4.493, 179.7), ("WISE/WISE.W1", 3.353, 309.5)],
)
def test_named_filters_have_their_published_zero_points(name, pivot, jansky, tmp_path):
    curve = find_filter(name, tmp_path)
    assert (curve.pivot_um, curve.vega_jy) == pytest.approx((pivot, jansky), rel=0.012)


@pytest.mark.parametrize("mode", [each for each in MODES if each.startswith("NIRSpec")])
def test_the_modes_of_nirspec_follow_the_published_curves(mode, shared, tmp_path):
    path = shared / f"data/instruments/jwst_nirspec_{mode[8:].lower()}_disp.fits"
    wavelength, expected = (fits.getdata(path)[key][1:-1].astype(float) for key in ("WAVELENGTH", "R"))
    np.testing.assert_allclose(of_mode(mode, 1e4 / wavelength), expected, rtol=4e-3)
    table, instrument = data(tmp_path / "x.csv", wavelength), {"resolving_power": path}
    (segment,) = Observer({"rv": 0}, data=table, instrument=instrument, **DEPTH).segments
    np.testing.assert_allclose(C / 2.354820045 / segment.passbands.width, expected, rtol=1e-6)


def test_a_narrow_spectrum_does_not_make_a_wide_one_take_its_fine_steps(tmp_path):
    tables = {
        name: {"data": data(tmp_path / f"{name}.csv", wavelength), "instrument": {"resolving_power": power}}
        for name, wavelength, power in [
            ("blue", np.geomspace(1.5, 2.3, 90), 100),
            ("fine", np.geomspace(2.2, 2.201, 90), 1e5),
            ("red", np.geomspace(2.1, 3, 90), 200),
        ]
    }
    observer = Observer({"rv": 0}, observations=tables, **DEPTH)
    assert [[x.segments[0].name for x in view.channels] for view in observer.views] == [
        ["fine"],
        ["blue", "red"],
    ]
    assert Observer(observations={"blue": tables["blue"]}, flux={"scale": "normalised"}).views  # needs no rv


def mistakes(folder):
    table = data(folder / "x.csv", WAVELENGTH, size=WIDTH * [1, 1, 0, 1, 1, 1])
    short = write(folder / "short.csv", wavelength_um=[2.1, 2.22], R=[500, 600])
    write(folder / "far.csv", wavelength=[1, 1.1, 1.2], transmission=[0, 1, 0])

    def power(value, **parameters):
        return {"data": table, "instrument": {"resolving_power": value}, "parameters": {"rv": 0} | parameters}

    return {
        "have no width. Add an": {"data": table},
        "no width": {"data": table | {"width_column": "size"}},
        r"short.csv, covers 2.1-2.22 um, but the fit needs it over 2.2-2.2302": power(short),
        "NIRSpec/G395H covers 2.5-6 um": power("NIRSpec/G395H"),
        "Did you mean NIRSpec/G395H": power("NIRSpec/G395HH"),
        "no file and no mode": power("high"),
        "resolving_power": power(-5),
        "Fit resolving_power_scale": power("G235H", resolving_power=2000),
        "factor of 100": power(900, resolving_power={"uniform": [1, 2000]}),
        "The curve of far covers 1-1.2 um": {"data": photometry(folder, "Jy", "far")},
        "narrower than the grid's step": {
            "data": table,
            "instrument": {"band_width": 1e-4},
            "grid": {"velocity_step": 50},
        },
    }


def test_mistakes_are_named(tmp_path):
    for message, tables in mistakes(tmp_path).items():
        with pytest.raises(el.EmberlineError, match=message):
            Observer(**tables)
