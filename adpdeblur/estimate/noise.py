"""The noise level, read from the frequencies that the blur has emptied."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.scene import Scene
from adpdeblur.estimate.windows import spread_windows
from adpdeblur.operators.colour import to_opponent
from adpdeblur.operators.fourier import laplacian, power, transfer

_SAMPLES = 600_000  # pixels looked at, at the most
_UNREADABLE = 0.01  # for a picture of a few pixels
_LOWER_BAND = 2.2  # |D|² below which JPEG, demosaicing and denoising leave the noise about as it was
DEBUG: list = []


class Noise(NamedTuple):
    sigma: float  # in working values
    processed: bool = False  # not white: compressed, demosaiced or denoised, or mixed with the kernel's own error


def _taper(shape: tuple[int, int]) -> Tensor:
    rows, columns = (torch.hann_window(n + 2, periodic=False)[1:-1] for n in shape)
    taper = rows[:, None] * columns
    return taper / taper.norm()


def _usable_windows(scene: Scene, shape: tuple[int, int]) -> Tensor:
    """Windows without missing or clipped pixels, which fake signal, and without flat ones, which hide noise."""
    boxes = spread_windows(scene.box, shape, max(4, _SAMPLES // (shape[0] * shape[1])))
    values, masks = scene.crops(boxes)
    means = (values * masks).sum((2, 3), keepdim=True) / masks.sum((2, 3), keepdim=True).clamp(min=1)
    extreme = (values == values.min()).float().mean((1, 2, 3))
    clipped = torch.tensor([float(scene.clipped(box).mean()) for box in boxes])
    flat = (values == values[..., :1, :1]).flatten(1).all(1)
    flaws = 100 * (1 - masks).mean((1, 2, 3)) + 20 * clipped + extreme + 200 * flat
    return ((values - means) * masks)[flaws <= max(0.02, float(flaws.quantile(0.15)))]


def _expected_signal(kernel: np.ndarray, taper: Tensor) -> Tensor:
    """|A|² / |D|², as a periodogram through this taper shows it."""
    grid = (2 * taper.shape[0], 2 * taper.shape[1])
    planes = torch.from_numpy(np.atleast_3d(kernel).mean(2))
    spectrum = power(transfer(planes, grid)) / (laplacian(grid, planes) + 1e-3)
    overlap = torch.fft.irfft2(power(torch.fft.rfft2(taper.double(), s=grid)), s=grid)
    return torch.fft.rfft2(torch.fft.irfft2(spectrum, s=grid) * overlap).real[::2, ::2].clamp(min=1e-12).float()


def _weakest(signal: Tensor, among: Tensor, share: float) -> Tensor:
    """The indices of the frequencies in `among` with the least signal: this share of all."""
    count = min(max(4, round(share * signal.numel())), int(among.sum()))
    return torch.where(among, signal, torch.inf).flatten().topk(count, largest=False).indices


def _floor(observed: Tensor, signal: Tensor) -> float:
    """n in observed ≈ c · signal + n, by Whittle's likelihood."""
    ratios = torch.logspace(-3, 3, 97)[:, None] / signal.median()
    shapes = 1 + ratios * signal
    levels = (observed / shapes).mean(1)
    return float(levels[(levels.log() + shapes.log().mean(1)).argmin()])


def estimate_noise(scene: Scene, kernel: np.ndarray) -> Noise:
    height, width = scene.box.shape
    side = 512 if height == 1 else min(max(64, -(-3 * max(kernel.shape[:2]) // 16) * 16), 256)
    shape = (min(side, height), min(side, width))
    if shape[0] * shape[1] < 36:
        return Noise(_UNREADABLE)
    windows = _usable_windows(scene, shape)
    taper = _taper(shape)
    planes = to_opponent(windows) if windows.shape[1] == 3 else windows.flatten(0, 1)[:, None]
    spectra = power(torch.fft.rfft2(planes * taper)).flatten(2)
    light = spectra[:, 0]

    signal, steepness = _expected_signal(kernel, taper), laplacian(shape, taper)
    upper = _weakest(signal, steepness > 0, 0.1)
    lower_band = (steepness > 0.1) & (steepness < _LOWER_BAND)
    lower = _weakest(signal, lower_band, 0.06)
    # How much signal leaks into a band depends on the window's texture, which other frequencies tell without bias.
    others = (steepness > 0.1).flatten().index_fill(0, torch.cat([upper, lower]), False)
    signal = signal.flatten()
    texture = (light * (others & lower_band.flatten())).sum(1) + 1e-12
    if not len(lower):
        return Noise(float(light[:, upper].mean().sqrt()))
    white = _floor(light[:, upper].mean(1), texture)
    groups = texture.argsort().chunk(8)
    by_group = torch.stack([light[group][:, lower].mean(0) for group in groups])
    leak = torch.stack([texture[group].mean() for group in groups])[:, None] * signal[lower]
    coarse = _floor(by_group.flatten(), leak.flatten())
    overall = _floor(by_group.mean(0), signal[lower])
    colour = float(spectra[:, 1:, upper].mean()) if spectra.shape[1] > 1 else white
    lowest = _weakest(signal.view(steepness.shape), lower_band, 0.01)
    DEBUG[:] = [v**0.5 for v in (white, coarse, _floor(light[:, lowest].mean(1), texture), overall, colour)]
    processed = coarse > 1.4**2 * white or colour < 0.6**2 * white
    return Noise((max(white, coarse, min(overall, 9 * coarse)) if processed else white) ** 0.5, processed)
