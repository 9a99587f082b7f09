"""Constraints on what the upper level learns. Each is the Euclidean projection onto a convex set.

They act on each plane of a parameter (planes, ...), and on a vector as a whole.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Constraint = Callable[[Tensor], Tensor]


def _planes(parameter: Tensor) -> Tensor:
    return parameter.flatten(1) if parameter.dim() > 1 else parameter.reshape(1, -1)


def sum_to_one(parameter: Tensor) -> Tensor:
    planes = _planes(parameter)
    return (planes + (1 - planes.sum(1, keepdim=True)) / planes.shape[1]).view(parameter.shape)


def non_negative(parameter: Tensor) -> Tensor:
    return parameter.clamp(min=0)


def simplex(parameter: Tensor) -> Tensor:
    """Both at once (Held, Wolfe and Crowder 1974): all entries are lowered by one amount, and then cut off at 0."""
    planes = _planes(parameter)
    counts = torch.arange(1, planes.shape[1] + 1).to(planes)
    # The amount that would bring the k largest entries to a sum of 1. The right k is the one that needs most.
    amounts = (planes.sort(1, descending=True).values.cumsum(1) - 1) / counts
    return (planes - amounts.amax(1, keepdim=True)).clamp(min=0).view(parameter.shape)
