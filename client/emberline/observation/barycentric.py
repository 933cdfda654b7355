"""The velocity of an observatory towards a target."""

import re
import warnings

import numpy as np

from emberline_core.constants import SPEED_OF_LIGHT_KM_S
from emberline_core.errors import EmberlineError

Site = tuple[float, float, float]  # degrees east, degrees north, metres

_SITES: dict[str, tuple[Site, str]] = {  # each with what else headers call it
    "Paranal": ((-70.40, -24.63, 2635), "vlt"),
    "La Silla": ((-70.73, -29.26, 2400), "ntt"),
    "Las Campanas": ((-70.69, -29.01, 2380), "magellan"),
    "Cerro Pachon": ((-70.74, -30.24, 2720), "geminis|soar"),
    "Maunakea": ((-155.47, 19.83, 4160), "keck|subaru|irtf|cfht|geminin|ukirt"),
    "McDonald": ((-104.02, 30.67, 2075), "harlan|hobby"),
    "Lowell": ((-111.42, 34.74, 2360), "discovery|dct|ldt"),
    "Mount Graham": ((-109.89, 32.70, 3220), "lbt|mtgraham"),
    "Kitt Peak": ((-111.60, 31.96, 2100), "kpno"),
    "Palomar": ((-116.86, 33.36, 1710), "hale(?!akala)"),
    "Calar Alto": ((-2.55, 37.22, 2170), "caha"),
    "La Palma": ((-17.88, 28.76, 2350), "tng|roque|gtc"),
}


def barycentric_velocity(mjd: float, position: tuple[float, float], site: str | Site) -> float:
    """What is added to a measured radial velocity, km/s. It leaves out relativity's 5 m/s.

    Args:
        mjd: The middle of the exposure, UTC.
        position: Right ascension and declination, degrees (ICRS).
        site: An observatory's name, or its place.
    """
    import erfa

    east, north, height = _place(site) if isinstance(site, str) else site
    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):  # of unknown leap seconds
        state, _ = erfa.apco13(erfa.DJM0, mjd, 0, *np.radians([east, north]), height, 0, 0, 0, 0, 0, 1)
    return float(state["v"] @ erfa.s2c(*np.radians(position))) * SPEED_OF_LIGHT_KM_S


def barycentric_time(mjd: float, position: tuple[float, float]) -> float:
    """From MJD in UTC at the Earth to the same in TDB at the barycentre, to 0.03 s."""
    import erfa

    with warnings.catch_warnings(action="ignore", category=erfa.ErfaWarning):
        _, terrestrial = erfa.taitt(*erfa.utctai(erfa.DJM0, mjd))
        _, earth = erfa.epv00(erfa.DJM0, terrestrial)
    return float(terrestrial + earth["p"] @ erfa.s2c(*np.radians(position)) * erfa.AULT / erfa.DAYSEC)


def _place(name: str) -> Site:
    for known, (place, others) in _SITES.items():
        if re.search(f"{known.replace(' ', '').lower()}|{others}", re.sub("[^a-z]", "", name.lower())):
            return place
    raise EmberlineError(
        f"The site {name!r} is unknown. Set sky.site to [degrees east, degrees north, metres], or to one of "
        f"{', '.join(_SITES)}."
    )
