"""Take the star and the sky out of one order's frames, and keep what is needed to do the same to a model.

The work is on ln(flux), in which the planet, the sky and the throughput add. The noise is one factor for each
frame times one for each pixel, and may be shared by neighbouring pixels. Once it is made white, the filter is
two projections, one along each axis.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_toeplitz
from scipy.ndimage import maximum_filter1d, median_filter

from emberline.spectra.frames import FEWEST_PIXELS, Stack
from emberline.spectra.sequence_section import SequenceSection
from emberline_core.grid import Floats

_PASSES = 4
_MOST_BAD = 0.2  # of a pixel's frames
_CONTINUUM = 201  # pixels, whose brightest tells how deep a line is
_NEIGHBOURS, _THEIR_WORTH = 31, 20.0  # pixels that say what noise to expect, and in degrees of freedom
_USUAL_NOISE = (0.2, 3.0)  # of that; a pixel outside has been filled in, or is bad
_NOISIEST = 0.3  # in ln(flux); beyond it the logarithm's noise is far from Gaussian
_SYSREM_STEPS = 30
_TRIED_ORDERS, _MOST_COMPONENTS = 6, 12
_STANDS_OUT = 1.1  # times the most power that white noise gives a component


class Filtered(NamedTuple):
    """It has the pixels that were kept, and every frame. A frame that was left out has zeros.

    Attributes:
        pixels: Their indices in the order.
        residual: (frame, pixel), in units of the noise.
        frame_weight: One over the frame's factor of the noise.
        whitening: A sparse (pixel, pixel) matrix, which does that for pixels and rids them of correlation.
            It includes the share of a planet that outlasts the filter's fit to the noise.
        in_time: (frame, term) orthonormal columns that were removed. `in_pixels` is (pixel, term).
        filled: How many bad values were replaced by the filter's own.
    """

    pixels: np.ndarray
    residual: Floats
    frame_weight: Floats
    whitening: sparse.csr_array
    in_time: Floats
    in_pixels: Floats
    filled: int

    @property
    def freedom(self) -> Floats:
        """Each frame's degrees of freedom."""
        pixels = len(self.pixels) - self.in_pixels.shape[1]
        return pixels * (1 - np.sum(self.in_time**2, axis=1)) * (self.frame_weight > 0)

    def of(self, model: Floats) -> Floats:
        """What is left in `residual` of this (frame, pixel) change in ln(flux), at the kept pixels."""
        return _without(self.frame_weight[:, None] * model @ self.whitening.T, self.in_time, self.in_pixels)


def filtered(order: Stack, section: SequenceSection) -> Filtered | None:
    """None if too few pixels are left. A frame that is mostly bad in this order gets no weight."""
    with np.errstate(invalid="ignore"):
        is_good = order.flux > 0
    counts = is_good.sum(axis=1)
    frames = np.flatnonzero(counts > 0.5 * np.median(counts))
    pixels = np.flatnonzero((~is_good[frames]).sum(axis=0) <= _MOST_BAD * len(frames))
    fewest = FEWEST_PIXELS + section.components + section.continuum_degree
    if len(frames) < section.components + 4 or len(pixels) < fewest:
        return None
    cells = np.ix_(frames, pixels)
    log = np.log(np.where(is_good[cells], order.flux[cells], np.nan))
    level = np.nanmedian(log - np.nanmedian(log, axis=0), axis=1, keepdims=True)
    spectrum = np.nanmedian(log - level, axis=0)
    log, light = log - level - spectrum, np.exp(spectrum - spectrum.max())
    error = None if order.error is None else order.error[cells] / np.exp(log + level + spectrum)
    expected = 1 / light if error is None else np.nanmedian(error, axis=0) ** 2
    is_bad, log = np.isnan(log), np.nan_to_num(log)
    keep = light >= section.mask_below * maximum_filter1d(median_filter(light, 5), _CONTINUUM)
    keep &= log.std(axis=0) > 1e-9

    by_frame, by_pixel = np.ones(len(frames)), log.std(axis=0)
    for remaining in reversed(range(_PASSES + 1)):
        pixels, expected, by_pixel = pixels[keep], expected[keep], by_pixel[keep]
        log, is_bad = log[:, keep], is_bad[:, keep]
        if len(pixels) < fewest:
            return None
        noise = np.outer(by_frame, by_pixel)
        error = None if error is None else error[:, keep]
        trust = np.where(is_bad, 0, 1 if error is None else (noise / error) ** 2)
        in_time, in_pixels = _bases(log / noise, trust, by_frame, by_pixel, order.wavenumber[pixels], section)
        white = _without(log / noise, in_time, in_pixels)
        if not remaining:
            break
        spread = 1.4826 * np.median(np.abs(white), axis=0)
        spread = np.maximum(spread, median_filter(spread, _NEIGHBOURS))
        of_frame = np.maximum(1.4826 * np.median(np.abs(white) / spread, axis=1, keepdims=True), 1)
        is_bad |= np.abs(white) > section.clip * spread * of_frame
        for _ in range(5):  # bad values approach the filter's own fit of the rest
            log = log - np.where(is_bad, white * noise, 0)
            white = _without(log / noise, in_time, in_pixels)
        by_frame, by_pixel, keep = _noise(white * noise, is_bad, by_pixel, expected, in_time)

    white /= 1 - is_bad.mean(axis=0)  # a filled value holds no planet, so the rest of its pixel makes up
    before = _without(log / noise, in_time[:, :1], in_pixels[:, : section.continuum_degree + 1])
    survival = _survival(before, section.components)
    apart = _decorrelation(white, order.wavenumber[pixels], section.neighbours)
    in_pixels, count = np.linalg.qr(apart @ in_pixels).Q, len(order.flux)
    return Filtered(
        pixels,
        _placed(_without(white @ apart.T, in_time, in_pixels), frames, count),
        _placed(1 / by_frame, frames, count),
        sparse.csr_array(apart @ sparse.diags_array(survival / by_pixel)),
        _placed(in_time, frames, count),
        in_pixels,
        int(is_bad.sum()),
    )


def enough_components(orders: Sequence[Stack], section: SequenceSection) -> int:
    """The fewest that leave the median order no component that stands out of the noise. No model is used."""
    tried = orders[:: math.ceil(len(orders) / _TRIED_ORDERS)]
    most = min(len(orders[0].flux) // 4, _MOST_COMPONENTS)
    for count in range(1, most):
        left = [filtered(each, section.model_copy(update={"components": count})) for each in tried]
        if np.median([_strongest_left(each) for each in left if each] or 0) < _STANDS_OUT:
            return count
    return most


def _strongest_left(order: Filtered) -> float:
    """The power of the residuals' first component, over the edge of Marchenko and Pastur's law."""
    powers = np.linalg.eigvalsh(order.residual @ order.residual.T)
    frames = np.count_nonzero(order.frame_weight) - order.in_time.shape[1]
    return powers[-1] / (powers.sum() / frames * (1 + math.sqrt(frames / len(order.pixels))) ** 2)


def _survival(white: Floats, components: int) -> float:
    """The share of a planet that is left beyond what the projections take, on average.

    The filter is fitted to the noise and the planet together. A pixel in which they agree gets less weight;
    and a component that hardly stands out turns towards the planet, by the divergence of a truncated SVD.
    """
    powers = np.linalg.eigvalsh(white @ white.T)[:0:-1][: white.shape[1]]
    taken, left = powers[:components, None], powers[components:]
    gaps = np.maximum(taken - left, max(np.median(-np.diff(left)), 1e-300))
    turning = 2 * np.sum(left / gaps) / (len(left) * (white.shape[1] - components))
    return float((1 - 2 / (len(left) + _THEIR_WORTH + 2)) / (1 + turning))


def _decorrelation(white: Floats, place: Floats, neighbours: int) -> sparse.csr_array:
    """Takes from each pixel what those before it predict, by Yule and Walker's equations.

    Frames that have been aligned or resampled share noise between pixels. None is shared across a gap.
    """
    size, reach = len(place), 1.5 * neighbours * np.median(np.diff(place))
    alike = np.array([np.sum(white[:, lag:] * white[:, : size - lag]) for lag in range(neighbours + 1)])
    terms = solve_toeplitz(alike[:-1], alike[1:]) if neighbours else np.zeros(0)
    bands = [-term * (place[lag:] - place[:-lag] <= reach) for lag, term in enumerate(terms, 1)]
    matrix = sparse.diags_array([np.ones(size), *bands], offsets=-np.arange(neighbours + 1), format="csr")
    return matrix / np.sqrt(1 - terms @ alike[1:] / alike[0])


def _placed(rows: Floats, where: np.ndarray, count: int) -> Floats:
    whole = np.zeros((count, *rows.shape[1:]))
    whole[where] = rows
    return whole


def _without(white: Floats, in_time: Floats, in_pixels: Floats) -> Floats:
    white = white - in_time @ (in_time.T @ white)
    return white - white @ in_pixels @ in_pixels.T


def _bases(
    white: Floats, trust: Floats, by_frame: Floats, by_pixel: Floats, place: Floats, section: SequenceSection
) -> tuple[Floats, Floats]:
    """Each pixel's mean, each frame's continuum, and both sides of each component.

    A component's course in time is fitted to the data, planet included. To first order that takes from the
    planet whatever looks like the component's spectrum, so the model must lose it too.
    """
    x = np.interp(place, place[[0, -1]], [-1, 1])
    mean = (1 / by_frame / np.linalg.norm(1 / by_frame))[:, None]
    continuum = np.linalg.qr(
        np.polynomial.legendre.legvander(x, section.continuum_degree) / by_pixel[:, None]
    ).Q
    rest = _without(white, mean, continuum)
    if section.filter == "sysrem":
        courses = sysrem(rest, trust, section.components)
    else:
        courses = principal(rest, section.components)
    return np.linalg.qr(np.c_[mean, courses]).Q, np.linalg.qr(np.c_[continuum, rest.T @ courses]).Q


def principal(values: Floats, count: int) -> Floats:
    """(frame, count): the courses in time of the strongest principal components."""
    return np.linalg.eigh(values @ values.T).eigenvectors[:, ::-1][:, :count]


def sysrem(values: Floats, weight: Floats, count: int) -> Floats:
    """The same with a weight for every value, one component at a time (Tamuz, Mazeh & Zucker 2005)."""
    courses = np.zeros((len(values), count))
    for index in range(count):
        course, weighted = principal(values, 1)[:, 0], weight * values
        for _ in range(_SYSREM_STEPS):
            spectrum = course @ weighted / (course**2 @ weight + 1e-300)
            course = weighted @ spectrum / (weight @ spectrum**2 + 1e-300)
        values, courses[:, index] = values - np.outer(course, spectrum), course / np.linalg.norm(course)
    return courses


def _noise(
    residual: Floats, is_bad: np.ndarray, by_pixel: Floats, expected: Floats, in_time: Floats
) -> tuple[Floats, Floats, np.ndarray]:
    """The factors for frames and for pixels, and which pixels to keep.

    A pixel's own scatter is itself noisy, so it is drawn towards what its neighbours and `expected` suggest.
    """
    left = np.maximum(1 - np.sum(in_time**2, axis=1), 0.1)
    by_frame = np.sqrt(np.mean((residual / by_pixel) ** 2, axis=1) / left)
    by_frame = np.maximum(by_frame / np.median(by_frame), _USUAL_NOISE[0])
    freedom, good = len(residual) - in_time.shape[1], 1 - is_bad.mean(axis=0)
    own = np.sum((residual / by_frame[:, None]) ** 2, axis=0) / freedom / np.maximum(good, 0.5) ** 3
    usual = median_filter(own / expected, _NEIGHBOURS) * expected / (1 - 2 / (9 * freedom)) ** 3
    usual = np.maximum(usual, _USUAL_NOISE[0] ** 2 * np.median(own / expected) * expected)
    low, high = np.square(_USUAL_NOISE)
    keep = (own > low * usual) & (own < high * usual) & (own < _NOISIEST**2) & (good >= 1 - _MOST_BAD)
    return by_frame, np.sqrt((freedom * own + _THEIR_WORTH * usual) / (freedom + _THEIR_WORTH)), keep
