"""What the solvers need of a forward model."""

from typing import Protocol

from torch import Tensor


class Operator(Protocol):
    """x ↦ T(b, x), linear in x and in its parameter b."""

    def __call__(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...

    def with_parameter(self, parameter: Tensor) -> "Operator":
        """The same kind of map for another b."""

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """∇_b ⟨T(b, x), y⟩."""

    @property
    def parameter(self) -> Tensor: ...

    @property
    def squared_norm(self) -> float:
        """The largest eigenvalue of BᵀB, or a bound above it."""

    @property
    def gain(self) -> Tensor | None:
        """BᵀB at each frequency, or None if the map is no convolution."""
