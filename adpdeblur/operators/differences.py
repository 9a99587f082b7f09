"""Forward differences on a periodic grid."""

from functools import reduce

import torch
from torch import Tensor

from adpdeblur.compiled import differences as compiled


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
