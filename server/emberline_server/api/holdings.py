"""What the library holds, and curves and downloads made of its tiles. None of it starts a job."""

import io
import math
from itertools import product
from pathlib import Path as FilePath
from typing import Annotated, Any, Literal
from urllib.parse import quote

import numpy as np
from fastapi import APIRouter, HTTPException, Path, Query, Response
from pydantic import Field

from emberline_core import export
from emberline_core.constants import ATOMIC_MASS
from emberline_core.csv_text import write_columns
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid, Unit, to_wavenumber
from emberline_core.protocol import PRODUCT_ID, Curves, HoldingPage
from emberline_core.schema import Positive, Record
from emberline_server.api.context import After, PageSize, Server, page_after
from emberline_server.api.products import thinned
from emberline_server.compute import holdings
from emberline_server.sources import names

router = APIRouter(prefix="/v1/library", tags=["library"])

HoldingId = Annotated[str, Path(pattern=PRODUCT_ID)]

_MOST_VALUES = {"csv": 4_000_000}
_MOST_VALUES_ELSEWHERE = 20_000_000
_FILE: dict[int | str, dict[str, Any]] = {
    200: {"content": {"text/csv": {}, "application/x-hdf5": {}}, "description": "The file."}
}


class _Range(Record):
    low: float = Field(0, ge=0, description="cm-1.")
    high: Positive = Field(1e300, description="cm-1.")


class _CurvesQuery(_Range):
    temperature: Positive = Field(description="K.")
    pressure: Positive = Field(description="bar.")
    bins: int = Field(1000, ge=1, le=10_000, description="About the most points to return.")


class _ExportQuery(_Range):
    format: Literal["csv", "petitradtrans", "taurex", "ktable"] = "csv"
    temperature: list[Positive] = Field(min_length=1, max_length=100, description="K. May be repeated.")
    pressure: list[Positive] = Field(min_length=1, max_length=100, description="bar. May be repeated.")
    unit: Unit = Field("cm-1", description="Of a CSV's first column.")
    value_unit: Literal["cm2", "m2", "cm2/g"] = Field("cm2", description="Of its others.")
    resolving_power: Positive = Field(1000, description="Of a k-table's bins.")


@router.get("")
async def list_holdings(
    server: Server,
    q: Annotated[str, Query(max_length=100, description="As for /v1/sources.")] = "",
    limit: PageSize = 50,
    after: After = None,
) -> HoldingPage:
    """The species that tiles are held of, by source and line options. The best fits come first."""

    def search() -> HoldingPage:
        held, called, ranked = holdings.windows(server.engine.library), names.formulas(q), []
        for identity, (first, *_) in held.items():
            name = f"{first.record['molecule']} {first.record['source']}"
            if (rank := names.rank(q, called, name)) is not None:
                ranked.append((rank, name, identity))
        identities, last = page_after([identity for *_, identity in sorted(ranked)], limit, after, str)
        return HoldingPage(holdings=[holdings.describe(each, held[each]) for each in identities], next=last)

    return await server.slowly("library", search)


@router.get("/{id}/curves")
async def read_curves(id: HoldingId, server: Server, query: Annotated[_CurvesQuery, Query()]) -> Curves:
    """One temperature and pressure, thinned for a plot: a curve for each held stretch."""

    def read() -> Curves:
        pair = query.temperature, query.pressure
        runs = holdings.read(server.engine.library.tiles, _held(id, server), [pair], query.low, query.high)
        whole = math.log(runs[-1].span[1] / runs[0].span[0]) if runs else 0
        shares = (math.ceil(query.bins * math.log(run.span[1] / run.span[0]) / whole) for run in runs)
        return Curves(
            curves=[
                thinned(run.wavenumber, run.cross_section[0], max(bins, 2), *pair)
                for run, bins in zip(runs, shares, strict=True)
            ]
        )

    return await server.slowly("curves", read)


@router.get("/{id}/export", response_class=Response, responses=_FILE)
async def export_holding(id: HoldingId, server: Server, query: Annotated[_ExportQuery, Query()]) -> Response:
    """Every held point in the range, at each pair of these temperatures and pressures."""
    name, content = await server.slowly("exports", lambda: _file(_held(id, server), server, query))
    kind = "text/csv" if query.format == "csv" else "application/x-hdf5"
    return Response(
        content, 200, {"Content-Disposition": f"attachment; filename*=utf-8''{quote(name, safe='')}"}, kind
    )


def _held(identity: str, server: Server) -> list[holdings.Window]:
    if not (held := holdings.windows(server.engine.library, identity).get(identity)):
        raise HTTPException(404, f"The library holds no {identity}. GET /v1/library lists what it holds.")
    return held


def _file(held: list[holdings.Window], server: Server, query: _ExportQuery) -> tuple[str, bytes]:
    kelvin, bar = np.unique(query.temperature), np.unique(query.pressure)
    about, pairs = held[0].record, list(product(kelvin.tolist(), bar.tolist()))
    reading = server.engine.library.tiles, held, pairs, query.low, query.high
    parts = holdings.parts(held, pairs, query.low, query.high)
    count = len(pairs) * sum(math.log(high / low) / window.grid.step for (low, high), window in parts)
    if count > (most := _MOST_VALUES.get(query.format, _MOST_VALUES_ELSEWHERE)):
        raise EmberlineError(
            f"The file would hold {count:,.0f} values, and a download at most {most:,}. Narrow the range, or "
            "use `emberline export`."
        )
    if query.format == "csv":
        wavenumber, values = holdings.joined(holdings.read(*reading))
        values *= {"cm2": 1, "m2": 1e-4, "cm2/g": 1 / (about["mass"] * ATOMIC_MASS)}[query.value_unit]
        axis = f"{'wavenumber' if query.unit == 'cm-1' else 'wavelength'}_{query.unit}"
        columns = {axis: to_wavenumber(wavenumber, query.unit).tolist()}
        for (temperature, pressure), row in zip(pairs, values, strict=True):
            columns[f"cross_section_{temperature:.10g}K_{pressure:.10g}bar"] = [f"{each:.5e}" for each in row]
        per = "" if query.value_unit == "cm2/g" else " per molecule"
        title = f"{about['molecule']} from {about['source']} in {query.value_unit}{per}; in vacuum"
        write_columns(text := io.StringIO(), columns, "\n".join([title, *holdings.notices(held)]))
        return f"{about['molecule']}__Emberline.csv", text.getvalue().encode()
    wavenumber, values = holdings.read_evenly(*reading)
    cube = export.Cube(
        **{key: about[key] for key in ("molecule", "mass", "source", "isotopologues")},
        temperature=kelvin,
        pressure=bar,
        wavenumber=wavenumber,
        cross_section=values.reshape(len(kelvin), len(bar), -1),
    )
    grid = Grid((wavenumber[0], wavenumber[-1]), "cm-1", len(wavenumber))
    edges = export.bin_edges(grid, query.resolving_power) if query.format == "ktable" else None
    export.write(content := io.BytesIO(), cube, edges)
    power = 1 / grid.step if edges is None else query.resolving_power
    natural = about["options"].get("isotopologue") == "terrestrial"
    return export.usual_path(FilePath(), cube, query.format, power, natural=natural).name, content.getvalue()
