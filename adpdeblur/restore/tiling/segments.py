"""Restores a 1D signal as batches of overlapping segments.

torch plans every Fourier transform anew, which makes one long transform ten times as slow as many short ones.
"""

import numpy as np

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.smoothing import widened
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.solving import Solving
from adpdeblur.restore.tiling.tiles import Tile, margin

_LEAST_MARGIN = 128  # TV averages along a flat stretch, so a cut is felt further than the kernel reaches
_BATCH = 2**16  # samples
_ACCURACY = 1e-3


def _segments(length: int, kernel_size: int, side: int | None) -> list[Tile]:
    """All are read at one width, so the first and last reach further inwards."""
    extra = max(margin(kernel_size), _LEAST_MARGIN)
    side = side or 12 * extra
    width = min(side + 2 * extra, length)
    if width == length:
        return [Tile(Box.of([length]), Box.of([length]))]
    starts = [(first, min(max(first - extra, 0), length - width)) for first in range(0, length, side)]
    return [Tile(Box.of([min(side, length - first)], [first]), Box.of([width], [read])) for first, read in starts]


def restore_segments(observation: Observation, blur: Blur, prior: Prior, plan: Solving, report: Report) -> Restored:
    """`blur` is float32, on the device to use."""
    segments = _segments(observation.box.size, blur.kernel.shape[1], plan.tile)
    count = max(_BATCH // segments[0].read.size, 1)
    batches = [segments[first : first + count] for first in range(0, len(segments), count)]
    result = np.empty(observation.pixels.shape, observation.pixels.dtype)
    for done, batch in enumerate(batches):
        report(Progress("restoring", done, len(batches)))
        values, weights = (part.to(blur.parameter) for part in observation.crops([segment.read for segment in batch]))
        level = lower_level(values, weights, blur, observation.noise, prior)
        x = widened(prior.solved(level.problem, level.start, _ACCURACY), plan.resolution)
        for (kept, read, _), restored in zip(batch, level.picture(x), strict=True):
            result[kept.slices] = finished(observation, kept, restored[:, *kept.inside(read)])
    return Restored(result)
