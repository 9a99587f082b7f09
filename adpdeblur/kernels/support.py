"""A kernel's support: how large it may be, and how it is cut and combined with the origin staying at `size // 2`."""

from collections.abc import Sequence

import numpy as np

from adpdeblur.errors import InputError

LARGEST_SIDE = {1: 16_385, 2: 1_025, 3: 257}  # by the number of dimensions
_ROUNDING = 1e-14  # of the peak: what an FFT leaves in place of zeros


class HasDepth(InputError):
    """A 3D kernel was given where a flat one was expected."""

    def __init__(self, name: str) -> None:
        super().__init__(f"{name}: this is a 3D kernel, and a flat one is needed here; give the one plane to use")


def check_side(side: float, dimensions: int, name: str) -> None:
    if side > LARGEST_SIDE[dimensions]:
        raise InputError(
            f"{name}: the kernel is {side:.6g} px across and the limit is {LARGEST_SIDE[dimensions]}; use a smaller one"
        )


def trim(kernel: np.ndarray) -> np.ndarray:
    """Cut zeros off a kernel with its channels last, as many on one side as on the other."""
    size = np.abs(kernel).max(-1)
    used = size > _ROUNDING * size.max()
    for axis, side in enumerate(used.shape if used.any() else ()):
        filled = np.flatnonzero(np.moveaxis(used, axis, 0).reshape(side, -1).any(1))
        margin = min(filled[0], side - 1 - filled[-1])
        kernel = kernel.take(range(margin, side - margin), axis)
    return kernel


def translated(kernel: np.ndarray, offset: Sequence[int]) -> np.ndarray:
    """The kernel moved by whole pixels along its first axes, from an origin that stays at `size // 2`."""
    if not any(offset):
        return kernel
    planes = kernel if kernel.ndim > len(offset) else kernel[..., None]
    moved = trim(np.pad(planes, [*((2 * max(by, 0), 2 * max(-by, 0)) for by in offset), (0, 0)]))
    return moved if planes is kernel else moved[..., 0]


def stacked(kernels: list[np.ndarray]) -> np.ndarray:
    """Kernels with odd sides, as the channels of one."""
    shape = np.max([kernel.shape for kernel in kernels], axis=0)
    return np.stack([np.pad(kernel, ((shape - kernel.shape) // 2)[:, None]) for kernel in kernels], -1)


def compose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The kernel that blurs as one and then the other. All have their channels last."""
    axes = range(first.ndim - 1)
    shape = [first.shape[axis] + second.shape[axis] - 1 for axis in axes]
    kernel = np.fft.irfftn(np.fft.rfftn(first, shape, axes) * np.fft.rfftn(second, shape, axes), shape, axes)
    kernel[np.abs(kernel) < _ROUNDING * np.abs(kernel).max()] = 0
    # The origins add up. For two even sides that is one past the middle, so the far side grows to match.
    growth = [2 * (first.shape[axis] % 2 == second.shape[axis] % 2 == 0) for axis in axes]
    return np.pad(kernel, [(0, more) for more in (*growth, 0)])
