"""What a scattering cloud's gradient costs, beside release 0.1's."""

import sys

import jax
import numpy as np
from bench import SkippedError, row, take_turns
from with_scattering import BAND, POINT, RANGE, atmosphere

import emberline as el
from emberline.transfer.patchy import Known
from support.disort import disort
from support.releases import RELEASE, first_release

_CHECKED = 17  # wavenumbers, evenly spread
_DEFAULT_LAYERS = 150


def _references(counts):
    """At the checked wavenumbers: DISORT's flux, and the two-stream solver's on each count of layers."""
    service, grid = el.connect(), el.Grid(BAND, "cm-1", _CHECKED)
    tables = el.Lpf(service.lines("builtin:CO", grid), grid), service.cia("builtin:H2-H2", grid)

    def column(count):
        whole = atmosphere(el.Layers(RANGE, count), *tables, POINT, float)
        gas = jax.jit(lambda: whole.optical_depth(whole.constituents[:-1]))()
        parts = [Known(grid, gas), whole.constituents[-1]]
        return el.Atmosphere(whole.layers, whole.temperature, whole.gravity, parts, dtype=float)

    solve = jax.jit(el.Scattering().__call__)
    exact = (4 * disort(column(600)) - disort(column(300))) / 3
    return exact, [np.asarray(solve(column(each))) for each in counts]


@row(
    "{ratio:.2f} of {release:.0f} ms: {ours:.1f} ms, erring by {error:.2%} for {release_error:.2%}; "
    "{matched:.2f} of the time on {layers} layers"
)
def scattering(bench):
    """No count of layers makes two streams as accurate. So the second ratio forgives their own error, and
    takes the fewest layers that come as near to their limit as the default does to DISORT."""
    if not (path := first_release(bench.empty("release"))):
        raise SkippedError(f"release 0.1 needs the commit {RELEASE} in this clone")
    bench.use_empty_store("scattering")
    every, store = 16 if bench.small else 512, bench.empty("scattering-release")
    points = every * (_CHECKED - 1) + 1
    exact, (default, limit) = _references([_DEFAULT_LAYERS, 1200])

    def error(flux, expected):
        return float(np.abs(flux / expected - 1).max())

    ours = bench._side(sys.executable, "scattering", ("gradient", points, None))
    own = error(ours.numbers[::every], exact)
    layers = int(_DEFAULT_LAYERS * np.sqrt(error(default, limit) / own))  # it is of second order
    task = "gradient", points, _DEFAULT_LAYERS
    release = bench._side(sys.executable, "scattering", task, EMBERLINE_HOME=store, PYTHONPATH=path)
    new, old, matched = take_turns(ours, release, release.also("gradient", points, layers))
    figures = {"ours": 1e3 * new, "release": 1e3 * old, "ratio": new / old, "matched": new / matched}
    return figures | {"layers": layers, "error": own, "release_error": error(release.numbers[::every], exact)}
