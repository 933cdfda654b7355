"""Pipeline products whose layout, unit and medium are set by convention and not by their headers."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from emberline.spectra import keywords
from emberline.spectra.arrays import as_table
from emberline.spectra.extension import Extension
from emberline.spectra.section import Medium
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError

IGRINS_RESOLVING_POWER = 45_000.0

_JWST_MODES = {
    "MIR_LRS": "MIRI/LRS",
    "MIR_MRS": "MIRI/MRS",
    "NIS_SOSS": "NIRISS/SOSS",
    "NRC_WFSS": "NIRCam/GRISM",
    "NRC_TSGRISM": "NIRCam/GRISM",
}
_SXD_END_UM = 2.42
_GRAVITY_POWERS = {50: 22.0, 500: 500.0, np.inf: 4000.0}  # by the most channels of each mode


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
    return [replace(as_table(columns, "", []), facts={"resolving_power": IGRINS_RESOLVING_POWER})]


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


def jwst(extensions: list[Extension], chosen: list[Extension]) -> list[Table]:
    """An x1d or c1d product of the JWST pipeline, or nothing if the file is something else.

    Wavelengths are in um, in vacuum and barycentric. The lowest bit of DQ is DO_NOT_USE; the others only
    inform. Extensions are the orders of one spectrum if SPORDER tells them apart, and else sources or times.
    """
    spectra = [e for e in chosen or extensions if e.is_table and e.label in ("EXTRACT1D", "COMBINE1D")]
    numbers = [e.header.get("SPORDER") for e in spectra]
    is_by_order = len(set(numbers)) == len(numbers)
    if not (chosen or is_by_order):
        raise EmberlineError(
            f"it holds {len(spectra)} spectra, of several sources, exposures or integrations. Set "
            f"data.extension to one of {', '.join(str(e.number) for e in spectra[:20])}."
        )
    tables = []
    for extension, order in zip(spectra, numbers, strict=True):
        columns = []
        for column in extension.columns:
            if column.name == "WAVELENGTH":
                if column.values.ndim > 1 and len(column.values) > 1:
                    raise EmberlineError(
                        f"it has {len(column.values)} spectra to an extension, of integrations or sources. "
                        "Save the one to fit, or the depths from their light curves, as a table."
                    )
                column = replace(column, unit=column.unit or "um", medium="vacuum")
            elif column.name == "DQ" and column.values.dtype.kind in "iuf":
                column = replace(column, values=np.nan_to_num(column.values, nan=1) % 2)
            columns.append(column)
        usual = {"wavelength": "WAVELENGTH", "flux": "FLUX", "error": "ERROR", "mask": "DQ"}
        usual |= {"error": "FLUX_ERROR"} if any(column.name == "FLUX_ERROR" for column in columns) else {}
        name = str(order if is_by_order else extension.number) * (len(spectra) > 1)
        facts = {"instrument_mode": _jwst_mode(extensions[0].header), "mjd": None}
        tables.append(replace(as_table(columns, name, []), usual=usual, facts=facts))
    return tables


def _jwst_mode(header: dict[str, Any]) -> str | None:
    if header.get("INSTRUME") == "NIRSPEC":
        grating = re.fullmatch(r"PRISM|G(140|235|395)[MH]", str(header.get("GRATING")))
        return f"NIRSpec/{grating[0]}" if grating else None
    return next(
        (mode for start, mode in _JWST_MODES.items() if str(header.get("EXP_TYPE")).startswith(start)), None
    )


def spextool(extension: Extension) -> list[Table]:
    """Spextool's image, or nothing if the extension is something else.

    Each order and aperture has rows of wavelength (in vacuum), flux, error and, since version 4, flags.
    """
    header = extension.header
    if extension.is_table or not extension.columns or "XUNITS" not in header:
        return []
    image = extension.columns[0].values
    if image.ndim not in (2, 3) or not 2 <= image.shape[-2] <= 5:
        return []
    spectra = image.reshape(-1, *image.shape[-2:])
    apertures = int(keywords.number(header, "NAPS") or 1)
    orders = re.findall(r"\d+", str(header.get("ORDERS", "")))
    names = [f"{order}_{n + 1}" if apertures > 1 else order for order in orders for n in range(apertures)]
    names = names if len(names) == len(spectra) else [str(n + 1) for n in range(len(spectra))]
    medium: Medium = "air" if str(header.get("WAVETYPE")).lower() == "air" else "vacuum"
    tables = []
    for name, (wavelength, flux, *rest) in zip(names, spectra, strict=True):
        columns = [
            Column("wavelength", wavelength, str(header["XUNITS"]), medium),
            Column("flux", flux, str(header.get("YUNITS") or "")),
            *map(Column, ("error", "flags")[: 1 if len(rest) > 2 else 2], rest),
        ]
        short, long = (keywords.number(header, key) for key in ("SXD_R", "LXD_R"))
        if short and long:  # the IRTF library joins two modes
            columns.append(Column("resolving power", np.where(wavelength < _SXD_END_UM, short, long)))
        facts = {"resolving_power": short or long} if bool(short) != bool(long) else {}
        tables.append(replace(as_table(columns, name * (len(spectra) > 1), []), facts=facts))
    return tables


def gravity(table: Table) -> Table:
    """A spectrum of the ExoGRAVITY pipeline: in vacuum, and in the mode that its count of channels tells."""
    count = len(table.columns[0].values)
    power = next(power for most, power in _GRAVITY_POWERS.items() if count <= most)
    return replace(table, declarations=table.declarations or ["vacuum"], facts={"resolving_power": power})
