"""The server waits for what is slow or away: a bucket's files, and a worker that died."""

import threading
from unittest.mock import MagicMock

import numpy as np
import pytest
import zarr

from emberline_core.product_files import as_store
from emberline_server.jobs import tiles, worker
from emberline_server.jobs.cluster import ClusterLostError, Scheduler


def test_a_products_chunks_are_read_side_by_side():
    files, both = {}, threading.Barrier(2)
    zarr.create_array(files, data=np.arange(1, 5), chunks=(2,))

    def content(key):
        if key.startswith("c/"):
            both.wait(30)
        return files[key].to_bytes()

    assert zarr.open_array(as_store("product", files, content), mode="r")[:].tolist() == [1, 2, 3, 4]


def test_a_job_keeps_its_tile_out_while_a_dead_worker_restarts(monkeypatch, tmp_path):
    def finished_tiles(looks_away):
        """The one worker takes the tile and is then away. The tile ends once it is back."""
        present = {"workers": {"only": {"resources": worker.LARGE}}}
        surveys, client = [present, *[{"workers": {}}] * looks_away, present], MagicMock()
        client.__enter__().sync = lambda *_, **__: surveys.pop(0)
        client.__enter__().submit().result.return_value = None
        monkeypatch.setattr(tiles, "Client", lambda *_, **__: client)
        monkeypatch.setattr(tiles, "wait", lambda out, *_, **__: (set(), out) if surveys else (out, set()))
        return len(list(tiles.map_tiles(Scheduler("nowhere"), tmp_path, True, print, ["tile"])))

    assert finished_tiles(looks_away=30) == 1
    with pytest.raises(ClusterLostError, match="no worker"):
        finished_tiles(looks_away=31)
