"""Polls of unfinished jobs, which are most of all calls, and which should never wait behind the others."""

from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from emberline_server.api.context import Parts

_JOBS = "/v1/jobs/"


class QuickPolls:
    """It answers as the route would, from memory, without the time that routing and validation take."""

    path = f"{_JOBS}{{id}}"  # it is the route that the metrics name

    def __init__(self, app: ASGIApp, parts: Parts) -> None:
        self._app, self._parts = app, parts

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self._app
        if scope.get("method") == "GET" and scope["path"].startswith(_JOBS):
            job = self._parts.ledger.remembered(scope["path"].removeprefix(_JOBS))
            if job and not job.product:
                scope["route"] = self
                answer = Response(
                    self._parts.dispatcher.view(job).model_dump_json(), media_type="application/json"
                )
        await answer(scope, receive, send)
