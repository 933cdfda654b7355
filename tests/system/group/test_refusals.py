"""Tokens, other sites' pages, paths and limits: each refusal is a 4xx that says why, and leaves no trace."""

import hashlib
import http.client
import json

import httpx
import numpy as np
import pytest

from emberline_core.errors import EmberlineError
from emberline_server.api.tokens import Tokens
from support.servers import EXAMPLE, GRID, LOOPBACK, cube, emberline
from support.synthetic import packed

JSON = {"Content-Type": "application/json"}


@pytest.fixture
def refused(server):
    """Checks a reply, and that nothing in or beside the store was written for it."""

    def files():
        paths = server.home.parent.rglob("*")
        return {path for path in paths if path.is_file() and not {".locks", "tiles"} & {*path.parts}}

    def check(response, status, message):
        assert (response.status_code, set(response.json())) == (status, {"error", "request_id"}), (
            response.text
        )
        assert message in response.json()["error"]
        assert files() - {server.home / "tokens.json"} <= before

    before = files()
    return check


def test_once_a_token_exists_every_route_with_data_needs_one(server, token, refused):
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [(method, path) for path, methods in paths.items() for method in methods if path != "/health"]
    assert len(routes) >= 12
    for method, path in routes:
        refused(server.http.request(method, path), 401, "needs a token")
        refused(
            server.http.request(method, path, headers={"Authorization": "Bearer no"}),
            401,
            "unknown or revoked",
        )
    assert server.http.get("/health").json()["needs_token"]
    assert server.http.get("/v1/jobs", headers={"Authorization": f"Bearer {token}"}).status_code == 200
    assert token not in (server.home / "tokens.json").read_text() + server.log.read_text()


def test_revoking_the_last_token_shuts_everyone_out(server, token, refused, invoke):
    second = invoke("token", "create", "grace", EMBERLINE_HOME=server.home).strip()
    invoke("token", "revoke", "ada", EMBERLINE_HOME=server.home)
    assert invoke("token", "list", EMBERLINE_HOME=server.home).split()[1:] == ["grace", "operator"]
    refused(server.http.get("/v1/jobs", headers={"Authorization": f"Bearer {token}"}), 401, "revoked")
    assert server.http.get("/v1/jobs", headers={"Authorization": f"Bearer {second}"}).status_code == 200
    invoke("token", "revoke", "grace", EMBERLINE_HOME=server.home)
    refused(server.http.get("/v1/jobs"), 401, "needs a token")


@pytest.mark.parametrize("content", ["{", '{"format_version": 99, "tokens": {}}'])
def test_a_token_file_that_cannot_be_read_lets_nobody_in_and_is_left_alone(server, token, content):
    (server.home / "tokens.json").write_text(content)
    assert server.http.get("/v1/jobs").status_code == 401
    assert server.http.get("/v1/jobs", headers={"Authorization": f"Bearer {token}"}).is_error
    with pytest.raises(EmberlineError, match=r"damaged|Upgrade"):
        Tokens(server.home).create("grace")
    assert (server.home / "tokens.json").read_text() == content


@pytest.mark.parametrize(
    ("headers", "status", "message"),
    [
        ({"Origin": "https://elsewhere.example"}, 403, "Another site's page"),
        ({"Origin": "null"}, 403, "Another site's page"),
        ({"Sec-Fetch-Site": "same-site"}, 403, "Another site's page"),
        ({"Host": "rebound.example", "Origin": "http://rebound.example"}, 403, "does not answer to the name"),
        ({"Content-Type": "text/plain"}, 415, "application/json"),
        ({"Emberline-Protocol": "99"}, 400, "speaks protocol 99"),
    ],
)
def test_with_no_tokens_only_the_servers_own_page_starts_jobs(server, refused, headers, status, message):
    refused(server.http.post("/v1/jobs", json=cube([555]), headers=headers), status, message)


@pytest.mark.parametrize(
    "key", ["../../jobs.sqlite", "..%2f..%2fjobs.sqlite", "%2e%2e/", "/etc/hostname", "a%00"]
)
def test_a_key_cannot_leave_its_product(server, key):
    product = server.finish(cube([777]))["product"]
    connection = http.client.HTTPConnection(LOOPBACK, server.port)  # httpx would resolve the dots itself
    for path, status in [(f"/v1/products/{product}/zarr/{key}", 404), (f"/v1/products/../zarr/{key}", 422)]:
        connection.request("GET", path)
        response = connection.getresponse()
        assert (response.status, set(json.load(response))) == (status, {"error", "request_id"})


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"source": "/etc/hostname"}, "reads no path or URL"),
        ({"source": "file:///etc/hostname"}, "reads no path or URL"),
        ({"source": f"http://{LOOPBACK}/CO.par"}, "reads no path or URL"),
        ({"source": "upload:../../server"}, "reads no path or URL"),
        ({"source": "exomol:CO/../.."}, "reads no path or URL"),
        ({"source": "exomol:\ud800"}, "source"),
        ({"source": "exomoll:CO"}, "Did you mean exomol:"),
        (
            {"prune": {"method": "photosphere", "mmr": 1, "temperature_range": [1, 2], "cia": "../x"}},
            "no path",
        ),
        ({"broadening": {"../H2": 1}}, "not the name of a gas"),
        ({"grid": {**GRID, "points": 10**7 + 1}}, "10,000,000 (EMBERLINE_MAX_GRID_POINTS)"),
        ({"grid": {**GRID, "points": 10**30}}, "points"),
        ({"grid": {**GRID, "range": [2, 1]}}, "reversed"),
        ({"temperatures": [float("nan")]}, "finite"),
        ({"temperatures": [1000] * 400, "pressures": [1] * 400}, "EMBERLINE_MAX_CONDITIONS"),
        ({"temperatures": [1000] * 400, "grid": {**GRID, "points": 10**6}}, "EMBERLINE_MAX_PRODUCT_VALUES"),
        ({"temperature": [1000]}, "Did you mean temperatures"),
        ({"kind": "spectrum"}, "cross-sections"),
    ],
)
def test_a_bad_request_is_refused_before_it_becomes_a_job(server, refused, fields, message):
    refused(server.http.post("/v1/jobs", content=json.dumps(EXAMPLE | fields), headers=JSON), 422, message)


def test_a_body_that_is_too_long_or_not_json_is_refused(server, refused):
    long = json.dumps(cube([1000] * 200_000)).encode()
    for content in (long, iter([long])):  # with and without a Content-Length
        refused(server.http.post("/v1/jobs", content=content, headers=JSON), 413, "EMBERLINE_MAX_BODY_BYTES")
    refused(server.http.post("/v1/jobs", content='{"kind": ', headers=JSON), 400, "not JSON")
    refused(server.http.post("/v1/jobs", content="[" * 100_000, headers=JSON), 400, "body")
    refused(server.http.get("/v1/nothing"), 404, "no such route")


@pytest.mark.parametrize("route", ["/v1/uploads", "/v1/uploads/adopt"])
@pytest.mark.parametrize(
    ("label", "name"), [("a", ".."), ("a", "../x.par"), ("a", "..\\x"), ("../a", "x"), ("..", "x")]
)
def test_an_uploads_names_cannot_be_paths(server, refused, route, label, name):
    response = server.http.post(route, json={"label": label, "files": {name: "0" * 64}})
    refused(response, 422, "..")


def put(server, content, checksum=None):
    return server.http.put(
        f"/v1/uploads/files/{checksum or hashlib.sha256(content).hexdigest()}", content=content
    )


@pytest.mark.parametrize("how", ["bz2", "multi", "gz", "zip"])
def test_an_upload_that_unpacks_past_the_limit_is_refused(server, refused, how):
    refused(put(server, packed(b"0" * 20_000_000, how)), 413, "100 (EMBERLINE_MAX_UNPACK_RATIO)")


def test_an_upload_that_is_too_large_or_damaged_is_refused(server, refused):
    noise = np.random.default_rng(0).bytes(400_000)
    refused(put(server, packed(noise + b"0" * 30_000_000, "gz")), 413, "EMBERLINE_MAX_UNPACKED_BYTES")
    refused(put(server, b"0" * 20_000_001), 413, "20,000,000 (EMBERLINE_MAX_UPLOAD_BYTES)")
    refused(put(server, iter([b"0" * 10**6] * 21), "0" * 64), 413, "EMBERLINE_MAX_UPLOAD_BYTES")
    refused(put(server, b"lines", "0" * 64), 422, "Send the file as it is")
    refused(put(server, packed(noise, "bz2")[:-100]), 422, "cut short")


def test_a_second_server_on_one_home_or_one_port_is_refused(server, tmp_path):
    result = emberline("serve", "--port", 0, EMBERLINE_HOME=server.home)
    assert (result.returncode, "Another server is using" in result.stderr) == (2, True)
    result = emberline("serve", "--port", server.port, EMBERLINE_HOME=tmp_path)
    assert (result.returncode, "Choose another --port" in result.stderr) == (2, True)
    assert httpx.get(f"{server.url}/health", trust_env=False).is_success
