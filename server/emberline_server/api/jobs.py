"""Submit, follow, list and cancel jobs."""

import re
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Body, HTTPException, Path, Request, Response

from emberline_core import requests
from emberline_core.errors import EmberlineError
from emberline_core.protocol import Job, JobPage, State
from emberline_server.api.context import After, PageSize, Server, page, zarr_url
from emberline_server.sources import schemes

router = APIRouter(prefix="/v1/jobs", tags=["jobs"])

JobId = Annotated[str, Path(max_length=64, description="Or its first characters.")]

_GRID = {"range": [4345, 4372], "unit": "cm-1", "points": 4500}
_CO = {"source": "builtin:CO", "grid": _GRID}
_EXAMPLES: dict[str, Any] = {
    "cross-sections": {
        "summary": "Cross-sections of CO at two temperatures and two pressures",
        "value": {
            "kind": "cross-sections",
            **_CO,
            "method": "modit",
            "temperatures": [1000, 1300],
            "pressures": [0.1, 1],
        },
    },
    "lines": {"summary": "Every CO line that reaches the grid", "value": {"kind": "lines", **_CO}},
    "table": {
        "summary": "A table for a fit: a range of temperatures at each pressure",
        "value": {
            "kind": "table",
            **_CO,
            "pressures": [0.1, 1],
            "temperature_ranges": [[800, 1200], [1000, 1600]],
        },
    },
    "cia": {
        "summary": "The H2-H2 continuum",
        "value": {"kind": "cia", "source": "builtin:H2-H2", "grid": _GRID},
    },
}


@router.post("", status_code=202, responses={200: {"model": Job, "description": "The product exists."}})
def submit_job(
    wanted: Annotated[requests.Request, Body(openapi_examples=_EXAMPLES)],
    server: Server,
    request: Request,
    response: Response,
) -> Job:
    """Ask for a product. Equal requests share one job, so this is safe to repeat."""
    check_names(wanted)
    job = server.dispatcher.submit(wanted, request.state.caller)
    response.status_code = 200 if job.state == "done" else 202
    response.headers["Location"] = f"{request.base_url}v1/jobs/{job.id}"
    return _shown(_with_notices(job, server), server, request)


@router.get("")
def list_jobs(
    server: Server, request: Request, state: State | None = None, limit: PageSize = 50, after: After = None
) -> JobPage:
    """Jobs, from the newest back."""
    jobs, last = page(server.ledger.page(limit + 1, after, state), limit, lambda job: job.id)
    return JobPage(jobs=[_shown(job, server, request) for job in jobs], next=last)


@router.get("/{id}")
async def follow_job(id: JobId, server: Server, request: Request) -> Job:
    return _shown(
        await server.slowly("jobs", lambda: _with_notices(_find(id, server), server)), server, request
    )


@router.delete("/{id}")
def cancel_job(id: JobId, server: Server, request: Request) -> Job:
    """A member stops waiting, and the job stops unless another waits. An operator stops it for all.

    Its finished tiles are kept. A job that is over stays as it is.
    """
    identity = _find(id, server).id
    server.dispatcher.cancel(identity, request.state.caller)
    return _shown(_with_notices(_find(identity, server), server), server, request)


def _find(beginning: str, server: Server) -> Job:
    if job := server.ledger.remembered(beginning):
        return job
    found = server.ledger.beginning_with(beginning)
    if len(found) > 1:
        raise EmberlineError(f"Several jobs have an id that begins with {beginning}. Give more of it.")
    if not found:
        raise HTTPException(
            404, f"There is no job {beginning}. `emberline jobs` and GET /v1/jobs list the ids."
        )
    return found[0]


def _shown(job: Job, server: Server, request: Request) -> Job:
    if job.product:
        return job.model_copy(update={"url": zarr_url(request, job.product)})
    return server.dispatcher.view(job)


def _with_notices(job: Job, server: Server) -> Job:
    if job.product:
        with suppress(EmberlineError):  # the product is gone or damaged, which fetching it will tell
            return job.model_copy(
                update={"notices": server.engine.products.attributes(job.product)["notices"]}
            )
    return job


def check_names(request: requests.Request) -> None:
    """Names become parts of file names and addresses, so nothing like a path gets past here."""
    continuum = getattr(getattr(request, "prune", None), "cia", None)
    for source in (request.source, *filter(None, [continuum])):
        if not re.fullmatch(r"[A-Za-z]+:\w[\w.+-]{0,120}(/\w[\w.+-]{0,120}){0,2}", source, re.ASCII):
            raise EmberlineError(
                f"{source!r:.200} is not the name of a source, such as exomol:CO. The server reads no path "
                "or URL: send files to /v1/uploads, and use the name that it returns."
            )
        schemes.check(source, "cia" if source is continuum else request.kind)
    for gas in getattr(request, "broadening", None) or ():
        if not re.fullmatch(r"[\w+-]{1,32}", gas, re.ASCII):
            raise EmberlineError(f"broadening: {gas!r:.80} is not the name of a gas, such as H2, He or air.")
