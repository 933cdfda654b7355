"""The flux from an atmosphere on many `Layers`, by PythonicDISORT."""

import warnings

import numpy as np
from PythonicDISORT import pydisort

from emberline.transfer.radiation import planck_flux


def disort(atmosphere, streams=16, starlight=None):
    """The emitted flux; or with `starlight`, just what is reflected of it."""
    shape = len(atmosphere.layers.pressure), atmosphere.grid.points
    parts = np.array(
        [[np.broadcast_to(one, shape) for one in each.optics(atmosphere)] for each in atmosphere.constituents]
    )
    depth = parts[:, 0].sum(axis=0)
    moments = np.sum(
        (parts[:, 0] * parts[:, 1])[..., None] * parts[:, 2, ..., None] ** np.arange(streams + 1), 0
    )
    source = np.array(
        planck_flux(atmosphere.temperature_at(atmosphere.layers.boundaries), atmosphere.grid.wavenumber)
    )
    return np.array(
        [_column(depth[:, i], moments[:, i], source[:, i], streams, starlight) for i in range(shape[1])]
    )


def _column(depth, moments, source, streams, starlight):
    """The forward peak is taken out here, so that the source is given against the depth that is solved."""
    depth, moments = depth - moments[:, -1], moments[:, :-1] - moments[:, -1:]
    moments[:, 0] += 1e-30 * depth
    base, slope = np.cumsum(depth), np.diff(source) / depth
    light = {"b_pos": source[-1], "s_poly_coeffs": np.c_[source[1:] - slope * base, slope]}
    layers = base, moments[:, 0] / depth, streams, moments / moments[:, :1]
    with warnings.catch_warnings(action="ignore"):
        solved = pydisort(
            *layers, 0, 0, 0, only_flux=True, **(light if starlight is None else {"b_neg": starlight})
        )
    return float(solved[1](0)) / np.pi
