"""What the training loop needs to know of a network."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from numpy.random import Generator
from torch import Tensor, nn

from adpdeblur.networks.layers import fast_dtype


@dataclass(frozen=True)
class Task:
    network: nn.Module
    kind: str  # of its weights file
    loss: Callable[[Generator, float], Tensor]  # on a random batch, at this share of the run
    validate: Callable[[], dict[str, float]]
    variant: dict[str, Any] = field(default_factory=dict)  # what a checkpoint must share with the run, beside the plan


def in_mixed_precision(network: nn.Module, *inputs: Tensor | bool) -> list[Tensor]:
    """Its outputs in float32. While it learns, it convolves in bfloat16 where that is native: a quarter faster."""
    is_faster = torch.is_grad_enabled() and fast_dtype(torch.device("cpu")) == torch.bfloat16
    with torch.autocast("cpu", torch.bfloat16, enabled=is_faster):
        return [each.float() for each in network(*inputs)]
