"""How much of what a restoration changed is ringing, place by place.

A scene's spectrum is smooth. An error in the model is magnified only in the valleys of the kernel's response. So the
power that the result has in those valleys, beyond what the ridges beside them predict, is ringing.
"""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.convolution import Frame
from adpdeblur.operators.fourier import Grid, from_spectrum, grid_of, laplacian, power, spectrum_of, transfer

_ALLOWED = 2.0  # times the ridges' power, which a scene may have in the valleys by chance
_INVISIBLE = 0.004  # the amplitude of a ripple that nobody sees
_CELL = 4


def _length(plane: Tensor) -> float:
    """The standard deviation along the longest axis."""
    light = plane.clamp(min=0).flatten()
    places = torch.cartesian_prod(*(torch.arange(size).to(plane) for size in plane.shape)).T
    return float(torch.linalg.eigvalsh(torch.cov(places, correction=0, aweights=light).cpu())[-1].clamp(min=1)) ** 0.5


def _excess_form(plane: Tensor, grid: Grid, length: float) -> Tensor:
    """The weight of each frequency's power: above 0 in the valleys, and below 0 on the ridges."""
    lags = [torch.fft.fftfreq(side).to(plane) * side for side in grid]
    near = torch.exp(-(lags[0][:, None] ** 2 + lags[1] ** 2) / (2 * length**2))

    def envelope(spectrum: Tensor) -> Tensor:
        return spectrum_of(from_spectrum(spectrum, grid) * near, grid).real

    gain, steepness = power(transfer(plane, grid)), laplacian(grid, plane) + 0.01 / length**2
    usual = envelope(gain).clamp(min=1e-6)
    valleys = (1 - 2 * gain / usual).clamp(min=0).square()
    return valleys - _ALLOWED * gain * steepness * envelope(valleys / (usual * steepness)).clamp(min=0)


def local_mean(powers: Tensor, kernel: Tensor) -> Tensor:
    """Of (N, h, w), over about the kernel's size."""
    reach = max(round(2 * _length(kernel.mean(0)) / _CELL), 2)
    cells = functional.avg_pool2d(powers, _CELL, ceil_mode=True)
    for window in [(2 * reach + 1, 1), (1, 2 * reach + 1)] * 2:
        cells = functional.avg_pool2d(cells, window, 1, [side // 2 for side in window], count_include_pad=False)
    large = functional.interpolate(cells[None], scale_factor=_CELL, mode="bilinear")
    return large[0, :, : powers.shape[1], : powers.shape[2]]


def local_share(part: Tensor, whole: Tensor, kernel: Tensor) -> Tensor:
    """(1, h, w) from 0 to 1, for two powers (h, w)."""
    means = local_mean(torch.stack([part, whole]), kernel)
    return ((means.amin(0, keepdim=True) - _INVISIBLE**2) / (means[1] + _INVISIBLE**2)).clamp(min=0)


def ringing(restored: Tensor, values: Tensor, kernel: Tensor) -> Tensor:
    """(1, h, w) from 0 to 1, for a crop (C, h, w) and its restoration. From ½ up, the input is nearer the truth."""
    plane = kernel.mean(0)
    frame = Frame.around(grid_of(values), tuple(size + 16 for size in plane.shape))
    form, spectrum = _excess_form(plane, frame.grid, _length(plane)), spectrum_of(frame.extend(restored), frame.grid)
    valleys, ridges = (
        frame.crop(from_spectrum(spectrum * part.clamp(min=0).sqrt(), frame.grid)).square() for part in (form, -form)
    )
    return local_share((valleys - ridges).mean(0), (restored - values).square().mean(0), kernel)
