"""Magnifying and shrinking kernels. Every change of a kernel's scale goes through `resampling_matrix`."""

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


def resample_axis(values: np.ndarray, axis: int, matrix: np.ndarray) -> np.ndarray:
    """Applies a `resampling_matrix` along one axis."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


def bin_pixels(values: np.ndarray, factor: float) -> np.ndarray:
    """…×H×W×C on pixels so many times as wide, by area. The middle of the grid becomes the middle of a pixel."""
    for axis in (-3, -2):
        side = values.shape[axis]
        new_side = 2 * math.ceil(side / factor / 2 - 0.5) + 1
        middle = (side - 1) / 2 - side // 2
        values = resample_axis(values, axis, resampling_matrix(side, new_side, 1 / factor, middle))
    return values
