"""The library's holdings, their curves and their downloads, against the direct sum."""

import csv
import io

import h5py
import numpy as np
import pytest
from scipy.constants import atomic_mass
from scipy.special import voigt_profile

import emberline as el
from emberline_core.settings import Settings
from emberline_server.compute import holdings
from emberline_server.sources import names
from emberline_server.store.upkeep import Upkeep
from support.group import group, tiles
from support.synthetic import ExomolList

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

WIDE, FINE, APART = ([4348, 4354], 301), ([4350, 4351], 401), ([4360, 4361], 51)
AT = {"temperature": 1050, "pressure": 0.7}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch, group(tmp_path_factory.mktemp("home")) as server:
        patch.setattr(holdings, "_PIECE", 100)  # so that a window has several, and the last has one point
        for ends, points in (WIDE, FINE, APART):
            request = tiles(ends, points) | {"pressures": [0.5, 1], "temperature_ranges": [[1000, 1100]] * 2}
            assert server.finish(server.submit("ada", request))["state"] == "done"
        yield server


def get(server, what, **query):
    (holding,) = server.ask("rita", "GET", "/v1/library?q=carbon monoxide")["holdings"]
    return (
        server.call("rita", "GET", f"/v1/library/{holding['id']}/{what}", params=query) if what else holding
    )


def direct(server, wavenumber, temperature=1050, pressure=0.7):
    """By SciPy's Voigt profile."""
    lines = el.connect(home=server.home).lines("builtin:CO", el.Grid((4348, 4361), "cm-1", 2), cutoff=25)
    (isotopologue,), bar = lines.isotopologues, pressure
    sigma = lines.wavenumber * np.sqrt(8314.462618 * temperature / isotopologue.mass) / 299792458
    gamma = bar * (lines.width * (296 / temperature) ** lines.width_exponent).sum(0)
    offset = np.asarray(wavenumber)[:, None] - lines.wavenumber - lines.shift * bar
    return (voigt_profile(offset, sigma, gamma) * (np.abs(offset) <= 25)) @ lines.strength(temperature)


def test_a_holding_says_what_is_held_where(server):
    holding = get(server, "")
    assert (holding["molecule"], holding["source"], holding["options"]) == ("CO", "builtin:CO", {})
    assert holding["wavenumbers"] == [[4348, 4354], [4360, 4361]]
    assert (holding["temperatures"], holding["pressures"]) == ([1000, 1100], [0.5, 1])
    assert holding["resolving_power"] == pytest.approx(400 * 4350.5, rel=1e-4)
    temperature, pressure = holding["typical"]
    assert get(server, "curves", temperature=temperature, pressure=pressure).is_success
    assert server.ask("rita", "GET", "/v1/library?q=water")["holdings"] == []


def test_curves_come_from_the_finest_tiles_and_match_the_direct_sum(server):
    jobs = server.ask("rita", "GET", "/v1/jobs")
    curves = get(server, "curves", **AT, bins=10_000).json()["curves"]
    assert server.ask("rita", "GET", "/v1/jobs") == jobs
    assert [round(np.ptp(each["wavenumber"]) / len(each["most"]), 3) for each in curves] == [
        0.02,
        0.002,
        0.02,
        0.02,
    ]
    for curve in curves:
        np.testing.assert_allclose(curve["most"], direct(server, curve["wavenumber"]), rtol=3e-3)
    thin = get(server, "curves", **AT, bins=7).json()["curves"]
    assert sum(len(each["most"]) for each in thin) < 15
    assert [max(each["most"]) for each in thin] == [max(each["most"]) for each in curves]
    (part,) = get(server, "curves", **AT, low=4350.5001, high=4350.5002).json()["curves"]
    assert part["wavenumber"][0] < 4350.5001 < 4350.5002 < part["wavenumber"][-1]
    assert get(server, "curves", **AT, low=4355, high=4356).json() == {"curves": []}


@pytest.mark.parametrize("outside", [{"temperature": 1120}, {"pressure": 1.1}, {"pressure": 1e-300}])
def test_nothing_is_made_up_where_tiles_only_support_the_interpolation(server, outside):
    response = get(server, "curves", **AT | outside)
    assert (response.status_code, "held from 1000 to 1100 K" in response.text) == (422, True)


def test_a_csv_has_every_point_once_in_the_units_asked_for(server):
    response = get(server, "export", temperature=[1050, 1000], pressure=0.7, unit="nm", value_unit="cm2/g")
    heading, *rows = csv.reader(line for line in response.text.splitlines() if not line.startswith("#"))
    assert heading == ["wavelength_nm", "cross_section_1000K_0.7bar", "cross_section_1050K_0.7bar"]
    nm, cool, warm = np.array(rows, float).T
    assert (np.diff(nm) < 0).all()
    assert len(nm) == 301 - 50 + 401 + 51
    grams = 1e3 * 27.994915 * atomic_mass
    np.testing.assert_allclose(warm * grams, direct(server, 1e7 / nm), rtol=3e-3)
    np.testing.assert_allclose(cool * grams, direct(server, 1e7 / nm, 1000), rtol=3e-3)


def test_the_export_formats_take_one_even_grid(server):
    def table(kind, low, high, **more):
        query = {
            "format": kind,
            "temperature": [1000, 1050],
            "pressure": [0.5, 0.7, 1],
            "low": low,
            "high": high,
        }
        response = get(server, "export", **query, **more)
        assert response.is_success, response.text
        return response.headers["content-disposition"].partition("''")[2], h5py.File(
            io.BytesIO(response.content)
        )

    for low, high, points in [(4350, 4351, 401), (4000, 4355, 301)]:
        name, file = table("taurex", low, high)
        assert (name.startswith("CO__Emberline.R"), file["xsecarr"].shape) == (True, (3, 2, points))
        np.testing.assert_allclose(file["xsecarr"][1, 1], direct(server, file["bin_edges"]), rtol=3e-3)
    assert table("petitradtrans", 4350, 4351)[0].startswith("12C-16O__Emberline.R2e6_")
    file = table("ktable", 4350, 4351, resolving_power=5000)[1]
    inside = np.linspace(*file["bin_edges"], 2000)
    assert file["kcoeff"][1, 1, 0] @ file["weights"] == pytest.approx(
        direct(server, inside).mean(), rel=0.02, abs=0
    )
    assert "one even grid" in get(server, "export", **AT, format="taurex").json()["error"]
    assert "Fewer than two" in get(server, "export", **AT, low=1, high=2).json()["error"]


def test_what_was_trimmed_or_made_of_a_replaced_file_is_no_longer_shown(home, tmp_path):
    with group(home) as server:

        def held():
            return [each["source"] for each in server.ask("rita", "GET", "/v1/library")["holdings"]]

        for seed in (1, 2):
            folder = ExomolList.random(5, 4349, 4352, seed=seed).write(tmp_path / str(seed))
            server.engine.stand_ins.adopt(sorted(folder.glob("*.trans*" if seed == 2 else "*")))
            assert held() == []
            if seed == 1:
                server.finish(server.submit("ada", tiles() | {"source": "exomol:CO/12C-16O/Toy"}))
                assert held() == ["exomol:CO/12C-16O/Toy"]
        server.engine.stand_ins.undo(next(folder.glob("*.trans*")).name)
        assert len(held()) == 1
        Upkeep(Settings(home=home)).trim(0)
        assert held() == []


@pytest.mark.parametrize(
    ("text", "first", "absent"),
    [
        ("water", "H2O", "H2O2"),
        ("Water vapour", "H2O", "H2O2"),
        ("sodium", "Na", "NaH"),
        ("sulphur dioxide", "SO2", "SO3"),
        ("meth", "CH4", "CH3Cl"),
        ("CO", "CO", "H2O"),
        ("Co", "Co", "H2O"),
        ("h2o", "H2O", "CO"),
    ],
)
def test_a_search_knows_species_by_name_and_puts_the_best_fit_first(server, text, first, absent):
    page = server.ask("rita", "GET", "/v1/sources", params={"q": text, "limit": 500})
    species = [each["name"].partition(":")[2].partition("/")[0] for each in page["sources"]]
    own = species.count(first)
    assert own > 0
    assert (species[:own], absent in species) == ([first] * own, False)
    assert names.rank(text, names.formulas(text), f"{first} upload:mine") is not None
