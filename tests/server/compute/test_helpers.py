"""The processes that an embedded service passes its work on to."""

import os
import time
from operator import methodcaller

import numpy as np
import psutil
import pytest

import emberline as el
from emberline_server.compute import helpers


@pytest.fixture(autouse=True)
def _eager(monkeypatch):
    monkeypatch.setattr(helpers, "_WORTH_STARTING", 0)
    monkeypatch.setattr(helpers, "cores", lambda: 2)


def sign(folder, run, count=6):
    """The processes that did the pieces. The work is one that a helper can import."""
    code = "import os, pathlib, time; time.sleep(0.05); pathlib.Path({!r}).write_text(str(os.getpid()))"
    assert len(list(run(exec, [code.format(str(folder / str(n))) for n in range(count)]))) == count
    return {int((folder / str(n)).read_text()) for n in range(count)}


def test_a_helper_shares_the_work_is_replaced_if_it_ends_and_goes_with_its_owner(tmp_path):
    run = helpers.Helpers()
    (first,) = sign(tmp_path, run) - {os.getpid()}
    psutil.Process(first).kill()
    while psutil.Process(first).status() != psutil.STATUS_ZOMBIE:
        time.sleep(0.01)
    time.sleep(0.1)  # for its other threads
    (second,) = sign(tmp_path, run) - {os.getpid()}
    assert second != first
    del run
    assert not psutil.pid_exists(second)


def test_an_error_is_raised_in_the_caller_and_later_work_is_still_done(tmp_path):
    run = helpers.Helpers()
    with pytest.raises(FileNotFoundError, match="absent"):
        list(run(methodcaller("read_text"), [tmp_path / "absent"] * 2))
    assert sign(tmp_path, run) == {os.getpid()}


def test_work_that_cannot_be_sent_is_done_here():
    done = []
    list(helpers.Helpers()(lambda piece: done.append(piece), range(4)))
    assert sorted(done) == [0, 1, 2, 3]


@pytest.mark.validation
def test_a_table_is_the_same_bit_for_bit(tmp_path, monkeypatch):
    def values(service):
        options = {"pressures": [1.0], "temperature_range": (1000, 1200), "cutoff": 3}
        table = service.table("builtin:CO", el.Grid((4340, 4360), "cm-1", 400), **options)
        return np.array(table.cross_section(1100.0, 1.0))

    helped = values(service := el.connect(home=tmp_path / "helped"))
    (helper,) = service._backend._engine._map_work._helpers
    assert helper._process
    assert not helper._has_failed
    monkeypatch.setattr(helpers, "_WORTH_STARTING", np.inf)
    np.testing.assert_array_equal(helped, values(el.connect(home=tmp_path / "alone")))
