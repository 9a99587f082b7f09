"""Restores a volume, or a photon-limited picture, in blocks that fade into each other.

Blocks differ a little in their background, so a plain cut would show as a step in an even sky.
"""

import math
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts when they are first used
import torch
from torch import Tensor

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import as_type
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.blur import Blur
from adpdeblur.operators.convolution import Frame, unknown_border
from adpdeblur.operators.fourier import outer
from adpdeblur.operators.morphology import dilated
from adpdeblur.operators.smoothing import widened
from adpdeblur.operators.threads import side_by_side
from adpdeblur.progress import Progress, Report
from adpdeblur.restore.lower_level import lower_level
from adpdeblur.restore.priors.base import Prior
from adpdeblur.restore.tiling.finishing import Restored, finished
from adpdeblur.restore.tiling.solving import Solving

_LARGEST = {2: 600_000, 3: 5_200_000}  # samples in a block's grid, by the number of axes; each takes about 190 bytes
_MOST_AT_ONCE = 12_000_000
_FADE = 4  # samples to each side of a cut
_FAINT = 0.01  # of the kernel's peak: light that is spread thinner is explained as well by the unknown border
_ACCURACY = 3e-3


class Block(NamedTuple):
    kept: Box  # it overlaps its neighbours' by the fade
    read: Box


def _reaches(kernel: Tensor) -> list[int]:
    plane = kernel.abs().amax(0)
    offsets = (plane > _FAINT * plane.max()).nonzero().cpu() - torch.tensor(plane.shape) // 2
    return offsets.abs().amax(0).tolist()


def _wide(clipped: Tensor, reaches: list[int]) -> Tensor:
    """The clipped areas that are wider than the kernel."""
    return dilated((dilated((~clipped).byte(), reaches) == 0).byte(), reaches) > 0


def _without_hollows(x: Tensor, clipped: Tensor) -> Tensor:
    """Under wings that are wider than the PSF's, a ring explains a clipped star best. Its light goes into a dome."""
    labels, _ = scipy.ndimage.label(scipy.ndimage.binary_dilation(clipped.cpu().numpy(), iterations=2))
    planes = x.cpu().numpy().copy()
    for label, bounds in enumerate(scipy.ndimage.find_objects(labels), 1):
        own = labels[bounds] == label
        depth = scipy.ndimage.distance_transform_edt(np.pad(own, 1))[1:-1, 1:-1][own]
        for plane in planes:
            values = plane[bounds][own]
            if values[depth > 0.7 * depth.max()].max() < values.max() / 2:
                plane[bounds][own] = np.sort(values)[np.lexsort((values, depth)).argsort()]
    return torch.from_numpy(planes).to(x)


def _cuts(length: int, count: int, margin: int) -> list[int]:
    """The outer blocks have one margin, so they keep more, and all read as much."""
    more = min(margin, length // (2 * count))
    return [0, *(more + (length - 2 * more) * at // count for at in range(1, count)), length]


def plan_blocks(whole: Box, kernel: Tensor, side: int | None) -> list[Block]:
    """In reading order. The longest side is cut until a block fits, or would be mostly margin."""
    margins = [2 * _FADE + reach for reach in _reaches(kernel)]
    borders, axes = unknown_border(kernel.shape[1:]), range(len(whole.shape))
    counts = [math.ceil(length / side) if side else 1 for length in whole.shape]
    while True:
        ranges = product(*map(pairwise, map(_cuts, whole.shape, counts, margins)))
        boxes = (Box(*zip(*each, strict=True)) for each in ranges)
        blocks = [Block(box.grown(_FADE).within(whole), box.grown(margins).within(whole)) for box in boxes]
        sides = [length / count for length, count in zip(whole.shape, counts, strict=True)]
        worth = [axis for axis in axes if sides[axis] > 2 * margins[axis] + borders[axis]]
        if side or not worth or _largest_grid(blocks, kernel) <= _LARGEST[len(axes)]:
            return blocks
        counts[max(worth, key=sides.__getitem__)] += 1


def _largest_grid(blocks: list[Block], kernel: Tensor) -> int:
    return max(math.prod(Frame.around(shape, kernel.shape[1:]).grid) for shape in {each.read.shape for each in blocks})


def _fade_in(result: np.ndarray, box: Box, pixels: np.ndarray) -> None:
    """Over what the blocks before it have left, along each of its near sides."""
    if any(box.start):
        ramps = [
            ((torch.arange(side) + 0.5) / (2 * _FADE)).clamp(max=1) if start else torch.ones(side)
            for start, side in zip(box.start, box.shape, strict=True)
        ]
        share, before = outer(ramps).numpy(), result[box.slices]
        fading = (share < 1)[..., None] & (before != pixels) & np.isfinite(pixels)
        own = np.broadcast_to(share[..., None], pixels.shape)[fading].astype(float)
        pixels[fading] = as_type(own * pixels[fading] + (1 - own) * before[fading], pixels.dtype)
    result[box.slices] = pixels


def restore_blocks(observation: Observation, blur: Blur, prior: Prior, plan: Solving, report: Report) -> Restored:
    """`blur` is float32, on the device to use."""
    kernel = blur.widest
    blocks = plan_blocks(observation.box, kernel, plan.tile)

    def restored(block: Block) -> tuple[np.ndarray, np.ndarray]:
        values, seen = (part.to(kernel) for part in observation.crops([block.read]))
        clipped = torch.from_numpy(observation.clipped(block.read).any(0) & plan.guard).to(kernel.device)
        weights = seen * ~clipped if clipped.any() else seen
        level = lower_level(values, weights, blur, observation.noise, prior, origins=[block.read.start])
        kept = block.kept.inside(block.read)
        x = level.picture(widened(prior.solved(level.problem, level.start, _ACCURACY), plan.resolution))[0]
        if clipped.any():  # a star's light is told by its wings, but nothing tells of the inside of a wide area
            x = torch.where(_wide(clipped, _reaches(kernel)), x.maximum(values[0]), x)
            x = _without_hollows(x, clipped) if observation.axes == 2 else x
        if level.unblurred is not None:
            x = x.lerp(values[0], level.frame.crop(level.unblurred)[0])
        believed = seen if level.trust is None else seen * level.frame.crop(level.trust).mean(1)
        shares = (255 * believed[0, 0][kept]).round().byte().cpu().numpy()
        return finished(observation, block.kept, x[:, *kept]), shares

    most = _MOST_AT_ONCE // _largest_grid(blocks, kernel) if kernel.is_cpu else 1
    result = np.empty(observation.pixels.shape, observation.pixels.dtype)
    beliefs = np.empty(observation.box.shape, np.uint8)
    report(Progress("restoring", 0, len(blocks)))
    with side_by_side(restored, blocks, most) as outcomes:
        for index, (pixels, believed) in enumerate(outcomes):
            _fade_in(result, blocks[index].kept, pixels)
            beliefs[blocks[index].kept.slices] = believed
            report(Progress("restoring", index + 1, len(blocks)))
    return Restored(result, beliefs)
