"""Text tables whose header describes each column: ECSV, IPAC's, the journals' and VOTable."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from emberline.spectra import cells
from emberline.spectra.arrays import as_table, medium_keywords
from emberline.spectra.table import Column, Table, check_size
from emberline_core.errors import EmberlineError

_FORMATS = {  # how each begins, and Astropy's name for it
    "ECSV": (r"\A# %ECSV", "ascii.ecsv"),
    "IPAC": (
        r"(?m)^\|.*\|\s*\n\|([ -]*(double|float|real|int|long|char|date|[dfrilc])[ -]*\|)+ *$",
        "ascii.ipac",
    ),
    "MRT": (r"Byte-by-byte Description of file", "ascii.mrt"),
    "VOTable": (r"\A(<[?!][^>]*>\s*)*<VOTABLE", "votable"),
}


def read_described(text: str) -> Table | None:
    """The table, or None if the text is in none of these formats."""
    text = text.lstrip()
    name = next((name for name, (start, _) in _FORMATS.items() if re.search(start, text[:50_000])), None)
    if name is None or (name == "IPAC" and not _is_aligned(text)):
        return None
    from astropy.table import Table as AstropyTable

    check_size(text.count("\n"))
    if not text[-1].isspace() and name != "VOTable":
        rows = [line for line in text.split("\n") if line[:1] not in "#|\\"]
        cells.check_ending([re.split("[ ,]", line)[-1] for line in rows][1:] or [""])
    try:
        with warnings.catch_warnings(action="ignore"):
            content = io.BytesIO(text.encode()) if name == "VOTable" else text.split("\n")
            source = AstropyTable.read(content, format=_FORMATS[name][1])
            columns = [_column(*each) for each in source.columns.items()]
    except Exception as error:  # Astropy passes on whatever YAML, JSON and NumPy raise
        cause = str(error).partition("\n")[0]
        raise EmberlineError(f"it is cut off or is not valid {name} ({cause}). Write it again.") from None
    keywords = source.meta.get("keywords")
    header = {**source.meta, **(keywords if isinstance(keywords, dict) else {})}
    header = {key: each.get("value") if isinstance(each, dict) else each for key, each in header.items()}
    comments = [f"{key} = {value}" for key, value in header.items() if isinstance(value, str | int | float)]
    comments += map(str, header["comments"]) if isinstance(header.get("comments"), list) else []
    return replace(as_table(columns, "", medium_keywords(header)), comments=comments)


def _is_aligned(text: str) -> bool:
    """Astropy cuts an IPAC table's rows at the header's bars, and would lose any digit beneath one."""
    lines = text.split("\n")
    bars = [each.start() for each in re.finditer(r"\|", next(line for line in lines if line[:1] == "|"))]
    rows = [line for line in lines if line[:1] not in "|\\"]
    return not any(row[bars[-1] :].strip() or any(row[bar : bar + 1].strip() for bar in bars) for row in rows)


def _column(name: str, column: Any) -> Column:
    values = np.ma.asarray(getattr(column, "value", column))
    kind, missing = (float, np.nan) if values.dtype.kind in "biuf" else (str, "")
    filled = np.ma.filled(values.astype(kind), missing)
    return Column(name, np.asarray(filled), str(getattr(column, "unit", None) or ""))
