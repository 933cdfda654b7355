"""Products: what they are, their files as a plain Zarr group, and a curve to plot."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, Any

import numpy as np
import zarr
from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from pydantic import Field

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats, Grid
from emberline_core.protocol import PRODUCT_ID, Curve, ProductDetail, ProductPage, ProductSummary, Removal
from emberline_core.schema import Record
from emberline_server.api.context import After, PageSize, Server, page, zarr_url
from emberline_server.store import damage
from emberline_server.store.manifest import DamagedProductError
from emberline_server.store.products import ProductStore

log = logging.getLogger(__name__)
router = APIRouter(prefix="/v1/products", tags=["products"])

ProductId = Annotated[str, Path(pattern=PRODUCT_ID)]

_BYTES: dict[str, Any] = {"content": {"application/octet-stream": {}}}
_FILE_REPLIES: dict[int | str, dict[str, Any]] = {
    200: {**_BYTES, "description": "The file."},
    206: {**_BYTES, "description": "The part that Range asks for."},
    304: {"description": "If-None-Match has its ETag."},
}


@contextmanager
def _held(products: ProductStore, identity: str, absent: int = 404) -> Iterator[None]:
    if identity not in products:
        raise HTTPException(absent, f"The server holds no product {identity}. Submit its request again.")
    try:
        yield
    except DamagedProductError as error:
        damage.note(error.kind, error.fault)
        products.remove(identity)
        raise HTTPException(410, f"{error.fault} It is removed. Submit its request again.") from None


def _detail(products: ProductStore, identity: str, request: Request) -> ProductDetail:
    files = products.files(identity)
    size = sum(file.size for file in files.values())
    own = {"id": identity, "url": zarr_url(request, identity), "files": files, "size": size}
    return ProductDetail.model_validate(products.attributes(identity) | own)


@router.get("")
def list_products(server: Server, request: Request, limit: PageSize = 50, after: After = None) -> ProductPage:
    """Products, in the order of their ids."""
    products, summaries = server.engine.products, []
    identities, last = page([each for each in products.identities() if each > (after or "")], limit, str)
    for identity in identities:
        with suppress(DamagedProductError):
            summaries.append(ProductSummary.model_validate(dict(_detail(products, identity, request))))
    return ProductPage(products=summaries, next=last)


@router.get("/{id}")
def describe_product(id: ProductId, server: Server, request: Request) -> ProductDetail:
    """Its request, provenance and measured error, and the hash of each of its files."""
    with _held(server.engine.products, id):
        return _detail(server.engine.products, id, request)


@router.delete("/{id}")
def remove_product(id: ProductId, server: Server, request: Request) -> Removal:
    """It is made again when it is next asked for."""
    products = server.engine.products
    with _held(products, id):
        freed = products.size(id)
        products.remove(id)
    log.info("Product removed", extra={"product": id, "owner": request.state.caller.name})
    return Removal(name=id, freed=freed)


@router.get("/{id}/zarr", include_in_schema=False)
def explain_zarr(id: ProductId) -> None:
    raise HTTPException(
        404, "This address is a Zarr group, for xarray.open_zarr. /curve beside it gives JSON."
    )


@router.head("/{id}/zarr/{key:path}", include_in_schema=False)
@router.get("/{id}/zarr/{key:path}", response_class=Response, responses=_FILE_REPLIES)
def read_zarr(
    id: ProductId, key: Annotated[str, Path(examples=["zarr.json"])], server: Server, request: Request
) -> Response:
    """One file of the Zarr group. `xarray.open_zarr` takes the address that ends in /zarr."""
    products = server.engine.products
    # Zarr takes a chunk that is "not found" for a run of zeros, so a product that has gone must not say 404.
    with _held(products, id, absent=410 if "/c/" in key else 404):
        if (file := products.files(id).get(key)) is None:
            raise HTTPException(
                404, f"The product has no key {key!r:.200}. GET /v1/products/{id} lists them."
            )
        headers = {"ETag": f'"{file.sha256}"', "Accept-Ranges": "bytes", "Cache-Control": "private, no-cache"}
        if headers["ETag"] in request.headers.get("if-none-match", ""):
            return Response(status_code=304, headers=headers)
        content = products.file(id, key, file)
    if key == "zarr.json":
        products.touch(id)
    is_current = request.headers.get("if-range", headers["ETag"]) == headers["ETag"]
    if is_current and (part := _byte_range(request.headers.get("range", ""), file.size)):
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{file.size}"
        return Response(content[part.start : part.stop], 206, headers, "application/octet-stream")
    return Response(content, 200, headers, "application/octet-stream")


def _byte_range(header: str, size: int) -> range | None:
    """The bytes of a single range. Any other header is ignored, as HTTP allows."""
    if not (match := re.fullmatch(r"bytes=(\d{1,18})-(\d{0,18})|bytes=-(\d{1,18})", header)):
        return None
    first, last, tail = match.groups()
    part = range(max(size - int(tail), 0), size) if tail else range(size)[int(first) : int(last or size) + 1]
    if not part:
        message = f"The file has {size} bytes, and none in that range."
        raise HTTPException(416, message, {"Content-Range": f"bytes */{size}"})
    return part


class _CurveQuery(Record):
    temperature_index: int = Field(0, ge=0, description="Into the product's temperatures.")
    pressure_index: int = Field(0, ge=0, description="Into its pressures.")
    low: float = Field(0, description="cm-1.")
    high: float = Field(1e300, description="cm-1.")
    bins: int = Field(1000, ge=1, le=10_000, description="The most points to return.")


@router.get("/{id}/curve")
async def read_curve(id: ProductId, server: Server, query: Annotated[_CurveQuery, Query()]) -> Curve:
    """One cross-section of a `cross-sections` product, thinned for a plot."""
    products, temperature, pressure = server.engine.products, query.temperature_index, query.pressure_index

    def read() -> Curve:
        with _held(products, id):
            request = products.attributes(id)["request"]
            if request["kind"] != "cross-sections":
                raise EmberlineError(
                    f"The product's kind is {request['kind']}. Only cross-sections are plotted."
                )
            cube = zarr.open_group(products.open(id), mode="r")["cross_section"]
            assert isinstance(cube, zarr.Array)
            if temperature >= cube.shape[0] or pressure >= cube.shape[1]:
                raise EmberlineError(
                    f"The product has {cube.shape[0]} temperatures and {cube.shape[1]} pressures. "
                    "Count from 0."
                )
            wavenumber = Grid(**request["grid"]).wavenumber
            if max(query.low, wavenumber[0]) > min(query.high, wavenumber[-1]):
                raise EmberlineError(f"Give low and high within {wavenumber[0]:g}-{wavenumber[-1]:g} cm-1.")
            # One point more on each side, so that the curve reaches the edges of the plot.
            start = int(np.clip(wavenumber.searchsorted(query.low) - 1, 0, len(wavenumber) - 1))
            stop = int(np.clip(wavenumber.searchsorted(query.high, "right") + 1, start + 1, len(wavenumber)))
            values = np.asarray(cube[temperature, pressure, start:stop])
        pair = request["temperatures"][temperature], request["pressures"][pressure]
        return thinned(wavenumber[start:stop], values, query.bins, *pair)

    return await server.slowly("curves", read)


def thinned(wavenumber: Floats, values: Floats, bins: int, temperature: float, pressure: float) -> Curve:
    edges = np.linspace(0, len(values), min(bins, len(values)) + 1).round().astype(int)
    return Curve(
        temperature=temperature,
        pressure=pressure,
        wavenumber=((wavenumber[edges[:-1]] + wavenumber[edges[1:] - 1]) / 2).tolist(),
        least=np.minimum.reduceat(values, edges[:-1]).tolist(),
        most=np.maximum.reduceat(values, edges[:-1]).tolist(),
    )
