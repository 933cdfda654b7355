"""The engine and its stores: nothing is done twice, and nothing half-done is seen."""

import json
import pickle
import shutil
from itertools import count

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

from emberline.service.connection import connect
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid
from emberline_core.requests import Bundle, CrossSectionsRequest
from emberline_core.settings import Settings
from emberline_server import engine
from emberline_server.compute import cube
from emberline_server.engine import Engine
from emberline_server.formats import unpacking
from emberline_server.formats.exomol_tables import States
from emberline_server.store import files
from emberline_server.store.merging import merge, rechunk
from support.comparing import GRID, assert_same_lines, leftovers
from support.synthetic import ExomolList, as_bytes, par_records

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

TWO_TILES = CrossSectionsRequest(
    source="builtin:CO", grid=GRID, temperatures=range(500, 1800, 20), pressures=[1]
)


class StoppedError(Exception):
    pass


@pytest.fixture
def folder(tmp_path):
    return ExomolList.random().write(tmp_path)


def spy(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


@given(st.lists(st.tuples(st.lists(st.integers(0, 30)), st.integers(1, 5)), max_size=6), st.integers(1, 9))
def test_merging_sorts_and_loses_nothing(streams, size):
    arrays = [np.array([sorted(values), [n] * len(values)], float) for n, (values, _) in enumerate(streams)]
    inputs = [
        (rows[0].min(initial=99), rechunk([rows], step))
        for rows, (_, step) in zip(arrays, streams, strict=True)
    ]
    chunks = list(rechunk(merge(inputs), size))
    merged = [tuple(row) for chunk in chunks for row in chunk.T]
    assert [row[0] for row in merged] == sorted(row[0] for row in merged)
    assert sorted(merged) == sorted(tuple(row) for rows in arrays for row in rows.T)
    assert all(chunk.shape[1] == size for chunk in chunks[:-1])


def test_a_file_is_parsed_once_for_every_window_and_gas(service, folder, monkeypatch):
    service.lines(folder, GRID)
    parsed = spy(monkeypatch, States, "parse_transitions")
    assert len(service.lines(folder, Grid((4390, 4395), "cm-1", 5), broadening={"He": 1}))
    assert not parsed


def test_an_interrupted_ingest_goes_on_from_its_checkpoint(service, home, folder, tmp_path, monkeypatch):
    expected = connect(home=tmp_path / "other").lines(folder, GRID)
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 370)
    monkeypatch.setattr("emberline_server.formats.ingest.RUN_ROWS", 50)
    parsed = spy(monkeypatch, States, "parse_transitions")

    blocks = count(1)

    def stop(*_):
        if next(blocks) == 17:
            raise StoppedError

    with pytest.raises(StoppedError):
        connect(home=home, progress=stop).lines(folder, GRID)
    assert not list(home.glob("lines/*.zarr"))
    parsed.clear()
    monkeypatch.setattr(unpacking, "BLOCK_BYTES", 1000)
    assert_same_lines(service.lines(folder, GRID), expected)
    assert sum(len(block) for _, block, _ in parsed) == 150
    assert not leftovers(home)


def test_an_interrupted_job_keeps_its_finished_tiles(home, tmp_path, monkeypatch):
    def stop(description, done, total):
        if done == 1:
            raise StoppedError

    service, other = Engine(Settings(home=home)), Engine(Settings(home=tmp_path / "other"))
    with pytest.raises(StoppedError):
        service.run(TWO_TILES, stop)
    assert service.held(TWO_TILES) is None
    computed = spy(monkeypatch, cube, "compute_tile")
    identity = service.run(TWO_TILES)
    assert len(computed) == 1
    assert identity == other.run(TWO_TILES)
    np.testing.assert_array_equal(
        *(each.products.read(identity)["cross_section"] for each in (service, other))
    )
    assert not list(home.glob("tiles/*"))


def test_tiles_can_be_pickled_and_run_in_any_order_and_xarray_opens_the_result(home, service, folder):
    def far_away(function, tiles):
        return [pickle.loads(pickle.dumps(function))(tile) for tile in reversed(tiles)]

    service.lines(folder, GRID)
    request = TWO_TILES.model_copy(update={"source": service.records[0]["request"]["source"]})
    remote = Engine(Settings(home=home), far_away)
    dataset = xarray.open_zarr(remote.products.path(remote.run(request)), chunks=None)
    alone = service.cross_sections(folder, GRID, temperatures=[1780], pressures=[1])
    np.testing.assert_allclose(dataset.cross_section.sel(temperature=[1780]), alone, rtol=1e-5)


def test_a_new_algorithm_version_makes_a_new_product(home, service, monkeypatch):
    service.lines("builtin:CO", GRID)
    monkeypatch.setitem(engine._VERSIONS, "selection", -1)
    newer = connect(home=home)
    newer.lines("builtin:CO", GRID)
    assert newer.records[0]["id"] != service.records[0]["id"]


def test_a_damaged_index_or_a_deleted_product_mends_itself(service, home, folder):
    expected = service.lines(folder, GRID)
    for path in home.glob("index/*/*.json"):
        path.write_text("{")
    assert_same_lines(service.lines(folder, GRID), expected)
    shutil.rmtree(home / "products")
    assert_same_lines(service.lines(folder, GRID), expected)


@pytest.mark.parametrize(
    "spoil", [lambda path: path.unlink(), lambda path: path.write_bytes(path.read_bytes()[:-9])]
)
@pytest.mark.parametrize(
    ("chunk", "cutoff"), [("lines/*.zarr/c/0/0", 20), ("products/*.zarr/wavenumber/c/0", 25)]
)
def test_a_damaged_chunk_is_never_read_as_numbers(service, home, folder, spoil, chunk, cutoff):
    service.lines(folder, GRID)
    spoil(next(home.glob(chunk)))
    with pytest.raises(EmberlineError, match="Delete that folder"):
        service.lines(folder, GRID, cutoff=cutoff)


def test_a_record_from_a_newer_version_is_refused(service, home):
    service.lines("builtin:CO", GRID)
    path = next(home.glob("index/*/*.json"))
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))
    with pytest.raises(EmberlineError, match="has format 99"):
        service.lines("builtin:CO", GRID)


def test_a_large_local_file_is_not_copied_and_its_edits_are_noticed(service, home, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "LINK_ABOVE", 0)
    path = tmp_path / "co.par"
    path.write_bytes(as_bytes(par_records(50)))
    service.lines(path, GRID)
    assert any(each.is_symlink() for each in (home / "files").iterdir())
    path.write_bytes(as_bytes(par_records(60, seed=1)))
    with pytest.raises(EmberlineError, match="moved, changed or deleted"):
        service.lines(service.records[0]["request"]["source"], GRID, cutoff=20)
    assert len(service.lines(path, GRID, cutoff=99)) == 60


def test_an_upload_must_match_its_hashes_and_name_no_folder(home, tmp_path):
    (tmp_path / "a.par").write_text("text")
    with pytest.raises(EmberlineError, match="changed while it was read"):
        Engine(Settings(home=home)).upload(
            Bundle(label="a", files={"a.par": "0" * 64}), {"a.par": tmp_path / "a.par"}
        )
    with pytest.raises(EmberlineError, match="pattern"):
        Bundle.checked(label="a", files={"../a.par": "0" * 64})


def test_too_many_lines_for_memory_are_refused_with_a_way_out(service, folder, monkeypatch):
    monkeypatch.setattr(engine, "MAX_LINES", 10)
    with pytest.raises(EmberlineError, match="Prune them"):
        service.lines(folder, GRID)
