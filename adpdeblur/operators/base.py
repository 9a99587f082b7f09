"""What the solvers need of a forward model, and the inner product and norm that they measure in."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor


def dot(first: Tensor, second: Tensor) -> Tensor:
    """The inner product of two whole tensors."""
    return torch.dot(first.reshape(-1), second.reshape(-1))


def rms(x: Tensor) -> float:
    """Root mean square: the norm in which accuracies are stated, so that they mean the same at every size."""
    x = x.detach()
    return (float(dot(x, x)) / x.numel()) ** 0.5


class Operator(ABC):
    """x ↦ T(b, x), linear in x and in its parameter b. B is that map for a fixed b.

    A subclass gives `__call__`, `adjoint` and `squared_norm`. If it keeps anything that it computed from b, it
    overrides `with_parameter` too.
    """

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """B x."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Bᵀ y."""

    @property
    @abstractmethod
    def squared_norm(self) -> float:
        """The largest eigenvalue of BᵀB, or a bound above it."""

    def with_parameter(self, parameter: Tensor) -> Self:
        """The same kind of map for another b."""
        other = copy.copy(self)
        other.parameter = parameter
        return other

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """∇_b ⟨T(b, x), y⟩."""
        with torch.enable_grad():
            variable = self.parameter.detach().requires_grad_()
            return torch.autograd.grad(self.with_parameter(variable)(x), variable, y)[0]

    def misfit_gradient(self, weights: Tensor, data: Tensor) -> Callable[[Tensor], Tensor]:
        """x ↦ BᵀW²(B x − y)."""
        return lambda x: self.adjoint(weights * (weights * (self(x) - data)))

    @property
    def gain(self) -> Tensor | None:
        """BᵀB at each frequency, if a convolution is near it. It preconditions the solvers."""
        return None
