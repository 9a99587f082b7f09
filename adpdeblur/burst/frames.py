"""A burst's frames: as they are given, and once registered, read part by part at the size at which they are merged."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.burst.registration import Registered
from adpdeblur.observation.box import Box
from adpdeblur.observation.pyramid import downsample, downsample_box
from adpdeblur.operators.fourier import fast_length, outer
from adpdeblur.restore.result import Result


class Frame(NamedTuple):
    name: str  # as messages call it
    pixels: np.ndarray  # (H, W) or (H, W, C)
    mask: np.ndarray | None = None  # (H, W): false where nothing was seen


class Stacked(NamedTuple):
    result: Result  # whose kernel is (frames, h, w)
    weights: list[float]  # of the registered frames, with sum 1

    @classmethod
    def under_one_kernel(cls, result: Result, weights: list[float]) -> "Stacked":
        """From the pipeline's result for one picture."""
        kernel = np.atleast_3d(result.kernel).mean(2)
        return cls(replace(result, kernel=np.broadcast_to(kernel, (len(weights), *kernel.shape))), weights)


class Crop(NamedTuple):
    """A part of every frame, on a grid that transforms quickly. It may reach beyond the picture."""

    frames: Tensor  # (n, C, H, W), with the reference first
    known: Tensor  # (n, H, W): 1 where a frame has seen the place, and otherwise 0
    scene: Tensor  # (C, H, W): an estimate of the sharp picture
    highlights: Tensor  # (H, W): 1 where that is clipped
    box: Box
    whole: Box  # the picture's

    def taper(self, reach: int) -> Tensor:
        """(H, W): 0 where a kernel of this reach would leave the crop or the picture, and rising smoothly to 1."""
        return taper_box(self.box, self.whole, reach)


@dataclass(frozen=True)
class Burst:
    frames: list[Registered]  # the reference first
    scene: Registered  # the reference restored by itself, which is the first estimate of the scene
    factor: int  # by which all are downsampled
    noise: float  # σ of one frame at that size, in working values

    @property
    def box(self) -> Box:
        return downsample_box(self.scene.frame.box, self.factor)

    @cached_property
    def highlights(self) -> Tensor:
        """(H, W): 1 where the scene is clipped, and so may be far brighter."""
        frame = self.scene.frame
        clipped = torch.from_numpy(frame.clipped(frame.box).any(0))[None].float()
        return functional.max_pool2d(clipped, self.factor, ceil_mode=True)[0]

    @cached_property
    def scene_values(self) -> Tensor:
        """(C, H, W): all of the scene."""
        return downsample(self.scene.frame, self.factor).read_filled()

    def crop(self, box: Box, margin: int, grey: bool = False) -> Crop:
        """With at least this margin. `grey` takes the mean of the channels."""
        read = box.grow(margin)
        read = Box.of([fast_length(side, 8) for side in read.shape], read.start)
        frames, known = crop_frames(self.frames, read, self.factor, grey)
        scene, _ = self.scene.crop(read, self.factor, grey)
        inside = read.within(self.box)
        highlights = torch.zeros(read.shape)
        highlights[inside.inside(read)] = self.highlights[inside.slices]
        return Crop(frames, known, scene, highlights, read, self.box)


def crop_frames(frames: list[Registered], box: Box, factor: int = 1, grey: bool = False) -> tuple[Tensor, Tensor]:
    """Values (n, C, H, W) and where they are known (n, H, W), for a box of the reference downsampled by `factor`."""
    crops = [frame.crop(box, factor, grey) for frame in frames]
    return torch.stack([values for values, _ in crops]), torch.stack([known for _, known in crops])


def taper_box(box: Box, whole: Box, reach: int) -> Tensor:
    """`Crop.taper`, for any box of the `whole` picture."""
    ramps = []
    for first, last, end in zip(box.start, box.stop, whole.stop, strict=True):
        places = torch.arange(first, last) + 0.5
        depth = torch.minimum(places - max(first, 0), min(last, end) - places)
        ramps.append(((depth - reach / 2) / (reach + 1)).clamp(0, 1))
    return outer([(torch.pi / 2 * ramp).sin().square() for ramp in ramps])
