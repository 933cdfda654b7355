"""What a FITS header says of the observation: its resolving power, time and place."""

import re
from typing import Any

_POWER = ("SPEC_RES", "SPECRP", "RP", "RESOLVP", "RESPOWER", "RESOLV")
_MIDDLE = ("MJD-AVG", "TMID", "ESO DRS TMID")
_MJD_ZERO = 2_400_000.5
_POSITION = (("OBJRA", "OBJDEC"), ("RA", "DEC"), ("TCS_RA", "TCS_DEC"), ("TELRA", "TELDEC"))


def facts(header: dict[str, Any]) -> dict[str, Any]:
    """Fields of `Order`. Wavelengths that are corrected already get no time, so none is corrected twice."""
    powers = [number(header, key) for key in _POWER]
    found: dict[str, Any] = {"resolving_power": next((each for each in powers if each and each >= 10), None)}
    if str(header.get("SPECSYS", "TOPOCENT")).upper().startswith("TOPO"):
        found["mjd"] = _middle(header)
        angles = ((_angle(header.get(ra), 15), _angle(header.get(dec), 1)) for ra, dec in _POSITION)
        found["position"] = next((each for each in angles if None not in each), None)
        site = header.get("TELESCOP") or header.get("OBSERVAT")
        found["site"] = str(site) if site else None
    else:
        found["_is_corrected"] = True
    return {key: value for key, value in found.items() if value is not None}


def _middle(header: dict[str, Any]) -> float | None:
    """MJD. Where nods are combined, as for CRIRES+ and IGRINS, MJD-OBS and EXPTIME are those of just one."""
    if stated := next(filter(None, (number(header, key) for key in _MIDDLE)), None):
        return stated
    first, last = number(header, "JD-OBS"), number(header, "JD-END")
    if first and last and first > _MJD_ZERO and abs(last - first) < 1:
        return (first + last) / 2 - _MJD_ZERO
    start = number(header, "MJD-OBS")
    return start and start + (number(header, "EXPTIME") or 0.0) / 172_800


def number(header: dict[str, Any], key: str) -> float | None:
    text = str(header.get(key)).strip()  # some headers quote their numbers
    return float(text) if re.fullmatch(r"[-+]?\d+\.?\d*(e[-+]?\d+)?", text) else None


def _angle(value: Any, degrees: int) -> float | None:
    """A number is in degrees. Text such as 07:05:12.3 is in units of so many `degrees`."""
    if isinstance(value, int | float):
        return float(value)
    match = re.fullmatch(r"\s*([-+]?)(\d+)[: ](\d+)[: ](\d+\.?\d*)\s*", str(value))
    return match and int(f"{match[1]}1") * degrees * sum(float(match[2 + n]) / 60**n for n in range(3))
