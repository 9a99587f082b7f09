"""The power spectrum of the picture's gradient, and what a kernel is expected to do to it."""

import math

import numpy as np
import torch
from torch import Tensor

from adpdeblur.kernels.shapes import gaussian_line
from adpdeblur.operators.fourier import around_origin, fast_length, from_spectrum, power, spectrum_of, transfer
from adpdeblur.psf.patches import Patches, box_mean

_FAVOURED = 0.2  # cycles a pixel: above this, compression and aliasing make the model less trustworthy
_LEVELLING = 0.35  # 0.5 would give busy and calm areas an equal say


def weighted_slopes(patches: Patches) -> tuple[Tensor, Tensor]:
    """The gradient (2, B, h, w) times a weight, and that weight."""
    values = patches.values
    slopes = torch.stack([values.diff(dim=1)[:, :, 1:], values.diff(dim=2)[:, 1:]])
    height, width = slopes.shape[2:]
    # Every weight varies slowly, since a jump would fill in the spectrum's zeros.
    weight = box_mean(box_mean((box_mean(patches.valid[:, 1:, 1:], 4) > 0.9).float(), 3), 3) + 1e-3
    weight = weight * _taper(height)[:, None] * _taper(width)
    # Without this a few strong edges would decide the spectrum.
    energy = box_mean(box_mean(slopes.square().sum(0), 12), 12).clamp(min=0)
    weight = weight * (1 + energy / (energy.mean() + 1e-20)) ** -_LEVELLING
    return slopes * weight, weight


def autocorrelation(patches: Patches, reach: int) -> np.ndarray:
    """Of the gradient, on a periodic grid on which lags up to `reach` do not wrap."""
    slopes, weight = weighted_slopes(patches)
    grid = [fast_length(max(side, reach) + reach, 8) for side in weight.shape[1:]]
    spectrum = power(torch.fft.rfft2(slopes.double(), s=grid)).sum((0, 1))
    return (torch.fft.irfft2(spectrum, s=grid) / weight.square().sum()).numpy()


def _taper(length: int) -> Tensor:
    centres = torch.arange(length) + 0.5
    return torch.sin(math.pi / 2 * (torch.minimum(centres, length - centres) / (0.12 * length)).clamp(max=1)) ** 2


class Periodogram:
    """A Blackman-Tukey estimate from lags up to `reach`, kept as a list of frequencies with weights that sum to 1."""

    def __init__(self, correlation: np.ndarray, reach: int) -> None:
        self.reach, self.grid = reach, (2 * reach, 2 * reach)
        self.lags = lags = np.fft.ifftshift(np.arange(-reach, reach))
        self.far = 1 - np.exp(-np.add.outer(lags**2, lags**2) / 8**2)  # the lags that hold fine ripples
        out = np.abs(lags) / reach
        parzen = np.where(out < 0.5, 1 - 6 * out**2 + 6 * out**3, 2 * (1 - out) ** 3)
        window = np.outer(parzen, parzen)
        self._window = torch.from_numpy(window).float()
        self.plane = np.fft.rfft2(correlation[np.ix_(lags, lags)] * window).real.clip(1e-14)

        rows, columns = np.meshgrid(lags, np.arange(reach + 1), indexing="ij")
        # Neighbours are nearly alike, so away from the centre one in four will do.
        counts = np.where(np.maximum(np.abs(rows), columns) < 32, 1.0, 4.0 * ((rows % 2 == 0) & (columns % 2 == 0)))
        counts[:, [0, -1]] /= 2  # these columns hold their own mirror images
        radius = np.hypot(rows, columns)
        # The layout of the scene rules the lowest frequencies.
        trust = (radius >= max(2, reach / 24)) / (1 + (radius / (2 * reach * _FAVOURED)) ** 2)
        self.trust = trust / trust.mean()
        counts *= trust
        kept = np.flatnonzero(counts)
        self.kept = torch.from_numpy(kept)
        self._rows, self._columns = rows.ravel()[kept], columns.ravel()[kept]
        self._distant_rows = np.abs(self._rows)
        self.weights = counts.ravel()[kept] / counts.sum()
        self.power = self.plane.ravel()[kept]
        self.down, self.right = self._rows / (2 * reach), self._columns / (2 * reach)  # cycles a pixel

    def smoothed(self, gain: Tensor) -> Tensor:
        """As the periodogram is."""
        return spectrum_of(from_spectrum(gain.to(torch.complex64), self.grid) * self._window).real.clamp(min=1e-8)

    def plane_gain(self, kernel: Tensor) -> Tensor:
        lags = 2 * max(kernel.shape) - 1
        if lags > self.reach:
            return self.smoothed(power(transfer(kernel, self.grid)))
        # A short kernel's correlation needs only a small grid.
        grid = (fast_length(lags, 8),) * 2
        correlation = around_origin(torch.fft.irfft2(power(spectrum_of(kernel, grid))), (lags, lags))
        return transfer(correlation * around_origin(self._window, (lags, lags)), self.grid).real.clamp(min=1e-8)

    def gain(self, kernel: Tensor) -> Tensor:
        return self.plane_gain(kernel).flatten().index_select(0, self.kept)

    def gaussian_line_gain(self, sigma: float) -> np.ndarray:
        bell = gaussian_line(sigma)
        phases = np.outer(np.arange(self.reach + 1) * math.pi / self.reach, np.arange(len(bell)) - len(bell) // 2)
        return (np.cos(phases) @ bell) ** 2

    def gaussian_gain(self, sigma: float) -> np.ndarray:
        line = self.gaussian_line_gain(sigma)
        return line.take(self._distant_rows) * line.take(self._columns) + 1e-12
