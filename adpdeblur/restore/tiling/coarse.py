"""A small, restored copy of the picture, which gives the guide its low frequencies under a long blur.

A long blur rings at wavelengths that the network cannot see, and further than any margin. Shrunk, it is a short one.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import Scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.estimate.shrinking import averaged, enlarged, shrunk_box
from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import laplacian, power, transfer
from adpdeblur.restore.highlights.blocks import Highlights

_LONG_WAVE, _WIPED_OUT = 24, 0.1  # its length in pixels, and the share of its amplitude that is left
_SHRUNK_BLUR = 16
RIM = _SHRUNK_BLUR // 2 + 1  # shrunk pixels around the picture, from which the blur reaches in
_SEEN = 0.8  # of a block, for its mean to count
_HIGHLIGHTS_KEPT = 8_000_000  # pixels of solved highlights; any more are freed, and solved again for the tiles


def shrink_factor(kernel: Tensor) -> int:
    """1 for a blur that needs no coarse solution, since it wipes out no long wave."""
    grid = (256, 256)
    is_long = laplacian(grid, kernel) < (2 * math.pi / _LONG_WAVE) ** 2
    rings = bool(power(transfer(kernel, grid))[:, is_long].min() < _WIPED_OUT**2)
    return -(-max(kernel.shape[1:]) // _SHRUNK_BLUR) if rings else 1


def shrunk_observation(observation: Observation, factor: int, highlights: Highlights | None) -> Observation:
    """Working values without the highlights' excess, averaged over blocks. NaN where data are missing, and in a rim."""

    def crop(box: Box) -> tuple[Tensor, Tensor]:
        values, weights = observation.crop(box)
        if highlights:
            if box.start[1] == 0 and highlights.held_pixels > _HIGHLIGHTS_KEPT:
                highlights.forget_above(box.start[0])
            like = highlights.blur.parameter
            highlights.apply(box, values := values.to(like), weights.to(like, copy=True))
        return values.cpu(), weights

    shape = shrunk_box(observation.box, factor).grown(RIM).shape
    small = np.full((*shape, observation.channels), np.nan, np.float32)
    filled_blocks = Box.of([math.ceil(side / factor - _SEEN) for side in observation.box.shape])
    for part, means, _, seen in averaged(crop, observation.box, factor):
        kept = part.within(filled_blocks)
        known = torch.where(seen > _SEEN, means, torch.nan)[:, *kept.inside(part)]
        small[RIM:, RIM:][kept.slices] = known.permute(1, 2, 0).numpy()
    return Observation(small, Scale(small.dtype), curve=observation.curve)


@dataclass(frozen=True)
class CoarseSolution:
    values: Tensor  # (1, C, h, w), with the rim
    factor: int

    def around(self, crop: Box, frame: Frame) -> Tensor:
        """(1, C, H, W) on the crop's periodic grid. Beyond the rim, its last pixels are repeated."""
        grid = Box.of(frame.grid, [at - origin for at, origin in zip(crop.start, frame.origin, strict=True)])
        part = Box(*(tuple(edge // self.factor for edge in corner) for corner in grid)).grown(3)
        rows, columns = (
            (torch.arange(lines.start, lines.stop) + RIM).clamp(0, length - 1)
            for lines, length in zip(part.slices, self.values.shape[2:], strict=True)
        )
        large = enlarged(self.values[..., rows[:, None], columns], self.factor)
        rows_kept, columns_kept = grid.inside(part.scaled(self.factor))
        return large[..., rows_kept, columns_kept]
