"""What the training loop needs to know of a network, and the supply of its batches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from adpdeblur.training.plan import TrainingPlan

Batch = TypeVar("Batch")  # tensors, in any nesting of tuples, lists and dictionaries


@dataclass(frozen=True)
class Task(Generic[Batch]):
    network: nn.Module
    kind: str  # of its weights file
    # A random batch on the CPU, for this fraction of the run. Other processes may call it, so it is no closure.
    draw: Callable[[Generator, float], Batch]
    loss: Callable[[Batch, Generator], Tensor]
    held_out: list[Batch]
    validate: Callable[[list[Batch]], dict[str, float]]
    variant: dict[str, Any] = field(default_factory=dict)  # what a checkpoint must share with the run, beside the plan
    upgrade: Callable[[dict[str, Tensor]], dict[str, Tensor]] = dict  # stored weights, to those of today's network


def move(batch: Any, device: torch.device) -> Any:
    if isinstance(batch, Tensor):
        return batch.to(device)
    if isinstance(batch, dict):
        return {name: move(part, device) for name, part in batch.items()}
    if isinstance(batch, tuple | list):
        return getattr(batch, "_make", type(batch))(move(part, device) for part in batch)
    return batch


@dataclass(frozen=True)
class _Batches(Dataset[Batch]):
    """Each step has its own seed, so a run sees the same examples with any number of workers, and when resumed."""

    draw: Callable[[Generator, float], Batch]
    plan: TrainingPlan

    def __getitem__(self, step: int) -> Batch:
        return self.draw(np.random.default_rng([self.plan.seed, step]), (step - 1) / self.plan.steps)


def supply_batches(task: Task[Batch], plan: TrainingPlan, steps: range, device: torch.device) -> Iterator[Batch]:
    """One for each step. A GPU would wait for the simulator, so there all other cores run that by default."""
    workers = plan.workers
    if workers is None:
        workers = 0 if device.type == "cpu" else torch.get_num_threads() - 1
    loader = DataLoader(_Batches(task.draw, plan), batch_size=None, sampler=steps, num_workers=workers)
    return (move(batch, device) for batch in loader)
