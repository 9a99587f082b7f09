"""Two ways to make one picture of registered photographs (n, C, H, W), and the test for what has moved between them.

`coadd` needs each frame's kernel, and loses nothing. `accumulate` needs none.
"""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.burst.frames import Crop
from adpdeblur.operators.filters import dilate
from adpdeblur.operators.fourier import (
    Grid,
    apply_filter,
    around_origin,
    fast_length,
    from_spectrum,
    gaussian_filter,
    grid_of,
    laplacian,
    outer,
    power,
    spectrum_of,
    transfer,
)

_LOST = 1e-4  # |B|² below which no frame holds a frequency
_LOUDEST = 1.2  # the factor by which the noise of a frequency may be raised
_MOVED = 4.0  # times the usual difference from the reference, at which a place counts half
_UNSEEN = 0.004  # a difference that leaves no ghost
_SELECTIVITY = 5.5  # the power of a frame's spectral energy that is its weight: Delbracio and Sapiro's p / 2
_SPECTRUM_CELLS = 50  # along each side of a spectrum, over which that energy is smoothed
_ABOVE_NOISE = 3.0  # times the noise's energy, from which a frame's own counts


def _transform(kernels: Tensor) -> tuple[Tensor, Grid]:
    """Bᵢ, on a grid that holds their autocorrelations."""
    side = fast_length(2 * kernels.shape[-1], 2)
    return transfer(kernels, (side, side)), (side, side)


def common_kernel(kernels: Tensor, weights: Tensor) -> Tensor:
    """The b (s, s) of `coadd`, for kernels (..., n, s, s) and weights (..., n) that sum to 1 over the frames."""
    size = kernels.shape[-1]
    responses, grid = _transform(kernels)
    gains = (weights[..., None, None] * power(responses)).sum(-3)
    gain = gains.reshape(-1, *gains.shape[-2:]).mean(0)
    window = torch.hann_window(size + 2, periodic=False)[1:-1].sqrt()
    kernel = around_origin(torch.fft.irfft2(gain.sqrt(), grid), (size, size)) * outer([window, window])
    return kernel / kernel.sum()


def gain_over_reference(kernels: Tensor, weights: Tensor) -> float:
    """|B| of the common kernel over that of the first frame, as a geometric mean over the frequencies."""
    gains = power(_transform(kernels)[0]) + _LOST
    ratios = (weights[..., None, None] * gains).sum(-3) / gains[..., 0, :, :]
    return float(ratios.log().mean().div(2).exp())


def measure_diversity(kernels: Tensor, weights: Tensor) -> float:
    """How much the frames' blurs differ, over how much their mean differs from no blur, on a typical scene."""
    responses, grid = _transform(kernels)
    weights = weights[..., None, None]
    mean = (weights * responses).sum(-3, keepdim=True)
    scene = 1 / (laplacian(grid, kernels) + 0.05)
    return float((weights * power(responses - mean) * scene).sum() / ((power(1 - mean) * scene).sum() + 1e-12)) ** 0.5


def find_still(crop: Crop, kernels: Tensor) -> Tensor:
    """Data weights (n, H, W) under kernels (n, s, s): 0 where a frame is unknown, or is not the scene under its blur.

    b₁ ∗ yᵢ = bᵢ ∗ y₁ whatever the scene is, so no error of a restoration passes for movement. Only around a saturated
    highlight is a frame held against the scene itself, which lacks the light that drew the streak.
    """
    frames, size = crop.frames.mean(1), kernels.shape[-1]
    responses = transfer(kernels, grid_of(frames))
    crossed = apply_filter(frames, responses[:1]) - apply_filter(frames[:1], responses)
    still = crop.known * _weigh_outliers(crossed, crop.known, size // 8)  # a thing shows beyond its place
    if crop.highlights.any():
        glare = (frames - apply_filter(crop.scene.mean(0, keepdim=True), responses)).abs()
        is_near = dilate(crop.highlights, (size // 2, size // 2))
        still *= 1 - is_near * (1 - _weigh_outliers(glare, crop.known, 1))
    return still


def _weigh_outliers(residuals: Tensor, known: Tensor, reach: int) -> Tensor:
    """From 1 to 0 within `reach` cells of 4 px of where each of the residuals (n, H, W) is far above its usual size."""
    misses = gaussian_filter(gaussian_filter(residuals, 1).square(), 9).clamp(min=0)
    usual = [each[seen > 0].median() if seen.any() else each.max() for each, seen in zip(misses, known, strict=True)]
    excess = misses / (_MOVED**2 * torch.stack(usual)[:, None, None] + _UNSEEN**2)
    coarse = dilate(functional.max_pool2d(excess, 4, ceil_mode=True), (reach, reach))
    weights = functional.interpolate((1 / (1 + coarse**2))[None], scale_factor=4, mode="bilinear")[0]
    return weights[:, : known.shape[1], : known.shape[2]]


def coadd(frames: Tensor, still: Tensor, kernels: Tensor, weights: Tensor, kernel: Tensor, x: Tensor) -> Tensor:
    """One picture y (C, H, W) under the common `kernel` b, which says all that the frames do (Zackay and Ofek 2017).

    Σ wᵢ ‖bᵢ ∗ x − yᵢ‖² is ‖b ∗ x − y‖² but for a constant, where |B|² = Σ wᵢ |Bᵢ|² and B Y = Σ wᵢ B̄ᵢ Yᵢ. Only what the
    frames add to an estimate `x` is summed, so that stands in wherever their data weights `still` (n, H, W) are 0.
    """
    grid, spectrum = grid_of(x), spectrum_of(x)
    responses = transfer(kernels, grid)
    total = torch.zeros_like(spectrum)
    for frame, data_weights, response, weight in zip(frames, still, responses, weights, strict=True):
        residual = data_weights * (frame - from_spectrum(spectrum, grid, response))
        total += spectrum_of(residual, response=weight * response.conj_physical())
    gain = (weights[:, None, None] * power(responses)).sum(0)
    # Where these kernels pass less than the common one, the noise would be raised above what the solve expects.
    common = transfer(kernel, grid)
    gain = gain.maximum(power(common) / _LOUDEST**2)
    return from_spectrum(spectrum + total / (gain + _LOST), grid, common)


def accumulate(frames: Tensor, still: Tensor, taper: Tensor) -> Tensor:
    """Fourier burst accumulation (Delbracio and Sapiro 2015): each frequency comes from the frames that kept it best.

    The first frame stands in where the data weights `still` (n, H, W) are 0, and towards the edges, where the `taper`
    (H, W) is. Frequencies that hold only noise are averaged, and a noisy frame counts less.
    """
    reference, grid = frames[0], grid_of(frames)
    changes = spectrum_of((frames - reference) * (still * taper)[:, None])
    grey = reference.mean(0)
    energy = power(changes.mean(1) + spectrum_of((grey - gaussian_filter(grey, 64)) * taper))
    lags = [torch.fft.fftfreq(side) * side for side in grid]
    window = outer([torch.exp(-2 * (torch.pi * lag / _SPECTRUM_CELLS) ** 2) for lag in lags])
    energy = spectrum_of(from_spectrum(energy.to(changes), grid) * window).real

    is_high = (laplacian(grid, grey) - 2).abs() < 0.5  # a wave of 4 px, which interpolation has hardly damped
    noise = energy[:, is_high].quantile(0.25, 1).clamp(min=1e-12)[:, None, None]
    signal = (energy - noise).clamp(min=0) + _ABOVE_NOISE * noise.median()
    weights = (signal / signal.amax(0)) ** _SELECTIVITY / noise.clamp(min=noise.median())
    weights /= weights.sum(0)
    return reference + from_spectrum((weights[:, None] * changes).sum(0), grid)
