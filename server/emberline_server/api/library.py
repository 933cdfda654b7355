"""The opacity library: its tiles, and what a table would cost."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, HTTPException, Path, Response

from emberline_core.protocol import PRODUCT_ID, Cost
from emberline_core.requests import CiaRequest, TableRequest, TilesRequest
from emberline_core.tiles import GoneError
from emberline_server.api.context import Server
from emberline_server.api.jobs import check_names
from emberline_server.store import damage

router = APIRouter(prefix="/v1", tags=["library"])

_TILE: dict[int | str, dict[str, Any]] = {
    200: {"content": {"application/octet-stream": {}}, "description": "The tile."}
}


@router.get("/tiles/{block}/{place}", response_class=Response, responses=_TILE)
def read_tile(
    block: Annotated[str, Path(pattern=PRODUCT_ID)],
    place: Annotated[str, Path(pattern=r"^-?[0-9]{1,4}_-?[0-9]{1,4}$")],
    server: Server,
) -> Response:
    """One tile. A `tiles` product lists its `blocks` and `places`."""
    try:
        content = server.engine.library.tiles.read(f"{block}/{place}")
    except GoneError as error:
        if isinstance(error, damage.DamageError):
            damage.note(error.kind, str(error))
        raise HTTPException(
            404, f"The server holds no tile {block}/{place}. Submit its request again."
        ) from None
    return Response(content, media_type="application/octet-stream")


@router.post("/costs")
async def ask_cost(
    wanted: Annotated[TableRequest | TilesRequest | CiaRequest, Body(discriminator="kind")], server: Server
) -> Cost:
    """What a request would need, if it were submitted. No list is downloaded, and nothing is computed."""
    check_names(wanted)
    server.limits.check(wanted)
    return await server.slowly("costs", lambda: server.engine.cost(wanted))
