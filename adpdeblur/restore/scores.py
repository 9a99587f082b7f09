"""PSNR and SSIM, as scikit-image defines them, a strip at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from adpdeblur.estimate.levels import full_scale

_WINDOW = 7
_STRIP = 300_000  # pixels


def _unit(pixels: np.ndarray) -> Tensor:
    return torch.from_numpy(pixels.astype(np.float64) / full_scale(pixels.dtype))


def _peak(reference: np.ndarray) -> float:
    """Full scale, or the span of a float picture that is far outside 0..1."""
    if reference.dtype.kind != "f":
        return 1.0
    span = float(np.fmax.reduce(reference, axis=None)) - float(np.fmin.reduce(reference, axis=None))
    return span if 2 <= span < math.inf else 1.0


def _similarity(a: Tensor, b: Tensor, window: tuple[int, ...], peak: float) -> Tensor:
    def mean(values: Tensor) -> Tensor:
        for axis, side in enumerate(window):
            values = values.unfold(axis, side, 1).mean(-1)
        return values

    count = math.prod(window)
    unbiased = count / max(count - 1, 1)
    mean_a, mean_b = mean(a), mean(b)
    cross, squares = mean_a * mean_b, mean_a**2 + mean_b**2
    covariance, variances = unbiased * (mean(a * b) - cross), unbiased * (mean(a**2 + b**2) - squares)
    c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
    return (2 * cross + c1) * (2 * covariance + c2) / ((squares + c1) * (variances + c2))


def psnr_and_ssim(picture: np.ndarray, reference: np.ndarray) -> tuple[float | None, float | None]:
    """For two arrays with their channels last. NaN pixels are left out. PSNR is None where the two are equal."""
    window = tuple(min(_WINDOW, side) for side in picture.shape[:-1])
    peak, rows = _peak(reference), max(1, _STRIP // math.prod(picture.shape[1:-1]))
    totals = np.zeros((2, 2))
    for top in range(0, len(picture), rows):
        a, b = (_unit(pixels[top : top + rows + window[0] - 1]) for pixels in (picture, reference))
        parts = [(a - b)[:rows].square()] + ([_similarity(a, b, window, peak)] if len(a) >= window[0] else [])
        for total, part in zip(totals, parts, strict=False):
            total += float(part.nan_to_num(0, 0, 0).sum()), int(part.isfinite().sum())
    error, similarity = (float(total / count) if count else None for total, count in totals)
    return (10 * math.log10(peak**2 / error) if error else None), similarity
