"""Spheres: their optical constants, their product, and the opacity of a distribution of them."""

import numpy as np
import pytest

import emberline as el
from emberline_server.builtin import enstatite
from emberline_server.sources.optical import COLLECTIONS
from support.servers import Server

validation = pytest.mark.validation
FAR = el.Grid((300, 310), "um", 2)  # where spheres are small, and quick
ROWS = "290 1.5 0.01\n300.0\t1.6\t2.0D-02\n  .3200E+03 1.7 0.04\n"
LNK, DAT = f"# Made up\n#\n  3  2.5\n{ROWS}", f"#Made up\n#Data points: 3\n#Wavelength (micron) n  k\n{ROWS}"


def small_spheres(index, microns, density):
    """Their absorption, cm2/g (Bohren & Huffman 1983, chapter 5)."""
    return 6 * np.pi / (microns * 1e-4 * density) * ((index**2 - 1) / (index**2 + 2)).imag


def absorption(mie, radius=0.1):
    return float(mie.opacity(1e4 / 300, radius, 1.5)[0][0])


def integrated(index, microns, radius, width, density, count=20_001):
    """Absorption, scattering and asymmetry, by a plain sum over single spheres."""
    import miepython

    z = np.linspace(-4.5, 4.5, count) + 2.5 * np.log(width)
    size, number = radius * width**z, np.exp(-(z**2) / 2)
    extinction, scattering, _, g = miepython.efficiencies_mx(np.conj(index), 2 * np.pi * size / microns)
    area = number * size**2 / (4e-4 / 3 * density * number @ size**3)
    return area @ (extinction - scattering), area @ scattering, (area * g) @ scattering / (area @ scattering)


@pytest.mark.parametrize(
    ("name", "text", "density"),
    [
        ("a.lnk", LNK, 2.5),
        ("KCl.dat", DAT, 1.99),
        ("SiO2_alpha.dat", DAT, 2.65),
        ("Fe_cold.txt", "\r\n".join(ROWS.splitlines()[::-1]) + "\r\n", 7.87),
    ],
)
def test_each_format_gives_the_limits_and_the_sum_of_single_spheres(service, tmp_path, name, text, density):
    (tmp_path / name).write_text(text)
    mie = service.mie(tmp_path / name, FAR)
    for radius in (1e-6, 1e-3, 0.1):
        assert absorption(mie, radius) == pytest.approx(small_spheres(1.6 + 0.02j, 300, density), rel=2e-3)
    assert absorption(mie, 1e4) == pytest.approx(10 * absorption(mie, 1e5), rel=1e-4)
    extinction, albedo, g = np.ravel(mie.opacity(1e4 / 300, 50.0, 1.7))
    expected = integrated(1.6 + 0.02j, 300, 50.0, 1.7, density, 1001)
    np.testing.assert_allclose([extinction * (1 - albedo), extinction * albedo, g], expected, rtol=3e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LNK.replace("  3 ", "  4 "), "has 3 rows, not the 4"),
        (DAT.replace("290 1.5 0.01\n", ""), "has 2 rows, not the 3"),
        (LNK.replace("2.5", "2500"), "no density"),
        (LNK.replace("0.04", "-0.04"), "k that is negative.* line 6"),
        (LNK.replace("1.5", "nan"), "has an n that"),
        (LNK.replace(" 0.04", ""), "fewer than 3 columns"),
        ("1 290 1.5 0.01\n2 320 1.7 0.04\n", "more than three columns"),
        (ROWS + ROWS, "same wavelengths again on line 4"),
        ("300 1 1\n", "fewer than two rows"),
        (DAT, "does not give its material's density"),
        (LNK.replace("290", "305").replace("300.0", "306"), "cover 305 to 320 um, not all of 300 to 310"),
        ("1 1.5 0\n2 1.5 0\n", "cover 1 to 2 um"),
    ],
)
def test_faults_are_named(service, tmp_path, text, message):
    (tmp_path / "mine.txt").write_text(text)
    with pytest.raises(el.EmberlineError, match=message):
        service.mie(tmp_path / "mine.txt", FAR)


def test_nothing_is_extrapolated(service, tmp_path):
    (tmp_path / "a.lnk").write_text(LNK)
    mie = service.mie(tmp_path / "a.lnk", FAR, density=5.0)
    assert mie.density == 5
    for arguments, message in [
        ((5000, 1), "cover 290 to 320 um"),
        ((33, 1, 1.0), "width"),
        ((33, 0), "radius"),
    ]:
        with pytest.raises(el.EmberlineError, match=message):
            mie.opacity(*arguments)
    for source, message in [
        ("builtin:MgSiO3", "cover 0.32 to 200 um"),
        ("builtin:Fe", "The only one is builtin:MgSiO3"),
        ("exomol:CO", "no source of optical constants"),
        ("optool:a/b", "not the name of a file"),
        ("lxmie:MnS", "EMBERLINE_OFFLINE.*emberline import MnS.dat"),
    ]:
        with pytest.raises(el.EmberlineError, match=message):
            service.mie(source, FAR)


def test_names_are_downloaded_once_and_checked(site, online, home):
    optool, lxmie = (f"/{each.path}".format for each in COLLECTIONS.values())
    site.files |= {optool("x-Y2020"): LNK.encode(), lxmie("ZnS"): DAT.encode(), lxmie("KCl"): DAT.encode()}
    for source, density in [("optool:x-Y2020", 2.5), ("lxmie:ZnS", 4.09), ("lxmie:ZnS.dat", 4.09)]:
        found = absorption(online.mie(source, FAR))
        assert found == pytest.approx(small_spheres(1.6 + 0.02j, 300, density), rel=2e-3)
    assert len(site.gets("ZnS")) == 1
    assert "Kitzmann" in online.records[-1]["citations"][0]
    with pytest.raises(el.EmberlineError, match=r"KCl\.dat does not have the checksum.*discarded"):
        online.mie("lxmie:KCl", FAR)
    with pytest.raises(el.EmberlineError, match=r"no such file.*Na2S"):
        online.mie("lxmie:Na2s", FAR)


def test_the_built_in_silicate_follows_its_measurements(shared):
    wavelength, n, k = np.loadtxt(shared / "data/optical/MgSiO3_amorph_glass.dat")[6:-1].T
    own, *index = enstatite.table()
    np.testing.assert_allclose(np.interp(wavelength, own, index[0]), n, rtol=0.01)
    errors = np.abs(np.interp(wavelength, own, index[1]) / k - 1)
    assert errors.max() < 0.12
    assert errors[wavelength >= 8].max() < 0.045


@validation
def test_a_server_gives_the_same(service, tmp_path):
    (tmp_path / "a.lnk").write_text(LNK)
    with Server(tmp_path / "server", "--workers", 1) as server:
        remote = el.connect(server.url, home=tmp_path / "client")
        assert absorption(remote.mie(tmp_path / "a.lnk", FAR)) == absorption(
            service.mie(tmp_path / "a.lnk", FAR)
        )
        with pytest.raises(el.EmberlineError, match=r"cover 0\.32 to 200 um"):
            remote.mie("builtin:MgSiO3", FAR)
        with pytest.raises(el.EmberlineError, match="no source of optical constants"):
            remote.mie("exomol:CO", FAR)


@validation
@pytest.mark.parametrize(
    ("source", "microns"),
    [
        ("optool:pyr-mg100-Dorschner1995", (1.13, 1.9)),
        ("lxmie:MgSiO3_amorph_glass", (8.1, 9.73)),
        ("optool:ol-mg50-Dorschner1995", (2.3, 3.3)),
        ("optool:sio2-Kitamura2007", (8.05, 8.93)),
        ("optool:fe-c-Henning1996", (1.13, 1.9)),
        ("optool:cor-c-Koike1995", (10.6, 12.1)),
        ("lxmie:Fe", (4.3, 7.7)),
        ("lxmie:KCl", (1.13, 1.9)),
        ("lxmie:Na2S", (0.59, 0.81)),
    ],
)
def test_real_materials_beside_a_fine_sum(shared, site, online, source, microns):
    scheme, name = source.split(":")
    path = COLLECTIONS[scheme].path.format(name)
    file = shared / "data/optical" / path.rpartition("/")[2]
    site.files[f"/{path}"] = file.read_bytes()
    mie = online.mie(source, el.Grid(microns, "um", 2))
    rows = [line.split() for line in file.read_text().splitlines() if not line.startswith("#")]
    own, n, k = np.array([row for row in rows if len(row) == 3], float).T
    errors = []
    for wavelength in microns:
        at = np.log(wavelength), np.log(own)
        index = np.interp(*at, n) + 1j * np.exp(np.interp(*at, np.log(k.clip(1e-12))))
        for radius, width in [(0.01, 2), (0.1, 1.05), (0.3, 3), (1, 1.05), (1, 2), (10, 1.2), (40, 1.05)]:
            extinction, albedo, g = np.ravel(mie.opacity(1e4 / wavelength, radius, width))
            absorbed, scattered, expected = integrated(index, wavelength, radius, width, mie.density, 6001)
            whole = absorbed + scattered
            errors.append([extinction / whole - 1, albedo - scattered / whole, g - expected])
            errors[-1].append((extinction * (1 - albedo) - absorbed) / max(absorbed, 1e-4 * whole))
    worst = np.abs(errors).max(axis=0)
    print(f"\n{source}: extinction, albedo, asymmetry, absorption", *(f"{each:.1e}" for each in worst))
    assert np.all(worst[:3] < 0.01)
