"""The temperature profiles and the clouds that a config can name. Each is imported when it is used."""

from pkgutil import resolve_name
from typing import Any

PROFILES = {
    "power-law": "temperature.power_law:PowerLawChoice",
    "gp": "temperature.gp:GpChoice",
    "guillot": "temperature.guillot:GuillotChoice",
    "spline": "temperature.knots:SplineChoice",
    "table": "temperature.knots:TableChoice",
    "madhusudhan-seager": "temperature.madhusudhan:MadhusudhanSeagerChoice",
    "gradient": "temperature.gradient:GradientChoice",
}
CLOUDS = {
    "deck": "clouds:GreyDeck",
    "haze": "clouds:Haze",
    "cloud": "clouds:Cloud",
}
# Condensates, with their usual optical constants. "dust" is for any other material.
MATERIALS = {
    "MgSiO3": "builtin:MgSiO3",
    "Mg2SiO4": "lxmie:Mg2SiO4_amorph_sol-gel",
    "SiO2": "optool:sio2-Kitamura2007",
    "Fe": "optool:fe-c-Henning1996",
    "Al2O3": "optool:cor-c-Koike1995",
    **{name: f"lxmie:{name}" for name in ("Cr", "MnS", "Na2S", "ZnS", "KCl", "NaCl")},
    "H2O": "optool:h2o-w-Warren2008",
    "dust": None,
}


def chosen(choices: dict[str, str], name: str) -> Any:
    return resolve_name(f"emberline.atmosphere.{choices[name]}")
