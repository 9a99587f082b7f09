"""A bilevel problem as the methods see it: min over θ of ℓ(x̂(θ), θ), with x̂(θ) = argmin h(·, θ)."""

from typing import NamedTuple, Protocol

from torch import Tensor

from adpdeblur.solvers.lower import Solution


class Point(NamedTuple):
    """An inexact lower solution, with what bounds the exact loss: −s e ≤ ℓ(x̂) − ℓ(x) ≤ s e + L e² / 2."""

    theta: Tensor
    x: Tensor
    iterations: int
    error: float  # e ≥ ‖x − x̂‖
    loss: float
    slope: float  # s = ‖∇ₓℓ‖, in the norm dual to that of e
    smoothness: float  # L, the Lipschitz constant of ∇ₓℓ in these norms


class Hypergradient(NamedTuple):
    direction: Tensor  # z
    adjoint: Solution  # q, with ∇ₓ²h q ≈ ∇ₓℓ


class BilevelProblem(Protocol):
    def solve_lower(self, theta: Tensor, start: Tensor, accuracy: float) -> Point:
        """Solves until ‖∇ₓh‖ ≤ ε μ, so that ‖x − x̂‖ ≤ ε, or until its iterations run out."""

    def hypergradient(self, point: Point, start: Tensor | None, accuracy: float) -> Hypergradient:
        """z = ∇_θ ℓ − (∇²ₓθ h)ᵀ q, with q solved to the accuracy δ."""
