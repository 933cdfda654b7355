"""The cross-sections of spheres, by miepython, for a ladder of narrow log-normal distributions of size.

A client sums those into any wider one. They are just wide enough to smooth the ripple of single spheres.
"""

import math
import os
from itertools import pairwise

import numpy as np
from scipy.ndimage import gaussian_filter1d

from emberline_core.errors import EmberlineError
from emberline_core.grid import Floats
from emberline_core.mie import RADII, RUNG, SPREAD
from emberline_core.product import Product, Variable
from emberline_core.progress import Progress
from emberline_core.requests import MieRequest
from emberline_server.formats.optical_constants import OpticalConstants

VERSION = 1  # raise it whenever a change here changes a product

_WAVELENGTHS = 0.1, 1000.0  # um; at shorter ones the largest spheres would take minutes
_WIDEST, _TOLERANCE, _HALVINGS = 0.015, 0.002, 4  # of the steps in ln(wavelength)
_FINE, _MARGIN = 16, 4  # samples a rung, and rungs beyond each end
# Up to each size parameter, the step in its logarithm. Resonances need the finest.
_SIZE_STEPS = (1e-6, 0.0), (0.01, 0.2), (0.5, 0.025), (400, RUNG / _FINE), (1500, 0.0125), (1e5, 0.15)
_LOG_SIZES = np.concatenate(
    [np.arange(math.log(low), math.log(high), step) for (low, _), (high, step) in pairwise(_SIZE_STEPS)]
)


def mie_product(request: MieRequest, constants: OpticalConstants, progress: Progress) -> Product:
    first, last = np.clip(constants.wavelength[[0, -1]], *_WAVELENGTHS).tolist()
    shortest, longest = 1e4 / request.grid.bounds[1], 1e4 / request.grid.bounds[0]
    if max(first, shortest) >= min(last, longest):
        raise EmberlineError(
            f"The optical constants of {request.source} cover {first:g} to {last:g} um, and the grid reaches "
            "beyond that. Narrow the range, or use other constants."
        )
    wavelength, error = _wavelengths(constants, max(first, shortest), min(last, longest))
    columns: list[Floats] = []
    for index, own in zip(constants.index(wavelength), wavelength, strict=True):
        progress(f"Computing the spheres of {request.source}", len(columns), len(wavelength))
        columns.append(_ladder(index, own))
    progress(f"Computing the spheres of {request.source}", len(columns), len(wavelength))
    absorption, scattering, forward = np.stack(columns[::-1], axis=-1)
    axes = "radius", "wavenumber"
    variables = {
        "absorption": Variable(axes, absorption.astype(np.float32), "cm2/cm3"),
        "scattering": Variable(axes, scattering.astype(np.float32), "cm2/cm3"),
        "asymmetry": Variable(axes, (forward / scattering).astype(np.float32)),
        "radius": Variable(("radius",), RADII, "um"),
        "wavenumber": Variable(("wavenumber",), 1e4 / wavelength[::-1], "cm-1"),
    }
    notice = (
        f"The optical constants of {request.source} have features too narrow to follow, so the cloud's "
        "opacity errs by some per cent there."
    )
    about = {
        "density": constants.density,
        "wavelength_range": [first, last],
        "log_width": SPREAD,
        "provenance": {"interpolation_error": error},
        "notices": [notice] * (error > 0.02),
    }
    return Product(variables, about)


def _wavelengths(constants: OpticalConstants, first: float, last: float) -> tuple[Floats, float]:
    """Enough for straight lines to follow the index and a small sphere's cross-sections; and their error."""
    count = math.ceil(math.log(last / first) / _WIDEST)
    fine, own = np.geomspace(first, last, (count << _HALVINGS) + 1), constants.wavelength
    chosen, tried = fine[:: 1 << _HALVINGS], np.union1d(fine, own[(first < own) & (own < last)])

    def telling(wavelength: Floats) -> Floats:
        index = constants.index(wavelength)
        moment = (index**2 - 1) / (index**2 + 2)
        return np.array([index.real, index.imag, moment.imag, np.abs(moment) ** 2]) + 1e-7

    exact = telling(tried)
    for left in reversed(range(_HALVINGS + 1)):
        lines = [np.interp(np.log(tried), np.log(chosen), each) for each in telling(chosen)]
        errors, steps = np.abs(lines / exact - 1).max(axis=0), chosen.searchsorted(tried)
        if not left or errors.max() < _TOLERANCE:
            break
        worst = [np.argmax(errors * (steps == each)) for each in np.unique(steps[errors >= _TOLERANCE])]
        chosen = np.union1d(chosen, tried[worst])
    return chosen, float(errors.max())


def _ladder(index: complex, wavelength: float) -> Floats:
    """(3, radius): absorption, scattering, and that times its asymmetry, for each cm3 of condensate."""
    os.environ.setdefault("MIEPYTHON_USE_JIT", "1")  # it is read on import, which takes seconds
    import miepython

    rungs = np.arange(-_MARGIN * _FINE, (len(RADII) - 1 + _MARGIN) * _FINE + 1) / _FINE
    radius = RADII[0] * np.exp(rungs * RUNG)
    wanted = np.log(2 * math.pi * radius / wavelength)
    low, high = _LOG_SIZES.searchsorted(wanted[[0, -1]])
    sizes = _LOG_SIZES[low - 1 : high + 1]
    extinction, scattering, _, asymmetry = miepython.efficiencies_mx(index.conjugate(), np.exp(sizes))
    absorbed, scattered = (
        np.exp(np.interp(wanted, sizes, np.log(each.clip(1e-30)))) * (0.75e4 / radius)
        for each in (extinction - scattering, scattering)
    )
    each = [absorbed, scattered, scattered * np.interp(wanted, sizes, asymmetry)]
    return gaussian_filter1d(each, SPREAD / RUNG * _FINE, truncate=5)[:, ::_FINE][:, _MARGIN:-_MARGIN]
