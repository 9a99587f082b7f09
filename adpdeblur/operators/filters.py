"""Smoothing with short filters, on a periodic grid unless one says otherwise."""

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.compiled import differences as compiled

# --- Forward differences on a periodic grid.


def gradient(x: Tensor, axes: int | None = None) -> Tensor:
    """D x: the differences along the last axes, stacked along a new first one. By default x is a batch (B, C, ...)."""
    axes = axes or x.dim() - 2
    if compiled.serves(x, axes):
        return compiled.gradient(x)
    return torch.stack([x.roll(-1, axis) for axis in range(-axes, 0)]) - x


def gradient_adjoint(field: Tensor) -> Tensor:
    if compiled.serves(field, len(field)):
        return compiled.gradient_adjoint(field)
    return reduce(torch.add, (part.roll(1, axis) - part for axis, part in enumerate(field, -len(field))))


# --- Running maxima and minima.


def dilate(marks: Tensor, reaches: Sequence[int]) -> Tensor:
    """The maximum of values ≥ 0 within so many samples to each side, along each of the last axes."""
    grown = functional.pad(marks, [reach for reach in reversed(reaches) for _ in range(2)])
    for dim, reach in enumerate(reaches, -len(reaches)):
        width = 1
        while step := min(width, 2 * reach + 1 - width):  # each pass doubles the window of the running maximum
            length = grown.shape[dim] - step
            grown, width = grown.narrow(dim, 0, length).maximum(grown.narrow(dim, step, length)), width + step
    return grown


def erode(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The minimum within so many samples to each side, along each of the last axes."""
    high = x.max()
    return high - dilate(high - x, reaches)


def local_range(x: Tensor, reaches: Sequence[int]) -> Tensor:
    """The greatest value less the least, within so many samples."""
    low, high = x.min(), x.max()
    return dilate(x - low, reaches) + dilate(high - x, reaches) - (high - low)


# --- Smoothing with short filters, on a periodic grid unless one says otherwise.


def binomial_filter(batch: Tensor, passes: int = 1) -> Tensor:
    """(1, 2, 1) / 4 along each axis of space of a batch (B, C, ...). Each pass adds a variance of ½."""
    axes = range(2, batch.dim())
    for axis in [*axes] * passes:
        batch = batch.roll(1, axis).add_(batch.roll(-1, axis)).add_(batch, alpha=2).mul_(0.25)
    return batch


def local_mean(planes: Tensor, reach: int) -> Tensor:
    """Over a small square around each pixel of (C, H, W), whose border is repeated. `avg_pool2d` is far slower."""
    planes = functional.pad(planes, [reach] * 4, mode="replicate")
    for axis in (1, 2):
        first, *others = planes.unfold(axis, 2 * reach + 1, 1).unbind(-1)
        planes = first + others.pop()
        for other in others:
            planes += other
    return planes.div_((2 * reach + 1) ** 2)


def apply_resolution(batch: Tensor, fwhm: float | None) -> Tensor:
    """Under a Gaussian with this full width at half its height, along each axis of space."""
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
