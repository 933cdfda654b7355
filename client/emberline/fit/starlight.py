"""The starlight that falls on a fit's planet."""

from contextlib import suppress

from jaxtyping import Array, Float

from emberline.config.schema import Config
from emberline.observation.star import Star
from emberline.parameters.matching import Parameters, Values
from emberline.parameters.priors import log_uniform
from emberline.parameters.quantity import POSITIVE, declare
from emberline_core.constants import SOLAR_RADIUS
from emberline_core.errors import EmberlineError
from emberline_core.grid import Grid

ORBIT = declare("semi_major_axis", "au", "distance from the star", "a", POSITIVE, log_uniform(0.01, 10))
# It has no default: Lambert's 1.5 is several times too small for a dark cloud that scatters forward.
PHASE_INTEGRAL = declare(
    "phase_integral", "", "spherical over geometric albedo", "q", (0.1, 100.0), log_uniform(1, 10)
)
_AU = 1.495978707e13  # cm


class Starlight:
    """A planet at full phase reflects its geometric albedo: the spherical one over the phase integral.

    So it looks like a surface on which that much less of the star's flux falls, alike from all directions.
    """

    def __init__(self, config: Config, parameters: Parameters) -> None:
        if config.atmosphere.transfer != "scattering":
            raise EmberlineError(
                f'{ORBIT.name} asks for reflected light. Set atmosphere.transfer = "scattering".'
            )
        sections = [each.star for each in config.each_observation().values()]
        self._stars = [Star(each, parameters) for n, each in enumerate(sections) if each not in sections[:n]]
        self._orbit, self._phase_integral = map(parameters.take, (ORBIT, PHASE_INTEGRAL))
        if self._orbit.reach[1] * _AU < self._stars[0].radius.reach[0] * SOLAR_RADIUS:
            raise EmberlineError(f"{ORBIT.name} puts the planet inside its star. Give it in au.")

    def __call__(self, values: Values, grid: Grid) -> Float[Array, " wavenumber"]:
        star = self._covering(grid)
        dilution = (star.radius(values) * (SOLAR_RADIUS / _AU) / self._orbit(values)) ** 2
        return star.flux(values, grid) * dilution / self._phase_integral(values)

    def _covering(self, grid: Grid) -> Star:
        """Each observation may have its own file."""
        for star in self._stars[:-1]:
            with suppress(EmberlineError):
                star.check_cover(grid.wavenumber)
                return star
        self._stars[-1].check_cover(grid.wavenumber)
        return self._stars[-1]
