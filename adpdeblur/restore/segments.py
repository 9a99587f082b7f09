"""Restores a 1D signal as batches of overlapping segments.

torch plans every Fourier transform anew, which makes one long transform ten times as slow as many short ones.
"""

import numpy as np
from torch import Tensor

from adpdeblur.estimate.noise import Noise
from adpdeblur.estimate.scene import Box, Scene
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.lower_level import LOWER_SOLVERS, lower_level
from adpdeblur.restore.settings import Settings
from adpdeblur.restore.solving import finished
from adpdeblur.restore.tiles import Tile, margin

_LEAST_MARGIN = 128  # TV averages along a flat stretch, so a cut is felt further than the kernel reaches
_BATCH = 2**16  # samples
_ACCURACY = 1e-3


def _segments(length: int, kernel_size: int, side: int | None) -> list[Tile]:
    """All are read at one width, so the first and last reach further inwards."""
    extra = max(margin(kernel_size), _LEAST_MARGIN)
    side = side or 12 * extra
    width = min(side + 2 * extra, length)
    if width == length:
        return [Tile(Box(0, 0, 1, length), Box(0, 0, 1, length))]
    starts = [(left, min(max(left - extra, 0), length - width)) for left in range(0, length, side)]
    return [Tile(Box(0, left, 1, min(left + side, length)), Box(0, read, 1, read + width)) for left, read in starts]


def restore_segments(scene: Scene, kernel: Tensor, noise: Noise, settings: Settings, report: Report) -> np.ndarray:
    """`kernel` is float32, on the device to use."""
    segments = _segments(scene.box.shape[1], kernel.shape[2], settings.tile)
    count = max(_BATCH // segments[0].read.shape[1], 1)
    batches = [segments[first : first + count] for first in range(0, len(segments), count)]
    result = np.empty(scene.pixels.shape, scene.pixels.dtype)
    for done, batch in enumerate(batches):
        report(Progress("restoring", done, len(batches)))
        values, masks = (part.to(kernel) for part in scene.crops([segment.read for segment in batch]))
        level = lower_level(values, masks, kernel, noise, settings)
        x = level.solved(LOWER_SOLVERS[settings.lower_solver], _ACCURACY, settings.max_lower_iterations)
        for (kept, read, _), restored in zip(batch, level.picture(x), strict=True):
            result[kept.slices] = finished(scene, kept, restored[:, *kept.inside(read)], settings.amount)
    return result
