"""Blur-map inference: how likely each atom of the kernel dictionary is, in a picture as a whole or at each place."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.errors import InputError
from adpdeblur.formats.header import NO_HEADER, Header
from adpdeblur.models.blur_map import CELL, MARGIN, infer_blur_map
from adpdeblur.models.dictionary import ATOMS
from adpdeblur.observation.box import Box
from adpdeblur.observation.layout import with_channels
from adpdeblur.observation.observation import Observation, Scale, fill_holes
from adpdeblur.observation.pyramid import downsample, downsample_box
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.colour import SRGB, ToneCurve
from adpdeblur.operators.threads import map_in_threads

SMALLEST_PICTURE = 32
_LEAST_DETAIL = 4  # cells
_WINDOW, _WINDOWS = 192, 6  # the side and the number of those that stand for a large picture
_TILE = 768
_STEP = 3  # from one pyramid level to the next
_RESOLVED = 5  # px: the shortest blur whose size shows well
_FITTING = 14  # px: the widest that the dictionary undoes well
_NEAR_THE_END = 18  # px, of the dictionary's streaks
_SUBJECT, _MOST = 0.2, 0.75  # quantiles of the detail: the sharpest part, and most of it
_DETAIL = 0.01  # the slope at which a place counts half
_LENGTHS = torch.tensor([float(atom.length) for atom in ATOMS])
_IS_MOTION = torch.tensor([atom.kind in ("streak", "shake") for atom in ATOMS])


@dataclass(frozen=True)
class BlurHistogram:
    """How a picture's detail is divided among the atoms."""

    fractions: Tensor  # (atoms,), with sum 1
    factor: int  # by which the picture was downsampled
    has_detail: bool = True

    def length(self, quantile: float = 0.5) -> float:
        """In the picture's own pixels. This fraction of the detail has a shorter blur."""
        lengths, ranks = _LENGTHS.unique(return_inverse=True)
        by_length = ranks.bincount(self.fractions)
        middles = by_length.cumsum(0) - by_length / 2
        return self.factor * float(np.interp(quantile, middles.numpy(), lengths.numpy()))

    @property
    def subject_length(self) -> float:
        """The blur's length in the sharpest part."""
        return self.length(_SUBJECT)

    @property
    def blurred_length(self) -> float:
        """As `subject_length`, of the detail that is blurred at all."""
        return self.length(1 - self.blurred * (1 - _SUBJECT))

    @property
    def blurred(self) -> float:
        """The fraction of the detail that is blurred."""
        return 1 - float(self.fractions[0])

    @property
    def motion(self) -> float:
        """The fraction of the blur that is no defocus."""
        return float(self.fractions[_IS_MOTION].sum()) / max(self.blurred, 1e-6)

    @property
    def moved(self) -> float:
        """The fraction of the detail that is blurred by motion."""
        return self.blurred * self.motion

    @property
    def sharpness(self) -> float:
        """1 with no blur, and 1 / (1 + length / 4) under one blur."""
        return math.exp(-float(self.fractions @ (self.factor * _LENGTHS / 4).log1p()))

    @property
    def verdict(self) -> str:
        """A sharp subject before a soft background is sharp. Crisp light trails are no subject."""
        if not self.has_detail:
            return "unsure"
        if self.subject_length > 3 or self.moved > 2 / 3:
            return "blurred"
        return "sharp" if self.subject_length < 1.5 and self.moved < 1 / 4 else "unsure"

    @property
    def may_be_longer(self) -> bool:
        """Whether the blur is near the end of the dictionary, where all longer ones land too."""
        return self.length() > _NEAR_THE_END * self.factor

    @property
    def dictionary_factor(self) -> int:
        """Brings most of the blur onto the dictionary, as long as the sharpest part loses nothing by it."""
        return max(1, min(math.ceil(self.length(_MOST) / _FITTING), round(self.subject_length / _RESOLVED)))


def _read_box(observation: Observation, box: Box, factor: int) -> tuple[Tensor, Tensor]:
    """Values (1, C, h, w) with their holes filled, and weights, of a box that is then downsampled."""
    small = downsample(observation.part(box.within(observation.box)), factor)
    values, weights = small.crops([small.box])
    values = fill_holes(values, weights)
    if observation.header.is_linear_light:  # the network knows pictures as cameras develop them
        values = ToneCurve(SRGB).values(values)
    return values, weights


def infer_blur_at(observation: Observation, factor: int) -> BlurHistogram:
    """From the picture downsampled by `factor`: all of it, or the windows with the most detail."""
    return infer_blur_in([observation.part(box) for box in choose_windows(observation, factor, _WINDOWS)], factor)


def choose_windows(observation: Observation, factor: int, count: int) -> list[Box]:
    """So many that stand for the picture, or all of it if that is hardly more."""
    side = _WINDOW * factor
    if observation.box.size <= 2 * count * side**2:
        return [observation.box]
    return choose_textured_windows(observation, (side, side), count)


def infer_blur_in(parts: list[Observation], factor: int) -> BlurHistogram:
    """From these parts of a picture together, each downsampled by `factor`."""

    def count_atoms(part: Observation) -> Tensor:
        values, weights = _read_box(part, part.box, factor)
        means = functional.avg_pool2d(values.clamp(0, 1).mean(1), CELL, ceil_mode=True)
        steps = functional.max_pool2d(means, 3, 1, 1) + functional.max_pool2d(-means, 3, 1, 1)
        slopes = (steps / (2 * CELL)).square()
        detail = slopes / (slopes + _DETAIL**2) * functional.avg_pool2d(weights[0], CELL, ceil_mode=True)
        return (infer_blur_map(values)[0] * detail).sum((1, 2))

    total = torch.stack(map_in_threads(count_atoms, parts)).sum(0)
    total[0] += 1e-6
    return BlurHistogram(total / total.sum(), factor, bool(total.sum() > _LEAST_DETAIL))


def infer_blur(observation: Observation) -> BlurHistogram:
    """At the coarsest scale that resolves the blur. At a finer one, grain can pass for detail."""
    histogram = infer_blur_at(observation, max(1, min(observation.box.shape) // _WINDOW))
    while histogram.factor > 1 and histogram.subject_length < _RESOLVED * histogram.factor:
        histogram = infer_blur_at(observation, math.ceil(histogram.factor / _STEP))
    return histogram


def map_blur(observation: Observation, factor: int, groups: Tensor) -> np.ndarray:
    """Maps (groups, rows, columns) from 0 to 255, over the whole picture downsampled by `factor`.

    Each row of `groups` (groups, atoms) marks the atoms whose probabilities it sums.
    """
    whole = downsample_box(observation.box, factor)
    cells = downsample_box(whole, CELL)
    maps = np.empty((len(groups), *cells.shape), np.uint8)

    def fill(block: Box) -> None:
        read = block.grow(MARGIN).within(whole)
        values, _ = _read_box(observation, read.upsample(factor), factor)
        probabilities = infer_blur_map(values)[0]
        read_cells = Box.of(probabilities.shape[1:], [at // CELL for at in read.start])
        kept = Box(tuple(at // CELL for at in block.start), tuple(at // CELL for at in block.stop))
        part = probabilities[:, *kept.within(cells).inside(read_cells)]
        maps[:, *kept.slices] = (255 * torch.einsum("ga,ahw->ghw", groups, part)).round().byte().numpy()

    map_in_threads(fill, list(whole.blocks(_TILE if max(whole.shape) > 1.5 * _TILE else 2 * _TILE)))
    return maps


def inspect_picture(pixels: np.ndarray, mask: np.ndarray | None = None, header: Header = NO_HEADER) -> dict[str, Any]:
    """The `verdict`, `sharpness` and `blur` of (H, W) or (H, W, C). `mask` is false where nothing was seen."""
    if pixels.ndim == 1:
        raise InputError("This is a 1D signal, and only pictures can be inspected: use deblur for it.")
    picture = with_channels(pixels)
    observation = Observation(picture, Scale.of(picture, seen=mask), mask, header=header)
    histogram = infer_blur(observation) if min(picture.shape[:2]) >= SMALLEST_PICTURE else None
    if histogram is None or not histogram.has_detail:
        return {"verdict": "unsure", "sharpness": 0.0, "blur": None}
    blur = {"kind": "motion" if histogram.motion > 0.5 else "defocus", "length": round(histogram.blurred_length, 1)}
    return {
        "verdict": histogram.verdict,
        "sharpness": round(histogram.sharpness, 4),
        "blur": None if histogram.verdict == "sharp" else blur,
    }
