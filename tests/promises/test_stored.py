"""What any release stored opens whole in this version, and what a newer one stored is left alone."""

import json
import re
import shutil
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import xarray

import emberline as el
from emberline.inference.run import Run
from emberline.observation.nights import read_nights
from emberline.spectra import DataSection
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.packing import unpack
from emberline_core.requests import TableRequest
from emberline_server.api.tokens import Tokens
from emberline_server.jobs.ledger import Ledger
from emberline_server.store.products import ProductStore
from support.stored import numbers, toy_model

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


ARCHIVES = Path(__file__).with_name("stored")
RELEASES = sorted(path.stem for path in ARCHIVES.glob("*.zip"))


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    shutil.unpack_archive(ARCHIVES / f"{request.param}.zip", tmp_path)
    return tmp_path


def expected(stored):
    return json.loads((stored / "expected.json").read_text())


def ask_the_store(stored):
    return numbers(el.connect(home=stored / "server"), expected(stored)["sources"])


def ask_the_cache(stored):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        service = el.connect(f"http://127.0.0.1:{deaf.getsockname()[1]}", home=stored / "member")
        return numbers(service, expected(stored)["sources"])


def ask_the_inputs(stored):
    """With no products, the held files and the ingested lines have to serve."""
    shutil.rmtree(stored / "server/products", ignore_errors=True)
    return ask_the_store(stored)


def read_the_products(stored):
    store = ProductStore(stored / "server/products")
    for identity in store.identities():
        for key, file in store.files(identity).items():
            store.file(identity, key, file)
    return [store.read(identity) for identity in store.identities()]


def read_one_product(stored):
    store = ProductStore(stored / "server/products")
    return store.read(store.identities()[0])


def check_the_token(stored):
    return Tokens(stored / "server").holder(expected(stored)["token"])


@pytest.mark.parametrize("ask", [ask_the_store, ask_the_cache, ask_the_inputs])
def test_stores_and_caches_give_the_same_numbers(stored, ask):
    found = ask(stored)
    for name, values in expected(stored)["numbers"].items():
        np.testing.assert_allclose(found[name], values, rtol=1e-4, err_msg=name)


@pytest.mark.parametrize("stored", ["0.1.0"], indirect=True)
def test_what_the_cache_kept_from_before_a_correction_is_not_passed_off_as_right(stored):
    with pytest.warns(el.EmberlineWarning, match="made by Emberline 0.1"):
        ask_the_cache(stored)


def test_every_job_leads_to_a_sound_product_and_the_token_is_valid(stored):
    products = {
        each.attributes["id"]: each.attributes["request"]["kind"] for each in read_the_products(stored)
    }
    with closing(Ledger(stored / "server/jobs.sqlite")) as ledger:
        kinds = {products[job.product] for job in ledger.page(100)}
    assert kinds - {"table", "tiles"} == {"lines", "partition-functions", "cross-sections", "cia"}
    assert len(kinds) == 5
    assert check_the_token(stored) == ("example", "operator")


def test_this_version_has_an_archive():
    assert el.__version__ in RELEASES


@pytest.mark.parametrize("stored", RELEASES[1:], indirect=True)
def test_the_library_and_simulated_frames_open(stored):
    packed = [x for kind in ("tiles/*/*_*", "condensed/*") for x in stored.glob(f"server/library/{kind}")]
    assert len(packed) > 1
    assert all(unpack(each.read_bytes()) for each in packed)
    (frames,) = read_nights(DataSection(path=stored / "frames.npz"), SequenceSection())
    assert frames.is_simulated
    assert [each.flux.shape for each in frames.orders] == [(6, 40)] * 2


def test_results_open(stored):
    summary = json.loads((stored / "summary.json").read_text())
    with xarray.open_datatree(stored / "posterior.nc") as tree:
        assert float(tree["posterior"]["T0"].median()) == pytest.approx(summary["parameters"]["T0"]["median"])
    result = el.load_result(stored)
    assert (result.summary, result.posterior.converged) == (summary, summary["converged"])
    assert np.median(result.posterior.samples["T0"]) == pytest.approx(summary["parameters"]["T0"]["median"])
    assert "T0" in repr(result)
    assert result.plot("corner", ["T0", "rv"]).axes
    assert Run.load(stored / "checkpoint.npz").history.position.shape == (4, 51, 2)


@pytest.mark.validation
def test_a_checkpoint_resumes(stored):
    kept = Run.load(stored / "checkpoint.npz").since(25).position[..., 0]
    posterior = el.sample(toy_model, warmup=25, checkpoint=stored / "checkpoint.npz")
    np.testing.assert_array_equal(posterior.samples["x"][:, :25], kept)
    assert posterior.summary()["x"]["median"] == pytest.approx(3, abs=0.2)


def contents(paths):
    return {path: path.read_bytes() for path in paths}


@pytest.mark.parametrize(
    ("pattern", "use"),
    [
        ("server/products/*/zarr.json", read_one_product),
        ("server/products/*/manifest.json", read_the_products),
        ("server/index/**/*.json", ask_the_store),
        ("server/uploads/*.json", ask_the_inputs),
        ("server/downloads/*.json", ask_the_inputs),
        ("server/tokens.json", check_the_token),
        ("member/cache/requests/**/*.json", ask_the_cache),
    ],
)
def test_a_newer_record_is_refused_untouched(stored, pattern, use):
    if "/index/" in pattern:
        use(stored)  # only the index of today's algorithms is read, so there has to be one
    for path in stored.glob(pattern):
        path.write_text(re.sub(r'"format_version": ?\d+', '"format_version": 99', path.read_text()))
    before = contents(stored.glob(pattern))
    with pytest.raises(el.EmberlineError, match="Upgrade"):
        use(stored)
    assert contents(stored.glob(pattern)) == before


def test_a_newer_ledger_and_checkpoint_are_refused_untouched(stored):
    ledger, checkpoint = stored / "server/jobs.sqlite", stored / "checkpoint.npz"
    with closing(sqlite3.connect(ledger)) as database:
        database.execute("PRAGMA user_version = 99")
    np.savez(checkpoint, format_version=99, unheard_of=[1])
    before = contents([ledger, checkpoint])
    for load, path in ((Ledger, ledger), (Run.load, checkpoint)):
        with pytest.raises(el.EmberlineError, match="Upgrade"):
            load(path)
    assert contents(before) == before


@pytest.mark.parametrize("stored", ["0.1.0"], indirect=True)
def test_a_table_asked_for_with_a_later_versions_key_is_passed_over(stored):
    (path,) = stored.glob("server/index/*/*/*.json")
    fields = json.loads(path.read_text())["request"]
    assert TableRequest(**fields).is_served_by(fields)
    assert not TableRequest(**fields).is_served_by(fields | {"unheard_of": 1})
