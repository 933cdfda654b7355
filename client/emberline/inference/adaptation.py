"""A better frame from draws: its own at first, and then the chains'.

Their gradients say as much as their positions. For a Gaussian, the two together give the frame exactly from
barely more draws than there are parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from emberline.inference.frame import LANDMARKS, Frame
from emberline.inference.peak import Map
from emberline.inference.skew import best_maps
from emberline.inference.target import Target
from emberline_core.grid import Floats

_FEWEST = 100  # draws for a cubic
_PENALTIES = 10.0 ** np.arange(-3, 3.1)
_FOLDS = 4
_LINEAR = 1000.0  # how much less the linear terms are penalised
_WORTHWHILE = 0.85  # a term must leave under this share of the variance of unseen draws
_SLIGHT = 0.02  # of a parameter's own variance: no term is worth fitting to less
_LONE = (1.5, 8.0)  # misfits under which a parameter with a map goes without a shear; both are tried
_SCOUTS = 128  # draws in a pass, at least
_MOST_PASSES = 10
_KEPT = 0.8  # of them; the rest lie too far off the ridge for their gradients to point at it
_CLOSE = 1.5  # the interquartile range of the log-weights, under which the chains do better
_SLIGHT_GAIN = 0.2  # in the mean log-weight


def scout(frame: Frame, target: Target, prior_spread: Floats, seed: int, side_by_side: Map) -> Frame:
    """Fit the frame to its own draws, again and again, and give the one that was closest to the posterior.

    Each costs one gradient, where a chain in a straight frame pays dozens to move along a curved ridge.
    """
    random, count = np.random.default_rng([seed, 6]), max(_SCOUTS, 3 * target.size)
    tried: list[tuple[float, Frame]] = []
    states: list[tuple[Floats, Floats]] = []
    for _ in range(_MOST_PASSES):
        positions, density = frame.placed(random.standard_normal((count, target.size)))
        energies, gradients = map(np.array, zip(*side_by_side(target, positions), strict=True))
        log_weights = -energies - density
        kept = np.argsort(-log_weights)[: int(_KEPT * count)]
        tried.append((log_weights[kept].mean(), frame))
        if not np.isfinite(log_weights[kept]).all():
            break  # a wall cuts the posterior, which no gradient shows
        bounds = [bound for bound, _ in tried]
        has_stalled = len(bounds) > 3 and max(bounds[-2:]) < max(bounds[:-2]) + _SLIGHT_GAIN
        if has_stalled or (not states and np.ptp(np.quantile(log_weights[kept], [0.25, 0.75])) < _CLOSE):
            break
        states.append((positions[kept], gradients[kept]))
        positions, gradients = map(np.concatenate, zip(*states[-2:], strict=True))
        frame = fit_frame(frame, positions, gradients, prior_spread, target)[0]
    return max(tried, key=lambda each: each[0])[1]


def fit_frame(
    old: Frame,
    positions: Floats,
    gradients: Floats,
    prior_spread: Floats,
    target: Target,
    are_draws: bool = False,
) -> tuple[Frame, float]:
    """A frame for these (draw, size) states, and their largest standard deviation in it.

    Only if they `are_draws` of the posterior do they show its tails, and are the monotone maps chosen again.
    """
    count, size = positions.shape
    if not np.all((positions.std(axis=0) > 0) & (gradients.std(axis=0) > 0)):
        return old, np.inf
    frame = Frame.linear(old.centre, old.scale)._replace(quantiles=old.quantiles)
    if count < 2 * size + 10:
        return (old, np.inf) if old.slopes.any() else _fit_matrix(frame, positions, gradients, old.scale)[:2]
    if not are_draws:
        frame, gradients = _fit_shear(frame, positions, gradients, prior_spread, target)
        return _fit_matrix(frame, positions, gradients)[:2]
    (quantiles, misfit), fits = best_maps(old, positions, gradients, target.dtype), []
    for is_lone in np.unique([(misfit < most) & quantiles.any(axis=1) for most in _LONE], axis=0):
        lone = Frame.linear(old.centre, old.scale)._replace(quantiles=quantiles * is_lone[:, None])
        sheared, along = _fit_shear(lone, positions, gradients, prior_spread, target)
        maps = best_maps(old, sheared.straighten(positions), along, target.dtype)[0]
        fits.append(_fit_matrix(sheared._replace(quantiles=maps), positions, along))
    # A shear flatters the draws that it was fitted to, so the frame with more of it must win clearly.
    return fits[0 if fits[0][2] < _WORTHWHILE * fits[-1][2] else -1][:2]


def _fit_matrix(
    frame: Frame, positions: Floats, gradients: Floats, guess: Floats | None = None
) -> tuple[Frame, float, float]:
    """The frame with its centre and scale, and the draws' largest deviation and total variance in it.

    `gradients` are by the straightened coordinates. Too few states need a `guess` of the scale.
    """
    (count, size), is_ample = positions.shape, guess is None
    mixed = frame.unstretch(frame.straighten(positions))
    _, slope, bend = frame.stretch(mixed)
    gradients = gradients * slope - bend / slope

    # The covariance that best matches both is the geometric mean of the draws' and the inverse of the
    # gradients', as in nutpie. A few draws' worth of a guess steadies it.
    if guess is None:
        guess = np.diag(np.sqrt(mixed.std(axis=0) / gradients.std(axis=0)))
    steady = np.eye(size) * (3 if is_ample else size / 2) / count
    spread = np.atleast_2d(np.cov(np.linalg.solve(guess, mixed.T))) + steady
    stiffness = np.atleast_2d(np.cov((gradients @ guess).T)) + steady
    root = _power(stiffness, 0.5)
    excess = _power(root @ spread @ root, 0.5)
    scale = guess @ np.linalg.solve(root, _power(excess, 0.5))
    centre = mixed.mean(axis=0) - scale @ scale.T @ gradients.mean(axis=0)
    variances = np.linalg.eigvalsh(excess)
    return frame._replace(centre=centre, scale=scale), float(np.sqrt(variances[-1])), float(variances.sum())


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.abs(values) ** exponent @ vectors.T


def _fit_shear(
    frame: Frame, positions: Floats, gradients: Floats, prior_spread: Floats, target: Target
) -> tuple[Frame, Floats]:
    """The frame with a shear, and the gradients by the straightened coordinates.

    It starts from the best constrained parameter. That one's gradient tells how far each draw lies from the
    floor of the valley, so the floor is fitted almost free of noise. Then the same holds for the next.
    """
    mean, spread = positions.mean(axis=0), positions.std(axis=0)
    # The model is smooth in a bounded parameter itself, which tanh(z/2) recovers from NumPyro's z.
    centre, width = np.where(target.is_bounded, 0, mean), np.where(target.is_bounded, 2, 40 * spread)
    squashed = np.tanh((positions - centre) / width)
    frame = frame._replace(
        order=_loosest_first(positions / prior_spread, frame.is_stretched),
        squash=np.stack([centre, width, squashed.mean(axis=0), squashed.std(axis=0) + 1e-12]),
    )
    picks = np.unique(np.linspace(0, len(positions) - 1, LANDMARKS).astype(int))
    features, standard = frame.features(positions), (positions - mean) / spread
    per_position = (1 - squashed**2) / width / frame.squash[3]
    frame.landmarks[: len(picks)] = features[picks]
    gradients = gradients.copy()
    for rank, index in reversed(list(enumerate(frame.order))):
        earlier = frame.order[:rank][target.block_of(index)[frame.order[:rank]]]
        own = gradients[:, index]
        if frame.is_stretched[index] or not len(earlier) or spread[index] * own.std() < 1.1:
            continue
        valley = _fit_valley(
            standard[picks][:, earlier], features[picks][:, earlier], positions[picks, index], own[picks]
        )
        frame.slopes[:, index, earlier] = valley.on_standard / spread[earlier], valley.on_features
        frame.relevance[index, earlier], frame.weights[index, : len(picks)] = valley.relevance, valley.weights
        on_features = frame.slopes[1, index]
        if valley.weights.any():
            similarity = features * frame.relevance[index] @ frame.landmarks.T
            cubic = 3 * (1 + similarity) ** 2 * frame.weights[index] @ frame.landmarks
            on_features = on_features + cubic * frame.relevance[index]
        gradients += own[:, None] * (frame.slopes[0, index] + on_features * per_position)
    return frame, gradients


def _loosest_first(positions: Floats, is_first: Any) -> Any:
    """An order in which each parameter is the one that those before it leave most free."""
    covariance, left, order = np.atleast_2d(np.cov(positions.T)), np.ones(len(is_first), bool), []
    while left.any():
        choice = np.flatnonzero(left & is_first if (left & is_first).any() else left)
        index = choice[np.diag(covariance)[choice].argmax()]
        covariance -= np.outer(covariance[index], covariance[index]) / max(covariance[index, index], 1e-300)
        order.append(index)
        left[index] = False
    return np.array(order, np.int32)


class _Valley(NamedTuple):
    on_standard: Floats
    on_features: Floats
    relevance: Floats
    weights: Floats


def _fit_valley(standard: Floats, features: Floats, values: Floats, gradient: Floats) -> _Valley:
    """Nothing, a line or a cubic, by ridge regression: the simplest that does about as well as any.

    Neighbouring draws are alike, so each is predicted from the other runs of draws.
    """
    count, rank = standard.shape
    design = np.column_stack([standard, np.ones(count), gradient / gradient.std()])
    variance = np.clip(np.linalg.lstsq(design, values)[0][-1] / gradient.std(), 0, 2 / gradient.var())
    floor = values - variance * gradient
    floor -= floor.mean()
    folds = np.array_split(np.arange(count), _FOLDS)

    def ridge(sizes: Floats, vectors: Floats, penalty: float) -> tuple[float, Floats]:
        """With its own variance: where the draws lie straight, a line mistakes a bend for narrowness."""
        shrunk = vectors / (np.abs(sizes) + penalty)
        weights = shrunk @ (vectors.T @ np.c_[values - values.mean(), gradient - gradient.mean()])
        unseen = np.concatenate([np.linalg.solve(shrunk[x] @ vectors[x].T, weights[x]) for x in folds])
        (_, mixed), (_, stiffness) = unseen.T @ unseen
        to_floor = [1, -np.clip(mixed / stiffness, 0, 2 * np.sqrt(values.var() * count / stiffness))]
        return float(np.mean((unseen @ to_floor) ** 2)), weights @ to_floor

    def line(rows: np.ndarray) -> Floats:
        return np.linalg.lstsq(design[rows, :-1], floor[rows])[0]

    rows = np.arange(count)
    left = np.mean(
        np.concatenate([floor[each] - design[each, :-1] @ line(np.delete(rows, each)) for each in folds]) ** 2
    )
    slopes = line(rows)[:-1]
    valley = _Valley(slopes * (left < _WORTHWHILE * floor.var()), 0 * slopes, 0 * slopes, np.zeros(count))
    left = min(left, floor.var())
    if count < max(_FEWEST, 5 * rank) or left < _SLIGHT * variance:
        return valley
    relevance = np.abs(slopes) / (np.abs(slopes).sum() + 1e-300)
    similarity = features * relevance @ features.T
    kernel = _LINEAR * (similarity + standard * relevance @ standard.T) + (1 + similarity) ** 3
    decomposed = np.linalg.eigh(kernel)
    least, weights = min((ridge(*decomposed, each) for each in _PENALTIES), key=lambda fit: fit[0])
    if least > _WORTHWHILE * left:
        return valley
    # The linear terms are summed here, since in float32 they would cancel to noise.
    on_standard, on_features = (_LINEAR * relevance * (weights @ each) for each in (standard, features))
    return _Valley(on_standard, on_features, relevance, weights)
