"""The state of a sampling run between rounds, which is also its checkpoint."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from emberline.inference.anchor import Anchor
from emberline.inference.frame import Frame
from emberline.inference.nuts import Draw
from emberline.inference.peak import Peak
from emberline_core.errors import EmberlineError, NewerFormatError
from emberline_core.grid import Floats

FORMAT_VERSION = 2
_GROUPS: dict[str, Any] = {"frame": Frame, "history": Draw, "anchor": Anchor}


@dataclass
class Run:
    """Everything that the next round depends on."""

    settings: str  # those that shape the draws
    peaks: list[Peak]  # the chains started at the first
    prior_spread: Floats
    optimiser_gradients: int
    frame: Frame
    step_size: float
    acceptance: float  # the rate that warm-up aims for
    warmup: int  # draws of each chain that are thrown away
    history: Draw  # (chain, 1 + draw, ...), starting with the chains' first positions
    log_weights: Floats  # (chain, 1 + draw) of the exact model over the anchored one; NaN where unknown
    width: float = 1.0  # as in `Pace`
    anchor: Anchor | None = None  # None for an exact model
    step: float = 0.0  # of the coarse model, km/s
    spread: float = np.nan  # of the log-weights under this anchor; NaN until it is measured
    exact_spectra: int = 0
    reviews: int = 0  # times that the anchor has changed since warm-up
    escapes: int = 0  # times that a chain has found a better place than any known peak
    is_searched: bool = True  # False if the peak is from the narrower search of format 1

    @property
    def length(self) -> int:
        return self.history.position.shape[1] - 1

    def since(self, start: int) -> Draw:
        """The draws from number `start` on."""
        return Draw(*(field[:, 1 + start :] for field in self.history))

    def save(self, path: Path) -> None:
        arrays = {name: value for name, value in vars(self).items() if name not in _GROUPS}
        for name, values in zip(Peak._fields, zip(*arrays.pop("peaks"), strict=True), strict=True):
            arrays[f"peaks_{name}"] = np.array(values)
        for group in _GROUPS:
            if (fields := getattr(self, group)) is not None:
                arrays |= {f"{group}_{name}": value for name, value in fields._asdict().items()}
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(path.name + ".partial")
        with partial.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
        partial.replace(path)

    @classmethod
    def load(cls, path: Path) -> "Run":
        try:
            with np.load(path) as file:
                arrays = {name: value if value.ndim else value.item() for name, value in file.items()}
            version = arrays.pop("format_version")
            NewerFormatError.check(f"The checkpoint {path}", version, FORMAT_VERSION)
            if version == 1:
                _from_format_1(arrays)
            fields = (arrays.pop(f"peaks_{name}") for name in Peak._fields)
            arrays["peaks"] = [Peak(*each) for each in zip(*fields, strict=True)]
            for group, kind in _GROUPS.items():
                if group != "anchor" or "anchor_offset" in arrays:
                    arrays[group] = kind(*(arrays.pop(f"{group}_{name}") for name in kind._fields))
            return cls(**arrays)
        except NewerFormatError:
            raise
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            raise EmberlineError(f"The checkpoint {path} is damaged. Delete it to start afresh.") from None


def _from_format_1(arrays: dict[str, Any]) -> None:
    """It held one peak, without its energy. Its frame had no centre, and a linear term in its kernel."""
    del arrays["peak_has_rival"]
    arrays.update(
        peaks_position=[arrays.pop("peak_position")],
        peaks_scale=[arrays.pop("peak_scale")],
        peaks_energy=[np.nan],
        prior_spread=arrays.pop("peak_prior_spread"),
        is_searched=False,
        width=0.0,
        log_weights=np.full(arrays["history_energy"].shape, np.nan),
    )
    old = {name: arrays.pop(f"frame_{name}") for name in ("scale", "order", "squash", "relevance", "weights")}
    frame = Frame.linear(np.zeros(0), old["scale"])._replace(landmarks=arrays.pop("frame_anchors"), **old)
    frame.slopes[1] = 1000 * frame.relevance * (frame.weights @ frame.landmarks)
    positions = arrays["history_position"]
    recent = positions[:, positions.shape[1] // 2 :].reshape(-1, len(frame.scale)).astype(np.float64)
    frame = frame._replace(centre=frame.straighten(recent).mean(axis=0))
    arrays |= {f"frame_{name}": value for name, value in frame._asdict().items()}
