"""The exact solve between the network's stages, for data on a periodic grid."""

import torch
from torch import Tensor

from adpdeblur.operators.fourier import from_spectrum, grid_of, laplacian, power


def _as_pairs(spectrum: Tensor) -> Tensor:
    """Real and imaginary parts side by side. torch would convert every real factor of a complex product."""
    return torch.view_as_real(spectrum).flatten(-2)


def _twice(response: Tensor) -> Tensor:
    return _as_pairs(torch.complex(response, response))


def penalty_of(weights: Tensor, steepness: Tensor) -> Tensor:
    """P = w₁ |D|² + w₂."""
    return torch.addcmul(weights[..., 1, None, None], weights[..., 0, None, None], steepness)


class PeriodicSolver:
    """x = (Āy + P z) / (|A|² + P) at each frequency."""

    def __init__(self, data: Tensor, response: Tensor) -> None:
        self.response, self.grid = response, grid_of(data)
        self.gain, self.laplacian = power(response), laplacian(self.grid, data)
        self._gain, self._laplacian = _twice(self.gain), _twice(self.laplacian)
        self.observe(data)

    def observe(self, data: Tensor) -> None:
        self.data, self.spectrum = data, torch.fft.rfft2(data)
        self._projected = _as_pairs(self.response.conj_physical() * self.spectrum)

    def __call__(self, guide: Tensor | None, weights: Tensor) -> Tensor:
        return self.solve(None if guide is None else torch.fft.rfft2(guide), weights)

    def solve(self, guide_spectrum: Tensor | None, weights: Tensor) -> Tensor:
        penalty = penalty_of(weights, self._laplacian)
        if guide_spectrum is None:
            pairs = self._projected / (self._gain + penalty)
        else:
            pairs = torch.addcmul(self._projected, penalty, _as_pairs(guide_spectrum)).div_(self._gain + penalty)
        return from_spectrum(torch.view_as_complex(pairs.unflatten(-1, (-1, 2))), self.grid)
