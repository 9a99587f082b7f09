"""PSNR and SSIM against a reference, as scikit-image defines them.

Its own functions take neither NaN nor pictures smaller than their window, and hold a dozen copies of the whole picture
in float64. These go a strip at a time.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from adpdeblur.observation.observation import full_scale

_WINDOW = 7
_STRIP = 300_000  # pixels


def scores(image: np.ndarray, blurred: np.ndarray, reference: np.ndarray | None) -> dict[str, Any]:
    """The metrics of a result and of its input. All three have their channels last, and the input's numbers."""
    if reference is None:
        return {}
    psnr, ssim = psnr_and_ssim(image, reference, blurred.dtype)
    psnr_input, ssim_input = psnr_and_ssim(blurred, reference)
    return {"psnr": psnr, "ssim": ssim, "psnr_input": psnr_input, "ssim_input": ssim_input}


def psnr_and_ssim(
    picture: np.ndarray, reference: np.ndarray, dtype: np.dtype | None = None
) -> tuple[float | None, float | None]:
    """For two arrays (..., C). NaN pixels are left out. PSNR is None where the two are equal.

    `dtype` is the type whose full scale the picture has, if that is not its own.
    """
    window = tuple(min(_WINDOW, side) for side in picture.shape[:-1])
    peak, rows = _peak(reference), max(1, _STRIP // math.prod(picture.shape[1:-1]))
    squares, similarities = np.zeros(2), np.zeros(2)  # each a sum and a count
    for top in range(0, len(picture), rows):
        strip = slice(top, top + rows + window[0] - 1)
        a = torch.from_numpy(picture[strip].astype(float) / full_scale(dtype or picture.dtype))
        b = torch.from_numpy(reference[strip].astype(float) / full_scale(reference.dtype))
        squares += _sum_and_count((a - b)[:rows].square())
        if len(a) >= window[0]:
            similarities += _sum_and_count(_similarity(a, b, window, peak))
    psnr = 10 * math.log10(peak**2 * squares[1] / squares[0]) if squares[0] else None
    return psnr, float(similarities[0] / similarities[1]) if similarities[1] else None


def _sum_and_count(values: Tensor) -> tuple[float, int]:
    return float(values.nan_to_num(0, 0, 0).sum()), int(values.isfinite().sum())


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
