"""Magnifies kernels. Every change of a kernel's scale goes through `resampling`."""

import math

import numpy as np


def resampling_matrix(old: int, new: int, factor: float, centre: float = 0.0, cubic: bool = False) -> np.ndarray:
    """(new, old), along one axis: the place `centre` from the origin lands on the new origin, and light is kept.

    Each pixel shares its light by area, which leaves no negative weight. Keys' cubic does, but adds no variance.
    """
    offsets = (np.arange(new) - new // 2)[:, None] - factor * (np.arange(old) - old // 2 - centre)
    if not cubic:
        return (np.minimum(offsets + 0.5, factor / 2) - np.maximum(offsets - 0.5, -factor / 2)).clip(0) / factor
    t = np.abs(offsets) / max(factor, 1)
    weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, -0.5 * (t - 1) * (t - 2) ** 2 * (t < 2))
    return weights / weights.sum(0)


def resampled_side(side: int, factor: float, cubic: bool = False) -> int:
    """The least odd one that holds all the light."""
    spread = 2 * max(factor, 1) if cubic else (factor + 1) / 2
    return 2 * math.ceil(side // 2 * factor + spread) - 1


def resample_kernel(kernels: np.ndarray, factor: float, cubic: bool = False) -> np.ndarray:
    """(..., h, w), magnified about the origin."""
    rows, columns = (
        resampling_matrix(n, resampled_side(n, factor, cubic), factor, cubic=cubic) for n in kernels.shape[-2:]
    )
    return rows @ kernels @ columns.T
