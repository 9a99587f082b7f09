"""Areas that were too bright for the sensor."""

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.morphology import dilated

_STANDS_OUT = 0.25  # above its surroundings: more than noise can lift a pixel
_AROUND = np.arange(-3, 4)


def _standing_out(observation: Observation, box: Box, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """Whether each place (channel, row, column) is well above the mean of the 7×7 pixels around it."""
    wider = box.grown(3).within(observation.box)  # so that overlapping boxes agree
    channels, rows, columns = (place[:, None, None] for place in places)
    rows = (rows + box.start[0] - wider.start[0] + _AROUND[:, None]).clip(0, wider.shape[0] - 1)
    columns = (columns + box.start[1] - wider.start[1] + _AROUND).clip(0, wider.shape[1] - 1)
    values = observation.scale.to_unit(observation.pixels[wider.slices][rows, columns, channels])
    return values[:, 3, 3] - np.where(observation.observed(wider)[rows, columns], values, 0).mean((1, 2)) > _STANDS_OUT


def clipped_areas(observation: Observation, box: Box) -> Tensor:
    """(C, h, w): ones where a channel is clipped in an area of 3×3, or in a thin trail. Other white is only noise."""
    clipped = observation.clipped(box) & observation.observed(box)
    if not clipped.any():
        return torch.zeros(clipped.shape)
    down = clipped[:, :-2] & clipped[:, 1:-1] & clipped[:, 2:]
    areas = np.zeros_like(clipped)
    areas[:, 1:-1, 1:-1] = down[..., :-2] & down[..., 1:-1] & down[..., 2:]
    others = np.unravel_index(np.flatnonzero(clipped & ~areas), clipped.shape)
    areas[others] = _standing_out(observation, box, others)
    if not areas.any():
        return torch.zeros(clipped.shape)
    # Two pixels rather than one take in the ragged rim too.
    return (dilated(torch.from_numpy(areas).byte(), (2, 2)) * torch.from_numpy(clipped)).float()


def clusters(marks: Tensor, box: Box, gap: int) -> list[Box]:
    """The bounds of the groups of ones in `marks`, which covers `box`, that `gap` empty rows or columns part."""
    bounds = []
    for axis in (0, 1):
        lines = marks.amax(1 - axis).nonzero()[:, 0].cpu().numpy() + box.start[axis]
        if not len(lines):
            return []
        if len(jumps := np.flatnonzero(np.diff(lines) > gap)):
            cut = int(lines[jumps[len(jumps) // 2] + 1])
            stop, start = ((*corner[:axis], cut, *corner[axis + 1 :]) for corner in (box.stop, box.start))
            halves = [Box(box.start, stop), Box(start, box.stop)]
            return [found for half in halves for found in clusters(marks[half.inside(box)], half, gap)]
        bounds.append((int(lines[0]), int(lines[-1]) + 1))
    return [Box(*zip(*bounds, strict=True))]
