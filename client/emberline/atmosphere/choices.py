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


def chosen(choices: dict[str, str], name: str) -> Any:
    return resolve_name(f"emberline.atmosphere.{choices[name]}")
