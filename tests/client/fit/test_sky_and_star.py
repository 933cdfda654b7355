"""Tellurics, standard stars, the Earth's motion, eclipses and spots. All spectra are simulated."""

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.modeling.models import BlackBody
from astropy.time import Time
from astropy.utils import iers

import emberline as el
from emberline.observation.barycentric import barycentric_velocity
from support.observing import C, Observer, data, ripples, write

PIXELS = np.linspace(2.15, 2.156, 400)
STILL = {"rv": 0, "vsini": 0}
SPECTROGRAPH = {"resolving_power": 5e4}
SIGMA = C / 5e4 / 2.354820045


def planck(temperature, wavelength):
    """pi B, in erg/s/cm2/cm-1."""
    return np.pi * BlackBody(temperature * units.K)(wavelength * units.um).value * 2.99792458e10


def air(wavelength, blur=0.0):
    """Gaussian lines, as a Gaussian instrument of `blur` km/s sees them."""
    width = np.hypot(4, blur)
    lines = {2.151: 0.3, 2.153: 0.95, 2.1545: 0.5}.items()
    return 1 - sum(
        x * 4 / width * np.exp(-0.5 * (C * np.log(wavelength / at) / width) ** 2) for at, x in lines
    )


def flat(wavenumber):
    return np.ones_like(wavenumber)


@pytest.mark.parametrize("is_fine", [True, False])
def test_a_transmission_multiplies_the_model_in_the_observatorys_frame(is_fine, tmp_path):
    wavelength = np.linspace(2.14, 2.16, 20_000) if is_fine else PIXELS
    sky = write(
        tmp_path / "sky.csv", wavelength_nm=1e3 * wavelength, T=air(wavelength, SIGMA * (not is_fine))
    )
    observer = Observer(
        STILL | {"airmass_ratio": 1.3},
        data=data(tmp_path / "x.csv", PIXELS, keys={"barycentric_velocity": 25}),
        instrument=SPECTROGRAPH,
        sky={"transmission": sky, "mask_below": 0.4},
    )
    expected = air(PIXELS, SIGMA)
    np.testing.assert_array_equal(observer.segments[0].order.coordinate, PIXELS[expected > 0.4])
    assert f"masks {np.sum(expected <= 0.4)} of the 400 pixels" in observer.notes
    expected = expected[expected > 0.4] ** 1.3
    np.testing.assert_allclose(observer(spectrum=flat), expected / expected.mean(), rtol=3e-4)


@pytest.mark.parametrize("unit", ["F_lambda", "F_nu"])
def test_a_standard_star_gives_the_sky_and_the_blaze_of_each_order(unit, tmp_path):
    wavelength, orders = np.r_[PIXELS, PIXELS + 0.004], np.repeat([1, 2], 400)  # which overlap
    blaze = np.tile(1 - np.linspace(-0.5, 0.4, 400) ** 2, 2) * air(wavelength, SIGMA)
    counts = 3e-5 * blaze * planck(9700, wavelength)
    counts[7] = 0
    standard = data(tmp_path / "star.csv", wavelength, counts, 0.02 * counts, order=orders)
    observer = Observer(
        STILL,
        data=data(tmp_path / "x.csv", wavelength, 5.0, 0.1, {"flux_unit": unit}, order=orders),
        instrument=SPECTROGRAPH,
        sky={"standard": standard["path"], "standard_temperature": 9700},
    )
    found = np.split(
        observer(spectrum=lambda x: planck(900, 1e4 / x)), [len(observer.segments[0].order.flux)]
    )
    for number, (segment, model) in enumerate(zip(observer.segments, found, strict=True), 1):
        own = (orders == number) & np.isin(wavelength, segment.order.coordinate)
        expected = blaze[own] * planck(900, wavelength[own])
        np.testing.assert_allclose(model, expected / expected.mean(), rtol=1e-5)
        np.testing.assert_allclose(segment.order.error, 0.1 * 2**0.5)
        assert blaze[own].min() > 0.45
    assert PIXELS[7] not in observer.segments[0].order.coordinate
    brackett_gamma = 2.16612
    assert segment.order.coordinate.max() == pytest.approx(brackett_gamma * np.exp(-1000 / C), abs=2e-5)


def test_a_standard_in_another_unit_is_converted_to_the_datas(tmp_path):
    counts = planck(9700, PIXELS) / PIXELS**2
    standard = data(tmp_path / "star.csv", PIXELS, counts, keys={"flux_unit": "F_lambda"})
    table = data(tmp_path / "x.csv", PIXELS, keys={"flux_unit": "mJy"})
    sky = {"standard": standard, "standard_temperature": 9700}
    (segment,) = Observer(STILL, data=table, instrument=SPECTROGRAPH, sky=sky).segments
    np.testing.assert_allclose(segment.throughput, 1, rtol=1e-7)


@pytest.mark.parametrize("scale", ["depth", "eclipse"])
def test_the_air_cancels_in_a_depth_and_only_masks_it(scale, tmp_path):
    air_file = write(tmp_path / "sky.csv", wavelength_um=PIXELS, T=air(PIXELS, SIGMA))
    is_transit = scale == "depth"
    (segment,) = Observer(
        {"rv": 0} if is_transit else STILL | {"star_radius": 1, "star_temperature": 5000},
        {"transfer": "transit"} if is_transit else {},
        data=data(tmp_path / "x.csv", PIXELS),
        instrument=SPECTROGRAPH,
        flux={"scale": scale},
        sky={"transmission": air_file},
    ).segments
    np.testing.assert_array_equal(segment.order.coordinate, PIXELS[air(PIXELS, SIGMA) > 0.5])
    assert (segment.throughput, segment.transmission) == (None, None)


def test_what_the_model_leaves_out_is_said(tmp_path):
    wavelength, table = np.linspace(2.14, 2.16, 20_000), data(tmp_path / "x.csv", PIXELS)
    sky = {"transmission": write(tmp_path / "sky.csv", wavelength_um=wavelength, T=air(wavelength))}
    for message, parameters, tables in [
        (
            "is smoothed at resolving_power = 50000",
            {"resolving_power": {"uniform": [3e4, 7e4]}},
            {"sky": sky},
        ),
        ("microturbulence has no effect", {"microturbulence": 3}, {"instrument": {"band_width": 2e-5}}),
        ('flux.scale = "eclipse-ppm"', {}, {"data": table | {"flux_unit": "ppm"}}),
    ]:
        tables = {"data": table, "instrument": SPECTROGRAPH} | tables
        assert message in Observer(STILL | parameters, **tables).notes


def test_the_standard_may_lend_its_wavelengths(tmp_path):
    standard = data(tmp_path / "star.csv", PIXELS, air(PIXELS, SIGMA))["path"]
    sky = {"standard": standard, "standard_temperature": 9700, "standard_wavelengths": True, "mask_below": 0}
    table = data(tmp_path / "x.csv", PIXELS * np.linspace(1, 1.00001, 400), keys={"range": [2.151, 2.155]})
    (segment,) = Observer(STILL, data=table, instrument=SPECTROGRAPH, sky=sky).segments
    np.testing.assert_allclose(segment.order.coordinate, PIXELS[67:332], rtol=1e-13)
    np.testing.assert_allclose(segment.order.wavenumber, 1e4 / PIXELS[67:332], rtol=1e-13)


@pytest.mark.parametrize("mjd", [59886.14506, 55000.9, 60200.5])
def test_the_barycentric_velocity_is_astropys(mjd):
    place = coordinates.EarthLocation(-70.4045, -24.6275, 2635 * units.m)
    target = coordinates.SkyCoord(43.775978, -47.0185, unit="deg")
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        expected = target.radial_velocity_correction(obstime=Time(mjd, format="mjd"), location=place)
    found = barycentric_velocity(mjd, (43.775978, -47.0185), "ESO-VLT-U3")
    assert found == pytest.approx(expected.to_value("km/s"), abs=0.007)


def test_time_and_place_do_what_the_velocity_does(tmp_path):
    sky = {"mjd": 59886.14506, "position": [43.775978, -47.0185], "site": "Paranal"}
    keys = {"width_column": "size"}
    moved = keys | {"barycentric_velocity": barycentric_velocity(**sky)}
    first, second = (
        Observer(data=data(tmp_path / "x.csv", PIXELS, keys=own, size=1e-4), **tables).segments[0]
        for own, tables in [(keys, {"sky": sky}), (moved, {})]
    )
    np.testing.assert_allclose(first.order.wavenumber, second.order.wavenumber, rtol=1e-14)
    np.testing.assert_allclose(first.passbands.ends, second.passbands.ends, rtol=1e-14)


BANDS = np.array([1.2, 2.2, 4.5])
IN_BANDS = BANDS[:, None] * np.exp(np.linspace(*np.log([0.95, 1.05]), 40_001)[1::2])


def bands(folder):
    return data(folder / "x.csv", BANDS, keys={"width_column": "size"}, size=0.1 * BANDS)


def star_file(folder, temperature, gain=1.0):
    wavelength = np.geomspace(1, 5, 6000)
    flux = planck(temperature, wavelength) * (1 + 0.2 * np.sin(40 * wavelength)) * gain * 1e8 / wavelength**2
    path = write(folder / f"star{temperature}_{gain}.csv", wavelength_um=wavelength, flux=flux)
    return {"path": path, "flux_unit": "erg/s/cm2/cm"}


@pytest.mark.parametrize("kind", ["black body", "surface", "observed"])
def test_an_eclipse_is_the_planets_light_in_a_band_over_the_stars(kind, tmp_path):
    parameters, star, light = {"star_radius": 0.8}, {}, planck(5000, IN_BANDS)
    if kind == "black body":
        parameters["star_temperature"] = 5000
    else:
        gain = (0.8 * 6.957e10 / (20 * 3.0856775814913673e18)) ** 2 if kind == "observed" else 1
        star = {"spectrum": star_file(tmp_path, 5000, gain)} | ({} if gain == 1 else {"distance_pc": 20})
        light *= 1 + 0.2 * np.sin(40 * IN_BANDS)
    tables = {"flux": {"scale": "eclipse-ppm"}, "star": star, "grid": {"velocity_step": 2}}
    found = Observer(parameters, data=bands(tmp_path), **tables)(spectrum=lambda x: 1e5 * ripples(x))
    ratio = 1e5 * ripples(1e4 / IN_BANDS).mean(axis=1) / light.mean(axis=1)
    np.testing.assert_allclose(found, 1e6 * ratio * (7.1492e9 / (0.8 * 6.957e10)) ** 2, rtol=1e-4)


@pytest.mark.parametrize("has_files", [False, True])
def test_spots_deepen_a_transit_and_faculae_fill_it(has_files, tmp_path):
    parameters = {"star_radius": 1, "star_temperature": 4000, "spot_fraction": 0.2, "facula_fraction": 0.05}
    parameters |= {"spot_temperature": {"uniform": [3000, 3900]}, "facula_temperature": 4400}
    spectra = {"spectra": {str(x): star_file(tmp_path, x) for x in (3000, 3500, 4500)}} if has_files else {}
    tables = {"flux": {"scale": "depth-percent"}, "star": spectra, "grid": {"velocity_step": 20}}
    observer = Observer(parameters, {"transfer": "transit"}, data=bands(tmp_path), **tables)
    lines = 1 + 0.2 * np.sin(40 * IN_BANDS) * has_files
    star, spot, facula = ((planck(x, IN_BANDS) * lines).mean(axis=1) for x in (4000, 3200, 4400))
    found = observer({"spot_temperature": 3200.0}, spectrum=lambda x: 0.01 * flat(x))
    np.testing.assert_allclose(found, star / (0.75 * star + 0.2 * spot + 0.05 * facula), rtol=1e-5)


def test_mistakes_are_named(tmp_path):
    def sky(name, wavelength, values, **keys):
        return {"sky": {"transmission": write(tmp_path / name, wavelength_um=wavelength, T=values), **keys}}

    def eclipse(**star):
        return {"flux": {"scale": "eclipse"}, "star": star, "parameters": STILL | {"star_radius": 1}}

    table, star = data(tmp_path / "y.csv", PIXELS), star_file(tmp_path, 5000)
    standard = {"standard": table["path"], "standard_temperature": 9000}
    for message, tables in {
        "a.csv, covers 2.15-2.153": sky("a.csv", PIXELS[:201], 1.0),
        "from 0 to 1": sky("b.csv", PIXELS, 95.0),
        "masks every pixel": sky("c.csv", PIXELS, 0.3),
        "go together": {"sky": {"standard": table["path"]}},
        "sets no level": {"sky": standard, "flux": {"scale": "absolute", "distance_pc": 3}},
        "needs sky.position and sky.site": {"sky": {"mjd": 59000}},
        "'Haleakala' is unknown": {"sky": {"mjd": 59000, "position": [1, 2], "site": "Haleakala"}},
        "needs star_temperature": eclipse(),
        "with a unit of flux": eclipse(spectrum=star["path"]),
        "set star.distance_pc": eclipse(spectrum=star_file(tmp_path, 5000, 1e-19)),
        "covers 1-5 um": eclipse(spectrum=star) | {"data": data(tmp_path / "z.csv", PIXELS + 3)},
        "star.spectra cover 3000-4000 K": eclipse(spectra={"3000": star, "4000": star})
        | {"parameters": STILL | {"star_radius": 1, "star_temperature": 5000}},
    }.items():
        with pytest.raises(el.EmberlineError, match=message):
            Observer(**{"data": table, "instrument": SPECTROGRAPH, "parameters": STILL} | tables)
