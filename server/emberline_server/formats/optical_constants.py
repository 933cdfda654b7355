"""Refractive indices: optool's .lnk files, and the three columns of Kitzmann & Heng (2018)."""

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emberline_core.grid import Floats
from emberline_server.formats import text
from emberline_server.formats.unpacking import unpacked
from emberline_server.store.files import DamagedFileError, HeldFile

_FORMAT = "Give rows of wavelength in um, n and k, with blanks or tabs between them."
_LEAST_K = 1e-12  # stands for 0, which has no logarithm
_DENSITIES = 0.01, 30.0  # g/cm3
_DISORDER = 0.2  # the share of rows that may be out of order, as where two measurements overlap
_LARGEST = 1e4  # of n and k; iron reaches that at 10 cm


@dataclass(frozen=True)
class OpticalConstants:
    wavelength: Floats  # um, ascending
    n: Floats
    k: Floats
    density: float | None = None  # g/cm3

    def index(self, wavelength: Floats) -> NDArray[np.complex128]:
        """n + ik. Between the rows, n and ln k are straight lines in ln(wavelength)."""
        wanted, own = np.log(wavelength), np.log(self.wavelength)
        log_k = np.interp(wanted, own, np.log(self.k.clip(_LEAST_K)))
        return np.interp(wanted, own, self.n) + 1j * np.exp(log_k)


def read_constants(file: HeldFile) -> OpticalConstants:
    """A first row of two numbers is a .lnk file's: the count of rows, and the density."""
    rows, density = text.whole(file), None
    stated = re.search(rb"#\s*Data points:\s*(\d{1,9})", next(unpacked(file, math.inf))[0][:4096])
    count = int(stated[1]) if stated else None
    if re.fullmatch(r"\s*\d+\.?0*\s+[^\s#]+\s*(#.*)?", rows.line(0)):
        count, density = (float(each[0]) for each in rows[:1].columns("count of rows", "density"))  # type: ignore[assignment]
        if not _DENSITIES[0] <= (density or 0) <= _DENSITIES[1]:
            raise rows.error(0, "has no density in g/cm3", _FORMAT)
        rows = rows[1:]
    if count not in (None, len(rows)):
        problem = f"has {len(rows):,} rows, not the {count:g} of its header"
        raise DamagedFileError(file, problem, "Fetch it again, or correct the header.")
    if len(rows) < 2:
        raise DamagedFileError(file, "has fewer than two rows", _FORMAT)
    if len(rows.line(0).split("#")[0].split()) > 3:  # the first may count the rows, or more may be other axes
        raise rows.error(0, "has more than three columns", _FORMAT)
    wavelength, n, k = rows.columns("wavelength", "n", "k")
    rows.require((wavelength > 0) & np.isfinite(wavelength), "has a wavelength that is not positive")
    rows.require((n > 0) & (n < _LARGEST), "has an n that is not positive, or is beyond any material's")
    rows.require((k >= 0) & (k < _LARGEST), "has a k that is negative, or is beyond any material's")
    onward = wavelength * np.sign(np.median(np.diff(wavelength)))
    is_behind = onward < np.maximum.accumulate(onward)
    if is_behind.mean() > _DISORDER or not onward.any():
        remedy = "Give one set of measurements, in order of wavelength."
        raise rows.error(int(is_behind.argmax()), "goes over the same wavelengths again", remedy)
    order = np.argsort(wavelength, kind="stable")
    return OpticalConstants(wavelength[order], n[order], k[order], density)
