"""Many clients, and requests made up from the OpenAPI description."""

import subprocess

import pytest

from support.load import Load, long_jobs, tiles_to_read, wave
from support.servers import BIN, Server, cube, environment

pytestmark = pytest.mark.validation


def test_32_clients_beside_a_running_job_get_no_5xx_and_memory_stays_level(tmp_path):
    with Server(tmp_path, "--workers", 1) as server:
        load, tiles = Load(), tiles_to_read(server)
        with long_jobs(server) as jobs:
            for number in range(4):
                wave(server, load, tiles, jobs, first=1001 + 100 * number)
    print(load.statuses, [f"{each / 1e6:.0f} MB" for each in load.memory])
    assert set(load.statuses) <= {200, 202}
    assert load.memory[-1] < 1.05 * load.memory[0]


def test_schemathesis_finds_no_5xx_and_no_reply_outside_the_schema(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    with Server(tmp_path, "--workers", 1) as server:
        job, _ = server.finish(cube([1000])), tiles_to_read(server)
        (holding,) = server.http.get("/v1/library").json()["holdings"]
        # With no real id, the routes of a job or a product would only ever answer 404.
        (tmp_path / "schemathesis.toml").write_text(
            '[[operations]]\ninclude-path-regex = "/v1/products/"\n'
            f'parameters = {{ id = "{job["product"]}" }}\n'
            '[[operations]]\ninclude-path-regex = "/v1/library/"\n'
            f'parameters = {{ id = "{holding["id"]}" }}\n'
        )
        flags = ["--checks", checks, "--max-examples", "50", "--seed", "1", "--request-timeout", "120"]
        command = [BIN / "schemathesis", "run", f"{server.url}/openapi.json", *flags]
        result = subprocess.run(command, cwd=tmp_path, env=environment(), capture_output=True, text=True)
        print(result.stdout)
        assert result.returncode == 0
        assert not [entry for entry in server.entries() if entry["level"] == "error"]
