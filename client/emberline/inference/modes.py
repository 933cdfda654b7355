"""Say when the draws leave out a mode that the search found."""

import numpy as np
from scipy.special import softmax

from emberline.inference.peak import Peak
from emberline.inference.target import Target
from emberline_core.grid import Floats

LEAST_SHARE = 0.01  # of the heaviest mode's probability, for another to matter
_MOST_NAMED = 4  # modes, and parameters of each


def are_covered(peaks: list[Peak], positions: Floats, energies: Floats) -> bool:
    """Whether every peak lies within the cloud of these (draw, size) positions, and they reach its height."""
    mean = positions.mean(axis=0)
    spread = positions.std(axis=0) + 1e-300
    standard = (positions - mean) / spread
    precision = np.linalg.pinv(standard.T @ standard / len(positions), hermitian=True)

    def remoteness(points: Floats) -> Floats:
        return np.sum(points @ precision * points, axis=-1)

    return all(
        np.all((positions.min(axis=0) < peak.position) & (peak.position < positions.max(axis=0)))
        and remoteness((peak.position - mean) / spread) < remoteness(standard).max()
        and energies.min() < peak.energy + len(mean) + 3
        for peak in peaks
    )


def describe(target: Target, peaks: list[Peak]) -> str:
    """The modes' places and weights, by the parameters that part them most."""
    first = peaks[0]
    apart = np.max(
        [np.abs(p.position - first.position) / np.hypot(p.deviation, first.deviation) for p in peaks], axis=0
    )
    telling = [
        each
        for each in np.argsort(-apart.round(), kind="stable")[:_MOST_NAMED]
        if apart[each] >= apart.max() / 3
    ] or [int(apart.argmax())]
    modes = []
    for peak, share in zip(peaks[:_MOST_NAMED], softmax([each.log_mass for each in peaks]), strict=False):
        values = target.elements(peak.position)
        place = ", ".join(f"{target.names[index]} = {values[index]:.4g}" for index in sorted(telling))
        modes.append(f"{place} ({f'about {share:.0%}' if share >= 0.005 else 'under 1%'})")
    return (
        f"The optimiser found a second solution, which the draws do not weigh properly. The {len(peaks)} "
        f"modes, with their shares of the probability, are {'led by those ' * (len(peaks) > _MOST_NAMED)}"
        f"at {'; '.join(modes)}. Narrow the priors to each in turn, and compare."
    )
