"""A config's way from a spectrum to its likelihood, with a formula in place of the atmosphere."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import emberline as el
from emberline.config.loading import load_config
from emberline.fit.likelihood import Likelihood
from emberline.fit.segment import read_segments
from emberline.fit.view import channels_of, shared_views
from emberline.parameters.matching import Parameters

C = 299792.458
_RANDOM = np.random.default_rng(0)
_WAVES = _RANDOM.uniform(0, 6, 9), np.geomspace(2.5, 3000, 9)  # phases; km/s a radian


def ripples(wavenumber):
    """Structure on every scale from that of a line, on a slope."""
    velocity = C * np.log(wavenumber / 4400)
    waves = sum(np.sin(phase + velocity / length) for phase, length in zip(*_WAVES, strict=True))
    return (1 + 0.06 * waves) * (wavenumber / 4400) ** -1.5


def write(path, **columns):
    """Simulated columns, by heading."""
    rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
    path.write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n")
    return str(path)


def data(path, wavelength_um, flux=1.0, error=0.01, keys=(), **columns):
    """The table [data] of such a file."""
    write(path, wavelength_um=wavelength_um, flux=flux, error=error, **columns)
    return {"path": str(path), "medium": "vacuum", **dict(keys)}


class Observer:
    """The planet has a radius of 1 Rjup. `notes` has the warnings too."""

    def __init__(self, parameters=(), atmosphere=(), **tables):
        tables |= {"parameters": dict(parameters), "atmosphere": {"rayleigh": True, **dict(atmosphere)}}
        config = load_config(tables)
        self.parameters = Parameters(config.parameters)
        with warnings.catch_warnings(record=True, action="always", category=el.EmberlineWarning) as caught:
            motion, self.segments = read_segments(config, self.parameters)
            self.parameters.finish()
        self.notes = " ".join([*self.parameters.notes, *(str(each.message) for each in caught)])
        self.channels = channels_of(self.segments, motion)
        self.views = shared_views(self.channels, motion, 0.6, None)

    def function(self, spectrum=ripples, most_points=np.inf):
        """From the parameters' values to all pixels."""
        cuts = [[(x, x.instrument()) for x in view.cuts(most_points=most_points)] for view in self.views]

        def pixels(values):
            parts = {}
            for view, own in zip(self.views, cuts, strict=True):
                seen = jnp.zeros(len(view.extent))
                for cut, instrument in own:
                    flux = jnp.asarray(spectrum(cut.grid.wavenumber), jnp.float32)
                    seen = seen.at[cut.pixels].set(cut.observe(flux, instrument, values))
                parts |= view.scaled(seen, values, 1.0)
            return jnp.concatenate([parts[each] for each in self.channels])

        return pixels

    def __call__(self, values=(), **options):
        return np.asarray(jax.jit(self.function(**options))(dict(values)))

    @property
    def likelihood(self):
        return Likelihood(self.segments)
