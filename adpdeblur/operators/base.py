"""What the solvers need of a forward model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from adpdeblur.operators.fourier import from_spectrum, spectrum_of

# --- Inner products and norms of whole tensors.


def dot(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.reshape(-1), second.reshape(-1))


def rms(x: Tensor) -> float:
    """Root mean square: the norm in which accuracies are stated, so that they mean the same at every size."""
    x = x.detach()
    return (float(dot(x, x)) / x.numel()) ** 0.5


# --- Bᵀ P (B x − y) for a volume, with its transforms in pieces that stay in the cache: a third faster.

_PIECE = 50_000  # samples


def _filter_along_depth(spectrum: Tensor, response: Tensor) -> None:
    rows = max(_PIECE // spectrum[..., 0, :].numel(), 1)
    for part, factors in zip(spectrum.split(rows, -2), response.split(rows, -2), strict=True):
        part.copy_(torch.fft.ifft(torch.fft.fft(part, dim=-3).mul_(factors), dim=-3))


def planewise_gradient(
    response: Tensor, conjugate: Tensor, x: Tensor, precision: Tensor, data: Tensor, seen: list[bool]
) -> Tensor:
    """`seen` is false for the planes whose precision P is 0 throughout."""
    plane, count = tuple(x.shape[-2:]), max(_PIECE // x[..., 0, :, :].numel(), 1)
    pieces = [(slice(first, first + count), any(seen[first : first + count])) for first in range(0, len(seen), count)]
    spectrum = response.new_empty(*x.shape[:-1], response.shape[-1])
    for at, _ in pieces:
        spectrum[:, :, at] = spectrum_of(x[:, :, at])
    _filter_along_depth(spectrum, response)
    for at, is_seen in pieces:
        if is_seen:
            misfit = from_spectrum(spectrum[:, :, at], plane).sub_(data[:, :, at]).mul_(precision[:, :, at])
            spectrum[:, :, at] = spectrum_of(misfit)
        else:
            spectrum[:, :, at] = 0
    _filter_along_depth(spectrum, conjugate)
    gradient = torch.empty_like(x)
    for at, _ in pieces:
        gradient[:, :, at] = from_spectrum(spectrum[:, :, at], plane)
    return gradient


# --- What the solvers need of a forward model.


class Operator(ABC):
    """x ↦ T(b, x), linear in x and in its parameter b. B is that map for a fixed b.

    A subclass gives `__call__`, `adjoint` and `squared_norm`. If it keeps anything that it computed from b, it
    overrides `with_parameter` too.
    """

    def __init__(self, parameter: Tensor) -> None:
        self.parameter = parameter

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor: ...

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
