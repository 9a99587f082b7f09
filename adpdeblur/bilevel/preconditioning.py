"""Coordinates θ for the upper level: b = b₀ + S θ. MAID is the same in all of them, but its speed is not."""

from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import (
    around_origin,
    fast_length,
    from_spectrum,
    laplacian,
    outer,
    power,
    spectrum_of,
    transfer,
)

_MOST_DENSE = 900  # kernel entries up to which a Cholesky factor is quick
_NEIGHBOURHOOD = 0.3  # of the picture's side: the reach over which a field's nodes change together


def h1_map(change: Tensor) -> Tensor:
    """(I + DᵀD) d, so that ‖d‖²_H¹ = ‖d‖² + ‖∇d‖² = ⟨d, h1_map(d)⟩.

    d is (planes, ...), and D takes forward differences inside its support, along every axis but the first.
    """
    total = change
    for axis in range(1, change.dim()):
        end = torch.zeros_like(change.narrow(axis, 0, 1))
        total = total - change.diff(dim=axis).diff(dim=axis, prepend=end, append=end)
    return total


class Coordinates(Protocol):
    """θ has the shape of b."""

    def change(self, theta: Tensor) -> Tensor:
        """S θ."""

    def pull_back(self, gradient: Tensor) -> Tensor:
        """Sᵀ g."""


class Plain:
    """S = I."""

    def change(self, theta: Tensor) -> Tensor:
        return theta

    pull_back = change


class Restricted:
    """Other coordinates, restricted to the changes of each plane of b that are orthogonal to some directions."""

    def __init__(self, inner: Coordinates, directions: list[Tensor]) -> None:
        self.inner = inner
        normals = torch.stack([inner.pull_back(direction).flatten(1) for direction in directions], 2)
        basis, sizes, _ = torch.linalg.svd(functional.normalize(normals, dim=1, eps=1e-300), full_matrices=False)
        self.basis = basis * (sizes > 1e-12)[:, None]

    def _project(self, theta: Tensor) -> Tensor:
        return theta - (self.basis @ (self.basis.mT @ theta.flatten(1)[..., None])).view(theta.shape)

    def change(self, theta: Tensor) -> Tensor:
        return self.inner.change(self._project(theta))

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self._project(self.inner.pull_back(gradient))


class NodeWise:
    """For a field: one kernel's coordinates at every node, smoothed between the nodes so that all learn together.

    Each node changes only on its own support, and orthogonally to its directions.
    """

    def __init__(self, inner: Coordinates, supports: Tensor, directions: list[Tensor]) -> None:
        self.inner, self.supports = inner, supports
        self.held = Restricted(Plain(), [supports * direction for direction in directions])

    @staticmethod
    def _smooth(field: Tensor) -> Tensor:
        """Symmetric. It scales an even change by √nodes, since each node holds only its share of the loss."""
        maps = []
        for count in field.shape[1:3]:
            steps = torch.arange(count).to(field) / max(count - 1, 1)
            near = torch.exp(-((steps[:, None] - steps) / _NEIGHBOURHOOD).square())
            maps.append(near * count**0.5 / near.sum(1).max())
        return torch.einsum("ai,bj,pijhw->pabhw", *maps, field)

    def change(self, theta: Tensor) -> Tensor:
        change = self._smooth(self.inner.change(theta.flatten(0, 2)).reshape(theta.shape))
        return self.held.change(self.supports * change.flatten(0, 2)).view(theta.shape)

    def pull_back(self, gradient: Tensor) -> Tensor:
        free = (self.supports * self.held.pull_back(gradient.flatten(0, 2))).view(gradient.shape)
        return self.inner.pull_back(self._smooth(free).flatten(0, 2)).reshape(gradient.shape)


class _DenseWhitening:
    """S = L⁻ᵀ for G = L Lᵀ. Descent gives the same kernels for every square root of G."""

    def __init__(self, correlation: Tensor, beta: float, support: Tensor) -> None:
        self.free = support.flatten().nonzero()[:, 0]
        lags = [
            (at[:, None] - at) % period for at, period in zip(support.nonzero().T, correlation.shape[1:], strict=True)
        ]
        matrix = correlation[:, *lags]
        identity = torch.eye(len(self.free), dtype=correlation.dtype, device=correlation.device)
        # H¹ = I + DᵀD has −1 between neighbours, and on its diagonal 1 more than an entry has of them.
        places, last = support.nonzero(), torch.tensor(support.shape, device=support.device) - 1
        neighbours = (places[:, None] - places).abs().sum(2) == 1
        diagonal = 1 + (places > 0).sum(1) + (places < last).sum(1)
        matrix = matrix + beta * (identity * diagonal - neighbours.to(identity))
        self.factor = torch.linalg.cholesky(matrix + 1e-9 * (matrix[:, :1, :1] + 1e-9) * identity)

    def _solve(self, factor: Tensor, values: Tensor, upper: bool) -> Tensor:
        flat = values.flatten(1)
        solved = torch.linalg.solve_triangular(factor, flat[:, self.free, None], upper=upper)[..., 0]
        return torch.zeros_like(flat).index_copy(1, self.free, solved).view(values.shape)

    def change(self, theta: Tensor) -> Tensor:
        return self._solve(self.factor.mT, theta, upper=True)

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self._solve(self.factor, gradient, upper=False)


class _FourierWhitening:
    """S = G^(−1/2), with G taken as a convolution."""

    def __init__(self, correlation: Tensor, beta: float, support: Tensor) -> None:
        self.support, shape = support, support.shape
        self.grid = tuple(fast_length(2 * size - 1) for size in shape)
        # The triangular window keeps the spectrum positive.
        window = outer([torch.bartlett_window(2 * size + 1, False)[1:-1].to(correlation) for size in shape])
        lags = around_origin(correlation, window.shape) * window
        response = transfer(lags, self.grid).real.clamp(min=0) + beta * (1 + laplacian(self.grid, lags))
        self.response = (response + 1e-9 * (response.max() + 1e-9)).rsqrt()

    def _filter(self, values: Tensor) -> Tensor:
        padded = from_spectrum(spectrum_of(values, self.grid), self.grid, self.response)
        return padded[tuple(map(slice, values.shape))]

    def change(self, theta: Tensor) -> Tensor:
        return self.support * self._filter(theta)

    def pull_back(self, gradient: Tensor) -> Tensor:
        return self._filter(self.support * gradient)


def sharpening_directions(kernel: Tensor, sigma: float) -> list[Tensor]:
    """∇_b of Σ log(|B|² + λ |D|²), for pictures of low to high contrast.

    A restored picture is smoother than the truth, so its misfit always asks for a kernel that blurs less. The
    marginal likelihood cancels that with a log-determinant of this form. Holding it still cancels it too.
    """
    grid = tuple(fast_length(4 * size + 16) for size in kernel.shape[1:])
    response, steepness = transfer(kernel, grid), laplacian(grid, kernel)
    spectra = [response / (power(response) + sigma**2 * weight * steepness) for weight in (1e2, 1e3, 1e4)]
    return [around_origin(from_spectrum(spectrum, grid), kernel.shape[1:]) for spectrum in spectra]


def whiten(correlation: Tensor, beta: float, support: Tensor) -> Coordinates:
    """Coordinates on `support` in which G = the Toeplitz matrix of `correlation` + β H¹ is the identity."""
    kind = _DenseWhitening if support.sum() <= _MOST_DENSE else _FourierWhitening
    return kind(correlation, beta, support)
