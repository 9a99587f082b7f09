"""A picture and its kernel on a coarser grid, whose pixels are square blocks, and how coarse that grid may be."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.kernels.resampling import resampling_matrix
from adpdeblur.observation.box import Box
from adpdeblur.observation.observation import Observation, fill_holes, full_scale
from adpdeblur.observation.windows import choose_textured_windows
from adpdeblur.operators.fourier import power
from adpdeblur.operators.threads import map_in_threads

ALIASING = 1e-3  # the error of blurring a downsampled picture with a downsampled kernel, as noise
_PART = 768  # side of the parts that are converted at a time

_WINDOW, _WINDOWS = 256, 6
_DIRECTIONS = 8
_STANDS_OUT = 3.0  # times the noise's amplitude
_LEAST_NOISE = 0.004  # fainter detail drowns in the error of a kernel that was searched for
_MOST = 16


def downsample_box(box: Box, factor: int) -> Box:
    return Box.of([-(-length // factor) for length in box.shape])


def parts_of(small: Box, factor: int) -> list[Box]:
    """A division of the downsampled picture, for work on the large one in little memory."""
    return small.tiles(max(_PART // factor, 16))


def block_means(x: Tensor, factor: int) -> Tensor:
    """Of (C, H, W). The last blocks may be cut short."""
    return functional.avg_pool2d(x, factor, ceil_mode=True)


def upsample(x: Tensor, factor: int) -> Tensor:
    """As the bicubic `interpolate`, but by whole rows, which is several times as fast. Each is made of five."""
    impulses = torch.eye(5).to(x)[None, None]
    taps = functional.interpolate(impulses, scale_factor=(factor, 1), mode="bicubic")[0, 0, 2 * factor : 3 * factor]
    for length in x.shape[-1], x.shape[-2]:
        rows = x.mT.index_select(-2, torch.arange(-2, length + 2, device=x.device).clamp(0, length - 1))
        x = (taps @ rows.unfold(-2, 5, 1).mT).flatten(-3, -2)
    return x


def average_blocks(
    crop: Callable[[Box], tuple[Tensor, Tensor]], whole: Box, factor: int
) -> list[tuple[Box, Tensor, Tensor, Tensor]]:
    """Part by part: its place in the downsampled picture, the weighted means, the mean weights and the shares seen."""

    def means(part: Box) -> tuple[Box, Tensor, Tensor, Tensor]:
        values, weights = crop(part.upsample(factor).within(whole))
        total, weight, seen = (block_means(x, factor) for x in (values * weights, weights, weights.sign()))
        return part, total / weight.clamp(min=1e-12), weight, seen

    return map_in_threads(means, parts_of(downsample_box(whole, factor), factor))


def downsample(observation: Observation, factor: int) -> Observation:
    """In floats, with the same working values. A block is missing, or clipped, if most of it is."""
    if factor == 1:
        return observation
    scale, whole = observation.scale, downsample_box(observation.box, factor)
    dtype, top = np.result_type(scale.dtype, np.float32), full_scale(scale.dtype)
    white = None if scale.white is None else float(dtype.type(scale.white / top))
    pixels, weights = np.empty((*whole.shape, observation.channels), dtype), np.empty(whole.shape, np.float32)
    for part, values, weight, seen in average_blocks(observation.crop, observation.box, factor):
        means = scale.from_unit(values.numpy()) / top
        clipped = observation.clipped(part.upsample(factor).within(observation.box)) if white else None
        if clipped is not None and clipped.any():
            means[block_means(torch.from_numpy(clipped).float(), factor).numpy() >= 0.5] = white
        pixels[part.slices], weights[part.slices] = np.moveaxis(means, 0, -1), (weight * (seen > 0.5))[0].numpy()
    scale = replace(scale, dtype=dtype, white=white)
    return replace(
        observation, pixels=pixels, scale=scale, saturation=None, weights=None if weights.min() == 1 else weights
    )


@lru_cache(maxsize=8)
def _upsampling_matrix(size: int, factor: int) -> Tensor:
    spreading = resampling_matrix(2 * factor * (size // 2 + 1) - 1, size + 4, 1 / factor, cubic=True)
    return torch.linalg.pinv(torch.from_numpy(spreading), rtol=1e-2)


def upsample_kernel(kernel: Tensor, factor: int) -> Tensor:
    """The least one that `downsample_kernel` turns back into this."""
    rows, columns = (_upsampling_matrix(size, factor).to(kernel) for size in kernel.shape[-2:])
    return rows @ functional.pad(kernel, (2, 2, 2, 2)) @ columns.T


def estimate_oversampling(observation: Observation, noise: float | None = None) -> int:
    """The factor by which a picture can be downsampled without losing what stands above its noise.

    `noise` is the σ of the channels' mean. Without it, the calmest direction at 4 px a wave stands in.
    """
    side = min(_WINDOW, *observation.box.shape)
    values, weights = observation.crops(choose_textured_windows(observation, (side, side), _WINDOWS))
    grey = fill_holes(values.clamp(-100, 100).mean(1, keepdim=True), weights)[:, 0]
    line = torch.hann_window(side)
    taper = torch.outer(line, line) / line.square().sum()
    density = power(torch.fft.rfft2((grey - grey.mean((1, 2), keepdim=True)) * taper)).mean(0)
    down, right = torch.fft.fftfreq(side)[:, None], torch.fft.rfftfreq(side)
    radius = torch.hypot(down, right)
    direction = (torch.atan2(down, right) / math.pi * _DIRECTIONS).round().long() % _DIRECTIONS

    def amplitudes(frequency: float) -> torch.Tensor:
        """By direction, since a streak leaves all the detail across it."""
        ring = (radius / frequency).log().abs() < 0.15
        counts = direction[ring].bincount(minlength=_DIRECTIONS)
        return (direction[ring].bincount(density[ring], _DIRECTIONS) / counts.clamp(min=1)).sqrt()

    floor = _STANDS_OUT * (noise or max(float(amplitudes(0.25).min()), _LEAST_NOISE))
    # A factor needs emptiness from well inside its own band, which ends at 0.5 / factor.
    return next((factor for factor in range(1, _MOST) if amplitudes(0.45 / (factor + 2)).max() > floor), _MOST)
