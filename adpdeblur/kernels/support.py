"""A kernel's support: how large it may be, and how it is cut and combined with the origin staying at `size // 2`."""

import numpy as np

from adpdeblur.errors import InputError

LARGEST_SIDE = {1: 16_385, 2: 1_025}  # by the number of dimensions
_ROUNDING = 1e-14  # of the peak: what an FFT leaves in place of zeros


def check_side(side: float, dimensions: int, name: str) -> None:
    if side > LARGEST_SIDE[dimensions]:
        raise InputError(
            f"{name}: the kernel is {side:.6g} px across and the limit is {LARGEST_SIDE[dimensions]}; use a smaller one"
        )


def trim(kernel: np.ndarray) -> np.ndarray:
    """Cut zeros off an h×w×C kernel, as many on one side as on the other."""
    size = np.abs(kernel).max(2)
    used = size > _ROUNDING * size.max()
    for axis in (0, 1):
        side, filled = used.shape[axis], np.flatnonzero(used.any(1 - axis))
        margin = min(filled[0], side - 1 - filled[-1])
        kernel = kernel.take(range(margin, side - margin), axis)
    return kernel


def compose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The h×w×C kernel that blurs as one and then the other."""
    shape = [a + b - 1 for a, b in zip(first.shape[:2], second.shape[:2], strict=True)]
    spectrum = np.fft.rfft2(first, shape, axes=(0, 1)) * np.fft.rfft2(second, shape, axes=(0, 1))
    kernel = np.fft.irfft2(spectrum, shape, axes=(0, 1))
    kernel[np.abs(kernel) < _ROUNDING * np.abs(kernel).max()] = 0
    # The origins add up. For two even sides that is one past the middle, so the far side grows to match.
    growth = [2 * (first.shape[axis] % 2 == second.shape[axis] % 2 == 0) for axis in (0, 1)]
    return np.pad(kernel, [(0, growth[0]), (0, growth[1]), (0, 0)])
