"""What the routes share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, Query, Request

from emberline_server.api.access import Access
from emberline_server.engine import Engine
from emberline_server.jobs.cluster import Cluster
from emberline_server.jobs.dispatcher import Dispatcher
from emberline_server.jobs.ledger import Ledger
from emberline_server.jobs.limits import Limits
from emberline_server.jobs.quotas import Quotas

Item = TypeVar("Item")


@dataclass(frozen=True)
class Parts:
    engine: Engine
    ledger: Ledger
    dispatcher: Dispatcher
    cluster: Cluster
    access: Access
    limits: Limits
    quotas: Quotas
    _lanes: dict[str, CapacityLimiter] = field(default_factory=dict)

    async def slowly(self, lane: str, work: Callable[[], Item]) -> Item:
        """Run what may take long in a few threads of its own, so that it holds up no other route."""
        return await to_thread.run_sync(work, limiter=self._lanes.setdefault(lane, CapacityLimiter(4)))


async def _parts(request: Request) -> Parts:
    return request.app.state.parts


Server = Annotated[Parts, Depends(_parts)]
PageSize = Annotated[int, Query(ge=1, le=500, description="The most to return.")]
After = Annotated[str | None, Query(max_length=300, description="The `next` of the page before.")]


def page(items: Sequence[Item], limit: int, name: Callable[[Item], str]) -> tuple[list[Item], str | None]:
    """The first `limit` items, and the name of the last if any were left out."""
    return list(items[:limit]), name(items[limit - 1]) if len(items) > limit else None


def page_after(
    items: Sequence[Item], limit: int, after: str | None, name: Callable[[Item], str]
) -> tuple[list[Item], str | None]:
    """Likewise, going on after the item of that name."""
    names = list(map(name, items))
    start = 0 if after is None else names.index(after) + 1 if after in names else len(names)
    return page(items[start:], limit, name)


def zarr_url(request: Request, identity: str) -> str:
    return f"{request.base_url}v1/products/{identity}/zarr"
