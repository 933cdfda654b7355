"""Who asks, and what their role allows."""

from typing import NamedTuple, get_args

from emberline_core.protocol import Role
from emberline_server.jobs.limits import LimitError

_RANKS = {role: rank for rank, role in enumerate(get_args(Role))}


class Caller(NamedTuple):
    """On a server with no tokens, everybody is one operator with no name."""

    name: str | None = None
    role: Role = "operator"

    def has(self, role: Role) -> bool:
        return _RANKS[self.role] >= _RANKS[role]

    def require(self, role: Role, deed: str, remedy: str = "Ask the server's operator.") -> None:
        if not self.has(role):
            raise LimitError(
                f"{deed} needs the role {role}, and {self.name}'s token has the role {self.role}. {remedy}",
                403,
            )
