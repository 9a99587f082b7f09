"""Areas that were too bright for the sensor."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.scene import Box, Scene

_STANDS_OUT = 0.25  # above its surroundings: more than noise can lift a pixel
_AROUND = np.arange(-3, 4)


def dilated(marks: Tensor, rows: int, columns: int) -> Tensor:
    """Grows the ones in (..., h, w) by so many pixels to each side."""
    grown = functional.pad(marks, (columns, columns, rows, rows))
    for dim, reach in ((-2, rows), (-1, columns)):
        width = 1
        while step := min(width, 2 * reach + 1 - width):  # each pass doubles the window of the running maximum
            length = grown.shape[dim] - step
            grown, width = grown.narrow(dim, 0, length).maximum(grown.narrow(dim, step, length)), width + step
    return grown


def _standing_out(scene: Scene, box: Box, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """Whether each place (channel, row, column) is well above the mean of the 7×7 pixels around it."""
    wider = box.grown(3, 3).within(scene.box)  # so that overlapping boxes agree
    channels, rows, columns = (place[:, None, None] for place in places)
    rows = (rows + box.top - wider.top + _AROUND[:, None]).clip(0, wider.shape[0] - 1)
    columns = (columns + box.left - wider.left + _AROUND).clip(0, wider.shape[1] - 1)
    values = scene.scale.to_unit(scene.pixels[wider.slices][rows, columns, channels])
    return values[:, 3, 3] - np.where(scene.observed(wider)[rows, columns], values, 0).mean((1, 2)) > _STANDS_OUT


def clipped_areas(scene: Scene, box: Box) -> Tensor:
    """(C, h, w): ones where a channel is clipped in an area of 3×3, or in a thin trail. Other white is only noise."""
    clipped = scene.clipped(box) & scene.observed(box)
    if not clipped.any():
        return torch.zeros(clipped.shape)
    down = clipped[:, :-2] & clipped[:, 1:-1] & clipped[:, 2:]
    areas = np.zeros_like(clipped)
    areas[:, 1:-1, 1:-1] = down[..., :-2] & down[..., 1:-1] & down[..., 2:]
    others = np.unravel_index(np.flatnonzero(clipped & ~areas), clipped.shape)
    areas[others] = _standing_out(scene, box, others)
    if not areas.any():
        return torch.zeros(clipped.shape)
    # Two pixels rather than one take in the ragged rim too.
    return (dilated(torch.from_numpy(areas).byte(), 2, 2) * torch.from_numpy(clipped)).float()


def clusters(marks: Tensor, box: Box, gap: int) -> list[Box]:
    """The bounds of the groups of ones in `marks`, which covers `box`, that `gap` empty rows or columns part."""
    bounds = []
    for axis in (0, 1):
        lines = marks.amax(1 - axis).nonzero()[:, 0].cpu().numpy() + box[axis]
        if not len(lines):
            return []
        if len(jumps := np.flatnonzero(np.diff(lines) > gap)):
            cut = int(lines[jumps[len(jumps) // 2] + 1])
            sides = (("bottom", "top"), ("right", "left"))[axis]
            halves = [box._replace(**{side: cut}) for side in sides]
            return [found for half in halves for found in clusters(marks[half.inside(box)], half, gap)]
        bounds.append((int(lines[0]), int(lines[-1]) + 1))
    (top, bottom), (left, right) = bounds
    return [Box(top, left, bottom, right)]
