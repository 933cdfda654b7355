"""A spectrum's covariance matrix, from a FITS column or a file of its own."""

import io
from pathlib import Path

import numpy as np

from emberline.spectra.choice import Choice, unit_ratio
from emberline.spectra.delimited import read_delimited
from emberline.spectra.section import DataSection
from emberline.spectra.text import decode, read_bytes
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats


def read(choice: Choice, section: DataSection, error: Floats | None) -> dict[str, Floats]:
    """The `covariance` and the `error` that it implies, if there is one. Correlations multiply `error`."""
    flux = choice["flux"]
    if section.covariance:
        matrix = _matrix(section.covariance, section)
    elif column := choice.get("covariance"):
        matrix = column.numbers() * unit_ratio(column, flux, 2)
    else:
        return {}
    if matrix.shape != (len(flux.values),) * 2:
        raise EmberlineError(
            f"its covariance has the shape {matrix.shape}, for {len(flux.values)} rows. "
            "Give a square matrix with a row for each of the file's, fitted or not."
        )
    if np.allclose(np.diag(matrix), 1, atol=1e-4):
        if error is None and section.covariance:
            raise EmberlineError(
                "data.covariance holds correlations, which need errors. Set data.error_column."
            )
        matrix = matrix if error is None else matrix * np.outer(error, error)
    variance = np.diag(matrix)
    if np.any(variance < 0):
        check(matrix)
    return {"covariance": matrix, "error": np.sqrt(variance)}


def _matrix(path: Path, section: DataSection) -> Floats:
    """From text, a NumPy file, or a FITS file's first image."""
    content = read_bytes(path)
    try:
        if content.startswith(b"\x93NUMPY"):
            return np.asarray(np.load(io.BytesIO(content)), float)
        if content.startswith(b"SIMPLE  ="):
            from astropy.io import fits

            return np.asarray(fits.getdata(io.BytesIO(content)), float)
        columns = read_delimited(decode(content, path), section.decimal).columns
        return np.transpose([each.numbers() for each in columns if np.isfinite(each.numbers()).any()])
    except Exception as error:  # NumPy and Astropy meet damage with errors of many kinds
        raise EmberlineError(
            f"data.covariance, {path}, is no matrix: {error!s:.200} Save it again."
        ) from None


def check(matrix: Floats) -> None:
    """Refuse what no Gaussian can have."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.abs(np.diag(matrix)))
        correlation = matrix / np.outer(scale, scale)
    if not (np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-4)):
        raise EmberlineError("its covariance is not symmetric, or has missing values. Give the whole matrix.")
    if (least := np.linalg.eigvalsh(correlation)[0]) < 1e-10:
        raise EmberlineError(
            f"its covariance is not positive definite: the correlations have an eigenvalue of {least:.2g}. "
            "Save it with more digits, leave out doubled pixels, or fit with the errors alone."
        )


def check_apart(matrix: Floats, orders: list[list[int]]) -> None:
    """Orders are fitted as independent."""
    if np.count_nonzero(matrix) > sum(np.count_nonzero(matrix[np.ix_(rows, rows)]) for rows in orders):
        raise EmberlineError(
            "its covariance joins pixels of different orders. Remove data.split, or the column of orders."
        )
