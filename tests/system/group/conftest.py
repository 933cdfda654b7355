"""One server for each file's tests that do it no harm, so that the order of the files does not matter."""

import pytest

from emberline_server.api.tokens import Tokens
from support.servers import Server

SMALL_LIMITS = {
    "EMBERLINE_STORE_SIZE": "1MB",
    "EMBERLINE_MAX_UPLOAD_BYTES": "20MB",
    "EMBERLINE_MAX_UNPACKED_BYTES": "30MB",
    "EMBERLINE_MAX_QUEUED_JOBS": 3,
    "EMBERLINE_MAX_RUNNING_JOBS": 1,
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("server"), "--workers", 1, **SMALL_LIMITS) as server:
        yield server


@pytest.fixture
def token(server):
    """The server asks for tokens during this test, and this is a valid one."""
    yield Tokens(server.home).create("ada")
    (server.home / "tokens.json").unlink()


@pytest.fixture
def invoke(monkeypatch):
    """Run a command in this process, with these variables, and return what it prints."""
    from typer.testing import CliRunner

    from emberline.cli import app

    def run(*arguments, status=0, **variables):
        env = {name: str(value) for name, value in variables.items()}
        result = CliRunner().invoke(app, [*map(str, arguments)], env=env, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.stdout

    return run
