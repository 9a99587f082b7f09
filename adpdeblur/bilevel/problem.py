"""A bilevel problem as the methods see it: min over θ of ℓ(x̂(θ), θ), with x̂(θ) = argmin h(·, θ)."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from adpdeblur.bilevel.constraints import Constraint
from adpdeblur.errors import InputError
from adpdeblur.operators.base import dot, require_tensors, rms
from adpdeblur.progress import Progress, Report, silent
from adpdeblur.solvers.conjugate_gradients import conjugate_gradients, derivatives, newton_cg
from adpdeblur.solvers.lower import Solution

LOOSEST_ADJOINT = 0.05  # residual, relative to the right-hand side: above that, 0 could pass for a solution
_MARGIN = 1.01  # by which a measured curvature must pass a constant to contradict it

Callback = Callable[[Tensor, Tensor], object]  # of θ and x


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

    def show(self, callback: Callback | None, theta: Tensor, x: Tensor) -> None:
        """Calls back with copies, while the clock stands still."""
        if callback is not None:
            before = time.perf_counter()
            callback(theta.clone(), x.clone())
            self.started += time.perf_counter() - before


class Outcome(NamedTuple):
    """What an upper-level method returns."""

    theta: Tensor
    x: Tensor
    stop: Stop
    proved: bool = False  # ψ was tested with true constants, as far as was seen, and every lower solve reached ε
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
    is_estimate: bool = False  # the error and the range rest on a μ that is only a working value
    contradiction: str = ""  # what was seen here that the problem's constants rule out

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


def require_convexity(owner: object) -> None:
    """Raises unless a problem or a regulariser states a μ > 0."""
    convexity = getattr(owner, "convexity", None)
    if convexity is None or not convexity > 0:
        raise InputError(
            f"{type(owner).__name__}.convexity is {convexity}: MAID needs a lower level that is μ-strongly convex. "
            "Add μ ‖x‖² / 2 to it, and state that μ > 0."
        )


def is_measurable(move: Tensor, x: Tensor) -> bool:
    """Whether a move from x is long enough that rounding does not spoil the change of a gradient along it."""
    return rms(move) > torch.finfo(x.dtype).eps ** (1 / 3) * rms(x)


def refute_convexity(owner: Any, move: Tensor, change: Tensor) -> str:
    """Words for it, if a gradient's `change` along a `move` is less than the owner's μ promises."""
    length = float(dot(move, move))
    if length > 0 and _MARGIN * float(dot(move, change)) < owner.convexity * length:
        seen = float(dot(move, change)) / length
        name = type(owner).__name__
        return f"{name}.convexity is {owner.convexity:.4g}, but the iterates show a curvature of {seen:.4g}"
    return ""


def refute_smoothness(owner: object, smoothness: float, move: Tensor, change: Tensor) -> str:
    """Words for it, if a gradient's `change` along a `move` is more than its Lipschitz constant allows."""
    if rms(change) > _MARGIN * smoothness * rms(move):
        seen = rms(change) / rms(move)
        return f"{type(owner).__name__}.smoothness is {smoothness:.4g}, but the iterates show a curvature of {seen:.4g}"
    return ""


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

    def check(self, theta: Tensor, x: Tensor) -> None:
        """Raises `InputError` for a slip in the problem or in these starts."""
        require_tensors(theta=theta)
        require_tensors(x=x)
        require_convexity(self)
        smoothness = getattr(self, "smoothness", None)
        if smoothness is None or not smoothness >= 0:
            raise InputError(f"{type(self).__name__}.smoothness is {smoothness}: give the Lipschitz constant of ∇ₓℓ.")
        for loss in (self.lower_loss, self.upper_loss):
            value = loss(x, theta)
            if not isinstance(value, Tensor) or value.numel() != 1 or not value.isfinite():
                raise InputError(f"{loss.__qualname__} must return a tensor of one finite number: compute it in torch.")

    def project(self, theta: Tensor, constraint: Constraint) -> Tensor:
        """The nearest θ that meets the constraint."""
        return constraint(theta)

    def feasible_direction(self, theta: Tensor, direction: Tensor, step: float, constraint: Constraint) -> Tensor:
        """The gradient mapping d. θ − t d meets the constraint for every t up to `step`, and ⟨z, d⟩ ≥ ‖d‖²."""
        return (theta - self.project(theta - step * direction, constraint)) / step

    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        """Solves until ‖∇ₓh‖ ≤ ε μ, so that ‖x − x̂‖ ≤ ε, or until its iterations run out."""
        root = start.numel() ** 0.5  # the solvers measure in root mean square
        x, iterations, residual = newton_cg(
            lambda x: self.lower_loss(x, theta), start, accuracy * self.convexity / root
        )
        error, loss = residual * root / self.convexity, float(self.upper_loss(x, theta))
        spread = float(derivatives(self.upper_loss, x, theta)[0][0].norm()) * error + self.smoothness * error**2 / 2
        point = Point(theta, x, iterations, error, loss, loss - spread, loss + spread)
        return point._replace(contradiction=self._refute_constants(theta, start, x))

    def _refute_constants(self, theta: Tensor, start: Tensor, x: Tensor) -> str:
        """Holds μ and L against how the two gradients changed on the way from `start` to x."""
        move = x - start
        if not is_measurable(move, x):
            return ""
        lower, upper = (
            derivatives(loss, x, theta)[0][0] - derivatives(loss, start, theta)[0][0]
            for loss in (self.lower_loss, self.upper_loss)
        )
        return refute_convexity(self, move, lower) or refute_smoothness(self, self.smoothness, move, upper)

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
        """The point with all that its adjoint q shows. By default the range stays the paper's, and μ is tested.

        q = H⁻¹ ∇ₓℓ leans towards the flattest directions of h, so it is where too large a μ shows.
        """
        pushed = derivatives(self.lower_loss, point.x, point.theta)[1](adjoint.x)[0]
        return point._replace(contradiction=point.contradiction or refute_convexity(self, adjoint.x, pushed))

    def tangent(self, point: Point, direction: Tensor, accuracy: float) -> Tangent:
        """With an error in the velocity of at most `accuracy`. By default it predicts nothing."""
        return Tangent(Solution(torch.zeros_like(point.x), 0, 0.0), 0.0)
