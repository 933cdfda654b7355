"""Pipeline products whose layout, unit and medium are set by convention and not by their headers."""

import re
from dataclasses import replace
from pathlib import Path

from emberline.spectra.arrays import as_table
from emberline.spectra.extension import Extension
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError

IGRINS_RESOLVING_POWER = 45_000.0


def igrins(extensions: list[Extension], chosen: list[Extension], path: Path) -> list[Table]:
    """A `spec_a0v.fits` file of the IGRINS pipeline, or nothing if the file is something else.

    Each image has a row for each order, and wavelengths are in um and in vacuum. MASK marks the pixels
    left out of the standard star's continuum fit, not bad ones. The `sn.fits` file is no source of
    errors: it is per resolution element, and lacks the standard star's noise.
    """
    primary = extensions[0]
    if not str(primary.header.get("INSTRUME", "")).upper().startswith("IGRINS"):
        return []
    images = {e.label.upper(): e for e in extensions if e.columns and not e.is_table}
    if not {"WAVELENGTH", "TGT_SPEC"} <= images.keys():
        if re.search(r"\.(sn|spec|variance|wave|spec2d|var2d|spec_flattened)\.fits", path.name):
            product = f"{path.name.partition('.')[0]}.spec_a0v.fits"
            raise EmberlineError(f"this IGRINS product is not the corrected spectrum. Use {product}.")
        return []
    if len(chosen) > 1:
        raise EmberlineError("an IGRINS extension holds every order. Set data.extension to just one.")
    flux = chosen[0] if chosen else images.get("SPEC_DIVIDE_A0V", primary)
    if not flux.columns:
        raise EmberlineError(f"the extension {flux} holds no data. Set data.extension to another.")
    columns = [
        Column("wavelength", images["WAVELENGTH"].columns[0].values, "um", "vacuum"),
        Column("flux", flux.columns[0].values),
    ]
    name = flux.label.upper() if flux.number else "SPEC_DIVIDE_A0V"
    if variance := images.get(f"{name}_VARIANCE"):
        columns.append(Column("variance", variance.columns[0].values))
    return [replace(as_table(columns, "", []), resolving_power=IGRINS_RESOLVING_POWER)]


def crires(extensions: list[Extension]) -> list[Table]:
    """An extracted spectrum of the CRIRES+ pipeline, or nothing if the file is something else.

    Each detector's table has the columns 02_01_WL (nm, vacuum), 02_01_SPEC and 02_01_ERR for
    order 2, trace 1, and so on.
    """
    tables = []
    for extension in extensions:
        chip = re.match(r"CHIP\d", extension.label)
        columns = {column.name: column for column in extension.columns}
        for name in columns:
            trace = name.removesuffix("_WL")
            if (
                chip
                and re.fullmatch(r"\d\d_\d\d_WL", name)
                and {f"{trace}_SPEC", f"{trace}_ERR"} <= columns.keys()
            ):
                own = [
                    Column("wavelength", columns[name].values, columns[name].unit or "nm", "vacuum"),
                    Column("flux", columns[f"{trace}_SPEC"].values, columns[f"{trace}_SPEC"].unit),
                    Column("error", columns[f"{trace}_ERR"].values),
                ]
                tables.append(as_table(own, f"{chip[0]}_{trace}", []))
    return tables
