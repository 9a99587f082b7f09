"""Disks and bells as responses on the survey's grid, differentiable in their sizes."""

import torch
from torch import Tensor

from adpdeblur.psf.proposals.varying.survey import REACH

RADII = torch.arange(0, 0.4 * REACH, 0.5)  # that every window tries
LAGS = torch.fft.fftfreq(2 * REACH) * 2 * REACH
DISTANCE = torch.hypot(LAGS[:, None], LAGS)
_POINT = 0.08  # variance of a bell that lies within one pixel


def _response(periodic: Tensor) -> Tensor:
    return torch.fft.rfft2(periodic / periodic.sum((-2, -1), keepdim=True)).real


def _gaussian(squares: Tensor) -> Tensor:
    return _response(torch.exp(-(squares / 2).clamp(max=30)))


def disks(radii: Tensor) -> Tensor:
    """The rim is a ramp one pixel wide."""
    return _response((radii.abs()[:, None, None] + 0.5 - DISTANCE).clamp(0, 1))


def bell(variance: Tensor) -> Tensor:
    return _gaussian(DISTANCE.square() / (variance + _POINT))


def oval_bells(places: Tensor, along: Tensor, across: Tensor) -> Tensor:
    """With these variances along the direction of each place and across it."""
    down, right = (places / (places.norm(dim=1, keepdim=True) + 1e-6)).T[..., None, None]
    radial = (down * LAGS[:, None] + right * LAGS).square()
    return _gaussian(
        radial / (along[:, None, None] + _POINT) + (DISTANCE.square() - radial) / (across[:, None, None] + _POINT)
    )
