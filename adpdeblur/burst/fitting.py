"""Each frame's kernel in each window, given an estimate of the scene: non-negative least squares on gradients."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from adpdeblur.operators.differences import gradient, gradient_adjoint
from adpdeblur.operators.fourier import (
    around_origin,
    fast_length,
    filtered,
    from_spectrum,
    grid_of,
    power,
    spectrum_of,
    transfer,
)
from adpdeblur.operators.threads import all_of
from adpdeblur.psf import tidy

_ITERATIONS = 50
_POOLED = 0.15  # the say of all windows in each, which decides where a window has no detail
_FAINT = 0.03  # of a kernel's peak: what is fainter is noise


class Fit(NamedTuple):
    kernels: Tensor  # (windows, frames, h, w)
    misfits: Tensor  # (windows, frames): the mean square of the gradients that they leave
    unexplained: Tensor  # (frames,): that as a share of the gradients' own


def _misses(x: Tensor, frames: Tensor, kernels: Tensor) -> Tensor:
    return gradient((frames - filtered(x, transfer(kernels, grid_of(x))))[None])[:, 0]


def _equations(x: Tensor, frames: Tensor, weights: Tensor, kernels: Tensor) -> tuple[Tensor, Tensor]:
    """The autocorrelation that stands for the normal matrix, and the exact descent at `kernels`."""
    grid, size = grid_of(x), kernels.shape[-1]
    pulled = gradient_adjoint((weights * _misses(x, frames, kernels))[:, None])[0]
    descent = filtered(pulled, spectrum_of(x).conj_physical())
    lags = torch.fft.irfft2(power(spectrum_of(weights.sqrt() * gradient(x[None])[:, 0])).sum(0), grid)
    return around_origin(lags, (2 * size - 1,) * 2), around_origin(descent, (size, size))


def _sums(x: Tensor, frames: Tensor, weights: Tensor, kernels: Tensor) -> Tensor:
    """(3, frames): of the squared gradients that are left, of those that there were, and of the weights."""
    squares = (each.square().sum(0) for each in (_misses(x, frames, kernels), gradient(frames[None])[:, 0]))
    return torch.stack([(weights * each).sum((-2, -1)) for each in (*squares, torch.ones(1))])


def _non_negative(lags: Tensor, descent: Tensor, start: Tensor) -> Tensor:
    """FISTA for min ½ dᵀA d − dᵀ descent over start + d ≥ 0, where A is the Toeplitz matrix of `lags`."""
    size = start.shape[-1]
    grid = (fast_length(2 * size - 1, 2),) * 2
    response = transfer(lags, grid)
    step = 1 / (response.abs().amax((-2, -1), keepdim=True) + 1e-12)
    kernels = ahead = start
    for taken in range(_ITERATIONS):
        slope = from_spectrum(spectrum_of(ahead - start, grid), grid, response)[..., :size, :size] - descent
        kernels, last = (ahead - step * slope).clamp_(min=0), kernels
        ahead = kernels + taken / (taken + 3) * (kernels - last)
    return kernels


def fitted(scenes: Tensor, frames: Tensor, weights: Tensor, start: Tensor) -> Fit:
    """For scenes (windows, 1, H, W), and frames with their weights (windows, frames, H, W)."""
    lags, descent = map(
        torch.stack,
        zip(
            *all_of(lambda each: _equations(*each), list(zip(scenes, frames, weights, start, strict=True))), strict=True
        ),
    )
    if len(start) > 1:
        size = start.shape[-1]
        grid = (fast_length(2 * size - 1, 2),) * 2

        def times(lags: Tensor, kernels: Tensor) -> Tensor:
            return filtered(functional.pad(kernels, (0, grid[0] - size) * 2), transfer(lags, grid))[..., :size, :size]

        pooled = lags.mean(0, keepdim=True).expand_as(lags)
        descent = descent + _POOLED * ((descent + times(lags, start)).mean(0) - times(pooled, start))
        lags = lags + _POOLED * pooled
    kernels = _non_negative(lags, descent, start)
    pruned = [
        tidy.pruned(new, _FAINT, _FAINT) if new.any() else old
        for new, old in zip(kernels.flatten(0, 1), start.flatten(0, 1), strict=True)
    ]
    kernels = torch.stack(pruned).view(start.shape)
    left, whole, count = torch.stack(list(map(_sums, scenes, frames, weights, kernels)), 1)
    return Fit(kernels, left / (count + 1e-6), left.sum(0) / (whole.sum(0) + 1e-12))
