"""Areas that were too bright for the sensor."""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.scene import Box, Scene

_STANDS_OUT = 0.25  # above its surroundings: more than noise can lift a pixel


def dilated(marks: Tensor, rows: int, columns: int) -> Tensor:
    """Grows the ones in (..., h, w) by so many pixels to each side."""
    if not marks.any():
        return marks
    marks = functional.max_pool2d(marks, (2 * rows + 1, 1), 1, (rows, 0))
    return functional.max_pool2d(marks, (1, 2 * columns + 1), 1, (0, columns))


def clipped_areas(scene: Scene, box: Box) -> Tensor:
    """(C, h, w): ones where a channel is clipped in an area of 3×3, or in a thin trail. Other white is only noise."""
    clipped = scene.clipped(box) & scene.observed(box)
    if not clipped.any():
        return torch.zeros(clipped.shape)
    down = clipped[:, :-2] & clipped[:, 1:-1] & clipped[:, 2:]
    cores = down[..., :-2] & down[..., 1:-1] & down[..., 2:]
    areas = torch.zeros(clipped.shape)
    areas[:, 1:-1, 1:-1] = torch.from_numpy(cores)
    values = scene.crop(box)[0]
    around = functional.avg_pool2d(functional.pad(values, (3, 3, 3, 3), "replicate"), 7, 1)
    trails = values - around > _STANDS_OUT
    # Two pixels rather than one take in the ragged rim too.
    return dilated(areas.maximum(trails * torch.from_numpy(clipped)), 2, 2) * torch.from_numpy(clipped)
