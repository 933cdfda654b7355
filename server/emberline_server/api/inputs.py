"""List and remove uploads, downloads and ingested lines."""

import logging
from typing import Annotated

from fastapi import APIRouter, Path, Request

from emberline_core.protocol import InputKind, InputPage, Removal
from emberline_server.api.context import After, PageSize, Server, page

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1/inputs", tags=["upkeep"])


@router.get("")
async def list_inputs(
    server: Server, kind: InputKind | None = None, limit: PageSize = 50, after: After = None
) -> InputPage:
    """Uploads, downloads, files that neither names, and ingested lines, in the order of their names."""
    held = await server.slowly("inputs", server.engine.inputs.listed)
    wanted = [each for each in held if each.name > (after or "") and each.name.startswith(kind or "")]
    inputs, last = page(wanted, limit, lambda each: each.name)
    return InputPage(inputs=inputs, next=last)


@router.delete("/{name}")
async def remove_input(
    name: Annotated[str, Path(max_length=300, description="Or its first characters.")],
    server: Server,
    request: Request,
) -> Removal:
    """Products stay. What a site has is fetched again when it is needed, and an upload must be sent again."""
    removal = await server.slowly("inputs", lambda: server.engine.remove_input(name))
    log.info("Input removed", extra={"input": removal.name, "owner": request.state.caller.name})
    return removal
