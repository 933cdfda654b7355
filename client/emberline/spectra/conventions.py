"""Tables that are known by their headings, in any format; and a resolving power stated in a comment."""

import re
from dataclasses import replace

import numpy as np

from emberline.spectra.table import Table

# The NASA Exoplanet Archive's spectra. NAMEERR1 and NAMEERR2 are the two errors, and NAMELIM marks a limit.
_ARCHIVE = {"PL_TRANDEP": "transit", "PLNTRANSDEP": "transit", "ESPECLIPDEP": "eclipse", "FLAM": None}
_STATED = re.compile(
    r"(?:(?i:resolving[ _]power|resolution)(?: \(?R\)?)?|(?<![\w/])R)\s*(?:[:=~≈]|of|is)[\s~≈R=]*"
    r"(\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?(?:e\+?\d+)?)\s*(?:$|[;)]|[.,](?!\d))"
)


def with_conventions(table: Table) -> Table:
    stated = {float(each.replace(",", "")) for line in table.comments for each in _STATED.findall(line[:500])}
    if len(stated) == 1 and 10 <= (power := stated.pop()) <= 1e7:
        table = replace(table, facts={"resolving_power": power} | table.facts)
    named = {column.name.upper(): column for column in table.columns}
    if is_eureka(table):
        columns = [replace(c, unit=c.unit or "um") if c.name == "wavelength" else c for c in table.columns]
        return replace(table, columns=columns, declarations=table.declarations or ["vacuum"])
    for name, kind in _ARCHIVE.items() if "CENTRALWAVELNG" in named else ():
        if name in named and named[name].values.dtype.kind == "f" and np.isfinite(named[name].values).any():
            keys = {"wavelength": "CENTRALWAVELNG", "flux": name, "mask": f"{name}LIM"}
            keys |= {"upper_error": f"{name}ERR1", "lower_error": f"{name}ERR2"}
            usual = {key: named[each].name for key, each in keys.items() if each in named}
            if not usual.keys() >= {"upper_error", "lower_error"}:
                usual = {key.replace("upper_", "").replace("lower_", ""): each for key, each in usual.items()}
            return replace(table, usual=usual, facts=table.facts | {"_kind": kind})
    return table


def is_eureka(table: Table) -> bool:
    """Whether Eureka!'s Stage 6 wrote it. Its wavelengths are in um, and its bin_width is half a bin."""
    names = [column.name for column in table.columns]
    return names[:2] == ["wavelength", "bin_width"] and names[-1].endswith(("_errorpos", "_errorneg"))
