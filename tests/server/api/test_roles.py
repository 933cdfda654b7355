"""Every route with each role, and with none. A route that the table lacks fails the test."""

import hashlib
import json

import pytest
from starlette.routing import Mount

from emberline_core.errors import EmberlineError
from emberline_server.api.tokens import Tokens
from emberline_server.store.disk import read_record
from support.group import cia, group, tiles
from support.synthetic import cia_file

pytestmark = pytest.mark.filterwarnings("ignore::emberline_core.errors.EmberlineWarning")

NAME = "H2-H2_2011.cia"
HELD, NEW = cia_file(), cia_file(scale=3e-44)
OPEN, READ, MEMBER, OPERATOR = range(4)  # how many of nobody, a reader and a member are refused


def bundle(content, name=NAME, label="mine"):
    return {"json": {"label": label, "files": {name: hashlib.sha256(content).hexdigest()}}}


def table(ids):
    """(method, route, who may, the status that they get, the address if it differs, the body)."""
    job, product, holding, tile = (ids[key] for key in ("job", "product", "holding", "tile"))
    conditions = "temperature=1050&pressure=1"
    return [
        ("GET", "/", OPEN, 200),
        ("GET", "/page", OPEN, 200, "/page/uplot/LICENSE.txt"),
        ("GET", "/docs", OPEN, 200),
        ("GET", "/docs/oauth2-redirect", OPEN, 200),
        ("GET", "/static-offline-docs", OPEN, 200, "/static-offline-docs/swagger-ui.css"),
        ("GET", "/openapi.json", OPEN, 200),
        ("GET", "/health", OPEN, 200),
        ("GET", "/metrics", READ, 200),
        ("GET", "/v1/account", READ, 200),
        ("GET", "/v1/sources", READ, 200, "/v1/sources?q=builtin"),
        ("GET", "/v1/sources", MEMBER, 200, "/v1/sources?q=builtin&refresh=true"),
        ("GET", "/v1/inputs", READ, 200),
        ("GET", "/v1/jobs", READ, 200),
        ("GET", "/v1/jobs/{id}", READ, 200, f"/v1/jobs/{job}"),
        ("GET", "/v1/products", READ, 200),
        ("GET", "/v1/products/{id}", READ, 200, f"/v1/products/{product}"),
        ("GET", "/v1/products/{id}/zarr", READ, 404, f"/v1/products/{product}/zarr"),
        ("GET", "/v1/products/{id}/zarr/{key:path}", READ, 200, f"/v1/products/{product}/zarr/zarr.json"),
        ("HEAD", "/v1/products/{id}/zarr/{key:path}", READ, 200, f"/v1/products/{product}/zarr/zarr.json"),
        ("GET", "/v1/products/{id}/curve", READ, 422, f"/v1/products/{product}/curve"),  # it is no cube
        ("GET", "/v1/tiles/{block}/{place}", READ, 200, f"/v1/tiles/{tile}"),
        ("GET", "/v1/library", READ, 200),
        ("GET", "/v1/library/{id}/curves", READ, 200, f"/v1/library/{holding}/curves?{conditions}"),
        ("GET", "/v1/library/{id}/export", READ, 200, f"/v1/library/{holding}/export?{conditions}"),
        ("POST", "/v1/costs", READ, 200, None, {"json": tiles(hottest=2000)}),
        ("POST", "/v1/jobs", READ, 200, None, {"json": tiles()}),
        ("POST", "/v1/jobs", MEMBER, 202, None, {"json": tiles() | {"refresh": True}}),
        ("POST", "/v1/jobs", MEMBER, 202, None, {"json": cia(60)}),
        ("DELETE", "/v1/jobs/{id}", MEMBER, 200, f"/v1/jobs/{ids['own']}"),
        ("DELETE", "/v1/jobs/{id}", OPERATOR, 200, f"/v1/jobs/{job}"),
        ("POST", "/v1/uploads", READ, 200, None, bundle(HELD)),
        ("POST", "/v1/uploads", MEMBER, 200, None, bundle(HELD, label="other")),
        ("POST", "/v1/uploads", MEMBER, 200, None, bundle(NEW)),
        (
            "PUT",
            "/v1/uploads/files/{sha256}",
            MEMBER,
            200,
            f"/v1/uploads/files/{hashlib.sha256(NEW).hexdigest()}",
            {"content": NEW},
        ),
        ("POST", "/v1/uploads/adopt", MEMBER, 200, None, bundle(HELD, "no-site-has.this")),
        ("POST", "/v1/uploads/adopt", OPERATOR, 200, None, bundle(HELD)),
        ("DELETE", "/v1/uploads/adopt/{name}", OPERATOR, 200, f"/v1/uploads/adopt/{NAME}"),
        ("DELETE", "/v1/inputs/{name}", OPERATOR, 200, "/v1/inputs/upload:other"),
        ("DELETE", "/v1/products/{id}", OPERATOR, 200, f"/v1/products/{product}"),
    ]


def routes(router):
    for route in router.routes:
        if inner := getattr(route, "original_router", None):
            yield from routes(inner)
        else:
            methods = {"GET"} if isinstance(route, Mount) else route.methods
            yield from ((method, route.path) for method in (methods - {"HEAD"} or methods))


def test_every_route_gives_each_role_its_rights_and_no_more(home):
    with group(home) as server:
        product = server.finish(server.submit("grace", tiles()))["product"]
        server.ask("grace", "PUT", f"/v1/uploads/files/{hashlib.sha256(HELD).hexdigest()}", content=HELD)
        server.ask("grace", "POST", "/v1/uploads", **bundle(HELD))
        ids = {
            "product": product,
            "job": server.submit("grace", cia(50))["id"],
            "own": server.submit("ada", cia(51))["id"],
            "holding": server.ask("rita", "GET", "/v1/library")["holdings"][0]["id"],
            "tile": "/".join(next(home.glob("library/tiles/*/*")).parts[-2:]),
        }

        def state():
            files = {path for path in home.rglob("*") if not path.name.startswith("jobs.sqlite")}
            jobs = server.parts.ledger.page(100)
            return files, [(job.id, job.is_over, job.waiting) for job in jobs]

        assert {row[:2] for row in table(ids)} == set(routes(server.http.app))
        for method, route, refused, status, *rest in table(ids):
            address, body = [*rest, None, None][:2]
            before = state()
            for rank, name in enumerate([None, "rita", "ada", "otto"]):
                response = server.call(name, method, address or route, **body or {})
                expected = status if rank >= refused else 403 if name else 401
                assert response.status_code == expected, (name, method, address or route, response.text)
                assert rank >= refused or state() == before, (name, method, route)


def test_a_route_that_nobody_has_thought_about_is_for_operators(home):
    with group(home) as server:
        server.http.app.add_api_route("/v1/jobs/{id}/new", lambda id: id, methods=["POST", "DELETE"])
        for method in ("POST", "DELETE"):
            found = [server.call(name, method, "/v1/jobs/1/new", json={}) for name in ("rita", "ada", "otto")]
            assert [each.status_code for each in found] == [403, 403, 200]


def test_tokens_from_before_roles_are_operators_and_older_versions_refuse_the_new_file(home):
    old = {"ada": {"sha256": hashlib.sha256(b"secret").hexdigest(), "created": "2026-01-01T00:00:00+00:00"}}
    home.mkdir(exist_ok=True)
    (path := home / "tokens.json").write_text(json.dumps({"tokens": old, "format_version": 1}))
    tokens = Tokens(home)
    made = [tokens.create("rita", "reader"), tokens.create("otto")]
    assert [tokens.holder(each).role for each in ("secret", *made)] == ["operator", "reader", "operator"]
    tokens.change("ada", "member")
    assert tokens.holder("secret") == ("ada", "member")
    with pytest.raises(EmberlineError, match="has format 2"):
        read_record(path)
    path.write_text(path.read_text().replace('"reader"', '"Reader"'))
    with pytest.raises(EmberlineError, match="damaged"):
        tokens.holder(made[0])
