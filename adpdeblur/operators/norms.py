"""Inner products and norms of whole tensors."""

import torch
from torch import Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.reshape(-1), second.reshape(-1))


def rms(x: Tensor) -> float:
    """Root mean square: the norm in which accuracies are stated, so that they mean the same at every size."""
    x = x.detach()
    return (float(dot(x, x)) / x.numel()) ** 0.5
