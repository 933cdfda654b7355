"""FITS files: tables, sets of images, and images with a spectral axis in their header."""

import io
import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from emberline.spectra import instruments, iraf, keywords
from emberline.spectra.arrays import as_table, medium_keywords
from emberline.spectra.extension import Extension, pick
from emberline.spectra.section import DataSection, Medium
from emberline.spectra.table import Column, Table
from emberline_core.errors import EmberlineError

_MEDIUM_OF_TYPE: dict[str, Medium] = {"WAVE": "vacuum", "AWAV": "air"}
_AS_A_TABLE = "Save the spectrum as a table of wavelength, flux and error."


def read_fits(content: bytes, section: DataSection) -> list[Table]:
    """The spectra in a FITS file, or in the extensions that `section` names."""
    extensions = _extensions(content)
    chosen = [pick(extensions, choice) for choice in section.extension or ()]
    known = (
        instruments.igrins(extensions, chosen, section.path)
        or instruments.crires(chosen or extensions)
        or instruments.jwst(extensions, chosen)
        or instruments.spextool((chosen or extensions)[0])
    )
    if known:
        return [replace(each, facts=keywords.facts(extensions[0].header) | each.facts) for each in known]
    chosen, tables = chosen or [_only_spectrum(extensions)], []
    for extension in chosen:
        columns = extension.columns if extension.is_table else _image_columns(extension, extensions)
        matrices = [e.columns[0] for e in extensions if e.columns and not e.is_table]
        columns = columns + [each for each in matrices if each.role == "covariance" and each.values.ndim == 2]
        declarations = medium_keywords(extension.header) or medium_keywords(extensions[0].header)
        table = as_table(columns, extension.label if len(chosen) > 1 else "", declarations)
        header = extensions[0].header | extension.header
        if (header.get("INSTRU") or header.get("INSTRUME")) == "GRAVITY" and table.having("covariance"):
            table = instruments.gravity(table)
        tables.append(replace(table, facts=table.facts | keywords.facts(header)))
    return tables


def _extensions(content: bytes) -> list[Extension]:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(io.BytesIO(content), lazy_load_hdus=False) as file,
        ):
            last = file[-1].fileinfo()
            rest = content[last["datLoc"] + last["datSpan"] :]
            if rest.startswith(b"XTENSION"[: len(rest) or None]):
                raise OSError("it ends inside a header")
            return [_extension(number, hdu) for number, hdu in enumerate(file)]
    except Exception as error:  # Astropy meets damage with OSError, TypeError, KeyError, VerifyError and more
        raise EmberlineError(
            f"it is cut off or damaged ({error!s:.100}). Copy the FITS file again."
        ) from None


def _extension(number: int, hdu: Any) -> Extension:
    header = {}
    for card in hdu.header.cards:
        try:
            header[card.keyword] = card.value
        except fits.VerifyError:  # common, and harmless unless the card is needed
            header[card.keyword] = "unreadable"
    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
        return Extension(number, header, True, _table_columns(hdu, header))
    if hdu.data is None:
        return Extension(number, header, False, [])
    name, unit = (str(header.get(key) or "") for key in ("EXTNAME", "BUNIT"))
    return Extension(number, header, False, [Column(name, np.atleast_1d(np.squeeze(hdu.data)), unit)])


def _table_columns(hdu: Any, header: dict[str, Any]) -> list[Column]:
    columns = []
    for number, column in enumerate(hdu.columns, 1):
        values = np.array(hdu.data.field(number - 1))
        if values.dtype == object and len(values):  # arrays of varying length
            padded = np.full((len(values), max(map(len, values))), np.nan)
            for row, cell in zip(padded, values, strict=True):
                row[: len(cell)] = cell if np.asarray(cell).dtype.kind in "biuf" else np.nan
            values = padded
        if isinstance(column.null, int) and values.dtype.kind in "iuf":
            values = np.where(
                values == column.null * (column.bscale or 1) + (column.bzero or 0), np.nan, values
            )
        in_air = "obs.atmos" in str(header.get(f"TUCD{number}", ""))
        columns.append(Column(column.name or "", values, column.unit or "", "air" if in_air else None))
    return columns


def _only_spectrum(extensions: list[Extension]) -> Extension:
    filled = [extension for extension in extensions if extension.columns]
    tables = [e for e in filled if e.is_table and any(column.role == "wavelength" for column in e.columns)]
    images = [e for e in filled if not e.is_table and (e.columns[0].role == "flux" or not e.number)]
    images = [e for e in images if e.columns[0].role in ("flux", None)]
    if tables:  # beside a table, an image competes only if it is plainly a spectrum too
        images = [e for e in images if e.columns[0].values.ndim == 1]
    candidates = tables + images or filled
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise EmberlineError("it holds no data. Choose the file with the extracted spectrum.")
    raise EmberlineError(
        f"the spectrum could be in any of the extensions {', '.join(map(str, candidates[:20]))}. "
        "Set data.extension to one, or to a list of those that are orders of one spectrum."
    )


def _image_columns(flux: Extension, extensions: list[Extension]) -> list[Column]:
    """A flux image, and the other images of its shape, which may be its wavelengths and errors."""
    if not flux.columns:
        raise EmberlineError(f"the extension {flux} holds no data. Set data.extension to another.")
    image = flux.columns[0]
    if iraf.is_iraf(flux):
        return iraf.iraf_columns(flux, _header_axis)
    alike = [
        e
        for e in extensions
        if e.columns and not e.is_table and e.columns[0].values.shape == image.values.shape
    ]
    alike = [e for e in alike if e is not flux and e.header.get("EXTVER", 1) == flux.header.get("EXTVER", 1)]
    others = [replace(e.columns[0], name=e.label) for e in alike]
    columns = [image if image.role == "flux" else replace(image, name="flux"), *others]
    if not any(column.role == "wavelength" for column in others):
        if image.values.ndim == 2 and len(image.values) <= 3 and "CRVAL1" not in flux.header:
            return [Column("", row) for row in image.values]  # as the SpeX Prism Library has them
        if image.values.ndim != 1 or flux.header.get("NAXIS1") != image.values.size:
            raise EmberlineError(
                f"the image {flux} has the shape {image.values.shape} and no wavelengths. {_AS_A_TABLE}"
            )
        columns.insert(0, _header_axis(flux.header))
    return columns


def _header_axis(header: dict[str, Any]) -> Column:
    """The linear or logarithmic axis of Greisen et al. 2006 (A&A 446, 747), or of IRAF."""
    kind = str(header.get("CTYPE1", "")).upper()
    is_plain = re.fullmatch(r"|LINEAR|LAMBDA|WAVELENGTH|(WAVE|AWAV|WAVN|FREQ|ENER)(-LOG)?", kind)
    in_log10 = header.get("DC-FLAG") == 1
    if not (is_plain or (in_log10 and "LOG" in kind)) or header.get("DC-FLAG", 0) not in (0, 1):
        raise EmberlineError(f"its axis (CTYPE1 = {kind!r}) is neither linear nor logarithmic. {_AS_A_TABLE}")
    step_key = "CD1_1" if "CD1_1" in header and "PC1_1" not in header else "CDELT1"
    header = {"PC1_1": 1} | ({"CRPIX1": 0} if "WAT0_001" in header else {}) | header  # IRAF leaves out zeros
    for key in ("CRVAL1", "CRPIX1", "PC1_1", step_key):
        if not isinstance(header.get(key), int | float):
            raise EmberlineError(f"its {key} is missing or no number. Correct the header.")
    start = header["CRVAL1"]
    offset = (np.arange(1.0, header["NAXIS1"] + 1) - header["CRPIX1"]) * header[step_key] * header["PC1_1"]
    with np.errstate(all="ignore"):
        if in_log10:
            axis = 10 ** (start + offset)
        else:
            axis = start * np.exp(offset / start) if kind.endswith("-LOG") else start + offset
    iraf_unit = re.search(r"units=(\S+)", str(header.get("WAT1_001", "")))
    unit = str(header.get("CUNIT1") or (iraf_unit[1] if iraf_unit else ""))
    return Column("wavelength", axis, unit, _MEDIUM_OF_TYPE.get(kind.removesuffix("-LOG")))
