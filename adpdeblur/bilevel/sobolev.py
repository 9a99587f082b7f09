"""The H¹ norm of a kernel or a matrix: ‖d‖² + ‖∇d‖², with forward differences inside its support."""

import torch
from torch import Tensor


def h1_map(change: Tensor) -> Tensor:
    """(I + DᵀD) d over every axis but the planes', so that ‖d‖²_H¹ = ⟨d, h1_map(d)⟩."""
    total = change
    for axis in range(1, change.dim()):
        end = torch.zeros_like(change.narrow(axis, 0, 1))
        total = total - change.diff(dim=axis).diff(dim=axis, prepend=end, append=end)
    return total
