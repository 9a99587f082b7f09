"""Cuts a picture into overlapping tiles, so that memory does not grow with its size."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from adpdeblur.estimate.scene import Box
from adpdeblur.operators.fourier import fast_length, laplacian, power, transfer

_GRID = 8  # tiles start on JPEG's blocks, which is also where the network's own blocks start
_SIDE = 640
_ROUGH_FROM = 2_000_000  # pixels; in a smaller picture the borders are too large a share to be inferred crudely
_WIDEST = 384  # margin, unless the kernel itself is wider: memory grows with its square
# The energy of the deconvolution filter beyond the margin:
_SILENT = 1e-6  # below this even a crude cut is not heard in the tile
_LOUD = 1e-2  # above this even a masked cut is


class Tile(NamedTuple):
    kept: Box
    read: Box  # with the margin that is thrown away
    rough: bool = False  # whether what lies beyond `read` may be guessed crudely


def _up(length: float) -> int:
    return int(-(-length // _GRID) * _GRID)


def margin(kernel_size: int) -> int:
    """The least margin for a kernel."""
    return _up(min(20 + 2 * kernel_size, max(_WIDEST, kernel_size)))


def _margins(kernel: Tensor, sigma: float) -> tuple[list[int], bool]:
    """How far a cut disturbs the result, down and across, and whether it may be crude. Long, clean blurs ring far."""
    rows, columns = margins = [margin(size) for size in kernel.shape[1:]]
    grid = (fast_length(5 * rows), fast_length(5 * columns))
    response = transfer(kernel.mean(0), grid)
    inverse = torch.fft.irfft2(response.conj() / (power(response) + 300 * sigma**2 * laplacian(grid, kernel)), s=grid)
    inverse = inverse.roll((rows, columns), (0, 1))
    inverse[: 2 * rows, : 2 * columns] = 0
    tail = float(inverse.square().sum())
    return [max(m, min(2 * m, _WIDEST)) if tail > _LOUD else m for m in margins], tail < _SILENT


def _cuts(length: int, side: int) -> list[int]:
    """Equal parts of at most about `side`."""
    parts = -(-length // side)
    return sorted({*(min(_up(i * length / parts), length) for i in range(parts)), length})


def plan_tiles(whole: Box, kernel: Tensor, sigma: float, side: int | None) -> list[Tile]:
    """In rows from the top."""

    def fits(side: int) -> bool:
        return whole.shape[0] * whole.shape[1] <= 1.5 * side**2

    if fits(side or _SIDE):
        return [Tile(whole, whole)]
    margins, rough = _margins(kernel, sigma)
    side = side or max(_SIDE, 4 * min(max(margins), _WIDEST))
    if fits(side):
        return [Tile(whole, whole)]
    rough = rough and whole.shape[0] * whole.shape[1] >= _ROUGH_FROM
    rows, columns = (_cuts(length, side) for length in whole.shape)
    boxes = (Box(top, left, bottom, right) for top, bottom in pairwise(rows) for left, right in pairwise(columns))
    return [Tile(box, box.grown(*margins).within(whole), rough) for box in boxes]
