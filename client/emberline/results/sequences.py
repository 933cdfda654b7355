"""What a fit's sequences show: whether they hold the planet, and how much that depends on the filter."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from xarray import Dataset

from emberline.fit.exact import Exact
from emberline.fit.retrieval import Retrieval
from emberline.fit.sequence import Cleaned, FrameSequence
from emberline.fit.velocities import Velocities
from emberline.observation.correlation import TRIALS, VelocityMap
from emberline.parameters.matching import Values
from emberline_core.grid import Floats

WHOLE = "whole model"
DETECTED = 0.001  # the highest chance of a false alarm

_MORE_COMPONENTS = (-2, -1, 0, 1, 2, 5)
_RIVALS = 3
_TRAIL = 60.0  # km/s to each side of the planet
_EXCESS = 1.2  # noise along a trail, over the likelihood's
_BRIGHT = 12.0  # S/N in one order


def describe(retrieval: Retrieval, best: Values, exact: Exact) -> tuple[dict[str, Any], dict[str, Dataset]]:
    """The summary's `sequences`, and the datasets of the figures."""
    sequences, names = retrieval.sequences, list(retrieval.column.absorbers)
    planet, nothing = sequences[0].planet, dict.fromkeys(names, 0.0)
    bare, *alone, whole = exact([best] * (len(names) + 2), [nothing, *(nothing | {x: 1.0} for x in names)])
    templates = {WHOLE: whole} | {name: each - bare for name, each in zip(names, alone, strict=True)}
    velocities, at = Velocities(sequences), (float(planet.kp(best)), float(planet.vsys(best)))
    rows, images = {}, []
    for name, template in templates.items():
        found = velocities.map(template, best)
        chance = found.false_alarm()
        rows[name] = _peak(found, at) | {"false_alarm": chance, "is_detected": chance <= DETECTED}
        rows[name]["rivals"] = [each._asdict() for each in found.peaks()[1 : 1 + _RIVALS]]
        images.append(found.signal_to_noise.astype(np.float32))
    plane, nights = velocities.plane, [night for each in sequences for night in each.cleaned]
    maps = Dataset(
        {"signal_to_noise": (("template", "kp", "vsys"), images), "is_searched": (("kp", "vsys"), plane[2])},
        {"template": list(templates), "kp": plane.kp, "vsys": plane.vsys},
        {"fitted_kp": at[0], "fitted_vsys": at[1]},
    )
    read = [order.flux for each in sequences for night in each.nights for order in night.orders]
    summary = {
        "nights": len(nights),
        "frames": sum(len(orbit.phase) for each in sequences for orbit in each.orbits),
        "values": sum(each.size for each in read),
        "values_kept": int(sum(np.count_nonzero(x.filtered.residual) for night in nights for x in night)),
        "values_filled": sum(each.filtered.filled for night in nights for each in night),
        "fingerprint": _fingerprint(sequences),
        "trials": TRIALS,
        "templates": rows,
        "components": _by_components(sequences, whole, best, at),
    }
    trail = _trail(sequences, velocities, whole, best)
    return summary, {"frames": _frames(sequences[0], whole), "trail": trail, "velocities": maps}


def _peak(found: VelocityMap, at: tuple[float, float]) -> dict[str, Any]:
    return {"at_fit": found.at(*at), "peak": found.peaks()[0]._asdict()}


def _fingerprint(sequences: list[FrameSequence]) -> str:
    """Fits agree in it if they have the same filtered frames. Another machine may round those differently."""
    words = sorted(
        f"{np.sum(each.filtered.residual**2):.5g} {each.filtered.freedom.sum():.0f}"
        for sequence in sequences
        for night in sequence.cleaned
        for each in night
    )
    return hashlib.sha256(f"{words}".encode()).hexdigest()[:12]


def _by_components(
    sequences: list[FrameSequence], pixels: Floats, best: Values, at: tuple[float, float]
) -> list[dict[str, Any]]:
    """The frames are filtered anew, and the best fit is held but for a factor on its lines."""
    models = [
        (each.seen(pixels, best, night), each.seen(pixels, best, night, is_smeared=False))
        for each in sequences
        for night in range(len(each.nights))
    ]
    own, rows = np.array([each.section.components for each in sequences]), []
    for more in [each for each in _MORE_COMPONENTS if own.min() + each >= 0]:
        pairs = zip(sequences, own + more, strict=True)
        cleaned = [each.cleaned_with(int(count)) if more else each.cleaned for each, count in pairs]
        nights = [night for each in cleaned for night in each]
        if not all(nights):
            continue
        sums, rests = [], [list[Cleaned]() for _ in nights]
        for orders, model, rest in zip(nights, models, rests, strict=True):
            for each in orders:
                order = each.filtered
                left, sharp = (order.of(x[each.number][:, order.pixels]) for x in model)
                sums.append([np.sum(left * order.residual), np.sum(left**2), np.sum(sharp**2)])
                rest.append(each._replace(filtered=order._replace(residual=order.residual - left)))
        cross, power, sharp_power = np.sum(sums, axis=0) + np.array([0, 1e-30, 1e-30])
        noise = Velocities(sequences, rests).map(pixels, best).scatter(at[0])
        rows.append(
            {"components": int(own[0] + more), "is_fitted": not more}
            | _peak(Velocities(sequences, nights).map(pixels, best), at)
            | {"strength": float(cross / power), "strength_error": float(power**-0.5)}
            | {"excess_noise": float(noise / sharp_power**0.5)}
            | {"brightest_order": float(np.max(sums, axis=0)[1] ** 0.5)}
        )
    return rows


def _frames(sequence: FrameSequence, pixels: Floats) -> Dataset:
    """The first night, in the order that has the strongest lines."""
    night = sequence.nights[0]
    number, order, _, _ = max(sequence.cleaned[0], key=lambda each: np.std(np.diff(pixels[each.nodes])))
    stack = night.orders[number]
    residual = np.full(stack.flux.shape, np.nan, np.float32)
    residual[:, order.pixels] = np.where(order.frame_weight[:, None] > 0, order.residual, np.nan)
    axis = "wavenumber" if night.unit == "cm-1" else f"{night.medium} wavelength"
    return Dataset(
        {
            "flux": (("phase", "pixel"), stack.flux.astype(np.float32)),
            "residual": (("phase", "pixel"), residual),
        },
        {"phase": night.series["phase"], "coordinate": ("pixel", stack.coordinate)},
        {"label": f"{axis} ({night.unit})" + f", order {stack.name}" * bool(stack.name)},
    )


def _trail(sequences: list[FrameSequence], velocities: Velocities, pixels: Floats, best: Values) -> Dataset:
    """Each frame's correlation with the best fit, about the planet's velocity in it."""
    planet, step = sequences[0].planet, min(each.step for each in sequences)
    reach = max(_TRAIL, 20 * step)
    offsets, rows, phases, speeds = np.arange(-reach, reach + step, step), [], [], []
    for orbit, velocity, values in velocities.correlations(pixels):
        own = planet.velocity(orbit.middle, best, np)[:, 0]
        values = values * np.sign(orbit.weight.sum()) / max(float(values.std()), 1e-30)
        pairs = zip(own, values, strict=True)
        rows += [np.interp(at + offsets, velocity, row, np.nan, np.nan) for at, row in pairs]
        phases.append(orbit.middle.phase[:, 0])
        speeds.append(own)
    return Dataset(
        {"correlation": (("frame", "velocity"), np.array(rows, np.float32))},
        {
            "velocity": offsets,
            "phase": ("frame", np.concatenate(phases)),
            "planet": ("frame", np.concatenate(speeds)),
            "night": ("frame", np.repeat(np.arange(len(phases)), list(map(len, phases)))),
        },
    )


def findings(summary: Mapping[str, Any]) -> list[str]:
    whole, rows = summary["templates"][WHOLE], summary["components"]
    if not whole["is_detected"]:
        return [
            f"The planet is not detected in the frames: the highest peak has an S/N of "
            f"{whole['peak']['signal_to_noise']:.1f}, which noise alone reaches with a chance of "
            f"{whole['false_alarm']:.2g}. What the fit takes from them may be noise, or the priors. Check "
            "the phases, the velocities and data.medium; an injected planet shows what could be seen."
        ]
    own, found = next(each for each in rows if each["is_fitted"]), []
    if own["excess_noise"] > _EXCESS:
        found.append(
            f"The filter leaves noise that is {own['excess_noise']:.2f} times as strong along a trail as the "
            "likelihood assumes, so the intervals are too narrow by as much. Raise sequence.components."
        )
    if own["brightest_order"] > _BRIGHT:
        found.append(
            f"The planet has an S/N of {own['brightest_order']:.0f} in one order, and steers the filter. "
            "Its lines may come out 5 % weak or more. Measure that by injecting the best fit at another vsys."
        )
    return found
