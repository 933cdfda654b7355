"""The evidence from a finished run's draws, by bridge sampling (Meng & Wong 1996)."""

from typing import NamedTuple

from emberline.inference.frame import Frame
from emberline.inference.nuts import Draw
from emberline.inference.target import Target
from emberline_core.grid import Floats


class Drawn(NamedTuple):
    """What a finished run leaves."""

    target: Target
    frame: Frame  # it was fitted before these draws were made
    prior_spread: Floats
    draws: Draw  # (chain, draw, ...) of the target, which may be an anchored model
    log_weights: Floats | None  # of the exact model over that one, with NaN where they were spared
    kept: Floats  # (chain, draw, size) positions of the posterior's draws, after any resampling
