"""A planet on a circular orbit: its velocity in each frame, and how much of it shows."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from emberline.parameters.priors import Interval, uniform
from emberline.parameters.quantity import NOT_NEGATIVE, declare
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats

# The first three move a sequence's spectrum from frame to frame, and leave it as it is at rest.
_SPEEDS = (-1000.0, 1000.0)
KP = declare(
    "kp", "km/s", "planet's orbital speed, projected", "K_p", _SPEEDS, uniform(50, 300), is_noise=True
)
VSYS = declare(
    "vsys", "km/s", "velocity of the system", r"v_\mathrm{sys}", _SPEEDS, uniform(-60, 60), is_noise=True
)
PHASE_OFFSET = declare(
    "phase_offset",
    "",
    "offset added to a sequence's phases",
    r"\Delta\phi",
    (-0.25, 0.25),
    uniform(-0.01, 0.01),
    0.0,
    is_noise=True,
)
LINE_SCALE = declare(
    "line_scale", "", "factor on the planet's lines in a sequence", "a", NOT_NEGATIVE, uniform(0, 3), 1.0
)

_RINGS = 400


class Orbit(NamedTuple):
    """Each exposure is a few instants.

    Attributes:
        phase: (frame, instant), from mid-transit.
        weight: (frame, instant): the change in ln(flux) that a contrast or a depth of 1 makes.
        star_velocity: (frame,) km/s.
    """

    phase: Floats
    weight: Floats
    star_velocity: Floats

    @classmethod
    def of(
        cls, phase: Floats, star_velocity: Floats, section: SequenceSection, steps: float, *, is_transit: bool
    ) -> "Orbit":
        """`steps` is the highest kp over the step in velocity that resolves the spectrum."""
        length = (section.exposure or 0) / 86_400 / (section.period or 1)
        count = math.ceil(2 * math.pi * length * steps) + 2 if length else 1
        nodes, shares = np.polynomial.legendre.leggauss(count)
        instants = phase[:, None] + nodes * length / 2
        return cls(instants, shares / 2 * showing(instants, section, is_transit=is_transit), star_velocity)

    def velocity(self, kp: Any, vsys: Any, offset: Any, xp: Any = jnp) -> Any:
        """(frame, instant) km/s; positive is a redshift."""
        return vsys + self.star_velocity[:, None] + kp * xp.sin(2 * np.pi * (self.phase + offset))

    @property
    def middle(self) -> "Orbit":
        """With each exposure as one instant."""
        phase, weight = self.phase.mean(axis=1, keepdims=True), self.weight.sum(axis=1, keepdims=True)
        return Orbit(phase, weight, self.star_velocity)

    def reach(self, kp: Interval, vsys: Interval, offset: Interval) -> tuple[float, float, float]:
        """The least and the most velocity within these bounds, and the most that one night spans."""
        offsets = np.linspace(*offset, 101)
        found = np.array([self.velocity(each, 0, shift, np).ravel() for each in kp for shift in offsets])
        return found.min() + vsys[0], found.max() + vsys[1], np.ptp(found, axis=1).max()


def showing(phase: Floats, section: SequenceSection, *, is_transit: bool) -> Floats:
    """The share of the planet that the star does not hide; or in transit, minus the light curve's weight."""
    if not (section.scaled_semi_major_axis and section.radius_ratio):
        if is_transit:
            raise EmberlineError(
                "A sequence in transit needs the light curve. Set sequence.scaled_semi_major_axis, in the "
                "star's radii, radius_ratio and impact_parameter."
            )
        return np.ones_like(phase)
    angle, ratio = 2 * np.pi * phase, section.radius_ratio
    apart = np.hypot(section.scaled_semi_major_axis * np.sin(angle), section.impact_parameter * np.cos(angle))
    if not is_transit:
        return 1 - (np.cos(angle) < 0) * _overlap(1.0, ratio, apart) / (np.pi * ratio**2)
    mu = np.linspace(1, 0, _RINGS + 1)
    radii, slant, (u1, u2) = np.sqrt(1 - mu**2), 1 - (mu[1:] + mu[:-1]) / 2, section.limb_darkening
    brightness = 1 - u1 * slant - u2 * slant**2
    hidden = np.diff(_overlap(radii, ratio, apart[..., None])) @ brightness
    hidden *= (np.cos(angle) > 0) / (np.pi * np.diff(radii**2) @ brightness)
    return -hidden / ratio**2 / (1 - hidden)


def _overlap(first: Any, second: float, apart: Floats) -> Floats:
    """The area that two circles of these radii share."""
    area: Any = 0.0
    for own, other in ((first, second), (second, first)):
        cosine = (apart**2 + own**2 - other**2) / np.maximum(2 * apart * own, 1e-300)
        angle = np.arccos(np.clip(cosine, -1, 1))
        area = area + own**2 * (angle - np.sin(2 * angle) / 2)
    return area
