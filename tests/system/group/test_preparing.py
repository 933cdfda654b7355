"""Ready-made tables and `emberline prepare`, over HTTP."""

import re

import numpy as np
import pytest

import emberline as el
from support.tables import binned_config, write_config, write_dace, write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")


def test_a_server_prepares_a_users_tables(server, invoke, tmp_path, monkeypatch):
    monkeypatch.setattr("emberline.cli.prepare.configure_jax", lambda: None)
    monkeypatch.setattr("emberline.fit.planning._SMALL", 1000)
    table = write_hdf5(tmp_path / "water.h5")
    path = write_config(tmp_path, binned_config(tmp_path, H2O=table))
    remote = {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path / "client", "NO_PROXY": "*"}
    assert re.search(r"kB to send .* 0 of 1 files", invoke("prepare", path, "--dry-run", **remote))
    assert not list(server.home.glob("uploads/water*"))
    invoke("prepare", path, **remote)
    colleague = remote | {"EMBERLINE_HOME": tmp_path / "colleague"}
    assert re.search(r"H2O .* all\n", invoke("prepare", path, "--dry-run", **colleague))

    monkeypatch.setenv("NO_PROXY", "*")
    grid, folder = el.Grid((4301, 4309), "cm-1", 50), write_dace(tmp_path / "1H2-16O__POKAZATEL")
    services = el.connect(server.url, home=tmp_path / "client"), el.connect(home=tmp_path / "own")
    for source in (table, folder):
        tables = [
            each.table(source, grid, pressures=[0.5], temperature_range=(600, 900)) for each in services
        ]
        np.testing.assert_array_equal(*(each.cross_section(750.0, 0.5) for each in tables))
