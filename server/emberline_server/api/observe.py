"""Give each request an id, a line in the log and its place in the metrics."""

import logging
import time
import uuid
from http import HTTPMethod

from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from emberline_core.protocol import PROTOCOL, PROTOCOL_HEADER, REQUEST_ID_HEADER
from emberline_server.api import errors

log = logging.getLogger(__name__)


class Observer:
    """The outermost layer, so it also answers for whatever the others raise."""

    def __init__(self, app: ASGIApp, registry: CollectorRegistry) -> None:
        self._app = app
        self._requests = Counter(
            "emberline_http_requests", "Requests answered.", ["method", "route", "status"], registry=registry
        )
        self._seconds = Histogram("emberline_http_seconds", "Time to answer.", ["route"], registry=registry)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, began, status = Request(scope), time.perf_counter(), 0
        request.state.request_id, request.state.caller = uuid.uuid4().hex[:16], None

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status, headers = message["status"], MutableHeaders(scope=message)
                headers[REQUEST_ID_HEADER] = request.state.request_id
                headers[PROTOCOL_HEADER] = str(PROTOCOL)
                headers["X-Content-Type-Options"] = "nosniff"
                headers["X-Frame-Options"] = "DENY"
            await send(message)

        try:
            await self._app(scope, receive, stamped)
        except Exception as error:
            if status:
                raise
            await (await errors.reply(request, error))(scope, receive, stamped)
        finally:
            seconds = time.perf_counter() - began
            # Labels take only a few values, whatever clients send.
            route = getattr(scope.get("route"), "path", "other")
            method = request.method if request.method in HTTPMethod.__members__ else "other"
            self._requests.labels(method, route, status).inc()
            self._seconds.labels(route).observe(seconds)
            owner = request.state.caller and request.state.caller.name
            entry = {"request_id": request.state.request_id, "owner": owner, "status": status}
            log.info("%s %.300s", method, scope["path"], extra={**entry, "seconds": round(seconds, 4)})
