"""What the local network reads in a picture: the share of each rung of its ladder, in a sample or at each place."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.models.blur_map import CELL, MARGIN, infer_blur_map
from adpdeblur.models.dictionary import ATOMS
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Observation, Scale, fill_holes
from adpdeblur.observation.pyramid import downsample, downsample_box
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.threads import map_in_threads

SMALLEST_PICTURE = 32
_LEAST_DETAIL = 4  # places
_WINDOW, _WINDOWS = 192, 6
_TILE = 768
_STEP = 3  # from one scale to the next
_RESOLVED, _FITTING = 5, 14  # px: the shortest blur whose size shows well, and the widest that the ladder undoes well
_NEAR_THE_END = 18  # px, of the ladder's streaks
_SUBJECT, _MOST = 0.2, 0.75  # shares of the detail: the sharpest part, and most of it
_DETAIL = 0.01  # the slope at which a place counts half
_LENGTHS = torch.tensor([float(rung.length) for rung in ATOMS])
_IS_MOTION = torch.tensor([rung.kind in ("streak", "shake") for rung in ATOMS])


@dataclass(frozen=True)
class BlurHistogram:
    shares: Tensor  # (rungs,), of the detail
    factor: int  # by which the picture was shrunk
    has_detail: bool = True

    def length(self, share: float = 0.5) -> float:
        """In the picture's own pixels. This share of the detail has a shorter blur."""
        lengths, ranks = _LENGTHS.unique(return_inverse=True)
        shares = ranks.bincount(self.shares)
        return self.factor * float(np.interp(share, (shares.cumsum(0) - shares / 2).numpy(), lengths.numpy()))

    @property
    def subject_length(self) -> float:
        return self.length(_SUBJECT)

    @property
    def blurred_length(self) -> float:
        """As `subject_length`, of the detail that is blurred at all."""
        return self.length(1 - self.blurred * (1 - _SUBJECT))

    @property
    def blurred(self) -> float:
        return 1 - float(self.shares[0])

    @property
    def motion(self) -> float:
        """The share of the blur that is no defocus."""
        return float(self.shares[_IS_MOTION].sum()) / max(self.blurred, 1e-6)

    @property
    def sharpness(self) -> float:
        """1 with no blur, and 1 / (1 + length / 4) under one blur."""
        return math.exp(-float(self.shares @ (self.factor * _LENGTHS / 4).log1p()))

    @property
    def verdict(self) -> str:
        """A sharp subject before a soft background is sharp. Crisp light trails are no subject."""
        if not self.has_detail:
            return "unsure"
        moved = self.blurred * self.motion
        if self.subject_length > 3 or moved > 2 / 3:
            return "blurred"
        return "sharp" if self.subject_length < 1.5 and moved < 1 / 4 else "unsure"

    @property
    def may_be_longer(self) -> bool:
        """Whether the blur is near the end of the ladder, where all longer ones are read too."""
        return self.length() > _NEAR_THE_END * self.factor

    @property
    def dictionary_factor(self) -> int:
        """Brings most of the blur onto the ladder, as long as the sharpest part loses nothing by it."""
        return max(1, min(math.ceil(self.length(_MOST) / _FITTING), round(self.subject_length / _RESOLVED)))


def _values(observation: Observation, box: Box, factor: int) -> tuple[Tensor, Tensor]:
    small = downsample(observation.part(box.within(observation.box)), factor)
    values, weights = small.crops([small.box])
    return fill_holes(values, weights), weights


def infer_blur_at(observation: Observation, factor: int) -> BlurHistogram:
    """From the whole picture, or from the windows with the most detail."""
    side, whole = _WINDOW * factor, observation.box
    boxes = (
        [whole]
        if whole.size <= 2 * _WINDOWS * side**2
        else choose_textured_windows(observation, (side, side), _WINDOWS)
    )

    def totals(box: Box) -> Tensor:
        values, weights = _values(observation, box, factor)
        means = functional.avg_pool2d(values.clamp(0, 1).mean(1), CELL, ceil_mode=True)
        steps = functional.max_pool2d(means, 3, 1, 1) + functional.max_pool2d(-means, 3, 1, 1)
        slopes = (steps / (2 * CELL)).square()
        detail = slopes / (slopes + _DETAIL**2) * functional.avg_pool2d(weights[0], CELL, ceil_mode=True)
        return (infer_blur_map(values)[0] * detail).sum((1, 2))

    total = torch.stack(map_in_threads(totals, boxes)).sum(0)
    total[0] += 1e-6
    return BlurHistogram(total / total.sum(), factor, bool(total.sum() > _LEAST_DETAIL))


def infer_blur(observation: Observation) -> BlurHistogram:
    """At the coarsest scale that resolves the blur. At a finer one, grain can pass for detail."""
    reading = infer_blur_at(observation, max(1, min(observation.box.shape) // _WINDOW))
    while reading.factor > 1 and reading.subject_length < _RESOLVED * reading.factor:
        reading = infer_blur_at(observation, math.ceil(reading.factor / _STEP))
    return reading


def map_blur(observation: Observation, factor: int, groups: Tensor) -> np.ndarray:
    """(groups, rows, columns) from 0 to 255, over the whole picture. Each group (groups, rungs) sums some shares."""
    whole = downsample_box(observation.box, factor)
    cells = downsample_box(whole, CELL)
    maps = np.empty((len(groups), *cells.shape), np.uint8)

    def fill(block: Box) -> None:
        seen, kept = block.grow(MARGIN).within(whole), Box(*(tuple(at // CELL for at in corner) for corner in block))
        shares = infer_blur_map(_values(observation, seen.upsample(factor), factor)[0])[0]
        own = Box.of(shares.shape[1:], [at // CELL for at in seen.start])
        part = shares[:, *kept.within(cells).inside(own)]
        maps[:, *kept.slices] = (255 * torch.einsum("gr,rhw->ghw", groups, part)).round().byte().numpy()

    map_in_threads(fill, list(whole.blocks(_TILE if max(whole.shape) > 1.5 * _TILE else 2 * _TILE)))
    return maps


def inspect_picture(pixels: np.ndarray, mask: np.ndarray | None = None) -> dict[str, Any]:
    if pixels.ndim == 1:
        raise InputError("This is a 1D signal, and only pictures can be inspected: use deblur for it.")
    picture = with_channels(pixels)
    observation = Observation(picture, Scale.of(picture, seen=mask), mask)
    reading = infer_blur(observation) if min(picture.shape[:2]) >= SMALLEST_PICTURE else None
    if reading is None or not reading.has_detail:
        return {"verdict": "unsure", "sharpness": 0.0, "blur": None}
    blur = {"kind": "motion" if reading.motion > 0.5 else "defocus", "length": round(reading.blurred_length, 1)}
    return {
        "verdict": reading.verdict,
        "sharpness": round(reading.sharpness, 4),
        "blur": None if reading.verdict == "sharp" else blur,
    }
