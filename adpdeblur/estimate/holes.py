"""A first guess at pixels that were not observed."""

import torch
from torch import Tensor
from torch.nn import functional


def _halved(x: Tensor) -> Tensor:
    """Sums over blocks of two along each axis of space."""
    for axis in range(2, x.dim()):
        if x.shape[axis] % 2:
            x = torch.cat([x, torch.zeros_like(x.narrow(axis, 0, 1))], axis)
        x = torch.add(*x.unflatten(axis, (-1, 2)).unbind(axis + 1))
    return x


def filled(values: Tensor, weights: Tensor) -> Tensor:
    """Fills a batch (B, C, ...) where the weight is 0 with ever coarser averages of the rest."""
    if bool(weights.all()) or max(values.shape[2:]) == 1:
        return values
    total = _halved(weights)
    coarse = filled(_halved(values * weights) / total.clamp(min=1e-6), total.sign())
    mode = ("linear", "bilinear", "trilinear")[values.dim() - 3]
    return torch.where(weights > 0, values, functional.interpolate(coarse, values.shape[2:], mode=mode))
