"""Every error, whatever raised it, as one `Problem`."""

import errno
import logging
import sqlite3
from collections.abc import Mapping
from typing import Any

from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from emberline_core.errors import EmberlineError, describe
from emberline_core.protocol import Problem
from emberline_server.jobs.limits import LimitError
from emberline_server.store.bucket import BucketError
from emberline_server.store.inputs import NoSuchInputError

_LONGEST = 2000  # characters; a message may quote what the client sent
_MOST_FINDINGS = 10

# For the OpenAPI description of each route.
REPLIES: dict[int | str, dict[str, Any]] = {
    "4XX": {"model": Problem, "description": "The request is refused. The message says what to change."},
    "5XX": {"model": Problem, "description": "The server cannot do it now: a full disk, a lost bucket."},
}

log = logging.getLogger(__name__)


class _Findings:
    """FastAPI's findings, in the form that `describe` takes."""

    def __init__(self, error: RequestValidationError) -> None:
        self._findings = error.errors()[:_MOST_FINDINGS]

    def errors(self) -> list[dict[str, Any]]:
        # The first parts of a location are "body" and the request's kind, which the user did not write.
        kinds = (
            "body",
            "query",
            "path",
            "lines",
            "partition-functions",
            "cross-sections",
            "table",
            "tiles",
            "strong-lines",
            "cia",
            "mie",
        )
        return [{**each, "loc": _without(each["loc"], kinds)} for each in self._findings]


def _without(location: tuple[Any, ...], words: tuple[str, ...]) -> tuple[Any, ...]:
    return _without(location[1:], words) if location and location[0] in words else location


async def reply(request: Request, error: Exception) -> Response:
    status, message, headers = _classify(error, request.state.request_id)
    printable = message[:_LONGEST].encode(errors="replace").decode()
    problem = Problem(error=printable, request_id=request.state.request_id)
    return Response(problem.model_dump_json(), status, headers, "application/json")


def _classify(error: Exception, request_id: str) -> tuple[int, str, Mapping[str, str] | None]:
    if isinstance(error, HTTPException):
        known = {
            "Not Found": "There is no such route. /docs lists them.",
            "Method Not Allowed": "This route does not take that method. /docs lists them.",
        }
        return error.status_code, known.get(error.detail, error.detail), error.headers
    if isinstance(error, RequestValidationError):
        if (first := error.errors()[0])["type"] == "json_invalid":
            return 400, f"The body is not JSON: {first['ctx']['error']} at character {first['loc'][1]}.", None
        return 422, describe(_Findings(error)), None  # type: ignore[arg-type]
    if isinstance(error, ClientDisconnect):
        return 400, "The body ended early. Send it again.", None
    if _is_full_disk(error) or _is_full_disk(error.__cause__):
        return 507, "The server's disk is full, so the request was not accepted. Tell its operator.", None
    if isinstance(error, LimitError):
        return error.status, str(error), None
    if isinstance(error, NoSuchInputError):
        return 404, str(error), None
    if isinstance(error, BucketError):
        return 503, str(error), {"Retry-After": "5"}
    if isinstance(error, EmberlineError):
        return 422, str(error), None
    log.error("A request failed", exc_info=error, extra={"request_id": request_id})
    return 500, "The server failed on this request. Its log has the details, under the request's id.", None


def _is_full_disk(error: BaseException | None) -> bool:
    if isinstance(error, sqlite3.Error):
        return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
