"""What the HTTP API replies. The server writes these records, and the client reads them."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from emberline_core.progress import time_in_words

# Raise it when a client and a server would misread each other. A new key in a reply needs no new number.
PROTOCOL = 1
PROTOCOL_HEADER = "Emberline-Protocol"
REQUEST_ID_HEADER = "X-Request-Id"

State = Literal["queued", "running", "done", "failed", "cancelled"]
Role = Literal["reader", "member", "operator"]  # each may do all that the one before may
InputKind = Literal["upload", "download", "file", "lines"]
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
    generation: str = Field(
        description="Changes with the algorithms, and with any stand-in for a site's file."
    )
    device: str | None = Field(description="The workers' devices.")
    workers: list[Worker]
    needs_token: bool
    limits: dict[str, int | float]


class Account(BaseModel):
    name: str | None = Field(description="The token's. Null on a server that asks for none.")
    role: Role
    used_bytes: int = Field(
        description="Of uploads, products and tiles, with an estimate for unfinished jobs."
    )
    quota_bytes: int | None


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
    waiting: list[str] = Field([], description="The tokens that asked for it, and have not cancelled.")
    withdrawn: list[str] = Field([], description="Those that have.")
    cancelled_by: str | None = Field(None, description="The token that stopped it.")
    place: int | None = Field(None, description="In the queue for its size, from 1.")
    seconds_left: float | None = Field(
        None, description="An estimate: until a queued job starts, or until a running one ends its stage."
    )
    created: datetime
    updated: datetime

    @property
    def is_over(self) -> bool:
        return self.state not in ("queued", "running")

    def activity(self) -> str:
        """What a job that is not over is doing, or how long it has to wait."""
        if self.place is None:
            return self.stage or "Waiting in the server's queue"
        start = f", to start in about {time_in_words(self.seconds_left)}" if self.seconds_left else ""
        return f"Number {self.place} in the server's queue{start}"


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


class Curves(BaseModel):
    curves: list[Curve] = Field(description="Ascending. Between two of them nothing may be held.")


class Holding(BaseModel):
    """The tiles of one source with one set of line options. Not every mix of its ranges need be held."""

    id: str
    molecule: str
    mass: float = Field(description="Atomic mass units.")
    source: str
    options: dict[str, Any] = Field(description="The line options that differ from their defaults.")
    wavenumbers: list[tuple[float, float]] = Field(description="The held stretches, cm-1.")
    temperatures: tuple[float, float] = Field(description="K.")
    pressures: tuple[float, float] = Field(description="bar.")
    resolving_power: float = Field(description="Of the finest points.")
    typical: tuple[float, float] = Field(description="A temperature and a pressure that are held.")
    notices: list[str]


class HoldingPage(BaseModel):
    holdings: list[Holding]
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last.")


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
    replaced: dict[str, StoredFile] = Field(
        {}, description="What each name stood for until now, if anything."
    )


class Restoration(BaseModel):
    name: str
    sha256: Sha256 | None = Field(description="Of the file that is back. Null if the site will be asked.")


class Input(BaseModel):
    name: str = Field(description="Its kind, a colon, and its name or hash.")
    size: int = Field(description="Bytes. A file that several name counts for each.")
    date: datetime
    note: str
    owner: str | None = Field(None, description="Who uploaded it, or stood it in.")
    sha256: Sha256 | None = Field(None, description="Of a download.")
    is_stand_in: bool = False
    replaces: Sha256 | None = Field(None, description="The file that undoing the stand-in brings back.")


class InputPage(BaseModel):
    inputs: list[Input]
    next: str | None = Field(description="Pass it as `after` for the next page. Null on the last.")


class Removal(BaseModel):
    name: str
    freed: int = Field(description="Bytes.")
