"""The lower level, and what its solvers return."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from torch import Tensor

from adpdeblur.operators.base import Operator
from adpdeblur.operators.fourier import as_complex, filtered
from adpdeblur.operators.norms import dot
from adpdeblur.regularisers.base import Expansion, LinearMap, Regulariser


class Solution(NamedTuple):
    x: Tensor
    iterations: int
    residual: float  # root mean square of the gradient at x, or of b − Ax; true or a bound, never a recurrence


@dataclass(frozen=True)
class LowerProblem:
    """h(x) = ½ ‖M(B x − y)‖² + α J(x). The mask M holds zeros and ones."""

    operator: Operator
    data: Tensor
    mask: Tensor
    regulariser: Regulariser

    def misfit(self, x: Tensor) -> Tensor:
        return self.mask * (self.operator(x) - self.data)

    def value(self, x: Tensor) -> Tensor:
        misfit = self.misfit(x)
        return dot(misfit, misfit) / 2 + self.regulariser.value(x)

    def gradient(self, x: Tensor) -> Tensor:
        """Of the smooth part."""
        return self.operator.adjoint(self.misfit(x)) + self.regulariser.around(x).gradient

    def hessian(self, around: Expansion) -> LinearMap:
        return lambda d: self.operator.adjoint(self.mask * self.operator(d)) + around.hessian(d)

    def preconditioner(self, around: Expansion) -> LinearMap:
        """The inverse of the nearest convolution to the Hessian."""
        if self.operator.gain is None:
            return lambda gradient: gradient
        inverse = as_complex((self.operator.gain + around.response()).reciprocal().detach())
        return lambda gradient: filtered(gradient, inverse)

    @property
    def smoothness(self) -> float:
        return self.operator.squared_norm + self.regulariser.smoothness


class LowerSolver(Protocol):
    def __call__(self, problem: LowerProblem, start: Tensor, tolerance: float, max_iterations: int) -> Solution:
        """Iterates until the residual is at most `tolerance`."""
