"""The exact solve between the network's stages, for data on a periodic grid."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import grid_of, laplacian, power


class PeriodicSolver:
    """x = (Āy + P z) / (|A|² + P) at each frequency, with P = w₁ |D|² + w₂."""

    def __init__(self, data: Tensor, response: Tensor) -> None:
        self.data = data
        self.grid = grid_of(data)
        self.gain = power(response)
        self.laplacian = laplacian(self.grid, data)
        self.projected = response.conj() * torch.fft.rfft2(data)

    def penalty(self, weights: Tensor) -> Tensor:
        return torch.addcmul(weights[..., 1, None, None], weights[..., 0, None, None], self.laplacian)

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        penalty = self.penalty(weights)
        spectrum = self.projected if guide is None else self.projected + penalty * torch.fft.rfft2(guide)
        return torch.fft.irfft2(spectrum * (self.gain + penalty).reciprocal(), s=self.grid)
