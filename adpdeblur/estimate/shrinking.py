"""A picture and its kernel on a coarser grid, whose pixels are square blocks of the picture's."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import full_scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.kernels.resampling import resampling
from adpdeblur.operators.threads import all_of

ALIASING = 1e-3  # the error of blurring a shrunk picture with a shrunk kernel, as noise
_PART = 768  # side of the parts that are converted at a time


def shrunk_box(box: Box, factor: int) -> Box:
    return Box.of([-(-length // factor) for length in box.shape])


def parts_of(small: Box, factor: int) -> list[Box]:
    """A division of the shrunk picture, for work on the large one in little memory."""
    return [block.within(small) for block in small.blocks(max(_PART // factor, 16))]


def block_means(x: Tensor, factor: int) -> Tensor:
    """Of (C, H, W). The last blocks may be cut short."""
    return functional.avg_pool2d(x, factor, ceil_mode=True)


def enlarged(x: Tensor, factor: int) -> Tensor:
    """As the bicubic `interpolate`, but by whole rows, which is several times as fast. Each is made of five."""
    impulses = torch.eye(5).to(x)[None, None]
    taps = functional.interpolate(impulses, scale_factor=(factor, 1), mode="bicubic")[0, 0, 2 * factor : 3 * factor]
    for length in x.shape[-1], x.shape[-2]:
        rows = x.mT.index_select(-2, torch.arange(-2, length + 2, device=x.device).clamp(0, length - 1))
        x = (taps @ rows.unfold(-2, 5, 1).mT).flatten(-3, -2)
    return x


def averaged(
    crop: Callable[[Box], tuple[Tensor, Tensor]], whole: Box, factor: int
) -> list[tuple[Box, Tensor, Tensor, Tensor]]:
    """Part by part: its place in the shrunk picture, the weighted means, the mean weights and the shares seen."""

    def means(part: Box) -> tuple[Box, Tensor, Tensor, Tensor]:
        values, weights = crop(part.scaled(factor).within(whole))
        total, weight, seen = (block_means(x, factor) for x in (values * weights, weights, weights.sign()))
        return part, total / weight.clamp(min=1e-12), weight, seen

    return all_of(means, parts_of(shrunk_box(whole, factor), factor))


def shrunk(observation: Observation, factor: int) -> Observation:
    """In floats, with the same working values. A block is missing, or clipped, if most of it is."""
    if factor == 1:
        return observation
    scale, whole = observation.scale, shrunk_box(observation.box, factor)
    dtype, top = np.result_type(scale.dtype, np.float32), full_scale(scale.dtype)
    white = None if scale.white is None else float(dtype.type(scale.white / top))
    pixels, weights = np.empty((*whole.shape, observation.channels), dtype), np.empty(whole.shape, np.float32)
    for part, values, weight, seen in averaged(observation.crop, observation.box, factor):
        means = scale.from_unit(values.numpy()) / top
        if white and (clipped := observation.clipped(part.scaled(factor).within(observation.box))).any():
            means[block_means(torch.from_numpy(clipped).float(), factor).numpy() >= 0.5] = white
        pixels[part.slices], weights[part.slices] = np.moveaxis(means, 0, -1), (weight * (seen > 0.5))[0].numpy()
    scale = replace(scale, dtype=dtype, white=white)
    return replace(
        observation, pixels=pixels, scale=scale, saturation=None, weights=None if weights.min() == 1 else weights
    )


@lru_cache(maxsize=8)
def _gathering(size: int, factor: int) -> Tensor:
    spreading = resampling(2 * factor * (size // 2 + 1) - 1, size + 4, 1 / factor, cubic=True)
    return torch.linalg.pinv(torch.from_numpy(spreading), rtol=1e-2)


def enlarged_kernel(kernel: Tensor, factor: int) -> Tensor:
    """The least one that `shrunk_kernel` turns back into this."""
    rows, columns = (_gathering(size, factor).to(kernel) for size in kernel.shape[-2:])
    return rows @ functional.pad(kernel, (2, 2, 2, 2)) @ columns.T
