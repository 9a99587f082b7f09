"""A bilevel problem as the methods see it: min over θ of ℓ(x̂(θ), θ), with x̂(θ) = argmin h(·, θ)."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adpdeblur.operators.base import rms
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, derivatives, newton_cg
from adpdeblur.solvers.lower import Solution

LOOSEST_ADJOINT = 0.05  # residual, relative to the right-hand side: above that, 0 could pass for a solution


class Stop(StrEnum):
    """Why the upper level ended."""

    SETTLED = "settled"  # further steps would gain less than the tolerance
    ACCURACY = "min_accuracy"
    MAX_STEPS = "max_steps"
    LOWER_LIMIT = "max_lower_iterations"
    NO_DESCENT = "no_descent"  # IFT or LISTA overshoots with every step size
    FIXED = "fixed"
    NO_DETAIL = "no_detail"  # the picture is too small or too flat to learn from
    TOO_LARGE = "too_large"  # refining this 3D kernel, or this field under Poisson noise, would outlast restoring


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


class Point(NamedTuple):
    """An inexact lower solution, and the range least ≤ ℓ(x̂) ≤ most of the exact loss."""

    theta: Tensor
    x: Tensor
    iterations: int
    error: float  # ≥ ‖x − x̂‖
    loss: float  # ℓ(x), or the nearest value in the range
    least: float
    most: float

    @property
    def width(self) -> float:
        return self.most - self.least


class Hypergradient(NamedTuple):
    direction: Tensor  # z
    adjoint: Solution  # q, with ∇ₓ²h q ≈ ∇ₓℓ


class Tangent(NamedTuple):
    """The problem along θ − step · z, with x̂ taken as linear in the step."""

    velocity: Solution  # dx̂ / d step
    curvature: float  # d²ℓ / d step², by Gauss-Newton


class BilevelProblem(ABC):
    """A subclass gives h, ℓ and two constants, and autograd does the rest. It may override any solve with a faster one.

    x and θ are tensors of any shape, best in float64: MAID compares losses that differ in their last digits.
    """

    convexity: float  # μ: h(·, θ) is μ-strongly convex
    smoothness: float  # the Lipschitz constant of ∇ₓℓ

    @abstractmethod
    def lower_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        """h, twice differentiable."""

    @abstractmethod
    def upper_loss(self, x: Tensor, theta: Tensor) -> Tensor:
        """ℓ."""

    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        """Solves until ‖∇ₓh‖ ≤ ε μ, so that ‖x − x̂‖ ≤ ε, or until its iterations run out."""
        root = start.numel() ** 0.5  # the solvers measure in root mean square
        x, iterations, residual = newton_cg(
            lambda x: self.lower_loss(x, theta), start, accuracy * self.convexity / root
        )
        error, loss = residual * root / self.convexity, self.upper_loss(x, theta)
        spread = float(derivatives(self.upper_loss, x, theta)[0][0].norm()) * error + self.smoothness * error**2 / 2
        return Point(theta, x, iterations, error, float(loss), float(loss) - spread, float(loss) + spread)

    def hypergradient(self, point: Point, start: Tensor | None, accuracy: float) -> Hypergradient:
        """z = ∇_θ ℓ − (∇²ₓθ h)ᵀ q, with q solved to a residual δ in proportion to `accuracy`."""
        target, direct = derivatives(self.upper_loss, point.x, point.theta)[0]
        second_derivatives = derivatives(self.lower_loss, point.x, point.theta)[1]
        tolerance = min(accuracy / target.numel() ** 0.5, LOOSEST_ADJOINT * rms(target))
        adjoint = conjugate_gradients(
            lambda q: second_derivatives(q)[0], target, start, lambda r: r, tolerance, 10 * target.numel()
        )
        return Hypergradient(direct - second_derivatives(adjoint.x)[1], adjoint)

    def narrow(self, point: Point, adjoint: Solution) -> Point:
        """With the range that its own adjoint proves. By default, the paper's."""
        return point

    def tangent(self, point: Point, direction: Tensor, accuracy: float) -> Tangent:
        """With an error in the velocity of at most `accuracy`. By default it predicts nothing."""
        return Tangent(Solution(torch.zeros_like(point.x), 0, 0.0), 0.0)
