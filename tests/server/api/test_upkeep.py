"""Stand-ins, the inputs, and damaged files, over HTTP and by command."""

import hashlib
import logging

import numpy as np
import pytest
from typer.testing import CliRunner

import emberline as el
from emberline.cli import app
from emberline_core.settings import Settings
from emberline_server.jobs import logs
from emberline_server.store import damage
from support.group import cia, group
from support.servers import GRID
from support.synthetic import ExomolList, as_bytes, cia_file, par_records

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

NAME = "H2-H2_2011.cia"


@pytest.fixture
def server(home):
    with group(home) as server:
        yield server


@pytest.fixture
def invoke(server, tmp_path, monkeypatch):
    """Run a command as one of the group, whose calls reach the application in this process."""

    def client(base_url, headers, timeout):
        server.http.headers = headers
        return type("Client", (), {"request": server.http.request, "close": lambda _: None})()

    def run(name, *arguments):
        env = {"EMBERLINE_URL": "http://127.0.0.1", "EMBERLINE_TOKEN": server.tokens[name]}
        env["EMBERLINE_HOME"] = str(tmp_path / name)
        return CliRunner().invoke(app, [*map(str, arguments)], env=env, catch_exceptions=False).output

    monkeypatch.setattr("emberline.service.wire.http_client", client)
    return run


def test_a_stand_in_takes_an_operator_is_on_record_and_can_be_undone(server, invoke, tmp_path):
    def answer():
        job = server.submit("ada", cia(50, "cia:H2-H2"))
        product = job["product"] or server.finish(job)["product"]
        return product, server.ask(None, "GET", "/health")["generation"]

    whole, half, path = cia_file(scale=2e-44), cia_file(scale=1e-44), tmp_path / NAME
    path.write_bytes(whole)
    assert "replace" not in invoke("otto", "import", path)
    first, generation = answer()

    path.write_bytes(half)
    assert "takes an operator.\nupload:" in invoke("ada", "import", path)
    assert answer() == (first, generation)

    former = hashlib.sha256(whole).hexdigest()
    assert f"with the hash {former[:12]}, which `emberline import --undo {NAME}`" in invoke(
        "otto", "import", path
    )
    second, changed = answer()
    (record,) = server.ask("rita", "GET", "/v1/inputs?kind=download")["inputs"]
    assert [record[key] for key in ("owner", "replaces", "is_stand_in")] == ["otto", former, True]

    with pytest.raises(el.EmberlineError, match="needs the role operator"):
        invoke("ada", "import", "--undo", NAME)
    assert former[:12] in invoke("otto", "import", "--undo", path)
    third, undone = answer()
    assert third == first != second
    assert len({generation, changed, undone}) == 3  # so no client's cache goes on answering
    assert "left to its site" in invoke("otto", "import", "--undo", NAME)
    with pytest.raises(el.EmberlineError, match="No file stands in"):
        invoke("otto", "import", "--undo", NAME)


def test_inputs_are_listed_and_removed_and_shared_files_stay(server, invoke, tmp_path):
    folder = ExomolList.random(20).write(tmp_path)
    source = invoke("otto", "import", folder).split()[-1]
    request = {"kind": "lines", "source": source, "grid": GRID}
    product = server.finish(server.submit("ada", request))["product"]
    listed = {line.split()[4]: line for line in invoke("rita", "inputs").splitlines()}
    (lines,) = [name for name in listed if name.startswith("lines:")]
    assert "20 lines of 12C-16O__Toy.trans.bz2" in listed[lines]
    assert "otto" in listed[source]
    assert len(server.ask("rita", "GET", "/v1/inputs?limit=2")["inputs"]) == 2

    with pytest.raises(el.EmberlineError, match="inputs have a name that begins with 'download:12C'"):
        invoke("otto", "inputs", "remove", "download:12C")
    assert "frees 0 bytes" in invoke("otto", "inputs", "remove", source)
    assert server.engine.inputs.find("download:12C-16O__Toy.trans").size > 0
    invoke("otto", "inputs", "remove", *(listed.keys() - {source}))
    assert "There are none" in invoke("rita", "inputs")
    assert [path for name in ("files", "lines") for path in (server.home / name).glob("[!.]*")] == []
    assert server.submit("rita", request)["product"] == product


def test_without_a_server_the_commands_act_on_the_home(service, home, tmp_path):
    (path := tmp_path / "a.par").write_bytes(as_bytes(par_records(9, 4345, 4355)))
    expected = service.lines(path, el.Grid(**GRID))

    def run(*arguments):
        return CliRunner().invoke(app, arguments, env={"EMBERLINE_HOME": str(home)}).stdout

    names = [line.split()[4] for line in run("inputs", "list").splitlines()]
    assert run("inputs", "remove", *names).count("Removed") == 2
    np.testing.assert_array_equal(
        service.lines(path, el.Grid(**GRID), cutoff=30).wavenumber, expected.wavenumber
    )


def test_each_kind_of_damaged_file_gets_a_warning_and_is_counted(
    server, invoke, tmp_path, caplog, monkeypatch
):
    def spoil(pattern):
        path = next(server.home.glob(pattern))
        path.write_bytes(path.read_bytes()[:-9])
        return path

    monkeypatch.setattr(damage, "found", damage.found.__class__())
    (path := tmp_path / "a.par").write_bytes(as_bytes(par_records(9, 4345, 4355)))
    request = {"kind": "lines", "source": invoke("ada", "import", path).strip(), "grid": GRID}
    spoil("files/[!.]*")
    assert server.finish(server.submit("ada", request))["state"] == "failed"
    invoke("ada", "import", path)
    product = server.finish(server.submit("ada", request))["product"]
    spoil("lines/*.zarr/c/0/0")
    assert server.finish(server.submit("ada", request | {"cutoff": 30}))["state"] == "failed"
    spoil("products/*.zarr/wavenumber/c/0")
    assert server.call("ada", "GET", f"/v1/products/{product}/zarr/wavenumber/c/0").status_code == 410
    server.engine.library.tiles.write(f"{product}/1_1", b"no tile")
    for _ in range(2):  # the second time it is only absent
        assert server.call("ada", "GET", f"/v1/tiles/{product}/1_1").status_code == 404

    warned = [
        each.damaged for each in caplog.records if each.levelname == "WARNING" and hasattr(each, "damaged")
    ]
    assert warned == ["input", "lines", "product", "library"]
    metrics = server.call("rita", "GET", "/metrics").text
    assert all(f'emberline_damaged_files_total{{kind="{kind}"}} 1.0' in metrics for kind in warned)


def test_the_log_level_is_a_setting(monkeypatch):
    own, others = logging.getLogger("emberline_server"), logging.getLogger("distributed")
    for name in ("basicConfig", "captureWarnings"):
        monkeypatch.setattr(logging, name, lambda *_, **__: None)
    monkeypatch.setattr(own, "level", own.level)
    for level, expected in [("WARNING", (30, 30)), ("debug", (10, 20)), ("error", (40, 40)), ("", (20, 30))]:
        monkeypatch.setenv("EMBERLINE_LOG_LEVEL", level)
        logs.configure()
        assert (own.level, others.level) == expected
    monkeypatch.setenv("EMBERLINE_LOG_LEVEL", "loud")
    with pytest.raises(el.EmberlineError, match="EMBERLINE_LOG_LEVEL is invalid"):
        Settings.load()
