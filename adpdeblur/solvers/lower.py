"""The lower level, and what its solvers return."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from adpdeblur.operators.base import Operator
from adpdeblur.operators.fourier import filtered
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, LinearMap, Regulariser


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
        return self.weights * (self.operator(x) - self.data)

    def weighted_blur(self, x: Tensor) -> Tensor:
        """W B x."""
        return self.weights * self.operator(x)

    def pulled_back(self, misfit: Tensor) -> Tensor:
        """Bᵀ W r."""
        return self.operator.adjoint(self.weights * misfit)

    def data_gradient(self, x: Tensor) -> Tensor:
        return self.pulled_back(self.misfit(x))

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
        return lambda gradient: filtered(gradient, inverse, self.data.dim() - 2)

    @property
    def data_smoothness(self) -> float:
        """A bound on ‖W B‖²."""
        return float(self.weights.max()) ** 2 * self.operator.squared_norm

    @property
    def smoothness(self) -> float:
        return self.data_smoothness + self.regulariser.smoothness(self.data)


class LowerSolver(Protocol):
    def __call__(self, problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Iterates until the residual is at most `tolerance`."""
