"""Forward differences on a periodic grid."""

import torch
from torch import Tensor


def gradient(x: Tensor) -> Tensor:
    """D x: the differences down and to the right, along a new first axis. A signal has only the latter."""
    if x.shape[-2] == 1:
        return (x.roll(-1, -1) - x)[None]
    return torch.stack([x.roll(-1, -2), x.roll(-1, -1)]) - x


def gradient_adjoint(field: Tensor) -> Tensor:
    if len(field) == 1:
        return field[0].roll(1, -1) - field[0]
    down, right = field
    return down.roll(1, -2) - down + right.roll(1, -1) - right
