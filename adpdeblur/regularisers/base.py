"""What the solvers need of a regulariser."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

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
    certified: bool = False  # whether the smooth part is a quadratic, and μ a true bound rather than a working value
    at_edges: float = 1.0  # its curvature where the detail is, as a share of the mean that `response` gives

    @abstractmethod
    def smoothness(self, x: Tensor) -> float:
        """The Lipschitz constant of the smooth part's gradient, for arguments with the axes of x."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    def around(self, x: Tensor) -> Expansion:
        """By autograd."""
        with torch.enable_grad():
            at = x.detach().requires_grad_()
            [gradient] = torch.autograd.grad(self.value(at), at, create_graph=True)
        return Expansion(
            gradient.detach(),
            hessian=lambda direction: torch.autograd.grad(gradient, at, direction, retain_graph=True)[0],
            curvature=lambda direction: self.smoothness(x) * direction.square().sum(),
            response=lambda: x.new_tensor(self.smoothness(x)),
        )

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x

    def support(self, x: Tensor) -> Tensor | None:
        """Where x is free to move with the kernel; None for everywhere."""
        return None
