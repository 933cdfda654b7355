"""Who may use the server, and how often."""

import ipaddress
import math
import socket
import time
from collections import Counter
from dataclasses import dataclass
from typing import Literal
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from emberline_core.errors import EmberlineError
from emberline_core.protocol import PROTOCOL, PROTOCOL_HEADER, Role
from emberline_server.api.tokens import Tokens
from emberline_server.jobs.callers import Caller
from emberline_server.jobs.limits import Limits

Mode = Literal["auto", "tokens", "open"]

_GUARDED = ("/v1/", "/metrics")
_FILE_UPLOADS = "/v1/uploads/files/"
# Readers may GET. Whatever else is not listed is for operators. A route may ask more, given its body.
_LEAST_ROLES: dict[tuple[str, str], Role] = {
    ("POST", "/v1/costs"): "reader",
    ("POST", "/v1/jobs"): "reader",
    ("POST", "/v1/uploads"): "reader",
    ("POST", "/v1/uploads/adopt"): "member",  # the clients of 0.1 ask this first, whatever they import
    ("PUT", f"{_FILE_UPLOADS}*"): "member",
    ("DELETE", "/v1/jobs/*"): "member",
}


@dataclass(frozen=True)
class Access:
    """In the mode "auto", tokens are needed once one has been made.

    `names` are the host names, besides localhost and the machine's own, under which a server with no tokens
    answers.
    """

    mode: Mode
    tokens: Tokens
    names: tuple[str, ...] = ()

    @classmethod
    def for_host(cls, host: str, mode: Mode, tokens: Tokens, names: tuple[str, ...] = ()) -> "Access":
        tokens.listed()  # a file that cannot be read is told now
        if mode == "auto" and not _is_loopback(host):
            if not tokens.in_use():
                raise EmberlineError(
                    f"On {host} anyone who reaches this machine could use the server. Make a token first "
                    "with `emberline token create NAME`, or add --access open."
                )
            mode = "tokens"
        return cls(mode, tokens, names)

    def needs_token(self) -> bool:
        return self.mode == "tokens" or (self.mode == "auto" and self.tokens.in_use())

    def answers_to(self, name: str) -> bool:
        """Another site can point a name of its own at this machine, but cannot make its name an address."""
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in map(str.lower, ("localhost", socket.gethostname(), *self.names))
        return True


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _check_role(request: Request) -> None:
    method, path = request.method, request.scope["path"]
    if method not in ("GET", "HEAD"):
        role = _LEAST_ROLES.get((method, path)) or _LEAST_ROLES.get((method, f"{path.rpartition('/')[0]}/*"))
        request.state.caller.require(role or "operator", f"{method} {path:.100}")


class Guard:
    """Refuses a request before its body is read, and sets `request.state.caller`."""

    def __init__(self, app: ASGIApp, access: Access, limits: Limits) -> None:
        self._app, self._access, self._limits = app, access, limits
        self._counts, self._minute_ends = Counter[str](), 0.0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"].startswith(_GUARDED):
            request = Request(scope)
            request.state.caller = self._admit(request)
            _check_role(request)
            receive = self._limited(request, receive)
        await self._app(scope, receive, send)

    def _admit(self, request: Request) -> Caller:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        needs_token = self._access.needs_token()
        is_offered = needs_token and scheme.lower() == "bearer"
        caller = self._access.tokens.holder(token.strip()) if is_offered else None
        self._count(f"token {caller.name}" if caller else request.client.host if request.client else "")
        if not needs_token:
            self._refuse_other_sites(request)
        elif caller is None:
            raise HTTPException(
                401,
                f"{'The token is unknown or revoked' if token else 'This server needs a token'}. Its "
                "operator makes one with `emberline token create NAME`; give it as EMBERLINE_TOKEN, or in "
                "the header Authorization: Bearer TOKEN.",
                {"WWW-Authenticate": "Bearer"},
            )
        if (spoken := request.headers.get(PROTOCOL_HEADER, str(PROTOCOL))) != str(PROTOCOL):
            raise HTTPException(
                400,
                f"The client speaks protocol {spoken:.20}, and this server {PROTOCOL}. "
                "Install the version of Emberline that /health names.",
            )
        media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
        if request.method == "POST" and media_type != "application/json":
            raise HTTPException(415, "The body must be JSON. Send the header Content-Type: application/json.")
        return caller or Caller()

    def _count(self, who: str) -> None:
        if (now := time.monotonic()) >= self._minute_ends:
            self._counts, self._minute_ends = Counter(), now + 60
        self._counts[who] += 1
        if self._counts[who] > self._limits.requests_per_minute:
            wait = math.ceil(self._minute_ends - now)
            limit = self._limits.name("requests_per_minute")
            message = f"The server's limit on requests a minute is {limit}. Wait {wait} s."
            raise HTTPException(429, message, {"Retry-After": str(wait)})

    def _refuse_other_sites(self, request: Request) -> None:
        """With no token to prove otherwise, a request may come from any page open in the user's browser."""
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        is_foreign = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
        if is_foreign or (origin is not None and origin.partition("://")[2] != host):
            raise HTTPException(
                403, "Another site's page may not use this server. Open the server's own page."
            )
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = host
        if not self._access.answers_to(name):
            raise HTTPException(
                403,
                f"With no tokens, the server does not answer to the name {name!r:.100}. Use its IP "
                "address, or have it started with tokens or with --allow-host.",
            )

    def _limited(self, request: Request, receive: Receive) -> Receive:
        is_file = request.scope["path"].startswith(_FILE_UPLOADS)
        field = "upload_bytes" if is_file else "body_bytes"
        received = 0

        def check(size: int) -> None:
            if size > getattr(self._limits, field):
                what = "file" if is_file else "body"
                limit = self._limits.name(field)
                raise HTTPException(
                    413, f"The {what} is past the server's limit in bytes, {limit}. Split it."
                )

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            check(received)
            return message

        check(int(request.headers.get("content-length", 0)))
        return counted
