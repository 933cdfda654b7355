"""A sequence's frames, night by night and in the order of time, with their phases and velocities."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from emberline.observation.barycentric import barycentric_time, barycentric_velocity
from emberline.spectra import DataSection
from emberline.spectra.frames import Frames, read_frames
from emberline.spectra.pixels import naming
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.errors import EmberlineError, EmberlineWarning
from emberline_core.grid import Floats

FEWEST_FRAMES = 5

_DAYTIME = 0.35  # days without a frame, that part two nights
_MJD_ZERO = 2_400_000.5
_FASTEST = {"barycentric": 31.0, "star_velocity": 1000.0}  # km/s
_EMPTY = 0.5  # of the usual frame's good pixels


def read_nights(data: DataSection, sequence: SequenceSection, sky: Any = None) -> list[Frames]:
    """Each has the series `phase`, from mid-transit, and `star_velocity`, km/s, which is added to `vsys`.

    `sky` is the config's [sky], whose position and site stand in for a header's.
    """
    frames = read_frames(data, sequence)
    place = {key: getattr(sky, key, None) or frames.facts.get(key) for key in ("position", "site")}
    with naming(data):
        frames = _filled(frames, data)
        series = frames.series
        for key, values in series.items():
            if not np.isfinite(values).all():
                lacking = series["number"][~np.isfinite(values)].astype(int).tolist()
                raise EmberlineError(
                    f"the frames {lacking} have no {key} value. Add it, or use sequence.exclude_frames."
                )
        phase, velocity = _phase(frames, sequence, place), _velocity(frames, data, sequence, place)
        time = series.get("bjd", series.get("mjd", series.get("night", 0 * phase)))
        ascending = np.argsort(time, kind="stable")
        nights = np.split(ascending, np.flatnonzero(np.diff(time[ascending]) > _DAYTIME) + 1)
        frames = replace(frames, series=series | {"phase": phase, "star_velocity": velocity})
        return [_in_order(frames[each]) for each in nights]


def _filled(frames: Frames, data: DataSection) -> Frames:
    """Without the frames that are mostly NaN or zero."""
    with np.errstate(invalid="ignore"):
        good = np.sum([(each.flux > 0).sum(axis=1) for each in frames.orders], axis=0)
        negative = sum(int((each.flux < 0).sum()) for each in frames.orders)
    if not good.any() or negative > 0.5 * good.sum():
        raise EmberlineError(
            "the flux is missing, or scatters about zero. Give the frames as they were extracted, with the "
            "star and the sky still in them."
        )
    if (is_empty := good < _EMPTY * np.median(good[good > 0])).any():
        numbers = frames.series["number"][is_empty].astype(int).tolist()
        message = f"{data.path.name}: the frames {numbers} have few good pixels or none, and are left out."
        warnings.warn(message, EmberlineWarning, stacklevel=1)
    return frames[~is_empty]


def _phase(frames: Frames, sequence: SequenceSection, place: dict[str, Any]) -> Floats:
    """The config's ephemeris goes before phases that it does not name."""
    series, has_ephemeris = frames.series, sequence.transit_time is not None
    has_times = bool(series.keys() & {"bjd", "mjd"})
    if "phase" in series and (sequence.phase_column or not (has_ephemeris and has_times)):
        if has_ephemeris and not frames.is_simulated:
            message = "sequence.transit_time is ignored: the frames' own phases are used, and not times."
            warnings.warn(message, EmberlineWarning, stacklevel=1)
        if np.ptp(series["phase"]) > 1:
            raise EmberlineError(
                "its phases span over 1. Give them in orbits from mid-transit, for one night."
            )
        return series["phase"]
    if not has_times:
        raise EmberlineError(
            "its frames have no times. Set sequence.phase_column, bjd_column or mjd_column to an array of "
            "the file, or to a column of sequence.table."
        )
    if sequence.transit_time is None or sequence.period is None:
        raise EmberlineError(
            "times need sequence.period, in days, and sequence.transit_time, in BJD. Add both."
        )
    if "mjd" in series:
        time = series["mjd"]
        if time.min() < 15_020 or time.max() > 88_069 or sequence.transit_time < _MJD_ZERO:
            raise EmberlineError("give MJD like 59000.1, and with it a sequence.transit_time like 2459000.6.")
        if place["position"]:
            time = np.array([barycentric_time(each, place["position"]) for each in time])
        else:
            warnings.warn(
                "Without sky.position the frames' MJD cannot be turned into BJD, which differs by up to 10 "
                "minutes. That shifts vsys.",
                EmberlineWarning,
                stacklevel=1,
            )
        time = time + _MJD_ZERO
    elif np.abs((time := series["bjd"]) - sequence.transit_time).max() > 20_000:
        raise EmberlineError(
            f"its BJD are near {time[0]:.1f}, and sequence.transit_time is {sequence.transit_time:.1f}. "
            "Count both from the same day."
        )
    return (time - sequence.transit_time) / sequence.period


def _velocity(frames: Frames, data: DataSection, sequence: SequenceSection, place: dict[str, Any]) -> Floats:
    series = frames.series
    is_told = sequence.barycentric_applied or sequence.barycentric_column or sequence.star_velocity_column
    if frames.facts.get("_is_corrected") and not is_told:
        raise EmberlineError(
            "its SPECSYS says that the Earth's motion is out of the wavelengths already. Set "
            "sequence.barycentric_applied = true, or if that is not so, name sequence.barycentric_column."
        )
    for key, sign in (("star_velocity", 1), ("barycentric", -1)):
        if key in series:
            if (fastest := np.abs(series[key]).max()) > _FASTEST[key]:
                raise EmberlineError(f"its {key} reaches {fastest:g}. Give it in km/s.")
            return sign * series[key]
    if sequence.barycentric_applied or data.barycentric_velocity:
        return np.full(len(series["number"]), -data.barycentric_velocity)
    if "mjd" in series and all(place.values()):
        return -np.array([barycentric_velocity(each, **place) for each in series["mjd"]])
    raise EmberlineError(
        "its frames have no barycentric velocities. Set sequence.barycentric_column or star_velocity_column; "
        "or with MJD, sky.position and sky.site; or sequence.barycentric_applied = true if the wavelengths "
        "have them."
    )


def _in_order(night: Frames) -> Frames:
    """Its phases are made continuous, about a middle from -0.25 to 0.75."""
    phase, numbers = night.series["phase"], night.series["number"].astype(int)
    if len(phase) < FEWEST_FRAMES:
        raise EmberlineError(
            f"a night has just the frames {numbers.tolist()}, and needs {FEWEST_FRAMES}. Check their times, "
            "or list them in sequence.exclude_frames."
        )
    middle = (np.angle(np.exp(2j * np.pi * phase).sum()) / (2 * np.pi) + 0.25) % 1 - 0.25
    phase = phase - np.round(phase - middle)
    ascending = np.argsort(phase, kind="stable")
    if len(twins := np.flatnonzero(np.diff(phase[ascending]) == 0)):
        first, second = numbers[ascending][twins[0] : twins[0] + 2]
        raise EmberlineError(
            f"the frames {first} and {second} have the same time. Give more digits, or list one in "
            "sequence.exclude_frames."
        )
    return replace(night, series=night.series | {"phase": phase})[ascending]
