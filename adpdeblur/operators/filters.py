"""Short filters on tensors: differences, morphology and smoothing.

They run on any device, along one to three axes. SciPy's and OpenCV's need arrays in main memory, and OpenCV's take
only planes. The times below are for 1000×1000 samples in float32, on one core of an AMD EPYC.
"""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur import compiled


def gradient(x: Tensor, axes: int | None = None) -> Tensor:
    """D x: periodic forward differences along the last `axes`, stacked along a new first axis.

    By default x is a batch (B, C, ...), and they are taken along all that follows C.
    """
    axes = axes or x.dim() - 2
    if compiled.can_differentiate(x, axes):
        return compiled.gradient(x)
    return torch.stack([x.roll(-1, axis) for axis in range(-axes, 0)]) - x


def gradient_adjoint(field: Tensor) -> Tensor:
    """Dᵀ, the negative divergence, of what `gradient` returns."""
    if compiled.can_differentiate(field, len(field)):
        return compiled.gradient_adjoint(field)
    return reduce(torch.add, (part.roll(1, axis) - part for axis, part in enumerate(field, -len(field))))


def dilate(marks: Tensor, reaches: Sequence[int]) -> Tensor:
    """The maximum of values ≥ 0 within so many samples to each side, along each of the last axes.

    A reach of 15 takes 4 ms, as it does in `cv2.dilate`. `ndimage.maximum_filter` takes 22, and `max_pool2d` 150.
    """
    grown = functional.pad(marks, [reach for reach in reversed(reaches) for _ in range(2)])
    for dim, reach in enumerate(reaches, -len(reaches)):
        width, wanted = 1, 2 * reach + 1
        while width < wanted:  # each pass doubles the window of the running maximum
            step = min(width, wanted - width)
            length = grown.shape[dim] - step
            grown = grown.narrow(dim, 0, length).maximum(grown.narrow(dim, step, length))
            width += step
    return grown


def erode(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The minimum within so many samples to each side, along each of the last axes."""
    high = x.max()
    return high - dilate(high - x, reaches)


def local_range(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The greatest value less the least, within so many samples."""
    low, high = x.min(), x.max()
    return dilate(x - low, reaches) + dilate(high - x, reaches) - (high - low)


def binomial_filter(batch: Tensor, passes: int = 1) -> Tensor:
    """(1, 2, 1) / 4 along each axis of space of a periodic batch (B, C, ...). Each pass adds a variance of ½.

    A pass takes 3 ms, and 7 with `ndimage.correlate1d`.
    """
    for _ in range(passes):
        for axis in range(2, batch.dim()):
            batch = batch.roll(1, axis).add_(batch.roll(-1, axis)).add_(batch, alpha=2).mul_(0.25)
    return batch


def local_mean(planes: Tensor, reach: int) -> Tensor:
    """Over a small square around each pixel of (C, H, W), whose border is repeated.

    A reach of 2 takes 3 ms. `avg_pool2d` takes 21 and `ndimage.uniform_filter` 7; `cv2.blur` takes 1, on the CPU only.
    """
    planes = functional.pad(planes, [reach] * 4, mode="replicate")
    for axis in (1, 2):
        first, *others = planes.unfold(axis, 2 * reach + 1, 1).unbind(-1)
        planes = first + others.pop()
        for other in others:
            planes += other
    return planes.div_((2 * reach + 1) ** 2)


def apply_resolution(batch: Tensor, fwhm: float | None) -> Tensor:
    """A periodic batch (B, C, ...) under a sampled Gaussian with this full width at half its height.

    A width of 2 takes 9 ms, as it does in `ndimage.gaussian_filter`, which would need the batch off its device.
    """
    if not fwhm:
        return batch
    offsets = range(-math.ceil(1.5 * fwhm), math.ceil(1.5 * fwhm) + 1)
    taps = [0.5 ** (2 * offset / fwhm) ** 2 for offset in offsets]
    for axis in range(2, batch.dim()):
        total = batch.new_zeros(batch.shape)
        for offset, tap in zip(offsets, taps, strict=True):
            total.add_(batch.roll(offset, axis), alpha=tap / sum(taps))
        batch = total
    return batch
