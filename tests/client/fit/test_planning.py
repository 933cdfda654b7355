"""`emberline prepare`, and what a fit says before a long wait."""

import re
import shutil

import pytest
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline.config.loading import load_config
from emberline.fit import planning
from emberline.fit.planning import Pace, Plan
from emberline_core.errors import EmberlineError
from support.sites import Site
from support.synthetic import ExomolList, as_bytes, cia_file, par_records
from support.tables import binned_config, write_config, write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

TABLE = "/db/H2O/1H2-16O/POKAZATEL/1H2-16O__POKAZATEL__R15000_0.3-50mu.xsec.TauREx.h5"
LARGE = r"\.(trans|states|h5|cia|par)"


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    with Site() as site:
        for name, value in {**site.environment(), "EMBERLINE_HOME": str(tmp_path / "home")}.items():
            monkeypatch.setenv(name, value)
        site.add_exomol(ExomolList.random(low=4200, high=4500, edges=tuple(range(0, 8001, 100))))
        site.files[TABLE] = write_hdf5(tmp_path / "water.h5").read_bytes()
        site.files["/data/CIA/main/H2-H2_2011.cia"] = cia_file()
        monkeypatch.setattr("emberline.cli.prepare.configure_jax", lambda: None)
        yield site


def narrow(folder, **sources):
    """About 4385 cm-1, in few tiles."""
    config = binned_config(folder, 20_000, **sources)
    config["atmosphere"] |= {"pressure_bar": [0.1, 1], "table_tolerance": 0.01, "layers": 10}
    return config


def plan_of(config):
    return Plan(load_config(config, ()), el.connect())


def prepare(folder, config, *flags):
    arguments = ["prepare", str(write_config(folder, config)), *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def fetched(site):
    return sorted(name for name in site.gets() if re.search(LARGE, name))


def inflate(site, size):
    """Have the listing give each line file this size."""
    listing = site.listing_of
    site.listing_of = lambda molecule: re.sub(
        rb'(trans\.bz2", "size": )\d+', rb"\g<1>%d" % size, listing(molecule)
    )


@pytest.mark.parametrize("listing", [True, False])
def test_the_dry_run_foretells_what_prepare_then_does(site, tmp_path, listing):
    site.listing = listing
    config = narrow(tmp_path, CO="exomol:CO/12C-16O/Toy", H2O="exomolop:H2O")
    config["atmosphere"]["cia"] = ["cia:H2-H2"]
    text, plan = prepare(tmp_path, config, "--dry-run"), plan_of(config)
    assert re.search(r"CO +exomol:CO/12C-16O/Toy +[\d.]+ kB .* 0 of 3 files, 0 of \d+ tiles", text)
    assert "of ingested lines" in text
    assert not fetched(site)
    assert not list((tmp_path / "home").glob("library/tiles/*"))

    assert prepare(tmp_path, config).endswith("The opacities are ready.\n")
    sizes = {path.rpartition("/")[2]: len(content) for path, content in site.files.items()}
    assert sorted(name for demand in plan.demands for name in demand.files) == fetched(site)
    assert plan.transfer == sum(sizes[name] for name in fetched(site))
    assert sum(demand.tiles for demand in plan.demands) == len(
        list((tmp_path / "home").glob("library/tiles/*/*"))
    )

    site.requests.clear()
    after, stages = plan_of(config), []
    assert [demand.held for demand in after.demands] == ["all"] * 3
    assert (after.disk, after.seconds) == (0, 0)
    el.Fit(config, progress=lambda stage, *_: stages.append(stage))
    assert not site.requests
    assert not [each for each in stages if re.match("Download|Reading|Condensing|Computing", each)]

    config["parameters"]["T0"] = 2000
    assert all(
        demand.missing_tiles and not demand.lacking and not demand.unread
        for demand in plan_of(config).demands[:2]
    )


def test_a_heavy_list_gets_lighter_ones_named(site, tmp_path):
    site.add_exomol(ExomolList.random(path="H2O/1H2-16O/POKAZATEL", edges=tuple(range(0, 8001, 100))))
    inflate(site, 10**9)
    plan = plan_of(narrow(tmp_path, H2O="exomol:H2O"))
    assert plan.transfer == pytest.approx(2e9, rel=1e-4)
    assert plan.disk > 4 * plan.transfer
    assert re.fullmatch(
        r"Lighter for H2O: hitemp:H2O \(\d+(\.\d)? MB to download; [^()]*\)\.", *plan.lighter()
    )
    assert "exomolop:H2O (" in plan_of(binned_config(tmp_path, H2O="exomol:H2O")).text()
    assert not fetched(site)


def test_what_the_disk_cannot_hold_is_refused_at_once(site, tmp_path, capsys):
    """The download alone would fit."""
    inflate(site, shutil.disk_usage(tmp_path).free // 3)
    config = narrow(tmp_path, CO="exomol:CO")
    with pytest.raises(EmberlineError, match="of disk, and the store has"):
        el.retrieve(config, tmp_path / "run", progress=True)
    assert re.search(r"Download +Disk +Time +Held", capsys.readouterr().err)
    with pytest.raises(EmberlineError, match="of disk, and the store has"):
        prepare(tmp_path, config)
    assert "Lighter for CO: hitemp:CO" in prepare(tmp_path, config, "--dry-run")
    assert not fetched(site)


def test_a_large_local_list_is_not_read_for_a_plan(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_SMALL", 1000)
    (tmp_path / "co.par").write_bytes(as_bytes(par_records(500)))
    config = narrow(tmp_path, CO=tmp_path / "co.par")
    (demand,) = plan_of(config).demands
    assert (demand.transfer, demand.unread[0][0]) == (0, pytest.approx(500, rel=0.01))
    assert not list((tmp_path / "home").glob("lines/*.zarr"))
    el.connect().lines(tmp_path / "co.par", el.Grid((4300, 4301), "cm-1", 2))
    assert not plan_of(config).demands[0].unread


def test_progress_says_how_long_all_the_rest_may_take(site, tmp_path):
    inflate(site, 10**9)
    stages = []
    pace = Pace(lambda stage, *_: stages.append(stage))
    pace.follow(plan := plan_of(narrow(tmp_path, CO="exomol:CO")))
    pace("Downloading", 0, 1)
    assert stages == [f"Downloading (about {plan.seconds / 60:.0f} min left in all)"]
