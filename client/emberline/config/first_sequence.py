"""A first config for time series of frames."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from emberline.config.first import (
    JUPITERS_RADIUS,
    POWER_LAW,
    Wishes,
    planet_and_star,
    profile,
    transit_model,
    written,
)
from emberline.config.inspection import FLAGS, warn
from emberline.config.proposal import located, opacity_tables, toml
from emberline.config.schema import SkySection
from emberline.observation.filtering import enough_components
from emberline.observation.nights import read_nights
from emberline.observation.orbit import KP, LINE_SCALE, VSYS, showing
from emberline.parameters.priors import uniform
from emberline.spectra import DataSection, UndeclaredMediumError
from emberline.spectra.frames import Frames
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.errors import EmberlineError

_IN_TRANSIT = 0.04  # a night that has phases this near to 0, and none beyond three times that, is a transit
_HINTS = {
    "period": "3.5  # days",
    "exposure": "300  # seconds; with the period, it smears the lines",
    "exclude_frames": "[1, 2]",
    "filter": '"sysrem"  # in place of "pca"',
    "likelihood": '"brogi-line"  # in place of "gibson"',
}


def first_sequence_config(
    sections: Mapping[str, DataSection], given: Mapping[str, Any], folder: Path, wishes: Wishes
) -> tuple[str, str]:
    """As `first_config`. `given` has any keys of [sequence] and [sky], which serve every file."""
    wishes.check()
    sequence = SequenceSection.checked(**given.get("sequence", {}))
    sky = SkySection.checked(**given["sky"]) if "sky" in given else None
    tables, summary, everything, powers = [], [], [], []
    for name, section in sections.items():
        nights, remarks = _read(section, sequence, sky)
        first, prefix = nights[0], f"observations.{name}." * bool(name)
        data = {"path": located(section.path, folder), "unit": first.unit, "medium": first.medium}
        data |= section.model_dump(mode="json", exclude_defaults=True, exclude=set(data))
        own = sequence.model_dump(mode="json", exclude_defaults=True) | {"components": sequence.components}
        if "components" not in sequence.model_fields_set:
            own["components"] = max(enough_components(each.orders, sequence) for each in nights)
            remarks["components"] = "  # of the star and the sky: the fewest that leave only noise"
        own |= {"table": located(sequence.table, folder)} if sequence.table else {}
        powers.append(wishes.resolving_power or first.facts.get("resolving_power") or _power(first, remarks))
        keys: dict[str, Any] = {"data": data, "instrument": {"resolving_power": powers[-1]}, "sequence": own}
        for title, table in (keys | ({"sky": given["sky"]} if sky else {})).items():
            lines = [f"{key} = {toml(x)}{remarks.get(key, '')}" for key, x in table.items()]
            lines += [f"# {key} = {x}" for key, x in _HINTS.items() if table is own and key not in own]
            tables.append("\n".join([f"[{prefix}{title}]", *lines]))
        summary += [f"{name}: " * bool(name) + _summary(each) for each in nights]
        everything += nights
    distances = [np.abs(each.series["phase"]) for each in everything]
    kinds = {bool(each.min() < _IN_TRANSIT and each.max() < 3 * _IN_TRANSIT) for each in distances}
    if len(kinds) > 1:
        raise EmberlineError("Some nights are in transit and others are not. Fit each kind apart.")
    if kinds.pop():
        try:
            showing(np.zeros(1), sequence, is_transit=True)
        except EmberlineError as error:
            raise EmberlineError(f"{error} With init, use --set sequence.KEY=VALUE.") from None
        atmosphere, pressures, parameters = transit_model(JUPITERS_RADIUS)  # frames lack the mean depth
    else:  # the lines show little more of a profile than its slope, which is negative in an inversion
        atmosphere, pressures = POWER_LAW, (1e-6, 30.0)
        temperature = profile("power-law", T0=uniform(800, 2800), alpha=uniform(-0.04, 0.12))
        parameters = planet_and_star() + temperature
    wavenumber = np.concatenate([order.wavenumber for each in everything for order in each.orders])
    extent = np.c_[wavenumber, wavenumber]
    opacities = opacity_tables(extent, max(powers), pressures, wishes.absorbers, wishes.cia, folder)
    parameters = [KP.line(), VSYS.line(), LINE_SCALE.line(), *parameters, opacities.pop("amounts")]
    return written(summary, tables, atmosphere, parameters, opacities)


def _read(
    section: DataSection, sequence: SequenceSection, sky: SkySection | None
) -> tuple[list[Frames], dict[str, str]]:
    """The nights, and the comments on keys."""
    try:
        return read_nights(section, sequence, sky), {}
    except UndeclaredMediumError:
        nights, remarks = _read(section.model_copy(update={"medium": "vacuum"}), sequence, sky)
    except EmberlineError as error:
        named = re.findall(r"\b(data|sequence|sky)\.(\w+)", str(error).replace(str(section.path), ""))
        uses = dict.fromkeys(FLAGS.get(key, f"--set {table}.KEY=VALUE") for table, key in named)
        raise EmberlineError(f"{error}" + f" With init, use {' or '.join(uses)}." * bool(uses)) from None
    warn(
        f"{section.path.name} does not say if its wavelengths are in vacuum or air; the config assumes "
        "vacuum. If they are in air, the planet lies 82 km/s off: change data.medium, or use --medium air."
    )
    return nights, remarks | {"medium": "  # ASSUMED: the file does not say"}


def _power(night: Frames, remarks: dict[str, str]) -> float:
    step = np.median(np.concatenate([np.diff(np.log(each.wavenumber)) for each in night.orders]))
    power, remarks["resolving_power"] = float(f"{0.5 / step:.2g}"), "  # ASSUMED: two pixels to an element"
    warn(f"The config assumes a resolving power of {power:,.0f}. Edit it, or use --resolving-power.")
    return power


def _summary(night: Frames) -> str:
    phase, coordinate = night.series["phase"], np.concatenate([each.coordinate for each in night.orders])
    return (
        f"{len(phase)} frames at the phases {phase[0]:.3f} to {phase[-1]:.3f}, of {len(coordinate):,} pixels "
        f"from {coordinate.min():.6g} to {coordinate.max():.6g} {night.unit}."
    )
