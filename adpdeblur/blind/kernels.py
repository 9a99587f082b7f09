"""Small operations on a kernel (s, s) that is square, odd and non-negative, with its origin in the middle."""

import cv2
import torch
from torch import Tensor
from torch.nn import functional


def smooth_kernel(kernel: Tensor, side: float = 0.25) -> Tensor:
    """Filters by [side, 1 − 2 side, side] in both directions. It is in torch, so that losses can differentiate it."""
    padded = functional.pad(kernel, (1, 1, 1, 1))
    rows = (1 - 2 * side) * padded[1:-1] + side * (padded[2:] + padded[:-2])
    return (1 - 2 * side) * rows[:, 1:-1] + side * (rows[:, 2:] + rows[:, :-2])


def thin_kernel(kernel: Tensor, side: float = 0.05) -> Tensor:
    """Undoes `smooth_kernel` by Richardson-Lucy. Estimates come out a little fat, and a fat kernel rings."""
    thin = kernel
    for _ in range(10):
        thin = thin * smooth_kernel(kernel / (smooth_kernel(thin, side) + 1e-9), side)
    return thin


def centroid(kernel: Tensor) -> Tensor:
    """(down, right) from the origin."""
    offsets = torch.arange(len(kernel), dtype=kernel.dtype) - len(kernel) // 2
    return torch.stack([kernel.sum(1), kernel.sum(0)]) @ offsets / kernel.sum()


def support_width(kernel: Tensor) -> int:
    """The side of the least centred square that holds every weight."""
    return 2 * int((kernel.nonzero() - len(kernel) // 2).abs().max()) + 1


def frame_kernel(kernel: Tensor, size: int) -> Tensor:
    """Pads or cuts it to this odd size."""
    return functional.pad(kernel, ((size - len(kernel)) // 2,) * 4)


def frame_square(kernel: Tensor, size: int | None = None) -> Tensor:
    """Puts any plane (h, w) in an odd square frame, with the same origin. By default the least one."""
    reach = (size or max(kernel.shape)) // 2
    height, width = kernel.shape
    left, right = reach - width // 2, reach - (width - 1) // 2
    top, bottom = reach - height // 2, reach - (height - 1) // 2
    return functional.pad(kernel, (left, right, top, bottom))


def centre_kernel(kernel: Tensor, limit: int) -> Tensor:
    """Moves it by whole pixels to bring its centroid to the origin, in the least frame of at most `limit`."""
    shift = (-centroid(kernel).round().long()).tolist()
    moved = frame_kernel(kernel, 2 * len(kernel) + 1).roll(shift, (0, 1))
    cut = frame_kernel(moved, min(support_width(moved), limit))
    return cut / cut.sum() if cut.any() else kernel


def zoom_kernel(kernel: Tensor, factor: float, size: int) -> Tensor:
    """Magnifies it about its centroid, which lands on the origin of a frame of this size. Interpolation is linear."""
    old = torch.arange(len(kernel)) - len(kernel) // 2
    new = (torch.arange(size) - size // 2) / factor
    rows, columns = ((1 - (new[:, None] + shift - old).abs()).clamp(min=0) for shift in centroid(kernel))
    large = rows @ kernel @ columns.T
    return large / large.sum() if large.any() else frame_kernel(torch.ones(1, 1), size)


def prune_kernel(kernel: Tensor, faint: float = 0.03, speck: float = 0.03) -> Tensor:
    """Drops weights below `faint` of the peak, and islands that hold less than `speck` of the light."""
    level = smooth_kernel(kernel, 0.2)
    islands = torch.from_numpy(cv2.connectedComponents((level > faint * level.max()).byte().numpy())[1]).long()
    masses = islands.flatten().bincount(kernel.flatten())
    masses[0] = 0
    kept = kernel * (masses >= min(speck * masses.sum(), masses.max()))[islands]
    return kept / kept.sum()
