"""Many frames as one picture under one kernel, with nothing lost (Zackay and Ofek 2017).

Σ wᵢ ‖bᵢ ∗ x − yᵢ‖² is ‖b ∗ x − y‖² but for a constant, where |B|² = Σ wᵢ |Bᵢ|² and B Y = Σ wᵢ B̄ᵢ Yᵢ.
"""

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.fourier import (
    Grid,
    around_origin,
    fast_length,
    filtered,
    from_spectrum,
    grid_of,
    outer,
    power,
    smoothed,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.morphology import dilated

_LOST = 1e-4  # |B|² below which no frame holds a frequency
_MOVED = 4.0  # times the usual difference from the reference, at which a place counts half
_UNSEEN = 0.004  # a difference that leaves no ghost


def _powers(kernels: Tensor) -> tuple[Tensor, Grid]:
    """|Bᵢ|², on a grid that holds their autocorrelations."""
    grid = (fast_length(2 * kernels.shape[-1], 2),) * 2
    return power(transfer(kernels, grid)), grid


def common_kernel(kernels: Tensor, weights: Tensor) -> Tensor:
    """(h, w), for kernels (..., n, h, w) and weights (..., n) that sum to 1 over the frames."""
    size, (powers, grid) = kernels.shape[-1], _powers(kernels)
    gain = (weights[..., None, None] * powers).sum(-3).reshape(-1, grid[0], grid[1] // 2 + 1)
    kernel = around_origin(torch.fft.irfft2(gain.mean(0).sqrt(), grid), (size, size))
    kernel = kernel * outer([torch.hann_window(size + 2, False)[1:-1].sqrt()] * 2)
    return kernel / kernel.sum()


def gain_over_first(kernels: Tensor, weights: Tensor) -> float:
    """Of the common kernel over the first frame's, as a geometric mean over the frequencies."""
    gains = _powers(kernels)[0] + _LOST
    return float(((weights[..., None, None] * gains).sum(-3) / gains[..., 0, :, :]).log().mean().div(2).exp())


def still(frames: Tensor, known: Tensor, kernels: Tensor) -> Tensor:
    """(n, H, W): `known`, but 0 where a frame shows something else than the first.

    b₁ ∗ yᵢ = bᵢ ∗ y₁ whatever the scene is, so no error of a restoration passes for movement.
    """
    responses = transfer(kernels, grid_of(frames))
    crossed = filtered(frames, responses[:1]) - filtered(frames[:1], responses)
    misses = smoothed(smoothed(crossed, 1).square(), 9).clamp(min=0)
    usual = torch.stack(
        [each[seen > 0].median() if seen.any() else each.max() for each, seen in zip(misses, known, strict=True)]
    )
    moved = misses / (_MOVED**2 * usual[:, None, None] + _UNSEEN**2)
    reach = kernels.shape[-1] // 8  # a thing shows beyond its place
    coarse = dilated(functional.max_pool2d(moved, 4, ceil_mode=True), [reach] * 2)
    shares = functional.interpolate((1 / (1 + coarse**2))[None], scale_factor=4, mode="bilinear")[0]
    return known * shares[:, : known.shape[1], : known.shape[2]]


def coadded(frames: Tensor, trust: Tensor, kernels: Tensor, weights: Tensor, kernel: Tensor, x: Tensor) -> Tensor:
    """(C, H, W) under `kernel`, from frames (n, C, H, W) that are believed by `trust` (n, H, W).

    Only what they add to the estimate x is summed. So x stands in wherever they say nothing.
    """
    grid, spectrum = grid_of(x), spectrum_of(x)
    responses = transfer(kernels, grid)
    total = torch.zeros_like(spectrum)
    for frame, believed, response, weight in zip(frames, trust, responses, weights, strict=True):
        total += spectrum_of(
            believed * (frame - from_spectrum(spectrum, grid, response)), response=weight * response.conj_physical()
        )
    gain = (weights[:, None, None] * power(responses)).sum(0)
    return from_spectrum(spectrum + total / (gain + _LOST), grid, transfer(kernel, grid))
