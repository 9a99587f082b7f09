"""Areas that were too bright for the sensor."""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.scene import Box, Scene


def dilated(marks: Tensor, rows: int, columns: int) -> Tensor:
    """Grows the ones in (..., h, w) by so many pixels to each side."""
    if not marks.any():
        return marks
    marks = functional.max_pool2d(marks, (2 * rows + 1, 1), 1, (rows, 0))
    return functional.max_pool2d(marks, (1, 2 * columns + 1), 1, (0, columns))


def clipped_areas(scene: Scene, box: Box) -> Tensor:
    """(C, h, w): ones where a channel is clipped in an area of 3×3 or more. Stray white pixels are only noise."""
    clipped = scene.clipped(box) & scene.observed(box)
    down = clipped[:, :-2] & clipped[:, 1:-1] & clipped[:, 2:]
    cores = down[..., :-2] & down[..., 1:-1] & down[..., 2:]
    if not cores.any():
        return torch.zeros(clipped.shape)
    # Two pixels rather than one take in the ragged rim too.
    return dilated(functional.pad(torch.from_numpy(cores).float(), (1, 1, 1, 1)), 2, 2) * torch.from_numpy(clipped)
