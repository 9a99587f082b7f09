"""A dense matrix acting on a 1D signal, in which every entry can be learned."""

from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from adpdeblur.errors import InputError
from adpdeblur.operators.base import Operator, require_tensors


class Matrix(Operator):
    """x ↦ B x along the last axis. Signals are (..., N), and the parameter is (1, M, N)."""

    def __init__(self, parameter: Tensor) -> None:
        if not isinstance(parameter, Tensor):
            require_tensors(matrix=parameter)
        if parameter.dim() != 3 or len(parameter) != 1:
            raise InputError(f"The matrix has the shape {tuple(parameter.shape)}: give (1, M, N), as matrix[None] has.")
        self.parameter = parameter
        self._matrix = parameter[0]
        self._transposed = self._matrix.T

    def __call__(self, x: Tensor) -> Tensor:
        return x @ self._transposed

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self._matrix

    def check_data(self, data: Tensor) -> None:
        rows = len(self._matrix)
        if data.dim() < 2 or data.shape[-1] != rows:
            raise InputError(f"The data have the shape {tuple(data.shape)}: give (batch, channels, {rows}).")

    def with_parameter(self, parameter: Tensor) -> Self:
        return type(self)(parameter)

    def parameter_gradient(self, x: Tensor, y: Tensor) -> Tensor:
        return (y.flatten(0, -2).T @ x.flatten(0, -2))[None]

    @cached_property
    def squared_norm(self) -> float:
        """The bound ‖B‖₂² ≤ ‖B‖₁ ‖B‖∞. It is tight for a blur, and a singular value would cost more than a solve."""
        sizes = self._matrix.detach().abs()
        return float(sizes.sum(0).max() * sizes.sum(1).max())


def convolution_matrix(kernel: Tensor, length: int) -> Tensor:
    """The square matrix of x ↦ kernel ∗ x for a signal that is mirrored at its ends. The origin is `size // 2`."""
    require_tensors(kernel=kernel)
    offsets = torch.arange(len(kernel), device=kernel.device) - len(kernel) // 2
    sources = (torch.arange(length, device=kernel.device)[:, None] - offsets) % (2 * length)
    mirrored = torch.minimum(sources, 2 * length - 1 - sources)
    return kernel.new_zeros(length, length).scatter_add(1, mirrored, kernel.expand(length, -1))
