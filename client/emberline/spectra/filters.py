"""Photometric filters, by name or from a file: their curves, and their zero points."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from emberline.spectra import headings
from emberline.spectra.axis import vacuum_wavenumber
from emberline.spectra.delimited import read_delimited
from emberline.spectra.text import read_text
from emberline_core.constants import SPEED_OF_LIGHT
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

_TAIL = 1e-5  # of a curve's area, left out at each end
_LONGEST_UM = 100.0  # larger numbers in a file that names no unit are angstroms
# From the names of the SVO Filter Profile Service and the usual short ones, to sedpy's.
_SPELLINGS = {
    r"^.*2mass_(\w+)$": r"twomass_\1",
    r"^twomass_k$": "twomass_ks",
    r"^(spitzer_)?irac_?(i|ch)?(\d)$": r"spitzer_irac_ch\3",
    r"^((all|cat)?wise_)*(w\d)$": r"wise_\3",
    r"^(jwst_)?(miri|nircam)_": "jwst_",
    r"^niriss_": "jwst_niriss_",
    r"^hst_": "",
    r"^(pan_starrs_)?ps1_": "panstarrs_",
    r"^(sloan_)?sdss_(\w)$": r"sdss_\g<2>0",
    r"^(paranal_)?vista_(?!vircam)": "vista_vircam_",
    r"^(ukirt_)?ukidss_": "ukirt_wfcam_",
    r"^gaia_gaia3_g(bp|rp)$": r"gaia_\1",
    r"^gaia_gaia3_g$": "gaia_g",
}


@dataclass(frozen=True, eq=False)
class Filter:
    """The response to one photon at ascending wavenumbers, cm-1. It is linear between them in their log."""

    wavenumber: Floats
    transmission: Floats

    @classmethod
    def top_hat(cls, edges: Floats) -> "Filter":
        return cls(np.asarray(edges, float), np.ones(2))

    def sampled(self, points: int = 20_000) -> tuple[Floats, Floats]:
        """At the middles of even steps in ln(wavenumber)."""
        ends = np.log(self.wavenumber)
        middles = ends[0] + (np.arange(points) + 0.5) * np.ptp(ends) / points
        return np.exp(middles), np.interp(middles, ends, self.transmission)

    def refined(self) -> tuple[Floats, Floats]:
        """The same curve, on so many points that it may be multiplied by a smooth function."""
        wavenumber = np.union1d(self.wavenumber, self.sampled(2000)[0])
        return wavenumber, np.interp(np.log(wavenumber), np.log(self.wavenumber), self.transmission)

    @property
    def edges_um(self) -> tuple[float, float]:
        """Where the curve first and last has half its height."""
        wavenumber, transmission = self.sampled()
        high = wavenumber[transmission >= transmission.max() / 2]
        return 1e4 / float(high[-1]), 1e4 / float(high[0])

    @property
    def pivot_um(self) -> float:
        """At which the mean flux per frequency converts to the mean flux per wavelength."""
        wavenumber, transmission = self.sampled()
        return float(np.average((1e4 / wavenumber) ** 2, weights=transmission) ** 0.5)

    @property
    def vega_jy(self) -> float:
        """The mean flux per frequency of CALSPEC's Vega, which has the magnitude 0."""
        from sedpy.reference_spectra import vega

        angstrom, flux = vega.astype(float).T
        wavenumber, transmission = self.sampled()
        jansky = np.interp(1e8 / wavenumber, angstrom, flux * angstrom**2, np.nan, np.nan)
        return float(np.average(jansky, weights=transmission)) * 1e15 / SPEED_OF_LIGHT


def find_filter(name: str, folder: Path) -> Filter | None:
    """From a file of that name in `folder`, or else from the package sedpy. None if neither has it."""
    for stem in (name, name.replace("/", "_")):
        for path in (folder / f"{stem}{suffix}" for suffix in ("", ".dat", ".txt", ".csv")):
            if path.is_file():
                return read_filter(path)
    from sedpy import observate

    key = re.sub(r"[^a-z0-9]+", "_", name.casefold()).strip("_")
    for pattern, plain in _SPELLINGS.items():
        key = re.sub(pattern, plain, key)
    own = {each.casefold(): each for each in observate.list_available_filters()}.get(key)
    if own is None:
        return None
    curve = observate.Filter(own)
    return _trimmed(1e8 / curve.wavelength, curve.transmission)


def read_filter(path: Path) -> Filter:
    """A text table of the wavelength and, next to it, the transmission. Unheaded, they come first."""
    text = read_text(path)
    try:
        table = read_delimited(text, None)
        axis = (table.having("wavelength") or table.columns)[0]
        place = table.columns.index(axis)
        beside = table.columns[place + 1 : place + 2] or table.columns[:place][-1:]
        curve = np.array([each.numbers() for each in (axis, *beside)])
    except EmberlineError as error:
        raise EmberlineError(f"{path}: {error}") from None
    curve = curve[:, np.isfinite(curve).any(axis=0)]
    is_sound = len(curve) == 2 and np.isfinite(curve).all() and np.all(curve[0] > 1e-30)
    if not (is_sound and np.any(curve[1] > 0) and np.ptp(curve[0])):
        raise EmberlineError(
            f"{path} is not a filter's curve. Give two columns of finite numbers: positive wavelengths, "
            "and the transmission."
        )
    above = [re.split("[,;\t]", line)[0] for line in text.splitlines() if "wave" in line.casefold()]
    phrases = f"[{axis.unit}]", axis.name, *table.declarations, *above
    unit = next(filter(None, map(headings.declared_unit, phrases)), None)
    unit = unit or ("um" if curve[0].max() < _LONGEST_UM else "angstrom")
    return _trimmed(vacuum_wavenumber(curve[0], unit, "vacuum"), curve[1])


def _trimmed(wavenumber: Floats, transmission: Floats) -> Filter:
    """Without the empty ends that many curves have, for which a fit would need opacities."""
    ascending = np.argsort(wavenumber, kind="stable")
    wavenumber, transmission = wavenumber[ascending], transmission[ascending].clip(0)
    area = np.cumsum((transmission[1:] + transmission[:-1]) * np.diff(np.log(wavenumber)))
    first, last = np.searchsorted(area, area[-1] * np.array([_TAIL, 1 - _TAIL]))
    return Filter(wavenumber[first : last + 2], transmission[first : last + 2])
