"""What a column's heading says: the column's role, and the unit and medium of a spectral axis."""

import re
import unicodedata
from functools import lru_cache
from typing import Literal

from emberline.spectra import axis
from emberline.spectra.section import Medium
from emberline_core.errors import EmberlineError

Role = Literal[
    "wavelength", "low edge", "high edge", "width", "half width", "wavelength error", "resolving power",
    "filter", "flux", "depth", "magnitude", "error", "variance", "inverse variance", "S/N", "covariance",
    "percent error", "magnitude error", "order", "mask",
]  # fmt: skip
Kind = Literal["transit", "eclipse"]


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_AXIS = _set(
    "wavelength wavelengths wave waves wavelen wavel wav wvl wl wlen lambda lam λ awav vacwave airwave "
    "wavenumber wavenumbers wavenum wavn wn nu frequency freq axis"
)
_FLUX = _set("flux fluxes flx normflux nflux f flam flambda fnu spec spectrum intensity counts signal")
_ERROR = _set(
    "err errs error errors e sigma sig \N{GREEK SMALL LETTER SIGMA} unc uncert uncertainty uncertainties "
    "std stdev stddev noise eflux dflux ferr fluxerr fluxerror errflux yerr dy"
)
_ROLES: dict[Role, frozenset[str]] = {  # the first match wins: flux_err is an error, f_lambda a flux
    "mask": _set("mask masked flag flags quality qual dq bad"),
    "covariance": _set("covariance cov covar"),
    "inverse variance": _set("ivar invvar"),
    "variance": _set("var variance"),
    "S/N": _set("snr sn"),
    "error": _ERROR,
    "flux": _FLUX,
    "depth": _set("depth depths rprs"),
    "wavelength": _AXIS,
    "order": _set("order orders ord sporder detector det chip segment"),
    "filter": _set("filter filters band passband bandpass name"),
}
_SHORT_NAMES: dict[str, Role] = {"x": "wavelength", "w": "wavelength", "y": "flux", "sci": "flux"}
_PHRASES = {
    r"\b(s n|signal (to )?noise)\b": "snr",
    r"\binv(erse)? var(iance)?\b": "ivar",
    r"\b(d|delta) flux\b": "dflux",
    r"\b(err|error|sigma|unc|wave|wl|w|lam)(pos|neg|plus|minus|up|upper|lo|low|lower|hi|high|min|max)\b": (
        r"\1 \2"
    ),
    r"\b(half|full|bin|band)(width|bw)s?\b": r"\1 width",
    r"\b(bw|bin ?size|(d|delta )(w|wl|wave|lam|lambda|wavelength|λ)|δλ)\b": "width",
    r"\bbin cent(er|re)s?\b": "wavelength",
    r"\b(resolving power|resolution)\b": "resolution",
    r"\bdppm\b": "depth ppm",
    r"\b(ab|vega|e)mag\b|\bmagnitudes?\b": r"\1 mag",
}
_OVER_THE_STAR = r"_?\{?p(?:l|lanet)?\}?(?:\s*[/_]?\s*LETTER_?\{?(?:star|s|\*(?!\*2))\}?)?"
_RADII, _FLUXES = (rf"\(?(?<![a-z]){x}{_OVER_THE_STAR.replace('LETTER', x)}\)?" for x in "rf")
_FORMULAS = {
    rf"{_RADII}\s*(?:(?:\^|\*\*)?\{{?[2²]\}}?|_?sq(?:uared)?)": " transit depth ",
    rf"{_RADII}(?![a-z])|radius[ _]ratio": " rprs ",
    rf"{_FLUXES}(?![a-z])": " eclipse depth ",
}
_SIDES = {
    1: _set("pos plus up upper hi high hig hih max above end right"),
    -1: _set("neg minus down lower lo low min below start left"),
}
_OF_A_BIN = _AXIS | _set("w bin bins band filter edge edges half full width widths")
_LOGARITHM = _set("log ln lg")
_RATIO = _set("rel relative frac fractional percent pct")
_MEDIA: dict[Medium, frozenset[str]] = {
    "vacuum": _set("vacuum vac vacuo vacwave"),
    "air": _set("air awav airwave"),
}
_FILLER = _set("the all is are in unit units medium of")
_BRACKET = re.compile(r"\[(.*)\]|\((.*)\)|\s/\s(.*)")
_PER_CM = re.compile(r"cm[\s_^*({]*[-\u2212]1|(1\s*/|per|inv)[\s_]*cm(?![a-z])", re.IGNORECASE)


def words(text: str) -> list[str]:
    """The words of `text` in lower case, split at punctuation, digits and camelCase."""
    plain = _PER_CM.sub(" kayser ", unicodedata.normalize("NFKC", text))
    plain = re.sub(r"\d[eE][-+]?\d", " ", plain)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", plain).casefold()
    joined = " ".join(re.findall(r"[^\W\d_]+", spaced))
    for phrase, word in _PHRASES.items():
        joined = re.sub(phrase, word, joined)
    return joined.split()


def bracket(heading: str) -> str:
    """What a heading has in brackets or after a slash, which is usually a unit."""
    match = _BRACKET.search(_in_words(heading))
    return match[match.lastindex or 0].strip() if match else ""


def _in_words(heading: str) -> str:
    """With a name in place of a formula such as (Rp/Rs)^2."""
    for formula, name in _FORMULAS.items():
        heading = re.sub(formula, name, heading, flags=re.IGNORECASE)
    return heading


def _name(heading: str) -> list[str]:
    return words(_BRACKET.sub("", _in_words(heading)))


@lru_cache(maxsize=4096)
def role(heading: str) -> Role | None:
    """What a column with this heading holds, if the heading makes that plain."""
    present = set(name := _name(heading))
    found = next((role for role, known in _ROLES.items() if known & present), None)
    if _LOGARITHM & present:
        return None
    if "mag" in present:
        return "magnitude error" if found == "error" else "magnitude"
    if found == "error" and "%" in heading and not _RATIO & present:
        return "percent error"
    if found == "error" and _RATIO & present:
        return "percent error" if {"percent", "pct"} & present else None
    if found == "error" and _AXIS & present and not _FLUX & present:
        return "wavelength error"
    plain = {word for word in present if not _unit_word(word)}.difference(*_MEDIA.values())
    if plain <= _OF_A_BIN and {"width", "widths"} & plain:
        return "half width" if "half" in plain else "width"
    if side(heading) and plain & _OF_A_BIN and plain <= _OF_A_BIN.union(*_SIDES.values()):
        return "high edge" if side(heading) > 0 else "low edge"
    if plain in ({"r"}, {"resolution"}, {"spectral", "resolution"}):
        return "resolving power"
    if plain in ({"bin"}, {"bins"}):  # a width, or only a count
        return "wavelength error"
    if found is None and len(name) == 1:
        return "wavelength" if _unit_word(name[0]) else _SHORT_NAMES.get(name[0])
    return found


def side(heading: str) -> int:
    """1 for an upper error or edge, -1 for a lower one, and otherwise 0."""
    present = set(words(heading))
    signs = re.findall(r"^[-+]|[-+](?=[\s)\]]*(?:$|[\[(]))", heading.strip())
    named = {sign for sign, known in _SIDES.items() if known & present}
    return sum(named | {int(f"{sign}1") for sign in signs})


def belongs(error: str, flux: str) -> bool:
    """Whether an error's heading is that of a flux, with no more than words for an error and its side."""
    idle = _ERROR.union(*_SIDES.values(), _set("value var variance ivar cov covariance ppm percent"))
    first, second = (
        (set(_name(each)) - idle, re.findall(r"\d+", _BRACKET.sub("", _in_words(each))))
        for each in (error, flux)
    )
    return first == second


def kind(heading: str) -> Kind | None:
    """Whether a heading is that of a transit's or an eclipse's depth. A plain depth is a transit's."""
    present = set(words(_in_words(heading)))
    if {"eclipse", "occultation", "secondary"} & present:
        return "eclipse"
    return "transit" if {"depth", "depths", "rprs", "transit"} & present else None


def is_radius_ratio(heading: str) -> bool:
    present = words(_in_words(heading))
    return "rprs" in present and "depth" not in present


def is_paired(value: str, error: str) -> bool:
    """Whether these head a filter's magnitude and its error, like 2MASS.J and 2MASS.eJ."""
    first, second = (re.sub(r"error|err|unc|sigma|sig|e|[\W_]", "", each.lower()) for each in (value, error))
    return bool(first) and first == second and len(error) > len(value)


def declared_unit(heading: str) -> str | None:
    """The spectral unit in a heading such as "wave[nm]" or "wavelength_micron"."""
    if inside := bracket(heading):
        unit_only = re.sub(r"(?i)\b(in|vacuum|vac|air)\b|[,;]", "", inside).strip()
        try:
            return axis.unit_name(unit_only) if unit_only else declared_unit(_BRACKET.sub("", heading))
        except EmberlineError:
            heading = _BRACKET.sub("", heading)
    if re.search(r"\d[eE^]|0\.\d|10[\s_]*[^\W\d_]", heading):  # a scale factor, as in wave_0.1nm
        return None
    units = {unit for word in words(heading) if (unit := _unit_word(word))}
    return units.pop() if len(units) == 1 else None


def declared_medium(text: str) -> Medium | None:
    """The medium, if `text` names one and only one."""
    present = set(words(text))
    media = [medium for medium, known in _MEDIA.items() if known & present]
    return media[0] if len(media) == 1 else None


def contradicts(heading: str, unit: str) -> bool:
    """Whether a heading says wavelength and the unit is none, or says wavenumber and the unit is a length."""
    return ("wavenumber" if axis.is_wavelength(unit) else "wavelength") in words(heading)


def is_declaration(comment: str) -> bool:
    """Whether a comment does nothing but describe the axis, like "Wavelengths are in nm, in air"."""
    present = words(comment)
    allowed = _AXIS.union(_FILLER, *_MEDIA.values())
    about_axis = not (_AXIS | {"medium"}).isdisjoint(present)
    return about_axis and all(word in allowed or _unit_word(word) for word in present)


def _unit_word(word: str) -> str | None:
    return None if word == "a" else axis.common_unit(word)  # wave_A may well be nod A
