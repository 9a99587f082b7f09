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
_MODEL_ERROR = 0.005  # what the error of a measured kernel, or a mild JPEG, typically adds to a clean picture


class Noise(NamedTuple):
    sigma: float  # in working values
    processed: bool = False  # not white: compressed, demosaiced or denoised, or mixed with the kernel's own error
    sensor: float | None = None  # the white part, if the rest can only be the kernel's error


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
    return torch.where(among, signal, torch.inf).topk(count, largest=False).indices


def _floor(observed: Tensor, signal: Tensor) -> float:
    """n in observed ≈ c · signal + n, by Whittle's likelihood."""
    ratios = torch.logspace(-3, 3, 97)[:, None] / signal.median()
    shapes = 1 + ratios * signal
    levels = (observed / shapes).mean(1)
    return float(levels[(levels.log() + shapes.log().mean(1)).argmin()])


class _Readings(NamedTuple):
    """Standard deviations, each a floor under the picture's own signal."""

    white: float  # of luminance, at the emptiest frequencies
    colour: float  # of the colour differences, there
    lower: float  # at the emptiest lower frequencies, over all windows
    calm: float  # there, mostly from the calm windows
    leak: float  # |A|² there: near 1, the blur has emptied nothing and the last two tell little


def _readings(windows: Tensor, kernel: np.ndarray) -> _Readings:
    shape = (windows.shape[2], windows.shape[3])
    taper = _taper(shape)
    planes = to_opponent(windows) if windows.shape[1] == 3 else windows.flatten(0, 1)[:, None]
    spectra = power(torch.fft.rfft2(planes * taper)).flatten(2) + 1e-20
    light = spectra[:, 0]
    signal, steepness = _expected_signal(kernel, taper).flatten(), laplacian(shape, taper).flatten()
    lower_band = (steepness > 0.1) & (steepness < _LOWER_BAND)
    # A signal has few frequencies, so all that the blur has emptied are read.
    share = max(0.1, float((signal < 1e-5).float().mean())) if shape[0] == 1 else 0.1
    upper, lower = _weakest(signal, steepness > 0, share), _weakest(signal, lower_band, 0.06)

    # How much signal leaks into a band depends on the window's texture, which other frequencies tell without bias.
    texture = light[:, lower_band.index_fill(0, torch.cat([upper, lower]), False)].sum(1) + 1e-12
    groups = texture.argsort().chunk(8)
    by_window = light[:, upper].mean(1)
    by_group = torch.stack([light[group][:, lower].mean(0) for group in groups])
    leaks = torch.stack([texture[group].mean() for group in groups])[:, None] * signal[lower]
    # With few windows the fit is loose, so it may correct the calmest ones only so far.
    white = max(_floor(by_window, texture), 0.7 * float(by_window[groups[0]].mean()))
    colour = float(spectra[:, 1:, upper].mean()) if spectra.shape[1] > 1 else white
    floors = white, colour, _floor(by_group.mean(0), signal[lower]), _floor(by_group.flatten(), leaks.flatten())
    return _Readings._make([*(floor**0.5 for floor in floors), float((signal * steepness)[lower].quantile(0.2))])


def estimate_noise(scene: Scene, kernel: np.ndarray) -> Noise:
    """White noise shows best at the emptiest frequencies. Processing removes it there, so lower ones are read too."""
    height, width = scene.box.shape
    side = 512 if height == 1 else min(max(64, -(-3 * max(kernel.shape[:2]) // 16) * 16), 256)
    shape = (min(side, height), min(side, width))
    if shape[0] * shape[1] < 36:
        return Noise(_UNREADABLE)
    white, colour, lower, calm, leak = _readings(_usable_windows(scene, shape), kernel)
    if height == 1:
        return Noise(white)

    lower = min(lower, 2 * calm)
    thinned_colour = colour < 0.6 * white
    suspect = 1.4
    white_colour = scene.pixels.shape[2] == 3 and not thinned_colour
    if white_colour and calm > suspect * white:
        # Processing would have shown in the colours, so this is more likely texture. Less leaks through larger windows.
        larger = _readings(_usable_windows(scene, (min(2 * side, height), min(2 * side, width))), kernel)
        lower, calm, suspect = min(lower, larger.lower), min(calm, larger.calm), 2.0
    bound = max(white, _MODEL_ERROR)
    if lower > bound:
        lower = bound * (lower / bound) ** (1 / (1 + (leak / 0.08) ** 2))
    modelled = min(calm, _MODEL_ERROR)
    if thinned_colour or min(lower, calm) > suspect * white:
        return Noise(max(white, lower, modelled), True, white if white_colour else None)
    # A clean picture whose lower frequencies are far less empty than the kernel says: the kernel is a little off.
    doubt = min(max(calm / white - 2, 0), 1)
    return Noise(max(white, white + doubt * (modelled - white)))
