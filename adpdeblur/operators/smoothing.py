"""Binomial smoothing on a periodic grid."""

from torch import Tensor


def binomial(batch: Tensor, passes: int = 1) -> Tensor:
    """(1, 2, 1) / 4 along each axis of space of a batch (B, C, ...). Each pass adds a variance of ½."""
    axes = range(2, batch.dim())
    for axis in [*axes] * passes:
        batch = batch.roll(1, axis).add_(batch.roll(-1, axis)).add_(batch, alpha=2).mul_(0.25)
    return batch
