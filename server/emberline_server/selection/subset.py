"""The last step before opacities: prune an opened list, and put on record what the user should know of it."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from emberline_core.constants import REFERENCE_TEMPERATURE
from emberline_core.errors import EmberlineError
from emberline_core.opacity.line_shapes import doppler_ratio
from emberline_core.requests import (
    CrossSectionsRequest,
    LineRequest,
    PartitionRequest,
    PhotospherePruning,
    Pruning,
    TableRequest,
)
from emberline_server.conversion.broadening import AIR, Fallbacks
from emberline_server.conversion.stream import MergedStream, Part, common_columns
from emberline_server.formats.tally import dropped
from emberline_server.selection.pruning import Pruner
from emberline_server.sources import schemes
from emberline_server.sources.base import CiaTable, LineList, Workspace

SELECTION_VERSION = 2  # raise it when broadening, pruning or the treatment of CIA changes any number

_TYPICAL_WIDTH = 0.07  # cm-1/bar, a half-width at 296 K
_NOTABLE_LOSS = 0.2


def temperatures_of(request: LineRequest) -> tuple[float, float] | None:
    """The coolest and the hottest temperature that a request computes at, if it computes."""
    if isinstance(request, CrossSectionsRequest):
        return min(request.temperatures), max(request.temperatures)
    if isinstance(request, TableRequest):
        lows, highs = zip(*request.temperature_ranges, strict=True)
        return min(lows), max(highs)
    return None


def open_selected(workspace: Workspace, request: LineRequest) -> tuple[LineList, CiaTable | None]:
    """The request's list, and the continuum that its pruning needs."""
    ranges = [request.prune.temperature_range] if request.prune else []
    ranges += filter(None, [temperatures_of(request)])
    if ranges:  # fail before any large download if the partition functions do not reach far enough
        options = {
            name: getattr(request, name)
            for name in ("source", "grid", "species", "isotopologue", "broadening")
        }
        for each in schemes.open_lines(workspace, PartitionRequest(**options)).stream.header.isotopologues:
            each.log_partition_function(ranges)
    line_list, cia = schemes.open_lines(workspace, request), None
    if isinstance(request.prune, PhotospherePruning):
        cia = schemes.open_cia(workspace, request.prune.cia)
        line_list.origin.files += cia.origin.files
        line_list.origin.versions |= cia.origin.versions
    return line_list, cia


def select(
    workspace: Workspace,
    request: LineRequest,
    line_list: LineList,
    cia: CiaTable | None,
    survey: tuple[int, Fallbacks] | None = None,
) -> tuple[MergedStream, dict[str, Any]]:
    """The request's lines, and their part of the provenance. Notices go to the list's origin."""
    stream, notices = line_list.stream, line_list.origin.notices
    molecule = stream.header.molecule
    count, fallbacks = survey or stream.survey()
    unusable = sum((dropped(part.stored.summary) for part in stream.parts), Counter[str]())
    record = {
        "lines": count,
        "isotopologues": {each.name: each.abundance for each in stream.header.isotopologues},
        "broadening": line_list.gas,
        "broadening_fallbacks": [
            {"perturber": gas, "used": used, "lines": lines}
            for (gas, used), lines in sorted(fallbacks.items())
        ],
        "dropped_rows": dict(unusable),
    }
    for gas, used in sorted(fallbacks):
        notices.append(f"Lines of {molecule} that have no width in {gas} take {used}.")
    if request.broadening is None and line_list.gas == AIR:
        notices.append(f"{request.source} has no widths in H2 or He, so its lines are broadened by air.")
    if isinstance(request, CrossSectionsRequest):
        notices += _sampling_notices(request, stream.header.mass)
    if unusable:
        reasons = "; ".join(f"{rows:,} for {reason}" for reason, rows in unusable.items())
        notices.append(f"Rows were dropped from the files of {request.source}: {reasons}.")
    if request.prune:
        stream, record["pruning"] = _pruned(workspace, request, request.prune, line_list, cia)
        record["lines"] = stream.parts[0].stored.length
    return stream, record


def temperature_notices(request: LineRequest, molecule: str, limit: float | None) -> Iterator[str]:
    """Whether the lines are used beyond `limit`, up to which they are complete, or beyond their pruning."""
    if not (working := temperatures_of(request)):
        return
    if limit and working[1] > limit:
        yield f"{request.source} is complete only up to {limit:g} K, and is used up to {working[1]:g} K."
    low, high = request.prune.temperature_range if request.prune else working
    if working[0] < low or working[1] > high:
        yield (
            f"The lines of {molecule} were pruned for {low:g}-{high:g} K, and are used at "
            f"{working[0]:g}-{working[1]:g} K. What is lost outside the first range is not known."
        )


def _sampling_notices(request: CrossSectionsRequest, mass: float) -> Iterator[str]:
    """Whether a typical line is too wide for the cut-off, or too narrow for the grid."""
    coolest, pressure, grid = min(request.temperatures), max(request.pressures), request.grid
    per_bar = _TYPICAL_WIDTH * math.sqrt(REFERENCE_TEMPERATURE / coolest)
    if (lost := 2 / math.pi * math.atan(per_bar * pressure / request.cutoff)) > _NOTABLE_LOSS:
        yield (
            f"At {pressure:g} bar the cut-off drops about {lost:.0%} of each line's strength. Check that "
            "the pressures are in bar, or raise cutoff."
        )
    half_width = math.hypot(doppler_ratio(mass, coolest), per_bar * min(request.pressures) / grid.bounds[1])
    if grid.step > 2 * half_width:
        yield (
            "The grid does not resolve the narrowest lines, and the values are samples, not means. It would "
            f"take about {math.ceil(grid.points * grid.step / half_width):,} points."
        )


def _pruned(
    workspace: Workspace, request: LineRequest, rule: Pruning, line_list: LineList, cia: CiaTable | None
) -> tuple[MergedStream, dict[str, Any]]:
    """The lines that stay are stored, so that every tile and every later request reads only those."""
    if cia and cia.pair != "H2-H2":
        raise EmberlineError(f"The photosphere is that of H2-H2, not {cia.pair}. Correct prune.cia.")
    stream = line_list.stream
    options = request.model_dump(mode="json", include={"species", "isotopologue", "cutoff", "prune"})
    inputs = [SELECTION_VERSION, line_list.origin.identity(), line_list.gas, request.grid.bounds, options]
    pruner = Pruner(stream, rule, cia.blocks if cia else ())
    columns = common_columns(len(line_list.gas))
    stored = workspace.line_store.keep(inputs, columns, pruner.rows(workspace.progress), pruner.summary)
    return replace(stream, parts=(Part(stored),)), stored.summary
