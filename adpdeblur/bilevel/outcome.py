"""What an upper-level method records and returns."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from torch import Tensor

from adpdeblur.progress import Progress, Report, silent


class Stop(StrEnum):
    SETTLED = "settled"  # further steps would gain less than the tolerance
    ACCURACY = "min_accuracy"
    MAX_STEPS = "max_steps"
    LOWER_LIMIT = "max_lower_iterations"
    NO_DESCENT = "no_descent"  # IFT or LISTA overshoots with every step size
    FIXED = "fixed"
    NO_DETAIL = "no_detail"  # the picture is too small or too flat to learn from
    TOO_LARGE = (
        "too_large"  # learning this 3D kernel, or this field under Poisson noise, would take longer than restoring
    )


@dataclass
class History:
    """One entry for the start and one for each upper step; iterations and seconds count from the start."""

    report: Report = silent
    entries: list[dict[str, Any]] = field(default_factory=list)
    lower_iterations: int = 0
    cg_iterations: int = 0
    started: float = field(default_factory=time.perf_counter)

    def loss(self, index: int) -> float:
        return self.entries[index]["loss"]

    def record(self, loss: float, accuracy: float | None, step: float, gradient_norm: float | None) -> None:
        self.report(
            Progress("learning the kernel", None, None, len(self.entries), loss, accuracy, step, self.lower_iterations)
        )
        self.entries.append(
            {
                "loss": loss,
                "accuracy": accuracy,
                "step": step,
                "gradient_norm": gradient_norm,
                "lower_iterations": self.lower_iterations,
                "seconds": time.perf_counter() - self.started,
            }
        )


class Outcome(NamedTuple):
    theta: Tensor
    x: Tensor
    stop: Stop
    proved: bool = False  # ψ was tested, and no lower solve ran out of iterations
    history: Sequence[dict[str, Any]] = ()
