"""Saturation: the level from which a sensor no longer follows the light, and the areas that reach it."""

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, subsample
from adpdeblur.operators.filters import dilate

_STANDS_OUT = 0.25  # above its surroundings: more than noise can lift a pixel
_AROUND = np.arange(-3, 4)

_FEWEST = 4  # samples at the very top
_TILT = 0.8  # of the largest height: a flat field leaves clipped samples above this
_FLAT, _LEAST_PLATEAU = 0.03, 6  # of a plateau's own height, and its samples
_KINK = 0.17  # of that height, lost in the first pixel beside it. Whatever the optics blurred has a shoulder there
_MOST_LOOKED_AT = 200


def _stand_out(observation: Observation, box: Box, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """Whether each place (channel, row, column) is well above the mean of the 7×7 pixels around it."""
    wider = box.grow(3).within(observation.box)  # so that overlapping boxes agree
    channels, rows, columns = (place[:, None, None] for place in places)
    rows = (rows + box.start[0] - wider.start[0] + _AROUND[:, None]).clip(0, wider.shape[0] - 1)
    columns = (columns + box.start[1] - wider.start[1] + _AROUND).clip(0, wider.shape[1] - 1)
    values = observation.scale.to_unit(observation.pixels[wider.slices][rows, columns, channels])
    return values[:, 3, 3] - np.where(observation.observed(wider)[rows, columns], values, 0).mean((1, 2)) > _STANDS_OUT


def find_clipped_areas(observation: Observation, box: Box) -> Tensor:
    """(C, h, w): ones where a channel is clipped in an area of 3×3, or in a thin trail. Other white is only noise."""
    clipped = observation.clipped(box) & observation.observed(box)
    if not clipped.any():
        return torch.zeros(clipped.shape)
    down = clipped[:, :-2] & clipped[:, 1:-1] & clipped[:, 2:]
    areas = np.zeros_like(clipped)
    areas[:, 1:-1, 1:-1] = down[..., :-2] & down[..., 1:-1] & down[..., 2:]
    others = np.unravel_index(np.flatnonzero(clipped & ~areas), clipped.shape)
    areas[others] = _stand_out(observation, box, others)
    if not areas.any():
        return torch.zeros(clipped.shape)
    # Two pixels rather than one take in the ragged rim too.
    return (dilate(torch.from_numpy(areas).byte(), (2, 2)) * torch.from_numpy(clipped)).float()


def find_clusters(marks: Tensor, box: Box, gap: int) -> list[Box]:
    """The bounds of the groups of ones in `marks`, which covers `box`, that `gap` empty rows or columns part."""
    bounds = []
    for axis in (0, 1):
        lines = marks.amax(1 - axis).nonzero()[:, 0].cpu().numpy() + box.start[axis]
        if not len(lines):
            return []
        jumps = np.flatnonzero(np.diff(lines) > gap)
        if len(jumps):
            cut = int(lines[jumps[len(jumps) // 2] + 1])
            stop, start = ((*corner[:axis], cut, *corner[axis + 1 :]) for corner in (box.stop, box.start))
            halves = [Box(box.start, stop), Box(start, box.stop)]
            return [found for half in halves for found in find_clusters(marks[half.inside(box)], half, gap)]
        bounds.append((int(lines[0]), int(lines[-1]) + 1))
    return [Box(*zip(*bounds, strict=True))]


def _find_plateau(plane: np.ndarray, ground: float) -> float | None:
    """The lowest level of the flat tops that end in a kink."""
    heights = np.nan_to_num(plane - ground, posinf=0, neginf=0)
    labels, _ = scipy.ndimage.label(heights > _TILT * heights.max())
    levels = []
    for label, bounds in enumerate(scipy.ndimage.find_objects(labels)[:_MOST_LOOKED_AT], 1):
        near = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in bounds)
        values, own = heights[near], labels[near] == label
        top = np.quantile(values[own], 0.75)
        flat = own & (values > (1 - _FLAT) * top)
        beside = scipy.ndimage.binary_dilation(flat) & ~flat
        is_flat = flat.sum() >= _LEAST_PLATEAU and values[own].max() < (1 + _FLAT) * top
        if is_flat and beside.any() and values[beside].mean() < (1 - _KINK) * top:
            levels.append((1 - _FLAT) * top)
    return ground + float(min(levels)) if levels else None


def find_saturation(pixels: np.ndarray, stated: float | None = None) -> float | None:
    """In the file's numbers, for pixels with their channels last. A header's level counts if any sample reaches it."""
    sample = subsample(pixels)
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return None
    top, ground = float(np.fmax.reduce(pixels, axis=None)), float(np.median(sample))
    if not ground < top < np.inf:
        return None
    if stated is not None and ground < stated <= top:
        return stated
    at_top = np.count_nonzero(pixels == top)
    if at_top >= _FEWEST:
        # In a few counts, equal values at the top are chance. Clipping leaves more of them than just below.
        below = np.count_nonzero((pixels < top) & (pixels >= top - max(2, (top - ground) / 100)))
        if at_top > below:
            return top
    if pixels.ndim != 3:
        return None
    levels = (_find_plateau(plane.astype(np.float32), ground) for plane in np.moveaxis(pixels, -1, 0))
    return min((level for level in levels if level is not None), default=None)
