"""The few grey patches of a picture on which its blur is estimated."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes
from adpdeblur.observation.saturation import find_clipped_areas
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import fast_length

_AREA = 3 * 320**2  # of all patches together


@dataclass(frozen=True)
class Patches:
    values: Tensor  # (B, H, W), finite
    valid: Tensor  # 1 where the blur is linear: observed and not clipped; else 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    def downsample(self, factor: float) -> "Patches":
        if factor == 1:
            return self
        both = torch.stack([self.values, self.valid])
        values, valid = functional.interpolate(
            both, scale_factor=factor, mode="bicubic", antialias=True, recompute_scale_factor=False
        )
        return Patches(values, (valid > 0.7).float())

    def periodic(self, margin: int) -> "Patches":
        """With an unobserved strip below and to the right, which fades from each side into the opposite one."""
        values = self.values
        for axis in (1, 2):
            length = values.shape[axis]
            fade = torch.linspace(0, 1, fast_length(length + margin, 8) - length + 2)[1:-1]
            last, first = values.narrow(axis, length - 1, 1), values.narrow(axis, 0, 1)
            values = torch.cat([values, last + (first - last) * (fade[:, None] if axis == 1 else fade)], axis)
        growth = (0, values.shape[2] - self.shape[1], 0, values.shape[1] - self.shape[0])
        return Patches(values, functional.pad(self.valid, growth))


def choose_patches(observation: Observation, blur_size: int, area: int = _AREA) -> Patches:
    """A small picture whole. Of a large one, the parts richest in edges, which are sized for a blur of `blur_size`."""
    height, width = observation.box.shape
    side = max(320, 3 * blur_size)
    shape = min(side, height), min(side, width)
    if height * width <= max(1.1 * area, side**2):
        return patches_at(observation, [observation.box])
    return patches_at(observation, choose_textured_windows(observation, shape, max(1, area // math.prod(shape))))


def patches_at(observation: Observation, boxes: list[Box]) -> Patches:
    """For boxes of one shape."""
    values, observed = observation.crops(boxes)
    # The bounds keep the squares of wild outliers finite.
    grey = fill_holes(values.clamp(-100, 100).mean(1, keepdim=True), observed)[:, 0]
    clipped = torch.stack([find_clipped_areas(observation, box).amax(0) for box in boxes])
    # White paper or sky that fills much of the picture is no highlight, and its outline may be all the detail there is.
    if clipped.mean() > 0.2:
        return Patches(grey, observed[:, 0])
    return Patches(grey, observed[:, 0] * (1 - dilate(clipped, (2, 2))))


def box_mean(x: Tensor, reach: int) -> Tensor:
    """The mean over a square around each pixel of a batch (B, H, W) in main memory. The border is repeated."""
    size = (2 * reach + 1, 2 * reach + 1)
    return torch.from_numpy(np.stack([cv2.blur(plane, size, borderType=cv2.BORDER_REPLICATE) for plane in x.numpy()]))
