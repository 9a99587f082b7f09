"""The registered frames, as parts of them are needed, at the size at which they are restored."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.burst.registering import Registered
from adpdeblur.estimate.box import Box
from adpdeblur.estimate.shrinking import shrunk_box
from adpdeblur.operators.fourier import fast_length, outer


class Crop(NamedTuple):
    frames: Tensor  # (n, C, H, W)
    known: Tensor  # (n, H, W)
    scene: Tensor  # (C, H, W)
    box: Box
    whole: Box

    def inner(self, reach: int) -> Tensor:
        """(H, W): 0 where a kernel of this reach would leave the crop or the picture, and rising smoothly to 1."""
        ramps = []
        for first, last, end in zip(*self.box, self.whole.stop, strict=True):
            places = torch.arange(first, last) + 0.5
            depth = torch.minimum(places - max(first, 0), min(last, end) - places)
            ramps.append(((depth - reach / 2) / (reach + 1)).clamp(0, 1))
        return outer([(torch.pi / 2 * ramp).sin().square() for ramp in ramps])


@dataclass(frozen=True)
class Burst:
    frames: list[Registered]  # the reference first
    alone: Registered  # its own restoration
    factor: int
    noise: float  # the σ of one frame at that size

    @property
    def box(self) -> Box:
        return shrunk_box(self.alone.frame.box, self.factor)

    def crop(self, box: Box, margin: int, grey: bool = False) -> Crop:
        """With at least this margin, on a grid that transforms quickly."""
        read = box.grown(margin)
        read = Box.of([fast_length(side, 8) for side in read.shape], read.start)

        frames, known = map(
            torch.stack, zip(*(each.crop(read, self.factor, grey) for each in self.frames), strict=True)
        )
        return Crop(frames, known, self.alone.crop(read, self.factor, grey)[0], read, self.box)
