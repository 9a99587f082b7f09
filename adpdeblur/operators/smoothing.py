"""Smoothing with short filters, on a periodic grid unless one says otherwise."""

import math

from torch import Tensor
from torch.nn import functional


def binomial(batch: Tensor, passes: int = 1) -> Tensor:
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


def widened(batch: Tensor, fwhm: float | None) -> Tensor:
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
