"""What the training loop needs to know of a network, and the supply of its batches."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from numpy.random import Generator
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from adpdeblur.training.plan import TrainingPlan

Batch = TypeVar("Batch")  # tensors, in any nesting of tuples and lists
_KEPT = 32  # batches of each shape, for each that a step replays


@dataclass(frozen=True)
class Task(Generic[Batch]):
    network: nn.Module
    kind: str  # of its weights file
    draw: Callable[[Generator], Batch]  # a random batch on the CPU. Other processes may call it, so it is no closure
    loss: Callable[[Batch], Tensor]
    held_out: list[Batch]
    validate: Callable[[list[Batch]], dict[str, float]]
    variant: dict[str, Any] = field(default_factory=dict)  # what a checkpoint must share with the run, beside the plan
    upgrade: Callable[[dict[str, Tensor]], dict[str, Tensor]] = dict  # stored weights, to those of today's network


def _map_tensors(function: Callable[..., Tensor], *batches: Any) -> Any:
    """One batch, from the tensors that stand at the same place in batches of one form."""
    first = batches[0]
    if isinstance(first, Tensor):
        return function(*batches)
    if isinstance(first, tuple | list):
        parts = (_map_tensors(function, *same) for same in zip(*batches, strict=True))
        return getattr(first, "_make", type(first))(parts)
    return first


def move(batch: Any, device: torch.device) -> Any:
    return _map_tensors(lambda each: each.to(device, non_blocking=True), batch)


@dataclass(frozen=True)
class _Batches(Dataset[Batch]):
    """Each step has its own seed, so a run sees the same examples with any number of workers, and when resumed."""

    draw: Callable[[Generator], Batch]
    seed: int

    def __getitem__(self, step: int) -> Batch:
        return self.draw(np.random.default_rng([self.seed, step]))


def _use_one_thread(_: int) -> None:
    threadpool_limits(1)


def _with_replay(batches: Iterator[Any], count: int, rng: Generator) -> Iterator[Any]:
    """Each joined with so many earlier ones of its shape. A GPU learns faster than any CPU simulates."""
    kept: dict[torch.Size, deque[Any]] = defaultdict(lambda: deque(maxlen=_KEPT * count))
    for batch in batches:
        alike = kept[batch[0].shape]
        alike.append(batch)
        earlier = [alike[at] for at in rng.integers(len(alike), size=count)]
        yield _map_tensors(lambda *parts: torch.cat(parts), batch, *earlier)


def supply_batches(task: Task[Batch], plan: TrainingPlan, steps: range, device: torch.device) -> Iterator[Batch]:
    """One for each step. A GPU would wait for the simulator, so there all other cores run that by default."""
    workers = plan.workers
    if workers is None:
        workers = 0 if device.type == "cpu" else torch.get_num_threads() - 1
    loader = DataLoader(
        _Batches(task.draw, plan.seed),
        batch_size=None,
        sampler=steps,
        num_workers=workers,
        pin_memory=device.type == "cuda",
        worker_init_fn=_use_one_thread,
    )
    batches = (move(batch, device) for batch in loader)
    return _with_replay(batches, plan.replay, np.random.default_rng(plan.seed)) if plan.replay else batches
