"""What the training loop needs to know of a network."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from numpy.random import Generator
from torch import Tensor, nn


@dataclass(frozen=True)
class Task:
    network: nn.Module
    kind: str  # of its weights file
    loss: Callable[[Generator, float], Tensor]  # on a random batch, at this share of the run
    validate: Callable[[], dict[str, float]]
    variant: dict[str, Any] = field(default_factory=dict)  # what a checkpoint must share with the run, beside the plan
