"""A config with an absorber or a cloud left out."""

import warnings
from collections.abc import Iterable
from typing import Any

from emberline.config.loading import load_config
from emberline.config.schema import Config
from emberline.fit.column import Column
from emberline.parameters.matching import Parameters
from emberline.parameters.quantity import LOG
from emberline.transfer.patchy import COVER
from emberline_core.errors import EmberlineError, EmberlineWarning, suggestion


def without(config: Config, names: Iterable[str]) -> Config:
    """An absorber takes with it those that are tied to it by a ratio. So go the parameters of all these."""
    names, tables = set(names), config.tables()
    section, absorbers = tables["atmosphere"], config.absorbers
    known = [*absorbers, *config.atmosphere.clouds]
    for name in sorted(names - set(known)):
        hint = suggestion(name, known) if known else "It has none."
        raise EmberlineError(f"{name} is no absorber or cloud of this fit, so it cannot be left out. {hint}")
    tables["absorbers"] = {
        name: each
        for name, each in tables["absorbers"].items()
        if not {name, absorbers[name].ratio_to} & names
    }
    _drop_clouds(section, names)
    if config.atmosphere.patchy and "patchy" not in section:  # the rest would otherwise become patchy
        for key in (COVER.name, LOG + COVER.name):
            tables["parameters"].pop(key, None)
    try:
        idle = _used(config) - _used(load_config(tables))
        tables["parameters"] = {key: each for key, each in tables["parameters"].items() if key not in idle}
        return load_config(tables)
    except EmberlineError as error:
        raise EmberlineError(f"The fit cannot do without {', '.join(sorted(names))}. {error}") from None


def _drop_clouds(section: dict[str, Any], names: set[str]) -> None:
    section["clouds"] = [each for each in section["clouds"] if each not in names]
    for name in names:
        section.get("condensates", {}).pop(name, None)
    if patchy := [each for each in section.pop("patchy", ()) if each not in names]:
        section["patchy"] = patchy


def _used(config: Config) -> set[str]:
    """The parameters that the atmosphere takes."""
    parameters = Parameters(config.parameters)
    with warnings.catch_warnings(action="ignore", category=EmberlineWarning):
        Column(config, parameters, needs_radius=True)
    return set(parameters.taken)
