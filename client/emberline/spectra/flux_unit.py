"""The unit of a spectrum's flux, as files and configs spell it."""

import math
import re
import unicodedata
import warnings
from typing import Any

from emberline.spectra import headings
from emberline_core.constants import PLANCK, SPEED_OF_LIGHT
from emberline_core.errors import EmberlineError

DEPTH_UNITS = {"%": 1e2, "ppm": 1e6}
_SHAPES = {"F_lambda": 2, "F_nu": 0}  # each is the flux per wavenumber times this power of the wavenumber
# In each of these units, the flux is that in erg/s/cm2/cm-1 times the wavenumber to a power, times a factor.
_LAWS = {
    "erg / (s cm2 k)": (0, 1.0),
    "erg / (s cm2 Hz)": (0, 1 / SPEED_OF_LIGHT),
    "erg / (s cm2)": (1, 1.0),
    "erg / (s cm3)": (2, 1.0),
    "ph / (s cm2 k)": (-1, 1 / (PLANCK * SPEED_OF_LIGHT)),
    "ph / (s cm2 Hz)": (-1, 1 / (PLANCK * SPEED_OF_LIGHT**2)),
    "ph / (s cm3)": (1, 1 / (PLANCK * SPEED_OF_LIGHT)),
}

_NAMES = {
    "F_lambda": r"f(lux)?[ _]?(lambda|lam|λ)",
    "F_nu": r"f(lux)?[ _]?(nu|\N{GREEK SMALL LETTER NU})",
    "%": "%|per ?cent",
    "ppm": "ppm",
}
_SPELLINGS = {
    r"[${}]|\\(mathrm|rm|,)": "",
    "\N{MINUS SIGN}": "-",
    r"\\mu ?|\N{GREEK SMALL LETTER MU}": "u",
    r"(?<![A-Za-z])(W(?=m\b)|ergs?(?=s-))|(?<=-\d)(?=[A-Za-z])": r"\1 ",  # Spextool's Wm-2um-1
    r"(?<![A-Za-z])(A|\\?AA|Å|(?i:ang(stroms?)?))(?![A-Za-z])": "Angstrom",  # to Astropy, A is an ampere
    r"(?i)(?<![a-z])(microns?|mum)(?![a-z])": "um",
    r"(?i)(?<![a-z])(ergs?|secs?|cm|nm|um)(?![a-z])": lambda word: (
        word[0].lower().rstrip("s").replace("sec", "s")
    ),
    r"(?i)micro-?(?=j)": "u",
    r"(?i)milli-?(?=j)": "m",
    r"(?i)nano-?(?=j)": "n",
    r"(?i)janskys?|janskies|jy": "Jy",
    r"(?<![A-Za-z])[UN](?=Jy)": lambda prefix: prefix[0].lower(),
    r"(?i)(?<![a-z])hz": "Hz",
    r"(?i)watts?": "W",
    r"(?i)photons?": "ph",
    r"(?<![A-Za-z])S(?![A-Za-z])": "s",
    r"(?<![A-Za-z])M(?![A-Za-z])": "m",
    r"\bper\b": "/",
    r"^\s*[x\N{MULTIPLICATION SIGN}]\s*(?=1)": "",
    r"\^\(([-+]?\d+)\)": r"^\1",
    r"/\s*\(?cm\^?-1\)?\s*$": "/k",  # the kayser
}
_IN_A_COMMENT = re.compile(
    r"(?i)\bflux(?:es)?[ _](?:units?\s*[:=]|(?:is |are )?in (?:units of )?)\s*(.+?)[.,;]?\s*$"
)


def parse(text: str) -> Any:
    """The Astropy unit that `text` spells, or None."""
    from astropy.units import Unit

    text = unicodedata.normalize("NFKC", text[:200])
    for pattern, plain in _SPELLINGS.items():
        text = re.sub(pattern, plain, text)  # type: ignore[call-overload]
    try:
        with warnings.catch_warnings(action="ignore"):
            return Unit(text.strip())
    except (ValueError, TypeError, ArithmeticError):
        return None


def flux_unit(text: str) -> str | None:
    """One name for every spelling of a flux density's unit, of its shape alone, or of a depth's unit."""
    text = text.strip()
    if name := next((name for name, form in _NAMES.items() if re.fullmatch(form, text, re.IGNORECASE)), None):
        return name
    if re.search(r"(?<![A-Za-z])M(JY|jy)", text):  # its case is lost, so it may be milli or mega
        return "F_nu"
    if not re.search(r"(?i)j|erg|w|ph", text) or (unit := parse(text)) is None:
        return None
    is_luminosity = unit.is_equivalent("W/m") and -2 not in unit.powers  # and not a flux per wavenumber
    if _law(unit) and not is_luminosity:
        return str(unit)
    law = _law(unit * parse("sr")) or _law(unit / parse("cm2"))  # these have a shape, but no level
    return next((name for name, power in _SHAPES.items() if law and law[0] == power), None)


def flux_law(unit: str) -> tuple[int, float | None]:
    """The data are factor x wavenumber^power x flux in erg/s/cm2/cm-1: (power, factor if it is known)."""
    return (_SHAPES[unit], None) if unit in _SHAPES else _law(parse(unit))


def _law(unit: Any) -> Any:
    for name, (power, factor) in _LAWS.items():
        if unit.is_equivalent(name) and 1e-200 < unit.to(name) < 1e200:
            return power, factor / float(unit.to(name))
    return None


def declared(heading: str, unit: str, comments: list[str]) -> str | None:
    """The unit that a file gives a column: beside it, in its heading, or else in a comment."""
    name = re.split(r"[\[(]|\s/\s", heading)[0].strip()
    tail = re.split(r"[\s_]+", name, maxsplit=1)[-1]
    said = [match[1] for comment in comments if (match := _IN_A_COMMENT.search(comment))]
    found = [
        flux_unit(text) for text in (unit, headings.bracket(heading), *[tail] * (len(tail) > 1), *said, name)
    ]
    found.append(depth_unit(heading, unit) if headings.kind(heading) else None)
    return next((each for each in found if each and each not in _SHAPES), next(filter(None, found), None))


def depth_unit(heading: str, unit: str) -> str | None:
    """Which of "%" and "ppm" a column is in, if either."""
    present = {*headings.words(f"{heading} {unit}"), *re.findall("%", heading + unit)}
    return "ppm" if "ppm" in present else "%" if {"%", "percent", "pct"} & present else None


def agreed(own: str | None, given: str | None) -> str | None:
    """The unit of the file and the config together. A shape in the config sets the file's level aside."""
    if given is None:
        return own
    if (unit := flux_unit(given)) is None:
        raise EmberlineError(
            f'data.flux_unit is {given!r}, which is no unit of flux density. Give one such as "Jy" or '
            '"W/m2/um", or "F_lambda" or "F_nu" for the shape alone.'
        )
    if own and own != unit and not _are_alike(own, unit):
        raise EmberlineError(
            f'it declares its flux in "{own}", but data.flux_unit is "{given}". '
            "Change or remove data.flux_unit or, if the file is wrong, correct its header."
        )
    return unit


def _are_alike(first: str, second: str) -> bool:
    if {first, second} & set(DEPTH_UNITS):
        return False
    (power, factor), (other_power, other_factor) = flux_law(first), flux_law(second)
    return power == other_power and (not (factor and other_factor) or math.isclose(factor, other_factor))
