"""How well a kernel's phase gathers the picture's detail into few places.

The power spectrum cannot tell a kernel from its mirror image. So the picture is whitened, the kernel's phase is
undone, and the result u is modelled as Gaussian with a variance v that changes from place to place. Against one
variance for all, −2 log p then falls by  −mean log(v / mean v)  for each degree of freedom. Undoing a phase keeps
volumes, so this simply adds to Whittle's misfit.
"""

import numpy as np
import torch
from torch import Tensor

from adpdeblur.operators.fourier import filtered, from_spectrum, laplacian, power, spectrum_of, transfer
from adpdeblur.psf.patches import Patches, box_mean
from adpdeblur.psf.whittle import Terms

_FLOOR = 0.02  # of v / mean v, so that blank areas do not decide


class Sparsity:
    """Measures in the band where `kernel`, with the fitted `levels`, leaves more signal than noise.

    There is one square kernel, or one for each patch.
    """

    def __init__(self, patches: Patches, kernel: Tensor, levels: np.ndarray) -> None:
        size = kernel.shape[-1]
        padded = patches.periodic(max(size, 24) + 4)
        self.grid = padded.shape
        down, right = np.fft.fftfreq(self.grid[0])[:, None], np.fft.rfftfreq(self.grid[1])
        self._terms = Terms(down, right)
        roughness, gain = laplacian(self.grid, kernel), power(transfer(kernel, self.grid))

        # The strip is made to look blurred like the rest, or its seams would ring.
        values, inside = padded.values, torch.zeros(self.grid)
        inside[: patches.shape[0], : patches.shape[1]] = 1
        for _ in range(8):
            values = torch.lerp(filtered(values, gain / (gain + 0.03 * roughness)), padded.values, inside)
        # Whitened, this is the Riesz transform: an edge becomes a single ridge.
        directions = np.stack(np.broadcast_arrays(down, right))[:, None] / np.hypot(down, right).clip(1e-6)
        self._slopes = 1j * spectrum_of(values) * (roughness.sqrt() * torch.from_numpy(directions).float())

        signal, noise = self._spectra(kernel, levels)
        lags = [torch.fft.fftfreq(side) * side for side in self.grid]
        near = torch.exp(-(lags[0][:, None] ** 2 + lags[1] ** 2) / 18)
        self._band = spectrum_of(torch.fft.irfft2(signal / (signal + noise)) * near).real.clamp(min=1e-6)
        self.freedom = float(self._band.mean())  # degrees of freedom a pixel
        self._neighbourhood = torch.exp(-0.1 / self.freedom * roughness).clamp(min=1e-12)
        margin = min(size // 4 + 3, min(patches.shape) // 4)
        counted = torch.zeros_like(values)
        inner = np.s_[:, margin : patches.shape[0] - margin, margin : patches.shape[1] - margin]
        counted[inner] = (box_mean(patches.valid, 3)[inner] > 0.9) + 1e-6
        self._counted = counted / counted.sum()

    def _spectra(self, kernel: Tensor, levels: np.ndarray) -> tuple[Tensor, Tensor]:
        scene, noise = (torch.from_numpy(part).float() for part in self._terms.spectra(levels))
        return power(transfer(kernel, self.grid)) * scene, noise

    def whitened(self, kernel: Tensor, levels: np.ndarray) -> Tensor:
        signal, noise = self._spectra(kernel, levels)
        return self._slopes * ((self._band * signal).sqrt() / (signal + noise))

    def __call__(self, whitened: Tensor, kernel: Tensor) -> Tensor:
        """Below zero, and lower for a better kernel."""
        response = transfer(kernel, self.grid)
        u = from_spectrum(whitened, self.grid, response.conj() * (power(response) + 1e-6).rsqrt())
        variance = filtered(u.square().sum(0), self._neighbourhood).clamp(min=0)
        relative = variance / ((variance * self._counted).sum() + 1e-20)
        return self.freedom * ((relative + _FLOOR).log() * self._counted).sum()
