"""What the solvers need of a regulariser."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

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
    """α J(x): a smooth part, and perhaps a non-smooth one that `prox` and `support` handle."""

    convexity: float  # μ
    certified: bool  # whether the smooth part is a quadratic, and μ a true bound rather than a working value
    at_edges: float = 1.0  # its curvature where the detail is, as a share of the mean that `response` gives

    @abstractmethod
    def smoothness(self, axes: int) -> float:
        """The Lipschitz constant of the smooth part's gradient, with so many axes of space."""

    @abstractmethod
    def value(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def around(self, x: Tensor) -> Expansion: ...

    def prox(self, x: Tensor, step: float) -> Tensor:
        return x

    def support(self, x: Tensor) -> Tensor | None:
        """Where x is free to move with the kernel; None for everywhere."""
        return None
