"""Smoothing on a periodic grid."""

import math

from torch import Tensor


def binomial(batch: Tensor, passes: int = 1) -> Tensor:
    """(1, 2, 1) / 4 along each axis of space of a batch (B, C, ...). Each pass adds a variance of ½."""
    axes = range(2, batch.dim())
    for axis in [*axes] * passes:
        batch = batch.roll(1, axis).add_(batch.roll(-1, axis)).add_(batch, alpha=2).mul_(0.25)
    return batch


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
