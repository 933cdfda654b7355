"""builtin:CO and builtin:H2-H2, which are computed and need no files."""

import math
from collections.abc import Iterator
from dataclasses import replace

from emberline_core.errors import EmberlineError, suggestion
from emberline_core.requests import LineRequest
from emberline_server.builtin import carbon_monoxide, hydrogen_continuum
from emberline_server.conversion.broadening import checked_gas
from emberline_server.conversion.stream import Part, common_columns, to_rows
from emberline_server.formats.cia_blocks import CiaBlock
from emberline_server.sources import base, doublets
from emberline_server.sources.base import CiaTable, LineList, Origin, Workspace
from emberline_server.sources.species import slug_species
from emberline_server.store.merging import Rows

LINES, CIA = "builtin:CO", "builtin:H2-H2"
_GAS = {"default": 1.0}


def open_lines(workspace: Workspace, name: str, request: LineRequest) -> LineList:
    if request.source != LINES:
        hint = suggestion(request.source, [LINES, *doublets.SOURCES])
        raise EmberlineError(f"{request.source} is no built-in line list. {hint}")
    (first, last), (low, high) = carbon_monoxide.VALID_RANGE, request.grid.bounds
    if low < first or high > last:
        raise EmberlineError(
            f"{LINES} is valid from {first:g} to {last:g} cm-1, and the grid spans {low:g} to {high:g} cm-1. "
            "Check the unit, narrow the range, or use exomol:CO."
        )
    origin = Origin([LINES], {LINES: carbon_monoxide.VERSION}, citations=list(carbon_monoxide.CITATIONS))
    if request.broadening:
        gases = " and ".join(checked_gas(request.broadening))
        origin.notices.append(f"{LINES} has one default width for every gas; it stands in for {gases}.")
    share = 1.0
    if request.isotopologue is not None and (species := slug_species("12C-16O")):
        share = base.shares(request, LINES, {1: species.abundance})[1]
    lines = carbon_monoxide.lines()
    isotopologues = [replace(lines.isotopologues[0], abundance=share)]
    base.note_mix(request, origin, isotopologues)

    def rows() -> Iterator[Rows]:
        yield to_rows(replace(lines, log_strength=lines.log_strength + math.log(share)))

    stored = workspace.line_store.keep([origin.identity(), share], common_columns(1), rows(), dict)
    stream = base.merged_stream(request, lines.molecule, isotopologues, _GAS, [Part(stored)])
    return LineList(stream, _GAS, origin, carbon_monoxide.MAX_TEMPERATURE)


def open_cia(workspace: Workspace, name: str) -> CiaTable:
    if f"builtin:{name}" != CIA:
        raise EmberlineError(
            f"builtin:{name} is no built-in CIA table. {suggestion(f'builtin:{name}', [CIA])}"
        )
    temperature, wavenumber, coefficient = hydrogen_continuum.table()
    blocks = [
        CiaBlock(float(each), wavenumber, row) for each, row in zip(temperature, coefficient, strict=True)
    ]
    origin = Origin([CIA], {CIA: hydrogen_continuum.VERSION}, citations=list(hydrogen_continuum.CITATIONS))
    return CiaTable(name, blocks, origin)
