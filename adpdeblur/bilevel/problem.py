"""A bilevel problem as the methods see it: min over θ of ℓ(x̂(θ), θ), with x̂(θ) = argmin h(·, θ)."""

from typing import NamedTuple, Protocol

from torch import Tensor

from adpdeblur.solvers.lower import Solution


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


class BilevelProblem(Protocol):
    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        """Solves until ‖∇ₓh‖ ≤ ε μ, so that ‖x − x̂‖ ≤ ε, or until its iterations run out."""

    def hypergradient(self, point: Point, start: Tensor | None, accuracy: float) -> Hypergradient:
        """z = ∇_θ ℓ − (∇²ₓθ h)ᵀ q, with q solved to a residual δ in proportion to `accuracy`."""

    def narrowed(self, point: Point, adjoint: Solution) -> Point:
        """With the range that its own adjoint proves."""

    def tangent(self, point: Point, direction: Tensor, accuracy: float) -> Tangent:
        """With an error in the velocity of at most `accuracy`."""
