"""A picture and its kernel on a coarser grid, whose pixels are square blocks of the picture's."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.estimate.box import Box
from adpdeblur.estimate.levels import full_scale
from adpdeblur.estimate.observation import Observation
from adpdeblur.operators.field import Field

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


def shrunk(observation: Observation, factor: int) -> Observation:
    """In floats, with the same working values. A block is missing, or clipped, if most of it is."""
    if factor == 1:
        return observation
    scale, whole = observation.scale, shrunk_box(observation.box, factor)
    dtype, top = np.result_type(scale.dtype, np.float32), full_scale(scale.dtype)
    white = None if scale.white is None else float(dtype.type(scale.white / top))
    pixels, weights = np.empty((*whole.shape, observation.channels), dtype), np.empty(whole.shape, np.float32)
    for part in parts_of(whole, factor):
        box = part.scaled(factor).within(observation.box)
        values, weight = observation.crop(box)
        total, mean_weight, seen = (block_means(x, factor) for x in (values * weight, weight, weight.sign()))
        means = scale.from_unit((total / mean_weight.clamp(min=1e-12)).numpy()) / top
        if (clipped := observation.clipped(box)).any():
            means[block_means(torch.from_numpy(clipped).float(), factor).numpy() >= 0.5] = white
        pixels[part.slices], weights[part.slices] = np.moveaxis(means, 0, -1), (mean_weight * (seen > 0.5))[0].numpy()
    scale = replace(scale, dtype=dtype, white=white)
    varying = shrunk_field(observation.varying, factor)
    return replace(
        observation, pixels=pixels, scale=scale, weights=None if weights.min() == 1 else weights, varying=varying
    )


def _spreading(size: int, small_size: int, factor: int, like: Tensor) -> Tensor:
    """Keys' cubic, which keeps the sum, the centre and the variance."""
    t = (
        (torch.arange(size) - size // 2).to(like) / factor
        - (torch.arange(small_size).to(like)[:, None] - small_size // 2)
    ).abs()
    return torch.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))


def shrunk_kernel(kernel: Tensor, factor: int) -> Tensor:
    rows, columns = (_spreading(size, 2 * (size // 2 // factor) + 5, factor, kernel) for size in kernel.shape[-2:])
    return rows @ kernel @ columns.T


def shrunk_field(field: Field | None, factor: int) -> Field | None:
    if field is None:
        return None
    size, corner = (tuple(length / factor for length in lengths) for lengths in (field.size, field.corner))
    return Field(shrunk_kernel(field.kernels, factor), size, corner)


@lru_cache(maxsize=8)
def _gathering(size: int, factor: int) -> Tensor:
    spreading = _spreading(2 * factor * (size // 2 + 1) - 1, size + 4, factor, torch.zeros(0, dtype=torch.float64))
    return torch.linalg.pinv(spreading, rtol=1e-2)


def enlarged_kernel(kernel: Tensor, factor: int) -> Tensor:
    """The least one that `shrunk_kernel` turns back into this."""
    rows, columns = (_gathering(size, factor).to(kernel) for size in kernel.shape[-2:])
    return rows @ functional.pad(kernel, (2, 2, 2, 2)) @ columns.T
