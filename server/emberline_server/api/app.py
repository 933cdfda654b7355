"""The FastAPI application: its routes, layers and pages."""

from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import get_args

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Gauge, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector
from starlette.exceptions import HTTPException

from emberline_core.protocol import PROTOCOL, Account, Health, State
from emberline_server.api import errors, holdings, inputs, jobs, library, products, sources
from emberline_server.api.access import Guard
from emberline_server.api.context import Parts
from emberline_server.api.observe import Observer
from emberline_server.api.polls import QuickPolls
from emberline_server.store import damage

_PAGE = Path(__file__).with_name("page")
_PAGE_HEADERS = {"Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'"}
_SUMMARY = "Line lists, cross-sections, opacity tables and CIA. Submit a job, follow it, and open its `url`."


def create_app(parts: Parts) -> FastAPI:
    own_version = version("emberline")
    app = FastAPIOffline(
        title="Emberline",
        version=own_version,
        description=_SUMMARY,
        redoc_url=None,
        redirect_slashes=False,
        responses=errors.REPLIES,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.parts = parts
    registry = _metrics(parts)
    app.add_middleware(QuickPolls, parts=parts)
    app.add_middleware(Guard, access=parts.access, limits=parts.limits)
    app.add_middleware(Observer, registry=registry)
    for kind in (HTTPException, RequestValidationError):
        app.add_exception_handler(kind, errors.reply)

    @app.get("/health", tags=["server"])
    async def health() -> Health:
        """It needs no token, and answers whether or not any worker does."""
        workers = parts.cluster.workers
        return Health(
            status="ok" if workers else "no workers",
            version=own_version,
            protocol=PROTOCOL,
            generation=parts.engine.generation,
            device=", ".join(sorted({worker.device for worker in workers})) or None,
            workers=workers,
            needs_token=parts.access.needs_token(),
            limits=parts.limits.model_dump(exclude_none=True),
        )

    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(_PAGE / "index.html", headers=_PAGE_HEADERS)

    # This only describes the token in OpenAPI. `Guard` checks it, before any body is read.
    bearer = HTTPBearer(auto_error=False, description="From `emberline token create`, if the server has any.")
    guarded = [Depends(bearer)]

    @app.get("/metrics", dependencies=guarded, tags=["server"], response_class=PlainTextResponse)
    def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/account", dependencies=guarded, tags=["server"])
    def describe_account(request: Request) -> Account:
        """The token's name and role, and how much of its quota is used."""
        name, role = caller = request.state.caller
        used = parts.quotas.used(name) if name else 0
        return Account(name=name, role=role, used_bytes=used, quota_bytes=parts.quotas.limit(caller))

    for module in (jobs, library, products, holdings, sources, inputs):
        app.include_router(module.router, dependencies=guarded)
    app.mount("/page", StaticFiles(directory=_PAGE))
    return app


def _metrics(parts: Parts) -> CollectorRegistry:
    registry = CollectorRegistry()
    ProcessCollector(registry=registry)
    by_state = Gauge("emberline_jobs", "Jobs in the ledger.", ["state"], registry=registry)
    for state in get_args(State):
        by_state.labels(state).set_function(partial(parts.ledger.count, state))
    workers = Gauge("emberline_workers", "Workers that have joined.", registry=registry)
    workers.set_function(lambda: len(parts.cluster.workers))
    registry.register(_Damage())
    return registry


class _Damage(Collector):
    def collect(self) -> Iterator[CounterMetricFamily]:
        family = CounterMetricFamily("emberline_damaged_files", "Files found damaged.", labels=["kind"])
        for kind in damage.KINDS:
            family.add_metric([kind], damage.found[kind])
        yield family
