"""A small, restored copy of the picture, which gives the guide its low frequencies under a long blur.

A long blur rings at wavelengths that the network cannot see, and further than any margin. Shrunk, it is a short one.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.operators.convolution import Frame
from adpdeblur.restore.highlights import Highlights

_LONG_BLUR = 24  # pixels
_SHRUNK_BLUR = 16
_RIM = _SHRUNK_BLUR // 2 + 1  # shrunk pixels around the picture, from which the blur reaches in
_PART = 768  # side of the parts that are converted at a time
_LAMPS_KEPT = 8_000_000  # pixels of solved lamps; any more are freed, and solved again for the tiles


def shrink_factor(kernel: Tensor) -> int:
    """1 for a blur that needs no outline."""
    size = max(kernel.shape[1:])
    return 1 if size <= _LONG_BLUR else -(-size // _SHRUNK_BLUR)


def shrunk_kernel(kernel: Tensor, factor: int) -> Tensor:
    """Each entry is spread with Keys' cubic, which keeps the sum, the centre and the variance."""
    maps = []
    for size in kernel.shape[1:]:
        reach = size // 2 // factor + 2
        t = ((torch.arange(size) - size // 2) / factor - torch.arange(-reach, reach + 1)[:, None]).abs().to(kernel)
        maps.append(torch.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2)))
    return maps[0] @ kernel @ maps[1].T


def shrunk_scene(scene: Scene, factor: int, highlights: Highlights | None) -> Scene:
    """Working values without the lamps' excess, averaged over blocks. NaN where data are missing, and in a rim."""
    height, width = (-(-length // factor) for length in scene.box.shape)
    small = np.full((height + 2 * _RIM, width + 2 * _RIM, scene.pixels.shape[2]), np.nan, np.float32)
    inside = small[_RIM:-_RIM, _RIM:-_RIM]
    side = _PART // factor
    for top in range(0, height, side):
        for left in range(0, width, side):
            part = Box(top, left, top + side, left + side).within(Box(0, 0, height, width))
            blocks = Box(*(factor * edge for edge in part))
            box = blocks.within(scene.box)
            values, mask = scene.crop(box)
            if highlights:
                highlights.apply(box, values := values.to(highlights.kernel))
            overhang = (0, blocks.right - box.right, 0, blocks.bottom - box.bottom)
            total, seen = (
                functional.avg_pool2d(functional.pad(x, overhang), factor) for x in (values.cpu() * mask, mask)
            )
            inside[part.slices] = torch.where(seen > 0.8, total / seen, torch.nan).permute(1, 2, 0).numpy()
        if highlights and highlights.held_pixels > _LAMPS_KEPT:
            highlights.forget_above(factor * (top + side))
    return Scene(small, Scale(small.dtype))


@dataclass(frozen=True)
class Outline:
    values: Tensor  # (1, C, h, w), with the rim
    factor: int

    def around(self, crop: Box, frame: Frame) -> Tensor:
        """(1, C, H, W) on the crop's periodic grid. Beyond the rim, its last pixels are repeated."""
        top, left = crop.top - frame.origin[0], crop.left - frame.origin[1]
        grid = Box(top, left, top + frame.grid[0], left + frame.grid[1])
        part = Box(*(edge // self.factor for edge in grid)).grown(3, 3)
        rows, columns = (
            (torch.arange(part[axis], part[axis + 2]) + _RIM).clamp(0, self.values.shape[2 + axis] - 1)
            for axis in (0, 1)
        )
        large = functional.interpolate(
            self.values[..., rows[:, None], columns], scale_factor=self.factor, mode="bicubic"
        )
        return large[..., *grid.inside(Box(*(self.factor * edge for edge in part)))]
