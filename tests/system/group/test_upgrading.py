"""Release 0.1 itself: its server's home under this server, and its client against this server."""

import json
import subprocess
import sys

import pytest

from emberline_server.api.tokens import Tokens
from support.releases import first_release
from support.servers import Server, cube, emberline, environment, is_alive, long_cube, until
from support.synthetic import as_bytes, par_records

pytestmark = pytest.mark.validation

SCRIPT = """
import json, sys, emberline as el
service, grid = el.connect(), el.Grid((4345, 4346), "cm-1", 200)
table = service.table(sys.argv[1], grid, pressures=[0.1, 1], temperature_range=(900, 1200))
exact = service.cross_sections(sys.argv[1], grid, temperatures=[1000], pressures=[1]).values.ravel()
print(json.dumps([el.__file__, float(abs(table.cross_section(1000.0, 1.0) - exact).max() / exact.max())]))
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return first_release(tmp_path_factory.mktemp("release")) or pytest.skip("this clone lacks release 0.1")


def test_a_killed_server_of_0_1_is_taken_over_and_its_clients_go_on(release, tmp_path):
    home, old = tmp_path / "home", {"PYTHONPATH": release}
    token = emberline("token", "create", "ada", EMBERLINE_HOME=home, **old).stdout.strip()
    with Server(tmp_path / "old", "--workers", 1, home=home, **old) as server:
        server.http.headers["Authorization"] = f"Bearer {token}"
        done = server.finish(cube([1000]))
        hashes, unfinished = server.hashes(done), server.submit(long_cube(8))
        server.follow(unfinished, lambda job: job["progress"] > 0)
        family = server.family()
        server.process.kill()
        until(lambda: not any(map(is_alive, family)), "its children to die with it", 60)
    assert (home / "jobs.sqlite-wal").stat().st_size

    with Server(tmp_path / "new", "--workers", 1, home=home) as server:
        server.http.headers["Authorization"] = f"Bearer {token}"
        assert server.http.get("/v1/account").json()["role"] == "operator"
        assert [server.follow(job)["state"] for job in (done, unfinished)] == ["done"] * 2
        assert server.hashes(done) == hashes

        (path := tmp_path / "mine.par").write_bytes(as_bytes(par_records(30, 4343, 4348)))
        for role in ("member", "reader"):
            member = {"EMBERLINE_URL": server.url, "EMBERLINE_HOME": tmp_path / role, **old}
            member["EMBERLINE_TOKEN"] = Tokens(home).create(role, role)
            printed = subprocess.check_output([sys.executable, "-c", SCRIPT, path], env=environment(**member))
            module, error = json.loads(printed)
            assert (module.startswith(release.split(":")[0]), error < 1e-3) == (True, True)
            assert unfinished["id"] in emberline("jobs", **member).stdout
            imported = emberline("import", path, **member)
            assert ("upload:mine" in imported.stdout, "needs the role" in imported.stderr) == (
                role == "member",
                role == "reader",
            )

    refusal = emberline("serve", "--port", 0, EMBERLINE_HOME=home, **old)
    assert (refusal.returncode, "has format 2" in refusal.stderr) == (2, True)
