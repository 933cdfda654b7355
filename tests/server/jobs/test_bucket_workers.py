"""Work that is sent to a worker with the bucket, and without the server's home."""

import pickle

import numpy as np
import pytest

from emberline.service.bundle import make_bundle
from emberline_core.progress import silent
from emberline_core.settings import Settings
from emberline_server.engine import Engine
from emberline_server.jobs import parcel, process
from emberline_server.store.location import open_bucket
from emberline_server.store.upkeep import Upkeep
from support.group import tiles
from support.servers import bucket, cube
from support.synthetic import as_bytes, par_records
from support.tables import write_hdf5


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    with bucket(tmp_path_factory.mktemp("bucket")) as variables:
        yield variables


@pytest.fixture
def settings(variables, home, monkeypatch, request):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    return Settings(home=home, store=f"{variables['EMBERLINE_STORE']}/{abs(hash(request.node.name))}")


def far_away(settings, own_home, monkeypatch):
    """A `WorkMap` during which the server's home is gone."""

    def run(function, pieces):
        monkeypatch.setattr(parcel, "_own_mirror", lambda: parcel._Mirror(open_bucket(settings), own_home))
        for piece in pieces:
            settings.home.rename(away := settings.home.with_name("away"))
            try:
                pickle.loads(pickle.dumps(function))(piece)
            finally:
                away.rename(settings.home)
            yield

    return run


def answer(settings, work, path, request):
    engine = Engine(settings)
    source = engine.upload(*make_bundle(path, path.parent / "hashes", silent))
    report = process.run(settings, work, request | {"source": source}, silent)
    assert report["state"] == "done", report
    product = engine.products.read(report["product"])
    return report["product"], {name: product[name] for name in product.variables}


@pytest.fixture
def lines(tmp_path):
    (tmp_path / "mine.par").write_bytes(as_bytes(par_records(20, 4349, 4352)))
    return tmp_path / "mine.par"


@pytest.mark.parametrize("kind", ["table", "ready-made", pytest.param("cube", marks=pytest.mark.validation)])
def test_it_gives_the_numbers_of_a_shared_home(settings, tmp_path, monkeypatch, lines, kind):
    request = cube([1000], grid=tiles()["grid"]) if kind == "cube" else tiles() | {"kind": "table"}
    path = write_hdf5(tmp_path / "CO.h5") if kind == "ready-made" else lines
    expected = answer(Settings(home=tmp_path / "alone", store=None), map, path, request)
    np.testing.assert_equal(
        answer(settings, far_away(settings, tmp_path / "own", monkeypatch), path, request), expected
    )
    assert not [*settings.home.glob("library/tiles/*/*"), *open_bucket(settings).listing("tiles")]

    engine = Engine(settings)
    for each in engine.inputs.listed():
        engine.remove_input(each.name)
    assert not [*open_bucket(settings).listing("lines"), *open_bucket(settings).listing("files")]


def test_the_library_in_a_bucket_is_verified_and_trimmed_and_takes_over_from_the_home(
    settings, tmp_path, monkeypatch, lines
):
    answer(Settings(home=settings.home, store=None), map, lines, tiles())
    local, objects = set(settings.home.glob("library/tiles/*/*")), open_bucket(settings)
    answer(settings, far_away(settings, tmp_path / "own", monkeypatch), lines, tiles(hottest=2000))
    added = objects.listing("library/tiles")
    assert added
    assert not {settings.home / "library/tiles" / name for name in added} & local

    upkeep, name = Upkeep(settings), next(iter(added))
    objects.put(f"library/tiles/{name}", b"no tile")
    ((path, _),) = upkeep.damaged_inputs()
    upkeep.discard(path)
    assert added.keys() - objects.listing("library/tiles").keys() == {name}
    upkeep.trim(0)
    assert not [*objects.listing("library/tiles"), *settings.home.glob("library/tiles/*")]


def test_a_workers_copies_stay_under_a_size(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(parcel, "_MIRROR_BYTES", 150)
    monkeypatch.setattr(parcel, "_TRIM_EVERY", 1)
    mirror = parcel._Mirror(open_bucket(settings), tmp_path)
    for name in "abcad":
        mirror.bucket.put(name, bytes(100))
        assert mirror.fetch(name)
    assert (sorted(path.name for path in mirror.root.iterdir()), mirror.fetch("e")) == (
        ["a", "c", "d"],
        False,
    )
