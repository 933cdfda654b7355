"""What the HTTP API replies. The server writes these records, and the client reads them."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

# Raise it when a client and a server would misread each other. A new key in a reply needs no new number.
PROTOCOL = 1
PROTOCOL_HEADER = "Emberline-Protocol"
REQUEST_ID_HEADER = "X-Request-Id"

State = Literal["queued", "running", "done", "failed", "cancelled"]
Sha256 = Annotated[str, Field(pattern=r"^[0-9a-f]{64}$")]
PRODUCT_ID = r"^[0-9a-f]{32}$"


class Problem(BaseModel):
    """The body of every error."""

    error: str = Field(description="The cause and the remedy.")
    request_id: str = Field(description="Finds the request in the server's log.")


class Worker(BaseModel):
    name: str
    device: str = Field(description="What JAX computes on there, such as cpu or NVIDIA A100.")
    memory: int = Field(description="Bytes that it may use on that device.")


class Health(BaseModel):
    status: Literal["ok", "no workers"]
    version: str
    protocol: int
    generation: str = Field(description="Changes with any algorithm that changes a product's numbers.")
    device: str | None = Field(description="The workers' devices.")
    workers: list[Worker]
    needs_token: bool
    limits: dict[str, int | float]


class Job(BaseModel):
    id: str
    state: State
    progress: float = Field(ge=0, le=1, description="How much of the present stage is done.")
    stage: str = Field(description="What the job is doing, or waiting for.")
    product: str | None = Field(description="The product's id, once the job is done.")
    url: str | None = Field(None, description="The product's Zarr group, for xarray.open_zarr.")
    provisional: bool = Field(description="Whether the same request may yield a better product later.")
    error: str | None
    notices: list[str] = Field([], description="What to know of the product before using it. Not in lists.")
    request: dict[str, Any]
    owner: str | None = Field(description="The name of the token that submitted it first.")
    created: datetime
    updated: datetime

    @property
    def is_over(self) -> bool:
        return self.state not in ("queued", "running")


class JobPage(BaseModel):
    jobs: list[Job]
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last.")


class StoredFile(BaseModel):
    sha256: Sha256
    size: int


class ProductSummary(BaseModel):
    id: str
    url: str = Field(description="The Zarr group, for xarray.open_zarr.")
    request: dict[str, Any]
    size: int = Field(description="Bytes.")


class ProductDetail(ProductSummary):
    format_version: int
    provenance: dict[str, Any]
    measured_error: float | None = Field(None, description="A table's error between its nodes.")
    citations: list[str]
    notices: list[str] = Field(description="What to know of it before using it.")
    files: dict[str, StoredFile] = Field(description="Every key of the Zarr group.")


class ProductPage(BaseModel):
    products: list[ProductSummary]
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last.")


class SourceFile(BaseModel):
    name: str
    size: int | None = Field(description="Bytes. Null if its site does not say.")
    is_held: bool
    is_read: bool = Field(description="Whether its lines are in the line store.")


class Cost(BaseModel):
    """What a table or CIA request would need. At most a catalogue or a definition file is fetched for it."""

    is_condensed: bool = Field(description="If so, no line is downloaded or read.")
    tiles: int
    missing_tiles: int
    missing_values: int = Field(description="Cross-sections to compute. Each takes about a byte to keep.")
    files: list[SourceFile] = Field([], description="The source's large files, if any is still wanted.")
    free_bytes: int | None = Field(None, description="On the disk of the service's home.")


class Curve(BaseModel):
    """A cross-section in bins of neighbouring points, each with its extremes, so that no line is lost."""

    temperature: float = Field(description="K.")
    pressure: float = Field(description="bar.")
    wavenumber: list[float] = Field(description="Each bin's middle, cm-1.")
    least: list[float] = Field(description="cm2.")
    most: list[float] = Field(description="cm2.")


class Source(BaseModel):
    name: str
    held: bool = Field(description="Whether any of its data is on the server already.")
    note: str


class SourcePage(BaseModel):
    sources: list[Source]
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last.")


class Upload(BaseModel):
    source: str = Field(description="The bundle's name in requests. It serves once nothing is missing.")
    missing: list[str] = Field(description="The files to PUT before the bundle is posted again.")


class Adoption(BaseModel):
    adopted: list[str] = Field(description="The files that now stand for a site's own.")
    missing: list[str] = Field(description="The files to PUT before the bundle is posted again.")
