"""Look for other peaks along each parameter's whole prior, as a cross-correlation does along velocity."""

from typing import NamedTuple

import numpy as np

from emberline.inference.peak import Map, Peak
from emberline.inference.target import Target
from emberline_core.grid import Floats

_FEWEST_STEPS = 8
_MOST_STEPS = 2048
_STEPS_PER_DIP = 5
_TAIL = 0.001  # of the prior, left out at each end
_LOOSE = 0.3  # of the prior's spread: the data hardly hold a parameter that is wider
_TOLERABLE = 200.0  # the energy above the peak's of a point that may serve as a template
_PARTNERS = 3  # the most parameters that follow another to its dip
_FOLLOWED = 2  # dips of each line


class _Line(NamedTuple):
    """The energy along one element, with the others held."""

    positions: Floats  # (point, size)
    energies: Floats
    gradients: Floats  # (point, size)
    dips: list[int]  # the points beside a minimum, lowest first


def scan(
    target: Target, peak: Peak, prior: Floats, spread: Floats, points: int, side_by_side: Map
) -> list[Floats]:
    """Positions from which a descent may reach another peak that matters, the most promising first.

    Args:
        target: The energy.
        peak: Where the lines cross.
        prior: (draw, size) draws, whose quantiles space the points.
        spread: The prior's standard deviations.
        points: How many the lines may share before any of them shows a need for more.
        side_by_side: Runs a function on many items.
    """
    inverse = np.linalg.inv(peak.scale)
    hessian, width = inverse.T @ inverse, peak.width

    def through(base: Floats, index: int, steps: int = _FEWEST_STEPS) -> _Line:
        """A line, made finer until it resolves its own dips and would show one as narrow as the peak."""
        known: dict[float, tuple[float, Floats]] = {}
        energy = target.around(base, index)
        while True:
            values = np.quantile(prior[:, index], np.linspace(0, 1, steps + 1).clip(_TAIL, 1 - _TAIL))
            values = np.unique(values)
            positions = np.where(np.arange(target.size) == index, values[:, None], base)
            new = [each for each in positions if each[index] not in known]
            known.update(zip((each[index] for each in new), side_by_side(energy, new), strict=True))
            energies, gradients = map(np.array, zip(*(known[value] for value in values), strict=True))
            energies = np.minimum(energies, 1e30)
            dips = _dips(energies, gradients[:, index])
            needed = _STEPS_PER_DIP * float(len(dips))
            low, depth, high = np.quantile(energies, [0.25, 0.5, 0.75]) - peak.energy
            if high - low < 0.2 * depth + 3:  # a plateau, in which the peak is a well of this half-width
                well = width[index] * np.sqrt(max(depth, 1))
                inside = np.count_nonzero(np.abs(prior[:, index] - peak.position[index]) < well)
                needed = max(needed, 2 * len(prior) / (inside + 1))
            if steps >= min(needed, _MOST_STEPS):
                return _Line(positions, energies, gradients, dips)
            steps *= 2

    steps = int(np.clip(2 ** np.floor(np.log2(points / target.size)), _FEWEST_STEPS, _MOST_STEPS))
    lines = [through(peak.position, index, steps) for index in range(target.size)]
    found = [(index, line, _other_dips(line, index, peak)) for index, line in enumerate(lines)]

    # One parameter can switch another off, as a gas too thin to see does its velocity. Such a one is
    # scanned again, from the point at which it had most effect.
    positions, energies, gradients = (np.concatenate([line[k] for line in lines]) for k in range(3))
    for index in np.flatnonzero(width > _LOOSE * spread).tolist():
        usable = (energies < peak.energy + _TOLERABLE) & (positions[:, index] == peak.position[index])
        effect = usable * np.abs(gradients[:, index]) * spread[index]
        if effect.max() > 1 and len((line := through(positions[effect.argmax()], index)).dips) > 1:
            found.append((index, line, line.dips))

    leads: list[tuple[float, Floats]] = []
    together = peak.position.copy()  # every move that gains by itself
    rugged = np.array([len(line.dips) > 1 for line in lines])
    for index, line, dips in found:
        if not dips:
            continue
        own = [(line.energies[dip], line.positions[dip]) for dip in dips]
        if own[0][0] < peak.energy:
            together[index] = own[0][1][index]
        # An offset that made up for a wrong velocity has to move when the velocity does.
        tie = rugged * (np.arange(target.size) != index) * np.abs(hessian[index]) * width * width[index]
        partners = [each for each in np.argsort(-tie)[:_PARTNERS].tolist() if tie[each] > 0.3]
        for _, position in own[:_FOLLOWED]:
            for partner in partners:
                again = through(position, partner, 2 ** round(np.log2(len(lines[partner].energies))))
                position = again.positions[again.energies.argmin()]
            if partners:
                own.append((again.energies.min(), position))
        halfway = (peak.energy + np.median(line.energies)) / 2
        leads += [lead for lead in own if lead[0] < min(halfway + 15, 1e30)]
    if np.count_nonzero(together != peak.position) > 1:
        leads.append((target(together)[0], together))
    return [position for energy, position in sorted(leads, key=lambda lead: lead[0]) if np.isfinite(energy)]


def _dips(energies: Floats, slopes: Floats) -> list[int]:
    """The lower end of each interval that must hold a minimum, and each end that the energy falls to."""
    falls, rises, gain = slopes[:-1] < 0, slopes[1:] > 0, np.diff(energies)
    holds = np.flatnonzero((falls | (gain < 0)) & (rises | (gain > 0)))
    points = set((holds + (gain[holds] < 0)).tolist())
    points |= {end for end, outward in ((0, -1), (len(slopes) - 1, 1)) if outward * slopes[end] < 0}
    return sorted(points, key=lambda point: energies[point])


def _other_dips(line: _Line, index: int, peak: Peak) -> list[int]:
    """Those that are not the peak itself."""
    after = np.searchsorted(line.positions[:, index], peak.position[index])
    slopes = line.gradients[:, index]
    own = [
        point
        for point, side in ((after - 1, -1), (after, 1))
        if 0 <= point < len(slopes) and side * slopes[point] >= 0 and line.energies[point] > peak.energy - 0.1
    ]
    return [dip for dip in line.dips if dip not in own]
