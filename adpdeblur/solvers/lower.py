"""The lower level, h(x) = ½ ‖W(B x − y)‖² + α J(x): its regulariser, its data term, and what its solvers return."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from adpdeblur.operators.base import Operator, dot
from adpdeblur.operators.fourier import apply_filter

LinearMap = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Expansion:
    """The smooth part of α J around a point. All but the gradient are computed only when called."""

    gradient: Tensor
    hessian: LinearMap
    curvature: Callable[[Tensor], Tensor]  # d ↦ dᵀQd for a quadratic that touches α J here and lies above it
    response: Callable[[], Tensor]  # a convolution that resembles Q, by frequency
    # Where no convolution does: a diagonal matrix above Q, and the positive profile that steps are to follow.
    diagonal: Callable[[], tuple[Tensor, Tensor]] | None = None


class Regulariser(ABC):
    """α J(x): a smooth part, and perhaps a non-smooth one that `prox` and `support` handle.

    A subclass that is twice differentiable gives only `value`, `convexity` and `smoothness`.
    """

    convexity: float  # μ
    strongly_convex: bool = True  # otherwise μ is only a working value, and nothing is proved
    certified: bool = False  # its smooth part is a quadratic with a true μ, so the sharper bounds are proofs too
    at_edges: float = 1.0  # its curvature where the detail is, as a share of the mean that `response` gives

    @abstractmethod
    def smoothness(self, x: Tensor) -> float:
        """The Lipschitz constant of the smooth part's gradient, for arguments with the axes of x."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """α J(x), as a tensor of one number."""

    def around(self, x: Tensor) -> Expansion:
        """The derivatives of the smooth part at x. By default they come from autograd."""
        is_unrolled = x.requires_grad and torch.is_grad_enabled()  # then the gradient is differentiated in its turn
        with torch.enable_grad():
            at = x if is_unrolled else x.detach().requires_grad_()
            [gradient] = torch.autograd.grad(self.value(at), at, create_graph=True)
        return Expansion(
            gradient if is_unrolled else gradient.detach(),
            hessian=lambda direction: torch.autograd.grad(gradient, at, direction, retain_graph=True)[0],
            curvature=lambda direction: self.smoothness(x) * direction.square().sum(),
            response=lambda: x.new_tensor(self.smoothness(x)),
        )

    def check_argument(self, x: Tensor) -> None:  # noqa: B027 (a regulariser need not check anything)
        """Raises `InputError` if it cannot take a tensor of this shape."""

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The proximal map of `step` times the non-smooth part."""
        return x

    def support(self, x: Tensor) -> Tensor | None:
        """Where x is free to move with the kernel; None for everywhere."""
        return None


class Solution(NamedTuple):
    x: Tensor
    iterations: int
    residual: float  # root mean square of the gradient at x, or of b − Ax; true or a bound, never a recurrence


@dataclass(frozen=True)
class Misfit:
    """½ ‖W(B x − y)‖², on a batch (B, C, ...). W holds a weight for each sample; 0 is unknown."""

    operator: Operator
    data: Tensor
    weights: Tensor

    def misfit(self, x: Tensor) -> Tensor:
        """W(B x − y)."""
        return self.weights * (self.operator(x) - self.data)

    def weighted_blur(self, x: Tensor) -> Tensor:
        """W B x."""
        return self.weights * self.operator(x)

    def pull_back(self, misfit: Tensor) -> Tensor:
        """Bᵀ W r."""
        return self.operator.adjoint(self.weights * misfit)

    def data_gradient(self, x: Tensor) -> Tensor:
        return self.pull_back(self.misfit(x))

    def diagonal_bound(self, others: Tensor, profile: Tensor) -> Tensor:
        """`others` + |B|ᵀW²|B| p / p, which lies above BᵀW²B for any p > 0 (De Pierro 1995).

        With p the light itself, its inverse is Richardson-Lucy's step.
        """
        parameter = self.operator.parameter
        spread = self.operator if bool(parameter.min() >= 0) else self.operator.with_parameter(parameter.abs())
        return others + spread.adjoint(self.weights.square() * spread(profile)).clamp(min=0) / profile


@dataclass(frozen=True)
class LowerProblem(Misfit):
    """h(x) = ½ ‖W(B x − y)‖² + α J(x)."""

    regulariser: Regulariser

    def value(self, x: Tensor) -> Tensor:
        misfit = self.misfit(x)
        return dot(misfit, misfit) / 2 + self.regulariser.value(x)

    def gradient(self, x: Tensor) -> Tensor:
        """Of the smooth part."""
        return self.data_gradient(x) + self.regulariser.around(x).gradient

    def hessian(self, around: Expansion) -> LinearMap:
        """d ↦ BᵀW²B d + α ∇²J d, with the regulariser's derivatives `around` some point."""
        squares = self.weights.square()
        return lambda d: self.operator.adjoint(squares * self.operator(d)) + around.hessian(d)

    @cached_property
    def typical_weight(self) -> float:
        """Of W², where something is known: 1 for a mask."""
        squares = self.weights.square()
        return float(dot(squares, squares) / squares.sum()) if squares.any() else 1.0

    def preconditioner(self, around: Expansion) -> LinearMap:
        """The inverse of the nearest convolution to the Hessian, or of a diagonal if the regulariser asks for one."""
        if around.diagonal is not None:
            steps = self.diagonal_bound(*around.diagonal()).reciprocal().detach()
            return lambda gradient: steps * gradient
        if self.operator.gain is None:
            return lambda gradient: gradient
        inverse = (self.typical_weight * self.operator.gain + around.response()).reciprocal().detach()
        return lambda gradient: apply_filter(gradient, inverse, self.data.dim() - 2)

    @property
    def data_smoothness(self) -> float:
        """A bound on ‖W B‖²."""
        return float(self.weights.max()) ** 2 * self.operator.squared_norm

    @property
    def smoothness(self) -> float:
        """L, the Lipschitz constant of the smooth part's gradient."""
        return self.data_smoothness + self.regulariser.smoothness(self.data)


class LowerSolver(Protocol):
    def __call__(self, problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Iterates until the residual is at most `tolerance`."""
